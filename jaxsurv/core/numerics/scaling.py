"""The working scale of a regression, on which tolerances mean the same for every data set."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.numerics.linalg import matmul


class Units(NamedTuple):
    """Working time is t/exp(log_time), and a working covariate is (x - center)/spread.

    A model that never changes the unit of time keeps another logarithmic shift in ``log_time``:
    Cox's has the mean of its offset there, and a glm the logarithm of its linear predictor's unit.
    """

    log_time: Array  # ()
    center: Array  # (p,)
    spread: Array  # (p,)


def center_and_spread(x: Array, mass: Array, centered: Array | bool = True) -> tuple[Array, Array]:
    """The centre and spread that bring each covariate within [-1, 1].

    Args:
        x: The covariates, as (p, n).
        mass: The rows' weights, as (n,).
        centered: Whether to centre, for all the covariates or for each. A model can be centred
            only if it has something, such as an intercept, that absorbs the shift.

    Returns:
        Each covariate's weighted mean, or 0 if it is not centred; and its largest distance from
        that. A covariate that would be 0 in every row gets an infinite spread, so that it is 0
        exactly and not rounding error blown up. The centre is not finite if any value is not.
    """
    x, mass = lax.stop_gradient((x, mass))  # An estimate does not depend on its working scale.
    # A product, and not a choice, so that a NaN shows even where the centre is 0.
    center = centered * matmul(x, mass) / jnp.sum(mass)
    spread = jnp.maximum(jnp.max(x, axis=1) - center, center - jnp.min(x, axis=1))
    is_constant = jnp.max(x, axis=1) == jnp.min(x, axis=1)
    vanishes = (is_constant & centered) | (spread == 0)
    return center, jnp.where(vanishes, jnp.inf, spread)


def working_covariates(x: Array, center: Array, spread: Array) -> Array:
    """Covariates (p, n) on the working scale."""
    return (x - center[:, None]) * (1 / spread)[:, None]
