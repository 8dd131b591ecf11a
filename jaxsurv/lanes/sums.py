"""Rules for totals (reductions), running totals (scans) and matrix products.

Along an unrolled axis, a total is plain arithmetic on the cells. Along a loop it is a ``scan``
node, for which the loop carries an accumulator.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial, reduce

from jaxsurv.lanes.arrays import (
    Array,
    axes_of,
    copied,
    from_cells,
    places,
    read,
    replaced,
    tabulate,
)
from jaxsurv.lanes.graph import (
    INDEX,
    Node,
    Place,
    identity_element,
    is_float,
    is_long,
    nesting_order,
)
from jaxsurv.lanes.rules import Result, rule

_TILE = 3  # its nine sums and six factors fit in the sixteen registers of AVX2
_AxesOfEach = tuple[Sequence[int], Sequence[int]]  # of a product's left factor, and of its right


def _widened(op: str, x: Node) -> Node:
    """Return a term in its accumulator's type. A long sum in float32 would lose its small terms."""
    return x.cast("float64") if op == "add" and x.dtype == "float32" else x


def _total_over_loops(op: str, x: Node, indices: Sequence[Node]) -> Node:
    """Reduce ``x`` over those loops, from the innermost outward."""
    if op == "max" and is_float(x.dtype) and indices:  # a minimum takes fewer instructions
        return -_total_over_loops("min", -x, indices)
    graph = x.graph
    subtotal = x
    for index in reversed(nesting_order(indices)):
        term = _widened(op, subtotal)
        running = graph.scan(op, term, index, reverse=None, restart=graph.const(False, "bool"))
        subtotal = graph.node("each", running.dtype, index, running)
    return subtotal.cast(x.dtype)


def total(op: str, result: Result, x: Array, *, axes: Sequence[int]) -> Array:
    """Reduce an array by ``op`` over those axes: first the unrolled ones, and then the loops."""
    graph, shape, dtype = result
    kept_axes = [k for k in range(x.ndim) if k not in axes]
    indices = [index for k in axes if (index := x.axes[k]) is not None]
    # Each row of `groups` holds the cells that go into one cell of the result.
    count = math.prod(x.cells.shape[k] for k in kept_axes)
    groups = x.cells.transpose([*kept_axes, *axes]).reshape(count, x.cells.size // max(count, 1))
    empty_total = graph.const(identity_element(op, dtype), dtype)

    totals = []
    for cells in groups:
        term = reduce(partial(graph.binary, op), cells) if len(cells) else empty_total
        totals.append(_total_over_loops(op, term, indices))
    return from_cells(graph, shape, tuple(x.axes[k] for k in kept_axes), totals)


def any_element(conditions: Array) -> Node:
    """Return whether any element of an array of booleans is true."""
    result = Result(conditions.graph, (), "bool")
    return total("or", result, conditions, axes=range(conditions.ndim)).item()


rule("reduce_sum")(partial(total, "add"))
rule("reduce_prod")(partial(total, "mul"))
for _op in ("max", "min", "and", "or", "xor"):
    rule(f"reduce_{_op}")(partial(total, _op))


def _first_extreme(
    op: str, result: Result, x: Array, *, axes: Sequence[int], index_dtype: object
) -> Array:
    """Find the extreme, and then the first place that holds it, or that holds NaN."""
    graph = x.graph
    (axis,) = axes
    extreme = total(op, result._replace(dtype=x.dtype), x, axes=axes)

    def candidate(place: Place) -> Node:
        value = x.at(place)
        is_extreme = value.eq(extreme.at(replaced(place, axis))) | value.is_nan()
        # Any other element offers the last position, which cannot beat a true candidate.
        return is_extreme.select(graph.coordinate(place[axis]), graph.size(x.shape[axis]) - 1)

    candidates = tabulate(graph, x.shape, candidate)
    first = total("min", result._replace(dtype=INDEX), candidates, axes=axes)
    return first.map(lambda i: i.cast(result.dtype))


rule("argmax")(partial(_first_extreme, "max"))
rule("argmin")(partial(_first_extreme, "min"))


def _running_total(
    op: str, x: Array, axis: int, reverse: bool, restarts: Callable[[Place], Node]
) -> Array:
    """Return the running ``op`` along an axis, starting afresh at each place that ``restarts``."""
    graph = x.graph
    axes = axes_of(graph, x.shape)
    index = axes[axis]
    step = -1 if reverse else 1
    totals: dict[Place, Node] = {}

    def unrolled(place: Place, term: Node) -> Node:
        previous = totals.get(replaced(place, axis, place[axis] - step))
        if previous is None:  # XLA starts a sum of several terms from 0.0, which turns -0.0 to 0.0
            return term + 0 if op == "add" and x.shape[axis] != 1 else term
        return restarts(place).select(term, graph.binary(op, previous, term))

    def in_a_loop(place: Place, term: Node, index: Node) -> Node:
        running = graph.scan(op, _widened(op, term), index, reverse, restarts(place))
        running = running.cast(term.dtype)
        if len(running.indices) == 1:
            return running
        # One accumulator serves only if the scan's own loop is the innermost. Its readers may
        # nest their loops otherwise, so it is computed apart and read from memory.
        loops = [*nesting_order(running.indices - {index}), index]
        return graph.element(graph.spilled(running, loops), loops)

    for place in list(places(x.shape, axes))[::step]:
        term = x.at(place)
        totals[place] = unrolled(place, term) if index is None else in_a_loop(place, term, index)
    return tabulate(graph, x.shape, lambda place: totals[place])


def _cumulative(op: str, result: Result, x: Array, *, axis: int, reverse: bool) -> Array:
    return _running_total(op, x, axis, reverse, restarts=lambda _: x.graph.const(False, "bool"))


rule("cumsum")(partial(_cumulative, "add"))
rule("cumprod")(partial(_cumulative, "mul"))
rule("cummax")(partial(_cumulative, "max"))
rule("cummin")(partial(_cumulative, "min"))


@rule("running_sum")
def _segmented_sum(
    result: Result, x: Array, labels: Array | None = None, *, reverse: bool
) -> Array:
    """Lower jaxsurv's own running sum along the last axis, which restarts where labels change."""
    axis = x.ndim - 1
    if labels is None:
        return _cumulative("add", result, x, axis=axis, reverse=reverse)
    to_previous = 1 if reverse else -1

    def restarts(place: Place) -> Node:
        # The first row has no previous one, but there a restart makes no difference.
        label = labels.at(place)
        return label.ne(labels.at(replaced(place, axis, place[axis] + to_previous)))

    return _running_total("add", x, axis, reverse, restarts)


def _tiled_product(left: Array, right: Array) -> Array:
    """Multiply one matrix by the transpose of another, a small tile at a time (register blocking).

    A single sum must wait for each addition to end. The sums of a tile overlap, and share what
    they read.
    """
    graph = left.graph
    height, inner_length = left.shape
    width, _ = right.shape
    product = graph.buffer(left.dtype, (height, width))
    # The counts of tiles are rounded up. The ordinals keep the loops apart if lengths are equal.
    down = graph.index(-(-height // _TILE), ordinal=0)
    across = graph.index(-(-width // _TILE), ordinal=1)
    inner = graph.index(inner_length, ordinal=2)

    def rows_of_tile(matrix: Array, tile: Node) -> list[tuple[Node, Node]]:
        """Return each row's number and element. A tile that overhangs repeats the last row."""
        pointer = copied(matrix)
        numbers = [graph.clamped(tile * _TILE + k, matrix.shape[0], 1) for k in range(_TILE)]
        return [(i, graph.element(pointer, (i, inner))) for i in numbers]

    effects = []
    for (i, a), (j, b) in itertools.product(rows_of_tile(left, down), rows_of_tile(right, across)):
        offset = i * graph.size(width) + j
        value = _total_over_loops("add", a * b, [inner])
        effects.append(graph.write(product, offset, value, [down, across]))
    return read(graph.after(product, effects))


def _axes_among_terms(
    factors: Sequence[Array], summed: _AxesOfEach, batch: _AxesOfEach, result_rank: int
) -> list[list[int]]:
    """For each factor of a product, find each of its axes among those of the array of terms.

    The terms have the batch axes, then the left factor's free axes, the right factor's, and last
    the summed axes. All but those last are the axes of the result.
    """
    free_axes = itertools.count(len(batch[0]))
    positions = []
    for x, summed_axes, batch_axes in zip(factors, summed, batch, strict=True):
        shared = {k: j for j, k in enumerate(batch_axes)}
        shared |= {k: result_rank + j for j, k in enumerate(summed_axes)}
        positions.append([shared[k] if k in shared else next(free_axes) for k in range(x.ndim)])
    return positions


@rule("dot_general")
def _product(
    result: Result,
    left: Array,
    right: Array,
    *,
    dimension_numbers: tuple[_AxesOfEach, _AxesOfEach],
    preferred_element_type: object,
) -> Array:
    """Lower a product as an array of all its terms, summed over the contracted axes."""
    graph, shape, dtype = result
    summed, batch = dimension_numbers
    left_summed, right_summed = summed
    terms_shape = (*shape, *(left.shape[k] for k in left_summed))

    def summed_axis_last(matrix: Array, summed_axes: Sequence[int]) -> Array:
        (axis,) = summed_axes
        return matrix.map(lambda a: a.cast(dtype)).transposed((1 - axis, axis))

    if sum(map(is_long, terms_shape)) > 2:  # the work is cubic, and may outweigh all the rest
        of_two_matrices = left.ndim == right.ndim == len(shape) == 2 and not any(batch)
        can_tile = of_two_matrices and all(isinstance(length, int) for length in shape)
        if not can_tile or graph.lanes == 1:  # only vectors of tiles keep up with XLA
            graph.slow_products.append(terms_shape)
        if can_tile:
            return _tiled_product(
                summed_axis_last(left, left_summed), summed_axis_last(right, right_summed)
            )

    left_axes, right_axes = _axes_among_terms((left, right), summed, batch, len(shape))

    def term(place: Place) -> Node:
        a = left.at([place[k] for k in left_axes])
        b = right.at([place[k] for k in right_axes])
        return a.cast(dtype) * b.cast(dtype)

    terms = tabulate(graph, terms_shape, term)
    return total("add", result, terms, axes=range(len(shape), terms.ndim))
