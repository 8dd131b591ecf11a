"""Widen single-precision numbers to what was meant by them.

A float32 that was typed as 0.1 widens to 0.10000000149. It would then fail ``x <= 0.1``, and would
not tie with a 0.1 that was held in double precision.
"""

import numpy as np

_ENOUGH_DIGITS = 9  # to tell any two float32 apart


def as_typed(values: np.ndarray) -> np.ndarray:
    """In float64. A narrower float becomes the shortest decimal that it stands for, such as 0.1."""
    wide = values.astype(float)
    if values.dtype.kind != "f" or values.dtype.itemsize >= 8:
        return wide
    unsettled = np.isfinite(wide) & (wide != np.round(wide))
    with np.errstate(all="ignore"):
        exponent = np.floor(np.log10(np.abs(wide)))
        # Rounding to the type's own precision also recovers every decimal that is shorter.
        for digits in range(np.finfo(values.dtype).precision, _ENOUGH_DIGITS + 1):
            scale = 10.0 ** (digits - 1 - exponent)
            rounded = np.round(wide * scale) / scale
            fits = unsettled & (rounded.astype(values.dtype) == values)
            wide[fits] = rounded[fits]
            unsettled &= ~fits
    return wide
