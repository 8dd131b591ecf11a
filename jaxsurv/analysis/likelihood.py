"""What a maximised likelihood adds to a fit: information criteria, and refits with values held."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import numpy as np

from jaxsurv.analysis.fitted import Fitted
from jaxsurv.core.numerics.newton import Status
from jaxsurv.errors import one_of
from jaxsurv.formulas import notices


class HasLikelihood(Fitted):
    """A fit that maximises a likelihood, a partial likelihood, or a weighted or penalised one."""

    def _is_true_likelihood(self) -> bool:
        """Whether ``loglik`` can be compared with another model's. A penalised one cannot."""
        return True

    def _kind_of_likelihood(self) -> tuple[str, ...]:
        """What another fit must share, besides its data, for the two to be compared."""
        return (self._stored_as,)

    def _why_not_a_case_of(self, larger: Self) -> str | None:
        """Why the model, apart from its terms, is not a special case of another of its kind."""
        return None

    def _free(self) -> list[str]:
        """The names of the parameters that are not fixed."""
        return [name for name in self._names() if name not in self._held()]

    def _parameter_count(self) -> int:
        """How many parameters were estimated."""
        return len(self._free())

    def _bic_size(self) -> int:
        """The n in the BIC's penalty."""
        frame, counted = self._frame, self._frame.counted()
        if frame.subjects is not None:
            return len(np.unique(frame.subjects.code[counted]))
        frame.warn_of_pieces("BIC")
        return int(counted.sum() if frame.counts is None else frame.counts[counted].sum())

    def _holding(self, values: Mapping[str, float]) -> Self:
        """The same model refitted with more parameters fixed."""
        fixed = {**self._held(), **values}
        numbers = self._solve(fixed, {})
        if numbers["status"] != Status.CONVERGED:  # the usual start may be far from a held value
            from_estimate = self._solve(fixed, self.params.to_dict())
            if from_estimate["status"] == Status.CONVERGED:
                numbers = from_estimate
        return replace(self, _options={**self._options, "fixed": fixed}, _numbers=numbers)

    def _maximum(self) -> float:
        """The log-likelihood if it is the maximum, and otherwise NaN."""
        return self.loglik if self._has_estimates() else np.nan

    def _minus_twice_loglik(self) -> float:
        return -2 * self._maximum() if self._is_true_likelihood() else np.nan

    def _warn_if_not_robust(self, answer: str, advice: str) -> None:
        """For an ``answer`` that rests on the likelihood, when the errors do not."""
        if reason := self._frame.why_robust():
            notices.warn(
                f"{answer} does not allow for this fit's {reason}: it takes the rows as "
                f"independent, and a weight as that many subjects. {advice}"
            )

    @property
    def loglik(self) -> float:
        """The log-likelihood of the outcomes as given; for Cox, the log partial likelihood."""
        return float(self._numbers["loglik"])

    @property
    def aic(self) -> float:
        """-2 loglik + 2 k, for k free parameters. It is NaN for a penalised or a Fine-Gray fit."""
        return self._minus_twice_loglik() + 2 * self._parameter_count()

    @property
    def bic(self) -> float:
        """-2 loglik + k ln n, for n subjects. For Cox, as in R, n is the number of events."""
        log_size = float(np.log(max(self._bic_size(), 1)))
        return self._minus_twice_loglik() + self._parameter_count() * log_size

    def given(self, *names: str) -> Self:
        """This fit with some parameters treated as known, at their estimates.

        Box-Cox coefficients change scale with lambda, which inflates their Wald errors;
        ``fit.given("lambda").summary()`` has the errors on the chosen scale.

        Args:
            names: The parameters to hold.

        Returns:
            A fit with the same estimates, whose errors are conditional on those parameters.
        """
        self._require_estimates("conditional errors")
        for name in names:
            one_of("parameter", name, self._names())
        conditional = self._holding({name: float(self.params[name]) for name in names})
        conditional._warn_if_failed()
        return conditional

    def _notes(self) -> list[str]:
        return [f"Log-likelihood = {self.loglik:.3f}, AIC = {self.aic:.2f}, BIC = {self.bic:.2f}"]
