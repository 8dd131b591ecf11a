"""One grid of times on which every arm and row is integrated.

It has panels of Gauss-Legendre nodes in log time. Their edges are the kinks of the truths and
designs, which carry derivatives, and points spread between extreme quantiles, which need none.
``refinement`` adds more where those do not resolve the density.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxsurv.core.numerics.linalg import matmul
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.theory.refinement import NODES, WEIGHTS, refined
from jaxsurv.theory.setting import Setting, require_few_kinks

# _PARTIAL[i, j] is the part of node j's weight that lies before node i.
_BASIS = legendre.legint(np.linalg.inv(legendre.legvander(NODES, len(NODES) - 1)), lbnd=-1)
_PARTIAL = legendre.legval(NODES, _BASIS).T / WEIGHTS
_EARLY, _MIDDLE, _LATE = (np.linspace(0, 1, panels + 1) for panels in (6, 16, 5))
_EARLIEST = np.array([37.0, 22.0, 10.0, 3.0])  # in log time, for a density that is positive at 0


class Rule(NamedTuple):
    """How far into the tails the grid goes, as a share of the most, and a bend of its edges."""

    reach: float
    bend: float


RULE, CHECK = Rule(1.0, 1.0), Rule(0.5, 0.85)


class Grid(NamedTuple):
    """Nodes in order, their weights, and the last edge."""

    time: Array
    weight: Array
    top: Array

    def before(self, mass: Array) -> Array:
        """The total of ``mass``, which includes the weights, at times before each node."""
        return self._running(mass, _PARTIAL, reverse=False)

    def after(self, mass: Array) -> Array:
        """The same, at later times."""
        return self._running(mass, 1 - _PARTIAL, reverse=True)

    def _running(self, mass: Array, partial: np.ndarray, reverse: bool) -> Array:
        panels = mass.reshape(*mass.shape[:-1], -1, len(NODES))
        totals = jnp.sum(panels, axis=-1)
        shift = [(0, 0, 0)] * (totals.ndim - 1) + [(-1, 1, 0) if reverse else (1, -1, 0)]
        others = running_sum(lax.pad(totals, jnp.zeros((), mass.dtype), shift), reverse=reverse)
        within = matmul(panels, jnp.asarray(partial.T, mass.dtype))
        return (others[..., None] + within).reshape(mass.shape)


def _quantiles(setting: Setting, levels: Array) -> tuple[Array, Array, Array]:
    """The first times at two low cumulative hazards, the last at two high, and the last limit."""
    lows, highs, limits = [], [], []
    for truth, design in zip(setting.truths, setting.designs, strict=True):
        ends, _, loss, scale = design.cohorts()
        limit, lost = jnp.max(jnp.stack(ends)), jnp.full_like(levels, jnp.inf)
        if loss is not None:
            lost = scale * loss._landmarks(levels, until=limit / scale)
        until = jnp.minimum(limit, lost[-1])
        times = truth._landmarks(levels[:, None], setting.shift()[None, :], until)
        lows.append(jnp.minimum(jnp.min(times[:2], axis=1), lost[:2]))
        highs.append(jnp.minimum(jnp.max(times[2:], axis=1), lost[2:]))
        limits.append(limit)
    return reduce(jnp.minimum, lows), reduce(jnp.maximum, highs), reduce(jnp.maximum, limits)


def _kinks(setting: Setting, more: Sequence[Any]) -> Array:
    found = list(more)
    for truth, design in zip(setting.truths, setting.designs, strict=True):
        limits, _, loss, scale = design.cohorts()
        found += [*limits, *truth._kinks(setting.shift())]
        found += [] if loss is None else [scale * time for time in loss._kinks()]
    kinks = jnp.concatenate([jnp.ravel(jnp.asarray(time, float)) for time in found])
    require_few_kinks(len(kinks))
    return kinks


def time_grid(setting: Setting, rule: Rule, more: Sequence[Any] = ()) -> Grid:
    """``more`` are further times at which an integrand is not smooth."""
    exact = jnp.result_type(float) == jnp.float64
    depth, largest = (138.0 * rule.reach, 1e100) if exact else (25.0, 1e12)
    levels = jnp.stack([jnp.exp(-depth), 0.02, 36.0 if exact else 12.0, depth])
    lows, highs, limit = _quantiles(setting, levels)
    (low, start), (end, far) = lax.stop_gradient((lows, jnp.minimum(highs, largest)))
    top = jnp.minimum(limit, 2 * far)
    last = lax.stop_gradient(top)
    end, far = jnp.minimum(end, 0.998 * last), jnp.minimum(far, 0.999 * last)
    start = jnp.minimum(start, jnp.where(low < 0, (low + end) / 2, end / 3))
    origin = jnp.where(low < 0, 2 * low - start, 0.0)  # a lifetime may be negative

    def log_of(time: Array) -> Array:
        return jnp.log(time - origin)

    b, c, d = map(log_of, (start, end, far))
    a = jnp.clip(log_of(low), b - depth, b - 0.1)
    constants = _EARLIEST, _EARLY, _MIDDLE, _LATE, NODES, WEIGHTS
    earliest, early, middle, late, nodes, weights = (own.astype(a.dtype) for own in constants)
    spread = [
        a - earliest,
        b + (a - b) * early[1:] ** (2.5 * rule.bend),
        b + (c - b) * jnp.append(0.0, middle[1:] ** rule.bend),
        c + (d - c) * late[1:] ** (2 * rule.bend),
    ]
    kinks = _kinks(setting, more)
    inside = (kinks > origin + jnp.exp(a - earliest[0])) & (kinks < top)
    kinks = jnp.where(inside, log_of(jnp.where(inside, kinks, start)), a)
    edges = jnp.sort(jnp.concatenate([*spread, kinks, log_of(top)[None]]))
    edges = refined(setting, edges, origin)
    half = (edges[1:, None] - edges[:-1, None]) / 2
    since = jnp.exp(edges[:-1, None] + half * (1 + nodes[None, :]))
    return Grid((origin + since).ravel(), (half * weights[None, :] * since).ravel(), top)
