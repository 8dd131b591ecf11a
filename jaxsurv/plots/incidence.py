"""Cumulative incidence curves."""

from matplotlib.axes import Axes

from jaxsurv.analysis.nonparametric.cumulative_incidence import CumulativeIncidence
from jaxsurv.formulas.causes import Label
from jaxsurv.formulas.parsing import parse
from jaxsurv.plots.curves import series_of, step_curve, time_label
from jaxsurv.plots.style import legend, styled
from jaxsurv.plots.words import title


def _cause_name(cause: object) -> str:
    return title(cause) if isinstance(cause, str) else f"Cause {cause}"


def cumulative_incidence(
    curves: CumulativeIncidence,
    cause: Label | None = None,
    *,
    bands: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw the cumulative incidence of each cause in each group, as up to 24 step curves.

    Args:
        curves: The result of ``js.cumulative_incidence``.
        cause: The label of the one cause to show. By default they are all shown.
        bands: Whether to shade the pointwise confidence intervals; true by default.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    table = curves.table(cause)
    cause_names = table["cause"].map(_cause_name)
    if cause is not None:
        ylabel = f"Cumulative incidence: {cause_names.iloc[0].lower()}"
    else:
        ylabel = "Cumulative incidence"
        # Each pair of a cause and a group is a series.
        table["group"] = cause_names + ", " + table["group"] if "group" in table else cause_names
    ax = styled(ax, time_label(parse(curves.formula)), ylabel)
    lines = {}
    for series, (label, rows) in enumerate(series_of(table)):
        lines[label] = step_curve(ax, rows, 0.0, series, bands)
    ax.set(xlim=(0, None), ylim=(0, None))
    legend(ax, lines)
    return ax
