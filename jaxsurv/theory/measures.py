"""The bias, standard errors and coverage at a sample size n that follow from a normal limit."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxsurv.core.options import known_number, normal_quantile


class Scale(NamedTuple):
    """A scale on which intervals are formed."""

    back: Callable[[np.ndarray], np.ndarray]  # to the quantity itself
    slope: Callable[[np.ndarray], np.ndarray]  # the size of the derivative of ``back``


PLAIN = Scale(back=lambda value: value, slope=np.ones_like)
LOG = Scale(back=np.exp, slope=np.exp)
# From ln H to the survival probability, exp(-H).
LOG_HAZARD = Scale(back=lambda v: np.exp(-np.exp(v)), slope=lambda v: np.exp(v - np.exp(v)))


class NormalLimit(NamedTuple):
    """Where some estimates go, and their standard errors at n = 1."""

    value: np.ndarray
    se_model: np.ndarray  # as the model reports them
    se_true: np.ndarray


def root_of(n: float) -> float:
    """The square root of a sample size, once that is checked."""
    return math.sqrt(known_number("n", n, positive=True))


def coverage_of(bias: ArrayLike, limit: NormalLimit, level: float) -> np.ndarray:
    """How often the model's interval covers a value. ``bias`` is sqrt(n) (limit - that value)."""
    from scipy.special import ndtr

    half_width = normal_quantile(level) * limit.se_model
    with np.errstate(all="ignore"):  # A held parameter has no error, and a coverage of NaN.
        upper, lower = (half_width - bias) / limit.se_true, (-half_width - bias) / limit.se_true
        return ndtr(upper) - ndtr(lower)


def measures(
    limit: NormalLimit, true_value: np.ndarray, scale: Scale, n: float, level: float
) -> dict[str, np.ndarray]:
    """The columns of a table. ``limit`` and ``true_value`` are on the intervals' ``scale``."""
    root_n = root_of(n)
    with np.errstate(all="ignore"):
        return {
            "limit": scale.back(limit.value),
            "true_value": scale.back(true_value),
            "bias": scale.back(limit.value) - scale.back(true_value),
            "se_sandwich": scale.slope(limit.value) * limit.se_true / root_n,
            "se_model": scale.slope(limit.value) * limit.se_model / root_n,
            "coverage": coverage_of(0.0, limit, level),
            "coverage_of_truth": coverage_of(root_n * (limit.value - true_value), limit, level),
        }
