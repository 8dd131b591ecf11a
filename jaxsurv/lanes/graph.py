"""The intermediate representation: a graph of operations on single numbers.

Equal values are one node (hash-consing), so a term that a score and a Hessian share is computed
once. The graph says only what depends on what. The order of the work is left to ``schedule``.

An ``index`` node is the counter of a loop over an axis. A node that depends on one stands for a
different number in each turn of that loop, so a single node describes a whole column of the data.
An ``each`` node closes the loop. The sum of ``exp(x)`` over the rows is

    each(i, scan(i, exp(load(x, i))))

Memory is in the graph too. A *pointer* is a node that stands for a buffer's contents at some
moment, so a load that takes ``after(buffer, write)`` as its pointer must come after that write.
To *spill* a value is to store it in a buffer, so that it can be reloaded and not recomputed.

Arithmetic has the names in ``LIGHT``, and a few more such as "div" and "sqrt". The other nodes are:

    op        args                             info
    const                                      the number
    size                                       its position in ``Graph.sizes``
    index     the size of its axis             an ``Axis``
    each      index, a write, scan or each
    scan      index, term, restart             a ``Scan``
    buffer                                     a ``Buffer``
    load      pointer, offset
    write     pointer, offset, value, indices  ``how``, as in ``Graph.write``
    after     pointer, effects
    procedure pointer, what else it needs      a ``Procedure``, which writes that buffer
    call      the subroutine's arguments       the Python function that builds it
    argument                                   its position among a subroutine's arguments
    libm      the function's arguments         the name of a function in the C library

``loops`` describes the nodes of a while loop: loop, carry, carried, enter and result.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from jaxsurv.lanes.lengths import Length, Shape

INDEX = "int64"  # the type of loop counters, sizes and offsets
COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
# The operations that take about one instruction.
LIGHT = {
    *COMPARISONS,
    *("add", "sub", "mul", "neg", "abs", "min", "max", "select", "convert"),
    *("and", "or", "xor", "bitcast", "shl", "lshr", "ashr"),
}
_AS_LOGIC = {"add": "or", "max": "or", "mul": "and", "min": "and"}

_LONGEST_UNROLLED = 16  # an axis up to this length is unrolled, and a longer one is looped over
MOST_NODES = 60_000  # beyond this, XLA compiles as fast
_CALL_SIZE = 30  # a call takes LLVM as long as so many nodes, since it must save every register

# A node's cost is roughly the number of instructions that recompute it in a loop.
CHEAP = 3  # up to this cost, a node is recomputed wherever it is needed (rematerialised)
_EXPENSIVE = 10  # the cost of anything that is plainly worth spilling; no cost is higher
# Arithmetic on a loop's counter is free, up to this many operations. Without a bound, a long chain
# of it would be copied for every place at which it is read.
_MOST_FREE = 128


class Unsupported(Exception):
    """Lanes cannot run this function, or would be slow at it. The message says why."""


class Axis(NamedTuple):
    """The ``info`` of an index."""

    length: Length
    ordinal: int  # tells apart the axes of one length in one array, as in a square matrix


class Scan(NamedTuple):
    """The ``info`` of a running total."""

    op: str
    reverse: bool | None  # None if only the final total is wanted, so either direction will do


class Buffer(NamedTuple):
    """The ``info`` of an array in memory."""

    shape: tuple[Length, ...]
    identity: Hashable  # tells it from others of its shape: `GIVEN`, `CONSTANT` or what it holds
    position: int | None = None  # among the given arrays or the constants; None for scratch
    mapped: bool = False  # has a leading axis over the replicates, which ``shape`` leaves out


GIVEN, CONSTANT = "given", "constant"  # an argument or result; and one of `Graph.constants`


def is_float(dtype: str) -> bool:
    """Return whether a type, by its name in NumPy, is float32 or float64."""
    return dtype[0] == "f"


def is_signed(dtype: str) -> bool:
    """Return whether a type is one of signed whole numbers."""
    return dtype[0] == "i"


def is_integer(dtype: str) -> bool:
    """Return whether a type is one of whole numbers, signed or not."""
    return dtype[0] in "iu"


def _operator(op: str) -> Callable[["Node", "Operand"], "Node"]:
    return lambda self, other: self.graph.binary(op, self, other)


def _reflected(op: str) -> Callable[["Node", "Operand"], "Node"]:
    return lambda self, other: self.graph.binary(op, other, self)


class Node:
    """One operation. Python's operators on nodes add further nodes to the graph.

    ``==`` compares identity, so that nodes can be keys. Compare numbers with ``eq`` and ``ne``.
    """

    __slots__ = (
        "args",
        "cost",
        "depth",
        "dtype",
        "graph",
        "indices",
        "info",
        "op",
        "serial",
        "span",
        "varies",
        "wide",
    )
    __array_ufunc__ = None  # a NumPy number on the left defers to these operators

    graph: "Graph"
    op: str
    dtype: str
    args: tuple["Node", ...]
    info: Any  # what the table at the top of this file says, for its op
    indices: frozenset["Node"]  # the loop counters that it depends on
    depth: int  # the nesting depth of the innermost while loop that it depends on
    wide: bool  # whether it needs a vector register, or is one number for all lanes (uniform)
    varies: bool  # whether it is computed from an argument that differs between replicates
    cost: int  # of recomputing it in a loop; 0 if it depends on no index
    span: int  # the operations in that recomputing, the free ones too
    serial: int  # its place in the order of making, which puts it after its arguments

    __add__, __radd__ = _operator("add"), _reflected("add")
    __sub__, __rsub__ = _operator("sub"), _reflected("sub")
    __mul__, __rmul__ = _operator("mul"), _reflected("mul")
    __truediv__, __rtruediv__ = _operator("div"), _reflected("div")
    # Whole division rounds toward 0, so these agree with Python's only from 0 upward.
    __floordiv__, __rfloordiv__ = _operator("div"), _reflected("div")
    __mod__, __rmod__ = _operator("rem"), _reflected("rem")
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __lshift__, __rshift__ = _operator("shl"), _operator("lshr")  # >> shifts zeros in
    __lt__, __le__ = _operator("lt"), _operator("le")
    __gt__, __ge__ = _operator("gt"), _operator("ge")
    eq, ne = _operator("eq"), _operator("ne")
    min, max = _operator("min"), _operator("max")

    def __neg__(self) -> "Node":
        # For a float, 0 - x would be wrong: the negative of 0.0 is -0.0.
        return self.apply("neg") if is_float(self.dtype) else 0 - self

    def __invert__(self) -> "Node":
        return self ^ -1  # -1 has every bit set, and is True as a condition

    def __abs__(self) -> "Node":
        return self.apply("abs") if is_float(self.dtype) else self.max(-self)

    def reads(self) -> Sequence["Node"]:
        """Return its arguments, or for a while loop all that is computed before it and in it."""
        return [*self.args, *self.info.roots()] if self.op == "loop" else self.args

    def is_nan(self) -> "Node":
        """Return whether this is NaN, the one number that differs from itself."""
        return self.ne(self)

    def apply(self, op: str) -> "Node":
        """Apply an operation of one argument, such as "sqrt"."""
        return self.graph.operation(op, self.dtype, self)

    def bits_as(self, dtype: str) -> "Node":
        """Read the same bits as another type of the same size."""
        return self if dtype == self.dtype else self.graph.node("bitcast", dtype, self)

    def cast(self, dtype: str) -> "Node":
        """Convert the number to another type. A float must lie within a whole type's range."""
        if dtype == self.dtype:
            return self
        if dtype == "bool":
            return self.ne(0)
        return self.graph.operation("convert", dtype, self)

    def select(self, yes: "Operand", no: "Operand") -> "Node":
        """Return ``yes`` where this is true, else ``no``. One of them may be a plain number."""
        yes, no = self.graph.as_nodes(yes, no)
        return self.graph.operation("select", yes.dtype, self, yes, no)


Operand = Node | float
Coordinate = Node | int  # a position along one axis; an int if it is known while compiling
Place = tuple[Coordinate, ...]  # a coordinate for each axis of an array
Simplifier = Callable[[str, str, Sequence[Node]], Node]


def identity_element(op: str, dtype: str) -> float:
    """Return the total of no numbers, from which a reduction by ``op`` starts."""
    if op == "mul":
        return 1
    if op == "and":
        return 1 if dtype == "bool" else -1
    if op not in ("min", "max"):
        return 0
    if dtype == "bool":
        return op == "min"
    if is_integer(dtype):
        return np.iinfo(dtype).max if op == "min" else np.iinfo(dtype).min
    return math.inf if op == "min" else -math.inf


def op_for_type(op: str, dtype: str) -> str:
    """Return the operation that does ``op`` in a type. Arithmetic on conditions is logic."""
    return _AS_LOGIC.get(op, op) if dtype == "bool" else op


def is_short(length: Length) -> TypeGuard[int]:
    """Return whether an axis is short enough to unroll. One of symbolic length never is."""
    return isinstance(length, (int, np.integer)) and int(length) <= _LONGEST_UNROLLED


def is_long(length: Length) -> bool:
    """Return whether an axis must be looped over."""
    return not is_short(length)


def buffer_of(pointer: Node) -> Node:
    """Return the buffer behind a pointer, or behind a load or a write, which has one first."""
    while pointer.op != "buffer":
        pointer = pointer.args[0]
    return pointer


def walk(roots: Iterable[Node], stop: Callable[[Node], bool]) -> list[Node]:
    """List the roots and all that they need, each after its arguments (a topological order).

    A node for which ``stop`` is true is listed, but its arguments are not followed.
    """
    visited: set[Node] = set()
    order = []
    # A graph can be deeper than Python's limit on recursion, so the search keeps its own stack.
    stack = [(x, False) for x in roots][::-1]
    while stack:
        x, arguments_listed = stack.pop()
        if arguments_listed:
            order.append(x)
        elif x not in visited:
            visited.add(x)
            stack.append((x, True))
            if not stop(x):
                stack += [(a, False) for a in x.args[::-1] if a not in visited]
    return order


def nesting_order(indices: Iterable[Node]) -> list[Node]:
    """Order loops from the outermost in. The longest goes inside, so that fewest loops start."""

    def rank(index: Node) -> tuple[float, int]:
        length = index.info.length
        return (length if isinstance(length, int) else math.inf), index.serial

    return sorted(indices, key=rank)


def _own_cost(x: Node) -> int:
    """Return the cost of a node's operation alone, while ``x.cost`` is that of its arguments."""
    if x.span > _MOST_FREE:
        return _EXPENSIVE
    if x.op == "load":
        # The lanes' elements lie apart if each has its own offset, or its own row of the
        # caller's array. Otherwise one instruction loads them all.
        pointer, offset = x.args
        lie_apart = offset.wide or (x.wide and buffer_of(pointer).info.mapped)
        return _EXPENSIVE if lie_apart else 1
    if x.op not in LIGHT and x.op != "index":
        return _EXPENSIVE
    only_counts = x.dtype in (INDEX, "uint64", "bool") and not x.wide and not x.cost
    return 0 if only_counts else 1


class Graph:
    """Makes the nodes of one function, and holds what its kernel will need when it runs.

    Args:
        lanes: How many replicates run side by side. With 1, no node is wide.
        simplified: Gives the node for ``(op, dtype, args)``, after any rewrites.
        batched: Whether some argument differs between replicates.
        is_subroutine: Whether this is the body of a subroutine, and not a whole kernel.
    """

    def __init__(
        self, lanes: int, simplified: Simplifier, batched: bool = False, is_subroutine: bool = False
    ) -> None:
        self.lanes = lanes
        self.simplified = simplified
        self.batched = batched
        self.is_subroutine = is_subroutine

        self.sizes: list[str] = []  # the lengths that the code reads when it runs
        self.constants: list[np.ndarray] = []  # the arrays that it is given when it runs
        self.slow_products: list[Shape] = []  # the lengths of matrix products that suit XLA better
        # For each reason, the replicates whose data turn out to need XLA after all.
        self.declines: dict[str, Node] = {}
        # For each subroutine, the arguments for which it is inlined.
        self.inlined: dict[Callable[..., Node], set[tuple[Node, ...]]] = {}
        self.choices: set[Node] = set()  # the conditions on which the program itself selects
        self.places: dict[Node, Place] = {}  # of each load that is plainly inside its buffer

        self._nodes: dict[Hashable, Node] = {}  # the table for hash-consing
        self._code_size = 0  # a measure of the time that compiling will take
        self._last_serial = 0
        self._filled: dict[Node, Node] = {}  # for a buffer that is written once, its pointer after
        self._in_bounds: set[tuple[Node, str]] = set()  # coordinates that fit an axis that long

        # These three say where in the program the interpreter is.
        self.depth = 0  # the number of while loops around it
        self.signs_cancel = False  # true inside a function that is blind to singular vectors' signs
        self.active = self.const(True, "bool")  # the lanes that the enclosing loops still run

    # Making nodes

    def node(
        self,
        op: str,
        dtype: str,
        *args: Node,
        info: Hashable = None,
        depth: int = 0,
        wide: bool = False,
    ) -> Node:
        """Return the one node with this operation, type, arguments and ``info``; or a new write.

        ``depth`` and ``wide`` are for a node that does not inherit them from its arguments.
        """
        # A write is an effect and not a value: adding 1 to a count twice is not adding it once.
        key: Hashable = self.unique() if op == "write" else (op, dtype, args, info)
        if key in self._nodes:
            return self._nodes[key]

        indices: frozenset[Node] = frozenset()
        for a in args:
            # Most nodes can share an argument's set, which is quicker than forming a union.
            indices = indices | a.indices if indices else a.indices
        x = Node()
        x.graph, x.op, x.dtype, x.info = self, op, dtype, info
        self._nodes[key] = x
        if len(indices) > 1:
            args = tuple(self._hoisted(a, indices) for a in args)
        x.args = args

        self._code_size += _CALL_SIZE if op in ("call", "libm") else 1
        if self._code_size > MOST_NODES:
            raise Unsupported("the function is too large to unroll")
        self._last_serial += 1
        x.serial = self._last_serial

        x.depth = depth
        x.wide = wide and self.lanes > 1
        x.varies = op == "buffer" and x.info.mapped
        x.cost = 0
        x.span = 1
        for a in args:
            x.depth = max(x.depth, a.depth)
            x.wide = x.wide or a.wide
            x.varies = x.varies or a.varies
            x.cost += a.cost
            x.span += a.span

        if op == "index":
            indices = frozenset([x])
        elif op == "each":  # it closes the loop over its first argument
            indices = indices - {args[0]}
        x.indices = indices
        if indices:
            x.cost = min(x.cost + _own_cost(x), _EXPENSIVE)
            x.span = min(x.span, _MOST_FREE)
        else:  # it is computed once, outside the loops, and stays in a register
            x.cost = x.span = 0
        return x

    def _hoisted(self, x: Node, indices: frozenset[Node]) -> Node:
        """Return ``x`` for use in nested loops, spilled if it is costly and needs only some.

        In a sum over pairs of rows, the work of one row is then done n times and not n² times.
        """
        return self.reloaded(x) if x.cost > CHEAP and x.indices != indices else x

    def unique(self) -> int:
        """Return an ``info`` that no node has yet, to exempt the next one from hash-consing."""
        return len(self._nodes)

    def const(self, value: float | np.ndarray, dtype: str) -> Node:
        """Return a constant, rounded or wrapped to the type."""
        if dtype != "float64":
            with np.errstate(all="ignore"):
                value = np.asarray(value).astype(dtype).item()
        if is_float(dtype):
            value = float(value)
        # The key is the text, which tells 0.0 from -0.0 and makes NaN equal to itself.
        x = self.node("const", dtype, info=repr(value))
        x.info = value
        return x

    def as_nodes(self, a: Operand, b: Operand) -> tuple[Node, Node]:
        """Return both operands as nodes. One may be a plain number, and takes the other's type."""
        if isinstance(a, Node):
            return a, b if isinstance(b, Node) else self.const(b, a.dtype)
        assert isinstance(b, Node)
        return self.const(a, b.dtype), b

    def operation(self, op: str, dtype: str, *args: Node) -> Node:
        """Return the node for some arithmetic, which may simplify to a constant or an argument."""
        return self.simplified(op, dtype, args)

    def binary(self, op: str, a: Operand, b: Operand) -> Node:
        """Return the node for an operation on two numbers of one type."""
        a, b = self.as_nodes(a, b)
        if a.dtype != b.dtype:
            raise Unsupported(f"{op} of {a.dtype} and {b.dtype}")
        op = op_for_type(op, a.dtype)
        return self.operation(op, "bool" if op in COMPARISONS else a.dtype, a, b)

    # Lengths and loops

    def size(self, length: Length) -> Node:
        """Return a length. A long one is read at run time, so that it does not change the code."""
        if is_short(length):
            return self.const(length, INDEX)
        text = str(length)
        if text not in self.sizes:
            self.sizes.append(text)
        return self.node("size", INDEX, info=self.sizes.index(text))

    def count(self, shape: Shape) -> Node:
        """Return the number of elements in an array of that shape."""
        count = self.const(1, INDEX)
        for length in shape:
            count = count * self.size(length)
        return count

    def coordinate(self, i: Coordinate) -> Node:
        """Return a coordinate as a node."""
        return i if isinstance(i, Node) else self.const(i, INDEX)

    def index(self, length: Length, ordinal: int = 0) -> Node:
        """Return the counter of a loop. Loops of one length and ordinal share it, and may fuse."""
        return self.node("index", INDEX, self.size(length), info=Axis(length, ordinal))

    def scan(self, op: str, x: Node, index: Node, reverse: bool | None, restart: Node) -> Node:
        """Return the running ``op`` of ``x``, which starts afresh wherever ``restart`` is true.

        ``reverse`` is None if only the final total is wanted.
        """
        return self.node("scan", x.dtype, index, x, restart, info=Scan(op, reverse))

    def clamped(self, start: Node, length: Length, window: Length) -> Node:
        """Return the coordinate nearest to ``start`` from which a window fits on an axis."""
        if window == 1 and start.dtype == INDEX and self._is_in_bounds(start, length):
            return start
        last = self.size(length - window)
        if start.dtype == "int32":  # AVX2 has a minimum and a maximum for these, but not for int64
            last = last.min(np.iinfo(start.dtype).max).cast(start.dtype)
            clamped = start.min(last).max(0).cast("uint32").cast(INDEX)
        else:
            clamped = start.cast(INDEX).min(last).max(0)
        self._in_bounds.add((clamped, str(length)))
        return clamped

    def offset(self, shape: Shape, place: Sequence[Coordinate]) -> Node:
        """Return the offset of an element in row-major order, where the last axis is fastest."""
        offset = self.const(0, INDEX)
        for length, i in zip(shape, place, strict=True):
            offset = offset * self.size(length) + i
        return offset

    # Memory

    def buffer(self, dtype: str, shape: Shape) -> Node:
        """Return new scratch memory for each lane, which belongs to the present while loop."""
        info = Buffer(tuple(shape), self.unique())
        return self.node("buffer", dtype, info=info, depth=self.depth, wide=True)

    def load(self, pointer: Node, offset: Node) -> Node:
        """Read an element. The offset is clamped to the buffer, whatever it is."""
        last = (self.count(buffer_of(pointer).info.shape) - 1).max(0)
        # Without its sign a negative offset is huge, so one comparison guards both ends.
        clamped = offset.cast("uint64").min(last.cast("uint64")).cast(INDEX)
        return self.node("load", pointer.dtype, pointer, clamped)

    def element(self, pointer: Node, place: Sequence[Coordinate]) -> Node:
        """Read the element at a place, with no bounds check if it is plainly inside."""
        shape = buffer_of(pointer).info.shape
        offset = self.offset(shape, place)
        if not all(map(self._is_in_bounds, place, shape)):
            return self.load(pointer, offset)
        x = self.node("load", pointer.dtype, pointer, offset)
        self.places[x] = tuple(place)
        return x

    def _is_in_bounds(self, i: Coordinate, length: Length) -> bool:
        if not isinstance(i, Node) or i.op == "const":
            known = i.info if isinstance(i, Node) else i
            return isinstance(length, int) and 0 <= known < length
        if i.op == "index":
            return i.info.length == length
        return (i, str(length)) in self._in_bounds

    def write(
        self, pointer: Node, offset: Node, value: Node, over: Sequence[Node], how: str = ""
    ) -> Node:
        """Return the effect of putting ``value`` at an offset, in the loops ``over``.

        The offset must be within the buffer, or be that of the spare element at its end.
        ``how`` is "" if each turn writes to a place of its own. If turns may collide, it is "set",
        for the last to win, or the operation that combines the value with what is there.
        """
        effect = self.node("write", value.dtype, pointer, offset, value, *over, info=how)
        for index in reversed(over):
            effect = self.node("each", value.dtype, index, effect)
        return effect

    def after(self, pointer: Node, effects: Iterable[Node]) -> Node:
        """Return the pointer to a buffer's contents once those effects are done."""
        return self.node("after", pointer.dtype, pointer, *effects)

    def procedure(self, procedure: Hashable, pointer: Node, *args: Node) -> Node:
        """Return the pointer to a buffer's contents once a procedure has worked on it."""
        return self.node("procedure", pointer.dtype, pointer, *args, info=procedure)

    def filled(self, buffer: Node, writes: Callable[[], Iterable[Node]]) -> Node:
        """Return the pointer to a buffer whose identity is what it holds, writing it only once.

        Writes are not hash-consed, so each further call of ``writes`` would repeat the work.
        """
        if buffer not in self._filled:
            self._filled[buffer] = self.after(buffer, writes())
        return self._filled[buffer]

    def spill_buffer(self, x: Node, over: Sequence[Node]) -> Node:
        """Return the buffer that is set aside to hold ``x`` for each turn of those loops."""
        info = Buffer(tuple(index.info.length for index in over), identity=(x, *over))
        return self.node("buffer", x.dtype, info=info, wide=x.wide)

    def spilled(self, x: Node, over: Sequence[Node]) -> Node:
        """Return the pointer to ``x`` in memory. ``over`` has all its indices, outermost first."""
        buffer = self.spill_buffer(x, over)
        offset = self.offset(buffer.info.shape, over)
        return self.filled(buffer, lambda: [self.write(buffer, offset, x, over)])

    def reloaded(self, x: Node, substitutes: Mapping[Node, Node] | None = None) -> Node:
        """Spill ``x`` and read it back, with some indices replaced by their ``substitutes``."""
        over = nesting_order(x.indices)
        place = [substitutes.get(index, index) for index in over] if substitutes else over
        return self.element(self.spilled(x, over), place)
