"""Sort on the host, where NumPy is faster than XLA, and than compiled code with a single lane.

Core functions take the result as ``order``, and then skip their own sort. The rule for ties is
theirs, from ``core.nonparametric.risk_sets``.
"""

import numpy as np

from jaxsurv.core.nonparametric.risk_sets import distinct_from_previous
from jaxsurv.core.numerics.scans import PACKED_ROWS, packed

# As an ``order``, this says that the rows are sorted already.
IN_ORDER = np.zeros(0, np.int32)


def _in_runs(joins_previous: np.ndarray) -> np.ndarray:
    """The places of the rows that belong to runs, given which of the last n - 1 continue one."""
    in_run = np.append(False, joins_previous)
    in_run[:-1] |= joins_previous
    return np.flatnonzero(in_run)


def argsort(time: np.ndarray) -> np.ndarray:
    """The ascending order along the last axis. It is exact but for times that count as tied.

    Sorting integers is several times as fast as ``np.argsort``. So each time becomes an integer
    whose lowest bits are overwritten by its row number, which is read back after the sort.
    """
    n = time.shape[-1]
    room = 1 << (n - 1).bit_length()  # the least power of two that exceeds every row number
    keys = packed(np.ascontiguousarray(time, float), np.arange(n), room)
    keys.sort()
    if room <= PACKED_ROWS:
        return keys & (room - 1)  # this leaves the row numbers
    # So many bits were overwritten that times which are not tied may be out of order. They are
    # among those whose keys agree in all the other bits, so those are sorted again.
    for times, order in zip(time.reshape(-1, n), keys.reshape(-1, n), strict=True):
        unsure = _in_runs((order[1:] ^ order[:-1]).view(np.uint64) < room)
        order &= room - 1
        rows = order[unsure]
        order[unsure] = rows[np.argsort(times[rows], kind="stable")]
    return keys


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
    tied = _in_runs(~is_new_time)
    rows, opens_time = order[tied], np.append(True, is_new_time)[tied]
    if not died[rows[~opens_time]].any():
        return order, False
    order[tied] = rows[np.argsort(2 * np.cumsum(opens_time) + ~died[rows], kind="stable")]
    return order, True


def mid_ranks(time: np.ndarray) -> np.ndarray:
    """Ranks from 1. Tied times share the mean of theirs."""
    order = time_order(time)
    time_index = np.cumsum(np.append(0, distinct_from_previous(time[order])))
    ties = np.bincount(time_index)
    highest_rank = np.cumsum(ties)
    ranks = np.empty(len(time))
    ranks[order] = (highest_rank - (ties - 1) / 2)[time_index]
    return ranks
