"""Generalised linear models by formula, and for many data sets at once."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Self, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv import core
from jaxsurv.analysis.batches import Fits, Running
from jaxsurv.analysis.fitted import Ratio
from jaxsurv.analysis.inference import HasTests
from jaxsurv.analysis.many_fits import fit_each, with_shared_arguments
from jaxsurv.analysis.normal_theory import wald_columns
from jaxsurv.analysis.profiles import HasProfiles
from jaxsurv.analysis.solving import Numbers
from jaxsurv.core.estimator import Estimator
from jaxsurv.core.glm import glm_estimator, mean_interval, means, residuals
from jaxsurv.core.numerics.newton import Status
from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas import checks, notices
from jaxsurv.formulas.columns import Column, Table
from jaxsurv.formulas.model_frame import Frame, model_frame
from jaxsurv.runtime.compiling import run

_RATIOS = {
    ("binomial", "logit"): Ratio("odds_ratio", "Odds ratio"),
    ("binomial", "log"): Ratio("risk_ratio", "Risk ratio"),
    ("binomial", "cloglog"): Ratio("hazard_ratio", "Hazard ratio"),
    ("poisson", "log"): Ratio("rate_ratio", "Rate ratio"),
}


class GlmFit(HasTests, HasProfiles):
    """What ``glm`` returns."""

    _stored_as = "glm"

    def _estimator(self) -> Estimator:
        return glm_estimator(self._family(), self._options["link"], self._design.intercept)

    def _columns(self) -> Numbers:
        return self._frame.columns("response", "trials", "offset", x=self._design.x)

    def _title(self) -> str:
        return f"{self._family().capitalize()} model ({self._options['link']} link)"

    def _family(self) -> str:
        return self._options["family"]

    def _ratio(self) -> Ratio | None:
        return _RATIOS.get((self._family(), self._options["link"]))

    def _residual_df(self) -> float | None:
        if self._family() != "gaussian":
            return None
        weights = self._columns()["weights"]
        subjects = np.count_nonzero(weights) if self._frame.fractional_weights() else weights.sum()
        return float(subjects - len(self._free()))

    def _shown_covariances(self, chosen: str) -> tuple[str, ...]:
        return self._covariances if chosen == "sandwich" else (chosen,)

    def _parameter_count(self) -> int:
        return len(self._free()) + (self._family() == "gaussian")  # which also has its variance

    def _kind_of_likelihood(self) -> tuple[str, ...]:
        return self._stored_as, self._family()

    def _why_not_a_case_of(self, larger: Self) -> str | None:
        return None if self._options["link"] == larger._options["link"] else "their links differ"

    def _failure(self) -> str:
        if self.status not in (Status.STALLED, Status.ITERATION_LIMIT):
            return super()._failure()
        advice = "A mean may have reached the edge of its range: try the default link, or start="
        return f"{super()._failure()}. {advice}"

    def _notes(self) -> list[str]:
        level = self._frame.success
        return super()._notes() + ([] if level is None else [f"The level {level} counts as 1."])

    def _eta(self) -> np.ndarray:
        intercept = self._numbers["params"][0] if self._design.intercept else 0.0
        return intercept + self._linear(self._design.names)

    def fitted(self) -> pd.Series:
        """Each fitted row's mean, such as its probability of a success."""
        self._require_estimates("fitted values")
        return pd.Series(
            run(means, self._eta(), link=self._options["link"]), self._frame.table.index.copy()
        )

    def predict(
        self, newdata: Table | None = None, *, level: float = 0.95, cov: str | None = None
    ) -> pd.DataFrame:
        """Predict the mean response.

        Args:
            newdata: The rows to predict for. By default they are the fitted ones.
            level: The intervals' confidence level.
            cov: "model", "sandwich" or "jackknife", with the default of ``summary``.

        Returns:
            For each ``row``, the ``linear_predictor`` with its ``se``. Then the mean's
            ``estimate``, ``lower`` and ``upper``, whose interval is formed on the link's scale.
        """
        self._require_estimates("predictions")
        x, offset = self._new_covariates(newdata)
        if self._design.intercept:
            x = np.vstack([np.ones_like(offset), x])
        eta = self._numbers["params"] @ x + offset
        se = np.sqrt(np.sum((self.cov(cov).to_numpy() @ x) * x, axis=0))
        df = self._residual_df() if self._cov_kind(cov) == "model" else None
        wald, link = wald_columns(eta, se, level, df), self._options["link"]
        lower, upper = run(mean_interval, eta, wald["lower"], wald["upper"], link=link)
        of_mean = {"estimate": run(means, eta, link=link), "lower": lower, "upper": upper}
        return pd.DataFrame({"row": range(len(eta)), "linear_predictor": eta, "se": se, **of_mean})

    @property
    def deviance(self) -> float:
        """The residual deviance. For a Gaussian it is the residual sum of squares."""
        return float(np.sum(self.residuals("deviance") ** 2))

    def residuals(self, kind: str = "deviance") -> pd.Series:
        """One residual for each fitted row, as in R.

        Args:
            kind: "deviance" or "pearson", which include the weights, or "response", which is the
                response less its fitted mean.

        Returns:
            The residuals, with the index of the rows that were fitted.
        """
        one_of("kind of residual", kind, ["deviance", "pearson", "response"])
        self._require_estimates("residuals")
        columns, link = self._frame.columns("response", "trials"), self._options["link"]
        values = run(residuals, columns, self._eta(), family=self._family(), link=link)[kind]
        return pd.Series(values, self._frame.table.index.copy(), name=kind)


def _check_response(frame: Frame, family: str) -> None:
    """Raise if the response is out of the family's range. Warn if it does not count anything."""
    response, outcome, index = frame.response, frame.formula.outcome, frame.table.index
    assert response is not None
    name, used = frame.formula.shown(outcome.response or ""), frame.counted()
    if frame.trials is not None and family != "binomial":
        raise InputError('cbind(successes, failures) needs family="binomial".')
    if frame.success is not None and family != "binomial":
        raise InputError(f'{name!r} is categorical, so it needs family="binomial".')
    if family == "gaussian":
        return
    checks.refuse_rows(used & (response < 0), name, response, index, "it cannot be negative.")
    counts = response
    if family == "binomial" and frame.trials is None:
        why = "it must lie from 0 to 1. Write counts as cbind(successes, failures)."
        checks.refuse_rows(used & (response > 1), name, response, index, why)
        counts = response * frame.columns()["weights"]  # a share may have its trials as weight
    if not frame.why_robust() and not np.allclose(counts[used], counts[used].round(), 0, 1e-3):
        notices.warn(
            f"{name!r} does not hold whole counts, so the {family} model's own errors and "
            'likelihood do not hold. Use cov="sandwich".'
        )


def glm(
    formula: str,
    data: Table,
    family: str = "gaussian",
    *,
    link: str | None = None,
    fixed: Mapping[str, float] | None = None,
    weights: Column | None = None,
    cluster: Column | None = None,
    missing: str = "error",
    start: Mapping[str, float] | None = None,
    id: Column | None = None,
) -> GlmFit:
    """Fit a generalised linear model, link(mean) = a + x'beta + offset, as R's ``glm`` does.

    ``js.core.glm`` gives the likelihoods. If a covariate separates the outcomes, the fit returns
    with ``converged`` false, and a warning names that covariate.

    Args:
        formula: Such as ``"visits ~ age + offset(log(time))"``. A binomial response is 0 or 1, a
            condition, or ``cbind(successes, failures)``. A formula is code: never take one from a
            source that you do not trust.
        data: A pandas or Polars frame, a dict of arrays, or a structured array.
        family: "gaussian", "binomial" or "poisson".
        link: By default "identity", "logit" and "log" for those three. The binomial also takes
            "probit", "cloglog", "log" and "identity"; the Poisson "identity" and "sqrt"; and the
            Gaussian "log", "inverse", "logit", "probit" and "cloglog".
        fixed: Coefficients to hold, such as ``{"age": 0.1}``.
        weights: Case weights, as a column's name or an array. Whole ones count repeated rows. If
            any is fractional, errors are the sandwich's, which takes each row as one subject.
        cluster: Rows with the same label may be dependent. Errors are then sandwich errors.
        missing: "error", or "drop" to leave out and count rows with a missing value in use.
        start: Starting values by name.
        id: Whose each row is. If a subject has several, errors are the sandwich's, by subject.

    Returns:
        A fit, with ``params``, ``summary``, ``test``, ``profile``, ``predict`` and more.

    >>> table = {"cured": [0, 0, 1, 0, 1, 1], "treated": [0, 0, 0, 1, 1, 1]}
    >>> glm("cured ~ treated", table, "binomial").summary()["odds_ratio"].round(3).to_dict()
    {'Intercept': 0.5, 'treated': 4.0}
    """
    link_name, coding = glm_estimator(family, link).keywords["link"], {"response": True}
    frame = model_frame(formula, data, missing, coding, weights=weights, cluster=cluster, id=id)
    frame.refuse("A generalised linear model", "strata")
    _check_response(frame, family)
    return GlmFit._fit(frame, {"family": family, "link": link_name, "coding": coding}, fixed, start)


@with_shared_arguments
def glm_many(
    response: ArrayLike,
    x: ArrayLike | None = None,
    family: str = "gaussian",
    *,
    link: str | None = None,
    trials: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    fixed: Mapping[str, float] | None = None,
    jackknife: bool | ArrayLike = False,
    **running: Unpack[Running],
) -> Fits:
    """Fit the generalised linear model of ``js.core.glm`` to R data sets of n rows each.

    Args:
        response: (R, n) responses. A binomial one is 0 or 1, or a count out of ``trials``.
        x: (R, n, p) covariates, without a column of ones.
        family: "gaussian", "binomial" or "poisson".
        link: One of the family's links, which ``js.glm`` lists. The default is the canonical one.
        trials: (R, n) numbers of trials, or one number, for a binomial response of counts.
        {shared}
    """
    if trials is not None and np.ndim(trials) == 0:  # one number for every row
        trials = np.broadcast_to(trials, np.shape(response))
    columns = {"response": response, "x": x, "trials": trials, "weights": weights}
    return fit_each(
        core.glm,
        glm_estimator(family, link),
        {**columns, "offset": offset, "cluster": cluster},
        options={"family": family, "link": link},
        fixed=fixed,
        jackknife=jackknife,
        running=running,
    )
