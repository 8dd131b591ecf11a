"""Plots in one colour-blind-safe style. Each takes an optional matplotlib ``ax`` and returns it."""

from jaxsurv.plots.curves import fitted_survival, kaplan_meier, log_cumulative_hazard
from jaxsurv.plots.diagnostics import normal_scores, profile, residuals
from jaxsurv.plots.style import COLORS
from jaxsurv.plots.summaries import forest, performance

__all__ = [
    "COLORS",
    "fitted_survival",
    "forest",
    "kaplan_meier",
    "log_cumulative_hazard",
    "normal_scores",
    "performance",
    "profile",
    "residuals",
]
