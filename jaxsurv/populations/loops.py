"""Derivatives for loops that stop when they are done, which JAX cannot run backward."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

State = TypeVar("State")
Counted = tuple[Array, Any]  # the number of a turn, and the state at its start
_TURNS_IN_A_BLOCK = 64


def _opened(function: Callable[[State], State], example: State) -> tuple[Any, list[Array]]:
    """The function with all that it closes over as a second argument, and the values of that.

    A rule for derivatives sees only its arguments, so nothing may stay in a closure.
    """
    traced = jax.make_jaxpr(function)(example)
    jaxpr, tree = traced.jaxpr, jax.tree.structure(example)

    def opened(state: State, captured: list[Array]) -> Any:
        leaves = jax.core.eval_jaxpr(jaxpr, captured, *jax.tree.leaves(state))
        return jax.tree.unflatten(tree, leaves)

    return opened, list(traced.consts)


def _with_stand_in(function: Callable[..., Any], stand_in: Callable[..., Any]) -> Any:
    """``function``, whose derivatives are those of ``stand_in``, which has the same value."""

    def derivative(primals: Any, tangents: Any) -> Any:
        values, tree = jax.tree.flatten(primals)
        changes = jax.tree.leaves(tangents)
        moving = [k for k, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

        def of_moving(*varied: Array) -> Any:
            replaced = dict(zip(moving, varied, strict=True))
            leaves = [replaced.get(k, value) for k, value in enumerate(values)]
            return stand_in(*jax.tree.unflatten(tree, leaves))

        return jax.jvp(of_moving, [values[k] for k in moving], [changes[k] for k in moving])

    differentiable = jax.custom_jvp(function)
    differentiable.defjvp(derivative, symbolic_zeros=True)
    return differentiable


def with_derivative_from(step: Callable[[Array], Array], value: Array) -> Array:
    """``step(value)``, for a step that changes only the derivative. It runs only for that."""
    opened, captured = _opened(step, value)
    return _with_stand_in(lambda same, _: same, opened)(value, captured)  # type: ignore[no-any-return]


def bounded_loop(
    unfinished: Callable[[State], Array],
    advance: Callable[[Array, State], State],
    first: State,
    most_turns: int,
) -> State:
    """Apply ``advance`` while the state is ``unfinished``, at most ``most_turns`` times.

    The value comes from an ordinary while loop, which costs only the turns that it takes. A
    derivative comes from scans that skip the spare turns.

    Args:
        unfinished: Gives one true or false. It must read nothing but the state.
        advance: Gives the next state from the turn's number and the state. It may close over
            values that are being differentiated.
        first: The state to start from, a pytree of arrays.
        most_turns: The bound, a multiple of 64.
    """
    start = jnp.int32(0), first
    turn, captured = _opened(lambda counted: (counted[0] + 1, advance(*counted)), start)

    def going(counted: Counted) -> Array:
        return (counted[0] < most_turns) & unfinished(counted[1])

    def by_while(counted: Counted, captured: list[Array]) -> Counted:
        return lax.while_loop(going, lambda counted: turn(counted, captured), counted)

    def repeated(step: Callable[[Counted], Counted], times: int) -> Callable[[Counted], Counted]:
        # The checkpoint keeps only each turn's state for the backward pass, not all that it made.
        @jax.checkpoint
        def unless_finished(counted: Counted, _: None) -> tuple[Counted, None]:
            return lax.cond(going(counted), step, lambda same: same, counted), None

        return lambda counted: lax.scan(unless_finished, counted, length=times)[0]

    def by_scans(counted: Counted, captured: list[Array]) -> Counted:
        block = repeated(lambda counted: turn(counted, captured), _TURNS_IN_A_BLOCK)
        return repeated(block, most_turns // _TURNS_IN_A_BLOCK)(counted)

    return _with_stand_in(by_while, by_scans)(start, captured)[1]  # type: ignore[no-any-return]
