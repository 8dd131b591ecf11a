"""Rules for operations whose places come from data: slices, gathers, scatters and sorts.

Whatever the indices, a read is clamped to its array, and a write that would fall outside goes to
the spare element that ends every scratch buffer. So neither needs a branch.

The words are XLA's. A gather or scatter moves *windows*, which are blocks of the array, and each
row of ``indices`` says where one window starts. For ``x[i]`` a window is a single element.
"""

import math
from collections.abc import Collection, Sequence
from functools import partial
from typing import NamedTuple

from jax import lax
from jax.extend.core import Jaxpr

from jaxsurv.lanes.arithmetic import ordered_bits
from jaxsurv.lanes.arrays import (
    Array,
    Axes,
    axes_of,
    copied,
    index_of_axis,
    places,
    read,
    replaced,
    tabulate,
)
from jaxsurv.lanes.graph import (
    INDEX,
    Coordinate,
    Graph,
    Node,
    Place,
    Unsupported,
    is_float,
    is_long,
)
from jaxsurv.lanes.lengths import Length, Shape
from jaxsurv.lanes.rules import KEY_WORDS, Result, rule
from jaxsurv.lanes.sorting import LEAST_ROOM, Sort

_LONGEST_COPIED = 64  # a loop may update an array with no longer axis, such as a small matrix
_BEYOND_ANY_ARRAY = 2**62


class _Dimensions(NamedTuple):
    """The five things that JAX's dimension numbers list in turn, for a gather or a scatter."""

    window: Sequence[int]  # the axes of the result, or of the updates, that run within a window
    collapsed: Sequence[int]  # axes of the array on which a window is one element, with no axis
    indexed: Sequence[int]  # the axis of the array that each column of the indices refers to
    batched: Sequence[int]  # axes of the array that `vmap` added
    batched_in_indices: Sequence[int]  # the matching axes of the indices

    def spans(self, axis: int) -> bool:
        """Return whether a window has an axis of its own for that axis of the array."""
        return axis not in self.collapsed and axis not in self.batched


def _clamped_start(start: Node, length: Length, window: Length) -> tuple[Node, Node]:
    """Return the nearest start at which a window fits, and whether that is the one asked for."""
    graph = start.graph
    if start.dtype == "uint64":  # the largest would turn negative, and be clamped to the wrong end
        start = start.min(_BEYOND_ANY_ARRAY)
    clamped = graph.const(0, INDEX) if length == window else graph.clamped(start, length, window)
    if clamped is start:
        return clamped, graph.const(True, "bool")
    return clamped, clamped.eq(start.cast(INDEX))


def _window_corner(x: Array, starts: Sequence[Array], window: Shape) -> list[Coordinate]:
    """Return the place in ``x`` at which a dynamic slice begins."""
    corner: list[Coordinate] = [0] * x.ndim  # a random key has one more axis, with no start
    for k, start in enumerate(starts):
        corner[k], _ = _clamped_start(start.item(), x.shape[k], window[k])
    return corner


def _refuse_long_update_in_loop(x: Array) -> None:
    """Leave to XLA, which works in place, an update of a long array that a loop carries."""
    too_long = any(not isinstance(length, int) or length > _LONGEST_COPIED for length in x.shape)
    if too_long and any(
        cell.op == "load" and cell.args[0].op == "carried" for cell in x.cells.flat
    ):
        raise Unsupported("a loop updates part of a long array, which lanes would copy each turn")


@rule("dynamic_slice")
def _dynamic_slice(result: Result, x: Array, *starts: Array, slice_sizes: Shape) -> Array:
    corner = _window_corner(x, starts, slice_sizes)

    def element(place: Place) -> Node:
        return x.at([start + i for start, i in zip(corner, place, strict=True)])

    return tabulate(x.graph, result.shape, element)


@rule("dynamic_update_slice")
def _dynamic_update(result: Result, x: Array, update: Array, *starts: Array) -> Array:
    _refuse_long_update_in_loop(x)
    graph = x.graph
    corner = _window_corner(x, starts, update.shape)
    if 0 in update.shape:
        return x

    def element(place: Place) -> Node:
        in_update = [i - start for start, i in zip(corner, place, strict=True)]
        is_updated = graph.const(True, "bool")
        for i, window, length in zip(in_update, update.shape, x.shape, strict=True):
            if window != length:
                assert isinstance(i, Node)  # since its start is one
                is_updated &= (i >= 0) & (i < graph.size(window))
        return is_updated.select(update.at(in_update), x.at(place))

    return tabulate(graph, result.shape, element)


def _locate(
    x: Array, indices: Array, place: Place, window: Shape, dimensions: _Dimensions
) -> tuple[list[Coordinate], Node]:
    """Find the element of ``x`` for a place in a gather's result or in a scatter's updates.

    Returns:
        Its place, with the window clamped to ``x``; and whether the window fitted unclamped.
    """
    # Some of the coordinates say which window it is, and the others where in the window.
    rank = len(dimensions.window) + indices.ndim - 1
    which_window = [place[k] for k in range(rank) if k not in dimensions.window]
    key_word = place[rank:]  # empty, unless x holds random keys
    within_window = iter([*(place[k] for k in dimensions.window), *key_word])

    in_x = [next(within_window) if dimensions.spans(k) else 0 for k in range(x.ndim)]
    for k, j in zip(dimensions.batched, dimensions.batched_in_indices, strict=True):
        in_x[k] = which_window[j]
    fits = x.graph.const(True, "bool")
    for column, k in enumerate(dimensions.indexed):
        asked = indices.at((*which_window, column))
        start, fits_axis = _clamped_start(asked, x.shape[k], window[k])
        in_x[k] = start + in_x[k]
        fits &= fits_axis
    return in_x, fits


@rule("gather")
def _gather(
    result: Result,
    x: Array,
    indices: Array,
    *,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Shape,
    mode: lax.GatherScatterMode,
    fill_value: float,
) -> Array:
    if mode.name not in ("CLIP", "PROMISE_IN_BOUNDS", "FILL_OR_DROP"):
        raise Unsupported(f"lanes have no gather of mode {mode.name}")
    dimensions = _Dimensions(*dimension_numbers[:5])

    def element(place: Place) -> Node:
        source, fits = _locate(x, indices, place, slice_sizes, dimensions)
        value = x.at(source)
        return fits.select(value, fill_value) if mode.name == "FILL_OR_DROP" else value

    return tabulate(x.graph, result.shape, element)


def _loops_in_order(graph: Graph, shape: Shape, axes: Axes, disjoint: Collection[int]) -> Axes:
    """Return loops that take the updates in order, so that the last for a place wins, as in XLA.

    An unrolled axis is taken inside the loops. One that comes before a loop must become a loop
    too, unless it is among the ``disjoint`` axes, along which updates never collide.
    """
    last_loop = max((k for k, index in enumerate(axes) if index is not None), default=0)
    ordered = list(axes)
    for k in range(last_loop):
        if axes[k] is None and shape[k] != 1 and k not in disjoint:
            ordered[k] = index_of_axis(graph, shape, k)
    return tuple(ordered)


def _scatter(
    how: str,
    result: Result,
    x: Array,
    indices: Array,
    updates: Array,
    *,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: lax.GatherScatterMode,
    update_jaxpr: Jaxpr | None,
    update_consts: object,
) -> Array:
    """Copy ``x`` to a buffer, and write the updates there. ``how`` is "set" or an operation."""
    if how == "set" and update_jaxpr is not None:
        raise Unsupported("lanes have no scatter that applies a function")
    _refuse_long_update_in_loop(x)
    graph = x.graph
    dimensions = _Dimensions(*dimension_numbers[:5])
    window_lengths = iter([*(updates.shape[k] for k in dimensions.window), KEY_WORDS])
    window = [next(window_lengths) if dimensions.spans(k) else 1 for k in range(x.ndim)]

    pointer = copied(x)
    axes = axes_of(graph, updates.shape)
    if how == "set":
        # A window that covers a whole axis can start only at 0, so it overlaps no shifted copy.
        spanned = [length for k, length in enumerate(x.shape) if dimensions.spans(k)]
        covering = [
            k
            for k, length in zip(dimensions.window, spanned, strict=False)
            if updates.shape[k] == length
        ]
        axes = _loops_in_order(graph, updates.shape, axes, disjoint=covering)
    loops = [index for index in axes if index is not None]

    effects = []
    for place in places(updates.shape, axes):
        destination, fits = _locate(x, indices, place, window, dimensions)
        is_written = fits | (mode.name == "CLIP")
        offset = graph.offset(x.shape, destination)
        spare = graph.count(x.shape)
        offset = is_written.select(offset, spare)
        effects.append(graph.write(pointer, offset, updates.at(place), loops, how))
    return read(graph.after(pointer, effects))


rule("scatter")(partial(_scatter, "set"))
for _op in ("add", "sub", "mul", "min", "max"):
    rule(f"scatter-{_op}")(partial(_scatter, _op))


def _sort_key(x: Node) -> Node:
    """Return an int64 in the order of ``x``. As in JAX, -0 ties with 0 and NaN comes last."""
    if is_float(x.dtype):
        x = x.is_nan().select(math.nan, x.eq(0).select(0, x))
    return ordered_bits(x).cast(INDEX)


@rule("sort")
def _sort(
    results: list[Result], *arrays: Array, dimension: int, is_stable: bool, num_keys: int
) -> list[Array]:
    """Sort entries that hold the keys and a position, and then gather each array by the positions.

    The position is the last key, so the sort is always stable.
    """
    graph, shape, dtype = results[0]
    # A lone array of int64 is its own key, so the sorted keys are the answer.
    is_own_key = len(arrays) == 1 and dtype == INDEX
    columns = num_keys if is_own_key else num_keys + 1
    if is_long(columns):
        raise Unsupported("the sort has too many keys")

    def entry(place_and_column: Place) -> Node:
        place, column = place_and_column[:-1], place_and_column[-1]
        assert isinstance(column, int)  # that axis is unrolled
        if column < num_keys:
            return _sort_key(arrays[column].at(place))
        return graph.coordinate(place[dimension])

    # The sorted axis goes last but for the columns, so that each run to be sorted is contiguous.
    other_axes = [k for k in range(len(shape)) if k != dimension]
    order = [*other_axes, dimension]
    entries = tabulate(graph, (*shape, columns), entry, unroll=True).transposed(order)
    runs, n = [shape[k] for k in other_axes], shape[dimension]
    network = Sort(keys=columns)
    # The network pads each run to a power of two, which is less than twice its length.
    room = max(1 << (n - 1).bit_length(), LEAST_ROOM) if isinstance(n, int) else n + n + LEAST_ROOM
    layout = (*runs, room, network.stride)
    buffer = graph.buffer(INDEX, layout)
    effects = [
        graph.write(buffer, graph.offset(layout, place), key, entries.loops)
        for place, key in entries.items()
    ]
    sizes = graph.count(runs), graph.size(room), graph.size(n)
    in_order = graph.procedure(network, graph.after(buffer, effects), *sizes)

    def last_column(place: Place) -> Node:
        return graph.element(in_order, [*(place[k] for k in order), columns - 1])

    def gathered(x: Array) -> Array:
        return tabulate(
            graph, x.shape, lambda place: x.at(replaced(place, dimension, last_column(place)))
        )

    if is_own_key:
        return [tabulate(graph, shape, last_column)]
    return [gathered(x) for x in arrays]
