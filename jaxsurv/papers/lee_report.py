"""Lay out Lee's tables and figures."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

import jaxsurv as js
from jaxsurv.papers.report import figure, section

METHODS = ["ignore", "density_ratio", "conditional_mean", "mean"]
_ORDER = ["ignore", "kaplan_meier", *METHODS[1:], "buckley_james", "ipcw", "pseudo"]


def _side_by_side(rows: pd.DataFrame) -> pd.DataFrame:
    def cell(row: Any) -> str:
        parts = "" if np.isnan(row.variance) else f" ({row.variance:.3f} + {row.squared_bias:.3f})"
        return f"{row.value:.3f}{parts}" + (f" [{row.failures}]" if row.failures else "")

    rows = rows.assign(
        text=[cell(row) for row in rows.itertuples()],
        method=pd.Categorical(rows["method"], _ORDER),
        censored=[f"{share:.0%}" for share in rows["censoring"]],
    )
    keys = ["method", "censored", *["n"] * (rows["n"].nunique() > 1)]
    wide = rows.pivot(index=keys, columns="variant", values="text")[["published", "as_written"]]
    wide.insert(0, "printed", rows.groupby(keys, observed=True)["printed"].first())
    return wide.reset_index().rename_axis(columns=None)


def text(table: pd.DataFrame) -> str:
    """Tables 1 to 7, and the bias for the mean."""
    parts: list[str] = []
    for measure, title in [
        ("mise", "MISE (IV + ISB) of F"),
        ("median_mse", "MSE (V + SB) of the median"),
    ]:
        for n, rows in table[table["measure"] == measure].groupby("n"):
            parts.append(
                section(f"Lee, Table {len(parts) + 1}: {title}, n = {n}", _side_by_side(rows), 3)
            )
    parts.append(
        section("Lee, Table 7: c-index", _side_by_side(table.query("measure == 'c_index'")), 3)
    )
    bias = _side_by_side(table.query("measure == 'mean_bias' and n == n.max()")).drop(
        columns="printed"
    )
    parts.append(section(f"Lee: bias for the mean, which is 1, at n = {table['n'].max()}", bias))
    return "\n".join(parts) + (
        "`published` is the procedure that gives the printed figure, and `as_written` follows the\n"
        "equations. The thesis's Kaplan-Meier row is `ignore`. [k] counts failed replicates.\n"
    )


def _panels(table: pd.DataFrame, label: str, draw: Any) -> Figure:
    """One panel for each n, with the methods side by side at each share of censoring."""
    sizes, shares = sorted(table["n"].unique()), sorted(table["censoring"].unique())
    sheet, axes = figure(1, len(sizes), sharey=True, squeeze=False)
    for ax, n in zip(axes[0], sizes, strict=True):
        for i, method in enumerate(METHODS):
            draw(ax, np.arange(len(shares)) + 0.2 * (i - 1.5), n, method, js.plots.COLORS[i])
        ax.set_xticks(range(len(shares)), [f"{share:.0%}" for share in shares])
        ax.set(title=f"n = {n}", xlabel="Censored", xlim=(-0.55, len(shares) - 0.45))
        ax.spines[["top", "right"]].set_visible(False)
    axes[0, 0].set_ylabel(label)
    handles = [Patch(color=js.plots.COLORS[i], label=name) for i, name in enumerate(METHODS)]
    sheet.legend(handles=handles, loc="outside upper center", ncols=4, frameon=False)
    return sheet


def figures(table: pd.DataFrame, replicates: pd.DataFrame) -> dict[str, Figure]:
    """Figures 1 to 5, from the ``published`` procedures."""
    indexed = (
        table.query("variant == 'published'").set_index(["measure", "n", "method"]).sort_index()
    )

    def bars(measure: str) -> Any:
        def draw(ax: Any, places: Any, n: int, method: str, color: str) -> None:
            rows = indexed.loc[(measure, n, method)].sort_values("censoring")
            if measure == "c_index":
                ax.errorbar(places, rows["value"], 1.96 * rows["mc_se"], fmt="o", color=color)
                return
            ax.bar(places, rows["squared_bias"], 0.18, color=color)
            ax.bar(places, rows["variance"], 0.18, rows["squared_bias"], color=color, alpha=0.4)

        return draw

    def boxes(measure: str) -> Any:
        def draw(ax: Any, places: Any, n: int, method: str, color: str) -> None:
            groups = replicates[replicates["n"] == n].groupby("censoring")
            values = [column.dropna() for _, column in groups[f"published.{method}.{measure}"]]
            look = {"boxprops": {"facecolor": color}, "medianprops": {"color": "black"}}
            look["flierprops"] = {"marker": ".", "markeredgecolor": color, "markersize": "2"}
            ax.boxplot(values, positions=places, widths=0.16, patch_artist=True, **look)

        return draw

    drawn = [
        ("MISE: squared bias (dark) + variance", bars("mise")),
        ("Integrated squared error", boxes("mise")),
        ("Median's MSE: squared bias (dark) + variance", bars("median_mse")),
        ("c-index", bars("c_index")),
        ("c-index", boxes("c_index")),
    ]
    return {f"lee_figure{i}": _panels(table, *panel) for i, panel in enumerate(drawn, 1)}
