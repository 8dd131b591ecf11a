"""Johnson's checks of a parametric fit."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from jaxsurv.analysis.parametric.fit import ParametricFit
from jaxsurv.analysis.profiles import Profile
from jaxsurv.core import options
from jaxsurv.formulas import checks
from jaxsurv.plots.style import COLORS, GUIDE, legend, look, styled
from jaxsurv.plots.words import words


def profile(profile: Profile, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Minus the profile log-likelihood, with its interval: Johnson's Figure 1."""
    table, fit, (low, high) = profile.table(), profile.fit, profile.interval(level)
    ax = styled(ax, words(profile.parameter), "Negative profile log-likelihood")
    ax.plot(table["value"], -table["loglik"], **look(0))
    cut = -fit.loglik + options.normal_quantile(level) ** 2 / 2
    ax.axhline(cut, **GUIDE)
    (ends,) = ax.plot([low, high], [cut, cut], "s", color=COLORS[1], markersize=5)
    estimate = fit.params[profile.parameter]
    (best,) = ax.plot(estimate, -fit.loglik, "o", color=COLORS[0])
    labels = f"Estimate {estimate:.3g}", f"{100 * level:g}% interval ({low:.3g}, {high:.3g})"
    legend(ax, dict(zip(labels, (best, ends), strict=True)))
    ax.ticklabel_format(axis="y", useOffset=False)
    return ax


def _scatter(ax: Axes, x: np.ndarray, y: np.ndarray, died: np.ndarray, censored: bool) -> None:
    points = {"Death": ax.plot(x[died], y[died], "o", color=COLORS[0], markersize=3.5)[0]}
    if censored and not died.all():
        hollow: dict[str, Any] = {"markerfacecolor": "none", "markersize": 4.5, "color": COLORS[1]}
        points["Censored (imputed)"] = ax.plot(x[~died], y[~died], "s", **hollow)[0]
    legend(ax, points)


def normal_scores(fit: ParametricFit, *, censored: bool = True, ax: Axes | None = None) -> Axes:
    """Ordered residuals against the normal scores of i/(n + 1): Johnson's Figures 3 and 4.

    ``censored=False`` hides the imputed points, which bend the plot even when the model is right.
    ``fit.qq_test()`` gives a p-value that allows for them.
    """
    z = fit.residuals().to_numpy()
    order = np.argsort(z)
    scores = ndtri(np.arange(1, len(z) + 1) / (len(z) + 1))
    ax = styled(ax, "Normal score", "Standardised residual")
    ax.axline((0, 0), slope=1, **GUIDE)
    _scatter(ax, scores, z[order], fit._frame.event[order], censored)
    return ax


def residuals(
    fit: ParametricFit, against: Any = None, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """Residuals against the fitted values, or any one value per row: Johnson's Figures 5 and 6."""
    z = fit.residuals().to_numpy()
    name = "Fitted value" if against is None else getattr(against, "name", None) or ""
    x = checks.as_series(fit.fitted() if against is None else against, "against", len(z))
    ax = styled(ax, label or name, "Standardised residual")
    ax.axhline(0, **GUIDE)
    _scatter(ax, x.to_numpy(), z, fit._frame.event, censored=True)
    return ax


def completed_times(
    time: np.ndarray, completed: np.ndarray, event: np.ndarray, *, ax: Axes | None = None
) -> Axes:
    """Imputed against observed times, for the impute command."""
    ax = styled(ax, "Observed time", "Complete time")
    ax.axline((0, 0), slope=1, **GUIDE)
    _scatter(ax, time, completed, event, censored=True)
    return ax
