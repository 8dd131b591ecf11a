"""Read a step function, such as a survival curve: its value at a time, and its time at a value.

A step function is given by the ascending times of its steps and its value from each one on. All
but ``crossing`` take NumPy arrays as well as JAX's.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.nonparametric.risk_sets import tie_width
from jaxsurv.core.numerics.numpy_or_jax import Values, library_of
from jaxsurv.core.numerics.scans import count_until


def reach_of(times: Values) -> Values:
    """The latest time that is tied with each of the ``times``."""
    xp = library_of(times)
    with np.errstate(invalid="ignore"):  # an infinite time has an infinite width, which is not used
        return xp.where(xp.isinf(times), times, times + tie_width(times))


def steps_until(steps: Values, times: Values) -> Values:
    """How many of the sorted ``steps`` come before each of the ``times``, or are tied with it."""
    reach = reach_of(times)
    if isinstance(steps, np.ndarray) and isinstance(reach, np.ndarray):
        return np.searchsorted(steps, reach, side="right")
    return count_until(jnp.asarray(steps), reach)  # type: ignore[return-value]


def step_values(times: Values, values: Values, at: ArrayLike, before: float) -> Values:
    """A right-continuous step function at the times ``at``, in their shape.

    It is ``before`` ahead of the first step. A curve from bad data is NaN from its first value on,
    and is then NaN ahead of that too.
    """
    xp = library_of(times, values, at)
    wanted = xp.asarray(at, times.dtype)
    count = steps_until(times, wanted)
    result = xp.where(count > 0, values[xp.maximum(count - 1, 0)], before)
    return xp.where(xp.isnan(wanted) | xp.isnan(values[0]), xp.nan, result)


def at_risk_at(times: Values, at_risk: Values, only_entries: Values, at: Values) -> Values:
    """The weight at risk at the times ``at``: that of the next of the ``times``, or 0 after all.

    ``only_entries`` marks the times at which some enter and none leave. Those who enter then are
    counted, though they could not have had an event until just after.
    """
    xp = library_of(times, at_risk, only_entries, at)
    upcoming = xp.searchsorted(times + tie_width(times), at)
    counts_entrants = xp.append(only_entries, False)[upcoming]
    upcoming = xp.where(counts_entrants, steps_until(times, at), upcoming)
    return xp.append(at_risk, 0.0)[upcoming]


def crossing(times: Array, survival: Array, last: Array, probability: ArrayLike) -> Array:
    """When a falling curve first reaches 1 - probability, or NaN if it never does.

    If the curve is flat at that level, the answer is the middle of the flat stretch, as the median
    of an even number of values is. A stretch that never ends is cut at the ``last`` observed time.
    """
    level = 1 - jnp.asarray(probability, times.dtype)
    rounding = jnp.finfo(times.dtype).eps ** 0.5  # the curve is a long product
    reaches = jnp.min(jnp.where(survival <= level + rounding, times, jnp.inf))
    leaves = jnp.min(jnp.where(survival < level - rounding, times, jnp.inf))
    # A curve that reaches 0 has ended, so there is no stretch at that level.
    stretch_end = jnp.where(level > 0, jnp.minimum(leaves, last), reaches)
    middle = 0.5 * (reaches + stretch_end)
    return jnp.where(reaches < jnp.inf, middle, jnp.nan)
