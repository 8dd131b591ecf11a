"""How a coefficient of a proportional hazards model varies over time."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxsurv.analysis.semiparametric.cox_residuals import deaths_in_order, time_scale
from jaxsurv.analysis.semiparametric.risk_set_fit import RiskSetFit
from jaxsurv.errors import InputError, one_of
from jaxsurv.plots.curves import thinned, time_label
from jaxsurv.plots.style import COLORS, GUIDE, Z_95, legend, look, styled

_KNOTS = 4  # The smooth has as many degrees of freedom as that of R's plot of cox.zph.


class _Deaths(NamedTuple):
    """One value for each death, in order of time."""

    time: np.ndarray
    place: np.ndarray  # the transformed time, which is where it is drawn
    residual: np.ndarray
    weight: np.ndarray


def _deaths(fit: RiskSetFit, coefficient: str, transform: str) -> _Deaths:
    residuals = fit.residuals("scaled_schoenfeld")[coefficient]
    order = np.argsort(residuals.index, kind="stable")  # They come stratum by stratum.
    rows = deaths_in_order(fit._frame, fit._details)[order]
    return _Deaths(
        time=residuals.index.to_numpy()[order],
        place=time_scale(fit._frame, transform)[rows],
        residual=residuals.to_numpy()[order],
        weight=fit._frame.columns()["weights"][rows],
    )


def _smooth(
    deaths: _Deaths, grid: np.ndarray, fractional_weights: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Fit a natural spline with evenly spaced knots to the residuals, by weighted least squares.

    Returns:
        Its values on the ``grid``, and their variances as multiples of one residual's.
    """
    from scipy.interpolate import CubicSpline

    size = min(_KNOTS, len(np.unique(deaths.place)))
    knots = np.linspace(deaths.place.min(), deaths.place.max(), size)
    # Each function of the basis is 1 at one knot, and 0 at the others.
    basis = CubicSpline(knots, np.eye(size), bc_type="natural")
    x = basis(deaths.place)
    smoother = basis(grid) @ np.linalg.pinv(x.T * deaths.weight @ x)
    curve = smoother @ (x.T @ (deaths.weight * deaths.residual))
    # A whole weight stands for that many residuals, and a fractional one multiplies a single one.
    variances = deaths.weight**2 if fractional_weights else deaths.weight
    return curve, np.sum(smoother @ (x.T * variances @ x) * smoother, axis=1)


def _mark_times(ax: Axes, deaths: _Deaths, grid: np.ndarray, transform: str) -> None:
    """Label the transformed axis with round values of the time itself."""
    if transform == "identity":
        ticks = list(MaxNLocator(7).tick_values(deaths.time[0], deaths.time[-1]))
    else:
        # They begin a little way in, so that rounding does not push the outer ones off the axis.
        evenly_placed = np.interp(np.linspace(grid[2], grid[-3], 7), deaths.place, deaths.time)
        ticks = sorted({float(f"{t:.2g}") for t in evenly_placed})
    ticks = [t for t in ticks if deaths.time[0] <= t <= deaths.time[-1]]
    ax.set_xticks(np.interp(ticks, deaths.time, deaths.place), [f"{t:g}" for t in ticks])


def schoenfeld(
    fit: RiskSetFit,
    coefficient: str | None = None,
    *,
    transform: str = "km",
    points: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw a coefficient's scaled Schoenfeld residuals over time, with a smooth and its 95% band.

    Their mean at t is about the coefficient's value then (Grambsch and Therneau 1994). So the
    smooth is level if hazards are proportional. The band is pointwise.

    Args:
        fit: The result of ``js.cox`` or ``js.fine_gray``.
        coefficient: The name of the one to show. By default it is the first.
        transform: How the times are spaced along the axis: by the Kaplan-Meier curve ("km", the
            default), by "rank", by their "log", or as they are ("identity").
        points: Whether to show the residuals themselves; true by default.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    if not isinstance(fit, RiskSetFit) or fit.params.empty:
        raise InputError("This plot needs a Cox fit with a covariate.")
    name = fit.params.index[0] if coefficient is None else coefficient
    one_of("coefficient", name, fit.params.index)
    deaths = _deaths(fit, name, transform)
    if not np.ptp(deaths.place) > 0:
        raise InputError("This plot needs events at two times or more.")
    grid = np.linspace(deaths.place.min(), deaths.place.max(), 100)
    curve, relative_variance = _smooth(deaths, grid, fit._frame.fractional_weights())
    # The estimate is about the mean of the residuals, which gives the variance of one of them.
    residual_variance = deaths.weight.sum() * fit.cov("model").loc[name, name]
    margin = Z_95 * np.sqrt(residual_variance * relative_variance)

    ax = styled(ax, time_label(fit._frame.formula), f"Coefficient of {name}")
    if points:
        shown = thinned(len(deaths.place))
        x, y = deaths.place[shown], deaths.residual[shown]
        ax.plot(x, y, "o", color="0.6", markersize=2.5, zorder=1)
    ax.fill_between(grid, curve - margin, curve + margin, color=COLORS[0], alpha=0.18, linewidth=0)
    (smooth,) = ax.plot(grid, curve, **look(0))
    constant = ax.axhline(fit.params[name], linewidth=1.2, **look(1))
    ax.axhline(0, **GUIDE)
    _mark_times(ax, deaths, grid, transform)
    legend(ax, {"Smoothed, with a 95% band": smooth, "If it is constant": constant}, above=True)
    return ax
