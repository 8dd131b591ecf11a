"""Write a formula once, for NumPy's arrays and for JAX's.

A simulation needs a statistic inside a trace. A result that is read once, such as a table of
intervals, needs it on NumPy arrays, where JAX would take longer to compile than NumPy to finish.
A formula that takes its functions from ``library_of`` serves both.
"""

import math
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.numerics.special import normal_tail

# An array of either library. A function returns the kind that it is given.
Values = TypeVar("Values", Array, np.ndarray)


def library_of(*arguments: object) -> ModuleType:
    """``jax.numpy`` if any argument is or holds a JAX array, traced or not, and otherwise NumPy."""
    if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(arguments)):
        return jnp
    return np


def upper_p_value(z: Values) -> Values:
    """1 - Phi(z): the one-sided p-value of a normal statistic whose large values are evidence."""
    if isinstance(z, Array):
        return normal_tail(z)
    # NumPy has no error function, and SciPy is slow to import.
    erfc = np.vectorize(math.erfc, otypes=[float])
    with np.errstate(invalid="ignore"):  # a NaN is passed on quietly
        return 0.5 * erfc(z * math.sqrt(0.5))


def two_sided_p_value(z: Values) -> Values:
    """2 (1 - Phi(|z|)): the two-sided p-value of a normal statistic."""
    return 2 * upper_p_value(abs(z))
