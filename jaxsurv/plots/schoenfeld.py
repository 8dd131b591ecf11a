"""How a Cox coefficient varies over time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxsurv.analysis.semiparametric.cox import CoxFit
from jaxsurv.analysis.semiparametric.cox_residuals import deaths_in_order, time_scale
from jaxsurv.errors import InputError, one_of
from jaxsurv.plots.curves import thinned
from jaxsurv.plots.style import COLORS, GUIDE, legend, look, styled
from jaxsurv.plots.words import title


def _smoother(g: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A natural spline's basis, with four evenly spaced knots, at ``g`` and at ``at``."""
    from scipy.interpolate import CubicSpline

    size = min(4, len(np.unique(g)))
    basis = CubicSpline(np.linspace(g.min(), g.max(), size), np.eye(size), bc_type="natural")
    return basis(g), basis(at)


def schoenfeld(
    fit: CoxFit,
    coefficient: str | None = None,
    *,
    transform: str = "km",
    points: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Scaled Schoenfeld residuals, whose mean at t is the coefficient then (Grambsch and Therneau).

    The smooth has a 95% pointwise band, and is level if hazards are proportional. The default is
    the first coefficient. ``transform`` spaces the times, as in ``test_proportional_hazards``.
    """
    if not isinstance(fit, CoxFit) or fit.params.empty:
        raise InputError("This plot needs a Cox fit with a covariate.")
    name = fit.params.index[0] if coefficient is None else coefficient
    one_of("coefficient", name, fit.params.index)
    residuals = fit.residuals("scaled_schoenfeld")[name]
    times, order = residuals.index.to_numpy(), np.argsort(residuals.index, kind="stable")
    deaths = deaths_in_order(fit._frame, fit._details)[order]
    g, weights = time_scale(fit._frame, transform)[deaths], fit._frame.columns()["weights"][deaths]
    times, y = times[order], residuals.to_numpy()[order]
    if not np.ptp(g) > 0:
        raise InputError("This plot needs events at two times or more.")
    at = np.linspace(g.min(), g.max(), 100)
    basis, new = _smoother(g, at)
    smoother = new @ np.linalg.pinv(basis.T * weights @ basis)
    curve = smoother @ (basis.T @ (weights * y))
    # A whole weight stands for that many residuals, and a fractional one multiplies a single one.
    masses = weights**2 if fit._frame.fractional_weights() else weights
    variance = weights.sum() * fit.cov("model").loc[name, name]  # of one residual
    spread = np.sum(smoother @ (basis.T * masses @ basis) * smoother, axis=1)
    half = 1.96 * np.sqrt(variance * spread)

    formula = fit._frame.formula
    ax = styled(ax, title(formula.shown(formula.outcome.time)), f"Coefficient of {name}")
    if points:
        ax.plot(g[thinned(len(g))], y[thinned(len(g))], "o", color="0.6", markersize=2.5, zorder=1)
    ax.fill_between(at, curve - half, curve + half, color=COLORS[0], alpha=0.18, linewidth=0)
    lines = {"Smoothed, with a 95% band": ax.plot(at, curve, **look(0))[0]}
    lines["If it is constant"] = ax.axhline(fit.params[name], linewidth=1.2, **look(1))
    ax.axhline(0, **GUIDE)
    if transform == "identity":
        ticks = list(MaxNLocator(7).tick_values(times[0], times[-1]))
    else:
        even = np.interp(np.linspace(at[2], at[-3], 7), g, times)
        ticks = sorted({float(f"{t:.2g}") for t in even})
    ticks = [t for t in ticks if times[0] <= t <= times[-1]]
    ax.set_xticks(np.interp(ticks, times, g), [f"{t:g}" for t in ticks])
    legend(ax, lines, above=True)
    return ax
