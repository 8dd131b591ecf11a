"""A parameter's profile log-likelihood, and the interval that it gives."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv.core import options
from jaxsurv.errors import ConvergenceWarning
from jaxsurv.formulas import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class Profile:
    """One parameter's profile log-likelihood."""

    fit: Any  # one with a likelihood
    parameter: str

    def _at(self, value: float) -> float:
        return self.fit._holding({self.parameter: value})._maximum()

    def table(self, values: Any = None) -> pd.DataFrame:
        """The profile at ``values``, by default across the 99.9% interval. NaN marks a failure."""
        if values is None:
            values = np.linspace(self._end(-1, 3.29, widest=8), self._end(1, 3.29, widest=8), 61)
        values = checks.requested(values, "values")
        return pd.DataFrame({"value": values, "loglik": [self._at(value) for value in values]})

    def _end(self, side: int, z: float, widest: float | None = None) -> float:
        """Where the profile has fallen by z^2/2. ``widest`` caps the search, in standard errors."""
        from scipy.optimize import brentq

        fit, name = self.fit, self.parameter
        estimate, se = fit.params[name], np.sqrt(fit.cov("model").loc[name, name])
        se = se if np.isfinite(se) else 0.5 * abs(estimate)

        def value(distance: float) -> float:
            step = side * distance * se
            return (
                estimate * np.exp(step / estimate) if name in fit._positive() else estimate + step
            )

        def fall(distance: float) -> float:
            return fit.loglik - self._at(value(distance)) - z * z / 2

        inside, failed, distance = 0.0, np.inf, z
        for _ in range(24):
            if widest is not None and distance >= widest:
                return value(inside)
            excess = fall(distance)
            if excess > 0:
                return float(value(brentq(fall, inside, distance, xtol=1e-11)))
            inside, failed = (inside, distance) if np.isnan(excess) else (distance, failed)
            distance = min(1.6 * inside if inside else np.inf, (inside + failed) / 2)
        if widest is not None:
            return value(inside)
        why = "it stays high without end" if failed == np.inf else "the fits there fail"
        message = f"The profile of {name!r} has no limit past {value(inside):.4g}: {why}."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return float(value(np.inf)) if failed == np.inf else np.nan

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The values that a likelihood-ratio test at 1 - level does not reject."""
        z = options.normal_quantile(level)
        return self._end(-1, z), self._end(1, z)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Minus the profile log-likelihood, with its 95% interval."""
        from jaxsurv import plots

        return plots.profile(self, ax=ax)

    def __repr__(self) -> str:
        return f"Profile of {self.parameter!r}: use .interval(), .table() or .plot()"
