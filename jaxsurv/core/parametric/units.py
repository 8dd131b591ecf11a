"""The working scale of a fit: times of size 1 and covariates within [-1, 1].

Tolerances then mean the same for every data set, and t^lambda neither overflows nor cancels.
Estimates return to the data's own units through ``to_natural``.

The two scales also differ in order. Working parameters are the intercept, if there is one, the
slopes, and then the family's parameters. Users see the family's ``leading`` parameters first.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.numerics.scaling import Units, working_covariates
from jaxsurv.core.parametric.family import Family
from jaxsurv.core.parametric.likelihood import constrain, unconstrain


def working_design(x: Array, units: Units, intercept: bool) -> Array | None:
    """The design (coefficients, n) from covariates ``x`` (p, n), or None for an intercept alone."""
    if intercept and x.shape[0] == 0:
        return None
    z = working_covariates(x, units.center, units.spread)
    return jnp.pad(z, ((1, 0), (0, 0)), constant_values=1.0) if intercept else z


def working_clock(family: Family, clock: Array, log_unit: Array) -> Array:
    """Clock values in the working unit of time."""
    return clock - log_unit if family.log_time else clock * jnp.exp(-log_unit)


class _Rescaled(NamedTuple):
    """A model in another unit of time."""

    intercept: Array
    slope_factor: Array  # what every slope is multiplied by
    parameters: list[Array]


def _rescale(family: Family, log_c: Array, intercept: Array, parameters: list[Array]) -> _Rescaled:
    """The model for the lifetime c T.

    A family's ``rescale`` is linear in eta, so its derivative in eta is the factor on the slopes.
    """
    rescale = family.rescale
    if rescale is None:  # Such a family is always fitted in the data's own unit.
        return _Rescaled(intercept, jnp.ones_like(intercept), parameters)
    (new_intercept, *new_parameters), (factor, *_) = jax.jvp(
        lambda eta: rescale(log_c, eta, *parameters), (intercept,), (jnp.ones_like(intercept),)
    )
    return _Rescaled(new_intercept, factor, new_parameters)


def _stack(values: list[Array], like: Array) -> Array:
    """Scalars as a vector. Unlike ``jnp.stack``, this takes an empty list."""
    return jnp.array(values, like.dtype).reshape(len(values))


def _counts(family: Family, values: Array, units: Units) -> tuple[int, int]:
    """How many of all the parameters are intercepts (0 or 1), and how many are coefficients."""
    coefficients = values.shape[0] - len(family.parameters)
    return coefficients - units.center.shape[0], coefficients


def to_natural(family: Family, theta: Array, units: Units) -> Array:
    """The parameters that users see, in their order, from the working ones."""
    intercepts, coefficients = _counts(family, theta, units)
    # First undo the scaling of the covariates, and then that of time.
    slopes = theta[intercepts:coefficients] / units.spread
    if intercepts:
        intercept = theta[0] - jnp.sum(slopes * units.center)
    else:
        intercept = jnp.zeros((), theta.dtype)
    parameters = constrain(family, list(theta[coefficients:]))
    natural = _rescale(family, units.log_time, intercept, parameters)

    leading = _stack(natural.parameters[: family.leading], theta)
    trailing = _stack(natural.parameters[family.leading :], theta)
    intercept_if_any = natural.intercept[None][:intercepts]
    return jnp.concatenate([leading, intercept_if_any, natural.slope_factor * slopes, trailing])


def working_order(family: Family, values: Array) -> Array:
    """Move the leading parameters behind the coefficients."""
    leading = family.leading
    end = leading + values.shape[0] - len(family.parameters)  # of the coefficients
    return jnp.concatenate([values[leading:end], values[:leading], values[end:]])


def reported_order(family: Family, values: Array) -> Array:
    """The inverse of ``working_order``."""
    coefficients = values.shape[0] - len(family.parameters)
    end = coefficients + family.leading  # of the leading parameters
    return jnp.concatenate([values[coefficients:end], values[:coefficients], values[end:]])


def to_working(family: Family, params: Array, units: Units) -> Array:
    """The inverse of ``to_natural``."""
    intercepts, coefficients = _counts(family, params, units)
    params = working_order(family, params)
    intercept = params[0] if intercepts else jnp.zeros((), params.dtype)
    working = _rescale(family, -units.log_time, intercept, list(params[coefficients:]))

    slopes = working.slope_factor * params[intercepts:coefficients]
    intercept_if_any = (working.intercept + jnp.sum(slopes * units.center))[None][:intercepts]
    parameters = _stack(unconstrain(family, working.parameters), params)
    return jnp.concatenate([intercept_if_any, slopes * units.spread, parameters])
