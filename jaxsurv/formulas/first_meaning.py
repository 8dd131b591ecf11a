"""What formulas meant in version 0.1.0, in which Python evaluated them.

Only the fits that it stored use this. Their coefficients belong to the columns as Python computed
them, so their predictions must compute the same.
"""

import warnings

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.formulas.bases import coding_of
from jaxsurv.formulas.evaluation import Evaluator
from jaxsurv.formulas.factors import Coded, Levels, levels_of
from jaxsurv.formulas.operators import Value
from jaxsurv.formulas.tokens import in_python, placeholder

_FUNCTIONS = {
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")},
    "np": np,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "ifelse": np.where,
}


def _coded(
    x: ArrayLike, contrasts: object = None, *, levels: Levels | None = None, **options: object
) -> Coded:
    """Stands in for formulaic's ``C``, and gives what ``design`` expects of a factor."""
    values = pd.Series(x).reset_index(drop=True)
    column = pd.Series(pd.Categorical(values, levels_of(values) if levels is None else levels))
    return Coded(column, {"contrasts": contrasts, **options})


class FirstEvaluator(Evaluator):
    """Python's precedence, NumPy's arithmetic in each column's own type, and formulaic's state."""

    def _compute(self, expression: str) -> Value | Coded:
        from formulaic.transforms import TRANSFORMS
        from formulaic.utils.cast import as_columns
        from formulaic.utils.stateful_transforms import stateful_eval

        columns = {
            placeholder(position): self.table[name].reset_index(drop=True).copy()
            for position, name in enumerate(self.formula.variables)
            if name in self.table
        }
        if expression in columns:
            return columns[expression]
        scope = {**TRANSFORMS, **_FUNCTIONS, "C": _coded, **columns}
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            value = stateful_eval(in_python(expression).strip(), scope, {}, self.learned, None)
        if isinstance(value, Coded) or np.isscalar(value):
            return value
        parts = as_columns(value)
        if not isinstance(parts, dict):
            return pd.Series(getattr(value, "__wrapped__", value))  # without formulaic's wrapper
        basis = pd.DataFrame({key: np.asarray(column) for key, column in parts.items()})
        basis.attrs = coding_of(value)
        return basis
