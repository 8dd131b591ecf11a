"""The p-value of a statistic that is normal under the hypothesis."""

import math

import numpy as np


def two_sided_p(z: np.ndarray) -> np.ndarray:
    """The normal p-value."""
    return np.array([math.erfc(abs(value) / math.sqrt(2)) for value in z])
