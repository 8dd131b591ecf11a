"""Batcher's merge exchange (Knuth's Algorithm 5.2.2M): the same comparisons in every lane."""

from jaxsurv.lanes.graph import INDEX
from jaxsurv.lanes.instructions import ONE, ZERO, Assembler, Value, constant


def _exchange(code: Assembler, memory: str, starts: list[Value], columns: int, lanes: int) -> None:
    """Put two entries in order, comparing their columns in turn."""
    places = [
        [code.binary("add", start, constant(k * lanes, INDEX)) for k in range(columns)]
        for start in starts
    ]
    first, second = ([code.load(memory, at, INDEX, lanes) for at in own] for own in places)
    swap = code.binary("gt", first[-1], second[-1])
    for a, b in list(zip(first, second, strict=True))[-2::-1]:
        swap = code.select(code.binary("eq", a, b), swap, code.binary("gt", a, b))
    for k, (a, b) in enumerate(zip(first, second, strict=True)):
        code.store(memory, places[0][k], code.select(swap, b, a))
        code.store(memory, places[1][k], code.select(swap, a, b))


def sort(code: Assembler, memory: str, count: Value, n: Value, columns: int, lanes: int) -> None:
    """Sort ``count`` runs of n entries, each of some int64 ``columns``, in place."""
    do, stride = code.binary, constant(columns * lanes, INDEX)
    doubling = code.loop([ONE])
    (top,) = doubling.values  # the largest power of two below n
    doubling.test(do("lt", do("add", top, top), n))
    doubling.close([do("add", top, top)])

    runs = code.loop([ZERO])
    (run,) = runs.values
    runs.test(do("lt", run, count))
    rounds = code.loop([top, top, ZERO, top])
    p, q, r, d = rounds.values
    rounds.test(do("gt", p, ZERO))

    # Each i with i & p == r, against i + d. The k-th is found from k, so that no turn waits.
    start, gap = do("mul", do("add", do("mul", run, n), r), stride), do("mul", d, stride)
    end, high_bits = do("sub", do("sub", n, d), r), do("sub", ZERO, p)
    pairs = code.loop([ZERO])
    (k,) = pairs.values
    i = do("add", k, do("and", k, high_bits))
    pairs.test(do("lt", i, end))
    at = do("add", start, do("mul", i, stride))
    _exchange(code, memory, [at, do("add", at, gap)], columns, lanes)
    pairs.close([do("add", k, ONE)])

    merged, half = do("eq", q, p), do("lshr", p, ONE)
    options = (half, p), (top, do("lshr", q, ONE)), (ZERO, p), (half, do("sub", q, p))
    rounds.close([code.select(merged, *pair) for pair in options])
    runs.close([do("add", run, ONE)])
