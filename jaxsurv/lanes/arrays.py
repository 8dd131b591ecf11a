"""Arrays of nodes. A short axis is unrolled, and a long one is the index of a loop.

A block of short axes is looped over too once it has many cells, or p by p algebra would take
longer to compile than to run.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxsurv.lanes.graph import CHEAP, Buffer, Graph, Node, base, flat_offset

Shape = Sequence[Any]
Place = tuple[Any, ...]  # for each axis, an int or a node
_MOST_CELLS = 32
_MOST_CELLS_IN_A_ROW = 256  # more beside a long axis, where a Hessian's sums then share one pass
_FEW_CELLS = 4  # so few are unrolled even where a loop is asked for


class Array(NamedTuple):
    """``cells`` holds a node for each place on the short axes, in terms of the long ``axes``."""

    graph: Graph
    shape: tuple[Any, ...]
    axes: tuple[Node | None, ...]
    cells: np.ndarray  # of length 1 along each long axis
    empty_dtype: str = ""  # its type, if it has no cells to show it
    condition: "Array | None" = None  # the array of booleans that it was just converted from

    @property
    def dtype(self) -> str:
        """The type of its elements."""
        return self.cells.flat[0].dtype if self.cells.size else self.empty_dtype

    @property
    def loops(self) -> list[Node]:
        """The indices of the long axes."""
        return [axis for axis in self.axes if axis is not None]

    def item(self) -> Node:
        """The node of an array with no axes."""
        return self.cells.item()  # type: ignore[no-any-return]

    def items(self) -> Iterator[tuple[Place, Node]]:
        """Each cell with its place."""
        return zip(places(self.shape, self.axes), self.cells.flat, strict=True)

    def at(self, place: Sequence[Any]) -> Node:
        """The element at a place. One that is outside the array gives some element of it."""
        place = [0 if length == 1 else i for i, length in zip(place, self.shape, strict=True)]
        if (
            self.cells.size > _FEW_CELLS
            and not self.loops
            and any(isinstance(i, Node) and i.op != "const" for i in place)
        ):
            return self.graph.element(self._table(), place)
        cell, moved = [], {}
        for k, (i, axis, length) in enumerate(zip(place, self.axes, self.shape, strict=True)):
            if axis is not None:
                if i is not axis:
                    moved[axis] = self.graph.position(i)
                i = 0
            elif isinstance(i, Node) and i.op != "const":
                return _choose(
                    i, [self.at((*place[:k], j, *place[k + 1 :])) for j in range(length)]
                )
            else:
                i = min(max(i.info if isinstance(i, Node) else i, 0), length - 1)
            cell.append(i)
        return _moved(self.cells[tuple(cell)], moved)

    def _table(self) -> Node:
        g, numbers = self.graph, tuple(self.cells.flat)
        info, wide = Buffer(self.shape, numbers), any(x.wide for x in numbers)
        buffer = g.node("buffer", self.dtype, info=info, wide=wide)
        return g.filled(buffer, lambda: writes(buffer, self))

    def map(self, function: Callable[[Node], Node]) -> "Array":
        """Apply a function to each element."""
        cells = _objects(map(function, self.cells.flat), self.cells.shape)
        return self._replace(cells=cells, condition=None)


def _objects(nodes: Any, shape: Shape) -> np.ndarray:
    return np.fromiter(nodes, object).reshape(shape)


def _moved(x: Node, to: dict[Node, Node]) -> Node:
    """``x`` with some indices replaced."""
    if x.rows.isdisjoint(to):
        return x
    if x.op == "index":
        return to[x]
    if x.cost > CHEAP:
        return x.graph.reloaded(x, to)
    args = [_moved(a, to) for a in x.args]
    return x.graph.load(*args) if x.op == "load" else x.graph.operation(x.op, x.dtype, *args)


def _choose(i: Node, options: list[Node]) -> Node:
    chosen = options[0]
    for j, option in enumerate(options[1:], 1):
        chosen = i.eq(j).select(option, chosen)
    return chosen


def axes_of(
    graph: Graph, shape: Shape, unroll: bool = False, loop: bool = False
) -> tuple[Node | None, ...]:
    """Arrays of one shape get the same indices, so that their loops can be merged.

    Short axes are unrolled if they make few cells. ``unroll`` asks for that however many they
    make. ``loop`` asks that an array with no long axis be looped over, unless it is tiny.
    """
    looped, names = [graph.is_long(length) for length in shape], [str(length) for length in shape]
    cells = math.prod(length for length, is_long in zip(shape, looped, strict=True) if not is_long)
    most = _MOST_CELLS_IN_A_ROW if any(looped) else _FEW_CELLS if loop else _MOST_CELLS
    if cells > most and not unroll:
        looped = [is_long or length > 1 for length, is_long in zip(shape, looped, strict=True)]
    return tuple(
        graph.index(length, names[:k].count(names[k])) if looped[k] else None
        for k, length in enumerate(shape)
    )


def places(shape: Shape, axes: Sequence[Node | None]) -> Iterator[Place]:
    """Every place on the short axes, with the index of each long one."""
    pairs = zip(shape, axes, strict=True)
    return itertools.product(*(range(length) if i is None else [i] for length, i in pairs))


def from_cells(graph: Graph, shape: Shape, axes: Sequence[Node | None], cells: Any) -> Array:
    """An array from its cells in order."""
    unrolled = [length if i is None else 1 for length, i in zip(shape, axes, strict=True)]
    return Array(graph, tuple(shape), tuple(axes), _objects(cells, unrolled))


def tabulate(
    graph: Graph,
    shape: Shape,
    element: Callable[[Place], Node],
    unroll: bool = False,
    loop: bool = False,
) -> Array:
    """The array of each ``element(place)``. ``unroll`` and ``loop`` are as for ``axes_of``."""
    axes = axes_of(graph, shape, unroll, loop)
    return from_cells(graph, shape, axes, map(element, places(shape, axes)))


def elementwise(
    function: Callable[..., Node], shape: Shape, *arrays: Array, unroll: bool = False
) -> Array:
    """Apply a function to arrays of one shape, or of none, or of length 1 where they differ."""
    graph = arrays[0].graph
    if not shape:
        return from_cells(graph, (), (), [function(*(a.item() for a in arrays))])

    def element(place: Place) -> Node:
        return function(*(a.at(place[: len(a.shape)]) for a in arrays))

    # What is computed from a short array that is looped over, such as a draw, stays in its loop.
    return tabulate(graph, shape, element, unroll, loop=any(a.loops for a in arrays))


def read(pointer: Node) -> Array:
    """The array that a buffer holds."""
    return tabulate(
        pointer.graph, base(pointer).info.shape, partial(pointer.graph.element, pointer)
    )


def writes(pointer: Node, array: Array, start: Any = 0) -> list[Node]:
    """The effects that put an array in a buffer, from element ``start``."""
    g = array.graph
    return [
        g.write(pointer, flat_offset(g, array.shape, at) + start, x, array.loops)
        for at, x in array.items()
    ]


def copied(array: Array) -> Node:
    """A new buffer that holds the array."""
    buffer = array.graph.buffer(array.dtype, array.shape)
    return array.graph.after(buffer, writes(buffer, array))
