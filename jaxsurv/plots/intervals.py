"""The zip plot: every replicate's interval, in order of how far it is from the truth."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxsurv.errors import InputError, one_of
from jaxsurv.plots.style import plain, styled
from jaxsurv.plots.words import setting
from jaxsurv.simulation.results import Results
from jaxsurv.simulation.targets import Target

_MOST_PANELS, _MOST_INTERVALS = 24, 2000
_COVERS, _MISSES = "#9CCBE8", "#8C3400"  # light and dark, so that they differ in grey too


def _draw(ax: Axes, found: dict[str, np.ndarray]) -> None:
    low, high, truth = found["lower"], found["upper"], found["truth"]
    centre, count = found.get("mean", (low + high) / 2), len(truth)
    if count == 0:
        ax.text(0.5, 0.5, "Every replicate failed", transform=ax.transAxes, ha="center")
        return
    with np.errstate(all="ignore"):  # in units of the interval's reach towards the truth
        distance = np.abs(truth - centre) / np.where(truth > centre, high - centre, centre - low)
    covers, varies = (low <= truth) & (truth <= high), np.ptp(truth) > 0
    order = np.lexsort((distance, ~covers))
    ranks = np.unique(np.linspace(0, count - 1, min(count, _MOST_INTERVALS)).round().astype(int))
    ends = np.array([low, high])[:, order[ranks]] - varies * truth[order[ranks]]
    finite = np.append(ends[np.isfinite(ends)], truth[0] * (not varies))
    colors = np.where(covers[order[ranks]], _COVERS, _MISSES).tolist()
    low, high = np.clip(ends, finite.min(), finite.max())
    ax.hlines(100 * (ranks + 0.5) / count, low, high, colors=colors, linewidth=0.6, rasterized=True)
    ax.axvline(0 if varies else truth[0], color="black", linewidth=0.8)
    share = covers.mean()
    half = 1.96 * np.sqrt(share * (1 - share) / count)
    for end in (share - half, share + half):
        ax.axhline(100 * end, color="black", linewidth=0.6, linestyle="--")
    ax.text(0.98, 0.02, f"{share:.1%} cover", transform=ax.transAxes, ha="right", size="small")


def zipper(
    results: Results,
    estimate: str | None = None,
    truth: Any = None,
    *,
    where: dict[str, Any] | None = None,
    ax: Any = None,
    **outputs: Any,
) -> Any:
    """Morris, White and Crowther's zip plot, with a panel for each cell and method.

    Intervals that miss the truth are dark. The dashed lines are a 95% Monte Carlo interval for the
    coverage. ``where`` chooses panels, as in ``{"n": 100, "method": "Cox"}``, and the other
    arguments are those of ``Results.summary``. For several panels, ``ax`` is an array.
    """
    panels = list(results._intervals(Target(estimate, truth, **outputs)))
    if not panels:
        raise InputError("A zip plot needs truth=, and outputs with an se or an interval.")
    for name, value in (where or {}).items():
        one_of("column in where", name, panels[0][0])
        one_of(name, value, dict.fromkeys(labels[name] for labels, _ in panels))
        panels = [(labels, found) for labels, found in panels if labels[name] == value]
    if len(panels) > _MOST_PANELS:
        raise InputError(
            f"There are {len(panels)} panels. Choose up to {_MOST_PANELS} with where=."
        )
    varying = [k for k in panels[0][0] if len({labels[k] for labels, _ in panels}) > 1]
    if ax is None:
        import matplotlib.pyplot as plt

        methods = len({labels.get("method") for labels, _ in panels})
        columns = methods if methods > 1 else min(len(panels), 4)
        rows = -(-len(panels) // columns)
        size = max(4.5, 0.6 + 2.5 * columns), 0.7 + 2.4 * rows
        layout: dict[str, Any] = {"sharex": "row", "sharey": True, "layout": "constrained"}
        ax = plt.subplots(rows, columns, figsize=size, **layout)[1]
        for spare in np.ravel(ax)[len(panels) :]:
            spare.set_visible(False)
    elif np.size(ax) < len(panels):
        raise InputError(
            f"There are {len(panels)} panels. Give as many axes, or choose with where=."
        )
    for axes, (labels, found) in zip(np.ravel(ax), panels, strict=False):
        place, varies = axes.get_subplotspec(), len(set(found["truth"])) > 1
        xlabel = f"{100 * outputs.get('level', 0.95):g}% interval" + " less the truth" * varies
        first = place is None or place.is_first_col()
        styled(axes, xlabel, "Centile of |z|" * first).grid(False)
        _draw(axes, found)
        axes.set_title(plain(setting({k: labels[k] for k in varying})), size="medium")
        axes.set(ylim=(0, 100), yticks=[5, 50, 95])
    return ax
