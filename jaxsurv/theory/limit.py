"""What ``asymptotics`` returns."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.delta import delta_method
from jaxsurv.core.models.model import Model
from jaxsurv.core.options import Scalar, is_known, known_number
from jaxsurv.errors import InputError, one_of
from jaxsurv.runtime.compiling import computing_in
from jaxsurv.theory import curves
from jaxsurv.theory.covariates import Numbers
from jaxsurv.theory.curves import Parameters, Source
from jaxsurv.theory.measures import PLAIN, NormalLimit, coverage_of, measures, root_of
from jaxsurv.theory.setting import Rows, Setting, Vector


def _root_of_diagonal(cov: Numbers) -> Numbers:
    return np.sqrt(cov.diagonal()) if is_known(cov) else jnp.sqrt(cov.diagonal())


@dataclass(frozen=True, eq=False, repr=False)
class Limit:
    """sqrt(n) (estimate - theta0) tends to a normal with covariance ``cov`` = V W V'.

    Attributes:
        names: The k parameters, in the order of every array here.
        theta0: The limit of the estimate, (k,).
        H: Minus the Kullback-Leibler information at ``theta0``. It is 0 if the model is right, and
            NaN for Cox's model and for equations, which have no full likelihood. For a ``Model`` it
            takes ``loglik`` to be the whole log-density of the time, with its constants.
        V: The inverse of the Hessian of H, (k, k). The model reports the covariance -V / n. For
            equations it is the inverse of their expected Jacobian, and a fit reports the sandwich.
        W: The second moment of the score, or of the equations, (k, k).
        cov: n times the estimate's true covariance, if cohorts and arms are drawn at random.
        W_fixed_entry: ``W`` if the sizes of the cohorts and the arms are fixed.
        cov_fixed_entry: ``cov`` if their sizes are fixed.
        censored: The share of the subjects who are censored.
        converged: False if the theorem's conditions visibly fail.
    """

    names: tuple[str, ...]
    theta0: Numbers
    H: Scalar
    V: Numbers
    W: Numbers
    cov: Numbers
    W_fixed_entry: Numbers
    cov_fixed_entry: Numbers
    censored: Scalar
    converged: bool | Array
    _source: Source | None = None  # A pickle from version 0.1.0 has none.

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)

    def _to_stored(self) -> dict[str, object]:
        """What a pickle holds. Its keys are a stored format, and its records are plain dicts."""
        stored = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "_source"}
        if self._source is not None:
            stored["source"] = {
                "setting": self._source.setting._asdict(),
                "model": self._source.estimator,
                "fixed": self._source.fixed,
                "covariates": self._source.covariates,
                "sees_all": self._source.sees_all,
            }
        return stored

    @classmethod
    def _from_stored(cls, source: Mapping[str, Any] | None = None, **public: Any) -> Limit:
        """The inverse of ``_to_stored``."""
        if source is None:
            return cls(**public)
        restored = Source(
            setting=Setting(**source["setting"]),
            estimator=source["model"],
            fixed=source["fixed"],
            covariates=source["covariates"],
            sees_all=source["sees_all"],
        )
        return cls(**public, _source=restored)

    def _cov_model(self) -> Numbers:
        """n times the covariance that a fit reports. Equations have only the sandwich to report."""
        estimator = None if self._source is None else self._source.estimator
        return self.cov if isinstance(estimator, Model) and estimator.loglik is None else -self.V

    @property
    def se_sandwich(self) -> Numbers:
        """The estimates' true standard deviations, at n = 1. Divide by sqrt(n)."""
        return _root_of_diagonal(self.cov)

    @property
    def se_model(self) -> Numbers:
        """The standard errors that the model reports, at n = 1. Divide by sqrt(n)."""
        return _root_of_diagonal(self._cov_model())

    def summary(self, n: int = 1) -> pd.DataFrame:
        """The limit of each parameter, and its standard errors.

        Args:
            n: The sample size that the errors are for. The default is 1.

        Returns:
            A row for each parameter, with ``theta0``, the true error ``se_sandwich``, and the
            error ``se_model`` that the inverse Hessian gives.
        """
        root_n = root_of(n)
        errors = {"se_sandwich": self.se_sandwich / root_n, "se_model": self.se_model / root_n}
        return pd.DataFrame({"theta0": self.theta0, **errors}, index=list(self.names))

    def coverage(
        self, truth: dict[str, float] | None = None, n: int | None = None, level: float = 0.95
    ) -> pd.Series:
        """How often the model's own interval covers each limit, or some other values.

        The sandwich's interval covers the limit as often as its level says.

        Args:
            truth: The values to be covered, by name. By default they are the limits.
            n: The sample size, on which the coverage of any other value than the limit depends.
                Give it if and only if you give ``truth``.
            level: The interval's confidence level. The default is 0.95.

        Returns:
            The coverage for each parameter in ``truth``, or for all.
        """
        if (truth is None) != (n is None) or not isinstance(truth, dict | None):
            raise InputError('Give truth, such as {"x0": -0.5}, and n together, or neither.')
        bias = np.zeros(len(self.names))
        if truth and n is not None:
            for name in truth:
                one_of("parameter", name, self.names)
            true_values = np.array([truth.get(name, np.nan) for name in self.names])
            bias = root_of(n) * (np.asarray(self.theta0) - true_values)
        limit = NormalLimit(*map(np.asarray, (self.theta0, self.se_model, self.se_sandwich)))
        coverage = pd.Series(coverage_of(bias, limit, level), list(self.names), name="coverage")
        return coverage[list(truth or self.names)]

    def sample_size(self, parameter: str, se: float) -> int:
        """The number of subjects needed to estimate a parameter so precisely.

        Args:
            parameter: One of ``names``.
            se: The standard error that is wanted.

        Returns:
            The smallest n at which the parameter's true standard error is at most ``se``.
        """
        one_of("parameter", parameter, self.names)
        self._require_limit("sample size")
        variance = np.diag(self.cov)[self.names.index(parameter)]
        return math.ceil(variance / known_number("se", se, positive=True) ** 2)

    def _require_limit(self, wanted: str) -> None:
        if not self.converged:
            raise InputError(f"The theorem's conditions fail here, so it gives no {wanted}.")

    def derived(
        self,
        function: Callable[[Array], ArrayLike],
        truth: Vector | None = None,
        *,
        n: int = 1,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The limit, errors and coverage of a function of the parameters, by the delta method.

        Args:
            function: Written in JAX. It takes the parameters (k,), in the order of ``names``, and
                gives a number or an array.
            truth: The true value of what it gives, if that is known.
            n: The sample size. The default is 1.
            level: The confidence level of the model's interval. The default is 0.95.

        Returns:
            A row for each number that the function gives, with its ``limit``, ``se_sandwich`` and
            ``se_model``, and the ``coverage`` of the limit by the model's interval. With ``truth``
            there are also ``true_value``, ``bias`` and ``coverage_of_truth``.
        """
        self._require_limit("derived quantity")
        with computing_in():
            by_model = delta_method(function, self.theta0, self._cov_model())
            in_truth = delta_method(function, self.theta0, self.cov)
            limit = NormalLimit(*map(np.ravel, (by_model.estimate, by_model.se, in_truth.se)))
        true_values = np.full(limit.value.shape, np.nan if truth is None else truth, float)
        table = pd.DataFrame(measures(limit, true_values, PLAIN, n, level))
        if truth is None:
            return table.drop(columns=["true_value", "bias", "coverage_of_truth"])
        return table

    def _curve(
        self, at: Vector, newdata: Rows | None, n: int, level: float, *, quantile: bool
    ) -> pd.DataFrame:
        self._require_limit("predictions")
        if self._source is None:
            raise InputError("This limit was stored by jaxsurv 0.1.0. Compute it again.")
        parameters = Parameters(self.theta0, cov_model=self._cov_model(), cov_true=self.cov)
        return curves.table(self._source, parameters, at, newdata, n, level, quantile=quantile)

    def survival(
        self, times: Vector, newdata: Rows | None = None, *, n: int = 1, level: float = 0.95
    ) -> pd.DataFrame:
        """The limit of the fitted S(t), beside its true value.

        The true value for a row is that of everyone whom the estimator sees as that row.

        Args:
            times: One time or several, each above 0.
            newdata: Rows or a table of the estimator's covariates. By default it has each of their
                combinations, if there are at most 16.
            n: The sample size. The default is 1.
            level: The confidence level of the model's interval, which is formed on the scale of
                ln(-ln S). The default is 0.95.

        Returns:
            A row for each row of ``newdata`` and each ``time``. It has the ``limit``,
            ``true_value`` and ``bias``, the errors ``se_sandwich`` and ``se_model``, and how often
            the model's interval covers the limit (``coverage``) and the true value
            (``coverage_of_truth``).
        """
        return self._curve(times, newdata, n, level, quantile=False)

    def quantile(
        self,
        probabilities: Vector = 0.5,
        newdata: Rows | None = None,
        *,
        n: int = 1,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The limit of the fitted time by which a share has died, beside its true value.

        The true value for a row is that of everyone whom the estimator sees as that row.

        Args:
            probabilities: One share or several, between 0 and 1. The default gives the median.
            newdata: Rows or a table of the estimator's covariates. By default it has each of their
                combinations, if there are at most 16.
            n: The sample size. The default is 1.
            level: The confidence level of the model's interval, which is formed on the log scale
                unless the family allows negative times. The default is 0.95.

        Returns:
            A row for each row of ``newdata`` and each ``probability``. It has the ``limit``,
            ``true_value`` and ``bias``, the errors ``se_sandwich`` and ``se_model``, and how often
            the model's interval covers the limit (``coverage``) and the true value
            (``coverage_of_truth``).
        """
        return self._curve(probabilities, newdata, n, level, quantile=True)

    def __repr__(self) -> str:
        state = "" if self.converged else " (THE CONDITIONS FAIL)"
        title = f"Large-sample limit{state}: {self.censored:.1%} censored"
        if not math.isnan(self.H):
            title += f", H = {self.H:.5g}"
        table = self.summary().assign(coverage=self.coverage())
        notes = "Divide the errors by sqrt(n). The coverage is that of the model's 95% interval."
        return f"{title}\n{table.to_string()}\n{notes}"
