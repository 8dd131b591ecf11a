"""Write a kernel as a module of LLVM with one function, ``run(table)``.

The function loops over the replicates, a vector of them at a time, and runs the scheduled steps
for each vector. Its one argument is a table of int64, which ``Kernel`` fills in:

    the entries that a ``Team`` needs
    the number of replicates
    the value of each of ``graph.sizes``
    the address of each of ``graph.constants``
    the address of each given array: the arguments, the results and the flags of ``graph.declines``
    the address of each scratch slot
    the address of each procedure
"""

from collections.abc import Sequence
from typing import NamedTuple

from jaxsurv.lanes.buffers import Slot, address_register
from jaxsurv.lanes.graph import CONSTANT, INDEX, Graph, Node
from jaxsurv.lanes.guards import find_guards
from jaxsurv.lanes.instructions import ONE, ZERO, Value, constant
from jaxsurv.lanes.machine import Target
from jaxsurv.lanes.team import TABLE_ENTRIES, Team
from jaxsurv.lanes.writer import ATTRIBUTES, Writer, procedure_register, use_counts

_COUNT_ENTRY, _FIRST_SIZE_ENTRY = TABLE_ENTRIES, TABLE_ENTRIES + 1  # in the table


class Module(NamedTuple):
    """A kernel as LLVM's text, with what it needs when it runs."""

    text: str
    procedures: list[str]  # each is a module of its own, so that all kernels can share its code
    scratch: list[Slot]
    most_totals: int  # that one pass shares out among threads
    suits_team: bool  # whether several threads can run it together


class KernelWriter(Writer):
    """Writes a kernel's frame around the steps that a ``Writer`` writes.

    Args:
        graph: The kernel's graph.
        given_arrays: How many arrays the caller gives the kernel.
        target: The processor to write for.
    """

    def __init__(self, graph: Graph, given_arrays: int, target: Target) -> None:
        super().__init__(graph, target)
        self._given_arrays = given_arrays

    def function(self, effects: Sequence[Node]) -> Module:
        """Write the kernel that has those effects."""
        code = self._code
        self._uses = use_counts(effects)
        self._guards = find_guards(effects, self._uses)
        with code.subnormals(flushed=True):
            self._write_loop_over_replicates(effects)

        # The addresses are loaded before the body, but only now is it known which it needs.
        body, code.lines = code.lines, []
        scratch = self._write_addresses()
        lines = [
            f"define void @run(i8* %table) {ATTRIBUTES} {{",
            "entry:",
            *code.stack_frame(),
            *code.lines,
            *body,
            "ret void",
            "}",
            *self._subroutines.values(),
            *code.declarations,
        ]
        assert self._team is not None
        most_totals = self._team.most_totals
        return Module(
            text="\n".join(lines),
            procedures=list(self._procedures.values()),
            scratch=scratch,
            most_totals=most_totals or 0,
            suits_team=most_totals is not None and self._buffers.suit_a_team,
        )

    def _table_entry(self, position: int) -> Value:
        return self._code.load("%table", constant(position, INDEX), INDEX, 1)

    def _write_loop_over_replicates(self, effects: Sequence[Node]) -> None:
        code, graph = self._code, self._graph
        for position in range(len(graph.sizes)):  # loaded first, to be in scope everywhere
            size = graph.node("size", INDEX, info=position)
            self._define(size, self._table_entry(_FIRST_SIZE_ENTRY + position))
        self._team = Team(code, [self._table_entry(k) for k in range(TABLE_ENTRIES)])
        count = self._table_entry(_COUNT_ENTRY)
        vectors = code.loop([ZERO])
        (first,) = vectors.values
        vectors.test(code.binary("lt", first, count))
        # Lanes past the last replicate repeat it, and so write what it writes.
        replicates = code.binary("add", first, code.lane_numbers(graph.lanes))
        self._buffers.set_replicates(code.binary("min", replicates, code.binary("sub", count, ONE)))
        self._write_region(effects)
        vectors.close([code.binary("add", first, constant(graph.lanes, INDEX))])

    def _write_addresses(self) -> list[Slot]:
        """Load the address of each buffer from the table, and return the scratch slots."""
        first_constant = _FIRST_SIZE_ENTRY + len(self._graph.sizes)
        first_given = first_constant + len(self._graph.constants)
        first_slot = first_given + self._given_arrays
        slots, slot_numbers = self._buffers.allocate_scratch()
        for buffer in self._buffers.used():
            if buffer in slot_numbers:
                position = first_slot + slot_numbers[buffer]
            elif buffer.info.identity == CONSTANT:
                position = first_constant + buffer.info.position
            else:
                position = first_given + buffer.info.position
            address = self._table_entry(position)
            self._code.lines.append(f"{address_register(buffer)} = inttoptr {address} to i8*")
        for number in range(len(self._procedures)):
            address = self._table_entry(first_slot + len(slots) + number)
            self._code.lines.append(f"{procedure_register(number)} = freeze {address}")
        return slots
