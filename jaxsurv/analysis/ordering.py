"""Sort on the host, where NumPy is faster than XLA, and than compiled code with a single lane.

Core functions take the result as ``order``, and then skip their own sort. The rule for ties is
theirs, from ``core.nonparametric.risk_sets``.
"""

import numpy as np

from jaxsurv.core.nonparametric.risk_sets import distinct_from_previous
from jaxsurv.core.numerics.scans import PACKED_ROWS, packed


def argsort(time: np.ndarray) -> np.ndarray:
    """The ascending order along the last axis. It is exact but for times that count as tied.

    Sorting integers is several times as fast as ``np.argsort``. So each time becomes an integer
    whose lowest bits are overwritten by its row number, which is read back after the sort.
    """
    n = time.shape[-1]
    room = 1 << (n - 1).bit_length()  # the least power of two that exceeds every row number
    keys = packed(np.ascontiguousarray(time, float), np.arange(n), room)
    keys.sort()
    keys &= room - 1  # this leaves the row numbers
    if room <= PACKED_ROWS:
        return keys
    # So many bits were overwritten that times which are not tied may be out of order. A stable sort
    # puts that right, and is quick on rows that are nearly sorted.
    correction = np.argsort(np.take_along_axis(time, keys, -1), kind="stable")
    return np.take_along_axis(keys, correction, -1)


def time_order(
    time: np.ndarray, entry: np.ndarray | None = None, strata: np.ndarray | None = None
) -> np.ndarray:
    """The ``order`` that core functions take: of the times and then the entries, within strata."""
    if entry is not None:
        time = np.concatenate([time, entry])
        strata = None if strata is None else np.tile(strata, 2)
    order = argsort(time)
    if strata is not None:
        order = order[np.argsort(strata[order], kind="stable")]
    return order.astype(np.int32)


def deaths_first_order(
    time: np.ndarray, died: np.ndarray, strata: np.ndarray | None = None
) -> tuple[np.ndarray, bool]:
    """The order for Cox's model: by stratum and time, with deaths before censorings at a tie.

    The flag is False if no death is tied with an earlier row, so that ties need no handling.
    """
    order = time_order(time, strata=strata)
    is_new_time = distinct_from_previous(time[order], None if strata is None else strata[order])
    tied_with_previous = order[1:][~is_new_time]
    if not died[tied_with_previous].any():
        return order, False
    time_index = np.cumsum(np.append(False, is_new_time))
    is_censored = ~died[order]
    return order[np.argsort(2 * time_index + is_censored, kind="stable")], True


def mid_ranks(time: np.ndarray) -> np.ndarray:
    """Ranks from 1. Tied times share the mean of theirs."""
    order = time_order(time)
    time_index = np.cumsum(np.append(0, distinct_from_previous(time[order])))
    ties = np.bincount(time_index)
    highest_rank = np.cumsum(ties)
    ranks = np.empty(len(time))
    ranks[order] = (highest_rank - (ties - 1) / 2)[time_index]
    return ranks
