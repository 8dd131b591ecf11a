"""Sorting on the host, where NumPy is several times as fast as XLA."""

import numpy as np

from jaxsurv.core.nonparametric.risk_sets import distinct_from_previous, tie_width
from jaxsurv.core.numerics.scans import PACKED_ROWS


def _argsort(time: np.ndarray) -> np.ndarray:
    """Sorting integers that carry their index in the low bits beats argsort several times over."""
    n = time.shape[-1]
    if time.dtype != np.float64:
        return np.argsort(time, axis=-1)
    low = (1 << (n - 1).bit_length()) - 1
    keys = np.ascontiguousarray(time).view(np.int64)
    keys = (keys ^ ((keys >> 63) & np.iinfo(np.int64).max) if keys.min() < 0 else keys) & ~low
    keys |= np.arange(n)
    keys.sort(axis=-1)
    keys &= low
    if n <= PACKED_ROWS:  # only tied times can be out of order
        return keys
    nearly = np.take_along_axis(time, keys, -1)
    return np.take_along_axis(keys, np.argsort(nearly, axis=-1, kind="stable"), -1)


def time_order(
    time: np.ndarray, entry: np.ndarray | None = None, strata: np.ndarray | None = None
) -> np.ndarray:
    """The ``order`` that core functions take, along the last axis."""
    if entry is not None:
        time = np.concatenate([time, entry], axis=-1)
        strata = None if strata is None else np.concatenate([strata, strata], axis=-1)
    order = _argsort(time)
    if strata is not None:
        within = np.argsort(np.take_along_axis(strata, order, -1), axis=-1, kind="stable")
        order = np.take_along_axis(order, within, -1)
    return order.astype(np.int32)


def deaths_first_order(
    time: np.ndarray, died: np.ndarray, strata: np.ndarray | None = None
) -> tuple[np.ndarray, bool]:
    """Cox's order, and whether any death shares its time with an earlier row in that order."""
    order = time_order(time, strata=strata)
    time = np.take_along_axis(time, order, -1)
    strata = None if strata is None else np.take_along_axis(strata, order, -1)
    with np.errstate(invalid="ignore"):
        new = distinct_from_previous(time, strata)
    if new.all():
        return order, False
    died = np.take_along_axis(died, order, -1)
    if not np.any(died[..., 1:] & ~new):
        return order, False
    key = (~died).astype(np.int32)
    key[..., 1:] += 2 * np.cumsum(new, axis=-1, dtype=np.int32)
    return np.take_along_axis(order, np.argsort(key, axis=-1, kind="stable"), -1), True


def steps_until(steps: np.ndarray, times: np.ndarray) -> np.ndarray:
    """How many of the sorted ``steps`` come at or before each time, by the rule for ties."""
    reach = times + tie_width(np.where(np.isinf(times), 0.0, times))
    return np.searchsorted(steps, reach, side="right")
