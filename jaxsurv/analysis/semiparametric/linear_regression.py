"""Buckley-James and Koul-Susarla-Van Ryzin regression by formula."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsurv import core
from jaxsurv.analysis.fitted import Fitted, Numbers
from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas.columns import Column
from jaxsurv.formulas.design import make_design
from jaxsurv.formulas.model_frame import Frame, model_frame
from jaxsurv.formulas.pieces import joined
from jaxsurv.runtime.compiling import run
from jaxsurv.runtime.padding import padded_rows

_TITLES = {"buckley_james": "Buckley-James", "ipcw": "Koul-Susarla-Van Ryzin"}


def _solve_rows(rows: Numbers, _fixed: None, method: str) -> dict[str, Any]:
    columns = rows["response"], rows["event"], rows["x"].T
    return core.linear_regression(*columns, method=method, weights=rows["weights"])._asdict()


class LinearFit(Fitted):
    """What ``linear_regression`` returns. Its one covariance is the bootstrap's."""

    _model = "linear"
    _covariances = ("bootstrap",)

    @staticmethod
    def _rows_of(frame: Frame) -> Frame:
        return joined(frame, "Linear regression")

    def _names(self) -> list[str]:
        return ["Intercept", *self._design.names]

    def _title(self) -> str:
        response = "log time" if self._options["log"] else "time"
        return f"{_TITLES[self._options['method']]} regression of {response}"

    def _kernel(self) -> tuple[Callable[..., Any], dict[str, Any], Numbers]:
        response = np.log(self._frame.time) if self._options["log"] else self._frame.time
        rows = self._frame.columns("event", response=response, x=self._design.x)
        return _solve_rows, {"method": self._options["method"]}, rows

    def _notes(self) -> list[str]:
        cycle, failed = int(self._numbers["cycle"]), int(self._numbers["failures"])
        notes = [f"The iteration cycles, and this is the mean of {cycle} points."] * (cycle > 1)
        runs = f"{self._options['replicates']:,} bootstrap replicates, of which {failed:,} failed."
        return [*notes, "A positive coefficient means longer life.", runs]


def linear_regression(
    formula: str,
    data: Any,
    method: str = "buckley_james",
    *,
    log: bool = True,
    weights: Any = None,
    cluster: Any = None,
    replicates: int = 500,
    seed: int = 0,
    missing: str = "error",
    id: Column | None = None,
) -> LinearFit:
    """Regress the log time, or with ``log=False`` the time, with no assumed error distribution.

    ``method`` is "buckley_james", or "ipcw" for Koul, Susarla and Van Ryzin's estimator. The second
    needs censoring that does not depend on the covariates and that reaches past the lifetimes, and
    its slopes change with the unit of a log time. Errors come from ``replicates`` bootstrap refits.
    With ``id``, a subject's (start, stop] rows are joined into one. They must run from 0 without a
    gap, and their covariates must not change.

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
    design = make_design(frame)
    if not design.intercept:
        raise InputError("Linear regression needs its intercept.")
    model = LinearFit(frame, design, {"method": method, "log": log, "replicates": replicates}, {})
    solve, static, rows = model._kernel()
    numbers = run(solve, padded_rows(rows), None, **static)
    model = replace(model, _numbers=numbers)
    numbers.update(cov_bootstrap=np.full((len(model._names()),) * 2, np.nan), failures=np.array(0))
    if model.converged:
        bootstrap = model.bootstrap(replicates, seed)
        failures = np.array(sum(bootstrap.failures.values()))
        numbers.update(cov_bootstrap=bootstrap.cov().to_numpy(), failures=failures)
    else:
        model._refuse_collinear()
    model._warn_if_failed()
    return model
