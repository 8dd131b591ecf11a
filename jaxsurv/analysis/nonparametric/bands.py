"""Pointwise errors and intervals for a Kaplan-Meier curve."""

from typing import Any

import numpy as np

from jaxsurv.analysis.ordering import steps_until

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


def jackknife_variance(curve: Any, rows: dict[str, np.ndarray], factor: np.ndarray) -> np.ndarray:
    """At each time, the sum of (w U)^2, where U adds up factor (dN - Y d/r) for one subject.

    With factor 1/(r - d) this is the robust variance of ln S; with 1/r, that of the hazard.
    """
    size, square = len(curve.time), rows["weights"] ** 2
    expected = np.divide(curve.events, curve.at_risk, np.zeros(size), where=curve.at_risk > 0)
    g = np.append(0.0, np.cumsum(factor * expected))
    left = steps_until(curve.time, rows["time"])
    came = steps_until(curve.time, rows["entry"]) if "entry" in rows else np.zeros_like(left)
    final = rows["event"] * np.append(0.0, factor)[left] - g[left] + g[came]

    def so_far(index: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.cumsum(np.bincount(index, square * values, size + 1))[1:]

    m0, m1, m2 = (so_far(came, g[came] ** k) - so_far(left, g[came] ** k) for k in range(3))
    return np.maximum(so_far(left, final**2) + g[1:] ** 2 * m0 - 2 * g[1:] * m1 + m2, 0.0)
