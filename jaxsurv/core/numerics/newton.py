"""A safeguarded Newton solver that reports a status and never raises inside a batch."""

import enum
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.numerics.linalg import definite_inverse

MAX_ITERATIONS = 100
_PATIENCE = 20  # iterations, before a likelihood above its ceiling is given up
_STEEP = 1e3  # the gain that a step promises for each row, far from any maximum
_RUNNING = -1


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
}


class Expansion(NamedTuple):
    """A log-likelihood to second order. ``meat`` is the sum of the scores' outer products."""

    value: Array
    score: Array
    information: Array
    meat: Array | None = None


class Solution(NamedTuple):
    """Where the solver stopped. ``step`` shows which parameters were still moving."""

    theta: Array
    status: Array
    iterations: Array
    step: Array


class _State(NamedTuple):
    solution: Solution
    value: Array
    slope: Array  # of the log-likelihood along the step
    flat: Array  # consecutive iterations that moved without gaining
    stretch: Array  # the step as a multiple of Newton's


def _maximise(
    expand: Callable[[Array], Expansion], start: Array, size: Array, ceiling: Array, status: Array
) -> Any:
    eps = float(jnp.finfo(start.dtype).eps)
    # The square of a step's length, in units of one row's information. The error left after that
    # step is of this order; the caller's own last step squares it again.
    tolerance, level = (1e-8, 1e-10) if eps < 1e-10 else (1e-5, 1e-6)

    def iterate(state: _State) -> _State:
        old = state.solution
        theta = old.theta + old.step
        value, score, information, _ = expand(theta)
        inverse, definite = definite_inverse(information)
        step = jnp.sum(inverse * score[None, :], axis=1)
        decrement = jnp.sum(score * step)
        length = jnp.max(jnp.abs(step) / (1 + jnp.abs(theta)), initial=0.0)

        noise = 64 * eps * (jnp.abs(value) + size)
        finite = jnp.isfinite(value + decrement + jnp.sum(information))
        accept = finite & (value >= state.value + 1e-4 * state.slope - noise)
        settled = accept & (decrement < tolerance * size) & (length < 3 * tolerance**0.5)
        flat = jnp.where(accept, jnp.where(decrement < level * size, state.flat + 1, 0), state.flat)

        # A rejected step shrinks to the top of the parabola through what is known along it.
        parabola = 0.5 * state.slope / (state.value + state.slope - value)
        shrink = jnp.where(finite, jnp.clip(parabola, 0.1, 0.5), 0.1)
        # On an exponential wall each step falls short in the same way, so the steps double.
        steep = accept & (state.slope > 0) & (decrement > _STEEP * size)
        stretch = jnp.where(steep, 2 * state.stretch, 1.0)
        cap = jnp.minimum(stretch, 2 / length)
        step = jnp.where(accept, cap * step, shrink * old.step)
        slope = jnp.where(accept, cap * decrement, shrink * state.slope)
        stalled = ~accept & ~(jnp.max(jnp.abs(step), initial=0.0) > eps**0.75)

        status = jnp.where(old.iterations + 1 >= MAX_ITERATIONS, Status.ITERATION_LIMIT, _RUNNING)
        status = jnp.where(stalled, Status.STALLED, status)
        soaring = accept & (value > ceiling) & (old.iterations >= _PATIENCE)
        status = jnp.where(soaring, Status.UNBOUNDED, status)
        status = jnp.where(
            flat >= 3, jnp.where(definite, Status.UNBOUNDED, Status.SINGULAR), status
        )
        status = jnp.where(settled, jnp.where(definite, Status.CONVERGED, Status.SINGULAR), status)
        theta = jnp.where(accept, theta, old.theta)
        solution = Solution(theta, status.astype(jnp.int32), old.iterations + 1, step)
        return _State(solution, jnp.where(accept, value, state.value), slope, flat, stretch)

    zero, count = jnp.zeros((), start.dtype), jnp.zeros((), jnp.int32)
    status = jnp.where(status == Status.CONVERGED, _RUNNING, status).astype(jnp.int32)
    first = _State(
        Solution(start, status, count, jnp.zeros_like(start)), zero - jnp.inf, zero, count, zero + 1
    )
    end = lax.while_loop(lambda state: state.solution.status == _RUNNING, iterate, first).solution
    return end._replace(theta=end.theta + jnp.where(end.status == Status.CONVERGED, end.step, 0.0))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def maximise(
    expand: Callable[[Array, Any], Expansion],
    data: Any,
    start: Array,
    size: Array,
    ceiling: Array,
    status: Array,
) -> Solution:
    """Maximise ``expand(theta, data).value`` from ``start``.

    Each iteration is one evaluation, whether it tries a new step or a shortened one, so replicates
    in a batch never wait for each other's line searches. ``size`` is the total weight, which scales
    the tolerances. A value that goes on rising past ``ceiling`` is taken to have no maximum.
    A ``status`` other than CONVERGED is returned at once, with no iterations.
    Derivatives with respect to ``data`` come from the implicit function theorem.
    """
    return _maximise(lambda theta: expand(theta, data), start, size, ceiling, status)


@maximise.defjvp
def _maximise_jvp(expand: Callable[..., Expansion], primals: Any, tangents: Any) -> Any:
    solution = maximise(expand, *primals)
    at, change = jax.jvp(lambda data: expand(solution.theta, data), primals[:1], tangents[:1])
    moved = jnp.sum(definite_inverse(at.information)[0] * change.score[None, :], axis=1)
    still = jax.custom_derivatives.zero_from_primal(solution, symbolic_zeros=False)
    return solution, still._replace(theta=moved)


def first_failure(*checks: tuple[Array | bool, Status]) -> Array:
    """The status of the first check that failed, or CONVERGED if none did."""
    status = jnp.asarray(Status.CONVERGED, jnp.int32)
    for failed, reason in reversed(checks):
        status = jnp.where(failed, jnp.int32(reason), status)
    return status
