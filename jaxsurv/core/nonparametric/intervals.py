"""Pointwise confidence intervals for a curve, on NumPy's arrays or JAX's.

Each is estimate -+ z se on some scale, with the error carried there by the delta method and the
ends carried back. ``z`` is the normal quantile, such as 1.96. Each function returns the lower ends
and the upper ends.
"""

import numpy as np

from jaxsurv.core.nonparametric.risk_sets import ratio
from jaxsurv.core.numerics.numpy_or_jax import Values, library_of

# The scales for a probability, under the names that R's survfit gives them.
SCALES = ("log", "log-log", "plain", "logit", "arcsin")


def symmetric_interval(estimate: Values, se: Values, z: float) -> tuple[Values, Values]:
    """The interval of a mean or a difference, on its own scale."""
    return estimate - z * se, estimate + z * se


def hazard_interval(hazard: Values, se: Values, z: float) -> tuple[Values, Values]:
    """The interval of a cumulative hazard H, on the log scale: H exp(-+ z se/H)."""
    factor = library_of(hazard, se).exp(z * ratio(se, hazard))
    return hazard / factor, hazard * factor


def _moved_on_scale(p: Values, shift: Values, scale: str) -> Values:
    """The probability that lies ``shift`` from p, measured in ln p and converted to that scale.

    On a scale g, that is the inverse of g at g(p) + p g'(p) shift.
    """
    xp = library_of(p, shift)
    if scale == "log":
        return p * xp.exp(shift)
    if scale == "log-log":  # g(p) = ln(-ln p)
        return p ** xp.exp(shift / xp.log(p))
    if scale == "plain":
        return p * (1 + shift)
    if scale == "logit":
        return 1 / (1 + (1 - p) / p * xp.exp(-shift / (1 - p)))
    angle = xp.arcsin(xp.sqrt(p)) + shift * xp.sqrt(p / (1 - p)) / 2  # g(p) = arcsin(sqrt p)
    return xp.sin(xp.clip(angle, 0, xp.pi / 2)) ** 2


def survival_interval(
    survival: Values, se_of_log: Values, z: float, scale: str
) -> tuple[Values, Values]:
    """The interval of S, from the standard error of ln S. It is NaN where S has fallen to 0."""
    xp = library_of(survival, se_of_log)

    def end(signed_z: float) -> Values:
        with np.errstate(all="ignore"):  # the scales are infinite at 0 and 1, which are set below
            moved = _moved_on_scale(survival, signed_z * se_of_log, scale)
        clipped = xp.where(survival > 0, xp.clip(moved, 0, 1), xp.nan)
        return xp.where(se_of_log == 0, survival, clipped)

    return end(-z), end(z)


def probability_interval(p: Values, se: Values, z: float, scale: str) -> tuple[Values, Values]:
    """The interval of a probability, from its own error. One of 0 or 1 is its own interval."""
    xp = library_of(p, se)
    inside = (p > 0) & (p < 1)
    lower, upper = survival_interval(p, se / xp.where(inside, p, 1.0), z, scale)
    return xp.where(inside, lower, p), xp.where(inside, upper, p)
