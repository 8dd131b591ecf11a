"""Deaths per interval as rows that ``fit`` takes."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.errors import InputError
from jaxsurv.formulas import checks


def life_table(
    edges: ArrayLike, deaths: ArrayLike, survivors: int = 0, withdrawn: ArrayLike | None = None
) -> pd.DataFrame:
    """Turn a cohort's deaths in each interval into interval-censored rows with counts.

    A fit to these rows maximises the exact likelihood of the grouped data, in which a death in
    (a, b] has the probability [S(a) - S(b)]/S(entry).

    Args:
        edges: The k + 1 increasing ends of k intervals. The whole cohort is alive at the first,
            and the last may be infinite.
        deaths: k counts. ``deaths[j]`` die in (edges[j], edges[j + 1]].
        survivors: How many outlive the last edge; none by default.
        withdrawn: k counts of those who leave alive at the end of each interval; none by default.

    Returns:
        A table in which ``count`` lifetimes lie in (``left``, ``right``], and ``entry`` is the
        first edge. ``right`` is infinite for those who did not die. No row has a count of 0.

    >>> import jaxsurv as js
    >>> table = js.life_table([0, 10, 20, 30, 40], deaths=[5, 14, 31, 36], survivors=14)
    >>> outcome = "Surv(left, right, type='interval', entry=entry) ~ 1"
    >>> js.fit(outcome, table, "gompertz", counts="count").n
    100
    """
    edges = checks.requested(edges, "edges")
    died = checks.weights(deaths, "deaths", whole=True)
    intervals = len(died)
    if len(edges) != intervals + 1 or not np.all(edges[1:] > edges[:-1]):
        raise InputError(f"{intervals} counts of deaths need {intervals + 1} increasing edges.")
    lost = np.zeros(intervals) if withdrawn is None else checks.numbers(withdrawn, "withdrawn")
    if len(lost) != intervals:
        raise InputError(f"withdrawn must have {intervals} counts, one for each interval.")

    # The rows are each interval's deaths, then each one's withdrawals, and then the survivors.
    count = np.concatenate([died, lost, [survivors]])
    checks.weights(count, "deaths, withdrawn and survivors", whole=True)
    left = np.concatenate([edges[:-1], edges[1:], edges[-1:]])
    right = np.concatenate([edges[1:], np.full(intervals + 1, np.inf)])
    if np.any(np.isinf(left) & (count > 0)):
        raise InputError("Nobody can outlive an infinite edge.")
    table = pd.DataFrame({"entry": edges[0], "left": left, "right": right, "count": count})
    return table[count > 0].astype({"count": int}).reset_index(drop=True)
