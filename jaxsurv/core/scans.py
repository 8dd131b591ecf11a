"""Running sums and sorting along the last axis, in the forms that XLA runs fastest."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.core.derivatives import BLOCK
from jaxsurv.core.linalg import matmul

_WIDTH = 8
PACKED_ROWS = 1 << 16


def _running(x: Array, reverse: bool, inclusive: bool) -> Array:
    n = x.shape[-1]
    ones = np.triu(np.ones((n, n) if n <= 4 * _WIDTH else (_WIDTH, _WIDTH)), 0 if inclusive else 1)
    triangle = jnp.asarray(ones.T if reverse else ones, x.dtype)
    if n <= 4 * _WIDTH:
        return matmul(x, triangle)
    padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -n % _WIDTH)])
    blocks = padded.reshape(*x.shape[:-1], padded.shape[-1] // _WIDTH, _WIDTH)
    within = matmul(blocks, triangle)
    totals = within[..., 0 if reverse else -1] if inclusive else jnp.sum(blocks, axis=-1)
    carried = _running(totals, reverse, inclusive=False)
    return (within + carried[..., None]).reshape(padded.shape)[..., :n]


def _by_blocks(x: Array, reverse: bool) -> Array:
    """In place, a block at a time, so that no temporary leaves the cache."""
    count = x.shape[-1] // BLOCK

    def step(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        start = (count - 1 - i if reverse else i) * BLOCK
        block = lax.dynamic_slice_in_dim(state[0], start, BLOCK, -1)
        sums = _running(block, reverse, inclusive=True) + state[1]
        edge = sums[..., :1] if reverse else sums[..., -1:]
        return lax.dynamic_update_slice_in_dim(state[0], sums, start, -1), edge

    return lax.fori_loop(0, count, step, (x, jnp.zeros_like(x[..., :1])))[0]


def running_sum(x: Array, *, reverse: bool = False, segments: Array | None = None) -> Array:
    """Inclusive running sums of finite values, restarting wherever ``segments`` changes.

    Without segments this is a product with small triangular matrices, which on a CPU is two to
    four times as fast as ``cumsum``. Segments never borrow from each other by subtraction.
    """
    if segments is None:
        whole_blocks = x.shape[-1] > 4 * BLOCK and x.shape[-1] % BLOCK == 0
        return _by_blocks(x, reverse) if whole_blocks and x.ndim > 1 else _running(x, reverse, True)

    def join(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return b[0] + jnp.where(a[1] == b[1], a[0], 0), b[1]

    labels = segments.reshape((1,) * (x.ndim - 1) + segments.shape)
    return lax.associative_scan(join, (x, labels), reverse=reverse, axis=x.ndim - 1)[0]


def sum_over_rows(term: Callable[..., Any], *columns: Array, group: int = 5) -> Any:
    """The sum of ``term(*row)``, a pytree of arrays, over rows whose last column is a weight.

    A few rows at a time go straight into the total. For sums over all pairs that is up to five
    times as fast as storing the pairs and reducing them.
    """

    def add(total: Any, rows: list[Array]) -> tuple[Any, None]:
        terms = [term(*row) for row in zip(*rows, strict=True)]
        return jax.tree.map(lambda *parts: sum(parts[1:], parts[0]), total, *terms), None

    groups = [jnp.pad(a, (0, -len(a) % group)).reshape(-1, group) for a in columns]
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, *(a[0] for a in columns)))
    return lax.scan(add, zeros, groups)[0]


def shifted(x: Array, fill: float, *, left: bool = False) -> Array:
    """Each element's predecessor, or with ``left`` its successor."""
    edge = jnp.full((1,), fill, x.dtype)
    return jnp.concatenate([x[1:], edge] if left else [edge, x[:-1]])


def take(x: Array, index: Array) -> Array:
    """x[..., index], for indices known to be in range."""
    return x.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def argsort_times(time: Array) -> Array:
    """An ascending order, exact but for times that count as tied.

    Sorting one integer array is five times as fast as ``argsort``, so each index rides in the low
    bits of its time. Those bits lie below the tolerance for ties.
    """
    n = time.shape[0]
    if time.dtype != jnp.float64 or n > PACKED_ROWS:
        return jnp.argsort(time).astype(jnp.int32)
    bits = lax.bitcast_convert_type(lax.stop_gradient(time), jnp.int64)
    ordered = bits ^ ((bits >> 63) & 0x7FFFFFFFFFFFFFFF)
    packed = (ordered & -PACKED_ROWS) | jnp.arange(n, dtype=jnp.int64)
    return (lax.sort(packed, is_stable=False) & (PACKED_ROWS - 1)).astype(jnp.int32)
