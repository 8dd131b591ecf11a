"""Sort on the host, where NumPy is faster than XLA, and than compiled code with a single lane."""

import numpy as np

from jaxsurv.core.nonparametric.risk_sets import distinct_from_previous, tie_width
from jaxsurv.core.numerics.scans import PACKED_ROWS, packed


def argsort(time: np.ndarray) -> np.ndarray:
    """Along the last axis. It is exact but for times that count as tied."""
    room = 1 << (time.shape[-1] - 1).bit_length()
    keys = packed(np.ascontiguousarray(time, float), np.arange(time.shape[-1]), room)
    keys.sort()
    keys &= room - 1
    if room <= PACKED_ROWS:  # with more rows, times that are not tied can still be out of order
        return keys
    again = np.argsort(np.take_along_axis(time, keys, -1), kind="stable")
    return np.take_along_axis(keys, again, -1)


def time_order(
    time: np.ndarray, entry: np.ndarray | None = None, strata: np.ndarray | None = None
) -> np.ndarray:
    """The ``order`` that core functions take."""
    if entry is not None:
        time, strata = np.concatenate([time, entry]), None if strata is None else np.tile(strata, 2)
    order = argsort(time)
    if strata is not None:
        order = order[np.argsort(strata[order], kind="stable")]
    return order.astype(np.int32)


def deaths_first_order(
    time: np.ndarray, died: np.ndarray, strata: np.ndarray | None = None
) -> tuple[np.ndarray, bool]:
    """Cox's order, and whether any death shares its time with an earlier row in that order."""
    order = time_order(time, strata=strata)
    new = distinct_from_previous(time[order], None if strata is None else strata[order])
    if not died[order[1:][~new]].any():
        return order, False
    key = ~died[order] + 2 * np.cumsum(np.append(False, new))
    return order[np.argsort(key, kind="stable")], True


def steps_until(steps: np.ndarray, times: np.ndarray) -> np.ndarray:
    """How many of the sorted ``steps`` come at or before each time, by the rule for ties."""
    reach = times + tie_width(np.where(np.isinf(times), 0.0, times))
    return np.searchsorted(steps, reach, side="right")


def mid_ranks(time: np.ndarray) -> np.ndarray:
    """Ranks from 1. Tied times share the mean of theirs."""
    order, ranks = time_order(time), np.empty(len(time))
    group = np.cumsum(np.append(0, distinct_from_previous(time[order])))
    sizes = np.bincount(group)
    ranks[order] = (np.cumsum(sizes) - (sizes - 1) / 2)[group]
    return ranks
