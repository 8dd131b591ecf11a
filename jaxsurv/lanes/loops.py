"""Put a while loop in the graph.

A loop goes on while any lane needs it, and the state of the other lanes stands still. Its body is
an ordinary part of the graph, which hangs from the loop's ``info`` and not from its arguments. So
from outside, the scheduler sees the whole loop as a single step.

    op       stands for
    loop     the whole loop; its arguments are all that must be ready before it starts
    carry    a number of the state, at the start of a turn (a phi node)
    carried  a pointer to an array of the state, at the start of a turn
    enter    a value from outside, marked so that what is computed from it stays inside
    result   the final value of the carry that is its ``info``

A node's ``depth`` says whether it depends on these. If not, it is loop-invariant, and is computed
before the loop starts.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxsurv.lanes.arrays import Array, copied, elementwise, read, tabulate, writes
from jaxsurv.lanes.graph import Graph, Node, walk
from jaxsurv.lanes.schedule import worth_spilling


class Loop(NamedTuple):
    """The ``info`` of a loop's node."""

    carries: tuple[Node, ...]
    initial: tuple[Node, ...]  # the value of each carry before the first turn
    following: tuple[Node, ...]  # and after a turn
    going: Node  # whether a lane takes this turn
    effects: tuple[Node, ...]  # the writes of the body
    updates: tuple[Node, ...]  # the writes to the arrays that it carries, which come last
    spills: tuple[tuple[Node, Node], ...]  # each invariant column, and the pointer to its values

    def roots(self) -> list[Node]:
        """Return all that it computes or reads."""
        pointers = [pointer for _, pointer in self.spills]
        return [*self.initial, self.going, *self.following, *self.effects, *self.updates, *pointers]


def needs_buffer(x: Array) -> bool:
    """Return whether an array is passed to a loop in memory, and not a register for each cell."""
    return bool(x.loops and x.cells.size)


class LoopBuilder:
    """A loop while its body is being added to the graph.

    Make one from the initial state, lower the body on its ``state``, and then call ``finish``.
    """

    def __init__(self, graph: Graph, initial: Sequence[Array]) -> None:
        self._graph = graph
        self._initial_values: dict[Node, Node] = {}  # of each carry
        self._active_outside = graph.active
        # An array may come with any layout of cells, and the state has the usual one for its shape.
        initial = [tabulate(graph, x.shape, x.at) for x in initial]
        # These two hold pointers, by the array's position in the state.
        self._before = {k: copied(x) for k, x in enumerate(initial) if needs_buffer(x)}
        graph.depth += 1
        self._inside = {k: self.enter(pointer, "carried") for k, pointer in self._before.items()}
        self.state = [
            read(self._inside[k]) if k in self._inside else x.map(self.carry)
            for k, x in enumerate(initial)
        ]

    def carry(self, initial: Node, wide: bool = True) -> Node:
        """Return a new number of the state. It is wide, as lanes may stop at different turns."""
        graph = self._graph
        x = graph.node("carry", initial.dtype, info=graph.unique(), depth=graph.depth, wide=wide)
        x.varies = initial.varies
        self._initial_values[x] = initial
        return x

    def enter(self, x: Node, op: str = "enter") -> Node:
        """Return ``x``, such that whatever uses it stays inside the loop."""
        graph = self._graph
        return graph.node(op, x.dtype, x, info=graph.unique(), depth=graph.depth)

    def finish(
        self,
        going: Node,
        next_state: Sequence[Array],
        further_carries: Mapping[Node, Node],
        effects: Sequence[Node] = (),
    ) -> tuple[list[Array], Node]:
        """Close the loop.

        Args:
            going: Whether a lane takes a turn, in terms of the state before it.
            next_state: The state after a turn.
            further_carries: The next value of each carry that is not in ``state``.
            effects: Any writes that a turn makes.

        Returns:
            The state when the loop ends, and the loop's own node.
        """
        graph = self._graph
        following = dict(further_carries)
        effects = list(effects)
        updates = []
        for k, (old, new) in enumerate(zip(self.state, next_state, strict=True)):
            if k not in self._inside:
                following |= {carry: new.at(place) for place, carry in old.items()}
            elif new is not old:
                # The body may read any element of the old array, so the new one is written
                # elsewhere. It is copied back at the end of the turn, in the lanes that took it.
                staged = copied(new)
                effects.append(staged)
                masked = elementwise(going.select, old.shape, read(staged), old)
                updates += writes(self._inside[k], masked)
        roots = [going, *following.values(), *effects, *updates]
        invariants, spills = _hoist_invariants(roots, graph.depth)

        graph.depth -= 1
        graph.active = self._active_outside
        loop = Loop(
            carries=tuple(following),
            initial=tuple(self._initial_values[carry] for carry in following),
            following=tuple(following.values()),
            going=going,
            effects=tuple(effects),
            updates=tuple(updates),
            spills=spills,
        )
        pointers = [*self._before.values(), *(pointer for _, pointer in spills)]
        args = [*loop.initial, *invariants, *pointers]
        loop_node = graph.node("loop", "bool", *args, info=loop, depth=graph.depth)
        return self._final_state(loop_node), loop_node

    def _final_state(self, loop_node: Node) -> list[Array]:
        graph = self._graph

        def final_value(carry: Node) -> Node:
            return graph.node("result", carry.dtype, loop_node, info=carry, wide=carry.wide)

        return [
            read(graph.after(self._before[k], [loop_node]))
            if k in self._before
            else x.map(final_value)
            for k, x in enumerate(self.state)
        ]


def _hoist_invariants(
    roots: list[Node], depth: int
) -> tuple[list[Node], tuple[tuple[Node, Node], ...]]:
    """Find what a loop's body reads and does not change (loop-invariant code motion).

    An invariant number waits in a register. A costly invariant column, such as the logarithm of
    the times in Newton's method, is spilled before the loop starts.

    Returns:
        Those numbers; and each such column with the pointer to its values.
    """

    def is_column(x: Node) -> bool:
        return x.depth < depth and len(x.indices) == 1

    def is_number(x: Node) -> bool:
        return x.depth < depth and not x.indices

    body = walk(roots, stop=lambda x: is_column(x) or is_number(x))
    columns = worth_spilling(filter(is_column, body), already_spilled=set())
    # The other columns are recomputed in the body, so the numbers that they need count too.
    body = walk(roots, stop=lambda x: x in columns or is_number(x))
    numbers = [x for x in body if is_number(x)]
    sizes = [index.args[0] for column in columns for index in column.indices]
    spills = tuple((x, x.graph.spilled(x, list(x.indices))) for x in columns)
    return numbers + sizes, spills
