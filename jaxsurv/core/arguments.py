"""An estimator's array arguments, in the shapes and types that it works with."""

from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.errors import InputError, one_of


def covariate_rows(x: ArrayLike | None, time: Array) -> Array:
    """Covariates given as (n, p), (n,) or None, as (p, n) in the dtype of ``time``."""
    if time.ndim != 1:
        raise InputError(f"time must have one axis, not shape {time.shape}; use vmap for a batch.")
    if x is None:
        return jnp.zeros((0, time.shape[0]), time.dtype)
    x = jnp.asarray(x, time.dtype)
    if x.ndim not in (1, 2) or x.shape[0] != time.shape[0]:
        raise InputError(f"x must have shape ({time.shape[0]}, p), not {x.shape}.")
    return x[None, :] if x.ndim == 1 else x.T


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
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return jnp.asarray(NormalDist().inv_cdf(0.5 + float(level) / 2), dtype)
