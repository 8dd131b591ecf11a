"""Complete times from censored ones."""

from typing import Any

import numpy as np

from jaxsurv.analysis.ordering import time_order
from jaxsurv.core import options
from jaxsurv.core.nonparametric.imputation import check_options, impute_rows
from jaxsurv.errors import InputError
from jaxsurv.formulas.model_frame import plain_outcome
from jaxsurv.runtime.compiling import run
from jaxsurv.runtime.padding import padded_rows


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
    if tau is not None and method != "pseudo":
        raise InputError('tau applies only to method="pseudo".')
    check_options(method, kernel, bandwidth, tau)
    rows, table = plain_outcome(time=time, event=event)
    end = None if tau is None else options.known_number("tau", tau, positive=True)
    rule, width = options.bandwidth(bandwidth)
    if not rows["event"].any():
        raise InputError("There are no events, so nothing tells when the censored lives end.")
    rows = padded_rows(rows)
    columns = rows["time"], rows["event"], rows["weights"], end, width, time_order(rows["time"])
    times = run(impute_rows, *columns, method=method, kernel=kernel, rule=rule)[: len(table)]
    if not np.isfinite(times).all():
        raise InputError("These times are too few or too alike to choose a bandwidth. Give one.")
    return times.copy()
