"""Let several threads share one large data set, each with a share of the rows of every pass.

All the threads of a *team* run the same kernel, and compute the same numbers between the passes. So
they take the same branches, and none has to tell another what to do. They share the buffers that
have an element for each row. Each has the small ones to itself.

They wait for each other at both ends of a pass, and then each adds up the subtotals of them all.
"""

import ctypes
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from jaxsurv.lanes.graph import INDEX
from jaxsurv.lanes.instructions import ONE, ZERO, Assembler, Value, constant

TABLE_ENTRIES = 4  # the thread's number, the team's size, how to wait, and where subtotals go
_SUBTOTAL_BYTES = 8


class Team:
    """Writes the code by which a kernel's threads work together.

    Args:
        code: Where the instructions go.
        entries: The registers that hold the team's entries of the kernel's table.

    Attributes:
        most_totals: The most totals that any pass has shared out, or None before the first.
    """

    def __init__(self, code: Assembler, entries: Sequence[Value]) -> None:
        self._code = code
        self._number, self._size, self._barrier, self._subtotals = entries
        self.most_totals: int | None = None

    def share(self, count: Value) -> tuple[Value, Value]:
        """Return where this thread's share of so many turns starts, and where it stops."""
        emit = self._code.binary
        start, stop = (
            emit("div", emit("mul", count, number), self._size)
            for number in (self._number, emit("add", self._number, ONE))
        )
        return start, stop

    def wait(self) -> None:
        """Wait until every thread has come this far."""
        code = self._code

        def call_barrier() -> list[Value]:
            barrier = code.let(f"inttoptr {self._barrier} to void ()*")
            code.lines.append(f"call void {barrier}()")
            return []

        code.only_if(code.binary("gt", self._size, ONE), call_barrier)

    def pooled(
        self, subtotals: list[Value], empty: list[Value], combine: Callable[..., list[Value]]
    ) -> list[Value]:
        """Wait for the other threads, and return the totals of what they all have found.

        Args:
            subtotals: This thread's.
            empty: The totals of no rows.
            combine: Takes a list of totals and a list of subtotals, and adds the two.
        """
        code, emit = self._code, self._code.binary
        self.most_totals = max(self.most_totals or 0, len(subtotals))
        area = code.let(f"inttoptr {self._subtotals} to i8*")

        def places_of(thread: Value) -> list[str]:
            first = emit("mul", thread, constant(_SUBTOTAL_BYTES * len(subtotals), INDEX))
            start = code.advanced(area, first)
            sizes = (constant(_SUBTOTAL_BYTES * k, INDEX) for k in range(len(subtotals)))
            return [code.advanced(start, size) for size in sizes]

        for place, subtotal in zip(places_of(self._number), subtotals, strict=True):
            code.store(place, ZERO, subtotal)
        self.wait()
        if not subtotals:
            return []
        threads = code.loop([ZERO, *empty])
        thread, *totals = threads.values
        threads.test(emit("lt", thread, self._size))
        theirs = [
            code.load(place, ZERO, total.dtype, 1)
            for place, total in zip(places_of(thread), totals, strict=True)
        ]
        threads.close([emit("add", thread, ONE), *combine(totals, theirs)])
        return totals


def run_as_team(run: Callable[[int, list[int]], object], size: int, most_totals: int) -> None:
    """Call ``run(number, entries)`` in so many threads, with each one's entries for the table."""
    subtotals = np.empty(size * most_totals * _SUBTOTAL_BYTES, np.uint8)
    if size == 1:
        run(0, [0, 1, 0, subtotals.ctypes.data])
        return
    barrier = threading.Barrier(size)
    wait = ctypes.CFUNCTYPE(None)(barrier.wait)

    def member(number: int) -> None:
        all_started.wait()  # machine code cannot be stopped, so none enters it until all can
        address_of_wait = ctypes.cast(wait, ctypes.c_void_p).value or 0
        run(number, [number, size, address_of_wait, subtotals.ctypes.data])

    # The calling thread takes no share, since Ctrl-C could break its wait for the others.
    all_started = threading.Barrier(size)
    with ThreadPoolExecutor(size) as pool:
        try:
            members = [pool.submit(member, number) for number in range(size)]
        except BaseException:
            all_started.abort()
            raise
        for future in members:
            future.result()
