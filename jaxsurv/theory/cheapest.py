"""The cheapest design that meets a target, by the augmented Lagrangian and optax's L-BFGS."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.core.fingerprint import edition
from jaxsurv.core.options import number
from jaxsurv.errors import InputError, one_of
from jaxsurv.populations.reporting import give_warnings, warn_the_user, with_warnings
from jaxsurv.runtime.compiling import computing_in, run_unpadded

_ROUNDS, _STEPS = 25, 200
_FEASIBLE, _STATIONARY = 1e-8, 1e-6  # relative to the target, and to the cost


@dataclass(frozen=True, eq=False)
class Cheapest:
    """The ``values`` found, their ``cost``, and what they have ``achieved``."""

    values: dict[str, float]
    cost: float
    achieved: float
    converged: bool


def _free(name: str, value: Any, low: float, high: float) -> float:
    if not -math.inf < low < number(name, value) < high:
        raise InputError(f"The start of {name} must lie inside its bounds, ({low}, {high}).")
    return math.log(value - low) - (math.log(high - value) if high < math.inf else 0.0)


def _bounded(free: Any, low: float, high: float) -> Any:
    return low + ((high - low) * jax.nn.sigmoid(free) if high < math.inf else jnp.exp(free))


def _descend(
    loss: Callable[[Any], tuple[float, Any]], point: np.ndarray
) -> tuple[np.ndarray, float]:
    """A minimum, and the size of the gradient there. A step at most halves or doubles a value."""
    import optax

    method = optax.scale_by_lbfgs()
    update, state, (value, slope) = _updater(), method.init(point), loss(point)
    for _ in range(_STEPS):
        if np.abs(slope).max() < _STATIONARY / 10:
            break
        direction, state = update(slope, state, point)
        if not np.dot(direction, slope) > 0:
            direction, state = slope, method.init(point)
        step = -np.asarray(direction) / max(1.0, np.abs(direction).max() / 0.7)
        for _ in range(30):
            if (tried := loss(point + step))[0] <= value + 1e-4 * step @ slope + 1e-14:
                break
            step = step / 2
        else:
            break
        point, (value, slope) = point + step, tried
    return point, np.abs(slope).max()


@cache
def _updater() -> Any:
    import optax

    return jax.jit(optax.scale_by_lbfgs().update)


def _constrained(evaluate: Callable[[Any], Any], point: np.ndarray) -> tuple[np.ndarray, bool]:
    """Minimise the first of two values while the second is at most 0."""
    multiplier, penalty, gap = 0.0, 100.0, math.inf
    scale = abs(evaluate(point)[0][0]) or 1.0

    def loss(at: np.ndarray) -> tuple[float, np.ndarray]:
        (cost, shortfall), slopes = evaluate(at)
        pull = max(0.0, multiplier + penalty * shortfall)
        value = cost / scale + (pull**2 - multiplier**2) / (2 * penalty)
        sound = np.isfinite(cost + shortfall + slopes.sum())
        return value if sound else math.inf, slopes[0] / scale + pull * slopes[1]

    for _ in range(_ROUNDS):
        point, slope = _descend(loss, point)
        cost, shortfall = evaluate(point)[0]
        before, gap = gap, abs(max(shortfall, -multiplier / penalty))
        if gap < _FEASIBLE and slope < _STATIONARY:
            return point, True
        multiplier = max(0.0, multiplier + penalty * shortfall) * scale / (abs(cost) or 1.0)
        scale, penalty = abs(cost) or 1.0, penalty * (4 if gap > max(before / 4, _FEASIBLE) else 1)
    return point, False


def cheapest(
    cost: Callable[..., Any],
    achieved: Callable[..., Any],
    start: Mapping[str, float],
    *,
    at_least: float | None = None,
    at_most: float | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
) -> Cheapest:
    """Find the values that cost least while ``achieved`` meets its target.

    The search is local, and takes every value as continuous: round n up afterwards. If
    ``js.power`` or ``js.asymptotics`` would warn about the design that is found, so does this.

    Args:
        cost, achieved: JAX functions of the names in ``start``. The second is positive, and is
            usually ``js.power(...).power`` or a standard error from ``js.asymptotics``.
        start: A first guess at each value, such as n, an arm's share or a duration.
        at_least, at_most: The target. Give one.
        bounds: (low, high) for any value. The default is (0, inf).

    >>> cost, variance = lambda a, b: a + 4 * b, lambda a, b: 1 / a + 1 / b
    >>> best = cheapest(cost, variance, {"a": 9, "b": 9}, at_most=0.1)
    >>> {name: round(value, 2) for name, value in best.values.items()}
    {'a': 30.0, 'b': 15.0}
    """
    if (at_least is None) == (at_most is None) or not start:
        raise InputError("Give starting values, and one of at_least and at_most.")
    target = number("The target", at_most if at_least is None else at_least, positive=True)
    for name in bounds or ():
        one_of("name in bounds", name, start)
    ends = {name: tuple(map(float, (bounds or {}).get(name, (0, math.inf)))) for name in start}
    sign = 1 if at_least is None else -1

    def values_at(free: Any) -> dict[str, Any]:
        return {name: _bounded(free[k], *ends[name]) for k, name in enumerate(start)}

    def measured(free: Any) -> tuple[Any, Any]:
        # The search passes through bad designs, so only the last one's warnings are given.
        with edition("cheapest"):
            price = cost(**values_at(free))
            result, raised = with_warnings(lambda at: achieved(**values_at(at)), free)
        pair = jnp.stack([price, sign * jnp.log(result / target)])
        return pair, (pair, values_at(free), result, raised)

    def with_slopes(free: Any) -> Any:
        return jax.jacfwd(measured, has_aux=True)(free)

    def evaluate(free: np.ndarray) -> tuple[Any, Any]:
        slopes, (pair, *_) = run_unpadded(with_slopes, (free,), {})
        return pair, slopes

    point = np.array([_free(name, value, *ends[name]) for name, value in start.items()])
    if not all(np.isfinite(part).all() for part in evaluate(point)):
        raise InputError("The cost, the result or a slope is not finite at start. Try them there.")
    with computing_in(), np.errstate(all="ignore"):
        point, converged = _constrained(evaluate, point)
    pair, values, result, raised = run_unpadded(with_slopes, (point,), {})[1]
    give_warnings(raised)
    if not converged:
        why = (
            "no design was found that meets the target"
            if pair[1] > 1e-6
            else "the cost is still falling"
        )
        warn_the_user(f"The search did not converge: {why}.")
    return Cheapest(
        {name: float(values[name]) for name in start}, float(pair[0]), float(result), converged
    )
