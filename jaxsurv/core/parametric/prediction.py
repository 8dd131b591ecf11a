"""Survival, hazard and quantiles of any family, with delta-method standard errors."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.numerics.derivatives import first_derivatives, first_derivatives_together
from jaxsurv.core.numerics.linalg import matmul
from jaxsurv.core.numerics.scaling import Units
from jaxsurv.core.parametric.family import Family, from_clock, to_clock
from jaxsurv.core.parametric.likelihood import constrain, scalars, stack_scores
from jaxsurv.core.parametric.units import working_clock, working_design

_FAR = 1e12  # stands in for an infinite clock value, whose cube must stay finite in float32


def finite_clock(family: Family, clock: Array) -> Array:
    """Clock values at which the family gives its limits as t goes to 0 or infinity, not NaN."""
    far = _FAR**2 if clock.dtype == jnp.float64 else _FAR
    if family.log_time or family.support == "real":
        return jnp.clip(clock, -far, far)
    return jnp.clip(clock, jnp.finfo(clock.dtype).tiny ** 0.5 * (family.support == "positive"), far)


def clock_at(family: Family, log_s: Array, eta: Array, *parameters: Array) -> Array:
    """The clock value at which ln S equals ``log_s``; infinite if S never falls so far."""
    if family.inverse is not None:
        return family.inverse(log_s, eta, *parameters)

    def clock(u: Array) -> Array:
        return u if family.log_time else jnp.sinh(u) if family.support == "real" else jnp.exp(u)

    def excess(u: Array, *given: Array) -> Array:
        return family.log_survival(clock(u), *given[1:]) - given[0]

    given = (log_s, eta, *parameters)
    still = lax.stop_gradient(given)
    dtype = jnp.result_type(log_s)
    # Nearly every root lies within `near` of 0. Past `reach`, a time overflows or underflows.
    near, reach = (100.0, 708.0) if dtype == jnp.float64 else (40.0, 87.0)
    edge = jnp.full(jnp.broadcast_shapes(*map(jnp.shape, given)), reach, dtype)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        # The second cut is at `near`, so a family is asked about absurd times only if it must be.
        middle = jnp.where((low == 0) & (high == reach), near, (low + high) / 2)
        middle = jnp.where((low == -reach) & (high == 0), -near, middle)
        gap = excess(middle, *still)
        # A family may overflow to NaN out there. At `near` that turns the search back, and beyond
        # it the search goes on outward, to a time of 0 or infinity.
        alive = jnp.where(jnp.isnan(gap), (middle > near) | (middle == -near), gap > 0)
        return jnp.where(alive, middle, low), jnp.where(alive, high, middle)

    low, u = lax.fori_loop(0, 61, halve, (-edge, edge))
    # This step has length zero, and carries the implicit derivative.
    slope = jax.jvp(lambda v: excess(v, *still), (u,), (jnp.ones_like(u),))[1]
    gap = excess(u, *given)
    step = jnp.where(slope < 0, (gap - lax.stop_gradient(gap)) / jnp.where(slope < 0, slope, -1), 0)
    u = jnp.where(u == reach, jnp.inf, jnp.where(low == -reach, -jnp.inf, u - step))
    return jnp.where(jnp.isnan(sum(given)), jnp.nan, clock(u))


def _on_log_scale(family: Family, kind: str, at: Array, units: Units, *args: Array) -> Array:
    """ln H(t), ln h(t), or the quantile (as a logarithm, unless times can be negative)."""
    given = args[0], *constrain(family, args[1:])
    if kind == "quantile":
        clock = clock_at(family, jnp.log1p(-at), *given)
        if family.support == "real":
            return clock * jnp.exp(units.log_time)
        return (clock if family.log_time else jnp.log(clock)) + units.log_time
    time = at if family.support == "real" else jnp.maximum(at, 0.0)
    clock = finite_clock(family, working_clock(family, to_clock(family, time), units.log_time))
    log_s = family.log_survival(clock, *given)
    if kind == "survival":
        value = jnp.log(jnp.maximum(-log_s, 0.0))
    else:
        # Far in the tail ln f - ln S cancels, and the slope of -ln S does not.
        slope = jax.jvp(
            lambda c: -family.log_survival(c, *given), (clock,), (jnp.ones_like(clock),)
        )
        far = jnp.log(slope[1]) - clock * family.log_time
        near = family.log_density(clock, *given) - log_s
        value = jnp.where(log_s < -1e3, far, near) - units.log_time
    return jnp.where(at < time, -jnp.inf, value)


def predict(
    theta: Array,
    cov: Array,
    units: Units,
    at: Array,
    x: Array,
    offset: Array | None,
    family: Family,
    kind: str,
    intercept: bool,
) -> tuple[Array, Array]:
    """The "survival", "hazard" or "quantile" for each pair of ``at`` and a column of ``x``.

    Returns the value on the scale of ``_on_log_scale``, and its standard error there.
    """
    design = working_design(x, units, intercept)
    function = partial(_on_log_scale, family, kind, at, units)
    args = scalars(family, theta, design, offset)
    slopes = (first_derivatives_together if family.costly else first_derivatives)(function, args)
    value, gradient = function(*args), stack_scores(family, design, slopes)
    se = jnp.sqrt(jnp.maximum(jnp.sum(gradient * matmul(cov, gradient), axis=0), 0.0))
    certain = jnp.isinf(value) | (kind == "survival") & (value < -37)  # S is 1 to the last bit
    return value, jnp.where(certain, 0.0, se)


def draw(family: Family, exponential: Array, eta: Any, *parameters: Any) -> Array:
    """Lifetimes from standard exponential draws, by inverting the cumulative hazard."""
    given = (jnp.asarray(value, exponential.dtype) for value in (eta, *parameters))
    return from_clock(family, clock_at(family, -exponential, *given))
