"""Calls, loops and branches. A loop goes on while any lane needs it; the others stand still."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxsurv.lanes.arrays import Array, copied, elementwise, read, tabulate, writes
from jaxsurv.lanes.graph import INDEX, Graph, Node, Unsupported, walk
from jaxsurv.lanes.matrices import BLIND_TO_SIGNS
from jaxsurv.lanes.rules import Result, evaluate, is_from_jax, rule
from jaxsurv.lanes.schedule import worth_keeping
from jaxsurv.lanes.sums import total


class Loop(NamedTuple):
    """The ``info`` of a loop's node. Its arguments are ``first`` and all that it reads outside."""

    carried: tuple[Node, ...]
    first: tuple[Node, ...]
    last: tuple[Node, ...]
    going: Node
    work: tuple[Node, ...]  # writes of the body
    updates: tuple[Node, ...]  # writes to the long arrays that it carries, which come last
    columns: tuple[tuple[Node, Node], ...]  # rows that never change, and where they are stored

    def roots(self) -> list[Node]:
        """All that it computes or reads."""
        stored = (buffer for _, buffer in self.columns)
        return [*self.first, self.going, *self.last, *self.work, *self.updates, *stored]


class _Builder:
    """A loop while its body is being added to the graph."""

    def __init__(self, graph: Graph, first: Sequence[Array]) -> None:
        self.graph, first = graph, [tabulate(graph, a.shape, a.at) for a in first]
        self.starts: dict[Node, Node] = {}
        self.buffers = {k: copied(a) for k, a in enumerate(first) if a.loops and a.cells.size}
        self.outer_lanes = graph.active
        graph.depth += 1
        self.inside = {k: self.enter(buffer, "carried") for k, buffer in self.buffers.items()}
        self.state = [
            read(self.inside[k]) if k in self.buffers else a.map(self.carry)
            for k, a in enumerate(first)
        ]

    def carry(self, first: Node, wide: bool = True) -> Node:
        g = self.graph
        x = g.node("carry", first.dtype, info=g.unique(), depth=g.depth, wide=wide)
        x.varies = first.varies
        self.starts[x] = first
        return x

    def enter(self, x: Node, op: str = "enter") -> Node:
        """``x``, such that whatever uses it stays inside the loop."""
        return self.graph.node(op, x.dtype, x, info=self.graph.unique(), depth=self.graph.depth)

    def finish(
        self, going: Node, last: Sequence[Array], own: dict[Node, Node], work: Sequence[Node] = ()
    ) -> tuple[list[Array], Node]:
        """The state when the loop ends. ``own`` gives the next value of each further carry."""
        g, work, updates = self.graph, list(work), []
        for k, (old, new) in enumerate(zip(self.state, last, strict=True)):
            if k not in self.buffers:
                own = own | {x: new.at(place) for place, x in old.items()}
            elif new is not old:
                work.append(copied(new))
                kept = elementwise(going.select, old.shape, read(work[-1]), old)
                updates += writes(self.inside[k], kept)
        roots = [going, *own.values(), *work, *updates]
        outside, columns = _outside(roots, g.depth)
        g.depth, g.active = g.depth - 1, self.outer_lanes
        first = tuple(self.starts[x] for x in own)
        loop = Loop(
            tuple(own), first, tuple(own.values()), going, tuple(work), tuple(updates), columns
        )
        reads = [*first, *outside, *self.buffers.values(), *(stored for _, stored in columns)]
        whole = g.node("loop", "bool", *reads, info=loop, depth=g.depth)

        def result(x: Node) -> Node:
            return g.node("result", x.dtype, whole, info=x, wide=x.wide)

        ends = [
            read(g.after(self.buffers[k], [whole])) if k in self.buffers else a.map(result)
            for k, a in enumerate(self.state)
        ]
        return ends, whole


def _outside(roots: list[Node], depth: int) -> tuple[list[Node], tuple[tuple[Node, Node], ...]]:
    """The numbers that a loop reads and does not change; and such rows, stored before it starts."""

    def row(x: Node) -> bool:
        return x.depth < depth and len(x.rows) == 1

    def number(x: Node) -> bool:
        return x.depth < depth and not x.rows

    kept = worth_keeping([x for x in walk(roots, lambda x: row(x) or number(x)) if row(x)], set())
    numbers = [x for x in walk(roots, lambda x: x in kept or number(x)) if number(x)]
    columns = tuple((x, x.graph.stored(x, list(x.rows))) for x in kept)
    return numbers + [index.args[0] for x in kept for index in x.rows], columns


@rule("closed_call", "custom_jvp_call", "custom_vjp_call", "remat2")
def _call(results: list[Result], *args: Array, **parameters: Any) -> list[Array]:
    program = parameters["jaxpr" if "jaxpr" in parameters else "call_jaxpr"]
    return evaluate(results[0].graph, program, args)


def _watch_poisson_rates(rates: Array) -> None:
    """Leave to XLA a Poisson draw of several rates, if they turn out to be large or mixed.

    From a rate of 10, JAX accepts or rejects in float32, where rounding often decides once the
    rate is large. Each further turn redraws every element, and a rate below 10 takes part as a
    dummy of 100,000. So only XLA's own arithmetic gives XLA's draws.
    """
    g, reason = rates.graph, "a Poisson draw has rates above 100, or on both sides of 10"
    if len(set(rates.cells.flat)) <= 1 and not any(cell.rows for cell in rates.cells.flat):
        return  # it has one rate
    if g.depth > 0:
        raise Unsupported("a Poisson draw of several rates is inside a loop or a branch")

    def anywhere(condition: Callable[[Node], Node]) -> Node:
        axes = range(len(rates.shape))
        return total("or", Result(g, (), "bool"), rates.map(condition), axes=axes).item()

    mixed = anywhere(lambda rate: rate >= 10) & anywhere(lambda rate: ~(rate >= 10))
    g.declines[reason] = mixed | anywhere(lambda rate: rate > 100) | g.declines.get(reason, False)


@rule("jit")
def _jitted(results: list[Result], *args: Array, jaxpr: Any, name: str, **_: Any) -> list[Array]:
    graph = results[0].graph
    if name == "_poisson" and is_from_jax(jaxpr):
        _watch_poisson_rates(args[-1])
    outer = graph.signs_cancel
    graph.signs_cancel = outer or (name in BLIND_TO_SIGNS and is_from_jax(jaxpr))
    values = evaluate(graph, jaxpr, args)
    graph.signs_cancel = outer
    return values


def _opaque(args: Sequence[Array]) -> tuple[Array, ...]:
    """The arguments of a loop, inside which XLA no longer knows how they were made."""
    return tuple(x._replace(condition=None) for x in args)


@rule("while")
def _while(
    results: list[Result],
    *args: Array,
    cond_jaxpr: Any,
    cond_nconsts: int,
    body_jaxpr: Any,
    body_nconsts: int,
) -> list[Array]:
    g, split, args = results[0].graph, cond_nconsts + body_nconsts, _opaque(args)
    loop = _Builder(g, args[split:])
    (each,) = evaluate(g, cond_jaxpr, [*args[:cond_nconsts], *loop.state])
    some = total("or", Result(g, (), "bool"), each, axes=range(len(each.shape)))
    g.active = going = g.active & some.item()
    last = evaluate(g, body_jaxpr, [*args[cond_nconsts:split], *loop.state])
    if each.shape:  # under a vmap of its own, the loop has a condition for each element
        pairs = zip(last, loop.state, strict=True)
        last = [elementwise(Node.select, new.shape, each, new, old) for new, old in pairs]
    return loop.finish(going, last, {})[0]


@rule("cond")
def _branch(
    results: list[Result], which: Array, *args: Array, branches: Any, branches_platforms: Any = None
) -> list[Array]:
    """The shortest branch always runs. Each other is a loop of one turn, for the lanes that ask."""
    g, index = which.graph, which.item().max(0).min(len(branches) - 1)
    if index.op == "const":
        return evaluate(g, branches[index.info], args)
    shortest, *others = sorted(range(len(branches)), key=lambda j: len(branches[j].eqns))
    outer = g.active
    g.active = outer & index.eq(shortest)
    values, g.active = evaluate(g, branches[shortest], args), outer
    for j in others:
        held = [copied(a) if a.loops and a.cells.size else None for a in args]
        loop = _Builder(g, values)
        g.active = going = loop.carry(outer & index.eq(j))
        inside = [
            a.map(loop.enter) if buffer is None else read(loop.enter(buffer))
            for a, buffer in zip(args, held, strict=True)
        ]
        values = loop.finish(going, evaluate(g, branches[j], inside), {going: g.const(0, "bool")})[
            0
        ]
    return values


def _counts_turns(jaxpr: Any, before: Any, after: Any) -> bool:
    """Whether a carry is the counter of a fori_loop, which then is the same in every lane."""
    return (
        before.aval.shape == ()
        and before.aval.dtype.name.startswith("int")
        and any(
            e.primitive.name == "add"
            and e.outvars[0] is after
            and e.invars[0] is before
            and getattr(e.invars[1], "val", None) == 1
            for e in jaxpr.eqns
        )
    )


def _stacked(result: Result, parts: Sequence[Array]) -> Array:
    return tabulate(result.graph, result.shape, lambda at: parts[at[0]].at(at[1:]), unroll=True)


@rule("scan")
def _scan(
    results: list[Result],
    *args: Array,
    jaxpr: Any,
    length: Any,
    reverse: bool,
    unroll: Any,
    num_consts: int = 0,
    num_carry: int = 0,
    ft_in: Any = None,
    ft_out: Any = None,
) -> list[Array]:
    if ft_in is not None:
        num_consts, num_carry, _ = map(len, ft_in.unpack())
    g, split, args = results[0].graph, num_consts + num_carry, _opaque(args)
    state, inner = list(args[num_consts:split]), getattr(jaxpr, "jaxpr", jaxpr)
    if len(inner.invars) != len(args) or len(inner.outvars) != len(results):
        raise Unsupported("lanes do not know this form of scan")

    def turn(state: list[Array], i: Any) -> list[Array]:
        def row(x: Array) -> Callable[..., Node]:
            return lambda at: x.at((i, *at))

        rows = [tabulate(g, x.shape[1:], row(x)) for x in args[split:]]
        return evaluate(g, jaxpr, [*args[:num_consts], *state, *rows])

    if not g.is_long(length) and unroll >= length:
        outputs = {}
        for i in range(length)[:: -1 if reverse else 1]:
            values = turn(state, i)
            state, outputs[i] = values[:num_carry], values[num_carry:]
        parts = [[outputs[i][k] for i in range(length)] for k in range(len(results) - num_carry)]
        return [*state, *map(_stacked, results[num_carry:], parts)]

    buffers = [g.buffer(result.dtype, result.shape) for result in results[num_carry:]]
    loop = _Builder(g, state)
    turns = loop.carry(g.const(0, INDEX), wide=False)
    at, inside = g.size(length) - 1 - turns if reverse else turns, list(loop.state)
    for k, first in enumerate(state):
        if _counts_turns(inner, inner.invars[num_consts + k], inner.outvars[k]):
            inside[k] = first.map(lambda x: x + turns.cast(x.dtype))
    values = turn(inside, at)
    work = [
        effect
        for buffer, y in zip(buffers, values[num_carry:], strict=True)
        for effect in writes(buffer, y, at * g.count(y.shape))
    ]
    ends, whole = loop.finish(turns < g.size(length), values[:num_carry], {turns: turns + 1}, work)
    return [*ends, *(read(g.after(buffer, [whole])) for buffer in buffers)]
