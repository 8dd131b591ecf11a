"""Find the work that only one side of a select needs, so that a row can skip it.

``where(event, log_density, log_survival)`` computes both sides for every row. But in a row where
each lane has an event, nothing that serves only ``log_survival`` is used. The condition under which
a node is used is its *guard*. If no lane meets it, the node is left at 0.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from jaxsurv.lanes.graph import Node, is_float

# A branch that the processor mispredicts costs about as much as so many operations.
_WORTH_A_BRANCH = 20
_OPERATIONS_IN_A_CALL = 40
# These act on memory or on other rows, so what they read is needed in every row.
_NEVER_SKIPPED = ("write", "after", "loop", "procedure", "index")


class Guard(NamedTuple):
    """A node is used only in the rows and lanes where ``condition`` has this ``value``."""

    condition: Node
    value: bool


def _needs_of_arguments(
    x: Node, guards: frozenset[Guard]
) -> Iterable[tuple[Node, frozenset[Guard]]]:
    """Return what a node with those guards reads, each with the guards of that use."""
    # A select inside one of our own functions, such as ``log``, only puts a rare case right.
    if x.op == "select" and x.args[0] in x.graph.choices and len(x.args[0].indices) == 1:
        condition, yes, no = x.args
        return [
            (condition, guards),
            (yes, guards | {Guard(condition, True)}),
            (no, guards | {Guard(condition, False)}),
        ]
    if x.op == "load":  # a spilled column is needed in the rows that reload it, if they are its own
        pointer, offset = x.args
        return [(pointer, guards if offset.op == "index" else frozenset()), (offset, guards)]
    return [(a, guards) for a in x.reads()]


def _only_spills(x: Node) -> bool:
    """Return whether a node is a link from a spilled column of floats to the pointer to it."""
    write = x
    while write.op in ("after", "each") and len(write.args) == 2:
        write = write.args[1]
    if write.op != "write" or len(write.args) != 4 or not is_float(write.dtype):
        return False
    pointer, _, column, index = write.args
    return pointer.op == "buffer" and pointer.info.identity == (column, index)


def _may_guard(guard: Guard, x: Node) -> bool:
    """Return whether a node is computed row by row, in the same loops as the guard's condition."""
    condition = guard.condition
    if x.op in _NEVER_SKIPPED or condition.depth > x.depth or not condition.indices <= x.indices:
        return False
    return x.op != "scan" or x.args[0] not in condition.indices


def find_guards(roots: Sequence[Node], nodes: Iterable[Node]) -> dict[Node, Guard]:
    """Return the guard of each node that has one. ``nodes`` holds all that the roots need."""
    unguarded: frozenset[Guard] = frozenset()
    shared_by_all_uses = dict.fromkeys(roots, unguarded)
    found = {}
    for x in sorted(nodes, key=lambda x: -x.serial):  # each comes after all that read it
        guards = shared_by_all_uses[x]
        if guards and not _only_spills(x):
            guards = frozenset(guard for guard in guards if _may_guard(guard, x))
            if guards:  # the earliest condition is the likeliest to be a column of the data
                found[x] = min(guards, key=lambda guard: (guard.condition.serial, guard.value))
        for a, of_this_use in _needs_of_arguments(x, guards):
            shared_by_all_uses[a] = shared_by_all_uses.get(a, of_this_use) & of_this_use
    return found


def _operations(x: Node) -> int:
    if x.op in ("call", "libm"):
        return _OPERATIONS_IN_A_CALL
    return 0 if x.op == "bitcast" else 1


def worth_a_branch(nodes: Iterable[Node], guards: Mapping[Node, Guard]) -> list[Guard]:
    """Return the guards that each cover enough of those nodes."""
    work: defaultdict[Guard, int] = defaultdict(int)
    for x in nodes:
        if x in guards:
            work[guards[x]] += _operations(x)
    return [guard for guard, operations in work.items() if operations >= _WORTH_A_BRANCH]


def grouped(
    nodes: Sequence[Node], guards: Mapping[Node, Guard]
) -> list[tuple[Guard | None, list[Node]]]:
    """Arrange straight-line code in groups that each have one guard, or none.

    Args:
        nodes: What is to be computed, each after its arguments.
        guards: The guard of each node that has one.

    Returns:
        The groups with their guards, in an order in which they can run.
    """
    if not guards:
        return [(None, list(nodes))]

    # A round has the code with no guard, and then the guarded groups that need only that much.
    round_of: dict[Node, int] = {}
    groups: defaultdict[tuple[int, Guard | None], list[Node]] = defaultdict(list)
    for x in nodes:
        guard = guards.get(x)
        earlier = (a for a in x.args if a in round_of)
        round_of[x] = max(
            (round_of[a] + (guards.get(a) not in (None, guard)) for a in earlier), default=0
        )
        groups[round_of[x], guard].append(x)
    order = sorted(groups, key=lambda key: (key[0], key[1] is not None))
    return [(guard, groups[number, guard]) for number, guard in order]
