"""The loop of a pass. A turn takes one row of every replicate, or several rows of a lone one."""

from collections.abc import Mapping, Sequence

from jaxsurv.lanes.graph import INDEX, Node, identity_element, op_for_type
from jaxsurv.lanes.instructions import ONE, ZERO, Assembler, Value, constant
from jaxsurv.lanes.team import Team


def _empty_total(scan: Node) -> Value:
    return constant(identity_element(scan.info.op, scan.dtype), scan.dtype)


def _wants_only_total(scan: Node) -> bool:
    return scan.info.reverse is None


def _combine(
    code: Assembler, scan: Node, total: Value, term: Value, restart: Value | None = None
) -> Value:
    """Add a term to a total, which is first emptied where ``restart`` is true."""
    if restart is not None:
        total = code.select(restart, _empty_total(scan), total)
    return code.binary(op_for_type(scan.info.op, scan.dtype), total, term)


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
        empty_totals = [code.splat(_empty_total(x), lanes if x.wide else 1) for x in scans]
        self._loop = code.loop([code.binary("sub", n, ONE) if reverse else ZERO, *empty_totals])
        self.row, *accumulators = self._loop.values
        self._before_turn = dict(zip(scans, accumulators, strict=True))
        self._after_turn: dict[Node, Value] = {}
        if reverse:
            self._loop.test(code.binary("ge", self.row, ZERO))
        else:
            self._loop.test(code.binary("lt", self.row, n))
        self._next_row = code.binary("sub" if reverse else "add", self.row, ONE)

    def scan(self, scan: Node, term: Value, restart: Value | None) -> Value:
        """Add this row's term, and return the running total."""
        self._after_turn[scan] = _combine(self._code, scan, self._before_turn[scan], term, restart)
        return self._after_turn[scan]

    def close(self) -> dict[Node, Value]:
        """End the loop, and return the final totals."""
        self._loop.close([self._next_row, *(self._after_turn[x] for x in self._before_turn)])
        return self._before_turn  # the loop is left at the start of a turn


def count_of_turns(code: Assembler, n: Value, lanes: int) -> Value:
    """Return how many turns it takes to deal n rows among the lanes."""
    rounded_up = code.binary("add", n, constant(lanes - 1, INDEX))
    return code.binary("div", rounded_up, constant(lanes, INDEX))


class DealtRows:
    """The loop of a lone replicate, whose neighbouring rows are dealt among the lanes.

    There must be at least as many rows as lanes. Turn 0 counts only the rows left over from whole
    vectors. With 10 rows and 4 lanes, the turns take rows 0-3 (counting 0 and 1), 2-5 and 6-9. What
    the first writes past the rows that it counts, the next corrects. So no second copy of the code
    is needed for a remainder.

    It is used as ``RowByRow`` is, and has two more arguments.

    Args:
        turns: The first turn to take, and the turn at which to stop.
        so_far: The running totals from the earlier turns, for any that do not start empty.
    """

    def __init__(
        self,
        code: Assembler,
        n: Value,
        reverse: bool,
        scans: Sequence[Node],
        lanes: int,
        turns: tuple[Value, Value],
        so_far: Mapping[Node, Value],
    ) -> None:
        self._code = code
        self._reverse = reverse
        self._lanes = lanes
        emit, width = code.binary, constant(lanes, INDEX)
        start, stop = turns
        self._overlap = emit("sub", emit("mul", count_of_turns(code, n, lanes), width), n)
        # A plain total has a subtotal in each lane. A running one must be exact after each turn.
        initial = [
            code.splat(so_far.get(x, _empty_total(x)), lanes if _wants_only_total(x) else 1)
            for x in scans
        ]
        # An outer loop stops after turn 0, to take back from the subtotals what it did not count.
        self._stretches = code.loop([start, *initial])
        first_turn, *at_start = self._stretches.values
        self._stretches.test(emit("lt", first_turn, stop))
        self._has_overlap = emit("eq", first_turn, ZERO)
        end = code.select(self._has_overlap, ONE, stop)

        self._loop = code.loop([first_turn, *at_start])
        self._turn, *accumulators = self._loop.values
        self._before_turn = dict(zip(scans, accumulators, strict=True))
        self._after_turn: dict[Node, Value] = {}
        self._is_counted = self._counted_lanes()
        self._loop.test(emit("lt", self._turn, end))
        first_row = emit("max", emit("sub", emit("mul", self._turn, width), self._overlap), ZERO)
        if reverse:
            first_row = emit("sub", emit("sub", n, width), first_row)
        rows = emit("add", first_row, code.lane_numbers(lanes))
        self.row = rows._replace(counts_from=first_row.text)

    def _counted_lanes(self) -> Value:
        """Return which lanes hold rows that count, in this stretch of turns."""
        code, emit = self._code, self._code.binary
        repeated = code.select(self._has_overlap, self._overlap, ZERO)
        lane = code.lane_numbers(self._lanes)
        if self._reverse:
            return emit("ge", lane, repeated)
        return emit("lt", lane, emit("sub", constant(self._lanes, INDEX), repeated))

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
            self._after_turn[scan] = _combine(code, scan, before, term)
            return self._after_turn[scan]

        running = code.select(self._is_counted, term, _empty_total(scan))
        if restart is not None:
            restart = code.binary("and", restart, self._is_counted)
        # A parallel prefix sum within the vector (Hillis and Steele, 1986). Each round doubles the
        # number of rows that a lane has added up, and `restart` notes any restart among them.
        distance = 1
        while distance < self._lanes:
            earlier = self._from_earlier_row(running, distance, _empty_total(scan))
            running = _combine(code, scan, earlier, running, restart)
            if restart is not None:
                restarted_earlier = self._from_earlier_row(restart, distance, constant(0, "bool"))
                restart = code.binary("or", restart, restarted_earlier)
            distance *= 2
        running = _combine(code, scan, before, running, restart)
        self._after_turn[scan] = code.lane(running, 0 if self._reverse else self._lanes - 1)
        return running

    def close(self) -> dict[Node, Value]:
        """End the loop, and return the final totals, with the lanes' subtotals combined."""
        code, scans = self._code, list(self._before_turn)
        self._loop.close(
            [code.binary("add", self._turn, ONE), *(self._after_turn[x] for x in scans)]
        )
        counted = [
            code.select(self._is_counted, total, _empty_total(scan)) if total.lanes > 1 else total
            for scan, total in self._before_turn.items()
        ]
        self._stretches.close([self._turn, *counted])

        totals = {}
        for scan, total in zip(scans, self._stretches.values[1:], strict=True):
            while total.lanes > 1:
                half = total.lanes // 2
                low = code.shuffle(total, total, range(half))
                high = code.shuffle(total, total, range(half, total.lanes))
                total = _combine(code, scan, low, high)
            totals[scan] = total
        return totals


def pooled(code: Assembler, team: Team, subtotals: Mapping[Node, Value]) -> dict[Node, Value]:
    """Return the totals of a whole pass, from this thread's subtotals and those of the others."""
    scans = [scan for scan in subtotals if _wants_only_total(scan)]

    def combine(totals: list[Value], terms: list[Value]) -> list[Value]:
        return [_combine(code, *parts) for parts in zip(scans, totals, terms, strict=True)]

    totals = team.pooled([subtotals[x] for x in scans], list(map(_empty_total, scans)), combine)
    return dict(zip(scans, totals, strict=True))
