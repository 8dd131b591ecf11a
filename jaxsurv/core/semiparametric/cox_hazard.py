"""The cumulative hazard that a Cox fit predicts: H(t | x) = exp(x'beta) H0(t).

H0 is Breslow's estimate, or its counterpart under Efron's rule, and it steps at each death.
"""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.estimate import Estimate
from jaxsurv.core.estimator import Columns
from jaxsurv.core.hazards import FittedHazard, HazardModel, Influence, NewRows, Steps
from jaxsurv.core.nonparametric.risk_sets import tie_width
from jaxsurv.core.nonparametric.steps import step_values
from jaxsurv.core.numerics.linalg import combine, matmul
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.scaling import working_covariates
from jaxsurv.core.numerics.scans import argsort_times, take
from jaxsurv.core.semiparametric.cox_diagnostics import Details, details, scores_and_risk_sets
from jaxsurv.core.semiparametric.cox_risk_sets import RiskSets, mean_over_tied_deaths
from jaxsurv.core.semiparametric.partial_likelihood import (
    in_given_order,
    terms_at,
    with_harmless_idle_rows,
)
from jaxsurv.core.weighting import Robust


def steps_of(time: Array, stratum: Array, parts: Details) -> Steps:
    """The baseline's steps in the rows' own order, which the caller then sorts by time."""
    return Steps(time, stratum, parts.hazard, parts.hazard_variance, parts.hazard_slope)


def from_fit(
    estimate: Estimate, columns: Columns, robust: Robust, *, efron: bool, **_: Hashable
) -> FittedHazard:
    """The baseline of a fit without strata, and each row's influence if errors may be robust."""
    columns = with_harmless_idle_rows(columns)  # as in the fit, whose working scale they set
    beta, cov, time = estimate.working.theta, estimate.working.cov_model, columns["time"]
    order = argsort_times(time)
    unsorted = steps_of(time, jnp.zeros(time.shape, jnp.int32), details(beta, columns, efron))
    steps = Steps(*(take(column, order) for column in unsorted))
    influence = None
    if not isinstance(robust, bool):
        scores, sets = scores_and_risk_sets(beta, columns, efron)
        place = jnp.zeros_like(order).at[order].set(jnp.arange(order.size, dtype=jnp.int32))
        influence = Influence(robust, matmul(cov, scores), None, sets, take(place, sets.order))
    return FittedHazard(beta, cov, estimate.working.units, steps, influence)


def _relative_risk(fit: FittedHazard, rows: NewRows) -> Array:
    x = working_covariates(rows.x, fit.units.center, fit.units.spread)
    return jnp.exp(combine(fit.theta, x) + rows.offset - fit.units.log_time)


def across_rows(fit: FittedHazard, rows: NewRows, time: Array, **_: Hashable) -> Array:
    """Each row's cumulative hazard at one time."""
    steps = fit.steps
    assert steps is not None
    so_far = jnp.where(steps.time - tie_width(steps.time) <= time, steps.hazard, 0.0)
    by_stratum = jnp.zeros_like(so_far).at[steps.stratum].add(so_far)
    return _relative_risk(fit, rows) * take(by_stratum, rows.stratum)


def along_time(fit: FittedHazard, row: NewRows, times: Array, **_: Hashable) -> Array:
    """One row's cumulative hazard at many times."""
    steps = fit.steps
    assert steps is not None
    baseline = running_sum(jnp.where(steps.stratum == row.stratum[0], steps.hazard, 0.0))
    return _relative_risk(fit, row)[0] * step_values(steps.time, baseline, times, 0.0)


def step_influence(fit: FittedHazard, slopes: Array, **_: Hashable) -> Array:
    """Each row's weighted influence (k, n) on k sums of the steps, at fixed coefficients.

    ``slopes`` is (k, steps). A step is w/D, so a row adds its own death, and takes away from every
    step at which it was at risk.
    """
    assert fit.influence is not None
    sets, step, n = fit.influence.sorted_rows, fit.influence.step, fit.influence.effects.shape[1]
    assert isinstance(sets, RiskSets)
    assert step is not None
    terms = terms_at(fit.theta, sets)
    per_death = jnp.where(sets.event[None, :], take(slopes, step) * terms.inverse[None, :], 0.0)
    own_death = sets.death_weight()[None, :] * mean_over_tied_deaths(sets, per_death)
    at_risk = jax.vmap(terms.accumulate)(per_death * terms.hazard[None, :])
    return in_given_order(sets, own_death - terms.weighted_risk[None, :] * at_risk, n)


MODEL = HazardModel(from_fit, across_rows, along_time, step_influence)


class Baseline(NamedTuple):
    """One stratum's H0 at some times, with what the error of a prediction needs."""

    hazard: np.ndarray  # (times,)
    variance: np.ndarray  # if the coefficients were known
    slope: np.ndarray  # minus its derivative in the coefficients, (times, p)
    covariance: np.ndarray | None = None  # with the coefficients; under the model there is none


def predicted_hazards(
    baseline: Baseline, x: np.ndarray, risk: np.ndarray, cov: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """H and its standard error for every row and time, each as (rows, times).

    The rows have working covariates ``x`` (rows, p) and the relative ``risk`` r, and ``cov`` is the
    working coefficients' covariance V. The derivative of H/r in the coefficients is
    q = x H0 + dH0/dbeta, so var H = r^2 (var H0 + 2 q' cov(H0, beta) + q' V q), as in Tsiatis
    (1981). This closed form of the delta method costs little for each further row and time.
    """
    q = x[:, None, :] * baseline.hazard[None, :, None] - baseline.slope[None, :, :]
    variance = baseline.variance + ((q @ cov) * q).sum(axis=-1)
    if baseline.covariance is not None:
        variance = variance + 2 * (q * baseline.covariance).sum(axis=-1)
    return risk[:, None] * baseline.hazard, risk[:, None] * variance.clip(min=0) ** 0.5
