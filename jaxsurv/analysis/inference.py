"""What a likelihood adds to a fit: tests, profiles and information criteria."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxsurv.analysis.derived_curves import standardised
from jaxsurv.analysis.fitted import Fitted, Numbers
from jaxsurv.analysis.nesting import require_nested
from jaxsurv.analysis.profiles import Profile
from jaxsurv.core.derived_curves import Fit, Influence, NewRows
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.numerics.newton import Status
from jaxsurv.core.options import checked_values
from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas import notices
from jaxsurv.formulas.model_frame import offset_of


class Test(NamedTuple):
    """A chi-square test."""

    statistic: float
    df: int
    p_value: float


def chi_square(statistic: float, df: int) -> Test:
    """The test with its p-value."""
    from scipy.special import chdtrc

    statistic = max(float(statistic), 0.0)
    return Test(statistic, df, float(chdtrc(df, statistic)))


def quadratic_test(gap: np.ndarray, cov: np.ndarray) -> Test:
    """The test that a normal vector with that covariance has a mean of 0."""
    if not np.isfinite(cov).all():  # as after a failed jackknife, which has said so
        return chi_square(np.nan, len(gap))
    se = np.sqrt(np.diag(cov))
    if not se.all() or np.linalg.matrix_rank(cov / np.outer(se, se)) < len(gap):
        raise InputError(
            f"The covariance is singular, so these {len(gap)} parameters cannot be tested together."
            " A robust test needs more clusters than parameters."
        )
    return chi_square(gap @ np.linalg.solve(cov, gap), len(gap))


def as_numbers(estimate: Estimate) -> dict[str, Any]:
    """The arrays that a fit keeps and saves. docs/formats.md lists them."""
    working = estimate.working
    return {
        "params": working.reached,
        "cov_model": estimate.cov_model,
        "cov_sandwich": estimate.cov_sandwich,
        "loglik": working.loglik,
        "status": estimate.status,
        "step": working.step,
        "working_params": working.theta,
        "working_cov_model": working.cov_model,
        "working_cov_sandwich": working.cov_sandwich,
        **working.units._asdict(),
    }


class LikelihoodFit(Fitted):
    """A fit that maximises a likelihood or a partial likelihood."""

    def _solve(self, fixed: Mapping[str, float]) -> Numbers:
        raise NotImplementedError

    def _positive(self) -> Sequence[str]:
        return ()

    def _score_test(self, restricted: Self, cov: str) -> Test:
        raise InputError("The score test is for Cox fits. Use method='lr' or 'wald'.")

    def _against_a_constant(self, method: str, cov: str | None) -> Test | None:
        """The test that no covariate matters, if that is not the test that they are all 0."""
        return None

    def _has_likelihood(self) -> bool:
        """Whether ``loglik`` can be compared with another model's."""
        return True

    def _predictors(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The free columns of the linear predictor ("") and each parameter; and the rest."""
        names, x = np.array(self._design.names, object), self._design.x
        held = np.array([self._options["fixed"].get(name, np.nan) for name in names], float)
        owners, free = np.array(self._design.owners(), object), np.isnan(held)
        ones = np.ones((1, x.shape[1]))
        columns = {
            k: np.vstack([x[free & (owners == k)], ones[: bool(k) or self._design.intercept]])
            for k in {"", *owners}
        }
        known = np.nan_to_num(held * (owners == "")) @ x
        return columns, known if self._frame.offset is None else known + self._frame.offset

    def _for_predictions(self, cov: str | None) -> tuple[Any, Fit]:
        """The model and its numbers, as ``core.derived_curves`` takes them."""
        raise NotImplementedError

    def _influence(self, cov: str) -> Influence:
        """What a prediction's robust error needs, for the padded rows."""
        raise NotImplementedError

    def _warn_if_not_robust(self, answer: str, advice: str) -> None:
        """For an ``answer`` that rests on the likelihood, when the errors do not."""
        if reason := self._frame.why_robust():
            notices.warn(
                f"{answer} does not allow for this fit's {reason}: it takes the rows as "
                f"independent, and a weight as that many subjects. {advice}"
            )

    def _rows_to_predict(self, newdata: Any) -> NewRows:
        x, rows = self._design.new_rows(self._frame, newdata)
        offset, n = offset_of(rows), x.shape[1]
        return NewRows(x, np.zeros(n) if offset is None else offset, np.zeros(n, np.int32))  # type: ignore[arg-type]

    def _used_columns(self, data: Any) -> pd.DataFrame:
        """Those of a table that the model's terms need."""
        frames = [self._frame, *(own for own, _ in getattr(self._design, "parts", {}).values())]
        tables = [frame.new_rows(data).table for frame in frames]
        return pd.DataFrame(
            {name: table[name] for table in tables for name in table}, tables[0].index
        )

    def standardised_survival(
        self,
        times: Any,
        over: Any = None,
        newdata: Any = None,
        *,
        difference: bool = False,
        level: float = 0.95,
        cov: str | None = None,
    ) -> pd.DataFrame:
        """The mean of the rows' S(t), as if every row had each value of the column ``over``.

        ``over`` is a name, or a dict that gives its values. With ``difference``, each later value's
        curve is given less the first's. The mean is over the fitted subjects or the rows of
        ``newdata``, and the errors take their covariates as fixed.
        """
        self._require_estimates("predictions")
        return standardised(self, times, over, difference, newdata, level, cov)

    def _holding(self, values: Mapping[str, float]) -> Self:
        """The same model refitted with more parameters fixed."""
        fixed = {**self._options["fixed"], **values}
        return replace(
            self, _options={**self._options, "fixed": fixed}, _numbers=self._solve(fixed)
        )

    def _maximum(self) -> float:
        """The log-likelihood if it is the maximum, else NaN."""
        return self.loglik if self.status in (Status.CONVERGED, Status.OVERFLOW) else np.nan

    def _deviance(self) -> float:
        return -2 * self._maximum() if self._has_likelihood() else np.nan

    def _free(self) -> list[str]:
        return [name for name in self._names() if name not in self._options["fixed"]]

    def _bic_size(self) -> int:
        counted, counts = self._frame.counted(), self._frame.counts
        if self._frame.subjects is not None:
            return len(np.unique(self._frame.subjects.code[counted]))
        self._frame.warn_of_pieces("BIC")
        return int(counted.sum() if counts is None else counts[counted].sum())

    @property
    def loglik(self) -> float:
        """The log-likelihood of the times themselves; for Cox, the log partial likelihood."""
        return float(self._numbers["loglik"])

    @property
    def aic(self) -> float:
        """-2 loglik + 2 k, for k free parameters."""
        return self._deviance() + 2 * len(self._free())

    @property
    def bic(self) -> float:
        """-2 loglik + k ln n. For Cox, as in R, n is the number of events."""
        return self._deviance() + len(self._free()) * float(np.log(max(self._bic_size(), 1)))

    def given(self, *names: str) -> Self:
        """This fit with those parameters treated as known, at their estimates.

        Box-Cox coefficients change scale with lambda, which inflates their Wald errors;
        ``fit.given("lambda").summary()`` has the errors on the chosen scale.
        """
        self._require_estimates("conditional errors")
        for name in names:
            one_of("parameter", name, self._names())
        conditional = self._holding({name: float(self.params[name]) for name in names})
        conditional._warn_if_failed()
        return conditional

    def _hypothesis(self, hypothesis: Any) -> dict[str, float]:
        design = self._design
        if hypothesis is None:
            hypothesis = [name for name in design.names if name in self._free()]
        if isinstance(hypothesis, Mapping):
            hypothesis = {design.find_term(name): value for name, value in hypothesis.items()}
        else:
            asked = map(
                design.find_term, [hypothesis] if isinstance(hypothesis, str) else hypothesis
            )
            terms = {term: [design.names[j] for j in own] for term, own in design.terms.items()}
            hypothesis = {name: 0.0 for item in asked for name in terms.get(item, [item])}
        if not hypothesis:
            raise InputError("There is no covariate to test. Name a parameter and its value.")
        return checked_values(hypothesis, self._free(), self._positive(), "the hypothesis")

    def test(self, hypothesis: Any = None, method: str = "lr", cov: str | None = None) -> Test:
        """Test parameters by likelihood ratio ("lr"), "wald" or, for Cox, "score".

        ``hypothesis`` is a dict of values, or the names of terms or coefficients that are 0, or
        another fit that is nested with this one. The default is that no covariate matters.

        ``cov`` is as for ``summary``. With "sandwich" the score test is the robust one. A
        likelihood ratio has no robust form, so it takes no ``cov`` but "model", and without that it
        warns if the fit has clusters, fractional weights or recurrent events.
        """
        self._require_estimates("tests")
        one_of("test method", method, ["lr", "wald", "score"])
        kind = self._cov_kind(cov)
        if method == "lr" and cov not in (None, "model"):
            raise InputError(
                f"A likelihood-ratio test cannot use cov={cov!r}. For a robust test give "
                'method="wald" or, for a Cox fit, method="score".'
            )
        if method == "lr" and cov is None:
            advice = 'Use method="wald", or give cov="model" if that is what you mean.'
            self._warn_if_not_robust("The likelihood-ratio test", advice)
        if isinstance(hypothesis, LikelihoodFit):
            one_of("method for two fits", method, ["lr"])
            hypothesis._require_estimates("tests")
            small, large = sorted([self, hypothesis], key=lambda fit: len(fit._free()))
            require_nested(large, small)
            return chi_square(
                2 * (large.loglik - small.loglik), len(large._free()) - len(small._free())
            )
        if hypothesis is None and (test := self._against_a_constant(method, cov)):
            return test
        values = self._hypothesis(hypothesis)
        if method == "wald":
            names = list(values)
            gap = self.params[names].to_numpy() - list(values.values())
            return quadratic_test(gap, self.cov(cov).loc[names, names].to_numpy())
        restricted = self._holding(values)
        if np.isnan(restricted._maximum()):
            raise InputError(f"The fit under that hypothesis failed: {restricted._failure()}.")
        if method == "score":
            return self._score_test(restricted, kind)
        return chi_square(2 * (self.loglik - restricted.loglik), len(values))

    def profile(self, parameter: str) -> Profile:
        """The log-likelihood maximised over all the other parameters."""
        self._require_estimates("profile")
        one_of("free parameter", parameter, self._free())
        self._warn_if_not_robust("A profile likelihood", "summary() has intervals that do.")
        return Profile(self, parameter)

    def _notes(self) -> list[str]:
        return [f"Log-likelihood = {self.loglik:.3f}, AIC = {self.aic:.2f}, BIC = {self.bic:.2f}"]
