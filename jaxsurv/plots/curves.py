"""Survival curves: Kaplan and Meier's, and a parametric fit's."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from jaxsurv.analysis.nonparametric.kaplan_meier import KaplanMeier, product_limit
from jaxsurv.analysis.parametric.fit import ParametricFit
from jaxsurv.errors import InputError
from jaxsurv.formulas.columns import Table
from jaxsurv.formulas.model_frame import Frame
from jaxsurv.formulas.notices import silent_about_pieces
from jaxsurv.formulas.parsing import Formula
from jaxsurv.plots.style import HEIGHT, band, color_of, legend, look, plain, styled
from jaxsurv.plots.words import model_name, title

MOST_CURVES = 24
_MOST_STEPS = 4000  # That is more than a figure has pixels across.
_MOST_CENSORING_TICKS = 300  # More would merge into a thick line.
_AVERAGED_ROWS = 500
_FITTED_POINTS = 128

# Where the numbers at risk go, in points from the axes' lower left corner.
_FIRST_LINE_BELOW = 38
_LINE_SPACING = 13
_LABELS_LEFT = 22


def series_of(table: pd.DataFrame) -> list[tuple[Any, pd.DataFrame]]:
    """Each group's label and rows. A table without the column ``group`` is one, labelled ""."""
    groups = list(table.groupby("group", sort=False)) if "group" in table else [("", table)]
    if len(groups) > MOST_CURVES:
        raise InputError(f"There are {len(groups)} groups, and a plot can show {MOST_CURVES}.")
    return groups


def thinned(length: int) -> np.ndarray:
    """The positions of the steps to draw, out of so many.

    They are evenly spaced, with all of the last ones, where few are at risk and each step is tall.
    """
    spaced = np.linspace(0, length - 1, min(length, _MOST_STEPS)).astype(int)
    last = np.arange(max(0, length - _MOST_STEPS), length)
    return np.union1d(spaced, last)


def time_label(formula: Formula) -> str:
    """The label of a time axis: the outcome's time, unless that is one end of an interval."""
    return "Time" if formula.outcome.upper else title(formula.shown(formula.outcome.time))


def step_curve(ax: Axes, table: pd.DataFrame, start: float, series: int, bands: bool) -> Line2D:
    """Draw the ``estimate`` in a curve's table as steps from the value ``start`` at time 0."""
    rows = table.iloc[thinned(len(table))]
    time = np.append(0.0, rows["time"])
    (line,) = ax.step(time, np.append(start, rows["estimate"]), where="post", **look(series))
    if bands:
        low, high = (np.append(start, rows[end]) for end in ("lower", "upper"))
        band(ax, time, low, high, series, steps=True)
    return line


def _numbers_at_risk(km: KaplanMeier, ax: Axes, end: float) -> None:
    """Under each tick of the time axis, write how many of each group are at risk."""
    ticks = [t for t in MaxNLocator(6).tick_values(0, end) if 0 <= t <= end]
    ax.set_xticks(ticks)

    def write(text: str, time: float | None, line: int, **font: Any) -> None:
        """Write a number under its time, or with no time, a label to the left of the axes."""
        is_label = time is None
        ax.annotate(
            text,
            xy=(0 if time is None else time, 0),
            xycoords=ax.get_xaxis_transform(),
            xytext=(-_LABELS_LEFT if is_label else 0, -_FIRST_LINE_BELOW - _LINE_SPACING * line),
            textcoords="offset points",
            ha="right" if is_label else "center",
            va="top",
            fontsize="small",
            annotation_clip=False,
            **font,
        )

    write("At risk", None, 0, weight="bold")
    for series, (label, rows) in enumerate(series_of(km.survival(ticks))):
        line = series + 1 if label else 0  # A single curve's numbers go beside the heading.
        write(plain(label), None, line, color=color_of(series))
        for time, count in zip(ticks, rows["at_risk"], strict=True):
            write(f"{count:,.0f}", time, line, color=color_of(series))


def kaplan_meier(
    km: KaplanMeier, *, bands: bool = True, at_risk: bool = True, ax: Axes | None = None
) -> Axes:
    """Draw each group's Kaplan-Meier curve, with a tick at each censored time.

    The ticks are left out of a curve that has more than 300 of them.

    Args:
        km: The result of ``js.kaplan_meier``, with up to 24 groups.
        bands: Whether to shade the pointwise confidence intervals; true by default.
        at_risk: Whether to write the numbers at risk under the time axis; true by default.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    table = km.table()
    groups = series_of(table)
    height = HEIGHT + 0.18 * len(groups) if at_risk else HEIGHT
    ax = styled(ax, time_label(km._frame.formula), "Survival", height)
    lines = {}
    for series, (label, rows) in enumerate(groups):
        # A curve that has reached 0 has no interval, so its band keeps the last one that it had.
        limits = {end: rows[end].ffill().fillna(1.0) for end in ("lower", "upper")}
        lines[label] = step_curve(ax, rows.assign(**limits), 1.0, series, bands)
        lost = rows[rows["censored"] > 0]
        if len(lost) <= _MOST_CENSORING_TICKS:
            ax.plot(lost["time"], lost["estimate"], "|", color=color_of(series), markersize=5)
    last_time = float(table["time"].max())
    end = last_time if last_time != 0 else 1.0
    ax.set(xlim=(0, 1.02 * end), ylim=(0, 1.02))
    if at_risk:
        _numbers_at_risk(km, ax, end)
    legend(ax, lines)
    return ax


def log_cumulative_hazard(km: KaplanMeier, *, ax: Axes | None = None) -> Axes:
    """Draw each group's ln(-ln S) against time, on a log scale.

    The curves are parallel if the groups' hazards are proportional, and straight for a Weibull law.

    Args:
        km: The result of ``js.kaplan_meier``, with up to 24 groups.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    ax = styled(ax, time_label(km._frame.formula), "Log cumulative hazard")
    with silent_about_pieces():  # That warning is about censorings, which this plot does not show.
        table = km.table()
    lines = {}
    for series, (label, rows) in enumerate(series_of(table)):
        finite = rows[(rows["time"] > 0) & (rows["estimate"] > 0) & (rows["estimate"] < 1)]
        heights = np.log(-np.log(finite["estimate"]))
        (lines[label],) = ax.step(finite["time"], heights, where="post", **look(series))
    ax.set_xscale("log")
    legend(ax, lines)
    return ax


def _first_entry(frame: Frame) -> float | None:
    """The time of the first entry, if nobody is observed from time 0."""
    if frame.entry is None or frame.entry.min() <= 0:
        return None
    return float(frame.entry.min())


def _times_to_draw(frame: Frame, first_entry: float | None) -> np.ndarray:
    """Times that span the data. They are closer together early on, where a curve bends the most."""
    observed = frame.time if frame.upper is None else np.concatenate([frame.time, frame.upper])
    observed = observed[np.isfinite(observed)]
    first = min(0, observed.min()) if first_entry is None else first_entry
    return np.interp(np.linspace(0, 1, _FITTED_POINTS) ** 2, [0, 1], [first, observed.max()])


def _pooled_kaplan_meier(ax: Axes, frame: Frame, mass: np.ndarray, start: float) -> Line2D:
    """Draw the Kaplan-Meier curve of all the rows, in grey."""
    curve = product_limit(frame.time, frame.event, mass, frame.entry)
    corners = np.union1d(np.flatnonzero(curve.events), len(curve.time) - 1)
    corners = corners[thinned(len(corners))]
    time = np.append(start, curve.time[corners])
    survival = np.append(1.0, curve.survival[corners])
    (line,) = ax.step(time, survival, where="post", color="0.3", linewidth=1)
    return line


def _mean_survival(
    fit: ParametricFit, times: np.ndarray, mass: np.ndarray, conditional: bool
) -> np.ndarray:
    """The mean of the subjects' fitted curves; if ``conditional``, given life at the first time."""
    frame = fit._frame
    frame.warn_of_pieces("the mean of the fitted curves")
    rows = frame.first_rows()
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _AVERAGED_ROWS)).astype(int)]
    predicted = fit.survival(times, frame.table.iloc[rows])
    curves = predicted["estimate"].to_numpy().reshape(len(rows), len(times))
    if conditional:
        curves = curves / curves[:, :1]
    return np.average(curves, axis=0, weights=mass[rows])


def require_parametric(fit: object) -> None:
    """Raise unless a plot has been given a fit with a family's curve and normal residuals."""
    if not isinstance(fit, ParametricFit):
        raise InputError(f"This plot needs a result of js.fit, not a {type(fit).__name__}.")


def fitted_survival(
    fit: ParametricFit, newdata: Table | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the fitted survival over the Kaplan-Meier estimate, as in Johnson's Figure 2.

    After delayed entry, every curve is for those alive at the first entry, and has no band.
    Interval-censored data get no Kaplan-Meier curve.

    Args:
        fit: The result of ``js.fit``.
        newdata: A table of covariates with up to 24 rows, each of which gets a curve and a band. By
            default a model with covariates shows the mean of its fitted rows' curves (of 500 of
            them, evenly spaced, if there are more). With ``id``, a subject's first row stands
            for it.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    require_parametric(fit)
    frame = fit._frame
    first_entry = _first_entry(frame)
    conditional = first_entry is not None
    ylabel = f"Survival of those alive at {first_entry:.4g}" if conditional else "Survival"
    ax = styled(ax, time_label(frame.formula), ylabel)
    times = _times_to_draw(frame, first_entry)
    mass = frame.columns()["weights"] * (1 if frame.counts is None else frame.counts)
    lines = {}
    if frame.upper is None:
        lines["Kaplan-Meier"] = _pooled_kaplan_meier(ax, frame, mass, times[0])

    name = f"Fitted {model_name(fit.family.name)}"
    rows_differ = bool(fit._design.names) or frame.offset is not None
    if newdata is None and rows_differ:
        mean = _mean_survival(fit, times, mass, conditional)
        whom = "rows" if frame.subjects is None else "subjects"
        (lines[f"{name}, mean over {whom}"],) = ax.plot(times, mean, **look(0))
    else:
        predicted = fit.survival(times, newdata).rename(columns={"row": "group"})
        for row, curve in series_of(predicted):
            label = name if newdata is None else f"{name}, row {row}"
            survival = curve["estimate"].to_numpy()
            if conditional:
                survival = survival / survival[0]
            (lines[label],) = ax.plot(times, survival, **look(row))
            if not conditional:
                band(ax, times, curve["lower"], curve["upper"], row)
    ax.set(xlim=(times[0], None), ylim=(0, 1.02))
    legend(ax, lines)
    return ax
