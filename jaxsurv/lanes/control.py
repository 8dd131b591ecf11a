"""Rules for calls, loops and branches.

A call is inlined. The lanes of a vector cannot go separate ways, so loops and branches run under a
mask, ``graph.active``, which says in which lanes their work counts.
"""

from collections.abc import Sequence
from typing import Protocol

from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxsurv.lanes.arrays import Array, copied, elementwise, read, tabulate, writes
from jaxsurv.lanes.graph import (
    INDEX,
    Coordinate,
    Graph,
    Node,
    Place,
    Unsupported,
    is_short,
    is_signed,
)
from jaxsurv.lanes.lengths import Length, shaped
from jaxsurv.lanes.loops import LoopBuilder, needs_buffer
from jaxsurv.lanes.matrices import BLIND_TO_SIGNS
from jaxsurv.lanes.rules import Result, evaluate, is_from_jax, open_jaxpr, rule
from jaxsurv.lanes.sums import any_element

_POISSON_REJECTS_FROM = 10  # the rate from which JAX's sampler accepts or rejects
_LARGEST_POISSON_RATE = 100


@rule("closed_call", "custom_jvp_call", "custom_vjp_call", "remat2")
def _call(results: list[Result], *args: Array, **parameters: ClosedJaxpr | Jaxpr) -> list[Array]:
    program = parameters["jaxpr"] if "jaxpr" in parameters else parameters["call_jaxpr"]
    return evaluate(results[0].graph, program, args)


def _watch_poisson_rates(rates: Array) -> None:
    """Leave to XLA a Poisson draw of several rates, if they turn out to be large or mixed.

    From a rate of 10, JAX accepts or rejects in float32, where rounding often decides once the
    rate is large. Each further turn redraws every element, and a rate below 10 takes part as a
    dummy of 100,000. So only XLA's own arithmetic gives XLA's draws.
    """
    graph = rates.graph
    cells = set(rates.cells.flat)
    has_one_rate = len(cells) <= 1 and not any(cell.indices for cell in cells)
    if has_one_rate:
        return
    if graph.depth > 0:  # the kernel writes its flags at the end, outside every loop
        raise Unsupported("a Poisson draw of several rates is inside a loop or a branch")

    some_reject = any_element(rates.map(lambda rate: rate >= _POISSON_REJECTS_FROM))
    some_do_not = any_element(rates.map(lambda rate: ~(rate >= _POISSON_REJECTS_FROM)))
    mixed = some_reject & some_do_not
    large = any_element(rates.map(lambda rate: rate > _LARGEST_POISSON_RATE))
    reason = "a Poisson draw has rates above 100, or on both sides of 10"
    graph.declines[reason] = mixed | large | graph.declines.get(reason, False)


@rule("jit")
def _jitted(
    results: list[Result], *args: Array, jaxpr: ClosedJaxpr, name: str, **parameters: object
) -> list[Array]:
    """Inline a jitted function. A few of JAX's own need care, and are known by their names."""
    graph = results[0].graph
    if name == "_poisson" and is_from_jax(jaxpr):
        _watch_poisson_rates(args[-1])
    cancel_outside = graph.signs_cancel
    if name in BLIND_TO_SIGNS and is_from_jax(jaxpr):
        graph.signs_cancel = True
    values = evaluate(graph, jaxpr, args)
    graph.signs_cancel = cancel_outside
    return values


def _split_arguments(
    args: Sequence[Array], first_count: int, second_count: int
) -> tuple[list[Array], list[Array], list[Array]]:
    """Split a loop's arguments into three groups. Inside it, XLA forgets how they were made."""
    opaque = [x.opaque() for x in args]
    second_end = first_count + second_count
    return opaque[:first_count], opaque[first_count:second_end], opaque[second_end:]


@rule("while")
def _while(
    results: list[Result],
    *args: Array,
    cond_jaxpr: ClosedJaxpr,
    cond_nconsts: int,
    body_jaxpr: ClosedJaxpr,
    body_nconsts: int,
) -> list[Array]:
    graph = results[0].graph
    test_constants, body_constants, initial = _split_arguments(args, cond_nconsts, body_nconsts)
    loop = LoopBuilder(graph, initial)
    (condition,) = evaluate(graph, cond_jaxpr, [*test_constants, *loop.state])
    # A lane that is masked off outside may hold values for which this loop would never end.
    going = graph.active & any_element(condition)
    graph.active = going
    next_state = evaluate(graph, body_jaxpr, [*body_constants, *loop.state])
    if condition.shape:  # under a vmap of its own, the loop has a condition for each element
        next_state = [
            elementwise(Node.select, new.shape, condition, new, old)
            for new, old in zip(next_state, loop.state, strict=True)
        ]
    final_state, _ = loop.finish(going, next_state, {})
    return final_state


@rule("cond")
def _branch(
    results: list[Result],
    which: Array,
    *args: Array,
    branches: Sequence[ClosedJaxpr],
    branches_platforms: object = None,
) -> list[Array]:
    """The shortest branch always runs. Each other is a loop of one turn, for the lanes that ask.

    Such a loop is skipped if no lane asks, and leaves the values of the other lanes as they were.
    """
    graph = which.graph
    chosen = which.item().max(0).min(len(branches) - 1)
    if chosen.op == "const":
        return evaluate(graph, branches[chosen.info], args)

    shortest, *others = sorted(range(len(branches)), key=lambda j: len(branches[j].eqns))
    active_outside = graph.active
    graph.active = active_outside & chosen.eq(shortest)
    values = evaluate(graph, branches[shortest], args)
    graph.active = active_outside

    for j in others:
        pointers = [copied(x) if needs_buffer(x) else None for x in args]
        loop = LoopBuilder(graph, values)
        going = loop.carry(active_outside & chosen.eq(j))
        graph.active = going
        # Unmarked, the whole branch would be loop-invariant, and so be hoisted out and always run.
        entered = [
            x.map(loop.enter) if pointer is None else read(loop.enter(pointer))
            for x, pointer in zip(args, pointers, strict=True)
        ]
        branch_values = evaluate(graph, branches[j], entered)
        values, _ = loop.finish(going, branch_values, {going: graph.const(False, "bool")})
    return values


class _ScanArguments(Protocol):
    """How later versions of JAX group a scan's arguments: constants, state and scanned arrays."""

    def unpack(self) -> Sequence[Sequence[object]]: ...


class _ScanBody:
    """The body of a scan, with the arguments that are the same in each turn."""

    def __init__(
        self, graph: Graph, program: ClosedJaxpr, constants: list[Array], scanned: list[Array]
    ) -> None:
        self._graph = graph
        self._program = program
        self._constants = constants
        self._scanned = scanned

    def turn(self, state: Sequence[Array], i: Coordinate) -> tuple[list[Array], list[Array]]:
        """Lower the turn for row ``i``, and return the next state and that row of each output."""
        graph = self._graph

        def row(x: Array) -> Array:
            return tabulate(graph, x.shape[1:], lambda place: x.at((i, *place)))

        args = [*self._constants, *state, *map(row, self._scanned)]
        values = evaluate(graph, self._program, args)
        return values[: len(state)], values[len(state) :]

    def counts_turns(self, k: int) -> bool:
        """Return whether item ``k`` of the state goes up by 1, as a fori_loop's counter does."""
        jaxpr = open_jaxpr(self._program)
        before, after = jaxpr.invars[len(self._constants) + k], jaxpr.outvars[k]
        aval = shaped(before.aval)
        if aval.shape != () or not is_signed(aval.dtype.name):
            return False
        for equation in jaxpr.eqns:
            if equation.primitive.name == "add" and equation.outvars[0] is after:
                counter, step = equation.invars
                return counter is before and isinstance(step, Literal) and bool(step.val == 1)
        return False


def _stacked(result: Result, rows: Sequence[Array]) -> Array:
    def element(place: Place) -> Node:
        i, *within_row = place
        assert isinstance(i, int)  # that axis is unrolled
        return rows[i].at(within_row)

    return tabulate(result.graph, result.shape, element, unroll=True)


def _unrolled_scan(
    results: list[Result], body: _ScanBody, state: list[Array], length: int, reverse: bool
) -> list[Array]:
    """Lower a scan as a copy of its body for each turn."""
    order = reversed(range(length)) if reverse else range(length)
    rows = {}
    for i in order:
        state, rows[i] = body.turn(state, i)
    outputs = [
        _stacked(result, [rows[i][k] for i in range(length)])
        for k, result in enumerate(results[len(state) :])
    ]
    return [*state, *outputs]


def _looped_scan(
    results: list[Result], body: _ScanBody, initial: list[Array], length: Length, reverse: bool
) -> list[Array]:
    """Lower a scan as a while loop, each turn of which writes one row of each output."""
    graph = results[0].graph
    buffers = [graph.buffer(result.dtype, result.shape) for result in results[len(initial) :]]
    loop = LoopBuilder(graph, initial)
    turns = loop.carry(graph.const(0, INDEX), wide=False)  # every lane takes the same number
    i = graph.size(length) - 1 - turns if reverse else turns

    # A carry is wide, so indexing by it would need a gather. A counter is rewritten in terms of
    # `turns` (an induction variable), and then is one number for all lanes if its start is.
    state = list(loop.state)
    for k, start in enumerate(initial):
        if body.counts_turns(k):
            state[k] = start.map(lambda x: x + turns.cast(x.dtype))

    next_state, rows = body.turn(state, i)
    effects = []
    for buffer, row in zip(buffers, rows, strict=True):
        effects += writes(buffer, row, start=i * graph.count(row.shape))
    going = turns < graph.size(length)
    final_state, loop_node = loop.finish(going, next_state, {turns: turns + 1}, effects)
    return [*final_state, *(read(graph.after(buffer, [loop_node])) for buffer in buffers)]


@rule("scan")
def _scan(
    results: list[Result],
    *args: Array,
    jaxpr: ClosedJaxpr,
    length: Length,
    reverse: bool,
    unroll: int,
    num_consts: int = 0,
    num_carry: int = 0,
    ft_in: _ScanArguments | None = None,
    ft_out: object = None,
) -> list[Array]:
    """Lower ``lax.scan``. It is a general loop, whereas the graph's scan is a running total."""
    if ft_in is not None:
        num_consts, num_carry, _ = map(len, ft_in.unpack())
    inner = open_jaxpr(jaxpr)
    if len(inner.invars) != len(args) or len(inner.outvars) != len(results):
        raise Unsupported("lanes do not know this form of scan")
    constants, initial, scanned = _split_arguments(args, num_consts, num_carry)
    body = _ScanBody(results[0].graph, jaxpr, constants, scanned)
    if is_short(length) and unroll >= length:
        return _unrolled_scan(results, body, initial, length, reverse)
    return _looped_scan(results, body, initial, length, reverse)
