"""Cox's model in large samples, where sums over risk sets become integrals over a grid of times.

Let dF(x, t) be the share of subjects who have covariates x and die at t, and Y(x, t) the share who
have x and are at risk at t. Whether or not hazards are proportional, the log partial likelihood
over n tends, but for a constant, to that of Struthers and Kalbfleisch (1986):

    l(beta) = sum over x and t of  dF(x, t) [x'beta - ln S0(t)],  S0(t) = sum of Y(x, t) e^(x'beta).

Times are continuous, so the rule for ties plays no part, and Firth's penalty vanishes as n grows.
"""

from collections.abc import Hashable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.coefficients import scale_with_baseline
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.large_sample import GridData, LargeSample
from jaxsurv.core.nonparametric.risk_sets import ratio
from jaxsurv.core.numerics.linalg import gram, matmul
from jaxsurv.core.numerics.newton import Expansion, Status, first_failure
from jaxsurv.core.numerics.scaling import Units
from jaxsurv.core.problem import Examination, Problem, solve


class _Rows(NamedTuple):
    x: Array  # (p, rows), on the working scale
    deaths: Array  # (rows, nodes)
    at_risk: Array  # (rows, nodes)


def _risk_sets(beta: Array, x: Array, at_risk: Array) -> tuple[Array, Array, Array]:
    """Y e^(x'beta) as (rows, nodes), its total S0 at each node, and x's mean there, (p, nodes)."""
    risk = jnp.exp(matmul(beta, x))[:, None] * at_risk
    total = jnp.sum(risk, axis=0)
    total = jnp.where(total > 0, total, 1.0)  # Where no one is at risk no one dies, so 1 will do.
    return risk, total, matmul(x, risk) / total[None, :]


def _expand(beta: Array, rows: _Rows) -> Expansion:
    """l(beta), its score and its information."""
    risk, total, mean = _risk_sets(beta, rows.x, rows.at_risk)
    deaths_by_row = jnp.sum(rows.deaths, axis=1)
    deaths_by_time = jnp.sum(rows.deaths, axis=0)
    expected_by_row = matmul(risk, deaths_by_time / total)
    value = jnp.sum(deaths_by_row * matmul(beta, rows.x)) - jnp.sum(deaths_by_time * jnp.log(total))
    score = matmul(rows.x, deaths_by_row - expected_by_row)
    information = gram(rows.x, expected_by_row) - gram(mean, deaths_by_time)
    # The information stands in for the meat, so this fit's sandwich is only its model covariance.
    # The true covariance comes from differentiating the fit in the shares.
    return Expansion(value, score, information, meat=information)


def fit_to_grid(population: GridData, fixed: Array | None) -> Estimate:
    """Maximise l(beta). ``fixed`` has each coefficient's value, or NaN where it is free."""
    x = population.x.T
    scale = scale_with_baseline(x, jnp.sum(population.deaths, axis=1))
    start, free = scale.start_and_free(jnp.zeros_like(scale.center), fixed, None)
    rows = _Rows(scale.design(x), population.deaths, population.at_risk)
    share_dying = jnp.sum(population.deaths)

    def examine(beta: Array) -> Examination:
        expansion = _expand(beta, rows)
        return Examination(expansion, expansion.value)

    problem = Problem(
        rows=rows,
        units=Units(jnp.zeros_like(share_dying), scale.center, scale.spread),
        start=start,
        free=free,
        status=first_failure((~(share_dying > 0), Status.NO_EVENTS)),
        size=share_dying,
        expand=_expand,
        examine=examine,
        to_natural=scale.to_natural,
    )
    return solve(problem, fixed)


def log_hazard_on_grid(
    population: GridData, fixed: Array | None, time: Array, row: Array
) -> tuple[Array, Array]:
    """The limit of ln H(time) by Breslow's estimate for one row, and its model variance times n."""
    fit = fit_to_grid(population, fixed)
    # With the covariates measured from this row, the baseline hazard is the row's own.
    _, total, mean = _risk_sets(fit.params, (population.x - row[None, :]).T, population.at_risk)
    steps = jnp.where(population.nodes < time, jnp.sum(population.deaths, axis=0) / total, 0.0)
    hazard = jnp.sum(steps)
    slope = matmul(mean, steps)  # minus the derivative of H in beta
    variance = jnp.sum(ratio(steps, total)) + jnp.sum(slope * matmul(fit.cov_model, slope))
    return jnp.log(hazard), variance / hazard**2


def _effect_on_survival(times: Array) -> Array:
    """ln S = -H0(t) exp(eta) falls as eta rises, whatever H0 is. This is its slope if H0(t) = t."""
    return -times


def describe(**_: Hashable) -> LargeSample:
    """Cox's record, which none of its options changes."""
    return LargeSample(
        title="Cox",
        effect_on_survival=_effect_on_survival,
        free_baseline=True,
        fit_to_grid=fit_to_grid,
        log_hazard_on_grid=log_hazard_on_grid,
    )
