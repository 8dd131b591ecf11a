"""Running sums and sorting along the last axis."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

PACKED_ROWS = 1 << 16

# A running sum that restarts. It is a primitive so that each back end can take its own way, and so
# that tracing it does not depend on the number of rows.
_segmented = Primitive("segmented_cumsum")


def _join(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
    return b[0] + jnp.where(a[1] == b[1], a[0], 0), b[1]


def _in_parallel(x: Array, labels: Array, reverse: bool) -> Array:
    return lax.associative_scan(_join, (x, labels), reverse=reverse, axis=x.ndim - 1)[0]


def _row_by_row(x: Array, labels: Array, reverse: bool) -> Array:
    def step(before: Any, row: Any) -> Any:
        return (after := _join(before, row)), after[0]

    rows = jnp.moveaxis(x, -1, 0), jnp.moveaxis(labels, -1, 0)
    first = jnp.zeros_like(x[..., 0]), labels[..., 0]
    return jnp.moveaxis(lax.scan(step, first, rows, reverse=reverse)[1], 0, -1)


def _batched(args: Any, axes: Any, reverse: bool) -> tuple[Array, int]:
    size = next(a.shape[k] for a, k in zip(args, axes, strict=True) if k is not None)
    args = (batching.bdim_at_front(a, k, size) for a, k in zip(args, axes, strict=True))
    return _segmented.bind(*jnp.broadcast_arrays(*args), reverse=reverse), 0


def _transposed(change: Any, x: Any, labels: Array, reverse: bool) -> tuple[Array, None]:
    return _segmented.bind(ad.instantiate_zeros(change), labels, reverse=not reverse), None


_segmented.def_impl(jax.disable_jit(False)(jax.jit(_row_by_row, static_argnames="reverse")))
_segmented.def_abstract_eval(lambda x, labels, reverse: x)
mlir.register_lowering(_segmented, mlir.lower_fun(_in_parallel, multiple_results=False))
mlir.register_lowering(_segmented, mlir.lower_fun(_row_by_row, multiple_results=False), "cpu")
ad.defjvp(
    _segmented, lambda dx, x, labels, reverse: _segmented.bind(dx, labels, reverse=reverse), None
)
ad.primitive_transposes[_segmented] = _transposed
batching.primitive_batchers[_segmented] = _batched


def running_sum(x: Array, *, reverse: bool = False, segments: Array | None = None) -> Array:
    """Inclusive running sums, restarting wherever the sorted labels ``segments`` change.

    Segments never borrow from each other by subtraction.
    """
    if segments is None:
        return lax.cumsum(x, x.ndim - 1, reverse)
    return _segmented.bind(x, jnp.broadcast_to(segments, x.shape), reverse=reverse)


def shifted(x: Array, fill: float, *, left: bool = False) -> Array:
    """Each element's predecessor, or with ``left`` its successor."""
    return lax.pad(x, jnp.asarray(fill, x.dtype), [(-1, 1, 0) if left else (1, -1, 0)])


def take(x: Array, index: Array) -> Array:
    """x[..., index], for indices known to be in range."""
    return x.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def packed(time: Any, rows: Any, room: int) -> Any:
    """Integers in the order of float64 times, with the row in their low bits. Takes NumPy too.

    Sorting them is several times as fast as ``argsort``. ``room`` is a power of two above the rows.
    """
    bits = time.view("int64")
    return (bits ^ ((bits >> 63) & 0x7FFFFFFFFFFFFFFF)) & -room | rows


def argsort_times(time: Array) -> Array:
    """An ascending order, exact but for times that count as tied: the rows' bits lie below that."""
    n = time.shape[0]
    if time.dtype != jnp.float64 or n > PACKED_ROWS:
        return jnp.argsort(time).astype(jnp.int32)
    keys = packed(lax.stop_gradient(time), jnp.arange(n, dtype=jnp.int64), PACKED_ROWS)
    return (lax.sort(keys, is_stable=False) & (PACKED_ROWS - 1)).astype(jnp.int32)


def count_until(ordered: Array, at: Array) -> Array:
    """How many of the ``ordered`` values are at most each of ``at``, by bisection.

    Unlike ``searchsorted``, it can be traced without knowing how many values there are.
    """
    n = jnp.asarray(ordered.shape[0], jnp.int32)

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        low, size = state
        middle = low + size // 2
        return jnp.where(take(ordered, middle) <= at, middle, low), size - size // 2

    low = lax.while_loop(lambda state: state[1] > 1, halve, (jnp.zeros(at.shape, jnp.int32), n))[0]
    return low + (take(ordered, low) <= at)
