"""Follow a comparison with NaN to a trial's outputs, as R follows NA.

``p_value < 0.05`` is false when the test failed, which would pass for a test that did not reject.
So each value that such a comparison may reach gets a *mask* of its own shape, which is true where
the value is really unknown. The functions here compute the masks in JAX, as a part of the trial.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal, Var

from jaxsurv.core.jaxprs import type_of

_ORDERINGS = {"lt", "le", "gt", "ge", "argmax", "argmin"}
# These put the elements of their arguments in new places, and compute nothing.
_MOVES = {
    *("slice", "squeeze", "reshape", "broadcast_in_dim", "transpose", "rev", "split"),
    *("tile", "concatenate", "stack", "unstack"),
}
_LOOKUPS = {"gather", "dynamic_slice"}
_LOGIC = {"and", "or", "reduce_and", "reduce_or"}


class Watched(NamedTuple):
    """An equation whose results may be unknown."""

    equation: JaxprEqn
    compares: bool  # whether a NaN among its own arguments makes them so


def hides_nan(equation: JaxprEqn) -> bool:
    """Whether it gives an ordinary value for NaN."""
    return equation.primitive.name in _ORDERINGS and type_of(equation.invars[0]).dtype.kind == "f"


def _spread(mask: Array, shape: tuple[int, ...]) -> Array:
    """A mask in another shape: in place along the leading axes that match, any over the rest."""
    if mask.shape == shape:
        return mask
    matching = 0
    while matching < min(mask.ndim, len(shape)) and mask.shape[matching] == shape[matching]:
        matching += 1
    if matching < mask.ndim:
        mask = jnp.any(mask, axis=range(matching, mask.ndim))
    return lax.broadcast_in_dim(mask, shape, range(matching))


def _moved(equation: JaxprEqn, masks: Sequence[Array]) -> list[Array]:
    """The masks move as the values do."""
    moved = equation.primitive.bind(*masks, **equation.params)
    return list(moved) if equation.primitive.multiple_results else [moved]


def _looked_up(equation: JaxprEqn, args: Sequence[Array], masks: Sequence[Array]) -> Array:
    """An element is unknown if the one that it was taken from is, or if its index is."""
    _, *indices = args
    table_mask, *index_masks = masks
    parameters = equation.params
    if equation.primitive.name == "gather":
        parameters = {**parameters, "fill_value": False}
    taken = equation.primitive.bind(table_mask, *indices, **parameters)
    shape = type_of(equation.outvars[0]).shape
    return reduce(lax.bitwise_or, (_spread(mask, shape) for mask in index_masks), taken)


def _selected(args: Sequence[Array], masks: Sequence[Array]) -> Array:
    """A choice is unknown if its condition is, or if the case that it chose is."""
    condition_mask, *case_masks = masks
    return condition_mask | lax.select_n(args[0], *case_masks)


def _by_logic(equation: JaxprEqn, args: Sequence[Array], masks: Sequence[Array]) -> Array:
    """One known value can decide: NA & FALSE is FALSE, and NA | TRUE is TRUE."""
    name = equation.primitive.name
    deciding_value = name in ("or", "reduce_or")
    decides = [~mask & (value == deciding_value) for value, mask in zip(args, masks, strict=True)]
    if name in ("and", "or"):
        return (masks[0] | masks[1]) & ~decides[0] & ~decides[1]
    axes = equation.params["axes"]
    return jnp.any(masks[0], axes) & ~jnp.any(decides[0], axes)


def _through(
    equation: JaxprEqn, args: Sequence[Array], masks: Sequence[Array | None]
) -> list[Array]:
    """The masks of an equation's results. An argument that is surely known has None for its own."""

    def every_mask() -> list[Array]:
        return [
            lax.full(type_of(atom).shape, False) if mask is None else mask
            for atom, mask in zip(equation.invars, masks, strict=True)
        ]

    name = equation.primitive.name
    if name in _MOVES:
        return _moved(equation, every_mask())
    if name in _LOOKUPS:
        return [_looked_up(equation, args, every_mask())]
    if name == "select_n":
        return [_selected(args, every_mask())]
    # On integers, the same primitives work bit by bit.
    if name in _LOGIC and all(type_of(atom).dtype == bool for atom in equation.invars):
        return [_by_logic(equation, args, every_mask())]
    doubts = [mask for mask in masks if mask is not None]
    if name.startswith(("reduce_", "argmax", "argmin")) and "axes" in equation.params:
        return [jnp.any(doubts[0], equation.params["axes"])]
    # Anything else is taken to pass on the doubts of all its arguments.
    return [
        reduce(lax.bitwise_or, (_spread(mask, type_of(result).shape) for mask in doubts))
        for result in equation.outvars
    ]


def unknown(watched: Sequence[Watched], values: Mapping[Var, Array]) -> dict[Var, Array]:
    """The mask of each result of the watched equations.

    Args:
        watched: The equations, in the order in which the trial runs them.
        values: The value of each variable that they read.
    """
    masks: dict[Var, Array] = {}
    for equation, compares in watched:
        args = [atom.val if isinstance(atom, Literal) else values[atom] for atom in equation.invars]
        arg_masks = [
            None if isinstance(atom, Literal) else masks.get(atom) for atom in equation.invars
        ]
        if compares:
            arg_masks = [
                jnp.isnan(value) if mask is None else mask | jnp.isnan(value)
                for value, mask in zip(args, arg_masks, strict=True)
            ]
        masks.update(zip(equation.outvars, _through(equation, args, arg_masks), strict=True))
    return masks
