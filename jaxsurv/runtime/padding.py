"""Round sizes up to a few values, so that data sets of similar size share compiled code."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxsurv.core.numerics.derivatives import BLOCK


def padded_size(n: int) -> int:
    """A power of 4 from 256 while that is cheap, then at most an eighth more than n."""
    if n <= 4 * BLOCK:
        return next(size for size in (256, 1024, BLOCK, 4 * BLOCK) if size >= n)
    step = max(BLOCK, 1 << (n.bit_length() - 4))
    return -(-n // step) * step


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that XLA's CPU backend can read in place, because it starts on a 64-byte line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def stacked_and_padded(columns: Sequence[np.ndarray], n: int) -> np.ndarray:
    """Columns of n floats as the rows of one padded matrix, in a single copy."""
    out = aligned_empty((len(columns), padded_size(n)), float)
    for row, column in zip(out, columns, strict=True):
        row[:n], row[n:] = column, column[-1]
    return out


def pad(values: np.ndarray, size: int, fill: Any = None) -> np.ndarray:
    """A copy whose last axis is extended to ``size`` with ``fill``, or with its last entry."""
    out = aligned_empty((*values.shape[:-1], size), values.dtype)
    out[..., : values.shape[-1]] = values
    out[..., values.shape[-1] :] = values[..., -1:] if fill is None else fill
    return out


def pad_rows(columns: Any, size: int) -> Any:
    """Pad the last axis of every array in a pytree. The caller gives the new rows no weight."""
    return jax.tree.map(lambda values: pad(values, size), columns)


def padded_rows(columns: dict[str, np.ndarray], **ready: np.ndarray) -> dict[str, np.ndarray]:
    """Columns whose last axis runs over rows, padded with rows whose ``weights`` are 0.

    ``ready`` replaces any of them that the caller holds padded already.
    """
    n = next(iter(columns.values())).shape[-1]
    size = padded_size(n)
    ready["weights"] = pad(columns["weights"] if "weights" in columns else np.ones(n), size, 0.0)
    return {
        name: pad(values, size) for name, values in columns.items() if name not in ready
    } | ready
