"""The time at which a cumulative hazard reaches a value, where there is no closed form."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.populations.law import Law
from jaxsurv.populations.loops import with_derivative_from
from jaxsurv.populations.reporting import nan_where

_MOST_STEPS, _TRUSTED_STEPS = 150, 10
_NO_TIME = "the truth has no time for a cumulative hazard: a part of it is not a distribution"


class _Search(NamedTuple):
    time: Array
    low: Array
    high: Array
    done: Array


def _search(
    cumulative: Callable[[Array], Array], hazard: Callable[[Array], Array], target: Array
) -> Array:
    """Newton's method on ln H against ln t, which is a line for a Weibull, within a bracket."""
    eps, far = float(jnp.finfo(target.dtype).eps), 1e30 if target.dtype == jnp.float64 else 1e15
    near = float(jnp.finfo(target.dtype).tiny) / eps

    def advance(state: tuple[Array, _Search]) -> tuple[Array, _Search]:
        count, old = state
        t = jnp.where(old.done, 1.0, old.time)
        value, rate = lax.stop_gradient((cumulative(t), hazard(t)))
        short = value < target
        low, high = jnp.where(short, t, old.low), jnp.where(short, old.high, t)
        step = jnp.log(target / value) * value / (t * rate)
        step = jnp.where(jnp.isfinite(step) & (rate > 0), step, jnp.where(short, jnp.inf, -jnp.inf))
        close = (jnp.abs(step) < eps**0.6) & (jnp.abs(value - target) < eps**0.4 * target)
        # Steps are short until the time is known to be tiny or huge. Then a cumulative hazard that
        # has levelled off sends it to infinity at once.
        falling, rising = (count > _TRUSTED_STEPS) & (low == 0), (low > far) & (high == jnp.inf)
        shortest, longest = jnp.where(falling, jnp.log(eps), -8.0), jnp.where(rising, jnp.inf, 3.0)
        following = t * jnp.exp(jnp.clip(step, shortest, longest))
        halve = (following <= low) | (following >= high)
        halve |= (count > _TRUSTED_STEPS) & (count % 2 == 0) & (low > 0) & (high < jnp.inf)
        reach = jnp.minimum(high, 400 * low)
        ordinary = (low > near**0.5) & (reach < near**-0.5)  # their product is a number
        middle = jnp.where(ordinary, jnp.sqrt(low * reach), (low + reach) / 2)
        middle = jnp.where(low > 0, middle, high / 2)
        following = jnp.where(halve & ~close & ~rising, middle, following)
        following = jnp.where(high < near, 0.0, following)
        following = jnp.where(jnp.isnan(value + target), jnp.nan, following)
        done = close | (high < low * (1 + 8 * eps)) | ~((following > 0) & (following < jnp.inf))
        new = _Search(following, low, high, done)
        return count + 1, jax.tree.map(lambda a, b: jnp.where(old.done, a, b), old, new)

    def unfinished(state: tuple[Array, _Search]) -> Array:
        return (state[0] < _MOST_STEPS) & ~jnp.all(state[1].done)

    target = jnp.broadcast_to(lax.stop_gradient(target), jax.eval_shape(cumulative, target).shape)
    zero = jnp.zeros_like(target)
    first = _Search(jnp.where(target == 0, 0, zero + 1), zero, zero + jnp.inf, target == 0)
    end = lax.while_loop(unfinished, advance, (jnp.int32(0), first))[1]
    return jnp.where(end.done, end.time, jnp.nan)


def with_implicit_derivative(
    cumulative: Callable[[Array], Array],
    hazard: Callable[[Array], Array],
    target: Array,
    time: Array,
) -> Array:
    """The ``time`` at which ``cumulative`` is ``target``, with the derivative that keeps it so."""

    def newton_step_of_no_length(time: Array) -> Array:
        inside = (time > 0) & (time < jnp.inf)
        at = jnp.where(inside, time, 1.0)
        rate, gap = lax.stop_gradient(hazard(at)), cumulative(at) - target
        moves = inside & (rate > 0) & jnp.isfinite(gap)
        gap = jnp.where(moves, gap, 0.0)
        return time - (gap - lax.stop_gradient(gap)) / jnp.where(moves, rate, 1.0)

    return with_derivative_from(newton_step_of_no_length, time)


def solve(
    cumulative: Callable[[Array], Array], hazard: Callable[[Array], Array], target: Array
) -> Array:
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
