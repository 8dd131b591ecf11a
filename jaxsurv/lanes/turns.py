"""The loop of a pass. A turn takes one row of every replicate, or several rows of a lone one."""

from collections.abc import Sequence

from jaxsurv.lanes.graph import INDEX, Node, identity_element, op_for_type
from jaxsurv.lanes.instructions import ONE, ZERO, Assembler, Value, constant


def _empty_total(scan: Node) -> Value:
    return constant(identity_element(scan.info.op, scan.dtype), scan.dtype)


def _wants_only_total(scan: Node) -> bool:
    return scan.info.reverse is None


class RowByRow:
    """An open loop over the rows, with an accumulator for each running total.

    Making one starts the loop. Write its body in terms of ``row``, call ``scan`` once for each
    running total, and then call ``close``.

    Args:
        code: Where the instructions go.
        n: The number of rows.
        reverse: Whether to go from the last row to the first.
        scans: The nodes of the running totals.
        lanes: The width of the vectors.
    """

    def __init__(
        self, code: Assembler, n: Value, reverse: bool, scans: Sequence[Node], lanes: int
    ) -> None:
        self._code = code
        self._reverse = reverse
        self._lanes = lanes
        empty_totals = [code.splat(_empty_total(x), self._accumulator_lanes(x)) for x in scans]
        self._loop = code.loop([self._first_counter(n), *empty_totals])
        counter, *accumulators = self._loop.values
        self._before_turn = dict(zip(scans, accumulators, strict=True))
        self._after_turn: dict[Node, Value] = {}
        self.row, self._next_counter = self._begin_turn(counter, n)

    def _accumulator_lanes(self, scan: Node) -> int:
        return self._lanes if scan.wide else 1

    def _first_counter(self, n: Value) -> Value:
        return self._code.binary("sub", n, ONE) if self._reverse else ZERO

    def _begin_turn(self, counter: Value, n: Value) -> tuple[Value, Value]:
        """Leave the loop if it is finished. Return this turn's row, and the next turn's counter."""
        emit = self._code.binary
        self._loop.test(emit("ge", counter, ZERO) if self._reverse else emit("lt", counter, n))
        return counter, emit("sub" if self._reverse else "add", counter, ONE)

    def _combine(
        self, scan: Node, total: Value, term: Value, restart: Value | None = None
    ) -> Value:
        """Add a term to a total, which is first emptied where ``restart`` is true."""
        if restart is not None:
            total = self._code.select(restart, _empty_total(scan), total)
        return self._code.binary(op_for_type(scan.info.op, scan.dtype), total, term)

    def scan(self, scan: Node, term: Value, restart: Value | None) -> Value:
        """Add this row's term, and return the running total."""
        self._after_turn[scan] = self._combine(scan, self._before_turn[scan], term, restart)
        return self._after_turn[scan]

    def close(self) -> dict[Node, Value]:
        """End the loop, and return the final totals."""
        self._loop.close([self._next_counter, *(self._after_turn[x] for x in self._before_turn)])
        return self._before_turn  # the loop is left at the start of a turn


class DealtRows(RowByRow):
    """The loop of a lone replicate, whose neighbouring rows are dealt among the lanes.

    There must be at least as many rows as lanes. The counter is the number of rows that will be
    done after the turn. The first turn counts only the rows left over from whole vectors. With 10
    rows and 4 lanes, the turns take rows 0-3 (counting 0 and 1), 2-5 and 6-9. What the first writes
    past the rows that it counts, the next corrects. So no second loop is needed for a remainder.
    """

    def _accumulator_lanes(self, scan: Node) -> int:
        # A plain total has a subtotal in each lane. A running one must be exact after each turn.
        return self._lanes if _wants_only_total(scan) else 1

    def _first_counter(self, n: Value) -> Value:
        # This is (n - 1) mod lanes + 1, since the number of lanes is a power of two.
        emit = self._code.binary
        return emit("add", emit("and", emit("sub", n, ONE), constant(self._lanes - 1, INDEX)), ONE)

    def _begin_turn(self, counter: Value, n: Value) -> tuple[Value, Value]:
        emit, width = self._code.binary, constant(self._lanes, INDEX)
        self._loop.test(emit("le", counter, n))
        next_counter = emit("add", counter, width)
        first_row = emit("max", emit("sub", counter, width), ZERO)
        if self._reverse:
            first_row = emit("sub", emit("sub", n, width), first_row)
        rows = emit("add", first_row, self._code.lane_numbers(self._lanes))
        if self._reverse:
            self._is_counted = emit("ge", rows, emit("sub", n, counter))
        else:
            self._is_counted = emit("lt", rows, counter)
        return rows._replace(counts_from=first_row.text), next_counter

    def _from_earlier_row(self, x: Value, distance: int, fill: Value) -> Value:
        """Give each lane the number from that many rows before it, in the loop's direction."""
        lanes = self._lanes
        sources = (k + distance if self._reverse else k - distance for k in range(lanes))
        # Lane number `lanes` is the first of the second vector, which holds the fill.
        picks = [k if 0 <= k < lanes else lanes for k in sources]
        return self._code.shuffle(x, self._code.splat(fill, lanes), picks)

    def scan(self, scan: Node, term: Value, restart: Value | None) -> Value:
        """Add these rows' terms, and return the running total at each."""
        code, before = self._code, self._before_turn[scan]
        if _wants_only_total(scan):
            subtotals = self._combine(scan, before, term)
            self._after_turn[scan] = code.select(self._is_counted, subtotals, before)
            return self._after_turn[scan]

        running = code.select(self._is_counted, term, _empty_total(scan))
        if restart is not None:
            restart = code.binary("and", restart, self._is_counted)
        # A parallel prefix sum within the vector (Hillis and Steele, 1986). Each round doubles the
        # number of rows that a lane has added up, and `restart` notes any restart among them.
        distance = 1
        while distance < self._lanes:
            earlier = self._from_earlier_row(running, distance, _empty_total(scan))
            running = self._combine(scan, earlier, running, restart)
            if restart is not None:
                restarted_earlier = self._from_earlier_row(restart, distance, constant(0, "bool"))
                restart = code.binary("or", restart, restarted_earlier)
            distance *= 2
        running = self._combine(scan, before, running, restart)
        self._after_turn[scan] = code.lane(running, 0 if self._reverse else self._lanes - 1)
        return running

    def close(self) -> dict[Node, Value]:
        """End the loop, and return the final totals, with the lanes' subtotals combined."""
        totals = {}
        for scan, total in super().close().items():
            while total.lanes > 1:
                half = total.lanes // 2
                low = self._code.shuffle(total, total, range(half))
                high = self._code.shuffle(total, total, range(half, total.lanes))
                total = self._combine(scan, low, high)
            totals[scan] = total
        return totals
