"""Decide which sums and writes share a pass over the rows, and what is kept between passes.

A *step* is a node that needs a loop of its own: a total, a running total, the write of an array, a
while loop or a procedure. Steps over the same index are fused into one *pass*. A pass runs as late
as it can, so that sums over the same terms meet in one, as a log-likelihood, score and Hessian do.

A *column* is a node with a value for each row. If two passes need one, the second recomputes it
if that is cheap. Otherwise the first spills it to memory, and the second reloads it.

One call schedules one level of nesting. The writer calls again for the body of each loop.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field

from jaxsurv.lanes.chains import cuts
from jaxsurv.lanes.graph import CHEAP, LIGHT, Node, walk
from jaxsurv.lanes.guards import Guard, worth_a_branch
from jaxsurv.lanes.lengths import is_at_least

# With so many rows, a spilled column comes from main memory, and that takes longer than some work.
_BEYOND_THE_CACHE, _CHEAP_IF_LARGE = 1 << 16, 9

_Dependencies = dict[Node, frozenset[Node]]  # for each step, the steps whose results it reads


@dataclass(eq=False)
class Pass:
    """One loop over an index, which does several steps at once."""

    index: Node
    members: list[Node] = field(default_factory=list)  # its steps: "each" and "scan" nodes
    reverse: bool | None = None  # None while no member cares about the direction
    ahead: list[Node] = field(default_factory=list)  # columns that it computes for a later pass
    spills: list[Node] = field(default_factory=list)  # columns that it stores for a later pass
    reloads: list[Node] = field(default_factory=list)  # columns that an earlier pass stored
    already_written: list[Node] = field(default_factory=list)  # steps that such a spill has done

    def admits(self, step: Node) -> bool:
        """Return whether a step loops over the same index, in a direction that agrees."""
        if step.op not in ("each", "scan") or step.args[0] is not self.index:
            return False
        reverse = _must_reverse(step)
        return reverse is None or self.reverse in (None, reverse)

    def add(self, step: Node) -> None:
        """Fuse a step into the pass."""
        self.members.append(step)
        if self.reverse is None:
            self.reverse = _must_reverse(step)

    def roots(self) -> list[Node]:
        """Return what each turn computes, with writes in the order in which they were made."""
        members = sorted(self.members, key=lambda step: step.serial)
        roots = [step.args[1] if step.op == "each" else step for step in members]
        return list(dict.fromkeys(roots + self.ahead))


def _must_reverse(step: Node) -> bool | None:
    """Return True if a step must run backward, False if forward, and None if either will do."""
    if step.op == "scan":
        return step.info.reverse
    innermost = step
    while innermost.op == "each":
        innermost = innermost.args[1]
    if innermost.op == "write" and innermost.info == "set":  # the last write to a place must win
        return False
    return None


def _most_recomputed(column: Node) -> int:
    """Return the greatest cost at which a column is computed again, and not kept in memory."""
    is_large = any(is_at_least(index.info.length, _BEYOND_THE_CACHE) for index in column.indices)
    return _CHEAP_IF_LARGE if is_large else CHEAP


def worth_spilling(columns: Iterable[Node], already_spilled: Collection[Node]) -> list[Node]:
    """Return the costly columns, but not any that one cheap step remakes from other spills."""
    costly = [x for x in columns if x.cost > _most_recomputed(x)]
    to_hand = {*costly, *already_spilled}

    def follows_easily(x: Node) -> bool:
        return x.op in LIGHT and all(a.cost <= 1 or a in to_hand for a in x.args)

    return [x for x in costly if x in already_spilled or not follows_easily(x)]


def _is_step(x: Node, bound: frozenset[Node]) -> bool:
    """Return whether a node needs a loop directly inside the open loops, over ``bound``."""
    if x.op == "scan":  # one that gives only a final total belongs to the "each" that closes it
        return x.info.reverse is not None and x.indices - bound == {x.args[0]}
    return x.op in ("each", "loop", "procedure") and x.indices <= bound


def _dependencies(order: list[Node], steps: set[Node]) -> _Dependencies:
    """For each step, find the steps that it reads with only plain arithmetic between."""
    reads: _Dependencies = {}
    nothing: frozenset[Node] = frozenset()
    for x in order:
        nearest = nothing
        for a in x.args:
            through_a = frozenset([a]) if a in steps else reads.get(a, nothing)
            if not nearest:  # sharing a set is quicker than forming a union
                nearest = through_a
            elif through_a:
                nearest = nearest | through_a
        reads[x] = nearest
    return {step: reads[step] for step in steps}


def _steps_in(item: Pass | Node) -> list[Node]:
    return item.members if isinstance(item, Pass) else [item]


def _fill(fused: Pass, readers: dict[Node, set[Node]]) -> None:
    """Add to a pass every step that fits it and has no reader still waiting for a place."""
    for step, waiting in readers.items():
        if not fused.admits(step):
            continue
        # A running total is ready row by row, so it may feed the pass that it is in.
        if not waiting or (step.op == "scan" and waiting.issubset(fused.members)):
            fused.add(step)


def _fuse(dependencies: _Dependencies) -> list[Pass | Node]:
    """Group the steps into passes, by list scheduling from the last step back to the first."""
    # For each step that has no place yet, the latest first, its readers that have none either.
    latest_first = sorted(dependencies, key=lambda step: -step.serial)
    readers: dict[Node, set[Node]] = {step: set() for step in latest_first}
    for step, needed in dependencies.items():
        for earlier in needed:
            readers[earlier].add(step)

    backward: list[Pass | Node] = []
    while readers:
        ready = [step for step, waiting in readers.items() if not waiting]
        # A procedure is placed as soon as it can be, so that what it reads may join the next pass.
        last = next((step for step in ready if step.op == "procedure"), ready[0])
        if last.op in ("loop", "procedure"):
            backward.append(last)
        else:
            fused = Pass(index=last.args[0])
            _fill(fused, readers)
            backward.append(fused)
        for step in _steps_in(backward[-1]):
            del readers[step]
            for earlier in dependencies[step] & readers.keys():
                readers[earlier].discard(step)
    return backward[::-1]


def _move_up_to_scans(plan: list[Pass | Node], dependencies: _Dependencies) -> None:
    """Move a total up to the running totals that it reads, so that those need not be spilled."""
    position = {step: k for k, item in enumerate(plan) for step in _steps_in(item)}
    for source in plan:
        if not isinstance(source, Pass):
            continue
        for step in list(source.members):
            needed = dependencies[step]
            latest = max((position[a] for a in needed), default=position[step])
            destination = plan[latest]
            if step.op != "each" or not isinstance(destination, Pass):
                continue
            reads_only_scans = all(a.op == "scan" for a in needed if position[a] == latest)
            if reads_only_scans and destination.admits(step):
                source.members.remove(step)
                destination.add(step)
                position[step] = latest


class _SpillPlanner:
    """Goes through the passes in order, and chooses the columns that each spills and reloads."""

    def __init__(
        self,
        bound: frozenset[Node],
        is_available: Callable[[Node], bool],
        guards: Mapping[Node, Guard],
    ) -> None:
        self._guards = guards
        self._bound = bound
        self._is_available = is_available
        self._producer: dict[Node, Pass] = {}  # the first pass that computes each column
        self._spilled: set[Node] = set()

    def split_and_plan(self, whole: Pass) -> list[Pass]:
        """Return the passes that take over the start of a pass's long chains, and then itself."""
        columns = self._columns_of(whole, stops=self._producer)
        new_columns = [x for x in columns if x not in self._producer]
        stages = [Pass(whole.index, ahead=cut) for cut in cuts(new_columns)]
        stages.append(whole)
        for stage in stages:
            to_spill = self._take_out_spills(stage)
            stage.ahead += [column for column in to_spill if column not in self._producer]
            stage.ahead += self._conditions_to_test(stage)
            self._plan_reloads(stage)
            for column in to_spill:
                self._spill(column)
        return stages

    def _columns_of(self, current: Pass, stops: Collection[Node]) -> list[Node]:
        """Return the columns that a pass needs, without looking behind those in ``stops``."""
        bound, is_available = self._bound, self._is_available
        bound_inside = bound | {current.index}
        order = walk(current.roots(), lambda x: x.indices <= bound or x in stops or is_available(x))
        return [
            x
            for x in order
            if current.index in x.indices and x.indices <= bound_inside and not is_available(x)
        ]

    def _spill(self, column: Node) -> None:
        if column not in self._spilled:
            self._spilled.add(column)
            self._producer[column].spills.append(column)

    def _take_out_spills(self, current: Pass) -> list[Node]:
        """Remove from a pass each step that only spills a column, and return those columns.

        The first pass that computes such a column spills it, once for all who need it.
        """
        columns = []
        for step in list(current.members):
            if step.op != "each" or step.args[1].op != "write":
                continue
            pointer, _offset, column, *_indices = step.args[1].args
            is_computed_here = column.indices == {current.index} and not self._is_available(column)
            is_computed_here &= column is not current.index
            if is_computed_here and pointer is column.graph.spill_buffer(column, [current.index]):
                current.members.remove(step)
                current.already_written.append(step)
                columns.append(column)
        return columns

    def _conditions_to_test(self, current: Pass) -> list[Node]:
        """Return the columns of earlier passes by which a pass can skip some of its work."""
        columns = self._columns_of(current, stops=self._producer)
        new_columns = (x for x in columns if x not in self._producer)
        conditions = (guard.condition for guard in worth_a_branch(new_columns, self._guards))
        return [condition for condition in conditions if condition in self._producer]

    def _plan_reloads(self, current: Pass) -> None:
        """Have earlier passes spill what this one should not recompute, and note what it makes."""
        columns = self._columns_of(current, stops=self._producer)
        computed_earlier = [x for x in columns if x in self._producer]
        for column in worth_spilling(computed_earlier, self._spilled):
            self._spill(column)
        for column in self._columns_of(current, stops=self._spilled):
            self._producer.setdefault(column, current)
            if column in self._spilled:
                current.reloads.append(column)


def schedule(
    order: list[Node],
    bound: frozenset[Node],
    is_available: Callable[[Node], bool],
    guards: Mapping[Node, Guard],
) -> list[Pass | Node]:
    """Plan one level of loops.

    Args:
        order: The nodes to compute, each after its arguments.
        bound: The indices of the loops that are open around them.
        is_available: Says whether a node is already in a register or in memory.
        guards: The guard of each node that has one.

    Returns:
        The passes, and the nodes of the while loops and procedures, in the order of running.
    """
    steps = {x for x in order if _is_step(x, bound) and not is_available(x)}
    if not steps:
        return []
    dependencies = _dependencies(order, steps)
    fused = _fuse(dependencies)
    _move_up_to_scans(fused, dependencies)

    planner = _SpillPlanner(bound, is_available, guards)
    plan: list[Pass | Node] = []
    for item in fused:
        if isinstance(item, Pass):
            plan += planner.split_and_plan(item)
        else:
            plan.append(item)
    return plan
