"""A fit's coefficients, with their intervals."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from jaxsurv.analysis.fitted import Fitted
from jaxsurv.errors import InputError
from jaxsurv.plots.style import COLORS, GUIDE, plain, styled


def forest(fit: Fitted, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Each coefficient with its Wald interval; for a Cox fit, as a hazard ratio."""
    fit._require_estimates("forest plot")
    table = fit.summary(level=level).loc[fit._design.names]
    if table.empty:
        raise InputError("A forest plot needs a covariate.")
    ratios, values = "hazard_ratio" in table, table[["estimate", "lower", "upper"]].to_numpy()
    estimate, low, high = (np.exp(values) if ratios else values).T
    kind = "Subdistribution hazard ratio" if fit._model == "fine-gray" else "Hazard ratio"
    title = f"{kind if ratios else 'Coefficient'} ({100 * level:g}% interval)"
    ax, rows = styled(ax, title, "", 1.3 + 0.35 * len(table)), np.arange(len(table))
    ax.axvline(1 if ratios else 0, **GUIDE)
    ax.hlines(rows, low, high, color=COLORS[0])
    ax.plot(estimate, rows, "s", color=COLORS[0])
    ax.set_yticks(rows, [plain(name) for name in table.index])
    ax.set_ylim(len(table) - 0.5, -0.5)
    for row, numbers in enumerate(zip(estimate, low, high, strict=True)):
        text = "{:.3g} ({:.3g}, {:.3g})".format(*numbers)
        ax.text(1.02, row, text, transform=ax.get_yaxis_transform(), va="center", size="small")
    if ratios:
        ax.set_xscale("log")
        if 4 < max(high.max(), 1) / min(low.min(), 1) < 1000:
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        elif max(high.max(), 1) / min(low.min(), 1) <= 4:
            ax.xaxis.set_major_locator(MaxNLocator(5))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    return ax
