"""Concordance of a score with the observed times."""

from typing import Any, NamedTuple

import numpy as np

from jaxsurv import core
from jaxsurv.core import options
from jaxsurv.errors import InputError
from jaxsurv.formulas import checks
from jaxsurv.formulas.model_frame import plain_outcome
from jaxsurv.runtime.compiling import run
from jaxsurv.runtime.padding import padded_rows


class Concordance(NamedTuple):
    """The estimate, its standard error, and the weighted counts of comparable pairs."""

    estimate: float
    se: float
    concordant: float
    discordant: float
    tied: float


def _concordance(rows: dict[str, Any], tau: Any, method: str) -> Any:
    return core.concordance(**rows, tau=tau, method=method)


def concordance_of(rows: dict[str, Any], tau: Any, method: str) -> Concordance:
    """For checked columns, named as the core's arguments."""
    result = Concordance(*map(float, run(_concordance, padded_rows(rows), tau, method=method)))
    if np.isnan(result.estimate):
        raise InputError("No pair is comparable: that needs a death before another row's time.")
    return result


def concordance(
    time: Any,
    event: Any,
    *,
    risk: Any = None,
    predicted: Any = None,
    method: str = "harrell",
    weights: Any = None,
    tau: float | None = None,
) -> Concordance:
    """The share of comparable pairs that a score puts in the right order, as R computes it.

    Give either ``risk`` (higher dies sooner) or ``predicted`` times (higher lives longer). A tie in
    the score counts 1/2. ``method`` is "harrell", or "uno" to weight each death by 1/G(t-)^2.
    Deaths after ``tau`` are left out. It takes O(n log n) time and O(n) memory.

    >>> concordance([2, 2, 4], [1, 0, 0], risk=[2, 3, 1]).estimate
    0.5
    """
    if (risk is None) == (predicted is None):
        raise InputError("Give exactly one of risk= and predicted=.")
    rows, table = plain_outcome(
        time=time, event=event, risk=risk, predicted=predicted, weights=weights
    )
    name, sign = ("predicted", -1) if risk is None else ("risk", 1)
    score = checks.numbers(table[name], name, table.index, open_ends=True)
    checks.refuse_rows(np.isnan(score), name, score, table.index, "every row needs a score.")
    rows["risk"] = sign * score
    if weights is not None:
        rows["weights"] = checks.weights(table["weights"], "weights", table.index)
    end = None if tau is None else options.known_number("tau", tau, positive=True)
    return concordance_of(rows, end, method)
