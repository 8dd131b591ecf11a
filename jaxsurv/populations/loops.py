"""Derivatives for loops that stop when they are done, which JAX cannot run backward."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsurv.core.numerics.linalg import EXACT

State = TypeVar("State")
Flat = Callable[..., list[Array]]  # a function from arrays to a list of arrays
_TURNS_IN_A_BLOCK = 64
_FEW_INPUTS = 16  # up to so many, a pass forward for each is cheaper than a pass backward


def _opened(function: Callable[[State], State], example: State) -> tuple[Flat, list[Array]]:
    """The function on flat arrays, of which the first are all that it closes over; and those.

    A rule for derivatives sees only its arguments, so nothing may stay in a closure.
    """
    traced = jax.make_jaxpr(function)(example)
    jaxpr, count = traced.jaxpr, len(traced.consts)

    def opened(*arrays: Array) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr, arrays[:count], *arrays[count:])

    return opened, list(traced.consts)


def _moving(changes: Sequence[Array | SymbolicZero]) -> list[int]:
    return [k for k, change in enumerate(changes) if not isinstance(change, SymbolicZero)]


def _of_some(function: Flat, values: Sequence[Array], moving: list[int]) -> Flat:
    """The function of the arguments in those places, with the rest held at their values."""

    def restricted(*varied: Array) -> list[Array]:
        replaced = dict(zip(moving, varied, strict=True))
        return function(*(replaced.get(k, value) for k, value in enumerate(values)))

    return restricted


def _jvp(
    function: Flat, values: Sequence[Array], changes: Sequence[Array]
) -> tuple[list[Array], list[Array]]:
    moving = _moving(changes)
    restricted = _of_some(function, values, moving)
    return jax.jvp(restricted, [values[k] for k in moving], [changes[k] for k in moving])


def _is_float(value: Array) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating)


def _with_jacobians(function: Flat, moving: list[int]) -> Flat:
    """Its results, followed by each float result's Jacobian in each of those arguments."""

    def extended(*values: Array) -> list[Array]:
        def floats_and_all(varied: list[Array]) -> tuple[list[Array], list[Array]]:
            results = _of_some(function, values, moving)(*varied)
            return list(filter(_is_float, results)), results

        jacobians, results = jax.jacfwd(floats_and_all, has_aux=True)([values[k] for k in moving])
        return [*results, *jax.tree.leaves(jacobians)]

    return extended


def _reversible(function: Flat, stand_in: Flat) -> Flat:
    """A function that has only forward derivatives, given both kinds to any order.

    With few inputs its whole Jacobian is found forward, and a product with that can be reversed.
    With many, the derivative is that of ``stand_in``, which has the same value and can be reversed.
    """

    def derivative(
        values: Sequence[Array], changes: Sequence[Array]
    ) -> tuple[list[Array], list[Array]]:
        moving = _moving(changes)
        if sum(jnp.size(values[k]) for k in moving) > _FEW_INPUTS:
            return _jvp(stand_in, values, changes)
        extended = _reversible(_with_jacobians(function, moving), _with_jacobians(stand_in, moving))
        remaining = list(extended(*values))
        results = [remaining.pop(0) for _ in jax.eval_shape(function, *values)]

        def change_in(result: Array) -> Array:
            if not _is_float(result):
                return np.zeros(result.shape, jax.dtypes.float0)  # type: ignore[return-value]
            total = jnp.zeros_like(result)
            for change in (changes[k] for k in moving):
                jacobian, change = remaining.pop(0), change.astype(result.dtype)
                total += jnp.tensordot(jacobian, change, change.ndim, precision=EXACT)
            return total

        return results, [change_in(result) for result in results]

    differentiable = jax.custom_jvp(function)
    differentiable.defjvp(derivative, symbolic_zeros=True)
    return differentiable


def with_derivative_from(step: Callable[[Array], Array], value: Array) -> Array:
    """``step(value)``, for a step that changes only the derivative. It runs only for that."""
    opened, captured = _opened(step, value)
    unchanged = jax.custom_jvp(lambda *arrays: [arrays[-1]])
    unchanged.defjvp(lambda values, changes: _jvp(opened, values, changes), symbolic_zeros=True)
    return unchanged(*captured, value)[0]


def bounded_loop(
    unfinished: Callable[[State], Array],
    advance: Callable[[Array, State], State],
    first: State,
    most_turns: int,
) -> State:
    """Apply ``advance`` while the state is ``unfinished``, at most ``most_turns`` times.

    It is an ordinary while loop, which costs only the turns that it takes. Only a derivative in
    many inputs needs the bound: that comes from scans which skip the spare turns.

    Args:
        unfinished: Gives one true or false. It must read nothing but the state.
        advance: Gives the next state from the turn's number and the state. It may close over
            values that are being differentiated.
        first: The state to start from, a pytree of arrays.
        most_turns: The bound, a multiple of 64.
    """
    start, tree = jax.tree.flatten((jnp.int32(0), first))
    turn, captured = _opened(
        lambda counted: (counted[0] + 1, advance(*counted)), jax.tree.unflatten(tree, start)
    )
    split = len(captured)

    def going(leaves: list[Array]) -> Array:
        count, state = jax.tree.unflatten(tree, leaves)
        return (count < most_turns) & unfinished(state)  # type: ignore[no-any-return]

    def by_while(*arrays: Array) -> list[Array]:
        return lax.while_loop(going, lambda now: turn(*arrays[:split], *now), [*arrays[split:]])

    def repeated(step: Flat, times: int) -> Flat:
        # The checkpoint keeps only each turn's state for the backward pass, not all that it made.
        @jax.checkpoint
        def unless_finished(leaves: list[Array], _: None) -> tuple[list[Array], None]:
            return lax.cond(going(leaves), step, lambda same: same, leaves), None

        return lambda leaves: lax.scan(unless_finished, leaves, length=times)[0]

    def by_scans(*arrays: Array) -> list[Array]:
        block = repeated(lambda now: turn(*arrays[:split], *now), _TURNS_IN_A_BLOCK)
        return repeated(block, most_turns // _TURNS_IN_A_BLOCK)([*arrays[split:]])

    last = _reversible(by_while, by_scans)(*captured, *start)
    return jax.tree.unflatten(tree, last)[1]  # type: ignore[no-any-return]
