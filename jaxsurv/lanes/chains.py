"""Split a pass whose arithmetic is one long chain, such as an exponential inside a normal tail.

Each link waits for the one before, and the processor cannot look as far ahead as the next row.
In several short passes it works on a few rows at once. Compilers call this loop fission.
"""

from collections import Counter, defaultdict

from jaxsurv.lanes.graph import Node, is_float

_LONG = 12  # operations, each of which needs the last
_READERS = 4  # a cut at a value that so many read leaves few others to store between the passes


def cuts(body: list[Node]) -> list[list[Node]]:
    """Choose the values at which to cut a pass.

    A lone replicate, in which no node is wide, is left whole: either it is short, and quick
    anyway, or it has so many rows that storing more columns would cost more than it saves.

    Args:
        body: The nodes that a turn of the pass computes, each after its arguments.

    Returns:
        The values to compute in a first pass, those for a second, and so on.
    """
    readers = Counter(a for x in body for a in set(x.args))
    chain_length: dict[Node, int] = {}  # the longest chain that ends at a node, since the last cut
    stage: dict[Node, int] = {}  # the earliest of the short passes that can read it
    pinned: set[Node] = set()  # the pass's own totals and what needs them, which cannot move
    cuts_by_stage: defaultdict[int, list[Node]] = defaultdict(list)
    for x in body:
        if x.op in ("scan", "each") or not pinned.isdisjoint(x.args):
            pinned.add(x)
            continue
        chain_length[x] = 1 + max((chain_length.get(a, 0) for a in x.args), default=0)
        stage[x] = max((stage.get(a, 0) for a in x.args), default=0)
        if chain_length[x] >= _LONG and readers[x] >= _READERS and x.wide and is_float(x.dtype):
            cuts_by_stage[stage[x]].append(x)
            chain_length[x] = 0
            stage[x] += 1
    return [cuts_by_stage[k] for k in sorted(cuts_by_stage)]
