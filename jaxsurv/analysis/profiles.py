"""A parameter's profile log-likelihood, and the interval that it gives."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.analysis.likelihood import HasLikelihood
from jaxsurv.core.options import normal_quantile
from jaxsurv.core.profiles import FAR, Search
from jaxsurv.errors import ConvergenceWarning, one_of
from jaxsurv.formulas import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDEST_TABLE = 8.0  # standard errors on each side, if the profile is slow to fall


@dataclass(frozen=True, eq=False)
class Profile:
    """The log-likelihood of a ``fit`` as one ``parameter`` moves, maximised over the others."""

    fit: HasLikelihood
    parameter: str

    def _loglik_at(self, value: float) -> float:
        return self.fit._holding({self.parameter: value})._maximum()

    def _value_at(self, side: int) -> Callable[[ArrayLike], float]:
        """A function from a distance on that side, in standard errors, to the parameter's value."""
        fit, name = self.fit, self.parameter
        estimate, se = fit.params[name], np.sqrt(fit.cov("model").loc[name, name])
        if not np.isfinite(se):  # it has overflowed, and only its rough size matters here
            se = 0.5 * abs(estimate)

        def value(distance: ArrayLike) -> float:
            step = side * np.asarray(distance) * se
            if name not in fit._positive():
                return float(estimate + step)
            with np.errstate(over="ignore"):
                return float(estimate * np.exp(step / estimate))

        return value

    def _search(self, value_at: Callable[[ArrayLike], float], z: float, far: float) -> Search:
        """Look for where the profile has fallen by z^2/2, as far as that many standard errors."""
        search = Search.towards(np.asarray(z), np)  # type: ignore[arg-type]
        while search.unfinished(far):
            fall = self.fit.loglik - self._loglik_at(value_at(search.trial))
            with np.errstate(all="ignore"):
                search = search.after(np.sqrt(2 * np.maximum(fall, 0.0)), np)
        return search

    def _end_of_table(self, side: int) -> float:
        value_at = self._value_at(side)
        search = self._search(value_at, normal_quantile(0.999), _WIDEST_TABLE)
        return value_at(min(float(search.last if search.found() else search.inside), _WIDEST_TABLE))

    def _end_of_interval(self, side: int, z: float) -> float:
        value_at = self._value_at(side)
        search = self._search(value_at, z, FAR)
        distance = search.distance(np)
        if not search.found():
            why = "it stays high without end" if np.isinf(distance) else "the fits there fail"
            limit = f"no limit past {value_at(search.inside):.4g}"
            message = f"The profile of {self.parameter!r} has {limit}: {why}."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return value_at(distance)

    def table(self, values: ArrayLike | None = None) -> pd.DataFrame:
        """The profile at some values of the parameter.

        Args:
            values: By default, 61 across the 99.9% interval.

        Returns:
            The columns ``value`` and ``loglik``, which is NaN where the fit failed.
        """
        if values is None:
            values = np.linspace(self._end_of_table(-1), self._end_of_table(1), 61)
        values = checks.requested(values, "values")
        logliks = [self._loglik_at(value) for value in values]
        return pd.DataFrame({"value": values, "loglik": logliks})

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The values that a likelihood-ratio test does not reject.

        Args:
            level: The confidence level.

        Returns:
            The lower and the upper end. With a warning, an end is the edge of the parameter's range
            if the profile never falls far enough, and NaN if the fits there fail.
        """
        z = normal_quantile(level)
        return self._end_of_interval(-1, z), self._end_of_interval(1, z)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw minus the profile log-likelihood, with its 95% interval.

        Args:
            ax: The axes to draw on. By default there is a new figure.

        Returns:
            The axes.
        """
        from jaxsurv import plots

        return plots.profile(self, ax=ax)

    def __repr__(self) -> str:
        return f"Profile of {self.parameter!r}: use .interval(), .table() or .plot()"


class HasProfiles(HasLikelihood):
    """A fit whose likelihood ratios are chi-square, so that they give intervals."""

    def profile(self, parameter: str) -> Profile:
        """The log-likelihood as one parameter moves, maximised over all the others.

        Args:
            parameter: The name of a parameter that is not fixed.

        Returns:
            A profile, which has an ``interval``, a ``table`` and a ``plot``.
        """
        self._require_estimates("profile")
        one_of("free parameter", parameter, self._free())
        self._warn_if_not_robust("A profile likelihood", "summary() has intervals that do.")
        return Profile(self, parameter)
