"""Procedures: work on a whole buffer, by a function that is written once and called from anywhere.

A pass takes one row at a time. A procedure has a loop of its own, which takes several, and its code
is compiled once for all the kernels that use it. The sort is one too, and is in ``sorting``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from jaxsurv.lanes.graph import INDEX, Node
from jaxsurv.lanes.instructions import ZERO, Assembler, Value, constant

# So many registers go through a function side by side. Each step of a hash waits for the one
# before, and the processor fills that wait with the same step for the other registers.
_SIDE_BY_SIDE = 2
# The most bytes that a procedure touches beyond the end of a scratch buffer: a turn of AVX-512.
OVERRUN = _SIDE_BY_SIDE * 2 * 64

# Writes a function of nodes as instructions on those registers, and returns the result's.
Inliner = Callable[[Callable[..., Node], Sequence[Value]], Value]


class Procedure(ABC):
    """The ``info`` of a procedure's node. Equal ones share their code."""

    @abstractmethod
    def write(self, code: Assembler, lanes: int, args: Sequence[Value], inline: Inliner) -> None:
        """Write the body of the function.

        Args:
            code: Where the instructions go.
            lanes: How many replicates run side by side.
            args: A register for each argument of the node. A pointer becomes an address, or an
                address for each lane if it is to the caller's array over the replicates.
            inline: Spells out a function of nodes.
        """


@dataclass(frozen=True)
class Tabulate(Procedure):
    """Fill a scratch buffer with ``function(k, *numbers)``, for the uint32 k = 0, 1, 2 and so on.

    The arguments are the buffer, its length and the numbers.
    """

    function: Callable[..., Node]

    def write(self, code: Assembler, lanes: int, args: Sequence[Value], inline: Inliner) -> None:
        buffer, length, *numbers = args
        width = _SIDE_BY_SIDE * 2 * code.target.lanes  # a lane has room for two words of 32 bits
        lane_at = [k % lanes for k in range(width)]
        repeated = [x if x.lanes == 1 else code.shuffle(x, x, lane_at) for x in numbers]
        first_counters = code.joined([constant(k // lanes, "uint32") for k in range(width)])
        step = width // lanes  # the last turn may run on into the buffer's spare room

        turns = code.loop([ZERO, first_counters])
        first, counters = turns.values
        turns.test(code.binary("lt", first, length))
        offset = _in_scratch(code, first, 0, lanes)
        code.store(buffer.text, offset, inline(self.function, [counters, *repeated]))
        turns.close([code.binary("add", x, constant(step, x.dtype)) for x in turns.values])


def _transposed(code: Assembler, square: list[Value]) -> list[Value]:
    """Return the columns of a square of registers. Each round swaps blocks of twice the size."""
    side = len(square)
    square = list(square)
    distance = 1
    while distance < side:
        # The lanes of the second register of a shuffle are numbered on from `side`.
        low = [side + j - distance if j & distance else j for j in range(side)]
        high = [side + j if j & distance else j + distance for j in range(side)]
        for k in range(side):
            if not k & distance:
                a, b = square[k], square[k + distance]
                square[k], square[k + distance] = code.shuffle(a, b, low), code.shuffle(a, b, high)
        distance *= 2
    return square


def _in_squares(
    code: Assembler, lanes: int, length: Value, move: Callable[[Value, int], None]
) -> None:
    """Call ``move(first, count)`` for as many elements as lanes, and then for each that is left."""
    start = ZERO
    for count in (lanes, 1):
        turns = code.loop([start])
        (start,) = turns.values
        following = code.binary("add", start, constant(count, INDEX))
        turns.test(code.binary("le", following, length))
        move(start, count)
        turns.close([following])


def _in_scratch(code: Assembler, first: Value, later: int, lanes: int) -> Value:
    """Return the offset in scratch of the element that comes so many after the first."""
    element = code.binary("add", first, constant(later, INDEX))
    return code.binary("mul", element, constant(lanes, INDEX))


@dataclass(frozen=True)
class CopyIn(Procedure):
    """Copy the caller's array to scratch, where the lanes of each element lie side by side.

    The arguments are the scratch buffer, its length, and the caller's array.
    """

    dtype: str

    def write(self, code: Assembler, lanes: int, args: Sequence[Value], inline: Inliner) -> None:
        scratch, length, *replicates = args

        def move(first: Value, count: int) -> None:
            given = [code.load(address.text, first, self.dtype, count) for address in replicates]
            given = [code.as_kept(x) for x in given]
            elements = _transposed(code, given) if count > 1 else [code.joined(given)]
            for k, x in enumerate(elements):
                code.store(scratch.text, _in_scratch(code, first, k, lanes), x)

        _in_squares(code, lanes, length, move)


@dataclass(frozen=True)
class CopyOut(Procedure):
    """The reverse of ``CopyIn``. The arguments are the caller's array, its length, and scratch."""

    dtype: str

    def write(self, code: Assembler, lanes: int, args: Sequence[Value], inline: Inliner) -> None:
        *replicates, length, scratch = args
        kept_dtype = code.kept_dtype(self.dtype)

        def move(first: Value, count: int) -> None:
            offsets = [_in_scratch(code, first, k, lanes) for k in range(count)]
            elements = [code.load(scratch.text, offset, kept_dtype, lanes) for offset in offsets]
            if count > 1:
                by_replicate = _transposed(code, elements)
            else:
                by_replicate = [code.lane(elements[0], k) for k in range(lanes)]
            for address, x in zip(replicates, by_replicate, strict=True):
                code.store(address.text, first, code.from_kept(x, self.dtype))

        _in_squares(code, lanes, length, move)
