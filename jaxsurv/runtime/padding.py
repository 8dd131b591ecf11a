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
from jaxsurv.core.numerics.scans import PACKED_ROWS
from jaxsurv.runtime.executing import in_threads

Tree = TypeVar("Tree")

_SMALL_SIZES = (256, 1024, BLOCK, 4 * BLOCK)
_ALIGNMENT = 64  # bytes
_STAGGER = 72  # rows, which are an odd number of cache lines
_ROWS_IN_CACHE = 1 << 13


def padded_size(n: int) -> int:
    """The number of rows to which n rows are padded.

    It is a power of 4 from 256 while that is cheap. After that it is a whole number of blocks, and
    there are at most eight such sizes between one power of two and the next. The largest sizes have
    a few rows more, since columns a power of two apart would evict each other from the cache.

    >>> [padded_size(n) for n in (10, 300, 1_000_000)]
    [256, 1024, 1048648]
    """
    for size in _SMALL_SIZES:
        if n <= size:
            return size
    power_of_two_within = 1 << (n.bit_length() - 1)
    step = max(BLOCK, power_of_two_within // 8)
    return math.ceil(n / step) * step + (_STAGGER if n > PACKED_ROWS else 0)


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An array that XLA's CPU backend can read in place, because it starts on a 64-byte line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def _matrix_of(columns: Sequence[np.ndarray], size: int) -> np.ndarray | None:
    """The padded matrix whose successive rows those columns are, if there is one already."""
    first = columns[0]
    owner = first.base
    if not isinstance(owner, np.ndarray) or owner.dtype != np.uint8:  # as from ``aligned_empty``
        return None
    start = first.ctypes.data - owner.ctypes.data
    memory = owner[start : start + len(columns) * size * first.itemsize]
    if memory.size != len(columns) * size * np.dtype(float).itemsize:
        return None
    matrix = memory.view(float).reshape(len(columns), size)
    are_its_rows = all(
        column.__array_interface__["data"][0] == row.ctypes.data
        and (column.dtype, column.strides) == (row.dtype, row.strides)
        and np.all(row[len(column) :] == column[-1])
        for row, column in zip(matrix, columns, strict=True)
    )
    return matrix if are_its_rows else None


def stacked_and_padded(columns: Sequence[np.ndarray], n: int, copy: bool = True) -> np.ndarray:
    """Columns of n floats as a matrix of shape (columns, padded_size(n)), in a single copy.

    Without ``copy``, columns that are the rows of such a matrix are left where they are.
    """
    size = padded_size(n)
    if not copy and columns and (matrix := _matrix_of(columns, size)) is not None:
        return matrix
    matrix = aligned_empty((len(columns), size), float)

    def copy_block(start: int) -> None:
        # The columns may lie interleaved in one array, which then stays in cache for them all.
        rows = slice(start, min(start + _ROWS_IN_CACHE, n))
        for row, column in zip(matrix, columns, strict=True):
            row[rows] = column[rows]

    in_threads(copy_block, range(0, n, _ROWS_IN_CACHE), matrix.size)
    matrix[:, n:] = matrix[:, n - 1 : n]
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


def _take_rows(source: np.ndarray, order: np.ndarray, destination: np.ndarray) -> None:
    """Put the rows of a column (n,), or of several (k, n), in the first n places of another."""
    n = len(order)
    blocks = [slice(start, min(start + _ROWS_IN_CACHE, n)) for start in range(0, n, _ROWS_IN_CACHE)]
    # A read at a random place waits for memory. With a row's values side by side, it waits once.
    by_row = source if source.ndim == 1 else np.empty(source.shape[::-1], source.dtype)

    def gather_block(rows: slice) -> None:
        by_row[rows] = source[:, rows].T

    def arrange_block(rows: slice) -> None:
        destination[..., rows] = by_row.take(order[rows], axis=0).T

    if by_row is not source:
        in_threads(gather_block, blocks, source.size)
    in_threads(arrange_block, blocks, source.size)


def sorted_rows(columns: Mapping[str, np.ndarray], order: np.ndarray) -> dict[str, np.ndarray]:
    """``padded_rows`` of the rows in that order."""
    n, size = len(order), padded_size(len(order))
    padded = {"weights": np.ones(size)}
    for name, values in columns.items():
        if name == "weights" and np.all(values == 1):
            continue
        padded[name] = aligned_empty((*values.shape[:-1], size), values.dtype)
        _take_rows(values, order, padded[name])
        padded[name][..., n:] = padded[name][..., n - 1 : n]
    padded["weights"][n:] = 0.0
    return padded
