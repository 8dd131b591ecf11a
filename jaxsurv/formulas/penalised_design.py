"""The design of a formula with penalised terms. Their columns follow those of the plain terms."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.core.semiparametric.penalties import Recipe, require_one_frailty
from jaxsurv.errors import InputError
from jaxsurv.formulas import checks
from jaxsurv.formulas.bases import MOST_COEFFICIENTS
from jaxsurv.formulas.columns import Table, columns_meant
from jaxsurv.formulas.design import Design, make_design
from jaxsurv.formulas.evaluation import Evaluator
from jaxsurv.formulas.model_frame import Frame
from jaxsurv.formulas.parsing import parse
from jaxsurv.formulas.penalised import Learned
from jaxsurv.formulas.syntax import arguments, tree
from jaxsurv.formulas.types import level_codes
from jaxsurv.runtime.padding import stacked_and_padded


class Part(NamedTuple):
    """One penalised term of a formula."""

    name: str  # such as "pspline(age, df=3)"
    expression: str
    variables: list[str]  # the expressions that it is a function of
    recipe: Recipe
    scales: np.ndarray
    levels: pd.Index | None


@dataclass(frozen=True, eq=False, kw_only=True)
class PenalisedDesign(Design):
    """The plain terms' design, and then each ridge's and spline's columns. A frailty has none."""

    main: Design
    parts: list[Part]

    @property
    def frailty(self) -> Part | None:
        """The frailty, if there is one."""
        return next((part for part in self.parts if part.recipe.term.is_frailty), None)

    def new_rows(self, frame: Frame, data: Table | None) -> tuple[np.ndarray, Evaluator]:
        if data is None:
            return self.x, frame.rows
        rows = frame.new_rows(data)
        return np.vstack([self.main._matrix(rows), *_blocks(rows, self.parts)]), rows

    def groups(self, frame: Frame, data: Table | None) -> np.ndarray | None:
        """Each row's place among the frailty's groups; None if ``data`` has no column for that."""
        part = self.frailty
        assert part is not None
        assert part.levels is not None
        rows = frame.rows
        if data is not None:
            used = [name for name in frame.formula.used_by(part.expression) if name in frame.table]
            if not columns_meant(used, used, data):
                return None
            rows = frame.new_rows(data, part.expression)
        column = rows.column(part.expression)
        codes = level_codes(column, part.levels).astype(np.int32)
        why = "the fit has no such group. Leave that column out to predict with a frailty of 0."
        name = frame.formula.shown(part.variables[0])
        checks.refuse_rows(codes < 0, name, column, rows.table.index, why)
        return codes

    def find_term(self, text: str) -> str:
        """A penalised term may also be typed without its options, as ``pspline(age)``."""
        if text in self.names:
            return text
        try:
            typed = parse(f"Surv(time) ~ {text}")
        except InputError:
            return text
        if typed.terms or len(typed.penalised) != 1:
            return self.main.find_term(text)
        name = typed.name_of(typed.penalised[0])
        matches = [part.name for part in self.parts if part.name.startswith(f"{name[:-1]}, ")]
        is_exact = any(part.name == name for part in self.parts)
        return matches[0] if len(matches) == 1 and not is_exact else name

    def dependent_column(
        self, free: np.ndarray, keep: np.ndarray, strata: np.ndarray | None
    ) -> str | None:
        """Only what has no penalty is judged, which includes a spline's straight line."""
        names, columns = list(self.main.names), list(self.main.x)
        for part in self.parts:
            term, positions = part.recipe.term, self.terms.get(part.name, [])
            if term.method == "fixed" and part.recipe.setting == 0:
                names += [self.names[j] for j in positions]
                columns += list(self.x[positions])
            elif term.kind == "pspline":
                names.append(part.name)
                columns.append(np.arange(1, term.width + 1) @ self.x[positions])
        is_free = np.ones(len(names), bool)
        is_free[: len(self.main.names)] = free[: len(self.main.names)]
        unpenalised = replace(self.main, padded=np.reshape(columns, (-1, self.n)), names=names)
        return unpenalised.dependent_column(is_free, keep, strata)


def _blocks(rows: Evaluator, parts: list[Part]) -> list[np.ndarray]:
    """The columns of each ridge and spline, as (columns, rows)."""
    with_columns = [part for part in parts if not part.recipe.term.is_frailty]
    return [np.asarray(rows.without_coding(part.expression), float).T for part in with_columns]


def _part(frame: Frame, expression: str) -> Part:
    frame.rows.value(expression)  # so that it has learned
    learned: Learned = frame.rows.learned[expression]
    unnamed, named = arguments(tree(expression))
    variables = [node.text for node in unnamed]
    if learned.recipe.term.kind != "ridge":
        variables = [named["x"].text] if "x" in named else variables[:1]
    return Part(frame.formula.name_of(expression), expression, variables, *learned)


def _coefficient_names(frame: Frame, part: Part) -> list[str]:
    """R's names, such as ridge(age) and ps(age)3."""
    variables = [frame.formula.name_of(variable) for variable in part.variables]
    if part.recipe.term.kind == "ridge":
        return [f"ridge({variable})" for variable in variables]
    return [f"ps({variables[0]}){j + 3}" for j in range(part.recipe.term.width)]


def penalised_design(frame: Frame) -> PenalisedDesign:
    """The covariates of Cox's model, for a formula that has penalised terms."""
    main = make_design(frame, always_intercept=True)
    parts = [_part(frame, expression) for expression in frame.formula.penalised]
    require_one_frailty([part.recipe.term for part in parts])
    names, terms = list(main.names), dict(main.terms)
    for part in parts:
        if part.recipe.term.is_frailty:
            continue
        own = _coefficient_names(frame, part)
        terms[part.name] = list(range(len(names), len(names) + len(own)))
        names += own
        if len(set(names)) < len(names):
            raise InputError(f"{part.name} repeats a column that has a penalty already.")
    if len(names) > MOST_COEFFICIENTS:
        raise InputError(
            f"The formula gives {len(names):,} columns, and a model can have "
            f"{MOST_COEFFICIENTS:,} coefficients."
        )
    x = np.vstack([main.x, *_blocks(frame.rows, parts)])
    padded = stacked_and_padded(list(x), main.n)
    return PenalisedDesign(padded, main.n, names, terms, True, {}, main=main, parts=parts)
