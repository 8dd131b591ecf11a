"""The law of the data as masses on a grid, and the variance of any statistic of it.

A *mass* is the share of all subjects who have one row of covariates and one outcome. A statistic is
a function of the masses. Its derivative in them is its influence function, so autodiff gives its
large-sample variance, whether or not a model holds.
"""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.large_sample import GridData
from jaxsurv.core.numerics.linalg import matmul
from jaxsurv.populations.censoring import Censoring
from jaxsurv.populations.law import Law
from jaxsurv.theory.setting import Setting
from jaxsurv.theory.times import Grid, Rule, time_grid

Extra = TypeVar("Extra")


class Missed(NamedTuple):
    """The shares of the subjects that a grid does not hold. Both should be 0."""

    unending: Array  # whose observed time is infinite
    unaccounted: Array  # who are in no mass, because the grid is too coarse


class Population(NamedTuple):
    """Every arm's masses. The rows of ``data`` are all the rows of covariates, for each arm.

    A *cohort* is the part of an arm that has one limit of follow-up.
    """

    grid: Grid
    data: GridData
    cohort_parts: Array  # each cohort's part of each mass, as (cohorts, rows, outcomes)
    cohort_sizes: Array  # as shares of all subjects
    entropy: Array  # minus the truth's own expected log-likelihood
    missed: Missed

    def with_more(self, masses: Array) -> "Population":
        """After adding those masses (rows, outcomes), which are at risk until their times."""
        data, nodes = self.data, len(self.grid.time)
        deaths, losses = masses[:, :nodes], masses[:, nodes:]
        leaving_later = self.grid.after(deaths + losses[:, :nodes])
        before_limit = self.grid.time[None, :] < data.limits[:, None]
        at_risk = leaving_later + matmul(losses[:, nodes:], 1.0 * before_limit)
        larger = data._replace(
            deaths=data.deaths + deaths, losses=data.losses + losses, at_risk=data.at_risk + at_risk
        )
        return self._replace(data=larger)

    def second_moment(self, values: Array) -> Array:
        """E v v', for values v of shape (k, rows, outcomes)."""
        flat = values.reshape(len(values), -1)
        return matmul(flat * self.data.masses().reshape(1, -1), flat.T)

    def between_cohorts(self, values: Array) -> Array:
        """The part of ``second_moment`` that goes if the cohorts' and arms' sizes are fixed.

        It is the sum over cohorts of size * m m', where m is the cohort's mean of v.
        """
        sizes = self.cohort_sizes
        masses = (self.cohort_parts * self.data.masses()[None]).reshape(len(sizes), -1)
        totals = matmul(masses, values.reshape(len(values), -1).T)
        return matmul(totals.T / jnp.where(sizes > 0, sizes, 1.0)[None, :], totals)


class _Arm(NamedTuple):
    """One arm's part of a ``Population``."""

    limits: Array  # (cohorts,)
    deaths: Array  # (rows, nodes)
    lost: Array  # (rows, nodes)
    followed_to_limit: Array  # (rows, cohorts)
    at_risk: Array  # (rows, nodes)
    cohort_parts: Array  # (cohorts, nodes), each one's part of those who are followed at a node
    cohort_sizes: Array
    entropy: Array
    missed: Missed


def _unless_negligible(mass: Array) -> Array:
    """Derivatives divide by a mass's cube, which must not underflow."""
    floor = 1e-70 if mass.dtype == jnp.float64 else 1e-10
    return jnp.where(jnp.abs(mass) < floor, 0.0, mass)


def _weighted_sum(mass: Array, logarithm: Array) -> Array:
    """The sum of mass * logarithm, in which 0 times minus infinity counts as 0."""
    return jnp.sum(mass * jnp.where(mass > 0, logarithm, 0.0))


def _one_arm(truth: Law, design: Censoring, weights: Array, shift: Array, grid: Grid) -> _Arm:
    """The masses of an arm, whose rows have those shares of all subjects and that x beta.

    With f and S for the lifetime and g and G for the time to loss, deaths have the density f G and
    losses g S, among the cohorts that are still followed. A share S G reaches a cohort's limit.
    """
    cohorts = design.cohorts()
    limits = jnp.stack(cohorts.limits)
    shares = jnp.stack(cohorts.shares) / sum(cohorts.shares)
    finite_limits = jnp.minimum(limits, grid.top)

    # Each survival function is called once, for the nodes, then the limits, and then time 0.
    nodes = grid.time
    times = jnp.concatenate([nodes, finite_limits, jnp.zeros(1)])
    at_nodes, at_limits, at_zero = slice(len(nodes)), slice(len(nodes), -1), -1
    log_survival = truth.log_survival(times[:, None], shift[None, :]).T
    log_density = truth.log_density(nodes[:, None], shift[None, :]).T
    if cohorts.loss is None:
        not_lost, loss_density = jnp.ones_like(times), jnp.zeros_like(nodes)
    else:
        not_lost = jnp.exp(cohorts.loss.log_survival(times / cohorts.scale))
        loss_density = jnp.exp(cohorts.loss.log_density(nodes / cohorts.scale)) / cohorts.scale

    followed_by_cohort = jnp.where(nodes[None, :] < limits[:, None], shares[:, None], 0.0)
    followed = jnp.sum(followed_by_cohort, axis=0)
    observed = not_lost[at_nodes] * followed
    alive = weights[:, None] * jnp.exp(log_survival)
    deaths = _unless_negligible(
        weights[:, None] * jnp.exp(log_density) * (observed * grid.weight)[None, :]
    )
    lost = _unless_negligible(alive[:, at_nodes] * (loss_density * followed * grid.weight)[None, :])
    to_limit = _unless_negligible(alive[:, at_limits] * (not_lost[at_limits] * shares)[None, :])

    expected_loglik = (
        _weighted_sum(deaths, log_density)
        + _weighted_sum(lost, log_survival[:, at_nodes])
        + _weighted_sum(to_limit, log_survival[:, at_limits])
    )
    # Those who have not entered by the end are lost at time 0, where a positive grid has no node.
    absent = jnp.sum(alive[:, at_zero]) * jnp.where(nodes[0] > 0, 1 - not_lost[at_zero], 0.0)
    on_the_grid = jnp.sum(deaths) + jnp.sum(lost) + jnp.sum(to_limit)
    return _Arm(
        limits=finite_limits,
        deaths=deaths,
        lost=lost,
        followed_to_limit=to_limit,
        at_risk=_unless_negligible(alive[:, at_nodes] * observed[None, :]),
        cohort_parts=followed_by_cohort / jnp.where(followed > 0, followed, 1.0)[None, :],
        cohort_sizes=jnp.sum(weights) * shares,
        entropy=-expected_loglik,
        missed=Missed(
            unending=jnp.sum(jnp.where(limits[None, :] == jnp.inf, to_limit, 0.0)),
            unaccounted=jnp.sum(weights) - absent - on_the_grid,
        ),
    )


def _cohort_parts(arms: list[_Arm]) -> Array:
    """Each cohort's part of each mass, as (cohorts, rows of all arms, outcomes)."""
    arm_of_cohort = np.repeat(range(len(arms)), [len(arm.limits) for arm in arms])
    arm_of_row = np.repeat(range(len(arms)), [len(arm.deaths) for arm in arms])
    same_arm = arm_of_cohort[:, None] == arm_of_row[None, :]
    # Cohorts share the deaths and the losses at a node, but a limit's mass belongs to one alone.
    at_nodes = jnp.concatenate([arm.cohort_parts for arm in arms])
    by_outcome = jnp.concatenate([at_nodes, at_nodes, jnp.eye(len(arm_of_cohort))], axis=1)
    return same_arm[:, :, None] * by_outcome[:, None, :]


def population_of(setting: Setting, rule: Rule, kinks: Sequence[ArrayLike] = ()) -> Population:
    """The study's masses, on a grid that also splits at the ``kinks`` of the statistic."""
    grid = time_grid(setting, rule, kinks)
    weights, shift = setting.weights(), setting.shift()
    arms = [
        _one_arm(truth, design, weights[k], shift, grid)
        for k, (truth, design) in enumerate(zip(setting.truths, setting.designs, strict=True))
    ]
    lost = jnp.concatenate([arm.lost for arm in arms])
    # An arm's rows have no mass at the limits of another arm's cohorts.
    at_limits = jax.scipy.linalg.block_diag(*(arm.followed_to_limit for arm in arms))
    data = GridData(
        x=setting.model_covariates(),
        nodes=grid.time,
        limits=jnp.concatenate([arm.limits for arm in arms]),
        deaths=jnp.concatenate([arm.deaths for arm in arms]),
        losses=jnp.concatenate([lost, at_limits], axis=1),
        at_risk=jnp.concatenate([arm.at_risk for arm in arms]),
    )
    entropy, missed = jax.tree.map(
        lambda *of_each_arm: sum(of_each_arm), *((arm.entropy, arm.missed) for arm in arms)
    )
    sizes = jnp.concatenate([arm.cohort_sizes for arm in arms])
    return Population(grid, data, _cohort_parts(arms), sizes, entropy, missed)


class Linearised(NamedTuple, Generic[Extra]):
    """A statistic with k elements, to first order in the masses."""

    limit: Array  # (k,)
    influence: Array  # of each mass, as (k, rows, outcomes)
    cov: Array  # (k, k), times n
    extra: Extra  # what else the statistic's function gave


def linearise(
    statistic: Callable[[Population], tuple[Array, Extra]], population: Population
) -> Linearised[Extra]:
    """A statistic's limit, its influence function, and the variance of that.

    ``statistic`` returns a vector, and anything else that is wanted, which is not differentiated.
    """

    def with_added(masses: Array) -> tuple[Array, tuple[Array, Extra]]:
        value, extra = statistic(population.with_more(masses))
        return value, (value, extra)

    masses = population.data.masses()
    influence, (limit, extra) = jax.jacrev(with_added, has_aux=True)(jnp.zeros_like(masses))
    # An outcome that cannot happen may have an influence of NaN, which must not reach the sums.
    influence = jnp.where(masses[None] != 0, influence, 0.0)
    mean = jnp.sum(influence * masses[None], axis=(1, 2))
    cov = population.second_moment(influence) - mean[:, None] * mean[None, :]
    return Linearised(limit, influence, cov, extra)
