"""Quantities that are built from fitted hazards, with errors by the delta method.

A Cox fit enters by its coefficients and its baseline's steps, whose errors are independent once the
steps move with the coefficients. A parametric fit enters by its parameters. For robust errors, each
row's influences on all of these are added, and then squared.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.nonparametric.kaplan_meier import step_values
from jaxsurv.core.nonparametric.risk_sets import tie_width
from jaxsurv.core.numerics.linalg import combine, matmul
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.scaling import Units, working_covariates
from jaxsurv.core.numerics.scans import shifted, take
from jaxsurv.core.parametric.family import Family, to_clock
from jaxsurv.core.parametric.likelihood import constrain, scalars
from jaxsurv.core.parametric.prediction import finite_clock
from jaxsurv.core.parametric.units import working_clock, working_design
from jaxsurv.core.semiparametric.cox_diagnostics import baseline_influence
from jaxsurv.core.semiparametric.cox_risk_sets import RiskSets
from jaxsurv.core.weighting import either, sum_of_products

# Shares of the time asked for, at which a smooth hazard is evaluated.
_SHARES = np.linspace(0, 1, 2049)[1:] ** 4
Model = tuple[Family, bool] | None  # a family and whether it has an intercept; None for Cox


class Steps(NamedTuple):
    """A Cox fit's baseline hazard, in order of time."""

    time: Array
    stratum: Array
    hazard: Array
    variance: Array
    slope: Array  # minus the hazard's derivative in the coefficients, as (p, n)


class Influence(NamedTuple):
    """What robust errors need to know of the rows that were fitted."""

    wanted: Array  # if false, the errors are the model's after all
    effects: Array  # of each row on theta, as (parameters, n)
    cluster: Array | None = None
    sets: RiskSets | None = None  # of a Cox fit
    step: Array | None = None  # for each row of ``sets``, its place among the Steps
    widening: Array | None = None  # what the covariance chosen for theta adds to the sandwich


class Fit(NamedTuple):
    """On the working scale."""

    theta: Array
    cov: Array
    units: Units
    steps: Steps | None = None
    influence: Influence | None = None


class NewRows(NamedTuple):
    """Covariates as (p, rows), and each row's offset and stratum."""

    x: Array
    offset: Array
    stratum: Array


def _of_family(fit: Fit, model: Any, rows: NewRows, time: Array) -> Array:
    (family, intercept), units = model, fit.units
    eta, *free = scalars(family, fit.theta, working_design(rows.x, units, intercept), rows.offset)
    inside = (time > 0) | (family.support == "real")
    clock = working_clock(family, to_clock(family, jnp.where(inside, time, 1.0)), units.log_time)
    return jnp.where(
        inside,
        -family.log_survival(finite_clock(family, clock), eta, *constrain(family, free)),
        0.0,
    )


def _risk(fit: Fit, rows: NewRows) -> Array:
    x = working_covariates(rows.x, fit.units.center, fit.units.spread)
    return jnp.exp(combine(fit.theta, x) + rows.offset - fit.units.log_time)


def _across_rows(fit: Fit, model: Model, rows: NewRows, time: Array) -> Array:
    """Each row's cumulative hazard at one time."""
    if fit.steps is None:
        return _of_family(fit, model, rows, time)
    so_far = jnp.where(fit.steps.time - tie_width(fit.steps.time) <= time, fit.steps.hazard, 0.0)
    totals = jnp.zeros_like(so_far).at[fit.steps.stratum].add(so_far)
    return _risk(fit, rows) * take(totals, rows.stratum)


def _along_time(fit: Fit, model: Model, row: NewRows, times: Array) -> Array:
    """One row's cumulative hazard at many times."""
    if fit.steps is None:
        return _of_family(fit, model, row, times)
    steps = jnp.where(fit.steps.stratum == row.stratum[0], fit.steps.hazard, 0.0)
    return _risk(fit, row)[0] * step_values(fit.steps.time, running_sum(steps), times, 0.0)


def _row_influences(fit: Fit, by_theta: Array, by_step: Array | None) -> Array:
    """Each row's influence (k, n) on k statistics, from their slopes in the fit's estimates."""
    assert fit.influence is not None
    effects, sets, step = fit.influence.effects, fit.influence.sets, fit.influence.step
    influence = matmul(by_theta, effects)
    if sets is None or step is None or by_step is None:
        return influence
    return influence + baseline_influence(fit.theta, sets, take(by_step, step), effects.shape[1])


def _with_errors(statistic: Callable[..., Array], fits: Sequence[Fit]) -> tuple[Array, Array]:
    """``statistic(*fits)``, a vector, and its covariance.

    The model's covariance takes the fits as independent. The robust one is for fits to the same
    rows, which all have an ``influence``.
    """

    def moved(changes: Any) -> tuple[Array, Array]:
        new = []
        for fit, (step, more) in zip(fits, changes, strict=True):
            if steps := fit.steps:
                steps = steps._replace(hazard=steps.hazard + more - matmul(step, steps.slope))
            new.append(fit._replace(theta=fit.theta + step, steps=steps))
        value = statistic(*new)
        return value, value

    zeros = [jax.tree.map(jnp.zeros_like, (f.theta, f.steps and f.steps.hazard)) for f in fits]
    slopes, value = jax.jacrev(moved, has_aux=True)(zeros)
    cov = jnp.zeros(2 * value.shape, value.dtype)
    for fit, (by_theta, by_step) in zip(fits, slopes, strict=True):
        cov += matmul(matmul(by_theta, fit.cov), by_theta.T)
        cov += matmul(by_step * fit.steps.variance[None, :], by_step.T) if fit.steps else 0.0
    if (first := fits[0].influence) is None:
        return value, cov

    def robust_cov() -> Array:
        each = [_row_influences(fit, *own) for fit, own in zip(fits, slopes, strict=True)]
        total = sum_of_products(sum(each[1:], each[0]), first.cluster)
        for fit, (by_theta, _) in zip(fits, slopes, strict=True):
            if fit.influence is not None and fit.influence.widening is not None:
                total += matmul(matmul(by_theta, fit.influence.widening), by_theta.T)
        return total

    return value, either(first.wanted, robust_cov, cov)


def mean_survival(
    fit: Fit, model: Model, settings: Sequence[NewRows], weights: Array, time: Array
) -> tuple[Array, Array]:
    """The mean of the rows' S(time) under each setting of them, and those means' covariance."""

    def means(fit: Fit) -> Array:
        each = (jnp.exp(-_across_rows(fit, model, rows, time)) for rows in settings)
        return jnp.stack([jnp.sum(weights * s) for s in each]) / jnp.sum(weights)

    return _with_errors(means, [fit])


def incidences(
    fits: Sequence[Fit], models: Sequence[Model], rows: Sequence[NewRows], time: Array
) -> tuple[Array, Array]:
    """One subject's incidence of each cause by that time, and the covariance.

    Over each step the causes share the fall in survival in proportion to their hazards.
    """
    grids = [fit.steps.time for fit in fits if fit.steps]
    grids += [time * _SHARES.astype(time.dtype)] * (len(grids) < len(fits))
    times = jnp.minimum(jnp.sort(jnp.concatenate(grids)) if grids[1:] else grids[0], time)

    def shares(*fits: Fit) -> Array:
        hazards = [_along_time(*own, times) for own in zip(fits, models, rows, strict=True)]
        steps, before = [h - shifted(h, 0.0) for h in hazards], shifted(sum(hazards), 0.0)  # type: ignore[arg-type]
        total = sum(steps)
        small = total < 1e-8
        falls = jnp.where(small, 1 - total / 2, -jnp.expm1(-total) / jnp.where(small, 1.0, total))
        return jnp.stack([jnp.sum(jnp.exp(-before) * falls * step) for step in steps])

    return _with_errors(shares, fits)
