"""Quantities that are built from fitted hazards, with errors by the delta method.

A fit enters by its parameters and, if its baseline steps, by those steps. The two have independent
errors once the steps are made to move with the parameters. For robust errors, each row's influences
on all of these are added, and then squared.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.estimator import Estimator
from jaxsurv.core.hazards import FittedHazard, HazardModel, NewRows
from jaxsurv.core.numerics.linalg import matmul
from jaxsurv.core.numerics.scans import shifted
from jaxsurv.core.weighting import either, sum_of_products

# Shares of the time asked for, at which a smooth hazard is evaluated. They crowd towards 0, where
# a hazard may be infinite.
_SHARES = np.linspace(0, 1, 2049)[1:] ** 4


class _Change(NamedTuple):
    """A change in a fit's estimates, or the slopes of some statistics in them."""

    theta: Array
    steps: Array | None


def _hazard_model(estimator: Estimator) -> HazardModel:
    assert estimator.hazard is not None, f"{estimator.name} does not model a hazard"
    return estimator.hazard


def _no_change(fit: FittedHazard) -> _Change:
    steps = None if fit.steps is None else jnp.zeros_like(fit.steps.hazard)
    return _Change(jnp.zeros_like(fit.theta), steps)


def _changed(fit: FittedHazard, change: _Change) -> FittedHazard:
    steps = fit.steps
    if steps is not None:
        assert change.steps is not None
        steps = steps._replace(
            hazard=steps.hazard + change.steps - matmul(change.theta, steps.slope)
        )
    return fit._replace(theta=fit.theta + change.theta, steps=steps)


def _model_cov(fit: FittedHazard, slopes: _Change) -> Array:
    """What one fit adds to the covariance of the statistics that have those slopes."""
    cov = matmul(matmul(slopes.theta, fit.cov), slopes.theta.T)
    if fit.steps is not None and slopes.steps is not None:
        cov += matmul(slopes.steps * fit.steps.variance[None, :], slopes.steps.T)
    return cov


def _row_influences(estimator: Estimator, fit: FittedHazard, slopes: _Change) -> Array:
    """Each row's influence (k, n) on k statistics, through one fit."""
    assert fit.influence is not None
    influence = matmul(slopes.theta, fit.influence.effects)
    through_steps = _hazard_model(estimator).step_influence
    if through_steps is None:
        return influence
    return influence + through_steps(fit, slopes.steps, **estimator.keywords)


def _with_errors(
    statistic: Callable[[Sequence[FittedHazard]], Array],
    estimators: Sequence[Estimator],
    fits: Sequence[FittedHazard],
) -> tuple[Array, Array]:
    """``statistic(fits)``, a vector, and its covariance.

    The model's covariance takes the fits as independent. The robust one is for fits to the same
    rows, which all have an ``influence``.
    """

    def after(changes: list[_Change]) -> tuple[Array, Array]:
        value = statistic(list(map(_changed, fits, changes)))
        return value, value

    slopes, value = jax.jacrev(after, has_aux=True)([_no_change(fit) for fit in fits])
    model_cov = sum(map(_model_cov, fits, slopes), jnp.zeros(2 * value.shape, value.dtype))
    first = fits[0].influence
    if first is None:
        return value, model_cov

    def robust_cov() -> Array:
        influence, *others = map(_row_influences, estimators, fits, slopes)
        cov = sum_of_products(sum(others, influence), first.cluster)
        for fit, slope in zip(fits, slopes, strict=True):
            if fit.influence is not None and fit.influence.widening is not None:
                cov += matmul(matmul(slope.theta, fit.influence.widening), slope.theta.T)
        return cov

    return value, either(first.wanted, robust_cov, model_cov)


def mean_survival(
    estimator: Estimator,
    fit: FittedHazard,
    versions: Sequence[NewRows],
    weights: Array,
    time: Array,
) -> tuple[Array, Array]:
    """The weighted mean of S(time) over each version of the rows, and those means' covariance."""
    across_rows = _hazard_model(estimator).across_rows

    def means(fits: Sequence[FittedHazard]) -> Array:
        hazards = [across_rows(fits[0], rows, time, **estimator.keywords) for rows in versions]
        totals = [jnp.sum(weights * jnp.exp(-hazard)) for hazard in hazards]
        return jnp.stack(totals) / jnp.sum(weights)

    return _with_errors(means, [estimator], [fit])


def _grid_until(time: Array, fits: Sequence[FittedHazard]) -> Array:
    """Sorted times that hold every step of a baseline, and a fine grid if any hazard is smooth."""
    grids = [fit.steps.time for fit in fits if fit.steps is not None]
    if len(grids) < len(fits):
        grids.append(time * _SHARES.astype(time.dtype))
    grid = grids[0] if len(grids) == 1 else jnp.sort(jnp.concatenate(grids))
    return jnp.minimum(grid, time)


def incidences(
    estimators: Sequence[Estimator],
    fits: Sequence[FittedHazard],
    rows: Sequence[NewRows],
    time: Array,
) -> tuple[Array, Array]:
    """One subject's incidence of each cause by that time, and the covariance.

    F_k is the integral of S dH_k. Over each step of the grid, the causes share the fall in
    survival in proportion to their hazards.
    """
    times = _grid_until(time, fits)

    def of_each_cause(fits: Sequence[FittedHazard]) -> Array:
        hazards = [
            _hazard_model(estimator).along_time(fit, row, times, **estimator.keywords)
            for estimator, fit, row in zip(estimators, fits, rows, strict=True)
        ]
        steps = [hazard - shifted(hazard, 0.0) for hazard in hazards]
        survival_before = jnp.exp(-shifted(sum(hazards[1:], hazards[0]), 0.0))
        step = sum(steps[1:], steps[0])
        # The fall for each unit of hazard is (1 - exp(-step))/step, which is 1 for no step.
        small = step < 1e-8
        fall = jnp.where(small, 1 - step / 2, -jnp.expm1(-step) / jnp.where(small, 1.0, step))
        return jnp.stack([jnp.sum(survival_before * fall * own_step) for own_step in steps])

    return _with_errors(of_each_cause, estimators, fits)
