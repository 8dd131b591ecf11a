"""Widen single-precision numbers to what was meant by them."""

import numpy as np


def as_typed(values: np.ndarray) -> np.ndarray:
    """In float64. A narrower float becomes the shortest decimal that it stands for, such as 0.1."""
    wide = values.astype(float)
    if values.dtype.kind != "f" or values.dtype.itemsize >= 8:
        return wide
    left = np.isfinite(wide) & (wide != np.round(wide))
    with np.errstate(all="ignore"):
        magnitude = np.floor(np.log10(np.abs(wide)))
        for digits in range(np.finfo(values.dtype).precision, 10):
            scale = 10.0 ** (digits - 1 - magnitude)
            short = np.round(wide * scale) / scale
            found = left & (short.astype(values.dtype) == values)
            wide[found], left = short[found], left & ~found
    return wide
