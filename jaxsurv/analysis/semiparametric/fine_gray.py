"""Fit Fine and Gray's model by formula."""

from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from jaxsurv.analysis.fitted import Numbers
from jaxsurv.analysis.inference import Test
from jaxsurv.analysis.nonparametric import bands
from jaxsurv.analysis.nonparametric.cumulative_incidence import require_one_cause
from jaxsurv.analysis.semiparametric.cox import CoxFit, fitted_by
from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas import checks
from jaxsurv.formulas.causes import plain_label
from jaxsurv.formulas.columns import Column
from jaxsurv.formulas.model_frame import Frame, model_frame
from jaxsurv.formulas.pieces import joined


def _lacking(what: str, instead: str) -> Callable[..., NoReturn]:
    def refuse(self: Any, *args: Any, **kwargs: Any) -> NoReturn:
        raise InputError(f"A Fine-Gray fit has no {what}. {instead}")

    return refuse


class FineGrayFit(CoxFit):
    """What ``fine_gray`` returns. Its weighted likelihood gives estimates, but no tests."""

    _model = "fine-gray"
    _covariances = ("model", "sandwich")

    survival = standardised_survival = _lacking("survival curve", "Use incidence().")
    profile = _lacking("profile likelihood", "Use summary() or bootstrap().")
    concordance = _lacking("concordance", "Give predict()'s risk to js.concordance.")
    test_proportional_hazards = _lacking("score test", "Look at js.plots.schoenfeld(fit).")

    @staticmethod
    def _rows_of(frame: Frame) -> Frame:
        require_one_cause(frame)
        return joined(frame, "The Fine-Gray model")

    def _has_robust_baseline(self, cov: str | None) -> bool:
        return True

    def _title(self) -> str:
        return f"Fine-Gray model of cause {self._options['coding']['cause']}"

    def _default_cov(self) -> str:
        return "sandwich"

    def _shown_covariances(self, chosen: str) -> tuple[str, ...]:
        return (chosen,)

    def _has_likelihood(self) -> bool:
        return False

    def _kernel(self) -> tuple[Callable[..., Any], dict[str, Any], Numbers]:
        solve, static, rows = super()._kernel()
        competing = (self._frame.causes.status > 0) & ~self._frame.event  # type: ignore[union-attr]
        return solve, static, {**rows, "competing": competing}

    def test(self, hypothesis: Any = None, method: str = "wald", cov: str | None = None) -> Test:
        """The Wald test that terms or coefficients are 0, or have the values in a dict."""
        one_of("test method for a Fine-Gray fit", method, ["wald"])
        return super().test(hypothesis, method, cov)

    def incidence(self, times: Any, newdata: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """The cause's cumulative incidence for each row and time, with a band on the scale ln H.

        The error is the sandwich's, and allows for the baseline and the censoring weights.
        """
        times = checks.requested(times, "times")
        hazard, se = self._hazards(times, newdata, "sandwich")
        rows, hazard, se = len(hazard), hazard.ravel(), se.ravel()
        free = bands.of_probability(np.exp(-hazard), np.exp(-hazard) * se, level, "log-log")
        ends = {"se": free["se"], "lower": 1 - free["upper"], "upper": 1 - free["lower"]}
        places = {"row": np.repeat(range(rows), len(times)), "time": np.tile(times, rows)}
        return pd.DataFrame({**places, "estimate": -np.expm1(-hazard), **ends})

    def _notes(self) -> list[str]:
        competing = int(self._kernel()[2]["competing"].sum())
        return [
            f"Competing events = {competing:,}",
            "A positive coefficient means more of this cause.",
        ]


def fine_gray(
    formula: str,
    data: Any,
    cause: Any = 1,
    *,
    censored: Any = None,
    ties: str = "breslow",
    fixed: Mapping[str, float] | None = None,
    weights: Any = None,
    cluster: Any = None,
    missing: str = "error",
    id: Column | None = None,
) -> FineGrayFit:
    """Regress one cause's cumulative incidence, as R's ``crr`` does.

    The outcome and ``censored`` are as for ``cumulative_incidence``, without delayed entry, and the
    rest is as for ``cox``. Each stratum has its own baseline and its own censoring distribution.
    With ``id``, a subject's (start, stop] rows are joined into one. They must run from 0 without a
    gap, and their covariates must not change.

    >>> table = {"t": [1, 2, 3, 4, 5, 6], "cause": [1, 2, 1, 1, 0, 1], "x": [0, 1, 0, 1, 0, 1]}
    >>> round(float(fine_gray("Surv(t, cause) ~ x", table).params["x"]), 2)
    -1.23
    """
    ends = censored if censored is None or isinstance(censored, list | tuple) else [censored]
    coding = {"cause": plain_label(cause), "censored": ends and [*map(plain_label, ends)]}
    frame = model_frame(formula, data, missing, coding, weights=weights, cluster=cluster, id=id)
    frame = FineGrayFit._rows_of(frame)
    model = fitted_by(FineGrayFit, frame, fixed, ties=ties, coding=coding)
    model._warn_if_failed()
    return model
