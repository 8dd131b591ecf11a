"""A safeguarded Newton solver that reports a status and never raises inside a batch.

In a batch, a loop runs until its slowest replicate is done, so a line search inside each iteration
would make all of them wait for it. Here each iteration evaluates the log-likelihood exactly once,
at a trial point, and then does one of two things:

- If the point is good enough, it is accepted, and the next trial is a Newton step from there.
- If not, the next trial is a shorter step from the last accepted point.

The parameters are on a working scale (see ``scaling``), where 1 is a large change in any of them.
``size`` is the data's total weight, so a tolerance times ``size`` means the same for every n.
"""

import enum
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.numerics.linalg import definite_inverse, times_vector

MAX_ITERATIONS = 100

RUNNING = -1  # The status of a search that has not ended.
_ARMIJO = 1e-4  # The share of its promised gain that a step must deliver.
_LONGEST_STEP = 2  # No step changes a parameter by more than this times 1 + |parameter|.
_STEEP = 1e3  # A step that promises this gain for each row is far from any maximum.
_FLAT_STEPS = 3  # So many steps in a row that move without gaining end the search.
_PATIENCE = 20  # The iterations before a likelihood above its ceiling is given up.

Data = TypeVar("Data")


class Status(enum.IntEnum):
    """How a fit ended. Only ``CONVERGED`` gives usable estimates."""

    CONVERGED = 0
    INVALID_DATA = 1
    NO_EVENTS = 2
    UNBOUNDED = 3
    SINGULAR = 4
    ITERATION_LIMIT = 5
    STALLED = 6
    OVERFLOW = 7
    NO_ROOT = 8
    NOT_SMOOTH = 9
    BAD_START = 10
    NO_PENALTY = 11

    @property
    def message(self) -> str:
        """The reason in words."""
        return REASONS[self]


REASONS: dict[int, str] = {
    Status.CONVERGED: "converged",
    Status.INVALID_DATA: "the data hold a missing, infinite or out-of-range value",
    Status.NO_EVENTS: "there are no events",
    Status.UNBOUNDED: "the likelihood has no finite maximum (separation, or too few events)",
    Status.SINGULAR: "the information is singular (collinear or unidentified parameters)",
    Status.ITERATION_LIMIT: "the likelihood was still rising at the iteration limit",
    Status.STALLED: "no step raised the likelihood, or it is not finite",
    Status.OVERFLOW: "the maximum was found, but its parameters overflow in the data's units",
    Status.NO_ROOT: (
        "the equations have no root near the start (check that they are right and stay finite, or "
        "give another start)"
    ),
    Status.NOT_SMOOTH: (
        "an equation or the score jumps as the parameters move, so the sandwich does not hold "
        "(smooth the step, as with a sigmoid)"
    ),
    Status.BAD_START: (
        "the function or a derivative is NaN or infinite at the start (change start, list the "
        "parameters that are positive, and keep both branches of a jnp.where finite)"
    ),
    Status.NO_PENALTY: "the search found no penalty that gives the df or the variance it sought",
}


class Expansion(NamedTuple):
    """A log-likelihood to second order, at one value of its k parameters."""

    value: Array
    score: Array  # (k,), the gradient
    information: Array  # (k, k), minus the Hessian
    meat: Array | None = None  # (k, k), the sum of the rows' scores' outer products, if asked for


class Ascent(NamedTuple):
    """What an ``Expansion`` comes to, for a model that finds Newton's step in a way of its own."""

    value: Array
    score: Array  # (k,)
    step: Array  # (k,), the inverse of the information times the score
    definite: Array  # whether the information is positive definite


class Solution(NamedTuple):
    """Where the solver stopped, and why."""

    theta: Array
    status: Array
    iterations: Array
    step: Array  # The next step. After a failure, it shows which parameters were still moving.


class _State(NamedTuple):
    """What one iteration hands to the next, whose trial point is ``theta + step``."""

    solution: Solution
    value: Array  # the log-likelihood at theta, the last accepted point
    slope: Array  # its derivative along the step: the gain that a straight line would promise
    flat_steps: Array  # how many accepted steps in a row have promised next to nothing
    stretch: Array  # the step as a multiple of Newton's, before the limit on its length


class _Tolerances(NamedTuple):
    """The thresholds for one floating-point type."""

    eps: float
    # A bound on the decrement for each row, which is the squared length of Newton's step in units
    # of one row's information. The error left after that step is of this order, and the caller's
    # own last step squares it again.
    settled: float
    flat: float  # A decrement for each row below this is no gain at all.


def _tolerances(like: Array) -> _Tolerances:
    eps = float(jnp.finfo(like.dtype).eps)
    is_float64 = eps < 1e-10
    if is_float64:
        return _Tolerances(eps, settled=1e-8, flat=1e-10)
    return _Tolerances(eps, settled=1e-5, flat=1e-6)


class _Trial(NamedTuple):
    """A trial point, and Newton's step from it."""

    theta: Array
    value: Array
    step: Array
    decrement: Array  # score' step, which is twice the gain if the log-likelihood is quadratic
    length: Array  # the step's largest change in a parameter, relative to 1 + |parameter|
    definite: Array  # whether the information is positive definite
    finite: Array  # whether the value and its derivatives are all finite
    accepted: Array


def _try_step(expand: Callable[[Array], Expansion | Ascent], state: _State, size: Array) -> _Trial:
    """Evaluate the log-likelihood at the next trial point, and decide whether to move there."""
    theta = state.solution.theta + state.solution.step
    expansion = expand(theta)
    if isinstance(expansion, Ascent):
        value, score, step, definite = expansion
        information = step  # which is finite only if the information is
    else:
        value, score, information, _ = expansion
        # Where the log-likelihood is not concave, this inverse is altered so that the step climbs.
        inverse, definite = definite_inverse(information)
        step = times_vector(inverse, score)
    decrement = jnp.sum(score * step)
    length = jnp.max(jnp.abs(step) / (1 + jnp.abs(theta)), initial=0.0)

    # Armijo's rule, less an allowance for rounding. Close to the maximum a true gain is smaller
    # than the rounding error of the sum over rows, and a sound step must not be refused for that.
    rounding = 64 * _tolerances(theta).eps * (jnp.abs(value) + size)
    finite = jnp.isfinite(value + decrement + jnp.sum(information))
    accepted = finite & (value >= state.value + _ARMIJO * state.slope - rounding)
    return _Trial(theta, value, step, decrement, length, definite, finite, accepted)


def _has_settled(trial: _Trial, size: Array) -> Array:
    """Whether the trial point is a maximum.

    A small gain does not show that. Under separation the gain vanishes while a coefficient walks
    on towards infinity, so the step must be short as well.
    """
    tolerance = _tolerances(trial.theta).settled
    return (
        trial.accepted & (trial.decrement < tolerance * size) & (trial.length < 3 * tolerance**0.5)
    )


def _count_flat_steps(state: _State, trial: _Trial, size: Array) -> Array:
    """The run of accepted steps that gain nothing. A refused step leaves the count as it is."""
    is_flat = trial.decrement < _tolerances(trial.theta).flat * size
    return jnp.where(trial.accepted, jnp.where(is_flat, state.flat_steps + 1, 0), state.flat_steps)


def _next_step(state: _State, trial: _Trial, size: Array) -> tuple[Array, Array, Array]:
    """The next step to try, with its slope and its stretch."""
    # A refused step shrinks to the top of the parabola through the two values and the slope along
    # it. It is at least halved, so that the search ends, and keeps at least a tenth, since a very
    # low value says little about where the top is.
    top_of_parabola = 0.5 * state.slope / (state.value + state.slope - trial.value)
    shrink = jnp.where(trial.finite, jnp.clip(top_of_parabola, 0.1, 0.5), 0.1)

    # On a wall such as -exp(theta), Newton's step is 1 however far off the maximum is. So while
    # the climb stays steep, each step is doubled. The slope is 0 at the start, which is no step.
    is_steep = trial.accepted & (state.slope > 0) & (trial.decrement > _STEEP * size)
    stretch = jnp.where(is_steep, 2 * state.stretch, 1.0)
    # Nearly singular information gives a huge step, which would take many iterations to shrink.
    multiple = jnp.minimum(stretch, _LONGEST_STEP / trial.length)

    step = jnp.where(trial.accepted, multiple * trial.step, shrink * state.solution.step)
    slope = jnp.where(trial.accepted, multiple * trial.decrement, shrink * state.slope)
    return step, slope, stretch


def _verdict(
    trial: _Trial,
    next_step: Array,
    settled: Array,
    flat_steps: Array,
    iterations: Array,
    ceiling: Array,
) -> Array:
    """The status after this trial, which follows ``iterations`` others. A later rule overrules."""
    # "Not longer than" also holds for a step of NaN.
    shortest_step = _tolerances(trial.theta).eps ** 0.75
    stalled = ~trial.accepted & ~(jnp.max(jnp.abs(next_step), initial=0.0) > shortest_step)

    status = jnp.where(iterations + 1 >= MAX_ITERATIONS, Status.ITERATION_LIMIT, RUNNING)
    status = jnp.where(stalled, Status.STALLED, status)

    # A density that collapses on to the data gains without end, so its steps are never flat.
    soaring = trial.accepted & (trial.value > ceiling) & (iterations >= _PATIENCE)
    status = jnp.where(soaring, Status.UNBOUNDED, status)

    # Moving without gaining follows either an asymptote, or a ridge on which nothing changes.
    drifting = flat_steps >= _FLAT_STEPS
    status = jnp.where(
        drifting, jnp.where(trial.definite, Status.UNBOUNDED, Status.SINGULAR), status
    )
    return jnp.where(settled, jnp.where(trial.definite, Status.CONVERGED, Status.SINGULAR), status)


def _maximise(
    expand: Callable[[Array], Expansion | Ascent],
    start: Array,
    size: Array,
    ceiling: Array,
    status: Array,
) -> Solution:
    def is_running(state: _State) -> Array:
        return state.solution.status == RUNNING

    def iterate(state: _State) -> _State:
        old = state.solution
        trial = _try_step(expand, state, size)
        settled = _has_settled(trial, size)
        flat_steps = _count_flat_steps(state, trial, size)
        step, slope, stretch = _next_step(state, trial, size)
        status = _verdict(trial, step, settled, flat_steps, old.iterations, ceiling)
        theta = jnp.where(trial.accepted, trial.theta, old.theta)
        solution = Solution(theta, status.astype(jnp.int32), old.iterations + 1, step)
        value = jnp.where(trial.accepted, trial.value, state.value)
        return _State(solution, value, slope, flat_steps, stretch)

    zero = jnp.zeros((), start.dtype)
    zero_count = jnp.zeros((), jnp.int32)
    status = jnp.where(status == Status.CONVERGED, RUNNING, status).astype(jnp.int32)
    # The first trial is a step of 0 from a value of -inf, so any finite start is accepted.
    first = _State(
        solution=Solution(start, status, iterations=zero_count, step=jnp.zeros_like(start)),
        value=zero - jnp.inf,
        slope=zero,
        flat_steps=zero_count,
        stretch=zero + 1,
    )
    end = lax.while_loop(is_running, iterate, first).solution
    # At a maximum the step in hand is too short to need a trial, and it doubles the right digits.
    last_step = jnp.where(end.status == Status.CONVERGED, end.step, 0.0)
    return end._replace(theta=end.theta + last_step)


def ascend(ascent: Callable[[Array], Ascent], start: Array, size: Array, status: Array) -> Solution:
    """``maximise`` for a model too wide for its information to be built. It has no derivative."""
    return _maximise(ascent, start, size, jnp.full_like(size, jnp.inf), status)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def maximise(
    expand: Callable[[Array, Data], Expansion],
    data: Data,
    start: Array,
    size: Array,
    ceiling: Array,
    status: Array,
) -> Solution:
    """Maximise ``expand(theta, data).value`` by Newton's method.

    Args:
        expand: Gives the log-likelihood, score and information.
        data: A pytree of everything that the estimate may be differentiated with respect to.
        start: The first value of theta, as (k,).
        size: The data's total weight, which scales the tolerances.
        ceiling: A log-likelihood that goes on rising past this is taken to have no maximum.
        status: The result of the checks on the data. Any but CONVERGED is returned at once, with
            no iterations.

    Returns:
        The last accepted point, with the reason for stopping there.
    """
    return _maximise(lambda theta: expand(theta, data), start, size, ceiling, status)


@maximise.defjvp
def _maximise_jvp(
    expand: Callable[[Array, Data], Expansion],
    primals: tuple[Data, Array, Array, Array, Array],
    tangents: tuple[Data, Array, Array, Array, Array],
) -> tuple[Solution, Solution]:
    """The implicit function theorem, which spares differentiating the iterations.

    The score stays 0 as the data change, so d theta = information^-1 d score.
    """
    solution = maximise(expand, *primals)
    data, data_change = primals[0], tangents[0]
    at_maximum, change = jax.jvp(lambda data: expand(solution.theta, data), (data,), (data_change,))
    inverse, _ = definite_inverse(at_maximum.information)
    theta_change = times_vector(inverse, change.score)
    no_change = jax.custom_derivatives.zero_from_primal(solution, symbolic_zeros=False)
    return solution, no_change._replace(theta=theta_change)


def first_failure(*checks: tuple[Array | bool, Status]) -> Array:
    """The status of the first check that failed, or CONVERGED if none did.

    Each check is a pair: whether it failed, and the status that says so.
    """
    status = jnp.asarray(Status.CONVERGED, jnp.int32)
    for failed, reason in reversed(checks):
        status = jnp.where(failed, jnp.int32(reason), status)
    return status
