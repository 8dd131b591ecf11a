"""Decide which sums and writes share a pass over the rows, and which rows are kept between passes.

A pass runs as late as it can, so that sums over the same terms meet in one. A row that is dear to
compute is kept in memory by the first pass that needs it.
"""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field

from jaxsurv.lanes.graph import CHEAP, LIGHT, Node, walk


@dataclass(eq=False)
class Pass:
    """One loop over an index, for several nodes at once."""

    index: Node
    members: list[Node]
    reverse: bool | None = None
    loads: list[Node] = field(default_factory=list)  # rows that an earlier pass kept
    keeps: list[Node] = field(default_factory=list)
    done: list[Node] = field(default_factory=list)  # writes that an earlier pass made

    def admits(self, x: Node) -> bool:
        """Whether ``x`` loops over the same index, in a direction that agrees."""
        wanted = _direction(x)
        agrees = wanted is None or self.reverse in (None, wanted)
        return x.op in ("each", "scan") and x.args[0] is self.index and agrees

    def add(self, x: Node) -> None:
        """Let ``x`` join."""
        self.members.append(x)
        self.reverse = _direction(x) if self.reverse is None else self.reverse

    def bodies(self) -> list[Node]:
        """What each turn computes."""
        members = sorted(self.members, key=lambda x: x.serial)
        return [x.args[1] if x.op == "each" else x for x in members]


def _direction(x: Node) -> bool | None:
    """Whether it must run backward or forward, or None if either will do."""
    while x.op == "each":
        x = x.args[1]
        if x.op == "scan":
            return None
    return x.info[1] if x.op == "scan" else False if x.info == "set" else None


def worth_keeping(rows: Iterable[Node], kept: Collection[Node]) -> list[Node]:
    """Those rows that are not one light operation away from rows that are to hand anyway."""
    dear = [x for x in rows if x.cost > CHEAP]
    to_hand = {*dear, *kept}

    def follows(x: Node) -> bool:
        return x.op in LIGHT and all(a.cost <= 1 or a in to_hand for a in x.args)

    chosen = []
    for x in sorted(dear, key=lambda x: -x.serial):
        if x in kept or not follows(x):
            chosen.append(x)
    return chosen


def _is_step(x: Node, bound: frozenset[Node]) -> bool:
    if x.op == "scan":
        return x.info[1] is not None and x.rows - bound == {x.args[0]}
    return x.op in ("each", "loop", "sort") and x.rows <= bound


def _needs(order: list[Node], steps: set[Node]) -> dict[Node, frozenset[Node]]:
    """For each step, the steps whose results it reads directly."""
    needs: dict[Node, frozenset[Node]] = {}
    none: frozenset[Node] = frozenset()
    for x in order:
        found = none
        for a in x.args:
            more = frozenset([a]) if a in steps else needs.get(a, none)
            found = found | more if found and more else found or more
        needs[x] = found
    return {x: needs[x] for x in steps}


def _grouped(needs: dict[Node, frozenset[Node]]) -> list[Pass | Node]:
    """From the last step back to the first."""
    users: dict[Node, set[Node]] = {x: set() for x in sorted(needs, key=lambda x: -x.serial)}
    for x, needed in needs.items():
        for a in needed:
            users[a].add(x)
    plan: list[Pass | Node] = []
    while users:
        last = next(x for x, waiting in users.items() if not waiting)
        plan.append(group := last if last.op in ("loop", "sort") else Pass(last.args[0], []))
        if isinstance(group, Pass):
            for x, waiting in users.items():  # a running sum may feed the pass that it is in
                if group.admits(x) and (
                    not waiting or (x.op == "scan" and waiting <= {*group.members})
                ):
                    group.add(x)
        for x in group.members if isinstance(group, Pass) else [group]:
            del users[x]
            for a in needs[x] & users.keys():
                users[a].discard(x)
    return plan[::-1]


def _beside_their_scans(plan: list[Pass | Node], needs: dict[Node, frozenset[Node]]) -> None:
    """Move a total up to the running sums that it reads, so that those need not be kept."""
    turn = {x: k for k, s in enumerate(plan) for x in (s.members if isinstance(s, Pass) else [s])}
    for step in plan:
        for x in list(step.members) if isinstance(step, Pass) else []:
            latest = max((turn[a] for a in needs[x]), default=turn[x])
            there = plan[latest]
            only_scans = all(a.op == "scan" for a in needs[x] if turn[a] == latest)
            if x.op == "each" and isinstance(there, Pass) and only_scans and there.admits(x):
                step.members.remove(x)  # type: ignore[union-attr]
                there.add(x)
                turn[x] = latest


def _share_rows(passes: list[Pass], bound: frozenset[Node], done: Callable[[Node], bool]) -> None:
    maker: dict[Node, Pass] = {}
    kept: set[Node] = set()
    for step in passes:
        inside = bound | {step.index}

        def own(x: Node, index: Node = step.index, inside: frozenset[Node] = inside) -> bool:
            return index in x.rows and x.rows <= inside and not done(x)

        def outside(x: Node) -> bool:
            return x.rows <= bound or done(x)

        for x in list(step.members):  # a row that was computed before is stored there and then
            write = x.args[1]
            if write.op == "write" and write.args[0].op == "buffer" and write.args[2] in maker:
                row = write.args[2]
                if write.args[0].info.identity == (row, step.index) and x.op == "each":
                    step.members.remove(x)
                    step.done.append(x)
                    maker[row].keeps += [row] * (row not in kept)
                    kept.add(row)
        reached = walk(step.bodies(), lambda x: outside(x) or x in maker)
        step.loads = worth_keeping([x for x in reached if x in maker and own(x)], kept)
        loads = set(step.loads)
        while more := [
            x
            for x in walk(
                step.bodies(), lambda x, loads=loads: outside(x) or x in loads or x in kept
            )
            if x in kept and x not in loads and own(x)
        ]:
            loads.update(more)
            step.loads += more
        for x in loads - kept:
            maker[x].keeps.append(x)
        kept |= loads
        for x in walk(step.bodies(), lambda x, loads=loads: outside(x) or x in loads):
            if own(x):
                maker.setdefault(x, step)


def schedule(
    order: list[Node], bound: frozenset[Node], done: Callable[[Node], bool]
) -> list[Pass | Node]:
    """The passes, while loops and sorts among ``order``, inside the loops over ``bound``."""
    steps = {x for x in order if _is_step(x, bound) and not done(x)}
    if not steps:
        return []
    needs = _needs(order, steps)
    plan = _grouped(needs)
    _beside_their_scans(plan, needs)
    _share_rows([step for step in plan if isinstance(step, Pass)], bound, done)
    return plan
