"""Lay out a kernel's memory, and write the instructions that load and store its elements.

There are three layouts, for element i of the replicate r that is in lane k:

    a buffer that all the replicates share     i
    the caller's array over the replicates     r * (elements in one replicate) + i
    scratch with a value for each lane         i * lanes + k

Scratch thus holds the lanes of an element side by side, and one instruction moves them all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from jaxsurv.lanes.graph import INDEX, Graph, Node, op_for_type
from jaxsurv.lanes.instructions import ZERO, Assembler, Value, constant, size_in_bytes
from jaxsurv.lanes.lengths import as_text


class Slot(NamedTuple):
    """A block of scratch memory that a kernel needs."""

    element_bytes: int  # for all the lanes together
    shape: tuple[str, ...]


@dataclass
class _LiveRange:
    """The first and the last of the kernel's outermost steps that use a buffer."""

    first: int
    last: int


def address_register(buffer: Node) -> str:
    """Return the name of the register that holds a buffer's address."""
    return f"%buffer{buffer.serial}"


class Buffers:
    """The buffers of one function, and the loads and stores on them.

    Args:
        graph: The graph that the buffers belong to.
        code: Where the instructions go.
        value_of: Computes a node that needs no loop, and returns its register.
    """

    def __init__(self, graph: Graph, code: Assembler, value_of: Callable[[Node], Value]) -> None:
        self._graph = graph
        self._code = code
        self._value_of = value_of
        self._live_ranges: dict[Node, _LiveRange] = {}
        self._step = 0
        self._replicates = ZERO  # the number of the replicate in each lane, as a vector
        self._replicate_by_lane: list[Value] = []  # and as a register for each lane

    def set_replicates(self, replicates: Value) -> None:
        """Say which replicate is in each lane."""
        self._replicates = replicates
        self._replicate_by_lane = [self._code.lane(replicates, k) for k in range(self._graph.lanes)]

    def next_step(self) -> None:
        """Note that the kernel has moved on to another of its outermost steps."""
        self._step += 1

    def address(self, buffer: Node) -> str:
        """Return the register with a buffer's address, and note that this step uses the buffer."""
        live_range = self._live_ranges.setdefault(buffer, _LiveRange(self._step, self._step))
        live_range.last = self._step
        return address_register(buffer)

    def used(self) -> list[Node]:
        """Return the buffers that the code uses, in the order of their first use."""
        return list(self._live_ranges)

    def load(self, buffer: Node, offset: Value, in_pass: bool) -> Value:
        """Load an element. ``in_pass`` says that the code is inside a loop over rows."""
        code, address = self._code, self.address(buffer)
        if self._goes_lane_by_lane(buffer, offset, in_pass):
            # Conditions are joined as bytes, so that one comparison serves all the lanes.
            dtype = "int8" if buffer.dtype == "bool" else buffer.dtype
            offsets = self._offset_in_each_lane(buffer, offset)
            x = code.joined([code.load(address, in_lane, dtype, 1) for in_lane in offsets])
            return code.binary("ne", x, constant(0, dtype)) if buffer.dtype == "bool" else x
        lanes = self._graph.lanes if buffer.wide else offset.lanes
        offset = self._offset_in_memory(buffer, offset)
        if self._holds_masks(buffer):
            return code.binary("lt", code.load(address, offset, INDEX, lanes), ZERO)
        return code.load(address, offset, buffer.dtype, lanes)

    def store(self, buffer: Node, offset: Value, x: Value, in_pass: bool, how: str = "") -> None:
        """Set an element, or combine ``x`` with it if ``how`` names an operation."""
        code, address = self._code, self.address(buffer)
        if how not in ("", "set"):
            x = code.binary(op_for_type(how, x.dtype), self.load(buffer, offset, in_pass), x)
        x = code.splat(x, self._graph.lanes if buffer.wide else 1)
        if self._holds_masks(buffer):
            x = code.select(x, constant(-1, INDEX), ZERO)
        if self._goes_lane_by_lane(buffer, offset, in_pass):
            for k, in_lane in enumerate(self._offset_in_each_lane(buffer, offset)):
                code.store(address, in_lane, code.lane(x, k))
        else:
            code.store(address, self._offset_in_memory(buffer, offset), x)

    def _holds_masks(self, buffer: Node) -> bool:
        """Return whether a buffer keeps each condition as a word of all ones or all zeros.

        Without AVX-512's mask registers, that is the form in which a select takes it.
        """
        is_wide_scratch = buffer.wide and buffer.info.position is None
        return buffer.dtype == "bool" and is_wide_scratch and not self._code.avx512

    @staticmethod
    def _goes_lane_by_lane(buffer: Node, offset: Value, in_pass: bool) -> bool:
        """Return whether each lane moves its own element of the caller's array.

        Plain loads and stores beat a gather or scatter, but make more code. So they are used only
        in a pass, where the time goes.
        """
        return buffer.wide and buffer.info.mapped and in_pass and offset.lanes == 1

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

    def _offset_in_each_lane(self, buffer: Node, offset: Value) -> list[Value]:
        """Return a register for each lane, with its element's offset in the caller's array."""
        emit = self._code.binary
        size = self._elements_in_replicate(buffer)
        # The same share of the next replicates' rows is prefetched, in the order of memory.
        lanes = constant(self._graph.lanes, INDEX)
        next_replicates = emit("mul", emit("add", self._replicate_by_lane[0], lanes), size)
        ahead = emit("add", next_replicates, emit("mul", offset, lanes))
        self._code.prefetch(self.address(buffer), ahead, buffer.dtype)
        return [emit("add", emit("mul", r, size), offset) for r in self._replicate_by_lane]

    def _slot_for(self, buffer: Node) -> Slot:
        one_lane = size_in_bytes(INDEX if self._holds_masks(buffer) else buffer.dtype)
        lanes = self._graph.lanes if buffer.wide else 1
        return Slot(one_lane * lanes, as_text(buffer.info.shape))

    def allocate_scratch(self) -> tuple[list[Slot], dict[Node, int]]:
        """Give each scratch buffer a slot, by linear scan, once all the code is written.

        Buffers of one size share a slot if their live ranges do not overlap.

        Returns:
            The slots, and the number of each scratch buffer's slot.
        """
        slots: list[Slot] = []
        busy_until: dict[int, int] = {}  # the last step that uses each slot
        slot_numbers: dict[Node, int] = {}
        for buffer, live_range in self._live_ranges.items():
            if buffer.info.position is not None:
                continue
            wanted = self._slot_for(buffer)
            for number, slot in enumerate(slots):
                if slot == wanted and busy_until[number] < live_range.first:
                    break
            else:
                number = len(slots)
                slots.append(wanted)
            busy_until[number] = live_range.last
            slot_numbers[buffer] = number
        return slots, slot_numbers
