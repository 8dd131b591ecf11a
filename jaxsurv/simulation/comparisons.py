"""Follow a comparison with NaN to a trial's outputs, as R follows NA.

``p_value < 0.05`` is false when the test failed, which would pass for a test that did not reject.
Each value that such a comparison may reach gets a mask that says where it is really unknown.
"""

from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.runtime.equations import is_literal

_ORDERINGS = ("lt", "le", "gt", "ge", "argmax", "argmin")
_MOVES_ALL = {"slice", "squeeze", "reshape", "broadcast_in_dim", "transpose", "rev", "split"}
_MOVES_ALL |= {"tile", "concatenate", "stack", "unstack"}
_CHOOSES = ("gather", "dynamic_slice", "select_n")
_LOGIC = ("and", "or", "reduce_and", "reduce_or")


def hides_nan(equation: Any) -> bool:
    """Whether it gives an ordinary value for NaN."""
    return equation.primitive.name in _ORDERINGS and equation.invars[0].aval.dtype.kind == "f"


def _spread(mask: Array, shape: tuple[int, ...]) -> Array:
    """To another shape: place by place along the leading axes that match, and any over the rest."""
    if mask.shape == shape:
        return mask
    shared = 0
    while shared < min(mask.ndim, len(shape)) and mask.shape[shared] == shape[shared]:
        shared += 1
    mask = jnp.any(mask, axis=range(shared, mask.ndim)) if shared < mask.ndim else mask
    return lax.broadcast_in_dim(mask, shape, range(shared))


def _exactly(equation: Any, args: list[Any], masks: list[Array]) -> list[Array]:
    """For an operation that moves or chooses values, or one of logic."""
    name, given, shape = equation.primitive.name, equation.params, equation.outvars[0].aval.shape
    if name in _MOVES_ALL:
        moved = equation.primitive.bind(*masks, **given)
        return list(moved) if equation.primitive.multiple_results else [moved]
    if name in ("gather", "dynamic_slice"):
        given = {**given, "fill_value": False} if name == "gather" else given
        moved = equation.primitive.bind(masks[0], *args[1:], **given)
        return [reduce(lax.bitwise_or, (_spread(mask, shape) for mask in masks[1:]), moved)]
    if name == "select_n":
        return [masks[0] | lax.select_n(args[0], *masks[1:])]
    if name in ("and", "or"):  # NA & FALSE is FALSE, and NA | TRUE is TRUE
        a, b = (~mask & (value == (name == "or")) for value, mask in zip(args, masks, strict=True))
        return [(masks[0] | masks[1]) & ~a & ~b]
    decides = ~masks[0] & (args[0] == (name == "reduce_or"))
    return [jnp.any(masks[0], given["axes"]) & ~jnp.any(decides, given["axes"])]


def _through(equation: Any, args: list[Any], masks: list[Any]) -> list[Array]:
    """An argument that is surely known has None for its mask."""
    name, logical = equation.primitive.name, all(v.aval.dtype == bool for v in equation.invars)
    if name in (*_MOVES_ALL, *_CHOOSES) or (logical and name in _LOGIC):
        pairs = zip(equation.invars, masks, strict=True)
        every = [lax.full(v.aval.shape, False) if mask is None else mask for v, mask in pairs]
        return _exactly(equation, args, every)
    if name.startswith(("reduce_", "argm")) and "axes" in equation.params:
        return [jnp.any(masks[0], equation.params["axes"])]
    doubts = [mask for mask in masks if mask is not None]
    return [
        reduce(lax.bitwise_or, (_spread(mask, v.aval.shape) for mask in doubts))
        for v in equation.outvars
    ]


def unknown(steps: list[tuple[Any, bool]], values: dict[Any, Any]) -> dict[Any, Array]:
    """The mask of each result of ``steps``: equations, each with whether to look for NaN in it."""
    masks: dict[Any, Array] = {}
    for equation, looks in steps:
        args: list[Any] = [v.val if is_literal(v) else values.get(v) for v in equation.invars]
        given = [None if is_literal(v) else masks.get(v) for v in equation.invars]
        if looks:
            pairs = zip(given, map(jnp.isnan, args), strict=True)
            given = [nan if mask is None else mask | nan for mask, nan in pairs]
        masks.update(zip(equation.outvars, _through(equation, args, given), strict=True))
    return masks
