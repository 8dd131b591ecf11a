"""A fitted model of the hazard, in the form that every prediction takes.

The hazard is either smooth, and follows from a family's parameters, or it is a baseline that steps
at each death. All the arrays are on the fit's working scale.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxsurv.core.numerics.scaling import Units


class NewRows(NamedTuple):
    """The subjects to predict for: covariates as (p, rows), and each row's offset and stratum."""

    x: Array
    offset: Array
    stratum: Array


class Steps(NamedTuple):
    """A baseline hazard that steps at each death, with one entry for each row, in order of time."""

    time: Array
    stratum: Array
    hazard: Array  # the size of the step, which is 0 for a row that did not die
    variance: Array  # of the step, if the coefficients were known
    slope: Array  # minus the step's derivative in the coefficients, as (p, n)


class Influence(NamedTuple):
    """What robust errors need to know of the rows that were fitted."""

    wanted: Array  # if false, the errors are the model's after all
    effects: Array  # of each row on theta, as (parameters, n)
    cluster: Array | None = None
    # For a baseline: the estimator's own record of its sorted rows, and each one's place in Steps.
    sorted_rows: object = None
    step: Array | None = None
    widening: Array | None = None  # what the covariance chosen for theta adds to the sandwich


class FittedHazard(NamedTuple):
    """The numbers of a fit. ``steps`` is None if the hazard is smooth."""

    theta: Array
    cov: Array
    units: Units
    steps: Steps | None = None
    influence: Influence | None = None


class HazardModel(NamedTuple):
    """What an estimator of the hazard can predict. Each function also takes its options.

    Attributes:
        from_fit: Gives the ``FittedHazard`` from ``(estimate, columns, robust)``.
        across_rows: The cumulative hazard of many rows at one time, from ``(fit, rows, time)``.
        along_time: That of one row at many times, from ``(fit, row, times)``.
        step_influence: For a baseline that steps. From ``(fit, slopes)``, where ``slopes`` (k, n)
            are those of k statistics in the steps, it gives each row's influence through them.
    """

    from_fit: Callable[..., FittedHazard]
    across_rows: Callable[..., Array]
    along_time: Callable[..., Array]
    step_influence: Callable[..., Array] | None = None
