"""Cumulative incidence curves."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxsurv.analysis.nonparametric.cumulative_incidence import CumulativeIncidence
from jaxsurv.formulas.parsing import parse
from jaxsurv.plots.curves import series_of, thinned
from jaxsurv.plots.style import legend, look, styled
from jaxsurv.plots.words import title


def cumulative_incidence(
    curves: CumulativeIncidence, cause: Any = None, *, bands: bool = True, ax: Axes | None = None
) -> Axes:
    """A step curve for each group and cause, or for one cause, with pointwise bands."""
    table, formula, lines = curves.table(cause), parse(curves.formula), {}
    names = table["cause"].map(lambda c: title(c) if isinstance(c, str) else f"Cause {c}")
    label = "Cumulative incidence" + (f": {names[0].lower()}" if cause is not None else "")
    if cause is None:
        table["group"] = names + ", " + table["group"] if "group" in table else names
    ax = styled(ax, title(formula.shown(formula.outcome.time)), label)
    for i, (name, every) in enumerate(series_of(table)):
        rows = every.iloc[thinned(len(every))]
        time, share, low, high = (
            np.append(0.0, rows[k]) for k in ("time", "estimate", "lower", "upper")
        )
        (lines[name],) = ax.step(time, share, where="post", **look(i))
        if bands:
            ax.fill_between(
                time, low, high, step="post", color=look(i)["color"], alpha=0.13, linewidth=0
            )
    ax.set(xlim=(0, None), ylim=(0, None))
    legend(ax, lines)
    return ax
