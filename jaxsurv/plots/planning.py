"""A planned study's power."""

import numpy as np
from matplotlib.axes import Axes

from jaxsurv.plots.style import GUIDE, look, marked, plain, styled
from jaxsurv.plots.words import title
from jaxsurv.theory.plan import Power

# This marks our curves among the lines of the axes, so that a later plan can count them.
_CURVE_ID = "power"


def power_curve(plan: Power, label: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the power against the number of subjects, up to twice the plan's, which is marked.

    To compare plans, draw each on the same axes with a ``label``.

    Args:
        plan: The result of ``js.power``.
        label: The plan's name in the legend. By default it is the name of its test.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    ax = styled(ax, "Subjects in all arms", "Power")
    earlier_plans = sum(line.get_gid() == _CURVE_ID for line in ax.lines)
    n = np.linspace(0.02, 2, 200) * plan.n
    text = f"{label or title(plan._test)}: {plan.power:.1%} with {plan.n:,g}"
    ax.plot(n, plan._power_with(n), label=plain(text), gid=_CURVE_ID, **look(earlier_plans))
    ax.plot(np.array([1, 1, 0]) * plan.n, np.array([0, 1, 1]) * plan.power, **GUIDE)
    ax.plot(plan.n, plan.power, **marked(earlier_plans))
    _, right_so_far = ax.get_xlim()
    right = max(n[-1], right_so_far) if earlier_plans else n[-1]
    ax.set(xlim=(0, right), ylim=(0, 1.02))
    ax.legend(loc="lower right", edgecolor="0.9", fontsize="small", handlelength=3)
    return ax
