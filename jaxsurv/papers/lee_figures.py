"""Lee's five figures, with Monte Carlo errors and the printed values."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter, StrMethodFormatter

from jaxsurv.papers.report import panels
from jaxsurv.plots.style import COLORS, Z_95, Handle, marked, styled

METHODS = {
    "ignore": "Censoring ignored",
    "density_ratio": "Density ratio",
    "conditional_mean": "Conditional mean",
    "mean": "Mean of later deaths",
}
# The markers of a value that the thesis prints, and of our mean over the replicates.
_PRINTED: dict[str, Any] = {
    "marker": "x",
    "color": "black",
    "markersize": 6,
    "linestyle": "none",
    "zorder": 5,
}
_MEAN: dict[str, Any] = {
    "marker": "o",
    "color": COLORS[1],
    "markersize": 4,
    "linestyle": "none",
    "zorder": 4,
}


def _finished(sheet: Figure, entries: Mapping[str, Handle]) -> Figure:
    """The figure with its heading, and a legend of those entries and the printed values."""
    sheet.suptitle(
        "The procedures that give Lee's printed tables, not the equations as written. "
        "Bars are 95% Monte Carlo intervals.",
        size="medium",
    )
    entries = {**entries, "Printed value": Line2D([], [], **_PRINTED)}
    handles: list[Any] = list(entries.values())  # matplotlib's annotation leaves out error bars.
    sheet.legend(handles, list(entries), loc="outside lower center", ncols=5, frameon=False)
    return sheet


def _draw_methods(ax: Axes, cells: pd.DataFrame, part: str) -> dict[str, Handle]:
    """Draw a line for each method against the censored share, and return the lines by name."""
    error_column = "mc_se" if part == "value" else f"{part}_mcse"
    printed_column = "printed" if part == "value" else f"printed_{part}"
    lines: dict[str, Handle] = {}
    for series, (method, name) in enumerate(METHODS.items()):
        rows = cells[cells["method"] == method]
        margin = Z_95 * rows[error_column]
        lines[name] = ax.errorbar(
            rows["censoring"], rows[part], margin, linewidth=1, capsize=2, **marked(series)
        )
        ax.plot(rows["censoring"], rows[printed_column], **_PRINTED)
    ax.set_xticks(cells["censoring"].unique())
    ax.xaxis.set_major_formatter(PercentFormatter(xmax=1, decimals=0))
    return lines


def _lines(table: pd.DataFrame, parts: dict[str, str]) -> Figure:
    """A column of panels for each n, and a row for each of the ``parts``.

    Those are columns of the table, with their labels: a measure's "value", and any that sum to it.
    """
    by_size = table.sort_values("censoring").groupby("n")
    sheet, axes = panels(len(parts), len(by_size), sharex=True, sharey="row")
    sheet.set_figheight(1.2 + 2.6 * len(parts))
    for column, (n, cells) in enumerate(by_size):
        for row, (part, label) in enumerate(parts.items()):
            xlabel = "Share censored" if row == len(parts) - 1 else ""
            ylabel = label if column == 0 else ""
            lines = _draw_methods(styled(axes[row, column], xlabel, ylabel), cells, part)
        axes[0, column].set_title(f"n = {n}")
    return _finished(sheet, lines)  # The lines of every panel look the same.


def _draw_box(ax: Axes, place: int, values: pd.Series) -> None:
    """A box between the quartiles, split at the median, on a line that spans the middle 95%."""
    low, first, median, third, high = values.quantile([0.025, 0.25, 0.5, 0.75, 0.975])
    ax.hlines(place, low, high, color="0.4", linewidth=0.8, zorder=2)
    ax.barh(
        place,
        width=[median - first, third - median],
        left=[first, median],
        height=0.6,
        color="0.88",
        edgecolor="0.4",
        linewidth=0.8,
        zorder=3,
    )


def _boxes(table: pd.DataFrame, replicates: pd.DataFrame, measure: str, label: str) -> Figure:
    """The spread of each method's replicates, and their mean, in a panel for each cell."""
    rows, columns = replicates["censoring"].nunique(), replicates["n"].nunique()
    sheet, axes = panels(rows, columns, sharex=True, sharey=True)
    sheet.set_figheight(1.2 + 1.9 * rows)
    summaries = table.set_index(["censoring", "n", "method"]).sort_index()
    cells = replicates.groupby(["censoring", "n"])
    for ax, ((share, n), cell) in zip(axes.flat, cells, strict=True):
        styled(ax, label if ax in axes[-1] else "", "")
        ax.set_title(f"n = {n}, {share:.0%} censored", size="medium")
        for place, method in enumerate(METHODS):
            _draw_box(ax, place, cell[f"published.{method}.{measure}"])
            summary = summaries.loc[(share, n, method)]
            ax.errorbar(summary["value"], place, xerr=Z_95 * summary["mc_se"], capsize=2, **_MEAN)
            ax.plot(summary["printed"], place, **_PRINTED)
        ax.use_sticky_edges = False  # The axis would otherwise end at a box, with no margin.
        ax.set_yticks(range(len(METHODS)), METHODS.values())
        ax.set_ylim(len(METHODS) - 0.4, -0.6)
    if measure == "mise":  # The panels share this axis.
        axes[0, 0].set_xscale("log")
        axes[0, 0].xaxis.set_major_locator(LogLocator())
        axes[0, 0].xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes[0, 0].xaxis.set_minor_formatter(NullFormatter())
    entries = {
        "Quartiles, and the middle 95%": Line2D([], [], color="0.4", linewidth=0.8),
        "Mean": Line2D([], [], **_MEAN),
    }
    return _finished(sheet, entries)


def figures(table: pd.DataFrame, replicates: pd.DataFrame) -> dict[str, Figure]:
    """Figures 1 to 5 by file name, from the table of ``lee.tabulate`` and the replicates."""
    published = table[table["variant"] == "published"]
    mise, median_mse, c_index = (
        published[published["measure"] == measure] for measure in ("mise", "median_mse", "c_index")
    )
    integrated = {"variance": "Integrated variance", "squared_bias": "Integrated squared bias"}
    plain = {"variance": "Variance", "squared_bias": "Squared bias"}
    sheets = [
        _lines(mise, {"value": "Mean integrated squared error", **integrated}),
        _boxes(mise, replicates, "mise", "Integrated squared error"),
        _lines(median_mse, {"value": "Mean squared error of the median", **plain}),
        _lines(c_index, {"value": "Concordance with the true times"}),
        _boxes(c_index, replicates, "c_index", "Concordance with the true times"),
    ]
    return {f"lee_figure{number}": sheet for number, sheet in enumerate(sheets, start=1)}
