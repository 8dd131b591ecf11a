"""The right side of a formula as a matrix, for the fitted data and for new rows.

Our evaluator computes each factor, and formulaic codes the categorical ones and multiplies out the
interactions. A plain sum of numeric columns needs neither step, and does not wait for formulaic.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError
from jaxsurv.formulas import checks, notices
from jaxsurv.formulas.bases import BYTES_IN_A_FLOAT, MOST_COEFFICIENTS
from jaxsurv.formulas.columns import Table, first_word
from jaxsurv.formulas.evaluation import Evaluator
from jaxsurv.formulas.factors import Coded, levels_of
from jaxsurv.formulas.model_frame import Frame
from jaxsurv.formulas.parsing import Formula, parse
from jaxsurv.formulas.syntax import calls, tree
from jaxsurv.formulas.terms import FACTOR_NAME, expanded, factor_name
from jaxsurv.formulas.tokens import PLACEHOLDER
from jaxsurv.formulas.types import is_factor, is_text, level_codes
from jaxsurv.memory import require_memory
from jaxsurv.runtime.padding import stacked_and_padded

if TYPE_CHECKING:
    from formulaic import ModelSpec

# The fitted levels of each factor, by its expression and in the formula's order. A numeric factor
# has None.
FactorLevels: TypeAlias = dict[str, "pd.Index | None"]

_COPIES_OF_THE_MATRIX = 6  # an allowance for those that are held at once, here and in a fit
# A column is constant if centring leaves less than this share of its length, which is rounding.
_CONSTANT = 1e-13
# It is collinear if the earlier columns leave less than this share of its centred length.
_COLLINEAR = 3e-6
# An earlier column is named as a cause if its coefficient in that relation is above this.
_INVOLVED = 1e-6


@dataclass(frozen=True, eq=False)
class Design:
    """The p covariates of n rows, without the intercept, and the means to build them again.

    Attributes:
        padded: The covariates, one to a row, with the padding that compiled code expects after the
            first n entries of each.
        n: The number of fitted rows.
        names: The name of each covariate, such as "arm[T.b]".
        terms: The positions of each term's covariates, by the term's name.
        intercept: Whether the model has an intercept.
    """

    padded: np.ndarray
    n: int
    names: list[str]
    terms: dict[str, list[int]]
    intercept: bool
    _levels: FactorLevels
    _spec: "ModelSpec | None" = None  # formulaic's record of the coding; None for a plain sum
    _kept: list[int] | None = None  # those of its columns that are covariates

    @property
    def x(self) -> np.ndarray:
        """The covariates of the fitted rows, as (p, n)."""
        return self.padded[:, : self.n]

    def new_rows(self, frame: Frame, data: Table | None) -> tuple[np.ndarray, Evaluator]:
        """The covariates of ``data``, as (p, rows), and the evaluator of those rows.

        None stands for the fitted rows; or for one of them, if the model treats them all alike.
        """
        formula = frame.formula
        if data is not None:
            rows = frame.new_rows(data)
            return self._matrix(rows), rows
        if formula.used_by(*formula.terms, *formula.offset, *formula.strata):
            return self.x, frame.rows
        return self.x[:, :1], frame.rows.on(frame.table.iloc[:1])

    def _matrix(self, rows: Evaluator) -> np.ndarray:
        n = len(rows.table)
        if self._spec is None:
            columns = [_numbers(rows, expression) for expression in self._levels]
            return np.array(columns).reshape(-1, n)
        with _reported(rows.formula):
            values = _factor_values(rows, self._levels)
            matrix = self._spec.get_model_matrix(_no_columns(n), context=values)
        return _finite(np.asarray(matrix, float).T[self._kept], self.names, rows.table.index)

    def owners(self) -> list[str]:
        """For each covariate, the parameter that it acts on: "" for the linear predictor."""
        return [""] * len(self.names)

    def without_covariates(self) -> "Design":
        """An intercept alone, for the same rows."""
        return Design(self.padded[:0], self.n, names=[], terms={}, intercept=True, _levels={})

    def find_term(self, text: str) -> str:
        """The name of the term that is typed as ``text``; or the text, if there is none.

        So "factor(stage)" finds "C(stage)", and "male:age" finds "age:male".
        """
        if text in self.terms or text in self.names:
            return text
        try:
            typed = parse(f"Surv(time) ~ {text}")
        except InputError:
            return text
        if len(typed.terms) != 1 or tree(typed.terms[0]).kind in ("*", "-", "/", "^"):
            return text  # it stands for several terms
        factors = [typed.name_of(expression) for expression in typed.factors()]
        # A term's name cannot be split at its colons, as a factor's own name may hold one. But if
        # it holds each of the factors and is no longer than they are, it holds nothing else.
        length = len(":".join(factors))
        for term in self.terms:
            if len(term) == length and all(f":{factor}:" in f":{term}:" for factor in factors):
                return term
        return text

    def dependent_column(
        self, free: np.ndarray, keep: np.ndarray, strata: np.ndarray | None
    ) -> str | None:
        """Words for the first covariate that the earlier ones determine, if there is one.

        Args:
            free: Which of the p covariates have a coefficient to be estimated.
            keep: Which of the n rows count.
            strata: Each row's stratum, if each stratum has in effect an intercept of its own.
        """
        x = self.x[free][:, keep]
        names = np.array(self.names, object)[free]
        length = np.linalg.norm(x, axis=1)
        if self.intercept:
            groups = np.zeros(x.shape[1]) if strata is None else strata[keep]
            x = x - pd.DataFrame(x.T).groupby(groups).transform("mean").to_numpy().T
        spread = np.linalg.norm(x, axis=1)
        within = "" if strata is None else " within strata"
        constant = names[spread <= _CONSTANT * length]
        if len(constant):
            return f"{constant[0]!r} is constant{within}"
        if len(names) == 0:
            return None
        # With columns of length 1, r[j, j] is what is left of column j after the earlier ones.
        r = np.asarray(np.linalg.qr((x / spread[:, None]).T, mode="r"))
        for j, name in enumerate(names):
            if j >= len(r) or abs(r[j, j]) < _COLLINEAR:  # the first: more covariates than rows
                coefficients, *_ = np.linalg.lstsq(r[:j, :j], r[:j, j], rcond=None)
                others = ", ".join(map(repr, names[:j][np.abs(coefficients) > _INVOLVED]))
                return f"{name!r} is collinear with {others}{within}"
        return None


def make_design(frame: Frame, always_intercept: bool = False) -> Design:
    """The covariates of a frame's formula.

    Cox's model has no intercept to remove, and codes its factors as if it had one whatever the
    formula says. That is ``always_intercept``.
    """
    formula = frame.formula
    factors = formula.factors()
    levels = {expression: _checked_levels(frame.rows, expression) for expression in factors}
    names = [formula.name_of(expression) for expression in factors]
    if _is_plain_sum(formula, levels) and len(set(names)) == len(names):
        return _plain_design(frame, levels, names)
    return _coded_design(frame, levels, names, always_intercept)


def _is_plain_sum(formula: Formula, levels: FactorLevels) -> bool:
    """Whether each term is the bare name of a numeric column."""
    terms = [term for term in dict.fromkeys(formula.terms) if term != "1"]
    return terms == list(levels) and all(
        PLACEHOLDER.fullmatch(term) and levels[term] is None for term in terms
    )


def _plain_design(frame: Frame, levels: FactorLevels, names: list[str]) -> Design:
    rows, n = frame.rows, len(frame)
    _check_width(rows, [[expression] for expression in levels], levels)
    padded = stacked_and_padded(
        [_numbers(rows, expression) for expression in levels], n, copy=False
    )
    terms = {name: [position] for position, name in enumerate(names)}
    return Design(padded, n, names, terms, intercept=True, _levels=levels)


def _coded_design(
    frame: Frame, levels: FactorLevels, factor_names: list[str], always_intercept: bool
) -> Design:
    """The design by formulaic. ``factor_names`` are what results call the factors."""
    formula, rows, n = frame.formula, frame.rows, len(frame)
    factors = list(levels)

    def shown(term_or_column: object) -> str:
        return FACTOR_NAME.sub(lambda match: factor_names[int(match[1])], str(term_or_column))

    def factors_of(term: object) -> list[str]:
        return [factors[int(position)] for position in FACTOR_NAME.findall(str(term))]

    with _reported(formula):
        all_terms = expanded(formula, factors, factor_names, always_intercept)
        products = [factors_of(term) for term in all_terms]
        _check_width(rows, products, levels)
        matrix = all_terms.get_model_matrix(
            _no_columns(n), output="numpy", na_action="ignore", context=_factor_values(rows, levels)
        )
        spec = matrix.model_spec
    _warn_of_lone_conditions(rows, products, levels)

    kept: list[int] = []
    terms = {}
    for term, columns in spec.term_indices.items():
        # Neither strata nor the intercept, which has no factors, is a covariate.
        if any(not calls(tree(expression), "strata") for expression in factors_of(term)):
            terms[shown(term)] = list(range(len(kept), len(kept) + len(columns)))
            kept += columns
    names = [shown(spec.column_names[column]) for column in kept]
    x = _finite(np.asarray(matrix, float).T[kept], names, frame.table.index)
    intercept = "Intercept" in spec.column_names
    return Design(stacked_and_padded(list(x), n), n, names, terms, intercept, levels, spec, kept)


@contextmanager
def _reported(formula: Formula) -> Iterator[None]:
    """Turn whatever goes wrong inside formulaic into an InputError."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(f"Cannot build the terms of {formula.text!r}: {reason}") from error


def _no_columns(n: int) -> pd.DataFrame:
    """The table that formulaic is given. It says only how many rows there are."""
    return pd.DataFrame(index=range(n))


def _numbers(rows: Evaluator, expression: str) -> np.ndarray:
    return checks.numbers(rows.column(expression), rows.formula.shown(expression), rows.table.index)


def _factor_values(rows: Evaluator, levels: FactorLevels) -> dict[str, object]:
    """Each factor as formulaic takes it, under the name that ``expanded`` gave it."""
    return {
        factor_name(position): _factor_value(rows, expression, levels[expression])
        for position, expression in enumerate(levels)
    }


def _factor_value(rows: Evaluator, expression: str, levels: pd.Index | None) -> object:
    from formulaic import FactorValues
    from formulaic.transforms import C

    value, name, index = rows.value(expression), rows.formula.shown(expression), rows.table.index
    if isinstance(value, pd.DataFrame):
        columns = {key: checks.numbers(column, name, index) for key, column in value.items()}
        return FactorValues(columns, kind="numerical", **value.attrs)
    if levels is None:
        return _numbers(rows, expression)
    column = rows.column(expression)
    codes = level_codes(column, levels)
    why = f"the fit has seen only the levels {list(levels)[:20]}."
    checks.refuse_rows(codes < 0, name, column, index, why)
    options = value.options if isinstance(value, Coded) else {}
    return C(pd.Series(pd.Categorical.from_codes(codes, levels)), **options)


def _finite(x: np.ndarray, names: list[str], index: pd.Index) -> np.ndarray:
    """A product of finite columns can still overflow."""
    for name, values in zip(names, x, strict=True):
        checks.require_finite(values, name, index)
    return x


def _checked_levels(rows: Evaluator, expression: str) -> pd.Index | None:
    """The levels of a categorical factor, or None for a numeric one."""
    column, name = rows.without_coding(expression), rows.formula.shown(expression)
    if isinstance(column, pd.DataFrame) or not is_text(column):
        return None
    levels = levels_of(column)
    is_bare_text = PLACEHOLDER.fullmatch(expression) and not is_factor(column)
    if is_bare_text and _look_numeric(levels):
        raise InputError(
            f"{name!r} looks numeric but holds text, such as {first_word(rows.table[name])}. "
            f"Correct it, or write C({name}) to use it as a factor."
        )
    if any(str(level).startswith("__") for level in levels):  # formulaic would drop it
        raise InputError(f"A level of {name!r} starts with two underscores. Rename it.")
    if len(levels) == 1:
        raise InputError(f"{name!r} is constant, so it has no coefficient. Remove it.")
    return levels


def _look_numeric(levels: pd.Index) -> bool:
    """Whether text is probably a measurement, which would be fitted by mistake as a factor."""
    words = pd.Series(levels, dtype=object)
    if pd.to_numeric(words, errors="coerce").notna().mean() > 0.5:  # numbers, and a stray word
        return True
    # Values such as "12 kg" and "<5". A dozen or fewer may well be true levels, such as "40-49".
    start_with_number = words.astype(str).str.match(r"\s*[-+<>(]?\s*\.?\d")
    return bool(start_with_number.mean() > 0.9 and len(levels) > 12)


def _check_width(rows: Evaluator, terms: list[list[str]], levels: FactorLevels) -> None:
    """Refuse a matrix that is too large, before it is built. Each term is a list of factors."""

    def width_of(expression: str) -> int:
        factor_levels = levels[expression]
        if factor_levels is not None:
            return len(factor_levels)
        return math.prod(rows.without_coding(expression).shape[1:])  # 1 unless it is a basis

    width = sum(math.prod(map(width_of, term)) for term in terms)
    if width > MOST_COEFFICIENTS:
        widest = max(levels, key=width_of)
        name, size = rows.formula.shown(widest), width_of(widest)
        limit = f"and a model can have {MOST_COEFFICIENTS:,} coefficients."
        if size**2 < MOST_COEFFICIENTS:  # no one factor is large enough to take the blame
            raise InputError(f"The formula gives about {width:,} columns, {limit}")
        raise InputError(
            f"{name!r} has {size:,} levels, {limit} If it identifies subjects, use "
            f"cluster({name}) or strata({name})."
        )
    needed = _COPIES_OF_THE_MATRIX * BYTES_IN_A_FLOAT * width * len(rows.table)
    require_memory(needed, "The design matrix", "Use fewer terms or levels.")


def _warn_of_lone_conditions(rows: Evaluator, terms: list[list[str]], levels: FactorLevels) -> None:
    """To R a condition is a factor, which gets two columns if the term without it is absent."""

    def is_condition(expression: str) -> bool:
        value = rows.without_coding(expression)
        return levels[expression] is None and value.ndim == 1 and value.dtype == bool

    present = set(map(frozenset, terms))
    for term in terms:
        for expression in filter(is_condition, term):
            if frozenset(term) - {expression} not in present:
                name = rows.formula.shown(expression)
                notices.warn(
                    f"{name} counts as 0 or 1 here, where R would give it a column for each "
                    f"value. Write factor({name}) for that, or as.numeric({name}) for this."
                )
