"""Running sums along the last axis, from which every risk set is made.

They are a JAX primitive, so that each back end can take its own way, and so that tracing one does
not depend on the number of rows. The lanes make a plain loop of it. For XLA, this file has a form
for CPUs and a form for other devices, and then the rules for ``vmap`` and for derivatives.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxsurv.core.numerics.derivatives import BLOCK, needs_blocks
from jaxsurv.core.numerics.linalg import matmul

# The side of the triangular matrices by which XLA takes a running sum on a CPU.
_WIDTH = 8

# Its arguments are the values and, for sums within segments, labels of the same shape.
_running = Primitive("running_sum")


def _join(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
    """Add two (sum, label) pairs. The earlier sum counts only if it is of the same segment."""
    earlier_sum, earlier_label = earlier
    later_sum, later_label = later
    return later_sum + jnp.where(earlier_label == later_label, earlier_sum, 0), later_label


def _in_parallel(x: Array, labels: Array | None = None, *, reverse: bool) -> Array:
    """XLA's own scans, which suit a GPU."""
    if labels is None:
        return lax.cumsum(x, x.ndim - 1, reverse)
    sums, _ = lax.associative_scan(_join, (x, labels), reverse=reverse, axis=x.ndim - 1)
    return sums


def _row_by_row(x: Array, labels: Array, reverse: bool) -> Array:
    """Sums within segments, by a plain loop over the rows."""

    def add_row(
        before: tuple[Array, Array], row: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        total, label = _join(before, row)
        return (total, label), total

    rows = (jnp.moveaxis(x, -1, 0), jnp.moveaxis(labels, -1, 0))
    first = (jnp.zeros_like(x[..., 0]), labels[..., 0])
    _, sums = lax.scan(add_row, first, rows, reverse=reverse)
    return jnp.moveaxis(sums, 0, -1)


def _by_triangles(x: Array, reverse: bool, inclusive: bool = True) -> Array:
    """Running sums as products with a small triangular matrix of ones.

    A long axis is cut into short runs. One product gives the sums within each run, and the same
    method, applied to the runs' totals, gives what each run carries over from those before it.
    Since 0 times infinity is NaN, a value that is not finite spoils its neighbours on both sides.
    """
    n = x.shape[-1]
    width = n if n <= 4 * _WIDTH else _WIDTH
    ones = np.triu(np.ones((width, width), x.dtype), 0 if inclusive else 1)
    triangle = jnp.asarray(ones.T if reverse else ones)
    if width == n:
        return matmul(x, triangle)
    padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -n % width)])
    runs = padded.reshape(*x.shape[:-1], padded.shape[-1] // width, width)
    within = matmul(runs, triangle)
    end = 0 if reverse else -1
    totals = within[..., end] if inclusive else jnp.sum(runs, axis=-1)
    carried = _by_triangles(totals, reverse, inclusive=False)
    return (within + carried[..., None]).reshape(padded.shape)[..., :n]


def _plain(x: Array, reverse: bool) -> Array:
    """The triangles, which are four times as fast as XLA's own sum, if every value is finite."""
    sums = _by_triangles(x, reverse)
    totals = sums[..., 0 if reverse else -1]
    all_finite = jnp.all(jnp.isfinite(totals))
    return lax.cond(all_finite, lambda: sums, lambda: _in_parallel(x, reverse=reverse))


def _by_blocks(x: Array, reverse: bool) -> Array:
    """Replace the values by their sums a block at a time, so that no temporary leaves the cache."""
    count, left_over = divmod(x.shape[-1], BLOCK)

    def sum_from(start: Array | int, size: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        values, carried = state
        block = lax.dynamic_slice_in_dim(values, start, size, -1)
        sums = _plain(block, reverse) + carried
        carried = sums[..., :1] if reverse else sums[..., -1:]
        return lax.dynamic_update_slice_in_dim(values, sums, start, -1), carried

    def sum_block(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        return sum_from((count - 1 - i) * BLOCK if reverse else left_over + i * BLOCK, BLOCK, state)

    # A loop's blocks must all be of one size, so the values that are left over come first.
    state = x, jnp.zeros_like(x[..., :1])
    if left_over:
        state = sum_from(count * BLOCK if reverse else 0, left_over, state)
    sums, _ = lax.fori_loop(0, count, sum_block, state)
    return sums


def _on_a_cpu(x: Array, labels: Array | None = None, *, reverse: bool) -> Array:
    """Choose XLA's fastest form for a CPU.

    Under ``vmap`` a ``cond`` runs both of its branches. This function is traced after batching, and
    sees the whole batch, so here only one of them runs.
    """
    if labels is not None:
        # Segments are often tied times. Without ties, each value is its own sum.
        any_shared = jnp.any(labels[..., 1:] == labels[..., :-1])
        return lax.cond(any_shared, lambda: _row_by_row(x, labels, reverse), lambda: x)
    n = x.shape[-1]
    if x.dtype.kind != "f" or jax.export.is_symbolic_dim(n) or 0 in x.shape:
        return _in_parallel(x, reverse=reverse)
    if needs_blocks(n):
        return _by_blocks(x, reverse)
    return _plain(x, reverse)


def _batched(args: Sequence[Array], axes: Sequence[int | None], reverse: bool) -> tuple[Array, int]:
    """The rule for ``vmap``: the batch becomes the first axis of the values and the labels."""
    pairs = list(zip(args, axes, strict=True))
    size = next(arg.shape[axis] for arg, axis in pairs if axis is not None)
    batch_first = [batching.bdim_at_front(arg, axis, size) for arg, axis in pairs]
    return _running.bind(*jnp.broadcast_arrays(*batch_first), reverse=reverse), 0


def _differentiated(
    args: Sequence[Array], tangents: Sequence[Array | ad.Zero], reverse: bool
) -> tuple[Array, Array]:
    """The rule for forward mode: a sum is linear, so its tangent is the sum of the tangents."""
    x, *labels = args
    tangent = _running.bind(ad.instantiate_zeros(tangents[0]), *labels, reverse=reverse)
    return _running.bind(x, *labels, reverse=reverse), tangent


def _transposed(
    cotangent: Array | ad.Zero, x: ad.UndefinedPrimal, *labels: Array, reverse: bool
) -> list[Array | None]:
    """The rule for reverse mode: the transpose of a running sum runs the other way."""
    of_values = _running.bind(ad.instantiate_zeros(cotangent), *labels, reverse=not reverse)
    return [of_values, *(None for _ in labels)]


# Outside of a trace it is compiled by itself. With jit disabled, that would call itself for ever.
_running.def_impl(jax.disable_jit(False)(jax.jit(_running.bind, static_argnames="reverse")))
_running.def_abstract_eval(lambda x, *labels, reverse: x)
mlir.register_lowering(_running, mlir.lower_fun(_in_parallel, multiple_results=False))
mlir.register_lowering(_running, mlir.lower_fun(_on_a_cpu, multiple_results=False), "cpu")
ad.primitive_jvps[_running] = _differentiated
ad.primitive_transposes[_running] = _transposed
batching.primitive_batchers[_running] = _batched


def running_sum(x: Array, *, reverse: bool = False, segments: Array | None = None) -> Array:
    """Each element's sum with all those before it, along the last axis.

    Args:
        x: The values, as (..., n).
        reverse: Sum each element with those after it instead.
        segments: Sorted labels (n,), such as strata. The sum starts again wherever they change. It
            does not subtract the earlier segments, so a large one costs a small one no digits.
    """
    if segments is None:
        return _running.bind(x, reverse=reverse)
    return _running.bind(x, jnp.broadcast_to(segments, x.shape), reverse=reverse)
