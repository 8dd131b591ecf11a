"""An estimator's array arguments, in the shapes and types that it works with."""

from collections.abc import Mapping, Sequence
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.core.options import normal_quantile
from jaxsurv.errors import InputError, one_of

# A matrix (n, p), one column (n,), or a list or a dict of columns and matrices, side by side.
Covariates = ArrayLike | Sequence[ArrayLike] | Mapping[str, ArrayLike]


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


def covariate_rows(x: Covariates | None, time: Array) -> Array:
    """The covariates as (p, n), in the dtype of ``time``. None means that there are none."""
    if time.ndim != 1:
        raise InputError(f"time must have one axis, not shape {time.shape}; use vmap for a batch.")
    if x is None:
        return jnp.zeros((0, time.shape[0]), time.dtype)
    x = jnp.asarray(side_by_side(x, time.shape[0]), time.dtype)
    if x.ndim not in (1, 2) or x.shape[0] != time.shape[0]:
        raise InputError(f"x must have shape ({time.shape[0]}, p), not {x.shape}.")
    return x[None, :] if x.ndim == 1 else x.T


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


def by_position(values: Any, x: Covariates | None) -> Any:
    """``fixed`` or ``start``, with the names of a dict of covariates replaced by x0, x1, ..."""
    if not (isinstance(values, Mapping) and isinstance(x, Mapping)):
        return values
    names, position = {}, 0
    for name, column in x.items():
        width = 1 if np.ndim(column) == 1 else np.shape(column)[1]
        if width == 1:
            names[name] = f"x{position}"
        position += width
    return {names.get(name, name): value for name, value in values.items()}


def default_names(p: int, intercept: bool = True) -> list[str]:
    """The coefficients' names when the covariates come as an array."""
    return ["Intercept"] * intercept + [f"x{j}" for j in range(p)]


def by_name(values: Mapping[str, Any] | ArrayLike | None, names: list[str], dtype: Any) -> Any:
    """One number per parameter, NaN where a mapping gives none."""
    if not isinstance(values, Mapping):
        return None if values is None else jnp.asarray(values, dtype).reshape(len(names))
    for name in values:
        one_of("parameter", name, names)
    return jnp.array([values.get(name, jnp.nan) for name in names], dtype)


def per_row(time: Array, **columns: ArrayLike | None) -> list[Any]:
    """Optional columns in the shape and dtype of ``time``."""
    for name, column in columns.items():
        if column is not None and jnp.shape(column) not in ((), time.shape):
            raise InputError(f"{name} has shape {jnp.shape(column)}, but time has {time.shape}.")
    return [
        None if column is None else jnp.broadcast_to(jnp.asarray(column, time.dtype), time.shape)
        for column in columns.values()
    ]


def labels_per_row(time: Array, labels: ArrayLike | None) -> Array | None:
    """Clusters or strata, in their own type."""
    if labels is not None and jnp.shape(labels) != time.shape:
        raise InputError(f"The labels have shape {jnp.shape(labels)}, but time has {time.shape}.")
    return None if labels is None else jnp.asarray(labels)


def without_idle_rows(columns: Any, idle: Array) -> Any:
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


def two_sided_z(level: Any, dtype: Any) -> Array:
    """The normal quantile for an interval of that level."""
    if isinstance(level, jax.core.Tracer):
        return jax.scipy.special.ndtri(0.5 + level / 2).astype(dtype)
    return jnp.asarray(normal_quantile(level), dtype)
