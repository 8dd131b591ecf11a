"""Lay out a kernel's memory, and write the instructions that load and store its elements.

There are three layouts, for element i of the replicate r that is in lane k:

    a buffer that all the replicates share     i
    the caller's array over the replicates     r * (elements in one replicate) + i
    scratch with a value for each lane         i * lanes + k

Scratch thus holds the lanes of an element side by side, and one instruction moves them all. So a
long array of the caller's is copied to scratch before it is read, and from it once it is written.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from jaxsurv.lanes.graph import INDEX, Graph, Node, op_for_type
from jaxsurv.lanes.instructions import ADDRESS, ZERO, Assembler, Value, constant, size_in_bytes
from jaxsurv.lanes.lengths import Length, as_text


class Slot(NamedTuple):
    """A block of scratch memory that a kernel needs."""

    element_bytes: int  # for all the lanes together
    shape: tuple[str, ...]
    shared: bool  # whether the threads of a team use one, and not one each


@dataclass
class _LiveRange:
    """The first and the last of the kernel's steps that use a buffer."""

    first: int
    last: int


def address_register(buffer: Node) -> str:
    """Return the name of the register that holds a buffer's address."""
    return f"%buffer{buffer.serial}"


def _is_wide_scratch(buffer: Node) -> bool:
    return buffer.wide and buffer.info.position is None


class Buffers:
    """The buffers of one function, and the loads and stores on them.

    Args:
        graph: The graph that the buffers belong to.
        code: Where the instructions go.
        value_of: Computes a node that needs no loop, and returns its register.
        has_many_rows: Says whether a team would share out an axis of that length.

    Attributes:
        in_shared_pass: Whether the code that is being written is that of such a pass.
        suit_a_team: Whether a team's threads would each write only their own part of the memory.
    """

    def __init__(
        self,
        graph: Graph,
        code: Assembler,
        value_of: Callable[[Node], Value],
        has_many_rows: Callable[[Length], bool],
    ) -> None:
        self.in_shared_pass = False
        self.suit_a_team = True
        self._has_many_rows = has_many_rows
        self._graph = graph
        self._code = code
        self._value_of = value_of
        self._live_ranges: dict[Node, _LiveRange] = {}
        self._loops: list[_LiveRange] = []  # the steps of each while loop, in the order of ending
        self.step = 0  # the number of the step that is being written, which the writer moves on
        self._replicates = ZERO  # the number of the replicate in each lane, as a vector

    def set_replicates(self, replicates: Value) -> None:
        """Say which replicate is in each lane."""
        self._replicates = replicates

    def repeat_from(self, step: int) -> None:
        """Note that a while loop runs from that step to the present one."""
        self._loops.append(_LiveRange(step, self.step))

    def address(self, buffer: Node) -> str:
        """Return the register with a buffer's address, and note that this step uses the buffer."""
        live_range = self._live_ranges.setdefault(buffer, _LiveRange(self.step, self.step))
        live_range.last = self.step
        return address_register(buffer)

    def used(self) -> list[Node]:
        """Return the buffers that the code uses, in the order of their first use."""
        return list(self._live_ranges)

    def addresses(self, buffer: Node) -> list[Value]:
        """Return where a buffer starts; or if it is the caller's, where each lane's row does."""
        code, start = self._code, self.address(buffer)
        if not buffer.info.mapped:
            return [Value(start, ADDRESS)]
        element_bytes = constant(size_in_bytes(buffer.dtype), INDEX)
        in_bytes = code.binary("mul", self._offset_in_memory(buffer, ZERO), element_bytes)
        starts = (code.advanced(start, code.lane(in_bytes, k)) for k in range(self._graph.lanes))
        return [Value(address, ADDRESS) for address in starts]

    def load(self, buffer: Node, offset: Value) -> Value:
        """Load an element."""
        code, address = self._code, self.address(buffer)
        lanes = self._graph.lanes if buffer.wide else offset.lanes
        offset = self._offset_in_memory(buffer, offset)
        if not _is_wide_scratch(buffer):
            return code.load(address, offset, buffer.dtype, lanes)
        kept = code.load(address, offset, code.kept_dtype(buffer.dtype), lanes)
        return code.from_kept(kept, buffer.dtype)

    def _is_shared(self, buffer: Node) -> bool:
        return any(map(self._has_many_rows, buffer.info.shape))

    def note_write(self, buffer: Node) -> None:
        """Note that the code writes to a buffer here."""
        self.suit_a_team &= self._is_shared(buffer) == self.in_shared_pass

    def store(self, buffer: Node, offset: Value, x: Value, how: str = "") -> None:
        """Set an element, or combine ``x`` with it if ``how`` names an operation."""
        code, address = self._code, self.address(buffer)
        self.note_write(buffer)
        if how not in ("", "set"):
            x = code.binary(op_for_type(how, x.dtype), self.load(buffer, offset), x)
        x = code.splat(x, self._graph.lanes if buffer.wide else 1)
        if _is_wide_scratch(buffer):
            x = code.as_kept(x)
        code.store(address, self._offset_in_memory(buffer, offset), x)

    def _elements_in_replicate(self, buffer: Node) -> Value:
        return self._value_of(self._graph.count(buffer.info.shape))

    def _offset_in_memory(self, buffer: Node, offset: Value) -> Value:
        """Return where each lane's element is, or where the first is if they lie side by side."""
        emit, lanes = self._code.binary, self._graph.lanes
        if buffer.info.mapped:
            size = self._elements_in_replicate(buffer)
            return emit("add", emit("mul", self._replicates, size), offset)
        if not buffer.wide:
            return offset
        first_lane = emit("mul", offset, constant(lanes, INDEX))
        if offset.lanes == 1:
            return first_lane
        return emit("add", first_lane, self._code.lane_numbers(lanes))

    def _slot_for(self, buffer: Node) -> Slot:
        if buffer.wide:
            element_bytes = size_in_bytes(self._code.kept_dtype(buffer.dtype)) * self._graph.lanes
        else:
            element_bytes = size_in_bytes(buffer.dtype)
        return Slot(element_bytes, as_text(buffer.info.shape), self._is_shared(buffer))

    def _with_whole_loops(self, uses: _LiveRange) -> _LiveRange:
        """Extend a live range over each loop that it enters or leaves, as those steps repeat.

        A buffer that only one loop's body uses is written afresh in each turn.
        """
        first, last = uses.first, uses.last
        for loop in self._loops:  # the inner ones come first
            overlaps = first <= loop.last and loop.first <= last
            is_inside = loop.first <= first and last <= loop.last
            if overlaps and not is_inside:
                first, last = min(first, loop.first), max(last, loop.last)
        return _LiveRange(first, last)

    def allocate_scratch(self) -> tuple[list[Slot], dict[Node, int]]:
        """Give each scratch buffer a slot, by linear scan, once all the code is written.

        Buffers of one size share a slot if their live ranges do not overlap. Each takes the one
        that was freed last, which is the likeliest to be in the cache.

        Returns:
            The slots, and the number of each scratch buffer's slot.
        """
        live_ranges = {
            buffer: self._with_whole_loops(uses)
            for buffer, uses in self._live_ranges.items()
            if buffer.info.position is None
        }
        slots: list[Slot] = []
        busy_until: dict[int, int] = {}  # the last step that uses each slot
        slot_numbers: dict[Node, int] = {}
        for buffer in sorted(live_ranges, key=lambda buffer: live_ranges[buffer].first):
            wanted, live_range = self._slot_for(buffer), live_ranges[buffer]
            free = [
                number
                for number, slot in enumerate(slots)
                if slot == wanted and busy_until[number] < live_range.first
            ]
            number = max(free, key=busy_until.__getitem__, default=len(slots))
            if not free:
                slots.append(wanted)
            busy_until[number] = live_range.last
            slot_numbers[buffer] = number
        return slots, slot_numbers
