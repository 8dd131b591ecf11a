"""What formulas meant in version 0.1.0, in which Python evaluated them. Only its fits use this."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.formulas.evaluation import Evaluator
from jaxsurv.formulas.factors import Coded, levels_of
from jaxsurv.formulas.tokens import in_python

_FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")},
    **{"np": np, "pmin": np.minimum, "pmax": np.maximum, "ifelse": np.where},
}


def _coded(x: Any, contrasts: Any = None, *, levels: Any = None, **options: Any) -> Coded:
    x = pd.Series(x).reset_index(drop=True)
    column = pd.Series(pd.Categorical(x, levels_of(x) if levels is None else levels))
    return Coded(column, {"contrasts": contrasts, **options})


class FirstEvaluator(Evaluator):
    """Python's precedence, NumPy's arithmetic in each column's own type, and formulaic's state."""

    def _compute(self, expression: str) -> Any:
        from formulaic.transforms import TRANSFORMS
        from formulaic.utils.cast import as_columns
        from formulaic.utils.stateful_transforms import stateful_eval

        columns = {
            f"jaxsurv_{i}_": self.table[name].reset_index(drop=True).copy()
            for i, name in enumerate(self.formula.variables)
            if name in self.table
        }
        if expression in columns:
            return columns[expression]
        scope = {**TRANSFORMS, **_FUNCTIONS, "C": _coded, **columns}
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            value = stateful_eval(in_python(expression).strip(), scope, {}, self.learned, None)
        if isinstance(value, Coded) or np.isscalar(value):
            return value
        known, parts = getattr(value, "__formulaic_metadata__", None), as_columns(value)
        if not isinstance(parts, dict):
            return pd.Series(getattr(value, "__wrapped__", value))
        table = pd.DataFrame({key: np.asarray(column) for key, column in parts.items()})
        if known is not None and known.spans_intercept:
            table.attrs = {"spans_intercept": True, "drop_field": known.drop_field}
        return table
