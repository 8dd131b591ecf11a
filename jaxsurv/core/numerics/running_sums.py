"""Running sums along the last axis.

They are a primitive, so that each back end can take its own way, and so that tracing one does not
depend on the number of rows.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxsurv.core.numerics.derivatives import BLOCK, needs_blocks
from jaxsurv.core.numerics.linalg import matmul

_WIDTH = 8

_running = Primitive("running_sum")


def _join(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
    return b[0] + jnp.where(a[1] == b[1], a[0], 0), b[1]


def _in_parallel(x: Array, labels: Array | None = None, *, reverse: bool) -> Array:
    if labels is None:
        return lax.cumsum(x, x.ndim - 1, reverse)
    return lax.associative_scan(_join, (x, labels), reverse=reverse, axis=x.ndim - 1)[0]


def _row_by_row(x: Array, labels: Array, reverse: bool) -> Array:
    def step(before: Any, row: Any) -> Any:
        return (after := _join(before, row)), after[0]

    rows = jnp.moveaxis(x, -1, 0), jnp.moveaxis(labels, -1, 0)
    first = jnp.zeros_like(x[..., 0]), labels[..., 0]
    return jnp.moveaxis(lax.scan(step, first, rows, reverse=reverse)[1], 0, -1)


def _by_triangles(x: Array, reverse: bool, inclusive: bool = True) -> Array:
    """Products with small triangular matrices. A value that is not finite spoils its neighbours."""
    n = x.shape[-1]
    width = n if n <= 4 * _WIDTH else _WIDTH
    ones = np.triu(np.ones((width, width), x.dtype), 0 if inclusive else 1)
    triangle = jnp.asarray(ones.T if reverse else ones)
    if width == n:
        return matmul(x, triangle)
    padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -n % width)])
    blocks = padded.reshape(*x.shape[:-1], padded.shape[-1] // width, width)
    within = matmul(blocks, triangle)
    totals = within[..., 0 if reverse else -1] if inclusive else jnp.sum(blocks, axis=-1)
    carried = _by_triangles(totals, reverse, inclusive=False)
    return (within + carried[..., None]).reshape(padded.shape)[..., :n]


def _by_blocks(x: Array, reverse: bool) -> Array:
    """In place, a block at a time, so that no temporary leaves the cache."""
    count = x.shape[-1] // BLOCK

    def step(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        start = (count - 1 - i if reverse else i) * BLOCK
        block = lax.dynamic_slice_in_dim(state[0], start, BLOCK, -1)
        sums = _plain(block, reverse) + state[1]
        edge = sums[..., :1] if reverse else sums[..., -1:]
        return lax.dynamic_update_slice_in_dim(state[0], sums, start, -1), edge

    return lax.fori_loop(0, count, step, (x, jnp.zeros_like(x[..., :1])))[0]


def _plain(x: Array, reverse: bool) -> Array:
    """The triangles are four times as fast as XLA's own running sum."""
    sums = _by_triangles(x, reverse)
    finite = jnp.all(jnp.isfinite(sums[..., 0 if reverse else -1]))
    return lax.cond(finite, lambda: sums, lambda: _in_parallel(x, reverse=reverse))


def _on_a_cpu(x: Array, labels: Array | None = None, *, reverse: bool) -> Array:
    """This sees the whole of a vmap's batch, so only one branch of a cond runs."""
    if labels is not None:
        joins = jnp.any(labels[..., 1:] == labels[..., :-1])
        return lax.cond(joins, lambda: _row_by_row(x, labels, reverse), lambda: x)
    if x.dtype.kind != "f" or jax.export.is_symbolic_dim(x.shape[-1]) or 0 in x.shape:
        return _in_parallel(x, reverse=reverse)
    whole_blocks = needs_blocks(x.shape[-1]) and x.shape[-1] % BLOCK == 0
    return _by_blocks(x, reverse) if whole_blocks else _plain(x, reverse)


def _batched(args: Any, axes: Any, reverse: bool) -> tuple[Array, int]:
    size = next(a.shape[k] for a, k in zip(args, axes, strict=True) if k is not None)
    args = (batching.bdim_at_front(a, k, size) for a, k in zip(args, axes, strict=True))
    return _running.bind(*jnp.broadcast_arrays(*args), reverse=reverse), 0


def _differentiated(args: Any, changes: Any, reverse: bool) -> tuple[Array, Array]:
    change = _running.bind(ad.instantiate_zeros(changes[0]), *args[1:], reverse=reverse)
    return _running.bind(*args, reverse=reverse), change


def _transposed(change: Any, x: Any, *labels: Array, reverse: bool) -> list[Array | None]:
    back = _running.bind(ad.instantiate_zeros(change), *labels, reverse=not reverse)
    return [back, *(None for _ in labels)]


_running.def_impl(jax.disable_jit(False)(jax.jit(_running.bind, static_argnames="reverse")))
_running.def_abstract_eval(lambda x, *labels, reverse: x)
mlir.register_lowering(_running, mlir.lower_fun(_in_parallel, multiple_results=False))
mlir.register_lowering(_running, mlir.lower_fun(_on_a_cpu, multiple_results=False), "cpu")
ad.primitive_jvps[_running] = _differentiated
ad.primitive_transposes[_running] = _transposed
batching.primitive_batchers[_running] = _batched


def running_sum(x: Array, *, reverse: bool = False, segments: Array | None = None) -> Array:
    """Inclusive running sums, restarting wherever the sorted labels ``segments`` change.

    Segments never borrow from each other by subtraction.
    """
    labels = () if segments is None else (jnp.broadcast_to(segments, x.shape),)
    return _running.bind(x, *labels, reverse=reverse)
