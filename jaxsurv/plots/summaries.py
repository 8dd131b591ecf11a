"""Estimates with their errors: a fit's coefficients, and a study's performance."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from jaxsurv.analysis.fitted import Fitted
from jaxsurv.errors import InputError, one_of
from jaxsurv.plots.style import COLORS, GUIDE, MARKERS, legend, look, plain, styled


def forest(fit: Fitted, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Each coefficient with its Wald interval; for a Cox fit, as a hazard ratio."""
    fit._require_estimates("forest plot")
    table = fit.summary(level=level).loc[fit._design.names]
    if table.empty:
        raise InputError("A forest plot needs a covariate.")
    ratios, values = "hazard_ratio" in table, table[["estimate", "lower", "upper"]].to_numpy()
    estimate, low, high = (np.exp(values) if ratios else values).T
    title = f"{'Hazard ratio' if ratios else 'Coefficient'} ({100 * level:g}% interval)"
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


def performance(
    summary: pd.DataFrame,
    measure: str = "bias",
    x: str = "n",
    by: str | Sequence[str] | None = None,
    *,
    reference: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A measure from ``Results.summary`` across the grid, with 95% Monte Carlo error bars.

    There is one line for each combination of ``by``, by default the grid's other varying columns.
    ``reference`` draws a guide, by default at 0 for bias and at 0.95 for coverage.
    """
    one_of("measure", measure, [name for name in summary if f"{name}_mcse" in summary])
    if by is None:
        grid = list(summary)[: list(summary).index("replicates")] if "replicates" in summary else []
        by = [name for name in grid if name != x and summary[name].nunique() > 1]
    names = [by] if isinstance(by, str) else list(by)
    for name in (x, *names):
        one_of("column", name, summary.columns)
    title = measure.replace("_", " ").capitalize()
    levels, lines = list(dict.fromkeys(summary[x])), {}
    groups = list(summary.groupby(names, sort=False)) if names else [((), summary)]
    ax = styled(ax, x, re.sub(r"(?i)\b(mise|mse|se|iv|isb)\b", lambda m: m[0].upper(), title))
    for i, (key, rows) in enumerate(groups):
        place = np.array([levels.index(v) for v in rows[x]]) + 0.3 * (i + 0.5) / len(groups) - 0.15
        label = ", ".join(
            v if isinstance(v, str) else f"{k}={v}" for k, v in zip(names, key, strict=True)
        )
        marker: dict[str, Any] = {
            "marker": MARKERS[i % len(MARKERS)],
            "markersize": 4,
            "capsize": 2,
        }
        half = 1.96 * rows[f"{measure}_mcse"]
        lines[label] = ax.errorbar(place, rows[measure], half, linewidth=1, **marker, **look(i))
    reference = {"bias": 0.0, "coverage": 0.95}.get(measure) if reference is None else reference
    if reference is not None:
        ax.axhline(reference, **GUIDE)
    ax.set_xticks(range(len(levels)), [plain(level) for level in levels])
    legend(ax, lines)
    return ax
