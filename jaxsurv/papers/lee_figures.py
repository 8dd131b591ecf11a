"""Lee's five figures, with Monte Carlo errors and the printed values."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter, StrMethodFormatter

from jaxsurv.papers.report import figure
from jaxsurv.plots.style import COLORS, marked, styled

METHODS = {
    "ignore": "Censoring ignored",
    "density_ratio": "Density ratio",
    "conditional_mean": "Conditional mean",
    "mean": "Mean of later deaths",
}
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


def _finished(sheet: Figure, entries: dict[str, Any]) -> Figure:
    sheet.suptitle(
        "The procedures that give Lee's printed tables, not the equations as written. "
        "Bars are 95% Monte Carlo intervals.",
        size="medium",
    )
    entries["Printed value"] = Line2D([], [], **_PRINTED)
    sheet.legend(entries.values(), entries, loc="outside lower center", ncols=5, frameon=False)
    return sheet


def _lines(table: pd.DataFrame, parts: dict[str, str]) -> Figure:
    """A column of panels for each n: the measure, and under it any parts that it has."""
    by_size, lines = table.sort_values("censoring").groupby("n"), {}
    sheet, axes = figure(len(parts), len(by_size), sharex=True, sharey="row", squeeze=False)
    sheet.set_figheight(1.2 + 2.6 * len(parts))
    for column, (n, cells) in zip(axes.T, by_size, strict=True):
        for ax, (part, label) in zip(column, parts.items(), strict=True):
            styled(ax, "Share censored" * (ax is column[-1]), label * (ax in axes[:, 0]))
            for i, (method, name) in enumerate(METHODS.items()):
                rows = cells[cells["method"] == method]
                half = 1.96 * rows["mc_se" if part == "value" else f"{part}_mcse"]
                style = {"linewidth": 1, "capsize": 2, **marked(i)}
                lines[name] = ax.errorbar(rows["censoring"], rows[part], half, **style)
                printed = rows["printed" if part == "value" else f"printed_{part}"]
                ax.plot(rows["censoring"], printed, **_PRINTED)
            ax.set_xticks(cells["censoring"].unique())
            ax.xaxis.set_major_formatter(PercentFormatter(1, 0))
        column[0].set_title(f"n = {n}")
    return _finished(sheet, lines)


def _boxes(table: pd.DataFrame, replicates: pd.DataFrame, measure: str, label: str) -> Figure:
    """The replicates of each method, in a panel for each cell."""
    cells = replicates.groupby(["censoring", "n"])
    shape = replicates["censoring"].nunique(), replicates["n"].nunique()
    sheet, axes = figure(*shape, sharex=True, sharey=True, squeeze=False)
    sheet.set_figheight(1.2 + 1.9 * shape[0])
    indexed = table.set_index(["censoring", "n", "method"]).sort_index()
    for ax, ((share, n), rows) in zip(axes.flat, cells, strict=True):
        styled(ax, label * (ax in axes[-1]), "").set_title(
            f"n = {n}, {share:.0%} censored", size="medium"
        )
        for place, method in enumerate(METHODS):
            ends = rows[f"published.{method}.{measure}"].quantile([0.025, 0.25, 0.5, 0.75, 0.975])
            ax.hlines(place, ends.iloc[0], ends.iloc[4], color="0.4", linewidth=0.8, zorder=2)
            box = {"color": "0.88", "edgecolor": "0.4", "linewidth": 0.8, "zorder": 3}
            ax.barh(place, ends.diff().iloc[2:4], 0.6, ends.iloc[1:3], **box)
            row = indexed.loc[(share, n, method)]
            ax.errorbar(row["value"], place, xerr=1.96 * row["mc_se"], capsize=2, **_MEAN)
            ax.plot(row["printed"], place, **_PRINTED)
        ax.use_sticky_edges = False
        ax.set_yticks(range(len(METHODS)), METHODS.values())
        ax.set_ylim(len(METHODS) - 0.4, -0.6)
    if measure == "mise":
        axes[0, 0].set_xscale("log")
        axes[0, 0].xaxis.set_major_locator(LogLocator())
        axes[0, 0].xaxis.set(
            major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter()
        )
    spread = Line2D([], [], color="0.4", linewidth=0.8)
    return _finished(
        sheet, {"Quartiles, and the middle 95%": spread, "Mean": Line2D([], [], **_MEAN)}
    )


def figures(table: pd.DataFrame, replicates: pd.DataFrame) -> dict[str, Figure]:
    """Figures 1 to 5, from the ``published`` procedures."""
    of = dict(iter(table[table["variant"] == "published"].groupby("measure")))
    integrated = {"variance": "Integrated variance", "squared_bias": "Integrated squared bias"}
    plain = {"variance": "Variance", "squared_bias": "Squared bias"}
    sheets = [
        _lines(of["mise"], {"value": "Mean integrated squared error", **integrated}),
        _boxes(of["mise"], replicates, "mise", "Integrated squared error"),
        _lines(of["median_mse"], {"value": "Mean squared error of the median", **plain}),
        _lines(of["c_index"], {"value": "Concordance with the true times"}),
        _boxes(of["c_index"], replicates, "c_index", "Concordance with the true times"),
    ]
    return {f"lee_figure{i}": sheet for i, sheet in enumerate(sheets, 1)}
