"""One grid of times on which every arm and row is integrated.

It has panels of Gauss-Legendre nodes in log time. Their edges are the kinks of the truths and
designs, which carry derivatives, and points spread between extreme quantiles, which need none.
``refinement`` adds more where those do not resolve the density.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.polynomial import legendre

from jaxsurv.core.numerics.linalg import matmul
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.theory.refinement import NODES, WEIGHTS, panel_nodes, refined
from jaxsurv.theory.setting import Setting, require_few_kinks

# _PARTIAL[i, j] is the part of node j's weight that lies before node i. It comes from integrating
# the polynomial that is 1 at node j and 0 at the others, whose Legendre coefficients are column j.
_LAGRANGE = np.linalg.inv(legendre.legvander(NODES, len(NODES) - 1))
_PARTIAL = legendre.legval(NODES, legendre.legint(_LAGRANGE, lbnd=-1)).T / WEIGHTS
# The edges of the early tail, the bulk and the late tail, as shares of each, before they are bent.
_EARLY, _MIDDLE, _LATE = (np.linspace(0, 1, panels + 1) for panels in (6, 16, 5))
# More edges lie this far before the early tail in log time, for a density that is positive at 0.
_EARLIEST = np.array([37.0, 22.0, 10.0, 3.0])
_BULK_STARTS = 0.02  # at this cumulative hazard


class Rule(NamedTuple):
    """A way to lay out the grid. An integral that has settled is the same by any rule."""

    reach: float  # how far into the tails the grid goes, as a share of the most
    bend: float  # multiplies the powers that space the edges


RULE = Rule(reach=1.0, bend=1.0)
CHECK = Rule(reach=0.5, bend=0.85)


class Grid(NamedTuple):
    """A quadrature rule over time: the integral of f is the sum of ``weight * f(time)``."""

    time: Array  # the nodes, in increasing order
    weight: Array
    top: Array  # the last edge

    def before(self, mass: Array) -> Array:
        """The integral up to each node, from masses (..., nodes) that include the weights."""
        return self._running(mass, _PARTIAL, reverse=False)

    def after(self, mass: Array) -> Array:
        """The integral from each node on, from masses (..., nodes) that include the weights."""
        return self._running(mass, 1 - _PARTIAL, reverse=True)

    def _running(self, mass: Array, partial: np.ndarray, reverse: bool) -> Array:
        """The whole panels on one side of each node, plus that side's part of its own panel."""
        panels = mass.reshape(*mass.shape[:-1], -1, len(NODES))
        totals = jnp.sum(panels, axis=-1)
        # Padding one end and cutting the other moves the totals along by one panel, so that the
        # running sum leaves out a panel's own total without subtracting it.
        by_one = (-1, 1, 0) if reverse else (1, -1, 0)
        padding = [(0, 0, 0)] * (totals.ndim - 1) + [by_one]
        moved = lax.pad(totals, jnp.zeros((), mass.dtype), padding)
        other_panels = running_sum(moved, reverse=reverse)
        own_panel = matmul(panels, jnp.asarray(partial.T, mass.dtype))
        return (other_panels[..., None] + own_panel).reshape(mass.shape)


def _extreme_times(setting: Setting, levels: Array) -> tuple[Array, Array, Array]:
    """When observed times start and end, over all arms and rows, whether by death or by loss.

    ``levels`` holds two low cumulative hazards and then two high ones. The results are the first
    times (2,) at which anyone reaches the low ones, the last times (2,) at which anyone reaches the
    high ones, and the last limit of follow-up.
    """
    firsts, lasts, limits = [], [], []
    for truth, design in zip(setting.truths, setting.designs, strict=True):
        cohort_limits, _, loss, scale = design.cohorts()
        limit = jnp.max(jnp.stack(cohort_limits))
        losses = jnp.full_like(levels, jnp.inf)
        if loss is not None:
            losses = scale * loss._landmarks(levels, until=limit / scale)
        until = jnp.minimum(limit, losses[-1])
        deaths = truth._landmarks(levels[:, None], setting.shift()[None, :], until)
        firsts.append(jnp.minimum(jnp.min(deaths[:2], axis=1), losses[:2]))
        lasts.append(jnp.minimum(jnp.max(deaths[2:], axis=1), losses[2:]))
        limits.append(limit)
    return reduce(jnp.minimum, firsts), reduce(jnp.maximum, lasts), reduce(jnp.maximum, limits)


def _kinks(setting: Setting, extra_kinks: Sequence[ArrayLike]) -> Array:
    """Every time at which an integrand is not smooth, in no order. Some may be infinite."""
    times = list(extra_kinks)
    for truth, design in zip(setting.truths, setting.designs, strict=True):
        limits, _, loss, scale = design.cohorts()
        times += [*limits, *truth._kinks(setting.shift())]
        if loss is not None:
            times += [scale * time for time in loss._kinks()]
    kinks = jnp.concatenate([jnp.ravel(jnp.asarray(time, float)) for time in times])
    require_few_kinks(len(kinks))
    return kinks


def _spread_edges(first: Array, start: Array, end: Array, far: Array, bend: float) -> list[Array]:
    """Edges in log time for the bulk from ``start`` to ``end``, and tails to ``first`` and ``far``.

    The powers make the panels of each tail narrow beside the bulk, and wide where little mass is.
    """
    earliest, early, middle, late = (
        array.astype(first.dtype) for array in (_EARLIEST, _EARLY, _MIDDLE, _LATE)
    )
    return [
        first - earliest,
        start + (first - start) * early[1:] ** (2.5 * bend),
        start + (end - start) * jnp.append(0.0, middle[1:] ** bend),
        end + (far - end) * late[1:] ** (2 * bend),
    ]


def time_grid(setting: Setting, rule: Rule, extra_kinks: Sequence[ArrayLike] = ()) -> Grid:
    """The grid for a study. ``extra_kinks`` are further times where an integrand is not smooth."""
    # The grid leaves out a share exp(-depth) in each tail, which is 1e-60 at full reach. The bulk
    # ends at a cumulative hazard where the survival is about a rounding error.
    if jnp.result_type(float) == jnp.float64:
        depth, bulk_ends, latest = 138.0 * rule.reach, 36.0, 1e100
    else:
        depth, bulk_ends, latest = 25.0, 12.0, 1e12
    levels = jnp.stack([jnp.exp(-depth), _BULK_STARTS, bulk_ends, depth])
    firsts, lasts, limit = _extreme_times(setting, levels)

    # Keep first < start < end < far < top, even if follow-up ends before many have died.
    (first, start), (end, far) = lax.stop_gradient((firsts, jnp.minimum(lasts, latest)))
    top = jnp.minimum(limit, 2 * far)
    fixed_top = lax.stop_gradient(top)
    end = jnp.minimum(end, 0.998 * fixed_top)
    far = jnp.minimum(far, 0.999 * fixed_top)
    start = jnp.minimum(start, jnp.where(first < 0, (first + end) / 2, end / 3))
    # Lifetimes may be negative, and then log time is counted from before the first of them.
    origin = jnp.where(first < 0, 2 * first - start, 0.0)

    def log_time(time: Array) -> Array:
        return jnp.log(time - origin)

    log_start, log_end, log_far = map(log_time, (start, end, far))
    log_first = jnp.clip(log_time(first), log_start - depth, log_start - 0.1)
    spread = _spread_edges(log_first, log_start, log_end, log_far, rule.bend)

    # The number of edges is fixed, so a kink outside the grid is moved onto an edge that exists.
    kinks = _kinks(setting, extra_kinks)
    before_first = _EARLIEST.astype(log_first.dtype)[0]
    inside = (kinks > origin + jnp.exp(log_first - before_first)) & (kinks < top)
    log_kinks = jnp.where(inside, log_time(jnp.where(inside, kinks, start)), log_first)
    edges = jnp.sort(jnp.concatenate([*spread, log_kinks, log_time(top)[None]]))
    edges = refined(setting, edges, origin)

    half_width, since_origin = panel_nodes(edges)
    time = (origin + since_origin).ravel()
    weight = (half_width * WEIGHTS.astype(edges.dtype)[None, :] * since_origin).ravel()
    return Grid(time, weight, top)
