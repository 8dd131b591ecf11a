"""Intervals and p-values for a table of estimates that are taken to be normal."""

import numpy as np

from jaxsurv.core.nonparametric.intervals import symmetric_interval
from jaxsurv.core.numerics.numpy_or_jax import two_sided_p_value
from jaxsurv.core.options import normal_quantile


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
        p_value = two_sided_p_value(z)
        if df is not None:
            from scipy.special import stdtr, stdtrit

            quantile, p_value = stdtrit(df, 0.5 + float(level) / 2), 2 * stdtr(df, -np.abs(z))
        factor = np.exp(quantile * se / estimate)
        on_log_scale = estimate / factor, estimate * factor
        lower, upper = np.where(
            is_positive, on_log_scale, symmetric_interval(estimate, se, quantile)
        )
    return {
        "estimate": estimate,
        "se": se,
        "lower": lower,
        "upper": upper,
        "z": z,
        "p_value": p_value,
    }
