"""Totals, running totals and matrix products. Floats are added in float64."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

from jaxsurv.lanes.arrays import Array, Place, axes_of, copied, from_cells, places, read, tabulate
from jaxsurv.lanes.graph import INDEX, Node, identity, nesting
from jaxsurv.lanes.rules import Result, rule
from jaxsurv.lanes.shapes import replaced, transpose

_TILE = 3  # its nine sums and six factors fit in the sixteen registers of AVX2


def _accumulated(op: str, x: Node) -> Node:
    return x.cast("float64") if op == "add" and x.dtype == "float32" else x


def _over_rows(op: str, x: Node, over: Sequence[Node]) -> Node:
    g, total = x.graph, x
    for index in reversed(nesting(over)):
        running = g.scan(op, _accumulated(op, total), index, None, g.const(False, "bool"))
        total = g.node("each", running.dtype, index, running)
    return total.cast(x.dtype)


def total(op: str, result: Result, x: Array, *, axes: Sequence[int]) -> Array:
    """``op`` over those axes."""
    g, shape, dtype = result
    rest = [k for k in range(len(x.shape)) if k not in axes]
    over = [index for k in axes if (index := x.axes[k])]
    count = math.prod(x.cells.shape[k] for k in rest)
    groups = x.cells.transpose([*rest, *axes]).reshape(count, x.cells.size // max(count, 1))
    combine, none = partial(g.binary, op), g.const(identity(op, dtype), dtype)
    totals = (
        _over_rows(op, reduce(combine, cells) if len(cells) else none, over) for cells in groups
    )
    return from_cells(g, shape, [x.axes[k] for k in rest], totals)


for _name, _op in {"sum": "add", "prod": "mul"}.items() | {
    (a, a) for a in ("max", "min", "and", "or", "xor")
}:
    rule(f"reduce_{_name}")(partial(total, _op))


def _first_extreme(op: str, result: Result, x: Array, *, axes: Any, index_dtype: Any) -> Array:
    """The first place that holds the extreme, or NaN."""
    g, (axis,) = x.graph, axes
    extreme = total(op, result._replace(dtype=x.dtype), x, axes=axes)

    def candidate(at: Place) -> Node:
        value = x.at(at)
        found = value.eq(extreme.at(replaced(at, axis))) | value.ne(value)
        return found.select(g.position(at[axis]), g.size(x.shape[axis]) - 1)

    first = total("min", result._replace(dtype=INDEX), tabulate(g, x.shape, candidate), axes=axes)
    return first.map(lambda i: i.cast(result.dtype))


rule("argmax")(partial(_first_extreme, "max"))
rule("argmin")(partial(_first_extreme, "min"))


def _running(
    op: str, x: Array, axis: int, reverse: bool, restarts: Callable[[Place], Node]
) -> Array:
    g, axes, found = x.graph, axes_of(x.graph, x.shape), dict[Place, Node]()
    index, step = axes[axis], -1 if reverse else 1
    for at in list(places(x.shape, axes))[::step]:
        value = x.at(at)
        if index is None:
            before = found.get(replaced(at, axis, at[axis] - step))
            total = (
                value if before is None else restarts(at).select(value, g.binary(op, before, value))
            )
        else:
            total = g.scan(op, _accumulated(op, value), index, reverse, restarts(at)).cast(
                value.dtype
            )
            if len(total.rows) > 1:  # its own loop must be the innermost
                over = [*nesting(total.rows - {index}), index]
                total = g.element(g.stored(total, over), over)
        found[at] = total
    return tabulate(g, x.shape, found.__getitem__)


def _cumulative(op: str, _: Result, x: Array, *, axis: int, reverse: bool) -> Array:
    return _running(op, x, axis, reverse, lambda _: x.graph.const(False, "bool"))


for _name, _op in {"sum": "add", "prod": "mul", "max": "max", "min": "min"}.items():
    rule(f"cum{_name}")(partial(_cumulative, _op))


@rule("running_sum")
def _segmented(result: Result, x: Array, labels: Array | None = None, *, reverse: bool) -> Array:
    """Along the last axis, starting again wherever the labels change."""
    if labels is None:
        return _cumulative("add", result, x, axis=len(x.shape) - 1, reverse=reverse)

    def restarts(at: Place) -> Node:
        return labels.at(at).ne(labels.at((*at[:-1], at[-1] + (1 if reverse else -1))))

    return _running("add", x, len(x.shape) - 1, reverse, restarts)


def _in_tiles(left: Array, right: Array) -> Array:
    """The product of one matrix with the transpose of another, a small tile at a time.

    A single sum must wait for each addition to end. The sums of a tile overlap, and share what
    they read.
    """
    g, (height, inner), (width, _) = left.graph, left.shape, right.shape
    product = g.buffer(left.dtype, (height, width))
    down, across = (g.index(-(-size // _TILE), k) for k, size in enumerate((height, width)))
    along = g.index(inner, 2)

    def lines(matrix: Array, tile: Node) -> list[tuple[Node, Node]]:
        """The number and the elements of each row in a tile. The last row may be repeated."""
        held = copied(matrix)
        numbers = [g.clamped(tile * _TILE + k, matrix.shape[0], 1) for k in range(_TILE)]
        return [(i, g.element(held, (i, along))) for i in numbers]

    effects = [
        g.write(product, i * g.size(width) + j, _over_rows("add", a * b, [along]), [down, across])
        for (i, a), (j, b) in itertools.product(lines(left, down), lines(right, across))
    ]
    return read(g.after(product, effects))


@rule("dot_general")
def _product(
    result: Result,
    left: Array,
    right: Array,
    *,
    dimension_numbers: Any,
    preferred_element_type: Any,
) -> Array:
    g, shape, dtype = result
    summed, batch = dimension_numbers
    inner = [left.shape[k] for k in summed[0]]
    free, sources = iter(range(len(batch[0]), len(shape))), []
    for x, own_summed, own_batch in zip((left, right), summed, batch, strict=True):
        known = {k: j for j, k in enumerate(own_batch)}
        known |= {k: len(shape) + j for j, k in enumerate(own_summed)}
        sources.append([known[k] if k in known else next(free) for k in range(len(x.shape))])
    lengths = (*shape, *inner)
    if sum(map(g.is_long, lengths)) > 2:
        of_two_matrices = len(left.shape) == len(right.shape) == len(shape) == 2 and not batch[0]
        tiled = of_two_matrices and all(isinstance(length, int) for length in shape)
        if not tiled or g.lanes == 1:  # only vectors of tiles keep up with XLA
            g.products.append(lengths)
        if tiled:
            factors = (
                transpose(None, x.map(lambda a: a.cast(dtype)), permutation=(1 - k, k))
                for x, (k,) in zip((left, right), summed, strict=True)
            )
            return _in_tiles(*factors)

    def term(at: Place) -> Node:
        a, b = (x.at([at[k] for k in own]) for x, own in zip((left, right), sources, strict=True))
        return a.cast(dtype) * b.cast(dtype)

    return total("add", result, tabulate(g, lengths, term), axes=range(len(shape), len(lengths)))
