"""What every maximum-likelihood fit shares: fixed parameters, covariances and the result."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.numerics.linalg import definite_inverse, matmul, sandwich
from jaxsurv.core.numerics.newton import REASONS, Expansion, Solution, Status, first_failure
from jaxsurv.core.numerics.scaling import Units


class Working(NamedTuple):
    """A fit on its working scale, where predictions keep their accuracy. Not a public interface."""

    theta: Array
    cov_model: Array
    cov_sandwich: Array
    units: Units
    reached: Array  # the last iterate, in the data's units
    loglik: Array  # at the last iterate
    step: Array  # in the order of ``reached``


class Estimate(NamedTuple):
    """A fit in the data's own units. Unless it converged, its estimates are NaN."""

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
        return self.status, REASONS


def cluster_meat(scores: Array, cluster: Array) -> Array:
    """The outer product of the scores (parameters, n), totalled within clusters first."""
    size = scores.shape[1]
    totals = jax.ops.segment_sum(scores.T, cluster, size)
    return jnp.where(jnp.all((cluster >= 0) & (cluster < size)), matmul(totals.T, totals), jnp.nan)


def hold(
    expand: Callable[[Array], Expansion], theta: Array, held: Array, free: Array | None
) -> Expansion:
    """The expansion with the parameters that are not ``free`` taken out of play."""
    if free is None:
        return expand(theta)
    at = expand(jnp.where(free, theta, held))
    identity = jnp.eye(free.shape[0], dtype=theta.dtype)
    information = jnp.where(free[:, None] & free[None, :], at.information, identity)
    return at._replace(score=jnp.where(free, at.score, 0.0), information=information)


def _inverse(at: Expansion, free: Array | None) -> tuple[Array, Array]:
    cov, definite = definite_inverse(at.information)
    return cov if free is None else jnp.where(free[:, None] & free[None, :], cov, 0.0), definite


def covariances(at: Expansion, free: Array | None, converged: Array) -> tuple[Array, Array]:
    """The inverse information and the sandwich, which are NaN unless the fit converged."""
    assert at.meat is not None
    cov = jnp.where(converged, _inverse(at, free)[0], jnp.nan)
    return cov, sandwich(cov, at.meat)


def conclude(
    at: Expansion, solution: Solution, free: Array | None
) -> tuple[Array, Array, Array, Array]:
    """From the expansion at the solver's end: one more step, both covariances, and the status."""
    assert at.meat is not None
    cov, definite = _inverse(at, free)
    step = jnp.sum(cov * at.score[None, :], axis=1)
    # At a maximum the steps shrink quadratically. Under separation they may be short, but stay so.
    last, before = (jnp.max(jnp.abs(s), initial=0.0) for s in (step, solution.step))
    creeping = (last > 0.3 * before) & (last > jnp.finfo(step.dtype).eps ** 0.32)
    doubt = first_failure((~definite, Status.SINGULAR), (creeping, Status.UNBOUNDED))
    status = jnp.where(solution.status == Status.CONVERGED, doubt, solution.status)
    converged = status == Status.CONVERGED
    cov = jnp.where(converged, cov, jnp.nan)
    return solution.theta + jnp.where(converged, step, 0.0), cov, sandwich(cov, at.meat), status


def report(
    params: Array, model: Array, robust: Array, status: Array, iterations: Array, working: Working
) -> Estimate:
    """An Estimate whose numbers are NaN unless the fit converged."""
    params, model, robust, value = (
        jnp.where(status == Status.CONVERGED, a, jnp.nan)
        for a in (params, model, robust, working.loglik)
    )
    return Estimate(params, model, robust, value, status, iterations, working)
