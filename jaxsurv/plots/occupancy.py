"""The share who are in each of several states."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxsurv.analysis.nonparametric.occupancy_curves import OccupancyCurves
from jaxsurv.errors import InputError
from jaxsurv.formulas.causes import Label
from jaxsurv.formulas.parsing import parse
from jaxsurv.plots.curves import MOST_CURVES, series_of, thinned, time_label
from jaxsurv.plots.style import band, color_of, legend, look, styled
from jaxsurv.plots.words import title

# The errors at one time cost a pass over the rows, for each pair of states. So the number of times
# at which a band is computed falls as the data grow, and as the band narrows.
_MOST_BAND_TIMES = 400
_FEWEST_BAND_TIMES = 30
_WORK_FOR_A_BAND = 10_000_000  # times, by steps, by pairs of states


def _state_name(state: object) -> str:
    return title(state) if isinstance(state, str) else f"State {state}"


def _band_times(steps: np.ndarray, states: int) -> np.ndarray:
    """The times of all the steps or, if they are many, of the last in some equal periods."""
    affordable = _WORK_FOR_A_BAND // (len(steps) * states**2)
    count = min(max(affordable, _FEWEST_BAND_TIMES), _MOST_BAND_TIMES)
    if len(steps) <= count:
        return steps
    edges = np.linspace(steps[0], steps[-1], count)
    return steps[np.unique(np.searchsorted(steps, edges, side="right") - 1)]


def _band_end(end: str, computed: pd.DataFrame, steps: pd.DataFrame) -> np.ndarray:
    """The "lower" or "upper" end at the start and at each of a curve's steps.

    ``computed`` has it at the start and at some steps. Between those, its distance from the curve
    is interpolated.
    """
    distance = (computed[end] - computed["estimate"]).iloc[1:]
    ends = steps["estimate"] + np.interp(steps["time"], computed["time"].iloc[1:], distance)
    return np.clip(np.append(computed[end].iloc[0], ends), 0, 1)


def occupancy(
    curves: OccupancyCurves,
    state: Label | None = None,
    *,
    bands: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw the share of each group who are in each state, as up to 24 step curves.

    Each state has a colour, and each group a style of line. If one state is shown, the groups have
    the colours too.

    Args:
        curves: The result of ``js.multistate``.
        state: The label of the one state to show. By default they are all shown.
        bands: Whether to shade the pointwise confidence intervals; true by default. If a curve has
            many steps, the band's width is computed at 30 to 400 of them, and interpolated.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    table = curves.table(state)
    groups = series_of(table)
    states = table["state"].unique().tolist()
    count = len(groups) * len(states)
    if count > MOST_CURVES:
        raise InputError(
            f"There are {count} curves, and a plot can show {MOST_CURVES}. Choose one state, as in "
            f"js.plots.occupancy(curves, {states[0]!r})."
        )
    ylabel = "Share in state"
    if state is not None:
        ylabel += f": {states[0]}"
    xlabel = time_label(parse(curves.formula))
    ax = styled(ax, "Time" if xlabel in ("Stop", "Tstop", "End") else xlabel, ylabel)

    lines = {}
    for g, (group, steps) in enumerate(groups):
        # A time before any other gives the initial shares, even if there are transitions at 0.
        times = _band_times(steps["time"].unique(), len(curves.states)) if bands else np.zeros(0)
        with_errors = curves._of_group(group).occupancy([-np.inf, *times], state)
        for k, label in enumerate(states):
            rows = steps[steps["state"] == label]
            rows = rows.iloc[thinned(len(rows))]
            computed = with_errors[with_errors["state"] == label]
            series = k if state is None else g
            style = {**look(g if len(groups) > 1 else k), "color": color_of(series)}
            time = np.append(0.0, rows["time"])
            shares = np.append(computed["estimate"].iloc[0], rows["estimate"])
            (lines[k, g],) = ax.step(time, shares, where="post", **style)
            if bands:
                low, high = (_band_end(end, computed, rows) for end in ("lower", "upper"))
                band(ax, time, low, high, series, steps=True)
    ax.set(xlim=(0, None), ylim=(0, None))

    def name(k: int, g: int) -> str:
        parts = [_state_name(states[k]) if state is None else "", groups[g][0]]
        return ", ".join(filter(None, parts))

    # The curves of several states cross the whole of the axes, and leave a legend no room.
    legend(ax, {name(*place): lines[place] for place in sorted(lines)}, above=state is None)
    return ax
