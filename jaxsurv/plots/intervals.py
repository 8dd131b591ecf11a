"""The zip plot: every replicate's interval, in order of how far it is from the truth."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxsurv.errors import InputError, one_of
from jaxsurv.plots.style import Z_95, plain, styled
from jaxsurv.plots.words import setting
from jaxsurv.simulation.results import Results
from jaxsurv.simulation.targets import Target

_MOST_PANELS = 24
_MOST_INTERVALS = 2000  # in one panel, which has no room to show more
# One is light and the other dark, so that they differ in grey too.
_COVERS = "#9CCBE8"
_MISSES = "#8C3400"


class _Panel(NamedTuple):
    """One method in one cell of the grid."""

    labels: dict[str, Any]
    # "lower", "upper" and "truth", and the estimate as "mean" if there is one. Each has a value for
    # every replicate that did not fail.
    replicates: dict[str, np.ndarray]

    def truth_varies(self) -> bool:
        """Whether the replicates have different truths, which the plot must then subtract."""
        return len(set(self.replicates["truth"])) > 1


def _distance_from_truth(replicates: dict[str, np.ndarray]) -> np.ndarray:
    """How far the truth is from each estimate, in units of the interval's reach on that side.

    For a Wald interval this is proportional to |z|, and it serves a lopsided interval too.
    """
    low, high, truth = replicates["lower"], replicates["upper"], replicates["truth"]
    with np.errstate(all="ignore"):  # An interval may be infinite, or have no width.
        estimate = replicates["mean"] if "mean" in replicates else (low + high) / 2
        reach = np.where(truth > estimate, high - estimate, estimate - low)
        return np.abs(truth - estimate) / reach


def _mark_coverage(ax: Axes, covers: np.ndarray) -> None:
    """Write the coverage, and draw its Monte Carlo interval as two dashed lines."""
    coverage = covers.mean()
    margin = Z_95 * np.sqrt(coverage * (1 - coverage) / len(covers))
    for end in (coverage - margin, coverage + margin):
        ax.axhline(100 * end, color="black", linewidth=0.6, linestyle="--")
    ax.text(0.98, 0.02, f"{coverage:.1%} cover", transform=ax.transAxes, ha="right", size="small")


def _draw(ax: Axes, panel: _Panel) -> None:
    """Stack a panel's intervals, with those that miss the truth by the most on top."""
    low, high, truth = (panel.replicates[name] for name in ("lower", "upper", "truth"))
    count = len(truth)
    if count == 0:
        ax.text(0.5, 0.5, "Every replicate failed", transform=ax.transAxes, ha="center")
        return
    covers = (low <= truth) & (truth <= high)
    order = np.lexsort((_distance_from_truth(panel.replicates), ~covers))
    ranks = np.unique(np.linspace(0, count - 1, min(count, _MOST_INTERVALS)).round().astype(int))
    shown = order[ranks]

    ends = np.array([low[shown], high[shown]])
    if panel.truth_varies():
        ends, target = ends - truth[shown], 0.0
    else:
        target = truth[0]
    # An infinite end is drawn as far as the farthest finite one.
    finite = np.append(ends[np.isfinite(ends)], target)
    left, right = np.clip(ends, finite.min(), finite.max())
    centiles = 100 * (ranks + 0.5) / count
    colors = np.where(covers[shown], _COVERS, _MISSES).tolist()
    # As vectors, thousands of lines would make a PDF slow to open.
    ax.hlines(centiles, left, right, colors=colors, linewidth=0.6, rasterized=True)
    ax.axvline(target, color="black", linewidth=0.8)
    _mark_coverage(ax, covers)


def _chosen(panels: list[_Panel], where: Mapping[str, object]) -> list[_Panel]:
    """The panels that have all the labels in ``where``."""
    for name, value in where.items():
        one_of("column in where", name, panels[0].labels)
        one_of(name, value, dict.fromkeys(panel.labels[name] for panel in panels))
        panels = [panel for panel in panels if panel.labels[name] == value]
    if len(panels) > _MOST_PANELS:
        raise InputError(
            f"There are {len(panels)} panels. Choose up to {_MOST_PANELS} with where=."
        )
    return panels


def _new_axes(panels: list[_Panel]) -> Axes | np.ndarray:
    """A new figure's axes: a column for each method, or up to four columns for a single method."""
    import matplotlib.pyplot as plt

    methods = len({panel.labels.get("method") for panel in panels})
    columns = methods if methods > 1 else min(len(panels), 4)
    rows = math.ceil(len(panels) / columns)
    size = (max(4.5, 0.6 + 2.5 * columns), 0.7 + 2.4 * rows)
    _, axes = plt.subplots(
        rows, columns, figsize=size, sharex="row", sharey=True, layout="constrained"
    )
    for spare in np.ravel(axes)[len(panels) :]:
        spare.set_visible(False)
    return axes


def _label_axes(ax: Axes, panel: _Panel, level: float) -> None:
    xlabel = f"{100 * level:g}% interval"
    if panel.truth_varies():
        xlabel += " less the truth"
    place = ax.get_subplotspec()
    is_leftmost = place is None or place.is_first_col()
    styled(ax, xlabel, "Centile of |z|" if is_leftmost else "")
    ax.grid(False)


def zipper(
    results: Results,
    estimate: str | None = None,
    truth: ArrayLike | Callable[..., float] | Mapping[str, object] | None = None,
    *,
    where: Mapping[str, object] | None = None,
    ax: Axes | np.ndarray | None = None,
    **outputs: Any,
) -> Axes | np.ndarray:
    """Draw the zip plot of Morris, White and Crowther (2019), a panel for each cell and method.

    Each replicate's interval is a horizontal line. They are stacked by how far they are from the
    truth, and those that miss it are dark. The dashed lines are a 95% Monte Carlo interval for the
    coverage.

    Args:
        results: The result of ``js.simulate``.
        estimate: The name of the output that is the estimate; "estimate" by default.
        truth: A number, one number for each cell, the name of a grid column or an output, or a
            function of the grid's values. For methods with different aims, a dict of those by
            method. It must be given.
        where: The labels of the panels to show, as in ``{"n": 100, "method": "Cox"}``. By default
            they are all shown, and there may be up to 24.
        ax: The axes to draw on, as an array if there are several panels. By default a new figure
            is made.
        **outputs: The keywords of ``Results.summary`` that say what the interval is: ``se``, the
            name of the standard error; or ``interval``, the names of its two ends; and ``level``,
            which is 0.95 by default.

    Returns:
        The axes, or an array of them if there are several panels.
    """
    target = Target(estimate, truth, **outputs)
    panels = [_Panel(labels, replicates) for labels, replicates in results._intervals(target)]
    if not panels:
        raise InputError("A zip plot needs truth=, and outputs with an se or an interval.")
    panels = _chosen(panels, where or {})
    if ax is None:
        ax = _new_axes(panels)
    every_axes = np.ravel(np.asarray(ax, object))
    if len(every_axes) < len(panels):
        raise InputError(
            f"There are {len(panels)} panels. Give as many axes, or choose with where=."
        )

    # A title names only the labels that tell the panels apart.
    differing = [name for name in panels[0].labels if len({p.labels[name] for p in panels}) > 1]
    for axes, panel in zip(every_axes, panels, strict=False):
        _label_axes(axes, panel, target.level)
        _draw(axes, panel)
        heading = setting({name: panel.labels[name] for name in differing})
        axes.set_title(plain(heading), size="medium")
        axes.set(ylim=(0, 100), yticks=[5, 50, 95])
    return ax
