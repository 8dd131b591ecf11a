"""The chance that a sequence of normal statistics first leaves a region at a given look.

The statistics are standard normal, and two of them have the correlation sqrt(t_j/t_k), where t is
the information. They are a Markov chain, so the chances can be found look by look (Armitage,
McPherson and Rowe, 1969). For statistics with other means, subtract those from the bounds.

What is carried from look to look is g(z), the chance that a path which is now at z has not stopped
before. With r the correlation of two successive looks, and s^2 = 1 - r^2,

    next g(z) = integral of g(u) phi((u - r z)/s)/s du
    P(first above c at the next look) = integral of g(u) phi(u) (1 - Phi((c - r u)/s)) du

where u runs between the present look's bounds. We keep g as a Chebyshev series, so each integral
can put its nodes where its own kernel is. That keeps it accurate however close two looks are. The
function g is steep only beside the bounds, which is where a Chebyshev series has most points.

Everything here takes NumPy's numbers or JAX's, and returns the same kind.
"""

import math
from functools import cache, partial
from statistics import NormalDist
from typing import NamedTuple, TypeAlias

import numpy as np
from jax import Array, lax

from jaxsurv.core.numerics.numpy_or_jax import library_of, upper_p_value

Numbers: TypeAlias = float | np.ndarray | Array

FAR = 40.0  # This stands for an infinite z. The normal's tail beyond it underflows.
_LEAST_NOISE = 1e-4  # the s of two looks that have the same information
_MOST_NEWTON_STEPS = 60


class Accuracy(NamedTuple):
    """How finely the integrals are computed."""

    terms: int  # in the series for g
    nodes: int  # in each Gauss-Legendre rule
    reach: float  # the standard deviations beyond which a normal density is neglected
    last_step: float  # Newton's method stops after a step that is this short, as a share of s


# The work in a trace must be fixed before the looks are known.
TRACED = Accuracy(terms=32, nodes=24, reach=5.5, last_step=3e-3)


def accuracy_for(information: np.ndarray) -> Accuracy:
    """What float64 calls for at these looks. The closer two of them are, the steeper is g."""
    share_that_is_new = 1 - information[:-1] / information[1:]
    least_noise = math.sqrt(np.min(share_that_is_new, initial=1.0))
    terms = min(16 * math.ceil(3 / math.sqrt(max(least_noise, _LEAST_NOISE))), 320)
    return Accuracy(terms, nodes=terms // 2 + 16, reach=8.0, last_step=1e-7)


class Paths(NamedTuple):
    """The paths that go on after a look."""

    information: Numbers
    lower: Numbers  # They lie between these two values of z, which are finite.
    upper: Numbers
    series: np.ndarray | Array  # the Chebyshev coefficients of g


def all_paths(zero: Numbers, accuracy: Accuracy) -> Paths:
    """The paths before the first look. ``zero`` says which library and precision to use."""
    constant_one = np.eye(accuracy.terms, dtype=np.float32)[0]
    return Paths(zero, zero - FAR, zero + FAR, zero + constant_one)


def mirrored(paths: Paths) -> Paths:
    """The paths of -z, for which a lower bound is an upper one."""
    signs = np.resize(np.array([1, -1], np.float32), len(paths.series))
    return Paths(paths.information, -paths.upper, -paths.lower, paths.series * signs)


@cache
def _gauss_legendre(count: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return ((nodes + 1) / 2).astype(dtype), (weights / 2).astype(dtype)


@cache
def _chebyshev(count: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Points on [0, 1], and the matrix that turns a function's values there into its series."""
    angles = np.pi * (np.arange(count) + 0.5) / count
    to_series = 2 / count * np.cos(np.outer(np.arange(count), angles))
    to_series[0] /= 2
    return ((np.cos(angles) + 1) / 2).astype(dtype), to_series.astype(dtype)


def _density(z: Numbers) -> Numbers:
    return library_of(z).exp(-0.5 * z * z) * (1 / math.sqrt(2 * math.pi))


def _span_of_series(lower: Numbers, upper: Numbers, reach: float) -> tuple[Numbers, Numbers]:
    """The start and length of the interval on which g is kept. Beyond it, g is taken as flat."""
    xp = library_of(lower, upper)
    start, end = xp.clip(lower, -reach, reach), xp.clip(upper, -reach, reach)
    return start, xp.maximum(end - start, _LEAST_NOISE)


def _not_stopped(paths: Paths, z: Numbers, reach: float) -> Numbers:
    """g(z), by Clenshaw's recurrence."""
    start, length = _span_of_series(paths.lower, paths.upper, reach)
    twice_x = library_of(paths, z).clip((z - start) * (4 / length) - 2, -2, 2)
    first, *others = paths.series
    current, previous = 0.0, 0.0
    for coefficient in reversed(others):
        current, previous = twice_x * current + (coefficient - previous), current
    return first + 0.5 * twice_x * current - previous


def _correlation_and_noise(paths: Paths, information: Numbers) -> tuple[Numbers, Numbers]:
    """r and s for the step to a look with that information."""
    xp = library_of(paths, information)
    variance = xp.maximum((information - paths.information) / information, _LEAST_NOISE**2)
    return xp.sqrt(1 - variance), xp.sqrt(variance)


def _next_series(
    paths: Paths, information: Numbers, lower: Numbers, upper: Numbers, accuracy: Accuracy
) -> np.ndarray | Array:
    """The series for g at the next look, between those two values of z."""
    xp = library_of(paths, information, lower, upper)
    r, s = _correlation_and_noise(paths, information)
    reach, dtype = accuracy.reach, paths.series.dtype
    points, to_series = _chebyshev(accuracy.terms, dtype)
    start, length = _span_of_series(lower, upper, reach)
    center = r * (start + length * points)  # of the last z, given each new one
    # The integral is over e = (u - center)/s, which is standard normal.
    first = xp.clip((paths.lower - center) / s, -reach, reach)
    width = xp.clip((paths.upper - center) / s, -reach, reach) - first
    nodes, weights = _gauss_legendre(accuracy.nodes, dtype)
    e = first[:, None] + width[:, None] * nodes[None, :]
    integrand = _not_stopped(paths, center[:, None] + s * e, reach) * _density(e)
    values = width * xp.sum(weights[None, :] * integrand, axis=1)
    return xp.sum(to_series * values[None, :], axis=1)


def going_on(
    paths: Paths,
    information: Numbers,
    lower: Numbers,
    upper: Numbers,
    accuracy: Accuracy,
    is_last: Numbers = False,
) -> Paths:
    """Those of the paths that go on after the next look, which has these bounds."""
    xp = library_of(paths, information, lower, upper)
    r, s = _correlation_and_noise(paths, information)
    # No path can get far beyond the last bounds. Leaving out what none reaches keeps the steep
    # parts of g beside the ends of its interval.
    divisor, margin = xp.maximum(r, _LEAST_NOISE), accuracy.reach * s
    lower = xp.clip(xp.maximum(lower, (paths.lower - margin) / divisor), -FAR, FAR)
    upper = xp.clip(xp.minimum(upper, (paths.upper + margin) / divisor), lower, FAR)

    # The series takes most of the time. At the first look g is still 1, and at the last it is moot.
    is_needed = (paths.information > 0) & xp.logical_not(is_last)
    next_series = partial(_next_series, paths, information, lower, upper, accuracy)
    if xp is np:
        series = next_series() if is_needed else paths.series
    else:
        series = lax.cond(is_needed, next_series, lambda: paths.series)
    return Paths(information, lower, upper, series)


def _tail_and_density(
    paths: Paths, information: Numbers, bound: Numbers, accuracy: Accuracy
) -> tuple[Numbers, Numbers]:
    """The chance of reaching the next look and being above the bound, and minus its derivative."""
    xp = library_of(paths, information, bound)
    r, s = _correlation_and_noise(paths, information)
    reach = accuracy.reach
    # One rule covers the u from which the bound is just crossed, and another covers those above.
    # Their ends depend only on the bound, and so the rules serve far out in the tail too.
    center = xp.clip(r * bound, paths.lower, paths.upper)
    top = xp.minimum(paths.upper, xp.maximum(center, 0) + reach)
    bottom = xp.minimum(xp.maximum(paths.lower, xp.maximum(center - reach * s, -reach)), top)
    middle = xp.clip(center + reach * s, bottom, top)
    nodes, weights = _gauss_legendre(accuracy.nodes, paths.series.dtype)
    is_above = np.arange(2 * len(nodes)) >= len(nodes)
    width = xp.where(is_above, top - middle, middle - bottom)
    u = xp.where(is_above, middle, bottom) + width * np.tile(nodes, 2)

    mass = width * np.tile(weights, 2) * _not_stopped(paths, u, reach) * _density(u)
    needed = (bound - r * u) / s
    return xp.sum(mass * upper_p_value(needed)), xp.sum(mass * _density(needed)) / s


def chance_above(paths: Paths, information: Numbers, bound: Numbers, accuracy: Accuracy) -> Numbers:
    """The chance of reaching the next look, and of being above the bound there."""
    xp = library_of(paths, information, bound)
    tail, _ = _tail_and_density(paths, information, xp.clip(bound, -FAR, FAR), accuracy)
    return xp.maximum(tail, 0.0)


def _upper_quantile(chance: Numbers) -> Numbers:
    if isinstance(chance, Array):
        from jax.scipy.special import ndtri

        return -ndtri(chance)
    return -NormalDist().inv_cdf(float(chance))


class _Search(NamedTuple):
    """The state of Newton's method."""

    bound: Numbers
    step: Numbers  # the length of the last one
    steps: int | Array


def bound_for(paths: Paths, information: Numbers, chance: Numbers, accuracy: Accuracy) -> Numbers:
    """The bound at which ``chance_above`` is that chance.

    It is infinite for a chance of 0, and -FAR if too few paths are left to make up the chance.
    """
    xp = library_of(paths, information, chance)
    r, s = _correlation_and_noise(paths, information)
    tiny = xp.finfo(paths.series.dtype).tiny
    has_chance = chance > tiny
    chance = xp.where(has_chance, chance, 0.01)  # any chance will do, as its bound is not used

    def is_moving(state: _Search) -> Numbers:
        return (state.step > accuracy.last_step * s) & (state.steps < _MOST_NEWTON_STEPS)

    def newton(state: _Search) -> _Search:
        bound = state.bound
        tail, density = _tail_and_density(paths, information, bound, accuracy)
        tail, density = xp.maximum(tail, tiny), xp.maximum(density, tiny)
        better = xp.clip(bound + xp.log(tail / chance) * (tail / density), -FAR, FAR)
        return _Search(better, xp.abs(better - bound), state.steps + 1)

    # The logarithm of the tail is concave, so Newton's method falls steadily to the root from any
    # bound that is too high. Both of these are: one forgets the earlier looks, and the other puts
    # every path at the top.
    quantile = _upper_quantile(chance)
    start = xp.minimum(quantile, r * paths.upper + s * quantile)
    state = _Search(start, xp.ones_like(start), 0)
    if xp is np:
        while is_moving(state):
            state = newton(state)
    else:
        state = lax.while_loop(is_moving, newton, state)
    return xp.where(has_chance, state.bound, np.inf)
