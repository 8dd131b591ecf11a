"""Cut a pass whose arithmetic is one long chain, such as an exponential inside a normal tail.

Each link waits for the one before, and the processor cannot look as far ahead as the next row.
In several short passes it works on a few rows at once.
"""

from collections import Counter

from jaxsurv.lanes.graph import Node

_LONG = 12  # operations, each of which needs the last
_READERS = 3  # a value with so many is one that all the rest hangs on, so little else need be kept


def cuts(rows: list[Node]) -> list[list[Node]]:
    """Which rows to compute in a first pass, in a second, and so on. Arguments come before use.

    A lone replicate is left whole: it is either quick anyway, or too long to keep more of.
    """
    readers = Counter(a for x in rows for a in set(x.args))
    chain: dict[Node, int] = {}
    stage: dict[Node, int] = {}
    tied: set[Node] = set()  # to the pass's own sums
    found: dict[int, list[Node]] = {}
    for x in rows:
        if x.op in ("scan", "each") or not tied.isdisjoint(x.args):
            tied.add(x)
            continue
        chain[x] = 1 + max((chain.get(a, 0) for a in x.args), default=0)
        stage[x] = max((stage.get(a, 0) for a in x.args), default=0)
        if chain[x] >= _LONG and readers[x] >= _READERS and x.wide and x.dtype[0] == "f":
            found.setdefault(stage[x], []).append(x)
            chain[x], stage[x] = 0, stage[x] + 1
    return [found[k] for k in sorted(found)]
