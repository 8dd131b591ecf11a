"""The loop of a pass. A turn takes one row of every replicate, or several rows of a lone one."""

from collections.abc import Sequence

from jaxsurv.lanes.graph import INDEX, Graph, Node, identity
from jaxsurv.lanes.instructions import ONE, ZERO, Assembler, Value, constant


def _nothing(x: Node) -> Value:
    return constant(identity(x.info[0], x.dtype), x.dtype)


class RowByRow:
    """An open loop over n rows, at ``row``, which carries the running totals ``scans``."""

    def __init__(
        self, code: Assembler, n: Value, reverse: bool, scans: Sequence[Node], lanes: int
    ) -> None:
        self.code, self.reverse, self.lanes = code, reverse, lanes
        starts = [code.spread(_nothing(x), self._carried_lanes(x)) for x in scans]
        self.loop = code.loop([self._first(n), *starts])
        self.before = dict(zip(scans, self.loop.values[1:], strict=True))
        self.after: dict[Node, Value] = {}
        self.row = self._begin(self.loop.values[0], n)

    def _carried_lanes(self, x: Node) -> int:
        return self.lanes if x.wide else 1

    def _first(self, n: Value) -> Value:
        return self.code.binary("sub", n, ONE) if self.reverse else ZERO

    def _begin(self, i: Value, n: Value) -> Value:
        do = self.code.binary
        self.loop.test(do("ge", i, ZERO) if self.reverse else do("lt", i, n))
        self.following = do("sub" if self.reverse else "add", i, ONE)
        return i

    def _join(self, x: Node, before: Value, value: Value, restart: Value | None = None) -> Value:
        if restart is not None:
            before = self.code.select(restart, _nothing(x), before)
        return self.code.binary(Graph.for_type(x.info[0], x.dtype), before, value)

    def scan(self, x: Node, value: Value, restart: Value | None) -> Value:
        """The running total at this row."""
        self.after[x] = self._join(x, self.before[x], value, restart)
        return self.after[x]

    def close(self) -> dict[Node, Value]:
        """End the loop, and return the totals."""
        self.loop.close([self.following, *(self.after[x] for x in self.before)])
        return self.before


class DealtRows(RowByRow):
    """Neighbouring rows go to the lanes, of which there must be no more than rows.

    The first turn counts only the rows left over. What it writes past them, the next turn corrects.
    """

    def _carried_lanes(self, x: Node) -> int:
        return self.lanes if x.info[1] is None else 1

    def _first(self, n: Value) -> Value:
        do = self.code.binary
        return do("add", do("and", do("sub", n, ONE), constant(self.lanes - 1, INDEX)), ONE)

    def _begin(self, taken: Value, n: Value) -> Value:
        code, do, width = self.code, self.code.binary, constant(self.lanes, INDEX)
        self.loop.test(do("le", taken, n))
        self.following = do("add", taken, width)
        start = do("max", do("sub", taken, width), ZERO)
        start = do("sub", do("sub", n, width), start) if self.reverse else start
        row = do("add", start, code.lane_numbers(self.lanes))._replace(first=start.text)
        self.counted = do("ge", row, do("sub", n, taken)) if self.reverse else do("lt", row, taken)
        return row

    def _from_earlier(self, x: Value, by: int, fill: Value) -> Value:
        """Each lane gets the number that comes ``by`` rows before it in this loop's order."""
        sources = (k + by if self.reverse else k - by for k in range(self.lanes))
        picks = [k if 0 <= k < self.lanes else self.lanes for k in sources]
        return self.code.shuffle(x, self.code.spread(fill, self.lanes), picks)

    def scan(self, x: Node, value: Value, restart: Value | None) -> Value:
        code, before = self.code, self.before[x]
        if x.info[1] is None:
            self.after[x] = code.select(self.counted, self._join(x, before, value), before)
            return self.after[x]
        value = code.select(self.counted, value, _nothing(x))
        restart = restart and code.binary("and", restart, self.counted)
        for by in (1 << k for k in range(self.lanes.bit_length() - 1)):
            value = self._join(x, self._from_earlier(value, by, _nothing(x)), value, restart)
            if restart:
                earlier = self._from_earlier(restart, by, constant(0, "bool"))
                restart = code.binary("or", restart, earlier)
        value = self._join(x, before, value, restart)
        self.after[x] = code.lane(value, 0 if self.reverse else self.lanes - 1)
        return value

    def close(self) -> dict[Node, Value]:
        totals = {}
        for x, value in super().close().items():
            while value.lanes > 1:
                half = value.lanes // 2
                halves = (self.code.shuffle(value, value, range(k, k + half)) for k in (0, half))
                value = self._join(x, *halves)
            totals[x] = value
        return totals
