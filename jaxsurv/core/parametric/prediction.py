"""Survival, hazard and quantiles of any family, with delta-method standard errors."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.core.numerics.derivatives import first_derivatives, first_derivatives_together
from jaxsurv.core.numerics.linalg import matmul
from jaxsurv.core.numerics.scaling import Units
from jaxsurv.core.parametric.family import Family, from_clock, to_clock
from jaxsurv.core.parametric.likelihood import constrain, scalars, stack_scores
from jaxsurv.core.parametric.units import working_clock, working_design

# This stands in for an infinite clock value. Its cube, which a spline takes, is finite in float32.
_FAR = 1e12
# So many halvings narrow the widest bracket to the last bit of a time in float64.
_BISECTIONS = 61
# With ln S below this, ln f - ln S has lost three digits, and the hazard is found another way.
_FAR_TAIL = -1e3
# With ln H below this, S = exp(-H) is 1 to the last bit of float64.
_NO_HAZARD_YET = -37


def finite_clock(family: Family, clock: Array) -> Array:
    """Clock values at which the family gives its limits as t goes to 0 or infinity, not NaN."""
    far = _FAR**2 if clock.dtype == jnp.float64 else _FAR
    if family.log_time or family.support == "real":
        return jnp.clip(clock, -far, far)
    earliest = jnp.finfo(clock.dtype).tiny ** 0.5 if family.support == "positive" else 0.0
    return jnp.clip(clock, clock.dtype.type(earliest), far)


def _clock_from_search(family: Family, u: Array) -> Array:
    """The clock value for a point u of the search. A few hundred units of u span every float."""
    if family.log_time:
        return u
    return jnp.sinh(u) if family.support == "real" else jnp.exp(u)


def _bisect(
    excess: Callable[[Array], Array], edge: Array, near: float, reach: float
) -> tuple[Array, Array]:
    """Narrow the brackets (-edge, edge) on to the roots of a falling function.

    Every element of ``edge`` is ``reach``. Nearly every root lies within ``near`` of 0.
    """

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        # The second cut is at `near`, so a family is asked about absurd times only if it must be.
        middle = jnp.where((low == 0) & (high == reach), near, (low + high) / 2)
        middle = jnp.where((low == -reach) & (high == 0), -near, middle)
        gap = excess(middle)
        # A family may overflow to NaN out there. At `near` that turns the search back, and beyond
        # it the search goes on outward, to a time of 0 or infinity.
        root_is_later = jnp.where(jnp.isnan(gap), (middle > near) | (middle == -near), gap > 0)
        return jnp.where(root_is_later, middle, low), jnp.where(root_is_later, high, middle)

    return lax.fori_loop(0, _BISECTIONS, halve, (-edge, edge))


def clock_at(family: Family, log_s: Array, eta: Array, *parameters: Array) -> Array:
    """The clock value at which ln S equals ``log_s``. It is infinite if S never falls so far."""
    if family.inverse is not None:
        return family.inverse(log_s, eta, *parameters)

    def excess(u: Array, log_s: Array, *model: Array) -> Array:
        return family.log_survival(_clock_from_search(family, u), *model) - log_s

    inputs = (log_s, eta, *parameters)
    constants = lax.stop_gradient(inputs)
    dtype = jnp.result_type(log_s)
    # Past `reach`, exp(u) overflows or underflows.
    near, reach = (100.0, 708.0) if dtype == jnp.float64 else (40.0, 87.0)
    edge = jnp.full(jnp.broadcast_shapes(*map(jnp.shape, inputs)), reach, dtype)
    low, root = _bisect(lambda u: excess(u, *constants), edge, near, reach)

    # Bisection has no derivative. This Newton step has length zero, but its derivative in the
    # inputs is the root's, by the implicit function theorem.
    _, slope = jax.jvp(lambda u: excess(u, *constants), (root,), (jnp.ones_like(root),))
    gap = excess(root, *inputs)
    step = jnp.where(slope < 0, (gap - lax.stop_gradient(gap)) / jnp.where(slope < 0, slope, -1), 0)
    # An end of the bracket that never moved means that the root lies beyond it.
    root = jnp.where(root == reach, jnp.inf, jnp.where(low == -reach, -jnp.inf, root - step))
    return jnp.where(jnp.isnan(sum(inputs)), jnp.nan, _clock_from_search(family, root))


def _log_quantile(family: Family, share: Array, units: Units, *model: Array) -> Array:
    """ln of the time by which that share has died; or that time, if times can be negative."""
    clock = clock_at(family, jnp.log1p(-share), *model)
    if family.support == "real":
        return clock * jnp.exp(units.log_time)
    log_time = clock if family.log_time else jnp.log(clock)
    return log_time + units.log_time


def _log_hazard(family: Family, clock: Array, log_s: Array, *model: Array) -> Array:
    """ln h on the working scale, given ln S at the same clock values."""
    # Far in the tail ln f - ln S cancels, and the slope of -ln S does not.
    _, slope = jax.jvp(lambda c: -family.log_survival(c, *model), (clock,), (jnp.ones_like(clock),))
    # If the clock is ln t, then its slope is t times the hazard.
    from_slope = jnp.log(slope) - clock * family.log_time
    from_density = family.log_density(clock, *model) - log_s
    return jnp.where(log_s < _FAR_TAIL, from_slope, from_density)


def _on_log_scale(
    family: Family, kind: str, at: Array, units: Units, eta: Array, *unconstrained: Array
) -> Array:
    """A prediction on the scale on which its interval is symmetric. See ``predict``."""
    model = (eta, *constrain(family, unconstrained))
    if kind == "quantile":
        return _log_quantile(family, at, units, *model)
    time = at if family.support == "real" else jnp.maximum(at, 0.0)
    clock = finite_clock(family, working_clock(family, to_clock(family, time), units.log_time))
    log_s = family.log_survival(clock, *model)
    if kind == "survival":
        value = jnp.log(jnp.maximum(-log_s, 0.0))
    else:
        value = _log_hazard(family, clock, log_s, *model) - units.log_time
    return jnp.where(at < time, -jnp.inf, value)  # There is no hazard before time begins.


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
    """Predictions on a log scale, with their standard errors by the delta method.

    Args:
        theta: The k working parameters.
        cov: Their covariance, as (k, k).
        units: The working scale.
        at: m times in the data's unit, or for quantiles m shares that have died.
        x: The covariates that go with each of those, as (p, m).
        offset: The offset that goes with each, if the model has one.
        family: The family that was fitted.
        kind: "survival" gives ln H(t), where S = exp(-H). "hazard" gives ln h(t). "quantile" gives
            the logarithm of the time, or the time itself if it can be negative.
        intercept: Whether the model has one.

    Returns:
        The m values, and their standard errors on the same scale.
    """
    design = working_design(x, units, intercept)
    prediction = partial(_on_log_scale, family, kind, at, units)
    row_scalars = scalars(family, theta, design, offset)
    differentiate = first_derivatives_together if family.costly else first_derivatives
    slopes = differentiate(prediction, row_scalars)
    value = prediction(*row_scalars)
    gradient = stack_scores(family, design, slopes)
    se = jnp.sqrt(jnp.maximum(jnp.sum(gradient * matmul(cov, gradient), axis=0), 0.0))
    # At the ends of its range a prediction has no error, though its gradient there may be NaN.
    certain = jnp.isinf(value) | ((kind == "survival") & (value < _NO_HAZARD_YET))
    return value, jnp.where(certain, 0.0, se)


def draw(family: Family, exponential: Array, eta: ArrayLike, *parameters: ArrayLike) -> Array:
    """Lifetimes from standard exponential draws, by inverting the cumulative hazard."""
    log_s = -exponential
    model = [jnp.asarray(value, exponential.dtype) for value in (eta, *parameters)]
    return from_clock(family, clock_at(family, log_s, *model))
