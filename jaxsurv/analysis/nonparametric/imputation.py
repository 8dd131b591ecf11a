"""Complete times from censored ones, and concordance: the functions that take plain arrays."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv import core
from jaxsurv.analysis.ordering import time_order
from jaxsurv.core.nonparametric.imputation import METHODS, impute_rows
from jaxsurv.core.nonparametric.kernel_sums import KERNELS
from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas import checks
from jaxsurv.formulas.columns import select
from jaxsurv.runtime.compiling import run
from jaxsurv.runtime.padding import padded_rows


class Concordance(NamedTuple):
    """The estimate, its standard error, and the weighted counts of comparable pairs."""

    estimate: float
    se: float
    concordant: float
    discordant: float
    tied: float


def _outcome(**columns: Any) -> tuple[dict[str, np.ndarray], pd.DataFrame]:
    given = {name: values for name, values in columns.items() if values is not None}
    table = select(given, given, {})
    time = checks.numbers(table["time"], "time", table.index)
    checks.not_negative(time, "time", table.index)
    return {"time": time, "event": checks.events(table["event"], "event", table.index)}, table


def impute(
    time: Any,
    event: Any,
    method: str = "mean",
    *,
    kernel: str = "epanechnikov",
    bandwidth: float | str = "cv",
    tau: float | None = None,
) -> np.ndarray:
    """Complete times, in the input's order. docs/transformations.md says which to use when.

    Lee's methods replace a censored time y and leave the deaths alone:

    - "density_ratio" (5): y f(y)/(g(y)(1 - F(y))), from kernel estimates. **Biased**: even with
      true densities the mean is E(T) + E(delta Y), 1.25 for Exp(1) lives half censored.
    - "conditional_mean" (6): the sum of s y over later times, divided by the kernel 1 - F(y).
    - "mean" (7): the mean of the later deaths. **Biased**: it tends to 0.75 in that example.

    The standard ones keep the Kaplan-Meier mean:

    - "buckley_james": a censored time becomes the Kaplan-Meier mean of the later times.
    - "ipcw": delta y/G(y-) of Koul, Susarla and Van Ryzin. Censored times become 0.
    - "pseudo": jackknife pseudo-observations of the mean restricted to ``tau``, by default the
      largest time.

    Every row at the largest time counts as a death. A censored time whose denominator is 0 keeps
    its value. ``kernel`` and ``bandwidth`` (a number, "cv" or "plugin") serve the first two.

    >>> impute([1, 2, 3, 5], [1, 0, 1, 0], method="mean")
    array([1., 4., 3., 5.])
    """
    one_of("method", method, METHODS)
    one_of("kernel", kernel, KERNELS)
    rows, table = _outcome(time=time, event=event)
    if tau is not None and method != "pseudo":
        raise InputError('tau applies only to method="pseudo".')
    end = None if tau is None else checks.positive_number(tau, "tau")
    rule, width = checks.bandwidth(bandwidth)
    if not rows["event"].any():
        raise InputError("There are no events, so nothing tells when the censored lives end.")
    rows = padded_rows(rows)
    columns = rows["time"], rows["event"], rows["weights"], end, width, time_order(rows["time"])
    times = run(impute_rows, *columns, method=method, kernel=kernel, rule=rule)[: len(table)]
    if not np.isfinite(times).all():
        raise InputError("These times are too few or too alike to choose a bandwidth. Give one.")
    return times.copy()


def _concordance(rows: dict[str, Any], tau: Any, method: str) -> Any:
    return core.concordance(**rows, tau=tau, method=method)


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
    rows, table = _outcome(time=time, event=event, risk=risk, predicted=predicted, weights=weights)
    name, sign = ("predicted", -1) if risk is None else ("risk", 1)
    score = checks.numbers(table[name], name, table.index, open_ends=True)
    checks.refuse_rows(np.isnan(score), name, score, table.index, "every row needs a score.")
    rows["risk"] = sign * score
    if weights is not None:
        rows["weights"] = checks.weights(table["weights"], "weights", table.index)
    end = None if tau is None else checks.positive_number(tau, "tau")
    result = Concordance(*map(float, run(_concordance, padded_rows(rows), end, method=method)))
    if np.isnan(result.estimate):
        raise InputError("No pair is comparable: that needs a death before another row's time.")
    return result
