"""The columns in which a table gives an estimate: estimate, se, lower and upper."""

import numpy as np
from numpy.typing import ArrayLike

from jaxsurv.core.nonparametric import intervals
from jaxsurv.core.nonparametric.kaplan_meier import survival_se
from jaxsurv.core.options import normal_quantile

Band = dict[str, np.ndarray]


def _columns(estimate: np.ndarray, se: np.ndarray, ends: tuple[np.ndarray, np.ndarray]) -> Band:
    lower, upper = ends
    return {"estimate": estimate, "se": se, "lower": lower, "upper": upper}


def of_survival(survival: ArrayLike, greenwood: ArrayLike, level: float, scale: str) -> Band:
    """For S and the variance of ln S. The error and the interval are NaN where S is 0."""
    survival, greenwood = np.asarray(survival), np.asarray(greenwood)
    ends = intervals.survival_interval(survival, np.sqrt(greenwood), normal_quantile(level), scale)
    return _columns(survival, survival_se(survival, greenwood), ends)


def of_probability(estimate: ArrayLike, se: ArrayLike, level: float, scale: str) -> Band:
    """For any probability and its error. One of 0 or 1 is its own interval."""
    estimate, se = np.asarray(estimate), np.asarray(se)
    ends = intervals.probability_interval(estimate, se, normal_quantile(level), scale)
    return _columns(estimate, se, ends)


def of_hazard(estimate: ArrayLike, se: ArrayLike, level: float) -> Band:
    """For a cumulative hazard, whose interval is formed on the log scale."""
    estimate, se = np.asarray(estimate), np.asarray(se)
    return _columns(estimate, se, intervals.hazard_interval(estimate, se, normal_quantile(level)))


def of_mean(estimate: ArrayLike, se: ArrayLike, level: float) -> Band:
    """For a mean or a difference, whose interval is symmetric."""
    estimate, se = np.asarray(estimate), np.asarray(se)
    ends = intervals.symmetric_interval(estimate, se, normal_quantile(level))
    return _columns(estimate, se, ends)
