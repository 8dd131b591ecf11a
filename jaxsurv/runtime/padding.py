"""Round sizes up to a few values, so that data sets of similar size share compiled code.

XLA compiles again for each new shape, which takes seconds. The rows that are added are copies of
the last real row, so that they hold valid values, and they get a weight of 0.
"""

import math
from collections.abc import Mapping, Sequence
from typing import TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxsurv.core.numerics.derivatives import BLOCK

Tree = TypeVar("Tree")

_SMALL_SIZES = (256, 1024, BLOCK, 4 * BLOCK)
_ALIGNMENT = 64  # bytes


def padded_size(n: int) -> int:
    """The number of rows to which n rows are padded.

    It is a power of 4 from 256 while that is cheap. After that it is a whole number of blocks, and
    there are at most eight such sizes between one power of two and the next.

    >>> [padded_size(n) for n in (10, 300, 1_000_000)]
    [256, 1024, 1048576]
    """
    for size in _SMALL_SIZES:
        if n <= size:
            return size
    power_of_two_within = 1 << (n.bit_length() - 1)
    step = max(BLOCK, power_of_two_within // 8)
    return math.ceil(n / step) * step


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An array that XLA's CPU backend can read in place, because it starts on a 64-byte line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def stacked_and_padded(columns: Sequence[np.ndarray], n: int) -> np.ndarray:
    """Columns of n floats as a matrix of shape (columns, padded_size(n)), in a single copy."""
    matrix = aligned_empty((len(columns), padded_size(n)), float)
    for row, column in zip(matrix, columns, strict=True):
        row[:n] = column
        row[n:] = column[-1]
    return matrix


def pad(values: np.ndarray, size: int, fill: ArrayLike | None = None) -> np.ndarray:
    """A copy whose last axis is extended to ``size`` with ``fill``, or with its last entry."""
    n = values.shape[-1]
    padded = aligned_empty((*values.shape[:-1], size), values.dtype)
    padded[..., :n] = values
    padded[..., n:] = values[..., -1:] if fill is None else fill
    return padded


def pad_rows(columns: Tree, size: int) -> Tree:
    """Pad the last axis of every NumPy array in a tree. The caller gives the new rows no weight."""
    return jax.tree.map(lambda values: pad(values, size), columns)


def padded_rows(columns: Mapping[str, np.ndarray], **ready: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of a data set, padded with rows whose ``weights`` are 0.

    Args:
        columns: Arrays whose last axis runs over the rows. Without ``weights``, each row has 1.
        ready: Columns that the caller holds padded already, which replace those of that name.
    """
    n = next(iter(columns.values())).shape[-1]
    size = padded_size(n)
    weights = columns["weights"] if "weights" in columns else np.ones(n)
    ready["weights"] = pad(weights, size, 0.0)
    others = {name: pad(values, size) for name, values in columns.items() if name not in ready}
    return others | ready
