"""Test statistics as functions of a population. With n subjects, z is near sqrt(n) times each."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.nonparametric.risk_sets import ratio
from jaxsurv.theory.estimates import cox_fit, family_fit
from jaxsurv.theory.population import Population


def by_group(people: Population, values: Array) -> Array:
    """Totals over the rows of groups 0 and 1, which the model's first covariate tells apart."""
    second = people.x[:, :1] == 1
    return jnp.stack([jnp.sum(jnp.where(own, values, 0.0), axis=0) for own in (~second, second)])


def logrank(people: Population, rho: Array, gamma: Array) -> Array:
    """(E - O)/sd in group 1, so it is positive for longer life."""
    deaths, at_risk = by_group(people, people.deaths), by_group(people, people.at_risk)
    every, total = deaths[0] + deaths[1], at_risk[0] + at_risk[1]
    cumulative = jnp.maximum(
        people.grid.before(ratio(every, total)), jnp.finfo(total.dtype).tiny ** 0.3
    )
    weight = jnp.exp(-rho * cumulative + gamma * jnp.log(-jnp.expm1(-cumulative)))
    first, second = ratio(at_risk, total[None, :])
    excess = jnp.sum(weight * (deaths[0] * second - deaths[1] * first))
    return excess / jnp.sqrt(jnp.sum(weight**2 * every * first * second))


def restricted_mean(people: Population, tau: Array, null: Array) -> Array:
    """The difference in restricted means, less ``null``, over Greenwood's standard error."""
    grid, at_risk = people.grid, by_group(people, people.at_risk)
    inside = (grid.time > 0) & (grid.time < tau)
    hazard = jnp.where(grid.time < tau, ratio(by_group(people, people.deaths), at_risk), 0.0)
    areas = jnp.where(inside, grid.weight, 0.0)[None, :] * jnp.exp(-grid.before(hazard))
    variance = jnp.sum(grid.after(areas) ** 2 * ratio(hazard, at_risk))
    return (jnp.sum(areas[1]) - jnp.sum(areas[0]) - null) / jnp.sqrt(variance)


def coefficient(people: Population, model: Any, index: Array) -> tuple[Array, Array]:
    """A parameter of Cox's model or of a family, and its model standard error."""
    params, cov = (
        cox_fit(people, None)[:2] if model == "cox" else family_fit(people, model, None)[:2]
    )
    return params[index], jnp.sqrt(cov[index, index])
