"""Fit Fine and Gray's model by formula."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.analysis.fitted import Ratio
from jaxsurv.analysis.inference import Hypothesis, Test
from jaxsurv.analysis.nonparametric import bands
from jaxsurv.analysis.nonparametric.cumulative_incidence import require_one_cause
from jaxsurv.analysis.released import still_refusing
from jaxsurv.analysis.semiparametric.risk_set_fit import RiskSetFit
from jaxsurv.analysis.solving import Numbers
from jaxsurv.core.estimator import Estimator
from jaxsurv.core.semiparametric.cox_problem import with_ties
from jaxsurv.core.semiparametric.fine_gray import FINE_GRAY
from jaxsurv.formulas import checks
from jaxsurv.formulas.causes import plain_label
from jaxsurv.formulas.columns import Column, Table
from jaxsurv.formulas.model_frame import Frame, model_frame
from jaxsurv.formulas.pieces import joined

_LACKS = "A Fine-Gray fit has no"


@still_refusing(
    survival=f"{_LACKS} survival curve. Use incidence().",
    standardised_survival=f"{_LACKS} survival curve. Use incidence().",
    profile=f"{_LACKS} profile likelihood. Use summary() or bootstrap().",
    concordance=f"{_LACKS} concordance. Give predict()'s risk to js.concordance.",
    test_proportional_hazards=f"{_LACKS} score test. Look at js.plots.schoenfeld(fit).",
)
class FineGrayFit(RiskSetFit):
    """What ``fine_gray`` returns. Its weighted likelihood gives estimates, and only Wald tests."""

    _stored_as = "fine-gray"
    _test_methods = ("wald",)

    @staticmethod
    def _rows_of(frame: Frame) -> Frame:
        require_one_cause(frame)
        return joined(frame, "The Fine-Gray model")

    def _estimator(self) -> Estimator:
        return with_ties(FINE_GRAY, self._options["ties"])

    def _competing(self) -> np.ndarray:
        """Which rows end in another cause."""
        assert self._frame.causes is not None
        return (self._frame.causes.status > 0) & ~self._frame.event

    def _columns(self) -> Numbers:
        return {**super()._columns(), "competing": self._competing()}

    def _title(self) -> str:
        return f"Fine-Gray model of cause {self._options['coding']['cause']}"

    def _ratio(self) -> Ratio:
        return Ratio("hazard_ratio", "Subdistribution hazard ratio")

    def _notes(self) -> list[str]:
        count = f"Competing events = {int(self._competing().sum()):,}"
        return [count, "A positive coefficient means more of this cause."]

    def _is_true_likelihood(self) -> bool:
        return False

    def _default_cov(self) -> str:
        return "sandwich"

    def _shown_covariances(self, chosen: str) -> tuple[str, ...]:
        return (chosen,)

    def _has_robust_baseline(self, cov: str | None) -> bool:
        return True

    def test(
        self, hypothesis: Hypothesis | None = None, method: str = "wald", cov: str | None = None
    ) -> Test:
        """Test a hypothesis about the coefficients.

        Args:
            hypothesis: A dict of values, or the names of terms or coefficients that are 0. The
                default is that no covariate matters.
            method: "wald", which is the only test that holds here.
            cov: "sandwich", the default, or "jackknife".

        Returns:
            The chi-square ``statistic``, its ``df``, and the ``p_value``.
        """
        return super().test(hypothesis, method, cov)

    def incidence(
        self, times: ArrayLike, newdata: Table | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Predict the cause's cumulative incidence, 1 - exp(-H0(t) exp(x'beta)).

        The error is the sandwich's, and allows for the baseline and the censoring weights.

        Args:
            times: The times by which it is wanted.
            newdata: The rows to predict for. By default they are the fitted ones.
            level: The confidence level of the pointwise band, which is formed on the scale ln H.

        Returns:
            A line for each ``row`` and ``time``, with ``estimate``, ``se``, ``lower`` and
            ``upper``.
        """
        times = checks.requested(times, "times")
        hazard, se = self._hazards(times, newdata, "sandwich")
        rows, hazard, se = len(hazard), hazard.ravel(), se.ravel()
        complement = bands.of_probability(np.exp(-hazard), np.exp(-hazard) * se, level, "log-log")
        columns = {
            "row": np.repeat(range(rows), len(times)),
            "time": np.tile(times, rows),
            "estimate": -np.expm1(-hazard),
            "se": complement["se"],
            "lower": 1 - complement["upper"],
            "upper": 1 - complement["lower"],
        }
        return pd.DataFrame(columns)


def fine_gray(
    formula: str,
    data: Table,
    cause: Hashable = 1,
    *,
    censored: Hashable | Sequence[Hashable] | None = None,
    ties: str = "breslow",
    fixed: Mapping[str, float] | None = None,
    weights: Column | None = None,
    cluster: Column | None = None,
    missing: str = "error",
    id: Column | None = None,
) -> FineGrayFit:
    """Regress one cause's cumulative incidence as Fine and Gray (1999) do, and R's ``crr``.

    The incidence is F(t | x) = 1 - exp(-H0(t) exp(x'beta)). ``js.core.fine_gray`` gives the
    weighted partial likelihood. Errors are always the sandwich's.

    Args:
        formula: Such as ``"Surv(time, cause) ~ age + arm"``, where the second column holds each
            row's cause or its censoring. There can be no delayed entry. With ``strata(...)``, each
            stratum has its own baseline and its own censoring distribution.
        data: A pandas or Polars frame, a dict of arrays, or a structured array.
        cause: The label of the cause that is modelled.
        censored: The label or labels that mean censoring. The default is 0, or a word that plainly
            says so.
        ties: "breslow", as in ``crr``, or "efron".
        fixed: Coefficients to hold, such as ``{"age": 0.03}``.
        weights: Case weights, as a column's name or an array.
        cluster: Rows with the same label may be dependent.
        missing: "error", or "drop" to leave out and count rows with a missing value in use.
        id: Whose each (start, stop] row is. A subject's rows are joined into one, so they must run
            from 0 without a gap, and their covariates must not change.

    Returns:
        A fit, with ``params``, ``summary``, ``test``, ``incidence``, ``residuals`` and more.

    >>> table = {"t": [1, 2, 3, 4, 5, 6], "cause": [1, 2, 1, 1, 0, 1], "x": [0, 1, 0, 1, 0, 1]}
    >>> round(float(fine_gray("Surv(t, cause) ~ x", table).params["x"]), 2)
    -1.23
    """
    # The labels are saved with the fit, so they are made plain numbers or text.
    coding: dict[str, object] = {"cause": plain_label(cause), "censored": None}
    if censored is not None:
        labels = censored if isinstance(censored, list | tuple) else [censored]
        coding["censored"] = [plain_label(label) for label in labels]
    frame = model_frame(formula, data, missing, coding, weights=weights, cluster=cluster, id=id)
    frame = FineGrayFit._rows_of(frame)
    frame.require_support("nonnegative")
    return FineGrayFit._fit(frame, {"ties": ties, "coding": coding}, fixed)
