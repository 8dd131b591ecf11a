"""Deaths per interval as rows that ``fit`` takes."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError
from jaxsurv.formulas import checks


def life_table(edges: Any, deaths: Any, survivors: int = 0, withdrawn: Any = None) -> pd.DataFrame:
    """Rows with the columns ``entry``, ``left``, ``right`` and ``count``.

    The cohort is alive at ``edges[0]``, and ``deaths[j]`` die in (edges[j], edges[j + 1]]; the last
    edge may be infinite. ``withdrawn[j]`` leave alive at the end of interval j, and ``survivors``
    outlive the last edge.

    >>> import jaxsurv as js
    >>> table = js.life_table([0, 10, 20, 30, 40], deaths=[5, 14, 31, 36], survivors=14)
    >>> outcome = "Surv(left, right, type='interval', entry=entry) ~ 1"
    >>> js.fit(outcome, table, "gompertz", counts="count").n
    100
    """
    edges, died = checks.requested(edges, "edges"), checks.weights(deaths, "deaths", whole=True)
    if len(edges) != len(died) + 1 or not np.all(edges[1:] > edges[:-1]):
        raise InputError(f"{len(died)} counts of deaths need {len(died) + 1} increasing edges.")
    lost = np.zeros(len(died)) if withdrawn is None else checks.numbers(withdrawn, "withdrawn")
    if len(lost) != len(died):
        raise InputError(f"withdrawn must have {len(died)} counts, one for each interval.")
    count = np.concatenate([died, lost, [survivors]])
    checks.weights(count, "deaths, withdrawn and survivors", whole=True)
    left = np.concatenate([edges[:-1], edges[1:], edges[-1:]])
    if np.any(np.isinf(left) & (count > 0)):
        raise InputError("Nobody can outlive an infinite edge.")
    right = np.concatenate([edges[1:], np.full(len(died) + 1, np.inf)])
    table = pd.DataFrame({"entry": edges[0], "left": left, "right": right, "count": count})
    return table[count > 0].astype({"count": int}).reset_index(drop=True)
