"""The graph of single-number operations that a traced function becomes.

Equal values are one node (hash-consing), so a term that a score and a Hessian share is computed
once. A write is an effect and not a value: adding 1 to a count twice is not adding it once. So each
write is a node of its own. A node that depends on an ``index`` stands for one number in each turn
of a loop.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

MOST_NODES = 60_000  # beyond this, XLA compiles as fast
CHEAP = 3  # up to this cost, a node is recomputed wherever it is needed
_SLOW = 10
_CALL_SIZE = 30  # a call takes LLVM as long as so many nodes, since it must save every register
# Arithmetic on a loop's counter is free, up to this many operations. Without a bound, a long chain
# of it would be copied for every place at which it is read.
_MOST_FREE = 128
INDEX = "int64"
COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
LIGHT = {*COMPARISONS, "add", "sub", "mul", "neg", "abs", "min", "max", "select", "convert"}
LIGHT |= {"and", "or", "xor", "bitcast", "shl", "lshr", "ashr"}


class Unsupported(Exception):
    """Lanes cannot run this function, or would be slow at it. The message says why."""


class Buffer(NamedTuple):
    """An array in memory. The caller's arrays have a ``position``; the rest are scratch."""

    shape: tuple[Any, ...]
    identity: Any
    position: int | None = None
    mapped: bool = False  # has a leading axis over the replicates, which ``shape`` leaves out


def _operator(op: str, swapped: bool = False) -> Callable[["Node", Any], "Node"]:
    if swapped:
        return lambda self, other: self.graph.binary(op, other, self)
    return lambda self, other: self.graph.binary(op, self, other)


class Node:
    """One operation. ``==`` compares identity, so numbers are compared with ``eq`` and ``ne``."""

    __slots__ = (
        *("args", "cost", "depth", "dtype", "graph", "info"),
        *("op", "rows", "serial", "span", "varies", "wide"),
    )
    __array_ufunc__ = None  # a NumPy number on the left defers to these operators

    graph: "Graph"
    op: str
    dtype: str
    args: tuple["Node", ...]
    info: Any
    rows: frozenset["Node"]  # the indices that it depends on
    depth: int  # of the innermost while loop that it depends on
    wide: bool  # whether each lane has its own
    varies: bool  # whether it is computed from an argument that differs between replicates
    cost: int  # of recomputing it in a loop
    span: int  # the operations in that recomputing, the free ones too
    serial: int

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __floordiv__, __rfloordiv__ = __truediv__, __rtruediv__  # of whole numbers from 0
    __mod__, __rmod__ = _operator("rem"), _operator("rem", True)
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __lshift__, __rshift__ = _operator("shl"), _operator("lshr")
    __lt__, __le__ = _operator("lt"), _operator("le")
    __gt__, __ge__ = _operator("gt"), _operator("ge")
    eq, ne = _operator("eq"), _operator("ne")
    min, max = _operator("min"), _operator("max")

    def __neg__(self) -> "Node":
        return self.apply("neg") if self.dtype[0] == "f" else 0 - self

    def __invert__(self) -> "Node":
        return self ^ -1

    def __abs__(self) -> "Node":
        return self.apply("abs") if self.dtype[0] == "f" else self.max(-self)

    def apply(self, op: str) -> "Node":
        """An operation on this number alone."""
        return self.graph.operation(op, self.dtype, self)

    def bits_as(self, dtype: str) -> "Node":
        """The same bits, read as another type of the same size."""
        return self if dtype == self.dtype else self.graph.node("bitcast", dtype, self)

    def cast(self, dtype: str) -> "Node":
        """The same number in another type. A float must lie within a whole type's range."""
        if dtype == self.dtype:
            return self
        if dtype == "bool":
            return self.ne(0)
        return self.graph.operation("convert", dtype, self)

    def select(self, yes: Any, no: Any) -> "Node":
        """``yes`` where this is true, else ``no``. One of them may be a plain number."""
        yes, no = self.graph.pair(yes, no)
        return self.graph.operation("select", yes.dtype, self, yes, no)


def identity(op: str, dtype: str) -> float:
    """The total of no numbers."""
    if op not in ("min", "max"):
        return {"mul": 1, "and": 1 if dtype == "bool" else -1}.get(op, 0)
    if dtype[0] in "iu":
        return np.iinfo(dtype).max if op == "min" else np.iinfo(dtype).min
    return op == "min" if dtype == "bool" else math.inf if op == "min" else -math.inf


def base(pointer: Node) -> Node:
    """The buffer behind a node that stands for its contents at some moment."""
    while pointer.op != "buffer":
        pointer = pointer.args[0]
    return pointer


def walk(roots: Iterable[Node], stop: Callable[[Node], bool]) -> list[Node]:
    """The roots and all that they need, each after its arguments, without looking past ``stop``."""
    seen, order = set(), []
    stack = [(x, False) for x in roots][::-1]
    while stack:
        x, finished = stack.pop()
        if finished:
            order.append(x)
        elif x not in seen:
            seen.add(x)
            stack.append((x, True))
            if not stop(x):
                stack += [(a, False) for a in x.args[::-1] if a not in seen]
    return order


def flat_offset(graph: "Graph", shape: Sequence[Any], index: Sequence[Any]) -> Node:
    """The place of an element, with the last axis varying fastest."""
    offset = graph.const(0, INDEX)
    for length, i in zip(shape, index, strict=True):
        offset = offset * graph.size(length) + i
    return offset


class Graph:
    """Makes nodes. With one lane nothing is wide, and the code is scalar.

    ``simplified(op, dtype, args)`` gives the node for an operation, after any rewrites. The graph
    is ``batched`` if some argument differs between replicates.
    """

    SHORT = 16  # an axis up to this length is unrolled

    def __init__(
        self,
        lanes: int,
        simplified: Callable[[str, str, Sequence[Node]], Node],
        batched: bool = False,
        is_subroutine: bool = False,
    ) -> None:
        self.lanes, self.simplified = lanes, simplified
        self.batched, self.is_subroutine = batched, is_subroutine
        self.depth = 0
        self.signs_cancel = False  # true inside a function that is blind to singular vectors' signs
        # For each reason, the replicates whose data turn out to need XLA after all.
        self.declines: dict[str, Node] = {}
        # For each subroutine, the arguments for which it is written out in place.
        self.copies: dict[Callable[..., Node], set[tuple[Node, ...]]] = {}
        self.sizes: list[str] = []  # lengths that the code reads when it runs
        self.constants: list[np.ndarray] = []  # arrays that it is given when it runs
        self.products: list[tuple[Any, ...]] = []  # the shapes of its slow matrix products
        self._nodes: dict[Hashable, Node] = {}
        self._size = 0  # a measure of the time that compiling will take
        self._made = 0  # nodes so far. Each is numbered after its arguments.
        self._filled: dict[Node, Node] = {}  # each buffer that holds a value, once it is written
        self._inside: set[tuple[Node, str]] = set()  # places known to lie on an axis of that length
        self.active = self.const(True, "bool")  # the lanes that the enclosing loops still run

    def node(
        self, op: str, dtype: str, *args: Node, info: Any = None, depth: int = 0, wide: bool = False
    ) -> Node:
        """The one node with this operation, type, arguments and ``info``; or a new write.

        ``depth`` and ``wide`` are for a node that does not get them from its arguments.
        """
        key: Hashable = self.unique() if op == "write" else (op, dtype, args, info)
        if key in self._nodes:
            return self._nodes[key]
        rows: frozenset[Node] = frozenset()
        for a in args:
            rows = rows | a.rows if rows else a.rows
        x = Node()
        x.graph, x.op, x.dtype, x.info = self, op, dtype, info
        self._nodes[key] = x
        if len(rows) > 1:  # do not repeat a row's work for every pair of rows
            args = tuple(self.reloaded(a) if a.cost > CHEAP and a.rows != rows else a for a in args)
        self._size += _CALL_SIZE if op in ("call", "libm") else 1
        if self._size > MOST_NODES:
            raise Unsupported("the function is too large to unroll")
        self._made += 1
        x.args, x.serial, x.depth, x.cost, x.span = args, self._made, depth, 0, 1
        x.wide, x.varies = wide and self.lanes > 1, op == "buffer" and info.mapped
        for a in args:
            x.depth, x.wide, x.varies = (
                max(x.depth, a.depth),
                x.wide or a.wide,
                x.varies or a.varies,
            )
            x.cost, x.span = x.cost + a.cost, x.span + a.span
        x.rows = frozenset([x]) if op == "index" else rows - {args[0]} if op == "each" else rows
        x.cost = min(x.cost + self._cost(x), _SLOW) if x.rows else 0
        x.span = min(x.span, _MOST_FREE) if x.rows else 0
        return x

    def _cost(self, x: Node) -> int:
        """Of the node's own operation, in a loop."""
        if x.span > _MOST_FREE:
            return _SLOW
        if x.op == "load":
            scattered = x.args[1].wide or (x.wide and base(x).info.mapped)
            return _SLOW if scattered else 1
        if x.op not in LIGHT and x.op != "index":
            return _SLOW
        counting = x.dtype in (INDEX, "bool") and not x.wide and not x.cost
        return 0 if counting else 1

    def unique(self) -> int:
        """An ``info`` that no other node has."""
        return len(self._nodes)

    def const(self, value: Any, dtype: str) -> Node:
        """A number, rounded or wrapped to the type."""
        if dtype != "float64":
            with np.errstate(all="ignore"):
                value = np.asarray(value).astype(dtype).item()
        value = float(value) if dtype[0] == "f" else value
        x = self.node("const", dtype, info=repr(value))  # which tells 0.0 from -0.0
        x.info = value
        return x

    def pair(self, a: Any, b: Any) -> tuple[Node, Node]:
        """Both as nodes. A plain number takes the type of the other."""
        if not isinstance(a, Node):
            return self.const(a, b.dtype), b
        return a, b if isinstance(b, Node) else self.const(b, a.dtype)

    def operation(self, op: str, dtype: str, *args: Node) -> Node:
        """The node for an operation on numbers, which may simplify to a constant or an argument."""
        return self.simplified(op, dtype, args)

    @staticmethod
    def for_type(op: str, dtype: str) -> str:
        """Arithmetic on conditions is logic."""
        logic = {"add": "or", "max": "or", "mul": "and", "min": "and"}
        return logic.get(op, op) if dtype == "bool" else op

    def binary(self, op: str, a: Any, b: Any) -> Node:
        """An operation on two numbers of one type."""
        a, b = self.pair(a, b)
        if a.dtype != b.dtype:
            raise Unsupported(f"{op} of {a.dtype} and {b.dtype}")
        op = self.for_type(op, a.dtype)
        return self.operation(op, "bool" if op in COMPARISONS else a.dtype, a, b)

    def is_long(self, length: Any) -> bool:
        """Whether an axis is looped over. A symbolic length always is."""
        return not isinstance(length, int | np.integer) or int(length) > self.SHORT

    def size(self, length: Any) -> Node:
        """A length. A long one is read at run time, so that it does not change the code."""
        if not self.is_long(length):
            return self.const(length, INDEX)
        if str(length) not in self.sizes:
            self.sizes.append(str(length))
        return self.node("size", INDEX, info=self.sizes.index(str(length)))

    def position(self, i: Any) -> Node:
        """A place along an axis, which is an int if the axis is unrolled."""
        return i if isinstance(i, Node) else self.const(i, INDEX)

    def index(self, length: Any, ordinal: int = 0) -> Node:
        """The counter of a loop. Axes of one length in one array have different ordinals."""
        return self.node("index", INDEX, self.size(length), info=(length, ordinal))

    def buffer(self, dtype: str, shape: Sequence[Any]) -> Node:
        """New scratch memory for each lane, which belongs to the present while loop."""
        info = Buffer(tuple(shape), self.unique())
        return self.node("buffer", dtype, info=info, depth=self.depth, wide=True)

    def count(self, shape: Sequence[Any]) -> Node:
        """The number of elements."""
        return math.prod(map(self.size, shape), start=self.const(1, INDEX))

    def load(self, pointer: Node, offset: Node) -> Node:
        """Read an element. The offset is held within the buffer, whatever it is."""
        last = (self.count(base(pointer).info.shape) - 1).max(0)
        held = offset.cast("uint64").min(last.cast("uint64")).cast(INDEX)
        return self.node("load", pointer.dtype, pointer, held)

    def clamped(self, i: Node, length: Any, window: Any) -> Node:
        """The start nearest to ``i`` at which a window fits on an axis."""
        held = i.min(self.size(length - window)).max(0)
        self._inside.add((held, str(length)))
        return held

    def element(self, pointer: Node, place: Sequence[Any]) -> Node:
        """Read the element at a place, which needs no holding if it is plainly inside."""
        shape = base(pointer).info.shape
        offset = flat_offset(self, shape, place)

        def inside(i: Any, length: Any) -> bool:
            if isinstance(i, Node):
                return i.info[0] == length if i.op == "index" else (i, str(length)) in self._inside
            return isinstance(length, int) and 0 <= i < length

        if all(map(inside, place, shape)):
            return self.node("load", pointer.dtype, pointer, offset)
        return self.load(pointer, offset)

    def write(
        self, pointer: Node, offset: Node, value: Node, over: Sequence[Node], how: str = ""
    ) -> Node:
        """The loops ``over`` that put ``value`` at an offset, which must be within the buffer.

        ``how`` is "set" or an operation, if several turns may write to one place.
        """
        effect = self.node("write", value.dtype, pointer, offset, value, *over, info=how)
        for index in reversed(over):
            effect = self.node("each", value.dtype, index, effect)
        return effect

    def after(self, pointer: Node, effects: Iterable[Node]) -> Node:
        """The buffer once those writes are done."""
        return self.node("after", pointer.dtype, pointer, *effects)

    def home(self, x: Node, over: Sequence[Node]) -> Node:
        """The buffer that holds ``x`` for each turn of those loops."""
        info = Buffer(tuple(i.info[0] for i in over), (x, *over))
        return self.node("buffer", x.dtype, info=info, wide=x.wide)

    def filled(self, buffer: Node, writes: Callable[[], Iterable[Node]]) -> Node:
        """A buffer that is named by the value that it holds, and so is written only once."""
        if buffer not in self._filled:
            self._filled[buffer] = self.after(buffer, writes())
        return self._filled[buffer]

    def stored(self, x: Node, over: Sequence[Node]) -> Node:
        """The home of ``x``, filled. ``over`` holds all its indices, the outermost first."""
        home = self.home(x, over)
        offset = flat_offset(self, home.info.shape, over)
        return self.filled(home, lambda: [self.write(home, offset, x, over)])

    def reloaded(self, x: Node, at: dict[Node, Node] | None = None) -> Node:
        """``x`` read back from memory, with the indices in ``at`` replaced."""
        over, at = nesting(x.rows), at or {}
        return self.element(self.stored(x, over), [at.get(i, i) for i in over])

    def scan(self, op: str, x: Node, index: Node, reverse: bool | None, restart: Node) -> Node:
        """The running ``op`` of ``x``. ``reverse`` is None if only the total is wanted."""
        return self.node("scan", x.dtype, index, x, restart, info=(op, reverse))


def nesting(indices: Iterable[Node]) -> list[Node]:
    """Loops from the outermost in. The longest goes inside."""

    def rank(index: Node) -> tuple[float, int]:
        length = index.info[0]
        return (length if isinstance(length, int) else math.inf), index.serial

    return sorted(indices, key=rank)
