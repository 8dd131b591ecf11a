"""A safeguarded Newton solver for estimating equations, which reports a status and never raises.

As in ``newton``, each iteration evaluates the equations once, at a trial point, and either moves
there or tries a shorter step. But equations have no height to climb, and the size of their sum
depends on how each was scaled. So a trial is judged by Deuflhard's natural monotonicity test: the
Newton step that is left, under the old Jacobian, must be shorter than the one that led there.

Steps are measured against each parameter's own size and standard error, so the search is the same
whatever the units of the parameters and of the equations.

Equations often fade to 0 far from their root, as a score does when a scale parameter grows, and
plain Newton steps can follow them there. So up to four searches are made, each from the start:

0. Equation k is taken to belong to parameter k, and the Jacobian's pivots keep the signs that its
   diagonal had at the start. For a score, each step then climbs the likelihood.
1. Plain Newton steps, for equations in any order.
2. As the first, with the signs of a score, since a poor start may have shown the wrong ones.
3. In stages, as a stack of equations is solved by hand: the first equation for the first parameter,
   then the first two, and so on. A later parameter, such as a working correlation, then waits at
   its start until the earlier ones make sense. The search ends at any stage that fails.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.numerics.linalg import general_inverse, sandwich, signed_inverse, times_vector
from jaxsurv.core.numerics.newton import RUNNING, Expansion, Solution, Status, first_failure

_OWN_SIGNS, _PLAIN, _SCORE_SIGNS, _FIRST_STAGE = range(4)
_ITERATIONS_OF_A_SEARCH = 60
_MOST_GROWTH = 10  # If Newton's step grows more than this, the trial has run out on to a plateau.
_CLOSE = 1e-3  # A step of less than this length is always taken, as rounding could refuse it.
_LEAST_SHRINK = 1e-4  # The smallest factor by which one refusal shortens the step.

Data = TypeVar("Data")


class _Point(NamedTuple):
    """The equations to first order, at one value of the parameters."""

    newton: Array  # Newton's step
    inverse: Array  # of minus the Jacobian
    regular: Array  # whether that has full rank
    flipped: Array  # whether a pivot was given another sign, so that this is not Newton's own step
    per_unit: Array  # for each parameter, 1 over its size plus its standard error from one row


class _State(NamedTuple):
    """What one iteration hands to the next, whose trial point is ``theta + step``."""

    solution: Solution
    point: _Point  # at theta, the last accepted point
    share: Array  # the step as a multiple of Newton's
    shrink: Array  # the factor on the step if this trial is refused
    first_slopes: Array  # the largest slope of each equation at the start
    first_signs: Array  # of the Jacobian's diagonal, where it was first seen not to be 0
    search: Array  # which of them this is; each stage counts as one
    trials: Array  # how many this search has made


def _length(step: Array, point: _Point) -> Array:
    return jnp.sqrt(jnp.sum((step * point.per_unit) ** 2))


def _is_progress(old: _Point, new: _Point, equations: Array, longest: Array) -> Array:
    """Whether to move from one point to another, at which the summed ``equations`` are those."""
    before, remaining = _length(old.newton, old), times_vector(old.inverse, equations)
    # A step that passes the root must gain plainly, or the search could swing to and fro. One that
    # falls short need only lose nothing, so that a plateau can be crossed. Where a likelihood is
    # not concave, its score grows as one climbs.
    has_passed = jnp.sum(remaining * old.newton * old.per_unit**2) < 0
    allowed = jnp.where(has_passed, 0.75, jnp.where(old.flipped, 3.0, 1 + 1e-6))
    is_nearer = _length(remaining, old) <= allowed * before
    next_step = jnp.clip(new.newton, -longest, longest)
    keeps_slope = new.regular & (_length(next_step, old) <= _MOST_GROWTH * before)
    is_close = (before < _CLOSE) & (_length(remaining, old) < _CLOSE) & new.regular
    return is_close | (is_nearer & (keeps_slope | ~old.regular))


def _has_settled(
    theta: Array, old: _Point, new: _Point, slopes: Array, se: Array, is_first: Array
) -> Array:
    """Whether Newton's step is within rounding, or is negligible and shrinking fast."""
    eps = float(jnp.finfo(theta.dtype).eps)
    rounding = (
        16 * eps * times_vector(jnp.abs(new.inverse), times_vector(jnp.abs(slopes), jnp.abs(theta)))
    )
    # On the way to an asymptote the standard error grows without end, but the steps do not shrink.
    is_shrinking = ~is_first & (_length(new.newton, new) <= 0.3 * _length(old.newton, new))
    negligible = jnp.where(is_shrinking, (1e-5 if eps < 1e-10 else 1e-3) * se, 0.0)
    return jnp.all(jnp.abs(new.newton) <= rounding + negligible)


def _share_after_success(state: _State, new: _Point) -> Array:
    """The multiple of Newton's step to try from a point that has just been accepted."""
    old = state.point
    # After a shortened step, the next may be four times as long.
    cautious = jnp.fmin(1.0, 4 * _length(state.solution.step, new) / _length(new.newton, new))
    # On a wall such as exp(theta), Newton's step is the same however far off the root is.
    is_on_wall = _length(new.newton - old.newton, old) < 0.3 * _length(old.newton, old)
    return jnp.where(state.share < 1, cautious, jnp.where(is_on_wall, 2 * state.share, 1.0))


def _as_far_as_stage(search: Array, equations: Array, slopes: Array) -> tuple[Array, Array]:
    """The equations and slopes that keep the parameters of later stages where they are."""
    size = len(equations)
    moves = (search < _FIRST_STAGE) | (jnp.arange(size) <= search - _FIRST_STAGE)
    identity = jnp.eye(size, dtype=slopes.dtype)
    return jnp.where(moves, equations, 0.0), jnp.where(moves[:, None] & moves, slopes, identity)


def _iterate(
    expand: Callable[[Array], Expansion], start: Array, size: Array, longest: Array, state: _State
) -> _State:
    last, old = state.solution, state.point
    is_first = state.trials == 0
    is_at_start = is_first & (state.search <= _FIRST_STAGE)
    theta = jnp.where(is_at_start, start, last.theta + last.step)
    _, all_equations, all_slopes, products = expand(theta)
    assert products is not None
    equations, slopes = _as_far_as_stage(state.search, all_equations, all_slopes)

    seen_signs = jnp.where(
        state.first_signs == 0, jnp.sign(jnp.diagonal(slopes)), state.first_signs
    )
    signs = jnp.where(state.search == _OWN_SIGNS, seen_signs, state.search == _SCORE_SIGNS)
    inverse, regular, flipped = signed_inverse(slopes, signs)
    se = jnp.sqrt(size * jnp.abs(jnp.diagonal(sandwich(inverse, products))))
    scale = jnp.abs(theta) + se
    per_unit = jnp.where(scale > 0, 1 / scale, 0.0)
    new = _Point(times_vector(inverse, equations), inverse, regular, flipped, per_unit)

    finite = jnp.isfinite(jnp.sum(equations + new.newton + se) + jnp.sum(slopes))
    accepted = finite & (is_first | _is_progress(old, new, equations, longest))
    settled = accepted & _has_settled(theta, old, new, slopes, se, is_first)

    # Under separation, an equation such as y - expit(theta) ends by rounding to 0 in every row.
    largest_slopes = jnp.max(jnp.abs(all_slopes), axis=1)
    first_slopes = jnp.where(is_at_start, largest_slopes, state.first_slopes)
    is_flat = largest_slopes < jnp.finfo(theta.dtype).eps ** 0.5 * first_slopes
    has_vanished = jnp.any(is_flat & (jnp.diagonal(products) == 0))

    has_ended = settled | (state.trials + 1 >= _ITERATIONS_OF_A_SEARCH)
    at_root = settled & ~has_vanished & ~flipped
    is_staged = state.search >= _FIRST_STAGE
    is_last_stage = state.search == _FIRST_STAGE + len(start) - 1
    status = first_failure(
        (is_at_start & ~finite, Status.STALLED),
        (at_root & ~regular & (state.search == _PLAIN), Status.SINGULAR),
        (~(at_root & regular) | (is_staged & ~is_last_stage), Status.NO_ROOT),
    )
    gives_up = has_ended & is_staged & (is_last_stage | ~at_root)
    goes_on = (status == Status.NO_ROOT) & ~gives_up

    share = jnp.where(is_first, 1.0, _share_after_success(state, new))
    share = jnp.where(accepted, share, state.share * state.shrink)
    point = jax.tree.map(partial(jnp.where, accepted), new, old)
    solution = Solution(
        theta=jnp.where(accepted, theta, last.theta),
        status=jnp.where(goes_on, jnp.int32(RUNNING), status),
        iterations=last.iterations + 1,
        step=jnp.clip(jnp.where(settled, 1.0, share) * point.newton, -longest, longest),
    )
    return _State(
        solution,
        point,
        share,
        shrink=jnp.where(accepted, 0.5, jnp.maximum(state.shrink**2, _LEAST_SHRINK)),
        first_slopes=first_slopes,
        first_signs=jnp.where(accepted, seen_signs, state.first_signs),
        search=state.search + has_ended,
        trials=jnp.where(has_ended, 0, state.trials + 1),
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def find_root(
    expand: Callable[[Array, Data], Expansion],
    data: Data,
    start: Array,
    size: Array,
    longest: Array,
    status: Array,
) -> Solution:
    """Solve estimating equations by Newton's method.

    Args:
        expand: Gives the equations' sum as the ``score``, minus its Jacobian as the
            ``information``, and the weighted sum of the rows' outer products as the ``meat``.
        data: A pytree of everything that the root may be differentiated with respect to.
        start: The first value of theta, as (k,).
        size: The data's total weight.
        longest: The most that one step may change each parameter. It may be infinite.
        status: The result of the checks on the data. Any but CONVERGED is returned at once.

    Returns:
        The last accepted point, with the reason for stopping there.
    """
    zeros, one = jnp.zeros_like(start), jnp.ones((), start.dtype)
    no, zero_count = jnp.array(False), jnp.zeros((), jnp.int32)
    status = jnp.where(status == Status.CONVERGED, RUNNING, status).astype(jnp.int32)
    first = _State(
        solution=Solution(start, status, zero_count, step=zeros),
        point=_Point(zeros, jnp.outer(zeros, zeros), no, no, zeros),
        share=one,
        shrink=one,
        first_slopes=zeros,
        first_signs=zeros,
        search=zero_count,
        trials=zero_count,
    )
    iterate = partial(_iterate, lambda theta: expand(theta, data), start, size, longest)
    end = lax.while_loop(lambda state: state.solution.status == RUNNING, iterate, first).solution
    # At a root the step in hand is too short to need a trial, and it doubles the right digits.
    return end._replace(theta=end.theta + jnp.where(end.status == Status.CONVERGED, end.step, 0.0))


@find_root.defjvp
def _find_root_jvp(
    expand: Callable[[Array, Data], Expansion],
    primals: tuple[Data, Array, Array, Array, Array],
    tangents: tuple[Data, Array, Array, Array, Array],
) -> tuple[Solution, Solution]:
    """The implicit function theorem: the equations stay 0 as the data change."""
    solution = find_root(expand, *primals)
    at_root, change = jax.jvp(partial(expand, solution.theta), (primals[0],), (tangents[0],))
    inverse, _ = general_inverse(at_root.information)
    no_change = jax.custom_derivatives.zero_from_primal(solution, symbolic_zeros=False)
    return solution, no_change._replace(theta=times_vector(inverse, change.score))
