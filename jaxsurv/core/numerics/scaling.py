"""The working scale of a regression, on which tolerances mean the same for every data set."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.numerics.linalg import matmul


class Units(NamedTuple):
    """Working time is t/exp(log_time); a working covariate is (x - center)/spread."""

    log_time: Array
    center: Array
    spread: Array


def center_and_spread(x: Array, mass: Array, centered: Array | bool = True) -> tuple[Array, Array]:
    """Each covariate's mean and largest deviation. A constant gets an infinite spread.

    The centre is not finite if any value is not.
    """
    x, mass = lax.stop_gradient((x, mass))
    center = centered * matmul(x, mass) / jnp.sum(mass)
    spread = jnp.maximum(jnp.max(x, axis=1) - center, center - jnp.min(x, axis=1))
    constant = (jnp.max(x, axis=1) == jnp.min(x, axis=1)) & centered | (spread == 0)
    return center, jnp.where(constant, jnp.inf, spread)


def working_covariates(x: Array, center: Array, spread: Array) -> Array:
    """Covariates (p, n) on the working scale."""
    return (x - center[:, None]) * (1 / spread)[:, None]
