"""Operations whose places come from data: slices, gathers, scatters and sorts.

Whatever the indices, a read is held within its array, and a write that would fall outside goes
to the spare element that ends every scratch buffer.
"""

import math
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

from jaxsurv.lanes.arithmetic import ordered_bits
from jaxsurv.lanes.arrays import Array, Place, axes_of, copied, places, read, tabulate, writes
from jaxsurv.lanes.graph import INDEX, Graph, Node, Unsupported, flat_offset
from jaxsurv.lanes.rules import Result, rule
from jaxsurv.lanes.shapes import replaced, transpose

_LONGEST_COPIED = 64  # a loop may update an array with no longer axis, such as a small matrix


def _whole(i: Node) -> Node:
    return (i.min(2**62) if i.dtype == "uint64" else i).cast(INDEX)


def _held(start: Node, length: Any, window: Any) -> tuple[Node, Node]:
    """The nearest start at which a window fits, and whether that is the one given."""
    g, start = start.graph, _whole(start)
    held = g.const(0, INDEX) if length == window else g.clamped(start, length, window)
    return held, held.eq(start)


def _window_starts(x: Array, starts: Sequence[Array], window: Sequence[Any]) -> list[Any]:
    held = [_held(a.item(), x.shape[k], window[k])[0] for k, a in enumerate(starts)]
    return held + [0] * (len(x.shape) - len(held))  # a random key has one more axis


def _refuse_in_loop(x: Array) -> None:
    is_long = any(not isinstance(n, int) or n > _LONGEST_COPIED for n in x.shape)
    if is_long and any(c.op == "load" and c.args[0].op == "carried" for c in x.cells.flat):
        raise Unsupported("a loop updates part of a long array, which lanes would copy each turn")


@rule("dynamic_slice")
def _dynamic_slice(result: Result, x: Array, *starts: Array, slice_sizes: Any) -> Array:
    first = _window_starts(x, starts, slice_sizes)
    return tabulate(
        x.graph, result.shape, lambda at: x.at([a + i for a, i in zip(first, at, strict=True)])
    )


@rule("dynamic_update_slice")
def _dynamic_update(result: Result, x: Array, update: Array, *starts: Array) -> Array:
    _refuse_in_loop(x)
    g, first = x.graph, _window_starts(x, starts, update.shape)

    def element(at: Place) -> Node:
        source, inside = [i - a for a, i in zip(first, at, strict=True)], g.const(True, "bool")
        for i, window, length in zip(source, update.shape, x.shape, strict=True):
            if window != length:
                inside &= (i >= 0) & (i < g.size(window))
        return inside.select(update.at(source), x.at(at))

    return x if 0 in update.shape else tabulate(g, result.shape, element)


def _locate(
    x: Array, indices: Array, at: Place, window: Sequence[Any], numbers: Any
) -> tuple[list[Any], Node]:
    """The place in ``x`` for a place in a gather's result or a scatter's updates; and if it fits.

    ``numbers`` are JAX's dimension numbers, which list the same five things for both.
    """
    window_axes, collapsed, indexed, batched, batched_indices = numbers[:5]
    rank = len(window_axes) + len(indices.shape) - 1
    batch = [at[k] for k in range(rank) if k not in window_axes]
    within = iter([at[k] for k in window_axes] + list(at[rank:]))
    place = [0 if k in collapsed or k in batched else next(within) for k in range(len(x.shape))]
    for k, j in zip(batched, batched_indices, strict=True):
        place[k] = batch[j]
    fits = x.graph.const(True, "bool")
    for j, k in enumerate(indexed):
        start, given = _held(indices.at((*batch, j)), x.shape[k], window[k])
        place[k], fits = start + place[k], fits & given
    return place, fits


@rule("gather")
def _gather(
    result: Result,
    x: Array,
    indices: Array,
    *,
    dimension_numbers: Any,
    slice_sizes: Any,
    mode: Any,
    fill_value: Any,
) -> Array:
    if mode.name not in ("CLIP", "PROMISE_IN_BOUNDS", "FILL_OR_DROP"):
        raise Unsupported(f"lanes have no gather of mode {mode.name}")

    def element(at: Place) -> Node:
        place, fits = _locate(x, indices, at, slice_sizes, dimension_numbers)
        return fits.select(x.at(place), fill_value) if mode.name == "FILL_OR_DROP" else x.at(place)

    return tabulate(x.graph, result.shape, element)


def _in_order(
    graph: Graph, shape: Sequence[Any], axes: Sequence[Node | None], apart: Collection[int]
) -> tuple[Node | None, ...]:
    """Loops that take the updates in order, so that the last one for a place wins, as in XLA.

    An unrolled axis is taken inside the loops. One that comes before a loop must become a loop
    too, unless it is among those whose updates are sure to fall ``apart``.
    """
    last_loop = max((k for k, axis in enumerate(axes) if axis is not None), default=-1)
    names = [str(length) for length in shape]
    return tuple(
        graph.index(length, names[:k].count(names[k]))
        if axis is None and k < last_loop and length != 1 and k not in apart
        else axis
        for k, (length, axis) in enumerate(zip(shape, axes, strict=True))
    )


def _scatter(
    how: str,
    result: Result,
    x: Array,
    indices: Array,
    updates: Array,
    *,
    dimension_numbers: Any,
    mode: Any,
    update_jaxpr: Any,
    update_consts: Any,
) -> Array:
    if how == "set" and update_jaxpr is not None:
        raise Unsupported("lanes have no scatter that applies a function")
    _refuse_in_loop(x)
    g, (window_axes, collapsed, _, batched, _) = x.graph, dimension_numbers[:5]
    lengths = iter([updates.shape[k] for k in window_axes] + [2])  # a key has one more axis
    window = [1 if k in collapsed or k in batched else next(lengths) for k in range(len(x.shape))]
    buffer, axes, effects = copied(x), axes_of(g, updates.shape), []
    if how == "set":
        spanned = [n for k, n in enumerate(x.shape) if k not in collapsed and k not in batched]
        whole = [k for k, n in zip(window_axes, spanned, strict=False) if updates.shape[k] == n]
        axes = _in_order(g, updates.shape, axes, apart=whole)
    for at in places(updates.shape, axes):
        place, fits = _locate(x, indices, at, window, dimension_numbers)
        offset = (fits | (mode.name == "CLIP")).select(
            flat_offset(g, x.shape, place), g.count(x.shape)
        )
        effects.append(g.write(buffer, offset, updates.at(at), [i for i in axes if i], how))
    return read(g.after(buffer, effects))


for _how in ("set", "add", "sub", "mul", "min", "max"):
    rule("scatter" if _how == "set" else f"scatter-{_how}")(partial(_scatter, _how))


def _sort_key(x: Node) -> Node:
    """As in JAX, -0 ties with 0 and NaN comes last."""
    if x.dtype[0] == "f":
        x = x.ne(x).select(math.nan, x.eq(0).select(0, x))
    return ordered_bits(x).cast(INDEX)


@rule("sort")
def _sort(
    results: list[Result], *arrays: Array, dimension: int, is_stable: bool, num_keys: int
) -> list[Array]:
    """Sort the keys and their positions together, and then gather each array."""
    g, shape, dtype = results[0]
    alone = len(arrays) == 1 and dtype == INDEX
    columns = num_keys + (not alone)

    def entry(at: Place) -> Node:
        *at, k = at  # type: ignore[assignment]
        return _sort_key(arrays[k].at(at)) if k < num_keys else g.position(at[dimension])

    if g.is_long(columns):
        raise Unsupported("the sort has too many keys")
    order = [*(k for k in range(len(shape)) if k != dimension), dimension]
    entries = transpose(None, tabulate(g, (*shape, columns), entry, unroll=True), permutation=order)
    buffer = g.buffer(INDEX, entries.shape)
    lengths = g.count(entries.shape[:-2]), g.size(shape[dimension])
    ordered = g.node(
        "sort", INDEX, g.after(buffer, writes(buffer, entries)), *lengths, info=columns
    )

    def last_column(at: Place) -> Node:
        return g.element(ordered, [*(at[k] for k in order), columns - 1])

    def gathered(x: Array) -> Array:
        return tabulate(g, x.shape, lambda at: x.at(replaced(at, dimension, last_column(at))))

    return [tabulate(g, shape, last_column)] if alone else [gathered(x) for x in arrays]
