"""Survival curves."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxsurv.analysis.nonparametric.kaplan_meier import KaplanMeier, product_limit
from jaxsurv.analysis.parametric.fit import ParametricFit
from jaxsurv.errors import InputError
from jaxsurv.formulas.notices import silent_about_pieces
from jaxsurv.plots.style import legend, look, plain, styled
from jaxsurv.plots.words import model_name, title

_MOST_CURVES = 24
_MOST_STEPS = 4000
_AVERAGED_ROWS = 500


def series_of(table: pd.DataFrame) -> list[tuple[Any, pd.DataFrame]]:
    """Each group's label and rows."""
    groups = list(table.groupby("group", sort=False)) if "group" in table else [("", table)]
    if len(groups) > _MOST_CURVES:
        raise InputError(f"There are {len(groups)} groups, and a plot can show {_MOST_CURVES}.")
    return groups


def thinned(length: int) -> np.ndarray:
    """Few enough steps to draw, with every one of the last, where they are tall."""
    spaced = np.linspace(0, length - 1, min(length, _MOST_STEPS)).astype(int)
    return np.union1d(spaced, np.arange(max(0, length - _MOST_STEPS), length))


def _time_label(result: Any) -> str:
    formula = result._frame.formula
    return "Time" if formula.outcome.upper else title(formula.shown(formula.outcome.time))


def _numbers_at_risk(km: KaplanMeier, ax: Axes, end: float) -> None:
    ticks = [t for t in MaxNLocator(6).tick_values(0, end) if 0 <= t <= end]
    ax.set_xticks(ticks)

    def write(text: str, x: float, line: int, shift: float = 0, **style: Any) -> None:
        where = {"xycoords": ax.get_xaxis_transform(), "textcoords": "offset points"}
        options = {**where, "va": "top", "fontsize": "small", "annotation_clip": False, **style}
        ax.annotate(text, (x, 0), (shift, -38 - 13 * line), **options)

    write("At risk", 0, 0, -22, ha="right", weight="bold")
    for i, (label, rows) in enumerate(series_of(km.survival(ticks))):
        line, color = i + bool(label), look(i)["color"]
        write(plain(label), 0, line, -22, ha="right", color=color)
        for time, count in zip(ticks, rows["at_risk"], strict=True):
            write(f"{count:,.0f}", time, line, ha="center", color=color)


def kaplan_meier(
    km: KaplanMeier, *, bands: bool = True, at_risk: bool = True, ax: Axes | None = None
) -> Axes:
    """Step curves with pointwise bands, ticks at censored times, and the numbers at risk."""
    table = km.table()
    groups, lines = series_of(table), {}
    ax = styled(ax, _time_label(km), "Survival", 4.2 + 0.18 * len(groups) * at_risk)
    for i, (label, every) in enumerate(groups):
        rows, color = every.iloc[thinned(len(every))], look(i)["color"]
        time = np.append(0.0, rows["time"])
        s, low, high = (np.append(1.0, rows[name]) for name in ("estimate", "lower", "upper"))
        (lines[label],) = ax.step(time, s, where="post", **look(i))
        if bands:
            low, high = (pd.Series(end).ffill() for end in (low, high))
            ax.fill_between(time, low, high, step="post", color=color, alpha=0.13, linewidth=0)
        lost = every[every["censored"] > 0]
        if len(lost) <= 300:
            ax.plot(lost["time"], lost["estimate"], "|", color=color, markersize=5)
    end = float(table["time"].max()) or 1.0
    ax.set(xlim=(0, 1.02 * end), ylim=(0, 1.02))
    if at_risk:
        _numbers_at_risk(km, ax, end)
    legend(ax, lines)
    return ax


def log_cumulative_hazard(km: KaplanMeier, *, ax: Axes | None = None) -> Axes:
    """ln(-ln S) against log time: parallel under proportional hazards, and straight for Weibull."""
    ax, lines = styled(ax, _time_label(km), "Log cumulative hazard"), {}
    with silent_about_pieces():  # this plot does not show the censorings
        table = km.table()
    for i, (label, rows) in enumerate(series_of(table)):
        rows = rows[(rows["time"] > 0) & (rows["estimate"] > 0) & (rows["estimate"] < 1)]
        heights = np.log(-np.log(rows["estimate"]))
        (lines[label],) = ax.step(rows["time"], heights, where="post", **look(i))
    ax.set_xscale("log")
    legend(ax, lines)
    return ax


def fitted_survival(fit: ParametricFit, newdata: Any = None, *, ax: Axes | None = None) -> Axes:
    """The fitted curve over the Kaplan-Meier estimate: Johnson's Figure 2.

    With covariates it is the mean of the fitted rows' curves (of 500 of them, evenly spaced, if
    there are more), or one curve for each row of ``newdata``. With ``id``, a subject's first row
    stands for it. After delayed entry, every curve is for those alive at the first entry, and has
    no band.
    """
    frame, lines = fit._frame, {}
    ax = styled(ax, _time_label(fit), "Survival")
    known = np.concatenate([frame.time, frame.time if frame.upper is None else frame.upper])
    known = known[np.isfinite(known)]
    late = frame.entry is not None and frame.entry.min() > 0
    first = frame.entry.min() if frame.entry is not None and late else min(0, known.min())
    times = np.interp(np.linspace(0, 1, 128) ** 2, [0, 1], [first, known.max()])
    if late:
        ax.set_ylabel(f"Survival of those alive at {first:.4g}")
    mass = frame.columns()["weights"] * (1 if frame.counts is None else frame.counts)
    if frame.upper is None:
        curve = product_limit(frame.time, frame.event, mass, frame.entry)
        steps = np.union1d(np.flatnonzero(curve.events), len(curve.time) - 1)
        steps = steps[thinned(len(steps))]
        time, s = np.append(times[0], curve.time[steps]), np.append(1.0, curve.survival[steps])
        (lines["Kaplan-Meier"],) = ax.step(time, s, where="post", color="0.3", linewidth=1)

    name = f"Fitted {model_name(fit.family.name)}"
    if newdata is None and (fit._design.names or frame.offset is not None):
        frame.warn_of_pieces("the mean of the fitted curves")
        rows = frame.first_rows()
        rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _AVERAGED_ROWS)).astype(int)]
        each = fit.survival(times, frame.table.iloc[rows])["estimate"].to_numpy()
        each = each.reshape(len(rows), -1)
        mean = np.average(each / each[:, :1] if late else each, axis=0, weights=mass[rows])
        whom = "rows" if frame.subjects is None else "subjects"
        (lines[f"{name}, mean over {whom}"],) = ax.plot(times, mean, **look(0))
    else:
        for i, curve in series_of(fit.survival(times, newdata).rename(columns={"row": "group"})):
            label = name if newdata is None else f"{name}, row {i}"
            s = curve["estimate"].to_numpy()
            (lines[label],) = ax.plot(times, s / s[0] if late else s, **look(i))
            if not late:
                band = {"color": look(i)["color"], "alpha": 0.13, "linewidth": 0}
                ax.fill_between(times, curve["lower"], curve["upper"], **band)
    ax.set(xlim=(times[0], None), ylim=(0, 1.02))
    legend(ax, lines)
    return ax
