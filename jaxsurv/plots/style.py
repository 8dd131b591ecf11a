"""The shared look. It is set on each axes, so no global matplotlib setting changes."""

from typing import Any

from matplotlib.axes import Axes

# Okabe and Ito's palette. Line styles and markers repeat the distinction without colour.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_LINES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
MARKERS = "osD^vPX"
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "linestyle": ":", "zorder": 1}


def plain(text: Any) -> str:
    """Text that matplotlib will show as it is, never as mathematics."""
    return "".join(c if c.isprintable() else " " for c in str(text)).replace("$", r"\$")


def look(i: int) -> dict[str, Any]:
    """The colour and line style of series i."""
    return {"color": COLORS[i % len(COLORS)], "linestyle": _LINES[i % len(_LINES)]}


def marked(i: int) -> dict[str, Any]:
    """The same with a marker. Every other one is hollow, so that it shows over its neighbour."""
    hollow = {"markerfacecolor": "none", "markersize": 6} if i % 2 else {"markersize": 4.5}
    return {**look(i), "marker": MARKERS[i % len(MARKERS)], **hollow}


def styled(ax: Axes | None, xlabel: str, ylabel: str, height: float = 4.2) -> Axes:
    """``ax``, or a new figure's axes, with labels and light furniture."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.4, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92", linewidth=0.6)
    ax.set_axisbelow(True)
    ax.set(xlabel=plain(xlabel), ylabel=plain(ylabel))
    return ax


def legend(ax: Axes, entries: dict[str, Any], above: bool = False) -> None:
    """A legend for the labelled entries, if there are any."""
    shown = {plain(label): handle for label, handle in entries.items() if label}
    place: dict[str, Any] = {"edgecolor": "0.9", "fontsize": "small", "handlelength": 3}
    if above:
        place.update(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    if shown:
        ax.legend(list(shown.values()), list(shown), **place)
