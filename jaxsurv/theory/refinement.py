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
NODES, WEIGHTS = legendre.leggauss(10)  # Gauss's rule on [-1, 1], for every panel of the grid
# The rule, and then the two highest Legendre coefficients, which are small in a smooth panel.
_RULES = WEIGHTS[:, None] * legendre.legvander(NODES, len(NODES) - 1)[:, [0, -2, -1]]
_ROUNDS = 16  # in which the panels are added, an equal number in each
_PANEL_COUNTS = (64, 256, 1024)  # the numbers of added panels that are tried in turn
_FINE_ENOUGH = 1e-8  # the share of the subjects that a grid may miss
_MOST_CELLS = 20_000_000  # nodes in the added panels, times rows and arms


def panel_nodes(edges: Array) -> tuple[Array, Array]:
    """For edges in log time, each panel's half width (panels, 1) and its times (panels, nodes).

    A node's weight in an integral over time is the product of these two and of ``WEIGHTS``.
    """
    half_width = (edges[1:, None] - edges[:-1, None]) / 2
    times = jnp.exp(edges[:-1, None] + half_width * (1 + NODES.astype(edges.dtype)[None, :]))
    return half_width, times


def _panel_errors(
    truth: Law, design: Censoring, shift: Array, edges: Array, origin: Array
) -> Array:
    """One arm's errors, as (rows, panels), for edges in the log of the time since ``origin``."""
    limits, _, loss, scale = design.cohorts()
    limit = jnp.max(jnp.stack(limits))
    dtype = edges.dtype
    half_width, since_origin = panel_nodes(edges)
    # Follow-up may end abruptly at the limit, so nothing is asked from there on.
    last = limit * (1 - 64 * jnp.finfo(dtype).eps)
    flat_nodes, edges_since_origin = since_origin.ravel(), jnp.exp(edges)
    nodes = jnp.minimum(origin + flat_nodes, last)
    ends = jnp.minimum(origin + edges_since_origin, last)
    # The survival is wanted at both, and one call serves, as a hazard is then integrated once.
    times = jnp.concatenate([nodes, ends])
    node_count = len(nodes)

    # Subjects leave by death or by loss. These arrays are (rows, times).
    at_risk = jnp.exp(truth.log_survival(times[:, None], shift[None, :])).T
    leaving = jnp.exp(truth.log_density(nodes[:, None], shift[None, :])).T
    if loss is not None:
        not_lost = jnp.exp(loss.log_survival(times / scale))
        alive = at_risk[:, :node_count]
        lost = alive * (jnp.exp(loss.log_density(nodes / scale)) / scale)[None, :]
        at_risk = at_risk * not_lost[None, :]
        leaving = leaving * not_lost[None, :node_count] + lost
    followed = nodes[None, :] < last
    leaving = jnp.where(followed, leaving * (half_width * since_origin).reshape(1, -1), 0.0)

    sums = matmul(leaving.reshape(len(shift), -1, len(NODES)), jnp.asarray(_RULES, dtype))
    exact = at_risk[:, node_count:-1] - at_risk[:, node_count + 1 :]
    error = jnp.abs(sums[..., 0] - exact)
    roughness = jnp.abs(sums[..., 1]) + jnp.abs(sums[..., 2])
    # The error alone could vanish by symmetry, in a panel that is far from resolved.
    return error + 1e-3 * roughness


def refined(setting: Setting, edges: Array, origin: Array) -> Array:
    """The sorted edges of a grid, with as many more as the setting asks for."""
    count = setting.added_panels()
    if not count:
        return edges
    # A new edge carries no derivative, since the integral does not depend on where it is.
    setting, first_edges, origin = lax.stop_gradient((setting, edges, origin))
    shift, weights = setting.shift(), setting.weights()
    in_a_round = count // _ROUNDS

    def halve_the_worst(_: int, added: Array) -> Array:
        all_edges = jnp.sort(jnp.concatenate([first_edges, added]))
        errors = jnp.zeros_like(all_edges[1:])
        for k, (truth, design) in enumerate(zip(setting.truths, setting.designs, strict=True)):
            errors += matmul(weights[k], _panel_errors(truth, design, shift, all_edges, origin))
        middles = (all_edges[1:] + all_edges[:-1]) / 2
        worst_first = lax.sort((-jnp.nan_to_num(errors), middles), num_keys=1)[1]
        # The new edges join at the back, and as many unplaced ones leave from the front.
        return jnp.concatenate([added[in_a_round:], worst_first[:in_a_round]])

    # An edge that has not been placed yet repeats the first, and makes a panel of no width.
    added = lax.fori_loop(0, _ROUNDS, halve_the_worst, jnp.full(count, first_edges[0]))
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
    for count in _PANEL_COUNTS:
        if not is_known(missed) or not np.abs(missed) > _FINE_ENOUGH:
            break
        if count <= setting.added_panels() or count * cells_in_a_panel > _MOST_CELLS:
            continue
        missed_before = missed
        setting = setting.with_added_panels(count)
        result, missed = attempt(setting)
        if np.isclose(missed, missed_before, rtol=1e-6, atol=0):  # an atom, which no panel can hold
            break
    return result, setting
