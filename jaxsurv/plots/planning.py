"""A planned study's power."""

import numpy as np
from matplotlib.axes import Axes

from jaxsurv.plots.style import GUIDE, look, marked, plain, styled
from jaxsurv.plots.words import title
from jaxsurv.theory.plan import Power


def power_curve(plan: Power, label: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The power against the number of subjects, with the plan's own marked.

    To compare plans, draw each on the same axes with a ``label``.
    """
    ax = styled(ax, "Subjects in all arms", "Power")
    series = sum(line.get_gid() == "power" for line in ax.lines)
    n = np.linspace(0.02, 2, 200) * plan.n
    text = f"{label or title(plan._test)}: {plan.power:.1%} with {plan.n:,g}"
    ax.plot(n, plan._law.power(n), label=plain(text), gid="power", **look(series))
    ax.plot([plan.n, plan.n, 0], [0, plan.power, plan.power], **GUIDE)
    ax.plot(plan.n, plan.power, **marked(series))
    ax.set(xlim=(0, max(n[-1], ax.get_xlim()[1] * bool(series))), ylim=(0, 1.02))
    ax.legend(loc="lower right", edgecolor="0.9", fontsize="small", handlelength=3)
    return ax
