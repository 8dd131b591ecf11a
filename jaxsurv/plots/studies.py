"""A study's performance measures, with their Monte Carlo errors.

Each plot reads the table of ``Results.summary``, or any table like it: a column for each measure,
its Monte Carlo error in the column ``MEASURE_mcse``, and *factors*, the columns that tell the rows
apart. A factor either names a method, or is a column of the grid, whose combinations are the cells.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from jaxsurv.errors import InputError, one_of
from jaxsurv.plots.style import GUIDE, Z_95, color_of, legend, look, marked, plain, styled
from jaxsurv.plots.words import setting, title, words

# The factors that name a method.
_METHOD_COLUMNS = ("method", "estimator", "output", "parameter")
# The value of each measure for a method with no fault, or no advantage.
_IDEALS = {
    "bias": 0.0,
    "relative_precision": 0.0,
    "model_se_error": 0.0,
    "power_difference": 0.0,
    "coverage": 0.95,
    "bias_eliminated_coverage": 0.95,
}
_MOST_LOLLIPOPS = 80
_MOST_TICKS = 10  # A numeric axis with up to so many values has a tick at each.


def _is_number(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf"


def _measured(summary: pd.DataFrame, measure: str) -> pd.DataFrame:
    """The rows that have the measure, if any has. A test has no bias, for one."""
    one_of("measure", measure, [name for name in summary if f"{name}_mcse" in summary])
    return summary.dropna(subset=measure) if summary[measure].notna().any() else summary


def _margin(rows: pd.DataFrame, measure: str) -> np.ndarray:
    """Half the width of each row's 95% Monte Carlo interval."""
    return Z_95 * rows[f"{measure}_mcse"].to_numpy(float)


def _factors(summary: pd.DataFrame) -> list[str]:
    """The columns that tell rows apart.

    The grid's columns stand before ``replicates``. A column of text, which the user may have added
    at the end, is a factor wherever it stands.
    """
    names = list(summary)
    grid = names[: names.index("replicates")] if "replicates" in names else []

    def is_label(name: str) -> bool:
        return name in grid or name in _METHOD_COLUMNS or not _is_number(summary[name])

    return [name for name in names if is_label(name) and summary[name].nunique(dropna=False) > 1]


def _groups(summary: pd.DataFrame, factors: list[str]) -> list[tuple[str, pd.DataFrame]]:
    """The label and the rows of each combination of those factors."""
    if not factors:
        return [("", summary)]
    groups = summary.groupby(factors, sort=False, dropna=False)
    return [(setting(dict(zip(factors, values, strict=True))), rows) for values, rows in groups]


def _require_distinct(summary: pd.DataFrame, factors: list[str]) -> None:
    """Rows that the factors do not tell apart would be drawn as if they were one series."""
    has_twins = summary.duplicated(factors).any() if factors else len(summary) > 1
    if has_twins:
        shared = " and ".join(factors) if factors else "labels"
        raise InputError(
            f"Several rows have the same {shared}. Add a column that says "
            "which method each is for, as in summary.assign(method=...)."
        )


def _guide(measure: str, reference: float | None) -> float | None:
    """The value to compare with: the user's, or the measure's ideal if it has one."""
    return _IDEALS.get(measure) if reference is None else reference


def _draw_guide(ax: Axes, measure: str, reference: float | None) -> None:
    guide = _guide(measure, reference)
    if guide is not None:
        ax.axhline(guide, **GUIDE)


def _factors_of_lines(summary: pd.DataFrame, x: str, by: str | Sequence[str] | None) -> list[str]:
    """The factors whose combinations each get a line: ``by``, and others that are needed."""
    factors = [by] if isinstance(by, str) else list(by or ())
    for name in (x, *factors):
        one_of("column", name, summary.columns)
    for name in _factors(summary):
        if name in (x, *factors):
            continue
        # A line must never join two methods, nor have two points at one x.
        if by is None or name in _METHOD_COLUMNS or summary.duplicated([x, *factors]).any():
            factors.append(name)
    _require_distinct(summary, [x, *factors])
    return factors


def _mark_levels(ax: Axes, levels: list[object]) -> None:
    """Name the categories, which stand at 0, 1, 2 and so on."""
    ax.set_xticks(range(len(levels)), [plain(title(level)) for level in levels])
    ax.set_xlim(-0.5, len(levels) - 0.5)


def _mark_values(ax: Axes, values: list[float]) -> None:
    """Put a tick at each of a few values, on a log scale if they span a factor of ten."""
    if len(values) > _MOST_TICKS:
        return
    if min(values) > 0 and max(values) >= 10 * min(values):
        ax.set_xscale("log")
        ax.xaxis.set_minor_locator(NullLocator())
    ax.set_xticks(values, [words(value) for value in values])


def performance(
    summary: pd.DataFrame,
    measure: str = "bias",
    x: str = "n",
    by: str | Sequence[str] | None = None,
    *,
    reference: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a measure against one column of the grid, with 95% Monte Carlo error bars.

    Args:
        summary: The table of ``Results.summary``, or some of its rows.
        measure: The column to show, such as "bias" (the default) or "coverage". It must have a
            Monte Carlo error.
        x: The column along the horizontal axis; "n" by default. It may hold numbers or text.
        by: A column or a list of them, with a line for each combination of their values. The
            method, and any other column that is needed to tell rows apart, are added to them. By
            default they are all the columns that vary.
        reference: Where to draw a horizontal guide. By default it is at the measure's ideal, if
            it has one: 0 for a bias, and 0.95 for a coverage.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    summary = _measured(summary, measure)
    groups = _groups(summary, _factors_of_lines(summary, x, by))
    is_numeric = _is_number(summary[x])
    levels = list(dict.fromkeys(summary[x]))

    ax = styled(ax, title(x), title(measure))
    lines = {}
    for series, (label, rows) in enumerate(groups):
        style = marked(series)
        if is_numeric:
            rows = rows.sort_values(x)
            places = rows[x].to_numpy()
        else:
            # Categories have no order in which to join them, and room for the series side by side.
            sideways = 0.4 * ((series + 0.5) / len(groups) - 0.5)
            places = np.array([levels.index(level) for level in rows[x]]) + sideways
            style["linestyle"] = "none"
        margin = _margin(rows, measure)
        lines[label] = ax.errorbar(places, rows[measure], margin, linewidth=1, capsize=2, **style)
    _draw_guide(ax, measure, reference)
    if is_numeric:
        _mark_values(ax, levels)
    else:
        _mark_levels(ax, levels)
    legend(ax, lines)
    return ax


def _method_and_grid_factors(summary: pd.DataFrame) -> tuple[list[str], list[str]]:
    """The factors that name a method, and the others. Together they must tell the rows apart."""
    factors = _factors(summary)
    _require_distinct(summary, factors)
    of_methods = [name for name in factors if name in _METHOD_COLUMNS]
    of_grid = [name for name in factors if name not in _METHOD_COLUMNS]
    return of_methods, of_grid


def _draw_lollipop(
    ax: Axes, line: int, base: float, value: float, margin: float, series: int
) -> None:
    """A stem from ``base`` to a marker at ``value``, with brackets a ``margin`` to each side."""
    color = color_of(series)
    ax.hlines(line, base, value, color=color, linewidth=1.2)
    ax.plot(value, line, **marked(series))
    for end, bracket in ((value - margin, "$($"), (value + margin, "$)$")):
        ax.plot(end, line, marker=bracket, color=color, markersize=8, markeredgewidth=0.2)


def lollipop(
    summary: pd.DataFrame,
    measure: str = "bias",
    *,
    reference: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each method's measure in each cell on a stem, as in Morris, White and Crowther (2019).

    The brackets are a 95% Monte Carlo interval. The plot can show up to 80 rows.

    Args:
        summary: The table of ``Results.summary``, or some of its rows.
        measure: The column to show, such as "bias" (the default) or "coverage". It must have a
            Monte Carlo error.
        reference: Where the stems begin. By default that is 0.95 for a coverage, and otherwise 0.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    summary = _measured(summary, measure)
    if len(summary) > _MOST_LOLLIPOPS:
        raise InputError(
            f"There are {len(summary)} rows. Choose up to {_MOST_LOLLIPOPS}, or use nested_loop."
        )
    method_factors, grid_factors = _method_and_grid_factors(summary)
    methods = [label for label, _ in _groups(summary, method_factors)]
    cells = _groups(summary, grid_factors)
    # With several methods in several cells, each cell has a line of its own as a heading.
    has_headings = bool(method_factors and grid_factors)
    line_count = len(summary) + len(cells) if has_headings else len(summary)
    guide = _guide(measure, reference)
    base = 0.0 if guide is None else guide

    ax = styled(ax, title(measure), "", height=1.1 + 0.26 * line_count)
    labels: list[str] = []  # of the lines so far, from the top down
    for cell, rows in cells:
        if has_headings:
            labels.append(cell)
        for method, row in _groups(rows, method_factors):
            value, margin = row[measure].item(), _margin(row, measure).item()
            _draw_lollipop(ax, len(labels), base, value, margin, series=methods.index(method))
            labels.append(method if method else cell)
    ax.axvline(base, **GUIDE)
    ax.set_yticks(range(len(labels)), [plain(label) for label in labels])
    for tick, label in zip(ax.get_yticklabels(), labels, strict=True):
        is_heading = has_headings and label not in methods
        tick.set_fontweight("bold" if is_heading else "normal")
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.yaxis.grid(False)
    return ax


def _cells_in_loop_order(summary: pd.DataFrame, factors: list[str]) -> pd.DataFrame:
    """Each cell once, with the first factor changing the most slowly."""

    def sort_key(column: pd.Series) -> pd.Series | np.ndarray:
        """Numbers go in ascending order, and text in the order in which it appears."""
        if _is_number(column):
            return column
        codes, _ = pd.factorize(column)
        return codes

    return summary[factors].drop_duplicates().sort_values(factors, key=sort_key)


def _draw_loops(ax: Axes, cells: pd.DataFrame) -> None:
    """Under the results, draw a strip for each factor, with a staircase that shows its levels."""
    low, high = ax.get_ylim()
    ticks_of_results = [tick for tick in ax.get_yticks() if low <= tick <= high]
    strip = 0.17 * (high - low)  # Its lower half holds the staircase, and its upper half the text.
    for depth, name in enumerate(cells, start=1):
        codes, levels = pd.factorize(cells[name], use_na_sentinel=False)
        floor = low - depth * strip
        heights = floor + 0.45 * strip * codes / max(len(levels) - 1, 1)
        ax.stairs(heights, np.arange(len(cells) + 1), baseline=None, color="0.35", linewidth=0.9)
        text = plain(f"{title(name)}: {', '.join(map(words, levels))}")
        ax.text(
            0.1, floor + 0.52 * strip, text, size="small", color="0.2", va="bottom", clip_on=True
        )
    ax.set(yticks=ticks_of_results, ylim=(low - (cells.shape[1] + 0.2) * strip, high))


def nested_loop(
    summary: pd.DataFrame,
    measure: str = "bias",
    order: Sequence[str] | None = None,
    *,
    reference: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw every cell side by side, with a line for each method (Rücker and Schwarzer 2014).

    The shading is a 95% Monte Carlo interval. Staircases under the results show each cell's values.

    Args:
        summary: The table of ``Results.summary``, or some of its rows.
        measure: The column to show, such as "bias" (the default) or "coverage". It must have a
            Monte Carlo error.
        order: Columns of the grid, from the outermost loop in. Those that it leaves out follow in
            the table's order, which is also the default.
        reference: Where to draw a horizontal guide. By default it is at the measure's ideal, if
            it has one: 0 for a bias, and 0.95 for a coverage.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    summary = _measured(summary, measure)
    method_factors, grid_factors = _method_and_grid_factors(summary)
    outermost = list(order or ())
    for name in outermost:
        one_of("varying column of the grid", name, grid_factors)
    loops = list(dict.fromkeys([*outermost, *grid_factors]))
    if not loops:
        raise InputError("A nested-loop plot needs a grid with several cells.")
    cells = _cells_in_loop_order(summary, loops)

    ax = styled(ax, f"The {len(cells)} scenarios", title(measure), height=3.8 + 0.45 * len(loops))
    edges = np.arange(len(cells) + 1)
    lines = {}
    for series, (label, rows) in enumerate(_groups(summary, method_factors)):
        rows = cells.merge(rows, how="left", on=loops)  # A cell that the method lacks is a gap.
        value = rows[measure].to_numpy(float)
        margin = _margin(rows, measure)
        shading = ax.stairs(
            value + margin,
            edges,
            baseline=value - margin,
            fill=True,
            color=color_of(series),
            alpha=0.15,
            linewidth=0,
        )
        shading.sticky_edges.y.clear()  # The axis would otherwise end at it, with no margin.
        lines[label] = ax.stairs(value, edges, baseline=None, linewidth=1.3, **look(series))
    _draw_guide(ax, measure, reference)
    ax.autoscale_view()  # The strips are placed from the limits that the results need.
    _draw_loops(ax, cells)
    ax.set(xticks=[], xlim=(0, len(cells)))
    legend(ax, lines, above=True)
    return ax
