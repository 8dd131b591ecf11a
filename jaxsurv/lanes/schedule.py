"""Decide which sums and writes share a pass over the rows, and which rows are kept between passes.

A pass runs as late as it can, so that sums over the same terms meet in one. A row that is dear to
compute is kept in memory by the first pass that needs it.
"""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field

from jaxsurv.lanes.chains import cuts
from jaxsurv.lanes.graph import CHEAP, LIGHT, Node, walk


@dataclass(eq=False)
class Pass:
    """One loop over an index, for several nodes at once."""

    index: Node
    members: list[Node]
    reverse: bool | None = None
    ahead: list[Node] = field(default_factory=list)  # rows that it computes for a later pass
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
        return [x.args[1] if x.op == "each" else x for x in members] + self.ahead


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

    return [x for x in dear if x in kept or not follows(x)]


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


class _Rows:
    """What the passes so far have computed, and kept, inside the loops over ``bound``."""

    def __init__(self, bound: frozenset[Node], done: Callable[[Node], bool]) -> None:
        self.bound, self.done = bound, done
        self.maker: dict[Node, Pass] = {}
        self.kept: set[Node] = set()

    def reached(self, step: Pass, stops: Collection[Node]) -> list[Node]:
        """The rows of a pass that it needs, without looking past ``stops``."""
        inside = self.bound | {step.index}
        order = walk(step.bodies(), lambda x: x.rows <= self.bound or x in stops or self.done(x))
        return [x for x in order if step.index in x.rows and x.rows <= inside and not self.done(x)]

    def in_stages(self, step: Pass) -> list[Pass]:
        """The passes that take over the start of its long chains, and then itself."""
        new = [x for x in self.reached(step, self.maker) if x not in self.maker]
        stages = [*(Pass(step.index, [], ahead=rows) for rows in cuts(new)), step]
        for stage in stages:
            self.share_with(stage)
        return stages

    def keep(self, row: Node) -> None:
        if row not in self.kept:
            self.kept.add(row)
            self.maker[row].keeps.append(row)

    def share_with(self, step: Pass) -> None:
        for x in [x for x in step.members if x.op == "each" and x.args[1].op == "write"]:
            home, _, row = x.args[1].args[:3]
            if row in self.maker and home is row.graph.home(row, [step.index]):
                step.members.remove(x)  # the pass that computed the row stores it there and then
                step.done.append(x)
                self.keep(row)
        earlier = [x for x in self.reached(step, self.maker) if x in self.maker]
        for row in worth_keeping(earlier, self.kept):
            self.keep(row)
        for x in self.reached(step, self.kept):
            self.maker.setdefault(x, step)
            step.loads += [x] * (x in self.kept)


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
    rows = _Rows(bound, done)
    return [
        s for step in plan for s in (rows.in_stages(step) if isinstance(step, Pass) else [step])
    ]
