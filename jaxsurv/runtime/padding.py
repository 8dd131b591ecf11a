"""Round sizes up to a few values, so that data sets of similar size share compiled code."""

from typing import Any

import jax
import numpy as np

from jaxsurv.core.derivatives import BLOCK


def padded_size(n: int) -> int:
    """A power of 4 from 256 while that is cheap, then at most an eighth more than n."""
    if n <= 4 * BLOCK:
        return next(size for size in (256, 1024, BLOCK, 4 * BLOCK) if size >= n)
    step = max(BLOCK, 1 << (n.bit_length() - 4))
    return -(-n // step) * step


def pad(values: np.ndarray, size: int, fill: Any = None, axis: int = -1) -> np.ndarray:
    """Extend an axis to ``size`` with ``fill``, or by repeating its last entry."""
    values = np.moveaxis(values, axis, -1)
    out = np.empty((*values.shape[:-1], size), values.dtype)
    out[..., : values.shape[-1]] = values
    out[..., values.shape[-1] :] = values[..., -1:] if fill is None else fill
    return np.moveaxis(out, -1, axis)


def pad_rows(columns: Any, size: int) -> Any:
    """Pad the last axis of every array in a pytree. The caller gives the new rows no weight."""
    return jax.tree.map(lambda values: pad(values, size), columns)


def padded_rows(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Columns whose last axis runs over rows, padded with rows whose ``weights`` are 0."""
    n = next(iter(columns.values())).shape[-1]
    size = padded_size(n)
    weights = pad(columns["weights"] if "weights" in columns else np.ones(n), size, 0.0)
    others = {name: values for name, values in columns.items() if name != "weights"}
    return {**pad_rows(others, size), "weights": weights}
