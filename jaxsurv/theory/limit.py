"""What ``asymptotics`` returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsurv import core
from jaxsurv.core.options import is_known, number
from jaxsurv.errors import InputError, one_of
from jaxsurv.runtime.compiling import computing_in
from jaxsurv.theory import curves
from jaxsurv.theory.curves import Source, coverage_of, measures
from jaxsurv.theory.setting import Setting


@dataclass(frozen=True, eq=False, repr=False)
class Limit:
    """sqrt(n) (estimate - theta0) tends to a normal with covariance ``cov`` = V W V'.

    ``H`` is minus the Kullback-Leibler information at ``theta0`` (NaN for Cox), and V is the
    inverse of its Hessian. W is the score's second moment, which is exact when cohorts and arms are
    drawn at random; the ``_fixed_entry`` versions hold when their sizes are fixed. Arrays follow
    ``names``.
    """

    names: tuple[str, ...]
    theta0: Any
    H: float
    V: Any
    W: Any
    cov: Any
    W_fixed_entry: Any
    cov_fixed_entry: Any
    censored: float
    converged: bool
    _source: Source | None = None  # version 0.1.0 kept none

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)

    def _to_stored(self) -> dict[str, Any]:
        stored = {f.name: getattr(self, f.name) for f in fields(self)[:-1]}
        if own := self._source:
            stored["source"] = own._replace(setting=own.setting._asdict())._asdict()  # type: ignore[arg-type]
        return stored

    @classmethod
    def _from_stored(cls, source: Any = None, **stored: Any) -> "Limit":
        source = source and Source(**source | {"setting": Setting(**source["setting"])})
        return cls(**stored, _source=source)

    @property
    def se_sandwich(self) -> Any:
        """The estimates' true standard deviations, at n = 1. Divide by sqrt(n)."""
        return (np if is_known(self.cov) else jnp).sqrt(self.cov.diagonal())

    @property
    def se_model(self) -> Any:
        """The standard errors that the model reports, at n = 1."""
        return (np if is_known(self.V) else jnp).sqrt(-self.V.diagonal())

    def summary(self, n: int = 1) -> pd.DataFrame:
        """The limit, and the true and the inverse-Hessian standard errors at sample size n."""
        root = math.sqrt(number("n", n, positive=True))
        errors = {"se_sandwich": self.se_sandwich / root, "se_model": self.se_model / root}
        return pd.DataFrame({"theta0": self.theta0, **errors}, index=list(self.names))

    def coverage(self, truth: Any = None, n: int | None = None, level: float = 0.95) -> pd.Series:
        """How often the model's own interval covers each limit; the sandwich's always does.

        With ``truth``, a dict of values by name, it is how often it covers those, at sample size n.
        """
        if (truth is None) != (n is None) or not isinstance(truth, dict | None):
            raise InputError('Give truth, such as {"x0": -0.5}, and n together, or neither.')
        for name in truth or ():
            one_of("parameter", name, self.names)
        aims = [truth.get(name, np.nan) for name in self.names] if truth else self.theta0
        gap = (self.theta0 - aims) * math.sqrt(number("n", n or 1, positive=True))
        shares = coverage_of(gap, self.se_model, self.se_sandwich, level)
        return pd.Series(shares, list(self.names), name="coverage")[list(truth or self.names)]

    def sample_size(self, parameter: str, se: float) -> int:
        """The smallest n at which that parameter's standard error is at most ``se``."""
        one_of("parameter", parameter, self.names)
        self._require_limit("sample size")
        variance = np.diag(self.cov)[self.names.index(parameter)]
        return math.ceil(variance / number("se", se, positive=True) ** 2)

    def _require_limit(self, wanted: str) -> None:
        if not self.converged:
            raise InputError(f"The theorem's conditions fail here, so it gives no {wanted}.")

    def derived(
        self, function: Callable[[Any], Any], truth: Any = None, *, n: int = 1, level: float = 0.95
    ) -> pd.DataFrame:
        """The limit, errors and coverage of ``function(params)``, written in JAX, at that n."""
        self._require_limit("derived quantity")
        with computing_in():
            model, true = (
                core.delta_method(function, self.theta0, cov) for cov in (-self.V, self.cov)
            )
            value, reported, actual = (np.ravel(a) for a in (model.estimate, model.se, true.se))
        aim = np.full_like(value, np.nan) if truth is None else np.broadcast_to(truth, value.shape)
        table = pd.DataFrame(measures(value, reported, actual, aim, "plain", n, level))
        return table.drop(columns=["true_value", "bias", "coverage_of_truth"] * (truth is None))

    def _curve(self, kind: str, at: Any, newdata: Any, n: int, level: float) -> pd.DataFrame:
        self._require_limit("predictions")
        if self._source is None:
            raise InputError("This limit was stored by jaxsurv 0.1.0. Compute it again.")
        return curves.table(
            self._source, (self.theta0, -self.V, self.cov), kind, at, newdata, n, level
        )

    def survival(
        self, times: Any, newdata: Any = None, *, n: int = 1, level: float = 0.95
    ) -> pd.DataFrame:
        """The limit of the fitted S(t) beside its true value, with errors and coverage at that n.

        ``newdata`` holds the model's covariates, by default each of their combinations. The true
        value is that of everyone whom the model sees so.
        """
        return self._curve("survival", times, newdata, n, level)

    def quantile(
        self, probabilities: Any = 0.5, newdata: Any = None, *, n: int = 1, level: float = 0.95
    ) -> pd.DataFrame:
        """The same for the times by which those shares have died."""
        return self._curve("quantile", probabilities, newdata, n, level)

    def __repr__(self) -> str:
        state = "" if self.converged else " (THE CONDITIONS FAIL)"
        title = f"Large-sample limit{state}: {self.censored:.1%} censored"
        title += "" if math.isnan(self.H) else f", H = {self.H:.5g}"
        table = self.summary().assign(coverage=self.coverage())
        notes = "Divide the errors by sqrt(n). The coverage is that of the model's 95% interval."
        return f"{title}\n{table.to_string()}\n{notes}"
