"""The working scale of a model whose parameters are the coefficients of one linear predictor.

Each working covariate is (x - center)/spread, which lies within [-1, 1]. The solver's tolerances
then mean the same whatever the covariates' units, and the intercept is nearly uncorrelated with
the slopes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.numerics.scaling import center_and_spread, working_covariates


class Scale(NamedTuple):
    """How the working coefficients stand to the reported ones. An intercept comes first."""

    center: Array
    spread: Array  # infinite for a constant covariate, whose working values are then 0
    intercept: bool

    def design(self, x: Array) -> Array:
        """The working design matrix (coefficients, n), from covariates (p, n)."""
        covariates = working_covariates(x, self.center, self.spread)
        if self.intercept:
            return jnp.pad(covariates, ((1, 0), (0, 0)), constant_values=1.0)
        return covariates

    def to_natural(self, theta: Array, fixed: Array | None = None) -> tuple[Array, Array]:
        """The reported coefficients, and their Jacobian in ``theta``; a vector if it is diagonal.

        ``fixed`` matters only for a constant covariate, whose working coefficient says nothing.
        """
        if not self.intercept:
            return theta / self.spread, 1 / self.spread
        slopes = theta[1:] / self.spread
        if fixed is not None:
            slopes = jnp.where(jnp.isnan(fixed[1:]), slopes, fixed[1:])
        intercept = theta[0] - jnp.sum(slopes * self.center)
        first_row = jnp.pad(-self.center / self.spread, (1, 0), constant_values=1.0)
        other_rows = jnp.pad(jnp.diag(1 / self.spread), ((0, 0), (1, 0)))
        jacobian = jnp.concatenate([first_row[None, :], other_rows])
        return jnp.concatenate([intercept[None], slopes]), jacobian

    def to_working(self, params: Array) -> Array:
        """The inverse of ``to_natural``. A NaN among the slopes counts as 0."""
        slopes = params[1:] if self.intercept else params
        slopes = jnp.where(jnp.isnan(slopes), 0.0, slopes)
        working = slopes * jnp.where(jnp.isinf(self.spread), 0.0, self.spread)
        if not self.intercept:
            return working
        return jnp.concatenate([(params[0] + jnp.sum(slopes * self.center))[None], working])

    def start_and_free(
        self, default: Array, fixed: Array | None, start: Array | None
    ) -> tuple[Array, Array | None]:
        """A problem's ``start`` and ``free``: the ``default``, but for what the user has given."""
        theta = default
        for given in (start, fixed):
            if given is not None:
                theta = jnp.where(jnp.isnan(given), theta, self.to_working(given))
        return theta, None if fixed is None else jnp.isnan(fixed)


def scale_with_intercept(x: Array, mass: Array, intercept: bool, fixed: Array | None) -> Scale:
    """The scale for covariates (p, n) of that weight, in a model that may have an intercept.

    Centring moves the intercept, so it is done only if there is one that is free to move.
    """
    centered = intercept and (fixed is None or jnp.isnan(fixed[0]))
    return Scale(*center_and_spread(x, mass, centered), intercept)


def scale_with_baseline(x: Array, mass: Array) -> Scale:
    """The scale for a model with no intercept, whose baseline hazard absorbs the centring."""
    return Scale(*center_and_spread(x, mass), intercept=False)
