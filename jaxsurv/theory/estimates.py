"""Where an estimate goes, and how it varies, as pure functions of a population."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv import core
from jaxsurv.core.coefficients import scale_with_baseline
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.nonparametric.risk_sets import ratio
from jaxsurv.core.numerics.linalg import gram, matmul, sandwich
from jaxsurv.core.numerics.newton import Expansion, Status, first_failure
from jaxsurv.core.numerics.scaling import Units
from jaxsurv.core.parametric.family import Family, to_clock
from jaxsurv.core.parametric.likelihood import Rows, row_loglik
from jaxsurv.core.parametric.units import working_order
from jaxsurv.core.problem import Examination, Problem, solve
from jaxsurv.theory.population import Population, influence


class Theorem(NamedTuple):
    """The parts of Theorem 1."""

    theta0: Array
    H: Array
    V: Array
    W: Array
    cov: Array
    between: Array  # the part of W that goes if the cohorts' sizes are fixed
    status: Array


def _as_rows(people: Population, family: Family) -> tuple[Array, Array, Array, Array]:
    """Times, events, covariates and counts. A mass that the family cannot fit is left out."""
    masses, times = people.masses(), people.times()
    usable = (times > 0) | (family.support == "real")
    masses = jnp.where(usable[None, :] & (masses > 0), masses, 0.0)
    typical = lax.stop_gradient(people.grid.time[jnp.argmax(jnp.sum(people.deaths, axis=0))])
    event = jnp.broadcast_to(jnp.arange(len(times)) < len(people.grid.time), masses.shape)
    time = jnp.where(masses > 0, times[None, :], typical)
    return time.ravel(), event.ravel(), jnp.repeat(people.x, len(times), axis=0), masses.ravel()


def family_fit(people: Population, family: Family, fixed: Any) -> Estimate:
    """The population is a weighted data set, which the ordinary code fits."""
    time, event, x, counts = _as_rows(people, family)
    return core.fit(time, event, x, family=family, counts=counts, fixed=fixed)


def linear_predictor(family: Family, theta: Array, x: Array) -> tuple[Array, ...]:
    """eta for rows ``x``, and then the family's own parameters."""
    ordered, p = working_order(family, theta), x.shape[1]
    return ordered[0] + matmul(x, ordered[1 : 1 + p]), *ordered[1 + p :]


def family_theorem(people: Population, family: Family, fixed: Any) -> Theorem:
    """Johnson's theorem, with covariates."""
    fit, (time, event, x, _) = family_fit(people, family, fixed), _as_rows(people, family)
    rows = Rows(to_clock(family, time), event, None)
    scores = jax.jacfwd(lambda theta: row_loglik(family, rows, *linear_predictor(family, theta, x)))
    each = scores(fit.params).T.reshape(len(fit.params), *people.masses().shape)
    w, between = people.second_moment(each), people.between_cohorts(each)
    h = fit.loglik + people.entropy
    return Theorem(fit.params, h, -fit.cov_model, w, fit.cov_sandwich, between, fit.status)


def _risk_sets(beta: Array, x: Array, at_risk: Array) -> tuple[Array, Array, Array]:
    """Each row's risk at each time, their total, and the mean of x (p, rows) under them."""
    risk = jnp.exp(matmul(beta, x))[:, None] * at_risk
    total = jnp.sum(risk, axis=0)
    total = jnp.where(total > 0, total, 1.0)
    return risk, total, matmul(x, risk) / total[None, :]


def _partial_likelihood(beta: Array, x: Array, deaths: Array, at_risk: Array) -> Expansion:
    """Struthers and Kalbfleisch's limit of Cox's log partial likelihood, over n."""
    risk, total, mean = _risk_sets(beta, x, at_risk)
    by_row, by_time = jnp.sum(deaths, axis=1), jnp.sum(deaths, axis=0)
    expected = matmul(risk, by_time / total)
    value = jnp.sum(by_row * matmul(beta, x)) - jnp.sum(by_time * jnp.log(total))
    information = gram(x, expected) - gram(mean, by_time)
    return Expansion(value, matmul(x, by_row - expected), information, information)


def cox_fit(people: Population, fixed: Any) -> tuple[Array, Array, Array, Array]:
    """The coefficients, their model covariance, the information and the status."""
    scale = scale_with_baseline(people.x.T, jnp.sum(people.deaths, axis=1))
    start, free = scale.start_and_free(jnp.zeros_like(scale.center), fixed, None)
    rows, size = (scale.design(people.x.T), people.deaths, people.at_risk), jnp.sum(people.deaths)

    def expand(beta: Array, rows: tuple[Array, Array, Array]) -> Expansion:
        return _partial_likelihood(beta, *rows)

    def examine(beta: Array) -> Examination:
        expansion = expand(beta, rows)
        return Examination(expansion, expansion.value)

    units = Units(jnp.zeros_like(size), scale.center, scale.spread)
    status = first_failure((~(size > 0), Status.NO_EVENTS))
    fit = solve(
        Problem(rows, units, start, free, status, size, expand, examine, scale.to_natural), fixed
    )
    information = expand(fit.working.theta, rows).information
    if free is not None:
        information = jnp.where(free[:, None] & free[None, :], information, jnp.eye(len(free)))
    return (
        fit.params,
        fit.cov_model,
        information * jnp.outer(scale.spread, scale.spread),
        fit.status,
    )


def cox_theorem(people: Population, fixed: Any) -> Theorem:
    """The covariance from the influence function is Lin and Wei's."""
    (beta, model, information, status), slopes, cov = influence(
        partial(cox_fit, fixed=fixed), people
    )
    w, between = (sandwich(information, a) for a in (cov, people.between_cohorts(slopes)))
    return Theorem(beta, jnp.full_like(beta[0], jnp.nan), -model, w, cov, between, status)


def cox_hazard(people: Population, fixed: Any, time: Array, row: Array) -> tuple[Array, ...]:
    """ln H(time) from Breslow's estimate for one row, its model variance, and its true variance."""

    def log_hazard(people: Population) -> tuple[Array, Array]:
        beta, cov, *_ = cox_fit(people, fixed)
        _, total, mean = _risk_sets(beta, (people.x - row[None, :]).T, people.at_risk)
        steps = jnp.where(people.grid.time < time, jnp.sum(people.deaths, axis=0) / total, 0.0)
        slope, hazard = matmul(mean, steps), jnp.sum(steps)
        variance = jnp.sum(ratio(steps, total)) + jnp.sum(slope * matmul(cov, slope))
        return jnp.log(hazard)[None], variance / hazard**2

    (value, model), _, cov = influence(log_hazard, people)
    return value[0], model, cov[0, 0]
