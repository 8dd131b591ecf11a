"""The law of the data as masses on a grid, and the variance of any statistic of it.

A statistic is a function of the masses. Its derivative in them is its influence function, so
autodiff gives its large-sample variance, whether or not a model holds.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.numerics.linalg import matmul
from jaxsurv.theory.setting import Setting
from jaxsurv.theory.times import Grid, Rule, time_grid


class Population(NamedTuple):
    """Arrays are (arms * rows, times). A cohort is an arm's share with one limit of follow-up."""

    grid: Grid
    limits: Array  # of each cohort
    deaths: Array  # at the nodes
    losses: Array  # at the nodes, and then at the limits
    at_risk: Array  # at the nodes
    x: Array  # as the model sees it
    cohorts: Array  # each one's part of a row's mass, as (cohorts, arms * rows, columns of masses)
    sizes: Array  # of the cohorts
    entropy: Array  # minus the truth's own expected log-likelihood
    unending: Array  # the share whose time is infinite
    unaccounted: Array  # the share that the masses miss

    def masses(self) -> Array:
        """Deaths and losses side by side."""
        return jnp.concatenate([self.deaths, self.losses], axis=1)

    def times(self) -> Array:
        """The time of each column of ``masses``."""
        return jnp.concatenate([self.grid.time, self.grid.time, self.limits])

    def with_more(self, masses: Array) -> "Population":
        """After adding those masses, which are at risk until their times."""
        n = len(self.grid.time)
        deaths, losses = masses[:, :n], masses[:, n:]
        followed = self.grid.time[None, :] < self.limits[:, None]
        at_risk = self.grid.after(deaths + losses[:, :n]) + matmul(losses[:, n:], 1.0 * followed)
        return self._replace(
            deaths=self.deaths + deaths, losses=self.losses + losses, at_risk=self.at_risk + at_risk
        )

    def second_moment(self, values: Array) -> Array:
        """E v v', for values (k, rows, columns of masses)."""
        flat = values.reshape(len(values), -1)
        return matmul(flat * self.masses().reshape(1, -1), flat.T)

    def between_cohorts(self, values: Array) -> Array:
        """The part of ``second_moment`` that goes if the cohorts' and arms' sizes are fixed."""
        weighted = (self.cohorts * self.masses()[None]).reshape(len(self.sizes), -1)
        totals = matmul(weighted, values.reshape(len(values), -1).T)
        return matmul(totals.T / jnp.where(self.sizes > 0, self.sizes, 1.0)[None, :], totals)


def _unless_negligible(mass: Array) -> Array:
    """Derivatives divide by a mass's cube, which must not underflow."""
    floor = 1e-70 if mass.dtype == jnp.float64 else 1e-10
    return jnp.where(jnp.abs(mass) < floor, 0.0, mass)


def _one_arm(truth: Any, design: Any, weights: Array, shift: Array, grid: Grid) -> dict[str, Any]:
    """Its masses, as (rows, times), and its cohorts."""
    limits, shares, loss, scale = design.cohorts()
    limits, shares = jnp.stack(limits), jnp.stack(shares) / sum(shares)
    ends, t, n = jnp.minimum(limits, grid.top), grid.time, len(grid.time)
    times = jnp.concatenate([t, ends, jnp.zeros(1)])
    log_s = truth.log_survival(times[:, None], shift[None, :]).T
    log_f = truth.log_density(t[:, None], shift[None, :]).T
    staying, leaving = jnp.ones_like(times), jnp.zeros_like(t)
    if loss is not None:
        staying = jnp.exp(loss.log_survival(times / scale))
        leaving = jnp.exp(loss.log_density(t / scale)) / scale
    parts = jnp.where(t[None, :] < limits[:, None], shares[:, None], 0.0)
    followed, alive = jnp.sum(parts, axis=0), weights[:, None] * jnp.exp(log_s)
    deaths = weights[:, None] * jnp.exp(log_f) * (staying[:n] * followed * grid.weight)[None, :]
    lost = alive[:, :n] * (leaving * followed * grid.weight)[None, :]
    kept = alive[:, n:-1] * (staying[n:-1] * shares)[None, :]
    deaths, lost, kept = map(_unless_negligible, (deaths, lost, kept))
    pairs = (deaths, log_f), (lost, log_s[:, :n]), (kept, log_s[:, n:-1])
    absent = jnp.sum(alive[:, -1]) * jnp.where(t[0] > 0, 1 - staying[-1], 0.0)  # not yet entered
    return {
        "limits": ends,
        "deaths": deaths,
        "lost": lost,
        "kept": kept,
        "at_risk": _unless_negligible(alive[:, :n] * (staying[:n] * followed)[None, :]),
        "parts": parts / jnp.where(followed > 0, followed, 1.0)[None, :],
        "sizes": jnp.sum(weights) * shares,
        "entropy": -sum(jnp.sum(mass * jnp.where(mass > 0, log, 0.0)) for mass, log in pairs),
        "unending": jnp.sum(jnp.where(limits[None, :] == jnp.inf, kept, 0.0)),
        "unaccounted": jnp.sum(weights) - absent - sum(jnp.sum(mass) for mass, _ in pairs),
    }


def population(setting: Setting, rule: Rule, more: Sequence[Any] = ()) -> Population:
    """Deaths are weighted by the chance of being uncensored, and losses by that of being alive."""
    grid, weights, shift = time_grid(setting, rule, more), setting.weights(), setting.shift()
    arms = [
        _one_arm(truth, design, weights[k], shift, grid)
        for k, (truth, design) in enumerate(zip(setting.truths, setting.designs, strict=True))
    ]

    def joined(name: str) -> Array:
        return jnp.concatenate([arm[name] for arm in arms])

    arm_of_cohort = np.repeat(range(len(arms)), [len(arm["sizes"]) for arm in arms])
    member = arm_of_cohort[:, None] == np.repeat(range(len(arms)), len(shift))[None, :]
    kept = jax.scipy.linalg.block_diag(*(arm["kept"] for arm in arms))
    parts = jnp.concatenate([joined("parts"), joined("parts"), jnp.eye(len(member))], axis=1)
    return Population(
        grid,
        joined("limits"),
        joined("deaths"),
        jnp.concatenate([joined("lost"), kept], axis=1),
        joined("at_risk"),
        setting.design(),
        member[:, :, None] * parts[:, None, :],
        joined("sizes"),
        *(sum(arm[name] for arm in arms) for name in ("entropy", "unending", "unaccounted")),  # type: ignore
    )


def influence(
    statistic: Callable[[Population], Any], people: Population
) -> tuple[Any, Array, Array]:
    """A statistic's limit, each mass's influence on it, and n times its covariance.

    ``statistic`` returns a vector, and anything else that is wanted. The first result is that pair.
    """

    def changed(masses: Array) -> tuple[Array, Any]:
        found = statistic(people.with_more(masses))
        return found[0], found

    masses = people.masses()
    slopes, found = jax.jacrev(changed, has_aux=True)(jnp.zeros_like(masses))
    slopes = jnp.where(masses[None] != 0, slopes, 0.0)
    mean = jnp.sum(slopes * masses[None], axis=(1, 2))
    return found, slopes, people.second_moment(slopes) - mean[:, None] * mean[None, :]
