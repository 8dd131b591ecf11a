"""Concordance of a score with the observed times."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxsurv import core
from jaxsurv.core import options
from jaxsurv.core.nonparametric.concordance import Concordance as CoreConcordance
from jaxsurv.errors import InputError
from jaxsurv.formulas import checks
from jaxsurv.formulas.model_frame import plain_outcome
from jaxsurv.runtime.compiling import run
from jaxsurv.runtime.padding import padded_rows


class Concordance(NamedTuple):
    """How well a score orders the times.

    Attributes:
        estimate: (concordant + tied/2)/(concordant + discordant + tied).
        se: Its standard error.
        concordant: The weight of the comparable pairs that the score puts in the right order.
        discordant: The weight of those that it puts in the wrong order.
        tied: The weight of those with equal scores.
    """

    estimate: float
    se: float
    concordant: float
    discordant: float
    tied: float


def _concordance(rows: dict[str, Array], tau: Array | None, method: str) -> CoreConcordance:
    return core.concordance(**rows, tau=tau, method=method)


def concordance_of(rows: dict[str, np.ndarray], tau: float | None, method: str) -> Concordance:
    """The concordance of checked columns, which are named as ``core.concordance``'s arguments."""
    numbers = run(_concordance, padded_rows(rows), tau, method=method)
    result = Concordance._make(float(number) for number in numbers)
    if np.isnan(result.estimate):
        raise InputError("No pair is comparable: that needs a death before another row's time.")
    return result


def concordance(
    time: ArrayLike,
    event: ArrayLike,
    *,
    risk: ArrayLike | None = None,
    predicted: ArrayLike | None = None,
    method: str = "harrell",
    weights: ArrayLike | None = None,
    tau: float | None = None,
) -> Concordance:
    """The share of comparable pairs that a score puts in the right order, as R computes it.

    A death i is comparable with every row j that has a later time, and with a censoring at its own
    time. Over those pairs,

        C = sum v_i w_i w_j (1[risk_i > risk_j] + 1[risk_i = risk_j]/2) / sum v_i w_i w_j

    where w are the case weights. Harrell and others (1982) take v = 1. Uno and others (2011) take
    v = 1/G(t-)^2, where G is the Kaplan-Meier curve of censoring. The error is the infinitesimal
    jackknife's. It takes O(n log n) time and O(n) memory.

    Args:
        time: When each row died or was censored, (n,).
        event: 1 or True for a death, and 0 or False for a censoring, (n,).
        risk: A score, (n,), in which a higher value predicts an earlier death.
        predicted: A score, (n,), in which a higher value predicts a longer life, such as a
            predicted time. Give exactly one of ``risk`` and ``predicted``.
        method: "harrell" or "uno".
        weights: Case weights, (n,); by default 1.
        tau: Deaths after this time are never the earlier of a pair. By default all count.

    Returns:
        The ``estimate``, its ``se``, and the weight of the ``concordant``, ``discordant`` and
        ``tied`` pairs.

    >>> concordance([2, 2, 4], [1, 0, 0], risk=[2, 3, 1]).estimate
    0.5
    """
    if (risk is None) == (predicted is None):
        raise InputError("Give exactly one of risk= and predicted=.")
    rows, table = plain_outcome(
        time=time, event=event, risk=risk, predicted=predicted, weights=weights
    )
    name = "predicted" if risk is None else "risk"
    score = checks.numbers(table[name], name, table.index, open_ends=True)
    checks.refuse_rows(np.isnan(score), name, score, table.index, "every row needs a score.")
    rows["risk"] = -score if risk is None else score
    if weights is not None:
        rows["weights"] = checks.weights(table["weights"], "weights", table.index)
    horizon = None if tau is None else options.known_number("tau", tau, positive=True)
    return concordance_of(rows, horizon, method)
