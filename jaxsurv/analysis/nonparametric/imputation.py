"""Complete times from censored ones."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from jaxsurv.analysis.nonparametric.compiled_curves import padded_with_order
from jaxsurv.core import options
from jaxsurv.core.nonparametric.imputation import check_options, impute_rows
from jaxsurv.errors import InputError
from jaxsurv.formulas.model_frame import plain_outcome
from jaxsurv.runtime.compiling import run


def impute(
    time: ArrayLike,
    event: ArrayLike,
    method: str = "mean",
    *,
    kernel: str = "epanechnikov",
    bandwidth: float | str = "cv",
    tau: float | None = None,
) -> np.ndarray:
    """Turn censored times into complete ones. docs/transformations.md says which to use when.

    Let s be the jumps of the Kaplan-Meier curve, f and F the kernel estimates of the lifetimes'
    density and distribution, g that of the censoring density, and G the Kaplan-Meier curve of
    censoring. Lee's methods, here with the numbers of their equations, replace a censored time y
    and leave the deaths alone:

    - "density_ratio" (5): y f(y)/(g(y)(1 - F(y))). **Biased**: even with true densities the mean is
      E(T) + E(delta Y), 1.25 for Exp(1) lives half censored.
    - "conditional_mean" (6): the sum of s t over later times t, divided by 1 - F(y).
    - "mean" (7): the mean of the later deaths. **Biased**: it tends to 0.75 in that example.

    The standard ones keep the Kaplan-Meier mean:

    - "buckley_james": a censored time becomes the Kaplan-Meier mean of the later times (Buckley and
      James, 1979).
    - "ipcw": a death becomes y/G(y-), and a censored time 0 (Koul, Susarla and Van Ryzin, 1981).
    - "pseudo": each row becomes n m - (n - 1) m_(-i), where m is the mean restricted to ``tau`` and
      m_(-i) the same without that row (Andersen, Hansen and Klein, 2004).

    Every row at the largest time counts as a death.

    Args:
        time: When each row died or was censored, (n,).
        event: 1 or True for a death, and 0 or False for a censoring, (n,).
        method: One of the six names above.
        kernel: "epanechnikov", "gaussian" or "uniform", for the first two methods.
        bandwidth: A number, "cv" for likelihood cross-validation, or "plugin" for the two-stage
            plug-in rule, for the first two methods.
        tau: The horizon of the restricted mean, for "pseudo". By default it is the largest time.

    Returns:
        The complete times, (n,), in the input's order. A censored time whose denominator is 0 keeps
        its value.

    >>> impute([1, 2, 3, 5], [1, 0, 1, 0], method="mean")
    array([1., 4., 3., 5.])
    """
    if tau is not None and method != "pseudo":
        raise InputError('tau applies only to method="pseudo".')
    check_options(method, kernel, bandwidth, tau)
    columns, table = plain_outcome(time=time, event=event)
    horizon = None if tau is None else options.known_number("tau", tau, positive=True)
    rule, width = options.bandwidth(bandwidth)
    if not columns["event"].any():
        raise InputError("There are no events, so nothing tells when the censored lives end.")

    rows = padded_with_order(columns)
    arrays = rows["time"], rows["event"], rows["weights"], horizon, width, rows["order"]
    times = run(impute_rows, *arrays, method=method, kernel=kernel, rule=rule)[: len(table)]
    if not np.isfinite(times).all():
        raise InputError("These times are too few or too alike to choose a bandwidth. Give one.")
    return times.copy()  # what compiled code returns may be read-only
