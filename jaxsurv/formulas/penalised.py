"""The functions of a formula that make penalised terms: ``ridge``, ``pspline`` and ``frailty``.

Each gives its term's columns or groups, and learns a ``Learned``, from which the model takes the
penalty. ``core/semiparametric/penalties.py`` checks their arguments, which are R's.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.core.semiparametric import penalties
from jaxsurv.core.semiparametric.penalties import Recipe
from jaxsurv.errors import InputError
from jaxsurv.formulas.bases import BYTES_IN_A_FLOAT
from jaxsurv.formulas.factors import Learn, extended, levels_of
from jaxsurv.formulas.operators import Value, number
from jaxsurv.formulas.types import is_text
from jaxsurv.memory import require_memory

_COPIES_OF_A_BASIS = 8  # an allowance for those that are held at once while it is built


class Learned(NamedTuple):
    """What a penalised term takes from the fitted rows."""

    recipe: Recipe  # A spline's has its ends.
    scales: np.ndarray  # of each column's penalty
    levels: pd.Index | None = None  # a frailty's groups


def _by_name(
    function: str, order: Sequence[str], args: Sequence[object], options: dict[str, object]
) -> dict[str, object]:
    """All the arguments after x. As in R, those without a name fill the places that are left."""
    free = [name for name in order if name not in options]
    if len(args) > len(free):
        raise InputError(f"{function}() has too many arguments without a name")
    given = dict(zip(free, args, strict=False)) | options
    if any(isinstance(value, pd.Series | pd.DataFrame) for value in given.values()):
        raise InputError(f"an option of {function}() must be a single value, and not a column")
    return given


def _numbers(x: Value) -> np.ndarray:
    """A numeric column, in which a missing value is NaN."""
    if not isinstance(x, pd.Series) or is_text(x):
        raise InputError("it needs a column of numbers; code a factor as in arm == 'b'")
    values = np.asarray(number(x), float)
    if np.isinf(values).any():
        raise InputError("its columns must be finite")
    return values


def ridge(learn: Learn, *columns: Value, **options: object) -> pd.DataFrame:
    """R's ``ridge``: the columns as they are."""
    recipe = penalties.ridge_recipe(len(columns), _by_name("ridge", (), (), options))
    x = np.array([_numbers(column) for column in columns])

    def from_fitted_rows() -> Learned:
        complete = ~np.isnan(x).any(axis=0)
        if not (recipe.scale and complete.any()):
            return Learned(recipe, np.ones(len(x)))
        if not np.ptp(x[:, complete], axis=1).all():
            raise InputError("one of its columns is constant, so it cannot be scaled")
        return Learned(recipe, penalties.ridge_scales(x, complete))

    learn(from_fitted_rows)
    return pd.DataFrame(x.T)


def pspline(learn: Learn, x: Value, *args: object, **options: object) -> pd.DataFrame:
    """R's ``pspline``: a basis of B-splines, which go on as straight lines past their ends."""
    order = "df", "theta", "nterm", "degree"
    recipe = penalties.pspline_recipe(_by_name("pspline", order, args, options))
    values, width = _numbers(x), recipe.term.width
    needed = _COPIES_OF_A_BASIS * BYTES_IN_A_FLOAT * len(values) * width
    require_memory(needed, "A basis", "Give it fewer columns.")
    if np.isnan(values).all():  # which a later check reports with its row
        return pd.DataFrame(np.full((len(values), width), np.nan))

    def from_fitted_rows() -> Learned:
        low, high = float(np.nanmin(values)), float(np.nanmax(values))
        if low == high:
            raise InputError("its column is constant")
        return Learned(recipe._replace(ends=recipe.ends or (low, high)), np.ones(width))

    recipe = learn(from_fitted_rows).recipe
    assert recipe.ends is not None
    return pd.DataFrame(penalties.spline_basis(values, *recipe.ends, recipe).T)


def _frailty(order: Sequence[str], **implied: str) -> Callable[..., pd.Series]:
    """One of R's functions for a frailty, whose arguments after x come in that ``order``."""

    def frailty(learn: Learn, x: Value, *args: object, **options: object) -> pd.Series:
        if not isinstance(x, pd.Series):
            raise InputError("its first argument must be the column that names the groups")
        given = _by_name("frailty", order, args, options)
        if set(given) & set(implied):
            raise InputError("its name gives the distribution already")

        def from_fitted_rows() -> Learned:
            levels = levels_of(x)
            recipe = penalties.frailty_recipe(len(levels), given | implied)
            return Learned(recipe, np.zeros(0), levels)

        levels = learn(from_fitted_rows).levels
        assert levels is not None
        return extended(x, levels)

    return frailty


PENALISED_FUNCTIONS: dict[str, Callable[..., pd.Series | pd.DataFrame]] = {
    "ridge": ridge,
    "pspline": pspline,
    "frailty": _frailty(["distribution"]),
    **{
        f"frailty.{name}": _frailty(["sparse", "theta", "df"], distribution=name)
        for name in ("gamma", "gaussian", "t")  # the last is there to be refused by its name
    },
}
