"""A fit's coefficients, with their intervals."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from jaxsurv.analysis.fitted import Fitted
from jaxsurv.errors import InputError
from jaxsurv.plots.style import COLORS, GUIDE, plain, styled


def _ratio_axis(ax: Axes, widest_ratio: float) -> None:
    """A log scale with plain numbers, and enough ticks for the ratio of its two ends."""
    ax.set_xscale("log")
    if widest_ratio <= 4:
        ax.xaxis.set_major_locator(MaxNLocator(5))
    elif widest_ratio < 1000:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())


def forest(fit: Fitted, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw each coefficient with its interval: as a hazard, odds or rate ratio, if it is one.

    Args:
        fit: Any fitted regression. Its intercept and its family's own parameters are left out.
        level: The intervals' confidence level.
        ax: The axes to draw on. By default there is a new figure.

    Returns:
        The axes.
    """
    fit._require_estimates("forest plot")
    table, ratio = fit.summary(level=level).loc[fit._shown_coefficients()], fit._ratio()
    if table.empty:
        raise InputError("A forest plot needs a covariate.")
    values = table[["estimate", "lower", "upper"]].to_numpy()
    estimate, low, high = (np.exp(values) if ratio else values).T
    title = f"{ratio.title if ratio else 'Coefficient'} ({100 * level:g}% interval)"
    ax, rows = styled(ax, title, "", 1.3 + 0.35 * len(table)), np.arange(len(table))
    ax.axvline(1 if ratio else 0, **GUIDE)
    ax.hlines(rows, low, high, color=COLORS[0])
    ax.plot(estimate, rows, "s", color=COLORS[0])
    ax.set_yticks(rows, [plain(name) for name in table.index])
    ax.set_ylim(len(table) - 0.5, -0.5)
    for row, numbers in enumerate(zip(estimate, low, high, strict=True)):
        text = "{:.3g} ({:.3g}, {:.3g})".format(*numbers)
        ax.text(1.02, row, text, transform=ax.get_yaxis_transform(), va="center", size="small")
    if ratio:
        _ratio_axis(ax, max(high.max(), 1) / min(low.min(), 1))
    return ax
