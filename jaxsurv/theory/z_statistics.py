"""Test statistics as functions of a population. With n subjects, z is near sqrt(n) times each.

The two-sample tests compare groups 0 and 1 of the first covariate, and are positive if group 1
lives longer.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.estimator import Estimator
from jaxsurv.core.nonparametric.risk_sets import ratio
from jaxsurv.core.nonparametric.time_weight import TimeWeight
from jaxsurv.populations.hazard import switching_times
from jaxsurv.theory.estimates import fit_to_population
from jaxsurv.theory.population import Population


class Z(NamedTuple):
    """A test's statistic, and its information for one subject, by which looks are spaced."""

    value: Array
    information: Array


def _by_group(population: Population, values: Array) -> Array:
    """From values (rows, times), their totals in groups 0 and 1, as (2, times)."""
    in_group_1 = population.data.x[:, :1] == 1
    groups = (~in_group_1, in_group_1)
    return jnp.stack([jnp.sum(jnp.where(member, values, 0.0), axis=0) for member in groups])


def kinks_of(time_weight: TimeWeight) -> list[ArrayLike]:
    """The times at which a user's weight switches, or reads the curve. The grid splits at them."""
    read: list[ArrayLike] = []
    half = jnp.full((), 0.5)

    def noting(when: ArrayLike) -> Array:
        read.append(when)
        return half

    time_weight.at(half, half, noting)
    return [*read, *switching_times(lambda t: time_weight.at(half, t, lambda _: half))]


def logrank(
    population: Population, rho: Array, gamma: Array, time_weight: TimeWeight | None = None
) -> Z:
    """Group 1's expected less its observed deaths, over the standard error under the null.

    Each time has Fleming and Harrington's weight S^rho (1 - S)^gamma, where S is the pooled curve,
    times any that the user has given.
    """
    deaths = _by_group(population, population.data.deaths)
    at_risk = _by_group(population, population.data.at_risk)
    all_deaths, all_at_risk = deaths[0] + deaths[1], at_risk[0] + at_risk[1]
    # The floor keeps ln(1 - S) and its derivatives finite before anyone has died.
    floor = jnp.finfo(all_at_risk.dtype).tiny ** 0.3
    grid, hazard = population.grid, ratio(all_deaths, all_at_risk)
    hazard_so_far = jnp.maximum(grid.before(hazard), floor)
    weight = jnp.exp(-rho * hazard_so_far + gamma * jnp.log(-jnp.expm1(-hazard_so_far)))
    if time_weight is not None:

        def curve(when: ArrayLike) -> Array:
            return jnp.exp(-jnp.sum(jnp.where(grid.time < when, hazard, 0.0)))

        users_weight = time_weight.at(jnp.exp(-hazard_so_far), grid.time, curve)
        weight *= jnp.where(all_deaths == 0, 0.0, users_weight)
    share_0, share_1 = ratio(at_risk, all_at_risk[None, :])
    deaths_avoided = jnp.sum(weight * (deaths[0] * share_1 - deaths[1] * share_0))
    variance = jnp.sum(weight**2 * all_deaths * share_0 * share_1)
    return Z(deaths_avoided / jnp.sqrt(variance), information=variance)


def restricted_mean(population: Population, tau: Array, null: Array) -> Z:
    """The difference in restricted means, less ``null``, over Greenwood's standard error."""
    grid = population.grid
    at_risk = _by_group(population, population.data.at_risk)
    deaths = _by_group(population, population.data.deaths)
    hazard = jnp.where(grid.time < tau, ratio(deaths, at_risk), 0.0)
    widths = jnp.where((grid.time > 0) & (grid.time < tau), grid.weight, 0.0)
    areas = widths[None, :] * jnp.exp(-grid.before(hazard))  # under each group's curve, by node
    variance = jnp.sum(grid.after(areas) ** 2 * ratio(hazard, at_risk))
    difference = jnp.sum(areas[1]) - jnp.sum(areas[0]) - null
    return Z(difference / jnp.sqrt(variance), information=1 / variance)


def both_groups_reach(population: Population, time: Array) -> Array:
    """Whether both groups are followed to that time: past it, or to a limit that is just there."""
    data = population.data
    at_risk_later = jnp.where(data.nodes > time, data.at_risk, 0.0)
    late_enough = data.limits >= time * (1 - 4 * jnp.finfo(data.at_risk.dtype).eps)
    at_late_limits = jnp.where(late_enough, data.losses[:, len(data.nodes) :], 0.0)
    followed = _by_group(population, jnp.concatenate([at_risk_later, at_late_limits], axis=1))
    return jnp.all(jnp.any(followed > 0, axis=1))


def wald(
    population: Population, index: Array, null: Array, estimator: Estimator, sandwich: bool
) -> Z:
    """The parameter at ``index``, less ``null``, over its model standard error.

    For a test by the ``sandwich`` it is left undivided. That error is the numerator's own standard
    deviation, which the caller finds from its influence function.
    """
    fit = fit_to_population(estimator, population.data, fixed=None)
    difference = fit.params[index] - null
    variance = fit.cov_model[index, index]
    return Z(difference if sandwich else difference / jnp.sqrt(variance), information=1 / variance)
