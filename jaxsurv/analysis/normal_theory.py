"""Intervals and p-values for a table of estimates that are taken to be normal."""

import math

import numpy as np

from jaxsurv.core.options import normal_quantile


def two_sided_p(z: np.ndarray) -> np.ndarray:
    """P(|Z| > |z|) for each z. It does not use SciPy, which takes a while to import."""
    return np.array([math.erfc(abs(value) / math.sqrt(2)) for value in z])


def wald_columns(
    estimate: np.ndarray,
    se: np.ndarray,
    level: float,
    df: float | None = None,
    is_positive: np.ndarray | bool = False,
) -> dict[str, np.ndarray]:
    """The columns ``estimate``, ``se``, ``lower``, ``upper``, ``z`` and ``p_value``.

    With ``df``, the reference distribution is Student's t. Where an estimate ``is_positive``, its
    interval is formed on the log scale, and it has no test of 0.
    """
    quantile = normal_quantile(level)
    with np.errstate(all="ignore"):
        z = np.where((se > 0) & np.logical_not(is_positive), estimate / se, np.nan)
        p_value = two_sided_p(z)
        if df is not None:
            from scipy.special import stdtr, stdtrit

            quantile, p_value = stdtrit(df, 0.5 + float(level) / 2), 2 * stdtr(df, -np.abs(z))
        half = quantile * se
        factor = np.exp(half / estimate)
        lower = np.where(is_positive, estimate / factor, estimate - half)
        upper = np.where(is_positive, estimate * factor, estimate + half)
    ends = {"lower": lower, "upper": upper}
    return {"estimate": estimate, "se": se, **ends, "z": z, "p_value": p_value}
