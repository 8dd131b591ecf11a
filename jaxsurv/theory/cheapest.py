"""The cheapest design that meets a target, by SciPy's SLSQP with derivatives from JAX.

SLSQP (Kraft's sequential least-squares programming) works best when everything is near 1 in size.
So it is given each value as a logarithm or a logit, the cost as a share of its present size, and
the target as the logarithm of a ratio. The units that the user has chosen then do not matter.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.fingerprint import edition
from jaxsurv.core.options import known_number
from jaxsurv.errors import InputError, one_of
from jaxsurv.populations.reporting import give_warnings, warn_the_user, with_warnings
from jaxsurv.runtime.compiling import run_unpadded

_FEASIBLE = 1e-8  # the error allowed in the target, as a share of it
_STATIONARY = 1e-6  # the slope allowed along the target, as a share of the cost
# How far a logarithm or a logit may go in one run of SLSQP. A value changes at most 55-fold.
_MOVE_LIMIT = 4.0
_MOST_RUNS = 25
# SLSQP stops when a step gains less than ftol. That gain is about the square of the slope.
_SLSQP_OPTIONS = {"maxiter": 50, "ftol": (_STATIONARY / 10) ** 2}
# The scaled cost of a design that has no finite value. It makes the line search step back.
_PROHIBITIVE = 1e10


@dataclass(frozen=True, eq=False)
class Cheapest:
    """The design that ``cheapest`` has found.

    Attributes:
        values: The value of each name in ``start``.
        cost: The cost at those values.
        achieved: What they achieve, to compare with the target.
        converged: Whether the target is met, and no small change that meets it is cheaper. If not,
            there was a warning, and the rest describes where the search stopped.
    """

    values: dict[str, float]
    cost: float
    achieved: float
    converged: bool


class _Bounds(NamedTuple):
    """A value's range, and the coordinate that maps it to the whole line.

    The search works in that coordinate, so it cannot step onto a bound such as n = 0, where the
    user's functions may have no value. It approaches an optimum on a bound from inside.
    """

    low: float
    high: float

    def coordinate_of(self, value: float) -> float:
        if self.high == math.inf:
            return math.log(value - self.low)
        return math.log(value - self.low) - math.log(self.high - value)

    def value_at(self, coordinate: Array) -> Array:
        if self.high == math.inf:
            return self.low + jnp.exp(coordinate)
        return self.low + (self.high - self.low) * jax.nn.sigmoid(coordinate)


class _Design(NamedTuple):
    """What is known of the design at one point. Slopes are in the coordinates, of shape (k,)."""

    values: Mapping[str, np.ndarray | Array]
    cost: np.ndarray
    achieved: np.ndarray
    margin: np.ndarray  # the log ratio by which the target is passed; negative if it is missed
    cost_slope: np.ndarray
    margin_slope: np.ndarray
    raised: dict[str, np.ndarray]  # whether ``achieved`` would give each of its warnings

    def is_finite(self) -> bool:
        numbers = [self.cost, self.margin, *self.cost_slope, *self.margin_slope]
        return bool(np.isfinite(numbers).all())

    def is_optimal(self, cost_size: float) -> bool:
        """Whether Karush, Kuhn and Tucker's conditions for a constrained minimum hold."""
        if not self.is_finite() or self.margin < -_FEASIBLE:
            return False
        slope = self.cost_slope
        if self.margin < _FEASIBLE and self.margin_slope.any():
            # The target binds, so the cost may still fall in the direction that would miss it.
            multiplier = slope @ self.margin_slope / (self.margin_slope @ self.margin_slope)
            slope = slope - max(multiplier, 0.0) * self.margin_slope
        return bool(np.abs(slope).max() < _STATIONARY * cost_size)


# A function from the coordinates, as a tuple so that it can be cached, to the design there.
_Evaluate: TypeAlias = Callable[[tuple[float, ...]], _Design]


def _run_slsqp(evaluate: _Evaluate, point: np.ndarray, cost_size: float) -> np.ndarray:
    """Where one run of SLSQP ends, within the move limit around ``point``."""
    from scipy.optimize import minimize

    def cost(trial: np.ndarray) -> float:
        design = evaluate(tuple(trial))
        return float(design.cost / cost_size) if design.is_finite() else _PROHIBITIVE

    def cost_slope(trial: np.ndarray) -> np.ndarray:
        return evaluate(tuple(trial)).cost_slope / cost_size

    def margin(trial: np.ndarray) -> float:
        design = evaluate(tuple(trial))
        return float(design.margin) if design.is_finite() else 0.0

    def margin_slope(trial: np.ndarray) -> np.ndarray:
        return evaluate(tuple(trial)).margin_slope.copy()  # SciPy may write to what it is given

    with warnings.catch_warnings():
        # Some versions of SciPy report a step that has passed a move limit by a rounding error.
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        result = minimize(
            cost,
            point,
            method="SLSQP",
            jac=cost_slope,
            bounds=[(centre - _MOVE_LIMIT, centre + _MOVE_LIMIT) for centre in point],
            constraints={"type": "ineq", "fun": margin, "jac": margin_slope},
            options=_SLSQP_OPTIONS,
        )
    return np.asarray(result.x)


def _search(evaluate: _Evaluate, point: np.ndarray) -> tuple[_Design, bool]:
    """The design at which the search ends, and whether it is an optimum.

    From a start that is near the optimum, one run of SLSQP is enough. From far away, a free step
    could leap to where the power is flat at its level, and no slope leads back. So each run has a
    move limit, and the next starts where it ended, with the cost scaled afresh.

    SLSQP's own verdict is not used, since it counts an end on a move limit as a success.
    """
    design = evaluate(tuple(point))
    # A cost that falls to 0 has no size of its own, against which its slope could be called small.
    least_size = 1e-12 * abs(float(design.cost))
    for _ in range(_MOST_RUNS):
        cost_size = max(abs(float(design.cost)), least_size) or 1.0
        end = _run_slsqp(evaluate, point, cost_size)
        if not evaluate(tuple(end)).is_finite():
            break
        design = evaluate(tuple(end))
        moved = np.abs(end - point).max()
        is_stuck = moved < 1e-12
        is_within_limit = moved < 0.99 * _MOVE_LIMIT
        if is_stuck or (is_within_limit and design.is_optimal(cost_size)):
            break
        point = end
    return design, design.is_optimal(cost_size)


def _checked_bounds(
    start: Mapping[str, float], bounds: Mapping[str, tuple[float, float]]
) -> dict[str, _Bounds]:
    """The bounds of every value, in the order of ``start``, which must lie inside them."""
    for name in bounds:
        one_of("name in bounds", name, start)
    checked = {}
    for name, value in start.items():
        low, high = map(float, bounds.get(name, (0, math.inf)))
        if not -math.inf < low < known_number(name, value) < high:
            raise InputError(f"The start of {name} must lie inside its bounds, ({low}, {high}).")
        checked[name] = _Bounds(low, high)
    return checked


def cheapest(
    cost: Callable[..., ArrayLike],
    achieved: Callable[..., ArrayLike],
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
        cost: A JAX function that takes the names in ``start`` as keywords, and gives one number.
        achieved: Another such function, whose result is positive. It is usually
            ``js.power(...).power``, or a standard error from ``js.asymptotics``.
        start: A first guess at each value by name, such as n, an arm's share or a duration. It
            need not meet the target. It must lie inside the bounds, and not within a millionth of
            one, where its slope is too slight for the search to see.
        at_least: The least that ``achieved`` may be, as for a power.
        at_most: The most that it may be, as for a standard error. Give just one of these two.
        bounds: ``(low, high)`` for any of the names. ``low`` is finite, and ``high`` may be
            infinite. The default is (0, inf).

    Returns:
        A record of the ``values`` by name, their ``cost``, what they have ``achieved``, and
        whether the search ``converged``. If it did not, as when no design meets the target, there
        is also a ``ConvergenceWarning``.

    >>> cost, variance = lambda a, b: a + 4 * b, lambda a, b: 1 / a + 1 / b
    >>> best = cheapest(cost, variance, {"a": 9, "b": 9}, at_most=0.1)
    >>> {name: round(value, 2) for name, value in best.values.items()}
    {'a': 30.0, 'b': 15.0}
    """
    if (at_least is None) == (at_most is None) or not start:
        raise InputError("Give starting values, and one of at_least and at_most.")
    target = known_number("The target", at_most if at_least is None else at_least, positive=True)
    margin_sign = -1 if at_least is None else 1
    ranges = _checked_bounds(start, bounds or {})

    def values_at(point: Array) -> dict[str, Array]:
        return {name: ranges[name].value_at(point[k]) for k, name in enumerate(ranges)}

    def achieved_at(point: Array) -> Array:
        return jnp.asarray(achieved(**values_at(point)))

    def measure(point: Array) -> tuple[Array, tuple[object, ...]]:
        # The search passes through bad designs. Under an edition their warnings are only noted,
        # so that those of the last design alone can be given.
        with edition("cheapest"):
            price = cost(**values_at(point))
            result, raised = with_warnings(achieved_at, point)
        cost_and_margin = jnp.stack([price, margin_sign * jnp.log(result / target)])
        return cost_and_margin, (cost_and_margin, result, raised)

    def design_at(point: Array) -> _Design:
        slopes, ((price, margin), result, raised) = jax.jacfwd(measure, has_aux=True)(point)
        return _Design(values_at(point), price, result, margin, slopes[0], slopes[1], raised)

    @cache  # SLSQP asks for the cost, the margin and their slopes in four separate calls
    def evaluate(point: tuple[float, ...]) -> _Design:
        return run_unpadded(design_at, (np.array(point),), {})

    first = np.array([ranges[name].coordinate_of(value) for name, value in start.items()])
    if not evaluate(tuple(first)).is_finite():
        raise InputError("The cost, the result or a slope is not finite at start. Try them there.")
    with np.errstate(all="ignore"):  # the search looks for infinite values itself
        best, converged = _search(evaluate, first)

    give_warnings(best.raised)
    if not converged:
        missed = best.margin < -1e-6
        why = "no design was found that meets the target" if missed else "the cost is still falling"
        warn_the_user(f"The search did not converge: {why}.")
    values = {name: float(best.values[name]) for name in start}
    return Cheapest(values, float(best.cost), float(best.achieved), converged)
