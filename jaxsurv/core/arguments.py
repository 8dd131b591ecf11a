"""An estimator's array arguments, in the shapes and types that it works with.

Shapes are checked here, since JAX knows them while it traces. Values are not known then, so a bad
one shows later, as a status or as NaN.
"""

from collections.abc import Mapping, Sequence
from numbers import Number
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxsurv.core.options import normal_quantile
from jaxsurv.errors import InputError, one_of

T = TypeVar("T")

# A matrix (n, p), one column (n,), or a list or a dict of columns and matrices, side by side.
Covariates: TypeAlias = ArrayLike | Sequence[ArrayLike] | Mapping[str, ArrayLike]
# A number for some of the parameters, by name.
Values: TypeAlias = Mapping[str, ArrayLike]


def side_by_side(x: Covariates, n: int) -> ArrayLike:
    """A list or a dict of columns as one matrix. Anything else stays as it is.

    A list of n items is a list of rows, as it is to NumPy.
    """
    if isinstance(x, Mapping):
        columns = {f"x[{name!r}]": column for name, column in x.items()}
    elif not isinstance(x, list | tuple):
        return x  # type: ignore[return-value]
    elif len(x) == n:
        return jnp.asarray(x)
    elif x and isinstance(x[0], Number):
        raise InputError(f"x must have shape ({n}, p), not ({len(x)},).")
    else:
        columns = {f"x[{j}]": column for j, column in enumerate(x)}

    blocks = []
    for name, column in columns.items():
        try:
            block = jnp.asarray(column)
        except (TypeError, ValueError):
            raise InputError(f"{name} must hold numbers. Code a factor as 0/1 columns.") from None
        if block.ndim not in (1, 2) or block.shape[0] != n:
            raise InputError(f"{name} must have a value for each of {n} rows, not {block.shape}.")
        blocks.append(block[:, None] if block.ndim == 1 else block)
    return jnp.concatenate(blocks, axis=1) if blocks else jnp.zeros((n, 0))


def _require_one_axis(name: str, outcome: Array) -> None:
    if outcome.ndim != 1:
        raise InputError(
            f"{name} must have one axis, not shape {outcome.shape}; use vmap for a batch."
        )


def covariate_rows(x: Covariates | None, time: Array) -> Array:
    """The covariates as (p, n), in the dtype of ``time``. None means that there are none."""
    _require_one_axis("time", time)
    n = time.shape[0]
    if x is None:
        return jnp.zeros((0, n), time.dtype)
    if isinstance(x, str):
        raise InputError(f"x must hold the covariates, not {x!r}. Give an option by its keyword.")
    matrix = jnp.asarray(side_by_side(x, n), time.dtype)
    if matrix.ndim not in (1, 2) or matrix.shape[0] != n:
        raise InputError(f"x must have shape ({n}, p), not {matrix.shape}.")
    return matrix[None, :] if matrix.ndim == 1 else matrix.T


def _like_outcome(name: str, column: ArrayLike, outcome_name: str, outcome: Array) -> Array:
    """A column, or one number for every row, in the shape and dtype of the outcome."""
    values = jnp.asarray(column, outcome.dtype)
    if values.shape not in ((), outcome.shape):
        raise InputError(
            f"{name} has shape {values.shape}, but {outcome_name} has {outcome.shape}."
        )
    return jnp.broadcast_to(values, outcome.shape)


def per_row(time: Array, **columns: ArrayLike | None) -> list[Any]:
    """The columns in the shape and dtype of ``time``, in order. One that is None stays so."""
    return [
        None if column is None else _like_outcome(name, column, "time", time)
        for name, column in columns.items()
    ]


def codes_per_row(time: Array, **columns: ArrayLike) -> list[Array]:
    """``per_row`` for codes, such as events. Whole numbers stay whole, and are quicker to check."""
    floats = per_row(time, **columns)
    given = map(jnp.asarray, columns.values())
    return [
        jnp.broadcast_to(codes.astype(int), time.shape) if codes.dtype.kind in "bi" else as_floats
        for codes, as_floats in zip(given, floats, strict=True)
    ]


def labels_per_row(time: Array, labels: ArrayLike | None) -> Array | None:
    """Clusters or strata, in their own type."""
    if labels is not None and jnp.shape(labels) != time.shape:
        raise InputError(f"The labels have shape {jnp.shape(labels)}, but time has {time.shape}.")
    return None if labels is None else jnp.asarray(labels)


def checked_columns(
    name: str, outcome: Array, x: Covariates | None, **others: ArrayLike | None
) -> dict[str, Array]:
    """A regression's arguments as an ``Estimator`` takes them.

    The ``outcome``, which goes under that ``name``, sets the length and the dtype. Of the
    ``others``, those that are None are left out, and clusters and strata keep their own type.
    """
    _require_one_axis(name, outcome)
    columns = {name: outcome, "x": covariate_rows(x, outcome)}
    for other, column in others.items():
        if column is None:
            continue
        if other not in ("cluster", "strata"):
            columns[other] = _like_outcome(other, column, name, outcome)
        elif np.shape(column) == outcome.shape:
            columns[other] = jnp.asarray(column)
        else:
            raise InputError(
                f"{other} has shape {np.shape(column)}, but {name} has {outcome.shape}."
            )
    return columns


def new_row(row: ArrayLike | Mapping[str, ArrayLike], x: Covariates, design: Array) -> Array:
    """One subject's covariates as (p, 1), in the order of ``design``, which was made from ``x``."""
    if isinstance(row, Mapping):
        if not isinstance(x, Mapping) or set(row) != set(x):
            raise InputError("row can be a dict only if x is a dict with the same names.")
        row = jnp.concatenate([jnp.ravel(jnp.asarray(row[name])) for name in x])
    values = jnp.asarray(row, design.dtype)
    if values.size != len(design):
        raise InputError(f"row has {values.size} values, but x has {len(design)} columns.")
    return values.reshape(len(design), 1)


def default_names(p: int) -> list[str]:
    """The names of p covariates that come as an array."""
    return [f"x{j}" for j in range(p)]


def _default_name_of_each(x: Mapping[str, ArrayLike]) -> dict[str, str]:
    """For a dict of covariates, the default name of each entry that is a single column."""
    names, position = {}, 0
    for name, column in x.items():
        width = 1 if np.ndim(column) == 1 else np.shape(column)[1]
        if width == 1:
            names[name] = f"x{position}"
        position += width
    return names


def by_name(
    values: Values | ArrayLike | None, names: list[str], x: Covariates | None, dtype: DTypeLike
) -> Array | None:
    """``fixed`` or ``start`` as one number for each of the parameters ``names``, or NaN for none.

    If the covariates ``x`` came as a dict, its keys serve as well as x0, x1, ...
    """
    if values is None:
        return None
    if not isinstance(values, Mapping):
        return jnp.asarray(values, dtype).reshape(len(names))
    aliases = _default_name_of_each(x) if isinstance(x, Mapping) else {}
    named = {aliases.get(name, name): value for name, value in values.items()}
    for name in named:
        one_of("parameter", name, names)
    return jnp.array([named.get(name, jnp.nan) for name in names], dtype)


def without_idle_rows(columns: T, idle: Array) -> T:
    """A pytree of (..., n) arrays, in which each idle row is a copy of the first that is not.

    An idle row has no weight, but 0 times what it holds could be NaN.
    """
    first = jnp.argmin(idle)

    def replaced(values: Array) -> Array:
        return jnp.where(
            jnp.broadcast_to(idle, values.shape),
            lax.dynamic_index_in_dim(values, first, -1),
            values,
        )

    return jax.tree.map(replaced, columns)


def two_sided_z(level: ArrayLike, dtype: DTypeLike) -> Array:
    """The normal quantile for an interval of that level, which JAX may be tracing."""
    if isinstance(level, jax.core.Tracer):
        return jax.scipy.special.ndtri(0.5 + level / 2).astype(dtype)
    return jnp.asarray(normal_quantile(level), dtype)
