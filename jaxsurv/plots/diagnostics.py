"""Checks of a fit: its profile likelihood, and Johnson's plots of residuals."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.special import ndtri

from jaxsurv.analysis.parametric.fit import ParametricFit
from jaxsurv.analysis.profiles import Profile
from jaxsurv.core import options
from jaxsurv.formulas import checks
from jaxsurv.plots.curves import require_parametric
from jaxsurv.plots.style import COLORS, GUIDE, legend, look, styled
from jaxsurv.plots.words import words


def profile(profile: Profile, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw minus the profile log-likelihood, with its interval, as in Johnson's Figure 1.

    Args:
        profile: The result of a fit's ``profile``.
        level: The confidence level of the likelihood-ratio interval; 0.95 by default.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    table = profile.table()
    low, high = profile.interval(level)
    estimate = profile.fit.params[profile.parameter]
    lowest = -profile.fit.loglik
    # The interval ends where the curve has risen by half of a chi-square quantile.
    cut = lowest + options.normal_quantile(level) ** 2 / 2

    ax = styled(ax, words(profile.parameter), "Negative profile log-likelihood")
    ax.plot(table["value"], -table["loglik"], **look(0))
    ax.axhline(cut, **GUIDE)
    (ends,) = ax.plot([low, high], [cut, cut], "s", color=COLORS[1], markersize=5)
    (best,) = ax.plot(estimate, lowest, "o", color=COLORS[0])
    interval = f"{100 * level:g}% interval ({low:.3g}, {high:.3g})"
    legend(ax, {f"Estimate {estimate:.3g}": best, interval: ends})
    ax.ticklabel_format(axis="y", useOffset=False)
    return ax


def _scatter(ax: Axes, x: np.ndarray, y: np.ndarray, died: np.ndarray, censored: bool) -> None:
    """Draw the deaths as dots and, if ``censored``, the other rows as hollow squares."""
    points = {}
    (points["Death"],) = ax.plot(x[died], y[died], "o", color=COLORS[0], markersize=3.5)
    if censored and not died.all():
        (points["Censored (imputed)"],) = ax.plot(
            x[~died], y[~died], "s", color=COLORS[1], markerfacecolor="none", markersize=4.5
        )
    legend(ax, points)


def normal_scores(fit: ParametricFit, *, censored: bool = True, ax: Axes | None = None) -> Axes:
    """Draw the ordered residuals against normal scores, as in Johnson's Figures 3 and 4.

    The ith of n is set against the normal quantile of i/(n + 1). If the model is right, they lie
    near the diagonal.

    Args:
        fit: The result of ``js.fit``.
        censored: Whether to show the censored rows' imputed residuals; true by default. They bend
            the plot even when the model is right. ``fit.qq_test()`` gives a p-value that allows
            for that.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    require_parametric(fit)
    z = fit.residuals().to_numpy()
    order = np.argsort(z)
    scores = ndtri(np.arange(1, len(z) + 1) / (len(z) + 1))
    ax = styled(ax, "Normal score", "Standardised residual")
    ax.axline((0, 0), slope=1, **GUIDE)
    _scatter(ax, scores, z[order], fit._frame.event[order], censored)
    return ax


def residuals(
    fit: ParametricFit,
    against: ArrayLike | None = None,
    *,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the standardised residuals against another value, as in Johnson's Figures 5 and 6.

    Args:
        fit: The result of ``js.fit``.
        against: One value for each row that was fitted, in their order. By default these are the
            fitted values.
        label: The label of the horizontal axis. By default it is the name of ``against``, if that
            is a Series.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    require_parametric(fit)
    z = fit.residuals().to_numpy()
    if against is None:
        against, name = fit.fitted(), "Fitted value"
    else:
        name = getattr(against, "name", None) or ""
    x = checks.as_series(against, "against", len(z))
    ax = styled(ax, label or name, "Standardised residual")
    ax.axhline(0, **GUIDE)
    _scatter(ax, x.to_numpy(), z, fit._frame.event, censored=True)
    return ax


def completed_times(
    time: np.ndarray, completed: np.ndarray, event: np.ndarray, *, ax: Axes | None = None
) -> Axes:
    """Draw each row's ``completed`` time against its observed one, for the impute command."""
    ax = styled(ax, "Observed time", "Complete time")
    ax.axline((0, 0), slope=1, **GUIDE)
    _scatter(ax, time, completed, event, censored=True)
    return ax
