"""The shared look. It is set on each axes, so no global matplotlib setting changes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.container import Container
from numpy.typing import ArrayLike

# Okabe and Ito's palette. Line styles and markers repeat the distinction without colour.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_LINES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
MARKERS = "osD^vPX"
# A faint line behind the data, which marks a value to compare with.
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "linestyle": ":", "zorder": 1}
# A figure's size in inches, unless its content needs more height.
WIDTH = 6.4
HEIGHT = 4.2
# A 95% interval reaches so many standard errors to each side.
Z_95 = 1.96

# What a legend shows for a series: a line, say, or the parts of some error bars.
Handle = Artist | Container


def plain(text: object) -> str:
    """Text that matplotlib will show as it is. Between dollar signs it would read mathematics."""
    printable = "".join(character if character.isprintable() else " " for character in str(text))
    return printable.replace("$", r"\$")


def color_of(series: int) -> str:
    """The colour of a series, counting from 0."""
    return COLORS[series % len(COLORS)]


def look(series: int) -> dict[str, Any]:
    """A series' colour and line style, as keywords for matplotlib."""
    return {"color": color_of(series), "linestyle": _LINES[series % len(_LINES)]}


def marked(series: int) -> dict[str, Any]:
    """``look`` with a marker. Every other one is hollow, so that it shows over its neighbour."""
    style = {**look(series), "marker": MARKERS[series % len(MARKERS)]}
    if series % 2 == 1:
        return {**style, "markerfacecolor": "none", "markersize": 6}
    return {**style, "markersize": 4.5}


def band(
    ax: Axes, x: np.ndarray, low: ArrayLike, high: ArrayLike, series: int, steps: bool = False
) -> None:
    """Shade a series' confidence band. With ``steps``, each value holds until the next x."""
    color = color_of(series)
    ax.fill_between(
        x, low, high, step="post" if steps else None, color=color, alpha=0.13, linewidth=0
    )


def styled(ax: Axes | None, xlabel: str, ylabel: str, height: float = HEIGHT) -> Axes:
    """``ax`` with its labels and a light grid. If it is None, a figure of that height is made."""
    if ax is None:
        # pyplot chooses a display, which a caller who brings the axes may not have or want.
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(WIDTH, height), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92", linewidth=0.6)
    ax.set_axisbelow(True)
    ax.set(xlabel=plain(xlabel), ylabel=plain(ylabel))
    return ax


def legend(ax: Axes, entries: Mapping[str, Handle], above: bool = False) -> None:
    """A legend of the entries whose label is not empty, if there are any.

    It goes inside the axes, or ``above`` them where the data leave no room.
    """
    labelled = {plain(label): handle for label, handle in entries.items() if label}
    if not labelled:
        return
    style: dict[str, Any] = {"edgecolor": "0.9", "fontsize": "small", "handlelength": 3}
    if above:
        style.update(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    ax.legend(list(labelled.values()), list(labelled), **style)
