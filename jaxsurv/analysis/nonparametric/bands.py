"""Pointwise intervals for a probability."""

from typing import Any

import numpy as np

from jaxsurv.core.options import normal_quantile

INTERVALS = ("log", "log-log", "plain", "logit", "arcsin")


def interval(s: np.ndarray, se_log: np.ndarray, z: float, kind: str) -> np.ndarray:
    """The lower and upper ends, formed on one of R's scales. They are NaN where S is 0."""
    half = np.array([[-z], [z]]) * se_log
    with np.errstate(all="ignore"):
        if kind == "log":
            ends = s * np.exp(half)
        elif kind == "log-log":
            ends = s ** np.exp(half / np.log(s))
        elif kind == "plain":
            ends = s * (1 + half)
        elif kind == "logit":
            ends = 1 / (1 + (1 - s) / s * np.exp(-half / (1 - s)))
        else:
            angle = np.arcsin(np.sqrt(s)) + half * np.sqrt(s / (1 - s)) / 2
            ends = np.sin(np.clip(angle, 0, np.pi / 2)) ** 2
    return np.where(se_log == 0, s, np.where(s > 0, np.clip(ends, 0, 1), np.nan))


def of_probability(estimate: np.ndarray, se: np.ndarray, level: float, kind: str) -> dict[str, Any]:
    """A table's columns. A probability of 0 or 1 is its own interval."""
    inside = (estimate > 0) & (estimate < 1)
    ends = interval(estimate, se / np.where(inside, estimate, 1.0), normal_quantile(level), kind)
    lower, upper = np.where(inside, ends, estimate)
    return {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
