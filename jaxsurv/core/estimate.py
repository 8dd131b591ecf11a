"""What a fit returns, in the data's own units and on its working scale."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.numerics.newton import REASONS, Status
from jaxsurv.core.numerics.scaling import Units


class Working(NamedTuple):
    """A fit on its working scale, where predictions keep their accuracy. Not a public interface.

    Unlike the ``Estimate``, it says where the search stopped even if the fit failed.
    """

    theta: Array
    cov_model: Array
    cov_sandwich: Array
    units: Units
    reached: Array  # the last iterate, in the data's units
    loglik: Array  # at the last iterate
    step: Array  # the last one, in the order of ``reached``: it shows what was still moving


class Estimate(NamedTuple):
    """A fit with k parameters, in the data's own units. Unless it converged, its numbers are NaN.

    Attributes:
        params: The estimates, (k,).
        cov_model: The inverse of the information, (k, k). A fixed parameter's row is 0.
        cov_sandwich: The sandwich covariance, (k, k), which does not need the model to be right.
        loglik: The log-likelihood, or the log partial likelihood, at the estimate.
        status: How the fit ended, as the value of a ``Status``.
        iterations: How many times Newton's method evaluated the likelihood.
        working: For the library's own use.
    """

    params: Array
    cov_model: Array
    cov_sandwich: Array
    loglik: Array
    status: Array
    iterations: Array
    working: Working

    @property
    def converged(self) -> Array:
        """Whether the status is CONVERGED."""
        return self.status == Status.CONVERGED

    @property
    def se_model(self) -> Array:
        """Standard errors from the inverse information."""
        return jnp.sqrt(jnp.diagonal(self.cov_model, axis1=-2, axis2=-1))

    @property
    def se_sandwich(self) -> Array:
        """Standard errors from the sandwich."""
        return jnp.sqrt(jnp.diagonal(self.cov_sandwich, axis1=-2, axis2=-1))

    def _failure(self) -> tuple[Array, dict[int, str]]:
        """The code that a study reads to count a failed replicate, and the meaning of each."""
        return self.status, REASONS
