"""The result of ``js.cox``."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.analysis.fitted import Ratio
from jaxsurv.analysis.inference import Test
from jaxsurv.analysis.lifetimes import HasConcordance
from jaxsurv.analysis.likelihood import HasLikelihood
from jaxsurv.analysis.ordering import time_order
from jaxsurv.analysis.profiles import HasProfiles
from jaxsurv.analysis.semiparametric import cox_curves, cox_residuals
from jaxsurv.analysis.semiparametric.risk_set_fit import RiskSetFit
from jaxsurv.analysis.standardising import HasSurvival
from jaxsurv.core.estimator import Estimator
from jaxsurv.core.hazards import FittedHazard, Influence, NewRows
from jaxsurv.core.semiparametric import cox_diagnostics
from jaxsurv.core.semiparametric.cox import COX
from jaxsurv.core.semiparametric.cox_problem import with_ties
from jaxsurv.errors import InputError
from jaxsurv.formulas import checks
from jaxsurv.formulas.columns import Table
from jaxsurv.runtime.padding import pad_rows


class CoxFit(RiskSetFit, HasProfiles, HasSurvival, HasConcordance):
    """What ``cox`` returns."""

    _stored_as = "cox"

    def _is_penalised(self) -> bool:
        return bool(self._options.get("firth"))

    def _estimator(self) -> Estimator:
        return with_ties(COX, self._options["ties"]).using(firth=self._is_penalised())

    def _title(self) -> str:
        penalty = ", Firth's penalty" if self._is_penalised() else ""
        return f"Cox model ({self._options['ties'].capitalize()} ties{penalty})"

    def _ratio(self) -> Ratio:
        return Ratio("hazard_ratio", "Hazard ratio")

    def _notes(self) -> list[str]:
        likelihood = [f"Penalised log-likelihood = {self.loglik:.3f}"]
        if not self._is_penalised():
            likelihood = super()._notes()
        return [*likelihood, "A positive coefficient means a higher hazard: shorter life."]

    def _is_true_likelihood(self) -> bool:
        return not self._is_penalised()

    def _kind_of_likelihood(self) -> tuple[str, ...]:
        return self._stored_as, self._options["ties"], *sorted(self._frame.strata_labels)

    def _against_another(self, other: HasLikelihood) -> Test:
        if self._frame.formula.penalised or other._frame.formula.penalised:
            raise InputError(
                "A penalised fit is not nested with another. Use its term_tests(), or js.compare."
            )
        return super()._against_another(other)

    def _risk_scores(self) -> np.ndarray:
        return self._linear(self._design.names)

    def _shown_covariances(self, chosen: str) -> tuple[str, ...]:
        return self._covariances if chosen == "sandwich" else (chosen,)

    def _fitted_hazard(self, cov: str | None) -> FittedHazard:
        steps = cox_curves.sorted_steps(self._frame, self._details)
        return super()._fitted_hazard(cov)._replace(steps=steps)

    def _has_robust_baseline(self, cov: str | None) -> bool:
        """The model's variance of the baseline would count sampling weights as subjects."""
        return self._cov_kind(cov) != "model" and self._frame.fractional_weights()

    def _influence(self, cov: str) -> Influence:
        scores, sets = self._diagnostic(cox_diagnostics.scores_and_risk_sets)
        n, size = len(self._frame), scores.shape[1]
        place_among_steps = np.zeros(size, np.int32)  # the padding has no deaths, so any will do
        place_among_steps[time_order(self._frame.time)] = np.arange(n)
        return Influence(
            wanted=np.array(True),  # type: ignore[arg-type]
            effects=self._numbers["working_cov_model"] @ scores,  # type: ignore[arg-type]
            cluster=pad_rows(self._frame.units, size),  # type: ignore[arg-type]
            sorted_rows=sets,
            step=place_among_steps[sets.order % size],
            widening=None if cov == "sandwich" else self._working_cov(cov) - self._working_sandwich,
        )

    def _rows_to_predict(self, newdata: Table | None) -> NewRows:
        _, rows = self._design.new_rows(self._frame, newdata)
        strata = cox_curves.strata_of(self._frame, rows)
        return super()._rows_to_predict(newdata)._replace(stratum=strata)  # type: ignore[arg-type]

    def _uses_profiles(self) -> bool:
        """Under separation the likelihood is far from quadratic, so Wald's interval is poor."""
        return self._is_penalised() and self.converged and self._default_cov() == "model"

    def _about_errors(self) -> str:
        if self._uses_profiles():
            return "95% intervals and tests use the penalised profile likelihood."
        return super()._about_errors()

    def summary(self, cov: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """The log hazard ratios with their standard errors, Wald intervals, and tests of 0.

        Args:
            cov: "model", "sandwich" or "jackknife". As in R, the default is "model", or "sandwich"
                with clusters, fractional weights or recurrent events. Unless it is given, a
                penalised fit has profile intervals and likelihood-ratio tests.
            level: The intervals' confidence level.

        Returns:
            A row for each coefficient, with ``estimate``, ``se``, ``lower``, ``upper``, ``z``,
            ``p_value`` and ``hazard_ratio``. The sandwich's errors come with the model's beside.
        """
        table = super().summary(cov, level)
        if cov is None and self._uses_profiles():
            for name in self._free():
                table.loc[name, ["lower", "upper"]] = self.profile(name).interval(level)
                table.loc[name, "p_value"] = self.test(name).p_value
        return table

    def survival(
        self,
        times: ArrayLike,
        newdata: Table | None = None,
        *,
        level: float = 0.95,
        cov: str | None = None,
    ) -> pd.DataFrame:
        """Predict the chance of surviving, S(t) = exp(-H0(t) exp(x'beta)).

        Args:
            times: The times at which it is wanted.
            newdata: The rows to predict for. By default they are the fitted ones.
            level: The confidence level of the pointwise band, which is R's, symmetric in ln S.
            cov: "model", "sandwich" or "jackknife", with the default of ``summary``.

        Returns:
            A line for each ``row`` and ``time``, with ``estimate``, ``lower`` and ``upper``.
        """
        times = checks.requested(times, "times")
        return cox_curves.survival_table(*self._hazards(times, newdata, cov), times, level)

    def test_proportional_hazards(self, transform: str = "km") -> pd.DataFrame:
        """Test that each term's effect is constant in time, as R's ``cox.zph`` does.

        Args:
            transform: The alternative is an effect that is linear in the "km" (Kaplan-Meier),
                "rank", "log" or "identity" of time.

        Returns:
            A score test's ``statistic``, ``df`` and ``p_value`` for each term, and for all of them
            together as "GLOBAL".
        """
        self._require_estimates("test of proportional hazards")
        advice = "Look at js.plots.schoenfeld(fit), or test a term that changes with time."
        self._warn_if_not_robust("The test of proportional hazards", advice)
        g, free = cox_residuals.centred_times(self._frame, transform), np.isnan(self._fixed())
        score, information = map(np.asarray, self._diagnostic(cox_diagnostics.time_varying, g))
        return cox_residuals.score_tests(score, information, self._design.terms, free)
