"""Operations that only move elements. Each says where an element of its result comes from."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsurv.lanes.arrays import Array, Place, tabulate
from jaxsurv.lanes.graph import Graph, Node, flat_offset
from jaxsurv.lanes.rules import Result, rule


def _number(graph: Graph, length: Any) -> Any:
    return graph.size(length) if graph.is_long(length) else int(length)


def replaced(place: Place, axis: int, *values: Any) -> Place:
    """A place with these entries where that axis was."""
    return (*place[:axis], *values, *place[axis + 1 :])


@rule("broadcast_in_dim")
def _broadcast(result: Result, x: Array, *, broadcast_dimensions: Sequence[int]) -> Array:
    sources = [*broadcast_dimensions, -1][: len(x.shape)]  # a random key has one more axis
    return tabulate(result.graph, result.shape, lambda at: x.at([at[k] for k in sources]))


@rule("transpose")
def transpose(_: Any, x: Array, *, permutation: Sequence[int]) -> Array:
    """The axes in that order."""
    order = [*permutation, *range(len(permutation), len(x.shape))]
    shape, axes = (tuple(values[k] for k in order) for values in (x.shape, x.axes))
    return Array(x.graph, shape, axes, x.cells.transpose(order))


@rule("reshape", "squeeze")
def _reshape(result: Result, x: Array, *, dimensions: Any) -> Array:
    g, shape, _ = result
    if dimensions is not None and len(dimensions) == len(x.shape):
        x = transpose(None, x, permutation=dimensions)
    old, new = ([k for k, length in enumerate(s) if length != 1] for s in (x.shape, shape))
    kept = {}
    for end in (0, -1):  # axes that are not split or merged keep their loops
        while old and new and x.shape[old[end]] == shape[new[end]]:
            kept[old.pop(end)] = new.pop(end)

    def element(at: Place) -> Node:
        source = [at[kept[k]] if k in kept else 0 for k in range(len(x.shape))]
        flat: Any = flat_offset(g, [shape[k] for k in new], [at[k] for k in new])
        flat = flat.info if flat.op == "const" else flat
        for k in reversed(old):
            length = _number(g, x.shape[k])
            length = length.max(1) if isinstance(length, Node) else length
            flat, source[k] = (0, flat) if k == old[0] else (flat // length, flat % length)
        return x.at(source)

    return tabulate(g, shape, element)


@rule("slice")
def _slice(
    result: Result, x: Array, *, start_indices: Any, limit_indices: Any, strides: Any
) -> Array:
    g, steps = result.graph, strides or [1] * len(start_indices)
    moves = [(_number(g, a), _number(g, b)) for a, b in zip(start_indices, steps, strict=True)]
    moves += [(0, 1)] * (len(x.shape) - len(moves))

    def element(at: Place) -> Node:
        return x.at([start + step * i for i, (start, step) in zip(at, moves, strict=True)])

    return tabulate(g, result.shape, element)


@rule("split")
def _split(results: list[Result], x: Array, *, sizes: Any, axis: int) -> list[Array]:
    def piece(shape: Any, start: Any) -> Array:
        start = _number(x.graph, start)
        return tabulate(x.graph, shape, lambda at: x.at(replaced(at, axis, at[axis] + start)))

    starts = itertools.accumulate(sizes, initial=0)
    return [piece(result.shape, start) for result, start in zip(results, starts, strict=False)]


@rule("unstack")
def _unstack(results: list[Result], x: Array, *, axis: int) -> list[Array]:
    def piece(j: int) -> Array:
        return tabulate(x.graph, results[j].shape, lambda at: x.at((*at[:axis], j, *at[axis:])))

    return [piece(j) for j in range(len(results))]


@rule("rev")
def _reverse(result: Result, x: Array, *, dimensions: Sequence[int]) -> Array:
    last = {k: _number(x.graph, x.shape[k]) - 1 for k in dimensions}

    def element(at: Place) -> Node:
        return x.at([last[k] - i if k in last else i for k, i in enumerate(at)])

    return tabulate(x.graph, result.shape, element)


@rule("concatenate")
def _concatenate(result: Result, *parts: Array, dimension: int) -> Array:
    g, parts = result.graph, tuple(x for x in parts if x.shape[dimension] != 0)
    starts = [
        _number(g, a) for a in itertools.accumulate((x.shape[dimension] for x in parts), initial=0)
    ]

    def element(at: Place) -> Node:
        i, value = at[dimension], None
        pairs = list(zip(parts, starts, strict=False))
        if isinstance(i, int):
            pairs = [pair for pair in pairs if pair[1] <= i][-1:]
        for x, start in pairs:
            own = x.at(replaced(at, dimension, i - start))
            value = own if value is None else (i >= start).select(own, value)
        assert value is not None
        return value

    return tabulate(g, result.shape, element)


@rule("stack")
def _stack(result: Result, *parts: Array, axis: int) -> Array:
    def with_axis(x: Array) -> Array:
        shape, axes = (*x.shape[:axis], 1, *x.shape[axis:]), (*x.axes[:axis], None, *x.axes[axis:])
        return Array(x.graph, shape, axes, np.expand_dims(x.cells, axis))

    return _concatenate(result, *map(with_axis, parts), dimension=axis)  # type: ignore[no-any-return]


@rule("tile")
def _tile(result: Result, x: Array, *, reps: Sequence[int]) -> Array:
    def element(at: Place) -> Node:
        moves = zip(at, reps, x.shape, strict=True)
        return x.at([i if count == 1 else i % _number(x.graph, size) for i, count, size in moves])

    return tabulate(x.graph, result.shape, element)


@rule("pad")
def _pad(result: Result, x: Array, fill: Array, *, padding_config: Any) -> Array:
    g = result.graph

    def element(at: Place) -> Node:
        source, inside = list(at), g.const(0 not in x.shape, "bool")
        for k, (before, after, between) in enumerate(padding_config):
            if (before, after, between) != (0, 0, 0):
                i, step = at[k] - _number(g, before), _number(g, between) + 1
                source[k] = i // step
                inside &= g.position(i).cast("uint64") < (g.size(x.shape[k]) * step).cast("uint64")
                inside &= g.position(i % step if between else 0).eq(0)
        padding = fill.item()
        return padding if inside is g.const(False, "bool") else inside.select(x.at(source), padding)

    return tabulate(g, result.shape, element)
