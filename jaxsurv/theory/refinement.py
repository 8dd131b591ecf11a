"""Add panels to the grid of times where the density of the data is not yet resolved.

The share of subjects who leave in a panel is known exactly, from the survival at its two ends. So
a panel shows its own error, even if a peak lies wholly between its nodes. The worst panels are
halved, a few at a time, until a fixed number have been added; that keeps every shape static.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxsurv.core.numerics.linalg import matmul
from jaxsurv.core.options import is_known
from jaxsurv.populations.censoring import Censoring
from jaxsurv.populations.law import Law
from jaxsurv.theory.setting import Setting

Result = TypeVar("Result")
NODES, WEIGHTS = legendre.leggauss(10)
# The rule, and then the two highest Legendre coefficients, which are small in a smooth panel.
_RULES = WEIGHTS[:, None] * legendre.legvander(NODES, len(NODES) - 1)[:, [0, -2, -1]]
_ROUNDS = 16
_FINE_ENOUGH = 1e-8  # the share of the subjects that a grid may miss
_MOST_CELLS = 20_000_000  # nodes in the added panels, times rows and arms


def _panel_errors(
    truth: Law, design: Censoring, shift: Array, edges: Array, origin: Array
) -> Array:
    """One arm's errors, as (rows, panels), for edges in the log of the time since ``origin``."""
    limits, _, loss, scale = design.cohorts()
    limit, dtype = jnp.max(jnp.stack(limits)), edges.dtype
    half = (edges[1:, None] - edges[:-1, None]) / 2
    since = jnp.exp(edges[:-1, None] + half * (1 + NODES.astype(dtype)[None, :]))
    # Follow-up may end abruptly at the limit, so nothing is asked from there on.
    last = limit * (1 - 64 * jnp.finfo(dtype).eps)
    nodes, ends = (jnp.minimum(origin + at, last) for at in (since.ravel(), jnp.exp(edges)))
    times, count = jnp.concatenate([nodes, ends]), len(nodes)

    at_risk = jnp.exp(truth.log_survival(times[:, None], shift[None, :])).T
    leaving = jnp.exp(truth.log_density(nodes[:, None], shift[None, :])).T
    if loss is not None:
        staying = jnp.exp(loss.log_survival(times / scale))
        lost = at_risk[:, :count] * (jnp.exp(loss.log_density(nodes / scale)) / scale)[None, :]
        at_risk, leaving = at_risk * staying[None, :], leaving * staying[None, :count] + lost
    leaving = jnp.where(nodes[None, :] < last, leaving * (half * since).reshape(1, -1), 0.0)

    sums = matmul(leaving.reshape(len(shift), -1, len(NODES)), jnp.asarray(_RULES, dtype))
    exact = at_risk[:, count:-1] - at_risk[:, count + 1 :]
    # The first term alone could vanish by symmetry, in a panel that is far from resolved.
    return jnp.abs(sums[..., 0] - exact) + 1e-3 * (jnp.abs(sums[..., 1]) + jnp.abs(sums[..., 2]))


def refined(setting: Setting, edges: Array, origin: Array) -> Array:
    """The sorted edges of a grid, with as many more as the setting asks for."""
    count = setting.added_panels()
    if not count:
        return edges
    # A new edge carries no derivative, since the integral does not depend on where it is.
    setting, given, origin = lax.stop_gradient((setting, edges, origin))
    shift, weights, at_once = setting.shift(), setting.weights(), count // _ROUNDS

    def halve_the_worst(_: int, added: Array) -> Array:
        every = jnp.sort(jnp.concatenate([given, added]))
        errors = jnp.zeros_like(every[1:])
        for k, (truth, design) in enumerate(zip(setting.truths, setting.designs, strict=True)):
            errors += matmul(weights[k], _panel_errors(truth, design, shift, every, origin))
        middles = (every[1:] + every[:-1]) / 2
        worst_first = lax.sort((-jnp.nan_to_num(errors), middles), num_keys=1)[1]
        return jnp.concatenate([added[at_once:], worst_first[:at_once]])

    # An edge that has not been placed yet repeats the first, and makes a panel of no width.
    added = lax.fori_loop(0, _ROUNDS, halve_the_worst, jnp.full(count, given[0]))
    return jnp.sort(jnp.concatenate([edges, added]))


def until_settled(
    attempt: Callable[[Setting], tuple[Result, Array | float]], setting: Setting
) -> tuple[Result, Setting]:
    """Repeat a computation with more and more panels, while its grid misses some of the subjects.

    Args:
        attempt: Gives a result, and the share of the subjects that it did not account for.
        setting: The one to start with. If anything is traced, there is only that attempt.

    Returns:
        The last result, and the setting that gave it.
    """
    result, missed = attempt(setting)
    cells_in_a_panel = len(NODES) * len(setting.truths) * len(setting.x)
    for count in (64, 256, 1024):
        if not is_known(missed) or not np.abs(missed) > _FINE_ENOUGH:
            break
        if setting.added_panels() < count and count * cells_in_a_panel <= _MOST_CELLS:
            setting, before = setting.with_added_panels(count), missed
            result, missed = attempt(setting)
            if np.isclose(missed, before, rtol=1e-6, atol=0):  # an atom, which no panel can hold
                break
    return result, setting
