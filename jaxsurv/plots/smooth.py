"""The curve of a penalised spline in Cox's model."""

import numpy as np
from matplotlib.axes import Axes

from jaxsurv.analysis.fitted import Fitted
from jaxsurv.analysis.semiparametric.cox_splines import HasSplines
from jaxsurv.errors import InputError
from jaxsurv.plots.style import GUIDE, band, look, styled

_MOST_TICKS = 500  # A larger table's rug shows so many quantiles.


def smooth(
    fit: Fitted, term: str | None = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Draw a ``pspline`` term's log hazard ratio with its pointwise band, over a rug of the data.

    Args:
        fit: A result of ``js.cox`` whose formula has ``pspline``.
        term: The spline, or its variable, such as "age". It may be left out if there is one.
        level: The band's confidence level.
        ax: The axes to draw on. By default there is a new figure.

    Returns:
        The axes.
    """
    if not isinstance(fit, HasSplines):
        raise InputError("This plot needs a Cox fit with a pspline() term.")
    curve, part = fit.smooth(term, level=level), fit._spline(term)
    ax = styled(ax, fit._variable_name(part), f"Log hazard ratio ({100 * level:g}% band)")
    ax.axhline(0, **GUIDE)
    band(ax, curve["value"].to_numpy(), curve["lower"], curve["upper"], 0)
    ax.plot(curve["value"], curve["estimate"], **look(0))

    values = fit._spline_values(part)[fit._frame.counted()]
    if len(values) > _MOST_TICKS:
        values = np.quantile(values, np.linspace(0, 1, _MOST_TICKS), method="nearest")
    ax.vlines(values, 0, 0.025, transform=ax.get_xaxis_transform(), color="0.3", linewidth=0.5)
    return ax
