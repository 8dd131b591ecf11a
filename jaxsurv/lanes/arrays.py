"""Arrays of nodes. A short axis is unrolled, and a long one is the index of a loop.

An n by 3 matrix is three nodes, called its cells, each of which depends on the index over the n
rows. No memory stands behind it: an element is an expression, computed where it is used. That is
how a chain of array operations fuses into one loop.

A block of short axes is looped over too once it has many cells, or p by p algebra would take
longer to compile than to run.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from jaxsurv.lanes.graph import CHEAP, Buffer, Coordinate, Graph, Node, Place, buffer_of, is_long
from jaxsurv.lanes.lengths import Length, Shape, as_text

Axes = tuple[Node | None, ...]  # for each axis, the index of its loop, or None if it is unrolled

_MOST_CELLS = 32  # that are unrolled in an array with no long axis
_MOST_CELLS_IN_A_ROW = 256  # more beside a long axis, where a Hessian's sums then share one pass
_FEW_CELLS = 4  # so few are unrolled even where a loop is asked for


class Array(NamedTuple):
    """A value of the jaxpr, as a node for each place on its unrolled axes."""

    graph: Graph
    shape: tuple[Length, ...]
    axes: Axes
    cells: np.ndarray  # of nodes; its length is 1 along each axis that is looped over
    empty_dtype: str = ""  # its type, if it has no cells to show it
    condition: "Array | None" = None  # the booleans that it was just converted from; see `rewrites`
    is_literal: bool = False  # whether the program spells it out, and does not work it out

    @property
    def dtype(self) -> str:
        """The type of its elements."""
        return self.cells.flat[0].dtype if self.cells.size else self.empty_dtype

    @property
    def ndim(self) -> int:
        """The number of its axes."""
        return len(self.shape)

    @property
    def loops(self) -> list[Node]:
        """The indices of the axes that are looped over."""
        return [index for index in self.axes if index is not None]

    def item(self) -> Node:
        """Return the node of an array with no axes."""
        return self.cells.item()

    def items(self) -> Iterator[tuple[Place, Node]]:
        """Return each cell with its place."""
        return zip(places(self.shape, self.axes), self.cells.flat, strict=True)

    def at(self, place: Sequence[Coordinate]) -> Node:
        """Return the element at a place. One that is outside the array gives some element of it."""
        # An axis of length 1 broadcasts.
        place = [0 if length == 1 else i for i, length in zip(place, self.shape, strict=True)]
        if (
            self.cells.size > _FEW_CELLS
            and not self.loops
            and any(isinstance(i, Node) and i.op != "const" for i in place)
        ):
            # Registers cannot be indexed at run time, and these are too many to select among.
            return self.graph.element(self._lookup_table(), place)

        cell = []
        substitutes = {}
        for k, (i, index) in enumerate(zip(place, self.axes, strict=True)):
            if index is not None:
                cell.append(0)
                if i is not index:
                    substitutes[index] = self.graph.coordinate(i)
            elif isinstance(i, Node) and i.op != "const":
                options = [self.at(replaced(place, k, j)) for j in range(self.cells.shape[k])]
                return _select_among(i, options)
            else:
                known = i.info if isinstance(i, Node) else i
                cell.append(min(max(known, 0), self.cells.shape[k] - 1))
        return _substituted(self.cells[tuple(cell)], substitutes)

    def _lookup_table(self) -> Node:
        """Return a pointer to the cells in memory. Arrays with the same cells share it."""
        cells = tuple(self.cells.flat)
        info = Buffer(self.shape, identity=cells)
        buffer = self.graph.node("buffer", self.dtype, info=info, wide=any(x.wide for x in cells))
        return self.graph.filled(buffer, lambda: writes(buffer, self))

    def map(self, function: Callable[[Node], Node]) -> "Array":
        """Apply a function to each element."""
        cells = _object_array(map(function, self.cells.flat), self.cells.shape)
        return self._replace(cells=cells, condition=None)

    def transposed(self, permutation: Sequence[int]) -> "Array":
        """Put the leading axes in that order. Any others, such as a random key's, stay last."""
        order = [*permutation, *range(len(permutation), self.ndim)]
        shape = tuple(self.shape[k] for k in order)
        axes = tuple(self.axes[k] for k in order)
        return Array(self.graph, shape, axes, self.cells.transpose(order))

    def opaque(self) -> "Array":
        """Forget how it was made, as XLA does at the edge of a loop or at a barrier."""
        return self._replace(condition=None)


def replaced(place: Sequence[Coordinate], axis: int, *coordinates: Coordinate) -> Place:
    """Return a place with these coordinates where that axis was. With none, it is dropped."""
    return (*place[:axis], *coordinates, *place[axis + 1 :])


def _object_array(nodes: Iterable[Node], shape: Sequence[int]) -> np.ndarray:
    return np.fromiter(nodes, object).reshape(shape)


def _substituted(x: Node, substitutes: dict[Node, Node]) -> Node:
    """Return ``x`` with some indices replaced, as when ``x[i]`` is wanted at ``i - 1``.

    A cheap expression is built again at the new place. A costly one is spilled and read there.
    """
    if x.indices.isdisjoint(substitutes):
        return x
    if x.op == "index":
        return substitutes[x]
    if x.cost > CHEAP:
        return x.graph.reloaded(x, substitutes)
    if x in x.graph.places:  # one coordinate at a time, so that each is checked only if need be
        place = [_substituted(x.graph.coordinate(i), substitutes) for i in x.graph.places[x]]
        return x.graph.element(x.args[0], place)
    args = [_substituted(a, substitutes) for a in x.args]
    if x.op == "load":  # the new offset may be out of bounds, even if the old one could not be
        return x.graph.load(*args)
    return x.graph.operation(x.op, x.dtype, *args)


def _select_among(i: Node, options: list[Node]) -> Node:
    """Return ``options[i]`` by a chain of selects, or the first if ``i`` is out of range."""
    chosen = options[0]
    for j, option in enumerate(options[1:], 1):
        chosen = i.eq(j).select(option, chosen)
    return chosen


def index_of_axis(graph: Graph, shape: Shape, axis: int) -> Node:
    """Return the loop index for an axis. It depends only on the shape, so that loops can fuse."""
    lengths = as_text(shape[: axis + 1])
    return graph.index(shape[axis], ordinal=lengths[:axis].count(lengths[axis]))


def axes_of(graph: Graph, shape: Shape, unroll: bool = False, loop: bool = False) -> Axes:
    """Decide which axes of a shape are looped over.

    Short axes are unrolled if they make few cells. ``unroll`` asks for that however many they
    make. ``loop`` asks that an array with no long axis be looped over, unless it is tiny.
    """
    looped = [is_long(length) for length in shape]
    if any(looped):
        most_cells = _MOST_CELLS_IN_A_ROW
    elif loop:
        most_cells = _FEW_CELLS
    else:
        most_cells = _MOST_CELLS
    if not unroll and math.prod(_cell_shape(shape, looped)) > most_cells:
        looped = [length not in (0, 1) for length in shape]
    return tuple(index_of_axis(graph, shape, k) if looped[k] else None for k in range(len(shape)))


def _cell_shape(shape: Shape, looped: Sequence[bool | Node | None]) -> list[int]:
    """Return the number of cells along each axis. An unrolled axis always has a known length."""
    counts = [1 if loop else length for length, loop in zip(shape, looped, strict=True)]
    return cast(list[int], counts)


def places(shape: Shape, axes: Axes) -> Iterator[Place]:
    """Return the place of each cell, which has the index of each axis that is looped over."""
    coordinates: list[Sequence[Coordinate]] = [
        range(count) if index is None else [index]
        for count, index in zip(_cell_shape(shape, axes), axes, strict=True)
    ]
    return itertools.product(*coordinates)


def from_cells(graph: Graph, shape: Shape, axes: Axes, cells: Iterable[Node]) -> Array:
    """Make an array from its cells in row-major order."""
    return Array(graph, tuple(shape), axes, _object_array(cells, _cell_shape(shape, axes)))


def tabulate(
    graph: Graph,
    shape: Shape,
    element: Callable[[Place], Node],
    unroll: bool = False,
    loop: bool = False,
) -> Array:
    """Make the array that has ``element(place)`` at each place.

    ``unroll`` and ``loop`` go to ``axes_of``, which chooses the axes to loop over.
    """
    axes = axes_of(graph, shape, unroll, loop)
    return from_cells(graph, shape, axes, map(element, places(shape, axes)))


def elementwise(
    function: Callable[..., Node], shape: Shape, *arrays: Array, unroll: bool = False
) -> Array:
    """Apply a function of nodes to arrays, each of which has that shape or its leading axes.

    So a scalar broadcasts, and so does an axis of length 1.
    """
    graph = arrays[0].graph
    if not shape:  # the commonest case, which needs no places
        return from_cells(graph, (), (), [function(*(a.item() for a in arrays))])

    def element(place: Place) -> Node:
        return function(*(a.at(place[: len(a.shape)]) for a in arrays))

    # What is computed from a short array that is looped over, such as a draw, stays in its loop.
    return tabulate(graph, shape, element, unroll, loop=any(a.loops for a in arrays))


def read(pointer: Node) -> Array:
    """Return the array that a buffer holds."""
    graph = pointer.graph
    return tabulate(graph, buffer_of(pointer).info.shape, partial(graph.element, pointer))


def writes(pointer: Node, array: Array, start: Coordinate = 0) -> list[Node]:
    """Return the effects that put an array in a buffer, from the offset ``start``."""
    graph = array.graph
    return [
        graph.write(pointer, graph.offset(array.shape, place) + start, x, array.loops)
        for place, x in array.items()
    ]


def copied(array: Array) -> Node:
    """Return a pointer to a new buffer that holds the array."""
    buffer = array.graph.buffer(array.dtype, array.shape)
    return array.graph.after(buffer, writes(buffer, array))
