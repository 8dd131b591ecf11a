"""The time at which a cumulative hazard reaches a value, where there is no closed form."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

_MOST_STEPS, _TRUSTED_STEPS = 150, 10


class _Search(NamedTuple):
    """The root lies between ``low``, where H is ``reached``, and ``high``."""

    time: Array
    low: Array
    high: Array
    reached: Array
    error: Array  # of ``reached``
    done: Array


def _search(extend: Any, hazard: Any, target: Array) -> tuple[Array, Array]:
    """Newton's method on ln H against ln t, which is a line for a Weibull, within a bracket."""
    eps, far = float(jnp.finfo(target.dtype).eps), 1e30 if target.dtype == jnp.float64 else 1e15

    def advance(state: tuple[Array, _Search]) -> tuple[Array, _Search]:
        count, old = state
        t = jnp.where(old.done, 1.0, old.time)
        value, added, rate = lax.stop_gradient((*extend(old.low, old.reached, t), hazard(t)))
        short = value < target
        low, high = jnp.where(short, t, old.low), jnp.where(short, old.high, t)
        step = jnp.log(target / value) * value / (t * rate)
        step = jnp.where(jnp.isfinite(step) & (rate > 0), step, jnp.where(short, 3.0, -8.0))
        close = (jnp.abs(step) < eps**0.6) & (jnp.abs(value - target) < eps**0.4 * target)
        following = t * jnp.exp(jnp.clip(step, -8.0, 3.0))
        halve = (following <= low) | (following >= high)
        halve |= (count > _TRUSTED_STEPS) & (count % 2 == 0) & (low > 0) & (high < jnp.inf)
        middle = jnp.where(low > 0, jnp.sqrt(low * jnp.minimum(high, 400 * low)), high / 2)
        following = jnp.where(halve & ~close, middle, following)
        following = jnp.where(low > far, jnp.inf, jnp.where(high < far**-2, 0.0, following))
        following = jnp.where(jnp.isnan(value + target), jnp.nan, following)
        done = close | (high < low * (1 + 8 * eps)) | ~((following > 0) & (following < jnp.inf))
        error = old.error + jnp.where((short | done) & (value < jnp.inf), added, 0.0)
        new = _Search(following, low, high, jnp.where(short, value, old.reached), error, done)
        return count + 1, jax.tree.map(lambda a, b: jnp.where(old.done, a, b), old, new)

    def unfinished(state: tuple[Array, _Search]) -> Array:
        return (state[0] < _MOST_STEPS) & ~jnp.all(state[1].done)

    shape = jax.eval_shape(lambda t: extend(t, t, t)[0], target).shape
    target = jnp.broadcast_to(lax.stop_gradient(target), shape)
    zero = jnp.zeros_like(target)
    first = _Search(
        jnp.where(target == 0, 0, zero + 1), zero, zero + jnp.inf, zero, zero, target == 0
    )
    end = lax.while_loop(unfinished, advance, (jnp.int32(0), first))[1]
    return jnp.where(end.done, end.time, jnp.nan), end.error


def solve(
    extend: Callable[[Array, Array, Array], tuple[Array, Array]],
    hazard: Callable[[Array], Array],
    target: Array,
) -> tuple[Array, Array]:
    """The time at which H is ``target``, infinite if it never is, and the error of H there.

    ``extend(a, H(a), b)`` gives H(b) and the error that it adds. The derivative is implicit.
    """
    time, error = _search(extend, hazard, target)
    inside = (time > 0) & (time < jnp.inf)
    at = jnp.where(inside, time, 1.0)
    rate, gap = lax.stop_gradient(hazard(at)), extend(0 * at, 0 * at, at)[0] - target
    moves = inside & (rate > 0) & jnp.isfinite(gap)
    gap = jnp.where(moves, gap, 0.0)
    return time - (gap - lax.stop_gradient(gap)) / jnp.where(moves, rate, 1.0), error


def invert(law: Any, target: Array, shift: Any) -> Array:
    """The inverse cumulative hazard of a law on the positive times."""

    def extend(_: Array, __: Array, t: Array) -> tuple[Array, Array]:
        value = -law.log_survival(t, shift)
        return value, jnp.zeros_like(value)

    def hazard(t: Array) -> Array:
        return jnp.exp(law.log_density(t, shift) - law.log_survival(t, shift))

    return solve(extend, hazard, target)[0]
