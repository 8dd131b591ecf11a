"""A study's performance measures, with their Monte Carlo errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from jaxsurv.errors import InputError, one_of
from jaxsurv.plots.style import GUIDE, legend, look, marked, plain, styled
from jaxsurv.plots.words import setting, title, words

_SERIES = ("method", "estimator", "output", "parameter")
_GUIDES = dict.fromkeys(["bias", "relative_precision", "model_se_error", "power_difference"], 0.0)
_GUIDES |= dict.fromkeys(["coverage", "bias_eliminated_coverage"], 0.95)
_MOST_ROWS = 80


def _is_number(column: pd.Series) -> bool:
    return bool(column.dtype.kind in "iuf")


def _measured(summary: pd.DataFrame, measure: str) -> pd.DataFrame:
    """The rows that have the measure. A test has no bias, for one."""
    one_of("measure", measure, [name for name in summary if f"{name}_mcse" in summary])
    return summary.dropna(subset=measure) if summary[measure].notna().any() else summary


def _factors(summary: pd.DataFrame) -> list[str]:
    """The columns that tell rows apart: the grid's, and any of text, wherever it stands."""
    names = list(summary)
    grid = names[: names.index("replicates")] if "replicates" in names else []
    found = (name for name in names if name in (*grid, *_SERIES) or not _is_number(summary[name]))
    return [name for name in found if summary[name].nunique(dropna=False) > 1]


def _groups(summary: pd.DataFrame, names: list[str]) -> list[tuple[str, pd.DataFrame]]:
    if not names:
        return [("", summary)]
    groups = summary.groupby(names, sort=False, dropna=False)
    return [(setting(dict(zip(names, key, strict=True))), rows) for key, rows in groups]


def _require_distinct(summary: pd.DataFrame, names: list[str]) -> None:
    if summary.duplicated(names).any() if names else len(summary) > 1:
        raise InputError(
            f"Several rows have the same {' and '.join(names) or 'labels'}. Add a column that says "
            "which method each is for, as in summary.assign(method=...)."
        )


def _guide(measure: str, reference: float | None) -> float | None:
    return _GUIDES.get(measure) if reference is None else reference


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

    There is a line for each combination of ``by``, the method, and any other column that is
    needed to tell rows apart. ``reference`` draws a guide, by default at the measure's ideal.
    """
    summary = _measured(summary, measure)
    names = [by] if isinstance(by, str) else list(by or ())
    for name in (x, *names):
        one_of("column", name, summary.columns)
    for name in _factors(summary):
        needed = by is None or name in _SERIES or summary.duplicated([x, *names]).any()
        if needed and name not in (x, *names):
            names.append(name)
    _require_distinct(summary, [x, *names])

    ax, lines, groups = styled(ax, title(x), title(measure)), {}, _groups(summary, names)
    numeric, levels = _is_number(summary[x]), list(dict.fromkeys(summary[x]))
    for i, (label, rows) in enumerate(groups):
        style = marked(i)
        if numeric:
            rows = rows.sort_values(x)
            places = rows[x].to_numpy()
        else:  # categories have no order to join, and room between them
            places = np.array([levels.index(v) for v in rows[x]]) + 0.4 * (
                (i + 0.5) / len(groups) - 0.5
            )
            style["linestyle"] = "none"
        half = 1.96 * rows[f"{measure}_mcse"]
        lines[label] = ax.errorbar(places, rows[measure], half, linewidth=1, capsize=2, **style)
    if (guide := _guide(measure, reference)) is not None:
        ax.axhline(guide, **GUIDE)
    if not numeric:
        ax.set_xticks(range(len(levels)), [plain(title(level)) for level in levels])
        ax.set_xlim(-0.5, len(levels) - 0.5)
    elif len(levels) <= 10:
        if min(levels) > 0 and max(levels) >= 10 * min(levels):
            ax.set_xscale("log")
            ax.xaxis.set_minor_locator(NullLocator())
        ax.set_xticks(levels, [words(level) for level in levels])
    legend(ax, lines)
    return ax


def _methods_and_cells(summary: pd.DataFrame) -> tuple[list[str], list[str]]:
    factors = _factors(summary)
    _require_distinct(summary, factors)
    return [k for k in factors if k in _SERIES], [k for k in factors if k not in _SERIES]


def lollipop(
    summary: pd.DataFrame,
    measure: str = "bias",
    *,
    reference: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each method's measure in each cell, on a stem from its ideal value, or from ``reference``.

    The brackets are a 95% Monte Carlo interval, as in Morris, White and Crowther (2019).
    """
    summary = _measured(summary, measure)
    if len(summary) > _MOST_ROWS:
        raise InputError(
            f"There are {len(summary)} rows. Choose up to {_MOST_ROWS}, or use nested_loop."
        )
    methods, cells = _methods_and_cells(summary)
    order, blocks = [label for label, _ in _groups(summary, methods)], _groups(summary, cells)
    headed = bool(methods and cells)
    ax = styled(ax, title(measure), "", 1.1 + 0.26 * (len(summary) + headed * len(blocks)))
    base, labels = _guide(measure, reference) or 0.0, list[str]()
    for cell, rows in blocks:
        labels += [cell] * headed
        for method, row in _groups(rows, methods):
            value, half = row[measure].item(), 1.96 * row[f"{measure}_mcse"].item()
            style = marked(order.index(method))
            ax.hlines(len(labels), base, value, color=style["color"], linewidth=1.2)
            ax.plot(value, len(labels), **style)
            for end, bracket in ((value - half, "$($"), (value + half, "$)$")):
                ax.plot(end, len(labels), marker=bracket, color=style["color"], ms=8, mew=0.2)
            labels.append(method or cell)
    ax.axvline(base, **GUIDE)
    ax.set_yticks(range(len(labels)), map(plain, labels))
    for tick, text in zip(ax.get_yticklabels(), labels, strict=True):
        tick.set_fontweight("bold" if headed and text not in order else "normal")
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.yaxis.grid(False)
    return ax


def _loops(ax: Axes, cells: pd.DataFrame) -> None:
    """Under the results, a staircase for each factor."""
    low, high = ax.get_ylim()
    ticks, band = [t for t in ax.get_yticks() if low <= t <= high], 0.17 * (high - low)
    for k, name in enumerate(cells, 1):
        codes, levels = pd.factorize(cells[name], use_na_sentinel=False)
        floor = low - k * band
        heights = floor + 0.45 * band * codes / max(len(levels) - 1, 1)
        ax.stairs(heights, np.arange(len(cells) + 1), baseline=None, color="0.35", linewidth=0.9)
        text = f"{title(name)}: {', '.join(map(words, levels))}"
        ax.text(
            0.1,
            floor + 0.52 * band,
            plain(text),
            size="small",
            color="0.2",
            va="bottom",
            clip_on=True,
        )
    ax.set(yticks=ticks, ylim=(low - (cells.shape[1] + 0.2) * band, high))


def nested_loop(
    summary: pd.DataFrame,
    measure: str = "bias",
    order: Sequence[str] | None = None,
    *,
    reference: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Every cell side by side, with a line for each method (Rücker and Schwarzer, 2014).

    ``order`` lists the grid's columns from the outermost loop in. The shading is a 95% Monte Carlo
    interval.
    """
    summary = _measured(summary, measure)
    methods, factors = _methods_and_cells(summary)
    for name in order or ():
        one_of("varying column of the grid", name, factors)
    factors = list(dict.fromkeys([*(order or ()), *factors]))
    if not factors:
        raise InputError("A nested-loop plot needs a grid with several cells.")

    def rank(column: pd.Series) -> Any:
        return column if _is_number(column) else pd.factorize(column)[0]

    cells = summary[factors].drop_duplicates().sort_values(factors, key=rank)
    ax = styled(ax, f"The {len(cells)} scenarios", title(measure), 3.8 + 0.45 * len(factors))
    edges, lines = np.arange(len(cells) + 1), {}
    for i, (label, rows) in enumerate(_groups(summary, methods)):
        rows = cells.merge(rows, how="left", on=factors)
        value, half = rows[measure].to_numpy(float), 1.96 * rows[f"{measure}_mcse"].to_numpy(float)
        shade = {"color": look(i)["color"], "alpha": 0.15, "linewidth": 0, "fill": True}
        ax.stairs(value + half, edges, baseline=value - half, **shade).sticky_edges.y.clear()
        lines[label] = ax.stairs(value, edges, baseline=None, linewidth=1.3, **look(i))
    if (guide := _guide(measure, reference)) is not None:
        ax.axhline(guide, **GUIDE)
    ax.autoscale_view()
    _loops(ax, cells)
    ax.set(xticks=[], xlim=(0, len(cells)))
    legend(ax, lines, above=True)
    return ax
