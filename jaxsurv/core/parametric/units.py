"""The working scale of a fit: times of size 1 and covariates within [-1, 1].

Tolerances then mean the same for every data set, and t^lambda neither overflows nor cancels.
Estimates return to the data's own units through ``to_natural``.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.numerics.scaling import Units, working_covariates
from jaxsurv.core.parametric.family import Family
from jaxsurv.core.parametric.likelihood import constrain, unconstrain


def working_design(x: Array, units: Units, intercept: bool) -> Array | None:
    """The design matrix (coefficients, n), or None for an intercept alone."""
    if intercept and x.shape[0] == 0:
        return None
    z = working_covariates(x, units.center, units.spread)
    return jnp.pad(z, ((1, 0), (0, 0)), constant_values=1.0) if intercept else z


def working_clock(family: Family, clock: Array, log_unit: Array) -> Array:
    """Clock values in the working unit of time."""
    return clock - log_unit if family.log_time else clock * jnp.exp(-log_unit)


def _rescale(family: Family, log_c: Array, eta: Array, own: list[Array]) -> tuple[Array, ...]:
    """The intercept, the factor on the slopes, and the parameters, for the lifetime c T."""
    rescale = family.rescale
    if rescale is None:
        return eta, jnp.ones_like(eta), *own
    values, change = jax.jvp(lambda e: rescale(log_c, e, *own), (eta,), (jnp.ones_like(eta),))
    return values[0], change[0], *values[1:]


def _stack(values: list[Array], like: Array) -> Array:
    return jnp.array(values, like.dtype).reshape(len(values))


def to_natural(family: Family, theta: Array, units: Units) -> Array:
    """The parameters that users see, in their order, from the working ones."""
    size, p = theta.shape[0] - len(family.parameters), units.center.shape[0]
    slopes = theta[size - p : size] / units.spread
    eta = theta[0] - jnp.sum(slopes * units.center) if size > p else jnp.zeros((), theta.dtype)
    eta, factor, *own = _rescale(family, units.log_time, eta, constrain(family, list(theta[size:])))
    before, after = _stack(own[: family.leading], theta), _stack(own[family.leading :], theta)
    return jnp.concatenate([before, eta[None][: size - p], factor * slopes, after])


def working_order(family: Family, values: Array) -> Array:
    """Move the leading parameters behind the coefficients."""
    lead, size = family.leading, values.shape[0] - len(family.parameters)
    return jnp.concatenate([values[lead : lead + size], values[:lead], values[lead + size :]])


def reported_order(family: Family, values: Array) -> Array:
    """The inverse of ``working_order``."""
    lead, size = family.leading, values.shape[0] - len(family.parameters)
    return jnp.concatenate([values[size : size + lead], values[:size], values[size + lead :]])


def to_working(family: Family, params: Array, units: Units) -> Array:
    """The inverse of ``to_natural``."""
    size, p = params.shape[0] - len(family.parameters), units.center.shape[0]
    params = working_order(family, params)
    eta = params[0] if size > p else jnp.zeros((), params.dtype)
    eta, factor, *own = _rescale(family, -units.log_time, eta, list(params[size:]))
    slopes = factor * params[size - p : size]
    intercept = (eta + jnp.sum(slopes * units.center))[None][: size - p]
    free = _stack(unconstrain(family, own), params)
    return jnp.concatenate([intercept, slopes * units.spread, free])
