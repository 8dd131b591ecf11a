"""Plots in one colour-blind-safe style. Each takes an optional matplotlib ``ax`` and returns it."""

from jaxsurv.plots.coefficients import forest
from jaxsurv.plots.curves import fitted_survival, kaplan_meier, log_cumulative_hazard
from jaxsurv.plots.diagnostics import normal_scores, profile, residuals
from jaxsurv.plots.incidence import cumulative_incidence
from jaxsurv.plots.intervals import zipper
from jaxsurv.plots.occupancy import occupancy
from jaxsurv.plots.planning import power_curve
from jaxsurv.plots.schoenfeld import schoenfeld
from jaxsurv.plots.smooth import smooth
from jaxsurv.plots.studies import lollipop, nested_loop, performance
from jaxsurv.plots.style import COLORS

__all__ = [
    "COLORS",
    "cumulative_incidence",
    "fitted_survival",
    "forest",
    "kaplan_meier",
    "log_cumulative_hazard",
    "lollipop",
    "nested_loop",
    "normal_scores",
    "occupancy",
    "performance",
    "power_curve",
    "profile",
    "residuals",
    "schoenfeld",
    "smooth",
    "zipper",
]
