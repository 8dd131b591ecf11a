"""Derivatives for loops that stop when they are done, which JAX cannot run backward.

JAX differentiates a ``while_loop`` in forward mode only, so ``jax.grad`` fails on one.
``bounded_loop`` is a while loop on which it works. ``with_derivative_from`` is for a search whose
result has a simpler derivative than the loop that found it.

As in JAX, a *tangent* is the derivative of a value in one direction. An input that is not being
differentiated has a ``SymbolicZero`` for its tangent.
"""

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


def _without_closure(
    function: Callable[[State], State], example: State
) -> tuple[Flat, list[Array]]:
    """The function on flat arrays, and the arrays that it closed over, which it now takes first.

    A rule for derivatives sees only its arguments, so nothing may stay in a closure.
    """
    traced = jax.make_jaxpr(function)(example)
    jaxpr, captured_count = traced.jaxpr, len(traced.consts)

    def opened(*arrays: Array) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr, arrays[:captured_count], *arrays[captured_count:])

    return opened, list(traced.consts)


def _moving(tangents: Sequence[Array | SymbolicZero]) -> list[int]:
    """The positions of the inputs that are being differentiated."""
    return [k for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]


def _restricted(function: Flat, values: Sequence[Array], moving: list[int]) -> Flat:
    """The function of the arguments in those positions, with the rest held at their values."""

    def restricted(*varied: Array) -> list[Array]:
        replaced = dict(zip(moving, varied, strict=True))
        return function(*(replaced.get(k, value) for k, value in enumerate(values)))

    return restricted


def _jvp(
    function: Flat, values: Sequence[Array], tangents: Sequence[Array]
) -> tuple[list[Array], list[Array]]:
    """``jax.jvp``, for tangents of which some may be symbolic zeros."""
    moving = _moving(tangents)
    restricted = _restricted(function, values, moving)
    return jax.jvp(restricted, [values[k] for k in moving], [tangents[k] for k in moving])


def _is_float(value: Array) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating)


def _with_jacobians(function: Flat, moving: list[int]) -> Flat:
    """Its results, followed by each float result's Jacobian in each of those arguments."""

    def extended(*values: Array) -> list[Array]:
        def floats_and_all(varied: list[Array]) -> tuple[list[Array], list[Array]]:
            results = _restricted(function, values, moving)(*varied)
            return [result for result in results if _is_float(result)], results

        jacobians, results = jax.jacfwd(floats_and_all, has_aux=True)([values[k] for k in moving])
        return [*results, *jax.tree.leaves(jacobians)]

    return extended


def _reversible(function: Flat, stand_in: Flat) -> Flat:
    """A function that has only forward derivatives, given both kinds to any order.

    With few inputs its whole Jacobian is found forward, and a product with that can be reversed.
    With many, the derivative is that of ``stand_in``, which has the same value and can be reversed.
    """

    def derivative(
        values: Sequence[Array], tangents: Sequence[Array]
    ) -> tuple[list[Array], list[Array]]:
        moving = _moving(tangents)
        if sum(jnp.size(values[k]) for k in moving) > _FEW_INPUTS:
            return _jvp(stand_in, values, tangents)
        # The Jacobians come from a loop too, so they are made reversible for the next derivative.
        extended = _reversible(_with_jacobians(function, moving), _with_jacobians(stand_in, moving))
        outputs = extended(*values)
        result_count = len(jax.eval_shape(function, *values))
        results, jacobians = outputs[:result_count], iter(outputs[result_count:])

        def tangent_of(result: Array) -> Array:
            if not _is_float(result):  # JAX has a type of its own for the tangent of an integer
                return np.zeros(result.shape, jax.dtypes.float0)  # type: ignore[return-value]
            total = jnp.zeros_like(result)
            for k in moving:
                tangent = tangents[k].astype(result.dtype)
                total += jnp.tensordot(next(jacobians), tangent, tangent.ndim, precision=EXACT)
            return total

        return results, [tangent_of(result) for result in results]

    differentiable = jax.custom_jvp(function)
    differentiable.defjvp(derivative, symbolic_zeros=True)
    return differentiable


def with_derivative_from(step: Callable[[Array], Array], value: Array) -> Array:
    """``step(value)``, for a step that changes only the derivative. It runs only for that."""
    opened, captured = _without_closure(step, value)
    unchanged = jax.custom_jvp(lambda *arrays: [arrays[-1]])  # the last argument is the value
    unchanged.defjvp(lambda values, tangents: _jvp(opened, values, tangents), symbolic_zeros=True)
    (result,) = unchanged(*captured, value)
    return result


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

    Returns:
        The last state.
    """

    def counted_turn(counted: tuple[Array, State]) -> tuple[Array, State]:
        count, state = counted
        return count + 1, advance(count, state)

    counted_first = (jnp.int32(0), first)
    first_leaves, structure = jax.tree.flatten(counted_first)
    turn, captured = _without_closure(counted_turn, counted_first)
    captured_count = len(captured)

    def goes_on(leaves: list[Array]) -> Array:
        count, state = jax.tree.unflatten(structure, leaves)
        return (count < most_turns) & unfinished(state)

    def by_while(*arrays: Array) -> list[Array]:
        constants, start = arrays[:captured_count], list(arrays[captured_count:])
        return lax.while_loop(goes_on, lambda leaves: turn(*constants, *leaves), start)

    def repeated(step: Flat, times: int) -> Flat:
        # The checkpoint keeps only each turn's state for the backward pass, not all that it made.
        @jax.checkpoint
        def unless_finished(leaves: list[Array], _: None) -> tuple[list[Array], None]:
            return lax.cond(goes_on(leaves), step, lambda same: same, leaves), None

        return lambda leaves: lax.scan(unless_finished, leaves, length=times)[0]

    def by_scans(*arrays: Array) -> list[Array]:
        # A scan of scans skips spare turns a block at a time, and keeps far fewer states.
        constants, start = arrays[:captured_count], list(arrays[captured_count:])
        block = repeated(lambda leaves: turn(*constants, *leaves), _TURNS_IN_A_BLOCK)
        return repeated(block, most_turns // _TURNS_IN_A_BLOCK)(start)

    last_leaves = _reversible(by_while, by_scans)(*captured, *first_leaves)
    _, last = jax.tree.unflatten(structure, last_leaves)
    return last
