"""Splines, polynomials and scalings. What they learn from the fitted rows is kept in ``state``."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError
from jaxsurv.formulas.factors import Learn
from jaxsurv.formulas.operators import number
from jaxsurv.memory import require_memory

MOST_COEFFICIENTS = 2000
_HIGHEST_DEGREE = 50


def _check_size(rows: int, df: Any = None, knots: Any = None, degree: Any = 3) -> None:
    if not 0 <= degree <= _HIGHEST_DEGREE:
        raise InputError(f"the degree can be from 0 to {_HIGHEST_DEGREE}")
    width = max(df or 0, (0 if knots is None else np.size(knots)) + degree)
    if width > MOST_COEFFICIENTS:
        raise InputError(f"it has {width:,} columns, and {MOST_COEFFICIENTS:,} is the limit")
    require_memory(4 * 8.0 * rows * width, "A basis", "Give it fewer columns.")


def _on_present(x: Any, build: Callable[[np.ndarray], Any]) -> Any:
    """One column or several, with a missing value wherever ``x`` has one."""
    from formulaic.utils.cast import as_columns

    if not isinstance(x, pd.Series):
        raise InputError("its first argument must be a column")
    x = number(x)
    if np.isinf(x).any():
        raise InputError("its first argument must be finite")
    if (present := x.dropna()).empty:
        return x
    built = build(present.to_numpy())
    columns = as_columns(built)
    if not isinstance(columns, dict):
        return pd.Series(np.asarray(columns), present.index).reindex(x.index)
    table = pd.DataFrame({k: np.asarray(v) for k, v in columns.items()}, present.index).reindex(
        x.index
    )
    known = getattr(built, "__formulaic_metadata__", None)
    if known is not None and known.spans_intercept:
        table.attrs = {"spans_intercept": True, "drop_field": known.drop_field}
    return table


def from_formulaic(name: str, *sizes: str) -> Callable[..., Any]:
    """One of formulaic's transforms. ``sizes`` names its first arguments that decide its width."""

    def transform(learn: Learn, x: Any, *args: Any, **options: Any) -> Any:
        from formulaic.transforms import TRANSFORMS

        given = dict(zip(sizes, args, strict=False)) | {
            k: options[k] for k in sizes if k in options
        }
        if any(isinstance(value, pd.Series) for value in (*args, *options.values())):
            raise InputError("only its first argument can be a column")
        _check_size(np.size(x), **given)
        return _on_present(x, lambda v: TRANSFORMS[name](v, *args, **options, _state=learn(dict)))

    return transform


def b_splines(
    learn: Learn,
    x: Any,
    *args: Any,
    Boundary_knots: Any = None,
    intercept: Any = None,
    **options: Any,
) -> Any:
    """formulaic's ``bs``, with R's names too. Past its ends it goes on as a polynomial."""
    if Boundary_knots is not None:
        options["lower_bound"], options["upper_bound"] = sorted(Boundary_knots)
    if intercept is not None:
        options["include_intercept"] = intercept
    if options.get("knots") is not None:
        options["knots"] = np.atleast_1d(options["knots"]).tolist()
    extends = options.setdefault("extrapolation", "extend") == "extend"
    basis = from_formulaic("bs", "df", "knots", "degree")(learn, x, *args, **options)
    state = learn(dict)
    if extends and state:
        low, high = state["lower_bound"], state["upper_bound"]
        if ((number(x) < low) | (number(x) > high)).any():
            message = f"bs() is used outside {low:g} to {high:g}, where a spline is not reliable."
            warnings.warn(message, stacklevel=2)
    return basis


def natural_splines(
    learn: Learn,
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
) -> Any:
    """Cubic B-splines, rotated so that none bends at either end, and straight beyond the ends."""
    from scipy.interpolate import BSpline

    def make(values: np.ndarray) -> tuple[Any, np.ndarray]:
        ends = np.sort([values.min(), values.max()] if Boundary_knots is None else Boundary_knots)
        inner: Any = [] if knots is None else np.sort(np.atleast_1d(knots))
        if knots is None and df is not None:
            shares = np.linspace(0, 1, max(int(df) - bool(intercept), 1) + 1)[1:-1]
            inner = np.quantile(values[(values >= ends[0]) & (values <= ends[1])], shares)
        if not np.all(np.diff([ends[0], *inner[:1]]) > 0) or not [ends[0], *inner][-1] < ends[1]:
            raise InputError("its knots must lie strictly between the ends; use fewer")
        all_knots = np.concatenate([[ends[0]] * 4, inner, [ends[1]] * 4])
        splines = np.eye(len(inner) + 4)[:, 0 if intercept else 1 :]
        bends = BSpline(all_knots, splines, 3)(ends, 2) + 0.0
        return BSpline(all_knots, splines @ np.linalg.qr(bends.T, "complete")[0][:, 2:], 3), ends

    def build(values: np.ndarray) -> dict[int, np.ndarray]:
        spline, ends = learn(lambda: make(values))
        nearest = np.clip(values, *ends)
        return dict(
            enumerate((spline(nearest) + (values - nearest)[:, None] * spline(nearest, 1)).T, 1)
        )

    _check_size(np.size(x), df, knots)
    return _on_present(x, build)
