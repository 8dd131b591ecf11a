"""Tests of a fit's parameters: by likelihood ratio, Wald's, and the score test."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from jaxsurv.analysis.likelihood import HasLikelihood
from jaxsurv.analysis.nesting import require_nested
from jaxsurv.analysis.solving import in_order
from jaxsurv.core.estimator import examine
from jaxsurv.core.options import checked_values
from jaxsurv.core.problem import Examination
from jaxsurv.errors import InputError, one_of
from jaxsurv.runtime.compiling import run
from jaxsurv.storage.first_pickles import former_names

# Values by name; the names of terms or coefficients that are 0; or a fit that is nested.
Hypothesis: TypeAlias = Mapping[str, float] | str | Iterable[str] | HasLikelihood
_NOTHING_TO_TEST = "There is no covariate to test. Name a parameter and its value."


class Test(NamedTuple):
    """A chi-square test: its ``statistic``, degrees of freedom ``df``, and ``p_value``."""

    statistic: float
    df: int
    p_value: float


def chi_square(statistic: float, df: int) -> Test:
    """The test with its p-value. A statistic that rounding has made negative counts as 0."""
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


class HasTests(HasLikelihood):
    """A fit whose parameters can be tested."""

    # The score test needs working parameters that stand one for one with the reported ones, and an
    # information that stays positive away from the maximum.
    _test_methods: ClassVar[tuple[str, ...]] = ("lr", "wald", "score")

    def test(
        self, hypothesis: Hypothesis | None = None, method: str = "lr", cov: str | None = None
    ) -> Test:
        """Test a hypothesis about the parameters.

        Args:
            hypothesis: A dict of values, or the names of terms or coefficients that are 0, or
                another fit that is nested with this one. The default is that no covariate matters.
            method: "lr" for the likelihood ratio, "wald", or, for Cox's model and a glm, "score".
            cov: "model", "sandwich" or "jackknife", with the default of ``summary``. With
                "sandwich" the score test is the robust one. A likelihood ratio has no robust form,
                so it takes only "model", and without that it warns if the fit's errors are robust.

        Returns:
            The chi-square ``statistic``, its ``df``, and the ``p_value``.
        """
        self._require_estimates("tests")
        one_of("test method", method, ["lr", "wald", "score"])
        if method not in self._test_methods:
            choices = " or ".join(map(repr, self._test_methods))
            raise InputError(f"This fit has no {method} test. Use method={choices}.")
        kind = self._cov_kind(cov)
        if method == "lr" and cov not in (None, "model"):
            raise InputError(
                f"A likelihood-ratio test cannot use cov={cov!r}. For a robust test give "
                'method="wald" or, for a Cox fit or a glm, method="score".'
            )
        if method == "lr" and cov is None:
            advice = 'Use method="wald", or give cov="model" if that is what you mean.'
            self._warn_if_not_robust("The likelihood-ratio test", advice)

        if isinstance(hypothesis, HasLikelihood):
            one_of("method for two fits", method, ["lr"])
            return self._against_another(hypothesis)
        if hypothesis is None and (constant := self._constant_among_columns()) is not None:
            return self._against_a_constant(constant, method, cov)
        values = self._values_under(hypothesis)
        if method == "wald":
            names = list(values)
            gap = self.params[names].to_numpy() - list(values.values())
            return quadratic_test(gap, self.cov(cov).loc[names, names].to_numpy())
        restricted = self._holding(values)
        restricted._require_maximum()
        if method == "score":
            return self._score_test(restricted, kind)
        return chi_square(2 * (self.loglik - restricted.loglik), len(values))

    def _require_maximum(self) -> None:
        if np.isnan(self._maximum()):
            raise InputError(f"The fit under that hypothesis failed: {self._failure()}.")

    def _values_under(
        self, hypothesis: Mapping[str, float] | str | Iterable[str] | None
    ) -> dict[str, float]:
        """The value that the hypothesis gives to each parameter that it names."""
        design = self._design
        if hypothesis is None:
            values = {name: 0.0 for name in design.names if name not in self._held()}
        elif isinstance(hypothesis, Mapping):
            values = {design.find_term(name): value for name, value in hypothesis.items()}
        else:
            values = {}
            for typed in [hypothesis] if isinstance(hypothesis, str) else hypothesis:
                term = design.find_term(typed)
                if term in design.terms:  # a factor or a spline has several coefficients
                    values.update({design.names[j]: 0.0 for j in design.terms[term]})
                else:
                    values[term] = 0.0
        if not values:
            raise InputError(_NOTHING_TO_TEST)
        return checked_values(values, self._free(), self._positive(), "the hypothesis")

    def _against_another(self, other: HasLikelihood) -> Test:
        other._require_estimates("tests")
        small, large = sorted([self, other], key=lambda fit: len(fit._free()))
        require_nested(large, small)
        return chi_square(
            2 * (large.loglik - small.loglik), len(large._free()) - len(small._free())
        )

    def _constant_among_columns(self) -> np.ndarray | None:
        """In a model without an intercept, the combination of its columns that is 1, if one is.

        A factor's columns add up so. That no covariate matters is then not that they are all 0.
        """
        design = self._design
        if design.intercept or any(design.owners()) or set(design.names) & set(self._held()):
            return None
        combination = np.linalg.lstsq(design.x.T, np.ones(design.n))[0]
        return combination if np.allclose(combination @ design.x, 1, 0, 1e-9) else None

    def _against_a_constant(self, combination: np.ndarray, method: str, cov: str | None) -> Test:
        """The test that the coefficients are a multiple of that ``combination``."""
        names = self._design.names
        if len(names) == 1:
            raise InputError(_NOTHING_TO_TEST)
        if method == "score":
            raise InputError("For this score test, write the formula with its intercept.")
        if method == "wald":
            contrasts = np.linalg.svd(combination[None])[2][1:]  # all that are orthogonal to it
            matrix = self.cov(cov).loc[names, names].to_numpy()
            return quadratic_test(contrasts @ self.params[names], contrasts @ matrix @ contrasts.T)
        constant = replace(self, _design=self._design.without_covariates())
        constant = replace(constant, _numbers=constant._solve(self._held(), {}))
        constant._require_maximum()
        return chi_square(2 * (self.loglik - constant.loglik), len(names) - 1)

    def _examination(self) -> Examination:
        """The score, information and meat at the estimate, in the fixed parameters too."""
        fixed, theta = in_order(self._held(), self._names()), self._numbers["working_params"]
        return run(examine, self._padded_columns(), fixed, theta, estimator=self._estimator())

    def _score_test(self, restricted: Self, cov: str) -> Test:
        """Rao's test, or its robust form, from the fit under the hypothesis."""
        if not self._is_true_likelihood():
            raise InputError("A penalised fit has no score test. Use method='lr'.")
        one_of("covariance for a score test", cov, self._covariances)
        examination = restricted._examination()
        _, score, information, meat = map(np.asarray, examination.expansion)
        if examination.model_information is not None and cov == "model":
            information = np.asarray(examination.model_information)
        free, nuisance = np.isnan(self._fixed()), np.isnan(restricted._fixed())
        tested = free & ~nuisance
        if cov == "model":
            step = np.linalg.solve(information[np.ix_(free, free)], score[free])
            return chi_square(score[free] @ step, int(tested.sum()))
        # The efficient score is what is left after regression on the other coefficients' scores.
        efficient = np.eye(len(free))[tested]
        efficient[:, nuisance] = -np.linalg.solve(
            information[np.ix_(nuisance, nuisance)], information[np.ix_(nuisance, tested)]
        ).T
        self._frame.warn_of_unknown_units("the robust score test")
        return quadratic_test(efficient @ score, efficient @ meat @ efficient.T)


__getattr__ = former_names(__name__)  # pickles of version 0.1.0 look for Profile here
