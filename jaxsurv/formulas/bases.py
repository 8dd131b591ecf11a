"""The functions of a formula that make splines, polynomials and scalings.

A *basis* is a table with a column for each of its functions. Knots, means and the like are found on
the fitted rows, and ``learn`` (see ``factors``) keeps them for new ones. The arguments have R's
names or formulaic's, since users write them.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.errors import InputError
from jaxsurv.formulas import notices
from jaxsurv.formulas.factors import Learn
from jaxsurv.formulas.operators import Rows, Value, number
from jaxsurv.memory import require_memory

if TYPE_CHECKING:
    from scipy.interpolate import BSpline

MOST_COEFFICIENTS = 2000
BYTES_IN_A_FLOAT = 8.0
_COPIES_OF_A_BASIS = 4  # an allowance for those that are held at once while it is built
_HIGHEST_DEGREE = 50
_CUBIC = 3


def _check_size(
    rows: int, df: int | None = None, knots: ArrayLike | None = None, degree: int = _CUBIC
) -> None:
    """Refuse a basis that is too large, before any of it is computed."""
    if not 0 <= degree <= _HIGHEST_DEGREE:
        raise InputError(f"the degree can be from 0 to {_HIGHEST_DEGREE}")
    inner_knots = 0 if knots is None else np.size(knots)
    width = max(df or 0, inner_knots + degree)
    if width > MOST_COEFFICIENTS:
        raise InputError(f"it has {width:,} columns, and {MOST_COEFFICIENTS:,} is the limit")
    needed = _COPIES_OF_A_BASIS * BYTES_IN_A_FLOAT * rows * width
    require_memory(needed, "A basis", "Give it fewer columns.")


def coding_of(built: object) -> dict[str, object]:
    """For a basis whose columns sum to 1: the one to drop if the model has an intercept.

    formulaic notes that on what it builds. The note travels in the ``attrs`` of our table, and
    ``design`` hands it back.
    """
    note = getattr(built, "__formulaic_metadata__", None)
    if note is None or not note.spans_intercept:
        return {}
    return {"spans_intercept": True, "drop_field": note.drop_field}


def _where_present(x: Value, build: Callable[[np.ndarray], object]) -> Rows:
    """The column or columns that ``build`` makes, with a missing value wherever ``x`` has one."""
    from formulaic.utils.cast import as_columns

    if not isinstance(x, pd.Series):
        raise InputError("its first argument must be a column")
    column: pd.Series = number(x)
    if np.isinf(column).any():
        raise InputError("its first argument must be finite")
    present = column.dropna()
    if present.empty:
        return column
    built = build(present.to_numpy())
    columns = as_columns(built)
    if not isinstance(columns, dict):
        return pd.Series(np.asarray(columns), present.index).reindex(column.index)
    arrays = {key: np.asarray(values) for key, values in columns.items()}
    basis = pd.DataFrame(arrays, present.index).reindex(column.index)
    basis.attrs = coding_of(built)
    return basis


def from_formulaic(name: str, *size_arguments: str) -> Callable[..., Rows]:
    """One of formulaic's transforms, as a function of our formulas.

    ``size_arguments`` names its first arguments after x, in order, which decide its width.
    """

    def transform(learn: Learn, x: Value, *args: object, **options: object) -> Rows:
        from formulaic.transforms import TRANSFORMS

        if any(isinstance(value, pd.Series) for value in (*args, *options.values())):
            raise InputError("only its first argument can be a column")
        by_name: dict[str, Any] = dict(zip(size_arguments, args, strict=False)) | options
        _check_size(np.size(x), **{key: by_name[key] for key in size_arguments if key in by_name})

        def build(values: np.ndarray) -> object:
            # formulaic fills an empty state with what it learns, and reads a full one.
            return TRANSFORMS[name](values, *args, **options, _state=learn(dict))

        return _where_present(x, build)

    return transform


def b_splines(
    learn: Learn,
    x: Value,
    *args: object,
    Boundary_knots: np.ndarray | None = None,
    intercept: bool | None = None,
    **options: Value,
) -> Rows:
    """formulaic's ``bs``, with R's names too. Past its ends it goes on as a polynomial."""
    if Boundary_knots is not None:
        options["lower_bound"], options["upper_bound"] = sorted(Boundary_knots)
    if intercept is not None:
        options["include_intercept"] = intercept
    if options.get("knots") is not None:
        options["knots"] = np.atleast_1d(options["knots"]).tolist()
    options.setdefault("extrapolation", "extend")
    basis = from_formulaic("bs", "df", "knots", "degree")(learn, x, *args, **options)

    state: dict[str, float] = learn(dict)  # it is still empty if every x is missing
    if state and options["extrapolation"] == "extend":
        low, high = state["lower_bound"], state["upper_bound"]
        values = number(x)
        if ((values < low) | (values > high)).any():
            notices.warn(
                f"bs() is used outside {low:g} to {high:g}, where a spline is not reliable."
            )
    return basis


def natural_splines(
    learn: Learn,
    x: Value,
    df: int | None = None,
    knots: ArrayLike | None = None,
    intercept: bool = False,
    Boundary_knots: ArrayLike | None = None,
) -> Rows:
    """R's ``ns``: a basis of the cubic splines that are straight beyond the two ends."""

    def fitted_spline(values: np.ndarray) -> tuple["BSpline", np.ndarray]:
        ends = np.sort([values.min(), values.max()] if Boundary_knots is None else Boundary_knots)
        if knots is not None:
            inner = np.sort(np.atleast_1d(knots))
        elif df is not None:
            inner = _knots_at_quantiles(values, ends, int(df) - 1 - bool(intercept))
        else:
            inner = np.zeros(0)
        return _natural_basis(inner, ends, intercept), ends

    def build(values: np.ndarray) -> dict[int, np.ndarray]:
        spline, ends = learn(lambda: fitted_spline(values))
        # Beyond an end, follow the tangent there.
        nearest = np.clip(values, *ends)
        basis = spline(nearest) + (values - nearest)[:, None] * spline(nearest, nu=1)
        return dict(enumerate(basis.T, start=1))

    _check_size(np.size(x), df, knots)
    return _where_present(x, build)


def _knots_at_quantiles(values: np.ndarray, ends: np.ndarray, count: int) -> np.ndarray:
    """So many knots, which cut the values between the ends into equal shares."""
    low, high = ends[0], ends[1]
    shares = np.linspace(0, 1, max(count, 0) + 2)[1:-1]
    return np.quantile(values[(values >= low) & (values <= high)], shares)


def _natural_basis(inner: np.ndarray, ends: np.ndarray, intercept: bool) -> "BSpline":
    """The combinations of cubic B-splines whose second derivative is 0 at both ends."""
    from scipy.interpolate import BSpline

    low, high = ends[0], ends[1]
    if not (low < high and np.all((low < inner) & (inner < high))):
        raise InputError("its knots must lie strictly between the ends; use fewer")
    order = _CUBIC + 1
    all_knots = np.concatenate([[low] * order, inner, [high] * order])
    # A column of coefficients for each B-spline. They sum to 1, so one goes for the intercept.
    coefficients = np.eye(len(inner) + order)
    if not intercept:
        coefficients = coefficients[:, 1:]
    # Adding 0 turns -0.0 into 0.0, whose sign would otherwise flip a column of Q.
    curvature = BSpline(all_knots, coefficients, _CUBIC)(ends, nu=2) + 0.0
    # All but the first two columns of Q are orthogonal to the two constraints.
    q, _ = np.linalg.qr(curvature.T, "complete")
    return BSpline(all_knots, coefficients @ q[:, 2:], _CUBIC)
