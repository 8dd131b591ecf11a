"""Rules for operations that only move elements.

Nothing is copied. Each rule says from which place an element of its result comes, and that
arithmetic on places becomes part of whatever loop reads the result.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxsurv.lanes.arrays import Array, replaced, tabulate
from jaxsurv.lanes.graph import Coordinate, Graph, Node, Place, is_short
from jaxsurv.lanes.lengths import Length, Shape
from jaxsurv.lanes.rules import Result, rule


def _as_coordinate(graph: Graph, length: Length) -> Coordinate:
    """Return a length for arithmetic on places. A short one stays an int, and makes no nodes."""
    return int(length) if is_short(length) else graph.size(length)


def _boundaries(lengths: Shape) -> list[Length]:
    """Return where each piece starts if they lie end to end, and where the last one ends."""
    return list(itertools.accumulate(lengths, initial=0))


@rule("broadcast_in_dim")
def _broadcast(result: Result, x: Array, *, broadcast_dimensions: Sequence[int]) -> Array:
    source_axes = list(broadcast_dimensions)
    if x.ndim > len(source_axes):  # a random key has one more axis, which stays last
        source_axes.append(-1)
    copies = tabulate(x.graph, result.shape, lambda place: x.at([place[k] for k in source_axes]))
    return copies._replace(is_literal=x.is_literal)


@rule("transpose")
def _transpose(result: Result, x: Array, *, permutation: Sequence[int]) -> Array:
    return x.transposed(permutation)


def _match_axes(old: Shape, new: Shape) -> tuple[dict[int, int], list[int], list[int]]:
    """Find the axes at either end that a reshape leaves whole. Axes of length 1 are ignored.

    Returns:
        The new number of each such axis by its old one; then the other old axes, and the other
        new axes, which are split or merged.
    """
    old_axes = [k for k, length in enumerate(old) if length != 1]
    new_axes = [k for k, length in enumerate(new) if length != 1]
    whole = {}
    for end in (0, -1):
        while old_axes and new_axes and old[old_axes[end]] == new[new_axes[end]]:
            whole[old_axes.pop(end)] = new_axes.pop(end)
    return whole, old_axes, new_axes


@rule("reshape", "squeeze")
def _reshape(result: Result, x: Array, *, dimensions: Sequence[int] | None) -> Array:
    graph, shape, _ = result
    # A reshape's `dimensions` permute the axes first. A squeeze's only list axes of length 1.
    if dimensions is not None and len(dimensions) == x.ndim:
        x = x.transposed(dimensions)
    # An axis that stays whole keeps its loop, and needs no division.
    whole, old_axes, new_axes = _match_axes(x.shape, shape)

    def element(place: Place) -> Node:
        source = [place[whole[k]] if k in whole else 0 for k in range(x.ndim)]
        offset = graph.offset([shape[k] for k in new_axes], [place[k] for k in new_axes])
        # Take the offset apart into coordinates on the old axes, from the fastest to the slowest.
        rest: Coordinate = offset.info if offset.op == "const" else offset
        for k in reversed(old_axes):
            length = _as_coordinate(graph, x.shape[k])
            if isinstance(length, Node):
                length = length.max(1)  # a division by 0 would trap
            if k == old_axes[0]:
                source[k] = rest
            else:
                rest, source[k] = rest // length, rest % length
        return x.at(source)

    return tabulate(graph, shape, element)


@rule("slice")
def _slice(
    result: Result, x: Array, *, start_indices: Shape, limit_indices: Shape, strides: Shape | None
) -> Array:
    graph = result.graph
    starts_and_steps = [
        (_as_coordinate(graph, start), _as_coordinate(graph, step))
        for start, step in zip(start_indices, strides or [1] * len(start_indices), strict=True)
    ]
    if x.ndim > len(start_indices):  # a random key has one more axis, which is taken whole
        starts_and_steps.append((0, 1))

    def element(place: Place) -> Node:
        along_axes = zip(place, starts_and_steps, strict=True)
        return x.at([start + step * i for i, (start, step) in along_axes])

    return tabulate(graph, result.shape, element)


@rule("split")
def _split(results: list[Result], x: Array, *, sizes: Shape, axis: int) -> list[Array]:
    def piece(shape: Shape, start: Length) -> Array:
        shift = _as_coordinate(x.graph, start)
        return tabulate(
            x.graph, shape, lambda place: x.at(replaced(place, axis, place[axis] + shift))
        )

    starts = _boundaries(sizes)[:-1]
    return [piece(result.shape, start) for result, start in zip(results, starts, strict=True)]


@rule("unstack")
def _unstack(results: list[Result], x: Array, *, axis: int) -> list[Array]:
    def piece(shape: Shape, j: int) -> Array:
        return tabulate(x.graph, shape, lambda place: x.at((*place[:axis], j, *place[axis:])))

    return [piece(result.shape, j) for j, result in enumerate(results)]


@rule("rev")
def _reverse(result: Result, x: Array, *, dimensions: Sequence[int]) -> Array:
    last = {k: _as_coordinate(x.graph, x.shape[k]) - 1 for k in dimensions}

    def element(place: Place) -> Node:
        return x.at([last[k] - i if k in last else i for k, i in enumerate(place)])

    return tabulate(x.graph, result.shape, element)


@rule("concatenate")
def _concatenate(result: Result, *arrays: Array, dimension: int) -> Array:
    graph = result.graph
    pieces = [x for x in arrays if x.shape[dimension] != 0]
    boundaries = _boundaries([x.shape[dimension] for x in pieces])
    starts = [_as_coordinate(graph, boundary) for boundary in boundaries]

    def element(place: Place) -> Node:
        i = place[dimension]

        def from_piece(j: int) -> Node:
            return pieces[j].at(replaced(place, dimension, i - starts[j]))

        if isinstance(i, int):  # the axis is unrolled, so the piece is known
            return from_piece(max(j for j in range(len(pieces)) if starts[j] <= i))
        # Read every piece, which is safe even outside it, and keep the last that has started.
        value = from_piece(0)
        for j in range(1, len(pieces)):
            candidate = from_piece(j)
            value = (i >= starts[j]).select(candidate, value)
        return value

    return tabulate(graph, result.shape, element)


@rule("stack")
def _stack(result: Result, *arrays: Array, axis: int) -> Array:
    def with_new_axis(x: Array) -> Array:
        shape = (*x.shape[:axis], 1, *x.shape[axis:])
        axes = (*x.axes[:axis], None, *x.axes[axis:])
        return Array(x.graph, shape, axes, np.expand_dims(x.cells, axis))

    return _concatenate(result, *map(with_new_axis, arrays), dimension=axis)


@rule("tile")
def _tile(result: Result, x: Array, *, reps: Sequence[int]) -> Array:
    def element(place: Place) -> Node:
        source = [
            i if repeats == 1 else i % _as_coordinate(x.graph, length)
            for i, repeats, length in zip(place, reps, x.shape, strict=True)
        ]
        return x.at(source)

    return tabulate(x.graph, result.shape, element)


@rule("pad")
def _pad(
    result: Result,
    x: Array,
    padding: Array,
    *,
    padding_config: Sequence[tuple[Length, Length, Length]],
) -> Array:
    """Each axis has some padding before its elements, after them, and between each two."""
    graph = result.graph

    def element(place: Place) -> Node:
        source = list(place)
        from_x = graph.const(0 not in x.shape, "bool")
        for k, (before, after, between) in enumerate(padding_config):
            if (before, after, between) == (0, 0, 0):
                continue
            i = place[k] - _as_coordinate(graph, before)
            step = _as_coordinate(graph, between) + 1
            source[k] = i // step
            # Without its sign a negative number is huge, so one comparison tests both ends.
            unsigned = graph.coordinate(i).cast("uint64")
            from_x &= unsigned < (graph.size(x.shape[k]) * step).cast("uint64")
            from_x &= graph.coordinate(i % step if between else 0).eq(0)
        if from_x is graph.const(False, "bool"):  # x may have no element to read
            return padding.item()
        return from_x.select(x.at(source), padding.item())

    return tabulate(graph, result.shape, element)
