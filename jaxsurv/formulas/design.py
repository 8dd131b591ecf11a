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
from jaxsurv.formulas.columns import FUNCTIONS, first_word, is_text, select
from jaxsurv.formulas.model_frame import Frame, without_missing
from jaxsurv.formulas.parsing import PLACEHOLDER, Formula
from jaxsurv.runtime.executing import require_memory
from jaxsurv.runtime.padding import stacked_and_padded

MOST_COEFFICIENTS = 2000


def _scope(formula: Formula, table: pd.DataFrame) -> pd.DataFrame:
    columns = {}
    for name in formula.used_by(*formula.terms):
        column = table[name].reset_index(drop=True)
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.cat.remove_unused_categories()
        elif is_text(column):
            column = column.astype(object)
        columns[formula.placeholder(name)] = column
    return pd.DataFrame(columns, index=range(len(table)))


@contextmanager
def _reported(formula: Formula) -> Iterator[None]:
    """Turn whatever goes wrong inside formulaic into an InputError."""
    from formulaic.errors import DataMismatchWarning

    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except InputError:
        raise
    except Exception as error:
        reason = formula.shown(str(error).splitlines()[0])
        raise InputError(f"Cannot build the terms of {formula.text!r}: {reason}") from error


def _check_factors(formula: Formula, parsed: Any, table: pd.DataFrame) -> None:
    """Refuse a factor with too many levels, or one that is really a numeric column with a typo."""
    width = 0
    for term in parsed:
        sizes = []
        for expression in (factor.expr for factor in term.factors):
            bare = PLACEHOLDER.fullmatch(expression)
            if not (bare or expression.startswith("C(")) or not formula.used_by(expression):
                continue
            name = formula.used_by(expression)[0]
            column = table[name]
            if bare and column.dtype.kind in "mM":
                raise InputError(f"{name!r} holds dates or durations. Convert it to a number.")
            if not is_text(column) and not re.match(r"C\(\s*\w+\s*[,)]", expression):
                continue
            levels = column.unique()
            if bare and not isinstance(column.dtype, pd.CategoricalDtype):
                numeric = pd.Series(levels).astype(str).str.match(r"\s*[-+<>(]?\s*\.?\d").mean()
                pure = (
                    pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").notna().mean()
                )
                if pure > 0.5 or (numeric > 0.9 and len(levels) > 12):
                    raise InputError(
                        f"{name!r} looks numeric but holds text, such as {first_word(column)}. "
                        f"Correct it, or write C({name}) to use it as a factor."
                    )
            if any(str(level).startswith("__") for level in levels):  # formulaic would drop it
                raise InputError(f"A level of {name!r} starts with two underscores. Rename it.")
            if len(levels) == 1:
                raise InputError(f"{name!r} is constant, so it has no coefficient. Remove it.")
            sizes.append((len(levels), name))
        width += math.prod(size for size, _ in sizes)
        if width > MOST_COEFFICIENTS:
            size, name = max(sizes, default=(0, formula.shown(str(term))))
            raise InputError(
                f"{name!r} has {size:,} levels, and a model can have {MOST_COEFFICIENTS:,} "
                f"coefficients. If it identifies subjects, use cluster({name}) or strata({name})."
            )
    require_memory(6 * 8.0 * width * len(table), "The design matrix", "Use fewer terms or levels.")


@dataclass(frozen=True, eq=False)
class Design:
    """The covariates without the intercept, as (p, n)."""

    formula: Formula
    padded: np.ndarray  # x, with the rows that compiled code expects after its own
    n: int
    names: list[str]
    terms: dict[str, list[int]]  # each term's rows of x
    intercept: bool
    _spec: Any  # formulaic's record of levels and knots; None when all terms are plain columns

    @property
    def x(self) -> np.ndarray:
        """The covariates of the fitted rows."""
        return self.padded[:, : self.n]

    def new_rows(self, frame: Frame, data: Any) -> tuple[np.ndarray, pd.DataFrame]:
        """The covariates and the table for ``data``, which by default are the fitted rows."""
        formula = self.formula
        names = formula.used_by(*formula.terms, *formula.offset, *formula.strata)
        if data is None:
            rows = slice(None if names else 1)
            return self.x[:, rows], frame.table.iloc[rows]
        table = without_missing(select(data, names, {}), names, drop=False)
        if self._spec is None:
            return _stack(table, self.names)[:, : len(table)], table
        scope = _scope(formula, table)
        for name in formula.used_by(*formula.terms):
            if not is_text(frame.table[name]) and is_text(table[name]):
                scope[formula.placeholder(name)] = checks.numbers(table[name], name, table.index)
        for expression, (_, state) in self._spec.encoder_state.items():
            simple = re.fullmatch(r"(C\(\s*)?jaxsurv_\d+_\s*([,)].*)?", expression)
            if simple and "categories" in state:
                name, levels = formula.used_by(expression)[0], list(state["categories"])
                why = f"the fit has seen only the levels {levels[:20]}."
                checks.refuse_rows(~table[name].isin(levels), name, table[name], table.index, why)
        with _reported(formula):
            matrix = self._spec.get_model_matrix(scope, context=FUNCTIONS)
        return _checked(matrix, self.names, table.index)[:, : len(table)], table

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


def _stack(table: pd.DataFrame, names: list[str]) -> np.ndarray:
    columns = [checks.numbers(table[name], name, table.index) for name in names]
    return stacked_and_padded(columns, len(table))


def _checked(matrix: Any, names: list[str], index: pd.Index) -> np.ndarray:
    x = np.asarray(matrix, float).T[matrix.shape[1] - len(names) :]
    for name, values in zip(names, x, strict=True):
        checks.refuse_rows(~np.isfinite(values), name, values, index, "it must be a finite number.")
    return stacked_and_padded(list(x), len(index))


def make_design(frame: Frame, always_intercept: bool = False) -> Design:
    """Cox's model codes factors as if it had an intercept, which is ``always_intercept``."""
    formula, table = frame.formula, frame.table
    terms = list(dict.fromkeys(term for term in formula.terms if term != "1"))
    names = [formula.shown(term) for term in terms]
    plain = all(PLACEHOLDER.fullmatch(term) for term in terms)
    if (
        plain
        and len(terms) <= MOST_COEFFICIENTS
        and all(table[n].dtype.kind in "biuf" for n in names)
    ):
        own = {name: [j] for j, name in enumerate(names)}
        return Design(formula, _stack(table, names), len(table), names, own, True, None)

    import formulaic

    with _reported(formula):
        parsed = formulaic.Formula(" + ".join([*formula.terms, *["1"] * always_intercept]))
        _check_factors(formula, parsed, table)
        matrix = parsed.get_model_matrix(
            _scope(formula, table), context=FUNCTIONS, output="numpy", na_action="ignore"
        )
        spec = matrix.model_spec
    intercept = "Intercept" in spec.column_names
    names = [formula.shown(name) for name in spec.column_names[intercept:]]
    if len(names) > MOST_COEFFICIENTS:
        raise InputError(
            f"The formula gives {len(names):,} columns; {MOST_COEFFICIENTS:,} is the limit."
        )
    own = {
        formula.shown(str(term)): [j - intercept for j in columns]
        for term, columns in spec.term_indices.items()
        if str(term) != "1"
    }
    return Design(
        formula, _checked(matrix, names, table.index), len(table), names, own, intercept, spec
    )
