"""Buckley-James and Koul-Susarla-Van Ryzin regression by formula."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from jaxsurv.analysis.lifetimes import HasConcordance
from jaxsurv.analysis.solving import Numbers
from jaxsurv.core.estimator import Estimator
from jaxsurv.core.options import whole_number
from jaxsurv.core.semiparametric.linear_regression import linear_estimator
from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas.columns import Column, Table
from jaxsurv.formulas.design import Design, make_design
from jaxsurv.formulas.model_frame import Frame, model_frame
from jaxsurv.formulas.pieces import joined

_TITLES = {"buckley_james": "Buckley-James", "ipcw": "Koul-Susarla-Van Ryzin"}


class LinearFit(HasConcordance):
    """What ``linear_regression`` returns. With no likelihood, its errors are the bootstrap's."""

    _stored_as = "linear"
    _covariances = ("bootstrap",)

    @staticmethod
    def _rows_of(frame: Frame) -> Frame:
        return joined(frame, "Linear regression")

    @staticmethod
    def _design_of(frame: Frame, options: Mapping[str, object]) -> Design:
        design = make_design(frame)
        if not design.intercept:
            raise InputError("Linear regression needs its intercept.")
        return design

    def _estimator(self) -> Estimator:
        return linear_estimator(self._options["method"])

    def _columns(self) -> Numbers:
        response = np.log(self._frame.time) if self._options["log"] else self._frame.time
        return self._frame.columns("event", response=response, x=self._design.x)

    def _title(self) -> str:
        response = "log time" if self._options["log"] else "time"
        return f"{_TITLES[self._options['method']]} regression of {response}"

    def _notes(self) -> list[str]:
        notes, cycle, failed = [], int(self._numbers["cycle"]), int(self._numbers["failures"])
        if cycle > 1:
            notes.append(f"The iteration cycles, and this is the mean of {cycle} points.")
        runs = f"{self._options['replicates']:,} bootstrap replicates, of which {failed:,} failed."
        return [*notes, "A positive coefficient means longer life.", runs]

    def _risk_scores(self) -> np.ndarray:
        return -self._linear(self._design.names)


def linear_regression(
    formula: str,
    data: Table,
    method: str = "buckley_james",
    *,
    log: bool = True,
    weights: Column | None = None,
    cluster: Column | None = None,
    replicates: int = 500,
    seed: int = 0,
    missing: str = "error",
    id: Column | None = None,
) -> LinearFit:
    """Fit ln T = a + x'beta + error to censored times, with no assumed error distribution.

    Args:
        formula: Such as ``"Surv(time, status) ~ age + arm"``, with right censoring.
        data: A pandas or Polars frame, a dict of arrays, or a structured array.
        method: "buckley_james" (Buckley and James, 1979), or "ipcw" (Koul, Susarla and Van Ryzin,
            1981). The second needs censoring that does not depend on the covariates and that
            reaches past the lifetimes, and its slopes change with the unit of a log time.
        log: Whether the response is the log time. If not, it is the time itself.
        weights: Case weights, as a column's name or an array.
        cluster: Rows with the same label may be dependent, and are resampled together.
        replicates: How many bootstrap refits give the errors.
        seed: For the bootstrap.
        missing: "error", or "drop" to leave out and count rows with a missing value in use.
        id: Whose each (start, stop] row is. A subject's rows are joined into one, so they must run
            from 0 without a gap, and their covariates must not change.

    Returns:
        A fit, with ``params``, ``summary``, ``concordance``, ``bootstrap`` and more.

    >>> import jaxsurv as js
    >>> heart = js.datasets.stanford_heart()
    >>> line = js.linear_regression("Surv(time, status) ~ age", heart, replicates=50)
    >>> bool(line.params["age"] < 0)
    True
    """
    one_of("method", method, _TITLES)
    frame = model_frame(formula, data, missing, weights=weights, cluster=cluster, id=id)
    frame.refuse("Linear regression", "upper", "offset", "strata")
    frame = LinearFit._rows_of(frame)
    frame.require_support("positive" if log else "real", "log=True")
    replicates = whole_number("replicates", replicates)
    model = LinearFit._fit(frame, {"method": method, "log": bool(log), "replicates": replicates})

    cov, failures = np.full((len(model._names()),) * 2, np.nan), 0
    if model.converged:
        bootstrap = model.bootstrap(replicates, seed)
        cov, failures = bootstrap.cov().to_numpy(), sum(bootstrap.failures.values())
    model._numbers.update(cov_bootstrap=cov, failures=np.array(failures))
    return model
