"""Where an estimate goes, and how it varies, as pure functions of a population."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.arguments import checked_columns
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.estimator import Estimator, estimate, estimate_by_name
from jaxsurv.core.large_sample import GridData
from jaxsurv.core.numerics.linalg import definite_inverse, matmul, sandwich
from jaxsurv.core.problem import free_inverse
from jaxsurv.errors import InputError
from jaxsurv.theory.population import Population, linearise


class Theorem(NamedTuple):
    """The parts of Johnson's Theorem 1, which ``Limit`` explains."""

    theta0: Array
    H: Array
    V: Array
    W: Array
    cov: Array
    between_cohorts: Array  # the part of W that goes if the cohorts' sizes are fixed
    status: Array


def parameter_names(estimator: Estimator, covariates: list[str]) -> list[str]:
    """The names of the parameters that it estimates with those covariates. There must be one."""
    names = estimator.names(covariates)
    if not names:
        title = estimator.large_sample().title
        raise InputError(f"The {title} model needs a covariate: give x, or a truth for each arm.")
    return names


class _WeightedRows(NamedTuple):
    """A population as an ordinary data set, with a row for each mass."""

    time: Array
    event: Array
    x: Array  # (n, p)
    counts: Array


def _as_weighted_rows(data: GridData, real_times: bool) -> _WeightedRows:
    """Unless the estimator takes ``real_times``, a mass at a time of 0 or less is left out."""
    masses, times = data.masses(), data.times()
    usable = (times > 0) | real_times
    masses = jnp.where(usable[None, :] & (masses > 0), masses, 0.0)
    # A row of no mass gets a typical time, at which no family's derivatives overflow.
    typical_time = lax.stop_gradient(data.nodes[jnp.argmax(jnp.sum(data.deaths, axis=0))])
    time = jnp.where(masses > 0, times[None, :], typical_time)
    event = jnp.broadcast_to(jnp.arange(len(times)) < len(data.nodes), masses.shape)
    x = jnp.repeat(data.x, len(times), axis=0)
    return _WeightedRows(time.ravel(), event.ravel(), x, masses.ravel())


def fit_to_population(estimator: Estimator, data: GridData, fixed: Array | None) -> Estimate:
    """The limit of the estimate. Its model covariance is the limit of n times a fit's.

    ``fixed`` has each parameter's value, or NaN where it is free.
    """
    large_sample = estimator.large_sample()
    if large_sample.fit_to_grid is not None:
        return large_sample.fit_to_grid(data, fixed)
    rows = _as_weighted_rows(data, large_sample.real_times)
    if large_sample.columns_of is not None:
        own_columns = large_sample.columns_of(rows.time, rows.event, rows.x)
        return estimate(estimator, {**own_columns, "counts": rows.counts}, fixed)
    columns = checked_columns("time", rows.time, rows.x, event=rows.event, counts=rows.counts)
    return estimate_by_name(estimator, columns, rows.x, fixed)


def _from_scores(estimator: Estimator, population: Population, fixed: Array | None) -> Theorem:
    """For a likelihood that is a sum over rows, W is the second moment of a row's score."""
    large_sample, data = estimator.large_sample(), population.data
    assert large_sample.row_logliks is not None
    fit = fit_to_population(estimator, data, fixed)
    rows = _as_weighted_rows(data, large_sample.real_times)
    scores = jax.jacfwd(large_sample.row_logliks)(fit.params, rows.time, rows.event, rows.x)
    scores = scores.T.reshape(len(fit.params), *data.masses().shape)
    return Theorem(
        theta0=fit.params,
        H=fit.loglik + population.entropy,
        V=-fit.cov_model,
        W=population.second_moment(scores),
        cov=fit.cov_sandwich,
        between_cohorts=population.between_cohorts(scores),
        status=fit.status,
    )


def _from_equations(estimator: Estimator, population: Population, fixed: Array | None) -> Theorem:
    """For equations, V is the inverse of their expected Jacobian, and W their second moment."""
    row_equations, data = estimator.large_sample().row_equations, population.data
    assert row_equations is not None
    fit = fit_to_population(estimator, data, fixed)
    rows = _as_weighted_rows(data, estimator.large_sample().real_times)

    def expectation(params: Array) -> tuple[Array, Array]:
        equations = row_equations(params, rows.time, rows.event, rows.x)
        return matmul(equations, rows.counts), equations

    jacobian, equations = jax.jacfwd(expectation, has_aux=True)(fit.params)
    equations = equations.reshape(len(fit.params), *data.masses().shape)
    inverse, _ = free_inverse(jacobian, None if fixed is None else jnp.isnan(fixed), False)
    return Theorem(
        theta0=fit.params,
        H=fit.loglik,  # which is NaN
        V=jnp.where(fit.converged, inverse, jnp.nan),
        W=population.second_moment(equations),
        cov=fit.cov_sandwich,
        between_cohorts=population.between_cohorts(equations),
        status=fit.status,
    )


def _from_influence(estimator: Estimator, population: Population, fixed: Array | None) -> Theorem:
    """For any other estimator, the fit itself is differentiated in the masses.

    For Cox's model, that gives the covariance of Lin and Wei (1989).
    """

    def parameters(population: Population) -> tuple[Array, tuple[Array, Array]]:
        fit = fit_to_population(estimator, population.data, fixed)
        return fit.params, (fit.cov_model, fit.status)

    theta0, influence, cov, (cov_model, status) = linearise(parameters, population)
    # W is found from cov = V W V'. A held parameter has no influence, and gets a row of zeros in W
    # whatever stands on its diagonal here.
    is_held = jnp.diagonal(cov_model) == 0
    information, _ = definite_inverse(cov_model + jnp.diag(is_held.astype(cov_model.dtype)))
    return Theorem(
        theta0=theta0,
        H=jnp.full_like(theta0[0], jnp.nan),  # There is no full likelihood to set against truth's.
        V=-cov_model,
        W=sandwich(information, cov),
        cov=cov,
        between_cohorts=sandwich(information, population.between_cohorts(influence)),
        status=status,
    )


def theorem(estimator: Estimator, population: Population, fixed: Array | None) -> Theorem:
    """The estimate's limit and its covariance, whether or not the model holds."""
    if estimator.large_sample().row_equations is not None:
        return _from_equations(estimator, population, fixed)
    if estimator.large_sample().row_logliks is None:
        return _from_influence(estimator, population, fixed)
    return _from_scores(estimator, population, fixed)
