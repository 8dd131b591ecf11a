"""The time at which a cumulative hazard reaches a value, where there is no closed form."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.populations.law import Law
from jaxsurv.populations.loops import with_derivative_from
from jaxsurv.populations.reporting import nan_where

# A function of an array of times, which works element by element.
OfTime: TypeAlias = Callable[[Array], Array]

_MOST_STEPS = 150
_TRUSTED_STEPS = 10  # after so many, every other step bisects, in case Newton's method is cycling
_LONGEST_FALL, _LONGEST_RISE = -8.0, 3.0  # of one step, in ln t
_WIDEST_BISECTED = 400  # the ratio of a bracket's ends beyond which only its lower part is bisected
_NO_TIME = "the truth has no time for a cumulative hazard: a part of it is not a distribution"


class _Search(NamedTuple):
    """For each target, the latest guess at its time, and a bracket that holds that time."""

    time: Array
    low: Array
    high: Array
    done: Array


def _middle(low: Array, high: Array, tiny_time: float) -> Array:
    """The time at which to bisect a bracket, whose ends may be 0 and infinity."""
    reach = jnp.minimum(high, _WIDEST_BISECTED * low)
    # The geometric mean suits a search in ln t, unless the product would underflow or overflow.
    has_product = (low > tiny_time**0.5) & (reach < tiny_time**-0.5)
    middle = jnp.where(has_product, jnp.sqrt(low * reach), (low + reach) / 2)
    return jnp.where(low > 0, middle, high / 2)


def _search(cumulative: OfTime, hazard: OfTime, target: Array) -> Array:
    """Newton's method on ln H against ln t, which is a line for a Weibull, within a bracket."""
    limits = jnp.finfo(target.dtype)
    eps = float(limits.eps)
    tiny_time = float(limits.tiny) / eps  # an earlier time counts as 0
    huge_time = 1e30 if target.dtype == jnp.float64 else 1e15

    def advance(state: tuple[Array, _Search]) -> tuple[Array, _Search]:
        count, old = state
        t = jnp.where(old.done, 1.0, old.time)  # a finished time may be 0 or infinite
        value, rate = lax.stop_gradient((cumulative(t), hazard(t)))
        too_early = value < target
        low = jnp.where(too_early, t, old.low)
        high = jnp.where(too_early, old.high, t)

        # The slope of ln H in ln t is t h / H. Where it is of no use, go as far as is allowed.
        step = jnp.log(target / value) * value / (t * rate)
        has_slope = jnp.isfinite(step) & (rate > 0)
        step = jnp.where(has_slope, step, jnp.where(too_early, jnp.inf, -jnp.inf))
        # Each step squares the error, so one that is this short leaves less than rounding.
        close = (jnp.abs(step) < eps**0.6) & (jnp.abs(value - target) < eps**0.4 * target)
        # Steps are short until the time is known to be tiny or huge. Then a cumulative hazard that
        # has levelled off sends it to infinity at once.
        is_tiny = (count > _TRUSTED_STEPS) & (low == 0)
        is_huge = (low > huge_time) & (high == jnp.inf)
        longest_fall = jnp.where(is_tiny, jnp.log(eps), _LONGEST_FALL)
        longest_rise = jnp.where(is_huge, jnp.inf, _LONGEST_RISE)
        following = t * jnp.exp(jnp.clip(step, longest_fall, longest_rise))

        bisect = (following <= low) | (following >= high)
        bisect |= (count > _TRUSTED_STEPS) & (count % 2 == 0) & (low > 0) & (high < jnp.inf)
        middle = _middle(low, high, tiny_time)
        following = jnp.where(bisect & ~close & ~is_huge, middle, following)
        following = jnp.where(high < tiny_time, 0.0, following)
        following = jnp.where(jnp.isnan(value + target), jnp.nan, following)

        # It also ends when the bracket has closed, as on a jump, or at 0, infinity or NaN.
        done = close | (high < low * (1 + 8 * eps)) | ~((following > 0) & (following < jnp.inf))
        new = _Search(following, low, high, done)
        return count + 1, jax.tree.map(
            lambda kept, moved: jnp.where(old.done, kept, moved), old, new
        )

    def unfinished(state: tuple[Array, _Search]) -> Array:
        count, search = state
        return (count < _MOST_STEPS) & ~jnp.all(search.done)

    # Subjects who share a target may still differ in their hazards.
    target = jnp.broadcast_to(lax.stop_gradient(target), jax.eval_shape(cumulative, target).shape)
    zero = jnp.zeros_like(target)
    first = _Search(
        time=jnp.where(target == 0, 0, zero + 1), low=zero, high=zero + jnp.inf, done=target == 0
    )
    _, last = lax.while_loop(unfinished, advance, (jnp.int32(0), first))
    return jnp.where(last.done, last.time, jnp.nan)


def with_implicit_derivative(
    cumulative: OfTime, hazard: OfTime, target: Array, time: Array
) -> Array:
    """The ``time`` at which ``cumulative`` is ``target``, with the derivative that keeps it so.

    By the implicit function theorem, that is minus the derivative of H - target, over the hazard.
    """

    def newton_step_of_no_length(time: Array) -> Array:
        inside = (time > 0) & (time < jnp.inf)
        safe_time = jnp.where(inside, time, 1.0)
        rate = lax.stop_gradient(hazard(safe_time))
        gap = cumulative(safe_time) - target
        moves = inside & (rate > 0) & jnp.isfinite(gap)
        gap = jnp.where(moves, gap, 0.0)
        # The difference is exactly 0, but it has the derivative of the gap.
        return time - (gap - lax.stop_gradient(gap)) / jnp.where(moves, rate, 1.0)

    return with_derivative_from(newton_step_of_no_length, time)


def solve(cumulative: OfTime, hazard: OfTime, target: Array) -> Array:
    """The time at which ``cumulative`` is ``target``: infinite if it never is, NaN at a NaN."""
    return with_implicit_derivative(cumulative, hazard, target, _search(cumulative, hazard, target))


def invert(law: Law, target: Array, shift: ArrayLike) -> Array:
    """The inverse cumulative hazard of a law on the positive times."""

    def cumulative(t: Array) -> Array:
        return -law.log_survival(t, shift)

    def hazard(t: Array) -> Array:
        return jnp.exp(law.log_density(t, shift) - law.log_survival(t, shift))

    time = solve(cumulative, hazard, target)
    return nan_where(jnp.isnan(time) & ~jnp.isnan(target), _NO_TIME, time)
