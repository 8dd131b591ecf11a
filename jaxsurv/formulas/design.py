"""The right side of a formula as a matrix, for the fitted data and for new rows."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError
from jaxsurv.formulas import checks
from jaxsurv.formulas.bases import MOST_COEFFICIENTS
from jaxsurv.formulas.columns import first_word
from jaxsurv.formulas.evaluation import Evaluator
from jaxsurv.formulas.factors import Coded, levels_of
from jaxsurv.formulas.model_frame import Frame
from jaxsurv.formulas.parsing import Formula, parse
from jaxsurv.formulas.syntax import calls, tree
from jaxsurv.formulas.terms import expanded
from jaxsurv.formulas.tokens import PLACEHOLDER
from jaxsurv.formulas.types import is_factor, is_text, level_codes
from jaxsurv.memory import require_memory
from jaxsurv.runtime.padding import stacked_and_padded


@contextmanager
def _reported(formula: Formula) -> Iterator[None]:
    """Turn whatever goes wrong inside formulaic into an InputError."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        reason = (str(error).splitlines() or [type(error).__name__])[0]
        raise InputError(f"Cannot build the terms of {formula.text!r}: {reason}") from error


def _levels(rows: Evaluator, expression: str) -> pd.Index | None:
    """Those of a factor, checked; None for numbers."""
    value, name = rows.value(expression), rows.formula.shown(expression)
    if isinstance(value, pd.DataFrame) or not is_text(column := rows.column(expression)):
        return None
    levels = levels_of(column)
    if PLACEHOLDER.fullmatch(expression) and not is_factor(column):
        words = pd.Series(levels, dtype=object)
        pure = pd.to_numeric(words, errors="coerce").notna().mean()
        numeric = words.astype(str).str.match(r"\s*[-+<>(]?\s*\.?\d").mean()
        if pure > 0.5 or (numeric > 0.9 and len(levels) > 12):
            raise InputError(
                f"{name!r} looks numeric but holds text, such as {first_word(rows.table[name])}. "
                f"Correct it, or write C({name}) to use it as a factor."
            )
    if any(str(level).startswith("__") for level in levels):  # formulaic would drop it
        raise InputError(f"A level of {name!r} starts with two underscores. Rename it.")
    if len(levels) == 1:
        raise InputError(f"{name!r} is constant, so it has no coefficient. Remove it.")
    return levels


def _check_width(rows: Evaluator, terms: list[list[str]], levels: dict[str, Any]) -> None:
    def columns(expression: str) -> int:
        own = levels[expression]
        return math.prod(rows.value(expression).shape[1:]) if own is None else len(own)

    width = sum(math.prod(map(columns, term)) for term in terms)
    if width > MOST_COEFFICIENTS:
        name, size = rows.formula.shown(widest := max(levels, key=columns)), columns(widest)
        limit = f"and a model can have {MOST_COEFFICIENTS:,} coefficients."
        if size**2 < MOST_COEFFICIENTS:
            raise InputError(f"The formula gives about {width:,} columns, {limit}")
        raise InputError(
            f"{name!r} has {size:,} levels, {limit} If it identifies subjects, use "
            f"cluster({name}) or strata({name})."
        )
    needed = 6 * 8.0 * width * len(rows.table)
    require_memory(needed, "The design matrix", "Use fewer terms or levels.")


def _warn_of_lone_conditions(rows: Evaluator, terms: list[list[str]], levels: Any) -> None:
    """To R a condition is a factor, which gets two columns if the term without it is absent."""
    present = set(map(frozenset, terms))
    for term in terms:
        for expression in term:
            numeric = levels[expression] is None and rows.value(expression).ndim == 1
            if (
                numeric
                and rows.column(expression).dtype == bool
                and frozenset(term) - {expression} not in present
            ):
                name = rows.formula.shown(expression)
                message = (
                    f"{name} counts as 0 or 1 here, where R would give it a column for each "
                    f"value. Write factor({name}) for that, or as.numeric({name}) for this."
                )
                warnings.warn(message, stacklevel=4)


def _numbers(rows: Evaluator, expression: str) -> Any:
    value, name = rows.value(expression), rows.formula.shown(expression)
    if isinstance(value, pd.DataFrame):
        from formulaic import FactorValues

        columns = {key: checks.numbers(own, name, rows.table.index) for key, own in value.items()}
        return FactorValues(columns, kind="numerical", **value.attrs)
    return checks.numbers(rows.column(expression), name, rows.table.index)


def _values(rows: Evaluator, levels: dict[str, Any]) -> dict[str, Any]:
    """Each factor as formulaic takes it, under the name that ``expanded`` gave it."""
    from formulaic.transforms import C

    values = {}
    for k, (expression, own) in enumerate(levels.items()):
        if own is None:
            values[f"factor_{k}_"] = _numbers(rows, expression)
            continue
        column, value = rows.column(expression), rows.value(expression)
        codes, why = level_codes(column, own), f"the fit has seen only the levels {list(own)[:20]}."
        checks.refuse_rows(codes < 0, rows.formula.shown(expression), column, rows.table.index, why)
        options = value.options if isinstance(value, Coded) else {}
        values[f"factor_{k}_"] = C(pd.Series(pd.Categorical.from_codes(codes, own)), **options)
    return values


@dataclass(frozen=True, eq=False)
class Design:
    """The covariates without the intercept, as (p, n)."""

    padded: np.ndarray  # x, with the rows that compiled code expects after its own
    n: int
    names: list[str]
    terms: dict[str, list[int]]  # each term's rows of x
    intercept: bool
    _levels: dict[str, Any]  # of each factor's expression; None for numbers
    _spec: Any = None  # formulaic's record of the coding; None when each term is one column
    _kept: Any = None  # those of its columns that are covariates

    @property
    def x(self) -> np.ndarray:
        """The covariates of the fitted rows."""
        return self.padded[:, : self.n]

    def _matrix(self, rows: Evaluator) -> np.ndarray:
        n = len(rows.table)
        if self._spec is None:
            return np.array([_numbers(rows, expression) for expression in self._levels]).reshape(
                -1, n
            )
        with _reported(rows.formula):
            matrix = self._spec.get_model_matrix(
                _no_columns(n), context=_values(rows, self._levels)
            )
        return _checked(np.asarray(matrix, float).T[self._kept], self.names, rows.table.index)

    def new_rows(self, frame: Frame, data: Any) -> tuple[np.ndarray, Evaluator]:
        """The covariates of ``data``, which by default are the fitted rows, and their evaluator."""
        formula = frame.formula
        if data is None:
            if formula.used_by(*formula.terms, *formula.offset, *formula.strata):
                return self.x, frame.rows
            return self.x[:, :1], frame.rows.on(frame.table.iloc[:1])
        rows = frame.new_rows(data)
        return self._matrix(rows), rows

    def owners(self) -> list[str]:
        """For each column, the parameter that it acts on: "" for the linear predictor."""
        return [""] * len(self.names)

    def without_covariates(self) -> "Design":
        """An intercept alone, for the same rows."""
        return Design(self.padded[:0], self.n, [], {}, True, {})

    def find_term(self, text: str) -> str:
        """The name of the term that is typed as ``text``; or the text, if there is none."""
        if text in self.terms or text in self.names:
            return text
        try:
            typed = parse(f"Surv(time) ~ {text}")
        except InputError:
            return text
        parts = [typed.name_of(expression) for expression in typed.factors()]
        size = len(":".join(parts))
        alone = len(typed.terms) == 1 and tree(typed.terms[0]).kind not in ("*", "-", "/", "^")
        found = (
            t for t in self.terms if len(t) == size and all(f":{p}:" in f":{t}:" for p in parts)
        )
        return next(found, text) if alone else text

    def dependent_column(self, free: np.ndarray, keep: np.ndarray, strata: Any) -> str | None:
        """Words for the first free column that the earlier ones determine, if there is one."""
        x, names = self.x[free][:, keep], np.array(self.names, object)[free]
        sizes = np.linalg.norm(x, axis=1)
        if self.intercept:
            groups = np.zeros(x.shape[1]) if strata is None else strata[keep]
            x = x - pd.DataFrame(x.T).groupby(groups).transform("mean").to_numpy().T
        spread = np.linalg.norm(x, axis=1)
        within = "" if strata is None else " within strata"
        for name in names[spread <= 1e-13 * sizes]:
            return f"{name!r} is constant{within}"
        r: Any = np.linalg.qr((x / spread[:, None]).T, mode="r") if len(x) else np.zeros((0, 0))
        for j, name in enumerate(names):
            if j >= len(r) or abs(r[j, j]) < 3e-6:
                weights = np.linalg.lstsq(r[:j, :j], r[:j, j], rcond=None)[0]
                others = ", ".join(map(repr, names[:j][np.abs(weights) > 1e-6]))
                return f"{name!r} is collinear with {others}{within}"
        return None


def _no_columns(n: int) -> pd.DataFrame:
    return pd.DataFrame(index=range(n))


def _checked(x: np.ndarray, names: list[str], index: pd.Index) -> np.ndarray:
    for name, values in zip(names, x, strict=True):
        checks.refuse_rows(~np.isfinite(values), name, values, index, "it must be a finite number.")
    return x


def make_design(frame: Frame, always_intercept: bool = False) -> Design:
    """Cox's model codes factors as if it had an intercept, which is ``always_intercept``."""
    formula, rows, n = frame.formula, frame.rows, len(frame)
    factors = formula.factors()
    levels = {expression: _levels(rows, expression) for expression in factors}
    names = [formula.name_of(expression) for expression in factors]
    summed = [term for term in dict.fromkeys(formula.terms) if term != "1"] == factors
    if (
        summed
        and len(set(names)) == len(names)
        and all(PLACEHOLDER.fullmatch(e) and own is None for e, own in levels.items())
    ):
        _check_width(rows, [[expression] for expression in factors], levels)
        x = stacked_and_padded([_numbers(rows, expression) for expression in factors], n)
        return Design(x, n, names, {name: [j] for j, name in enumerate(names)}, True, levels)

    def shown(text: Any) -> str:
        return re.sub(r"\bfactor_(\d+)_", lambda match: names[int(match[1])], str(text))

    def made_of(term: Any) -> list[str]:
        return [factors[int(k)] for k in re.findall(r"factor_(\d+)_", str(term))]

    with _reported(formula):
        parsed = expanded(formula, factors, names, always_intercept)
        _check_width(rows, parts := [made_of(term) for term in parsed], levels)
        options = {"output": "numpy", "na_action": "ignore", "context": _values(rows, levels)}
        matrix = parsed.get_model_matrix(_no_columns(n), **options)
        spec = matrix.model_spec
    _warn_of_lone_conditions(rows, parts, levels)
    kept, terms = list[int](), {}
    for term, columns in spec.term_indices.items():
        if not all(calls(tree(expression), "strata") for expression in made_of(term)):
            terms[shown(term)] = list(range(len(kept), len(kept) + len(columns)))
            kept += columns
    titles = [shown(spec.column_names[j]) for j in kept]
    x = _checked(np.asarray(matrix, float).T[kept], titles, frame.table.index)
    intercept = "Intercept" in spec.column_names
    return Design(stacked_and_padded(list(x), n), n, titles, terms, intercept, levels, spec, kept)
