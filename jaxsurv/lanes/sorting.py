"""Sort by Batcher's merge exchange (Knuth's Algorithm 5.2.2M).

It is a sorting network: which entries it compares depends only on their number, and never on their
values. So every lane makes the same comparisons, and one instruction serves all the replicates.
"""

from jaxsurv.lanes.graph import INDEX
from jaxsurv.lanes.instructions import ONE, ZERO, Assembler, Value, constant


def _compare_exchange(
    code: Assembler, address: str, first: Value, second: Value, columns: int, lanes: int
) -> None:
    """Put in order the two entries that start at those offsets, comparing column by column."""

    def column_offsets(start: Value) -> list[Value]:
        return [code.binary("add", start, constant(k * lanes, INDEX)) for k in range(columns)]

    a_offsets, b_offsets = column_offsets(first), column_offsets(second)
    a = [code.load(address, offset, INDEX, lanes) for offset in a_offsets]
    b = [code.load(address, offset, INDEX, lanes) for offset in b_offsets]
    # From the last column back, each overrules those after it unless it is a tie.
    swap = code.binary("gt", a[-1], b[-1])
    for k in reversed(range(columns - 1)):
        swap = code.select(code.binary("eq", a[k], b[k]), swap, code.binary("gt", a[k], b[k]))
    for k in range(columns):
        code.store(address, a_offsets[k], code.select(swap, b[k], a[k]))
        code.store(address, b_offsets[k], code.select(swap, a[k], b[k]))


def _power_of_two_below(code: Assembler, n: Value) -> Value:
    """Return the largest power of two that is less than n, or 1 if there is none."""
    doubling = code.loop([ONE])
    (power,) = doubling.values
    doubling.test(code.binary("lt", code.binary("add", power, power), n))
    doubling.close([code.binary("add", power, power)])
    return power


def sort(code: Assembler, address: str, runs: Value, n: Value, columns: int, lanes: int) -> None:
    """Write the code that sorts a scratch buffer in place.

    Args:
        code: Where the instructions go.
        address: The register that points to the buffer, of int64 and of shape (runs, n, columns).
        runs: How many runs of entries there are. Each is sorted apart from the others.
        n: The number of entries in a run.
        columns: The number of keys in an entry, of which the first matters most.
        lanes: The width of the vectors.
    """
    emit = code.binary
    stride = constant(columns * lanes, INDEX)  # from one entry to the next
    top = _power_of_two_below(code, n)

    each_run = code.loop([ZERO])
    (run,) = each_run.values
    each_run.test(emit("lt", run, runs))

    # The letters are Knuth's. A round compares entry i with i + d, for each i with i & p == r.
    each_round = code.loop([top, top, ZERO, top])
    p, q, r, d = each_round.values
    each_round.test(emit("gt", p, ZERO))
    # r is either 0 or p, so those i are r more than the numbers in which the bit p is clear.
    start = emit("mul", emit("add", emit("mul", run, n), r), stride)
    gap = emit("mul", d, stride)
    end = emit("sub", emit("sub", n, d), r)
    bits_from_p = emit("sub", ZERO, p)

    each_pair = code.loop([ZERO])
    (k,) = each_pair.values
    # Doubling the high bits of k opens a 0 at the bit p. So no turn waits for the one before.
    i_less_r = emit("add", k, emit("and", k, bits_from_p))
    each_pair.test(emit("lt", i_less_r, end))
    first = emit("add", start, emit("mul", i_less_r, stride))
    _compare_exchange(code, address, first, emit("add", first, gap), columns, lanes)
    each_pair.close([emit("add", k, ONE)])

    # Knuth's two loops, on q inside p, are one here: q halves until it is p, and then p halves.
    p_is_done = emit("eq", q, p)
    half_p = emit("lshr", p, ONE)
    for_next_p = [half_p, top, ZERO, half_p]
    for_next_q = [p, emit("lshr", q, ONE), p, emit("sub", q, p)]
    each_round.close(
        [code.select(p_is_done, *choices) for choices in zip(for_next_p, for_next_q, strict=True)]
    )
    each_run.close([emit("add", run, ONE)])
