"""The limits of a fit's survival probabilities and quantiles, beside their true values.

Each is worked out on the scale of its interval: ln H for a survival probability, and the logarithm
for a quantile, unless times may be negative.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.core.catalogue import estimator_for
from jaxsurv.core.delta import delta_method
from jaxsurv.core.estimator import Estimator
from jaxsurv.core.models.model import Model
from jaxsurv.core.options import Scalar
from jaxsurv.core.parametric.family import Family
from jaxsurv.errors import InputError
from jaxsurv.populations.reporting import warn_the_user
from jaxsurv.theory.computing import computed
from jaxsurv.theory.covariates import Numbers, matrix, numbers
from jaxsurv.theory.measures import LOG, LOG_HAZARD, PLAIN, NormalLimit, measures
from jaxsurv.theory.population import Population, linearise, population_of
from jaxsurv.theory.setting import Rows, Setting, Vector
from jaxsurv.theory.times import RULE

_MOST_ROWS = 16  # If the estimator sees more distinct rows than this, the user must choose some.
_LOG_TIME_RANGE = 60  # A quantile is sought between exp(-60) and exp(60).
_FAR = 50.0  # ln H is clipped to this distance from its target, as a root-finder needs it finite
_RELATIVE_STEP = 1e-5  # in time, for the slope of ln H


class Source(NamedTuple):
    """What a limit was computed from."""

    setting: Setting
    estimator: (
        str | Family | Model
    )  # as the user named it, so that a pickle holds none of our functions
    fixed: Numbers | None
    covariates: list[str]
    sees_all: bool  # whether the estimator's covariates are the truth's


class Parameters(NamedTuple):
    """The limit of the estimate, and its two covariances at n = 1."""

    theta0: Numbers
    cov_model: Numbers
    cov_true: Numbers


class _Point(NamedTuple):
    """One point of a fitted curve in the limit, with its standard errors at n = 1."""

    value: Scalar
    se_model: Scalar
    se_true: Scalar


def _point_from_parameters(
    _: Setting, parameters: Parameters, at: Array, row: Array, estimator: Estimator, quantile: bool
) -> _Point:
    """A curve that follows from the parameters gets its errors by the delta method.

    ``at`` is a probability for a ``quantile``, and otherwise a time.
    """
    large_sample = estimator.large_sample()

    def value_at(theta: Array) -> Array:
        assert large_sample.log_hazard is not None
        assert large_sample.quantile is not None
        if not quantile:
            return large_sample.log_hazard(theta, at, row)
        time = large_sample.quantile(theta, at, row)
        return time if large_sample.real_times else jnp.log(time)

    by_model = delta_method(value_at, parameters.theta0, parameters.cov_model)
    in_truth = delta_method(value_at, parameters.theta0, parameters.cov_true)
    return _Point(by_model.estimate, by_model.se, in_truth.se)


def _log_hazard_from_population(
    setting: Setting, fixed: Array | None, time: Array, row: Array, estimator: Estimator
) -> _Point:
    """A curve with a baseline of its own gets its true error from its influence function."""
    log_hazard_on_grid = estimator.large_sample().log_hazard_on_grid
    assert log_hazard_on_grid is not None

    def log_hazard(population: Population) -> tuple[Array, Array]:
        value, model_variance = log_hazard_on_grid(population.data, fixed, time, row)
        return value[None], model_variance

    population = population_of(setting, RULE, kinks=[time])
    (value,), _, cov, model_variance = linearise(log_hazard, population)
    value = jnp.where(time <= population.grid.top, value, jnp.nan)  # no one is followed beyond
    return _Point(value, jnp.sqrt(model_variance), jnp.sqrt(cov[0, 0]))


def _time_of(log_hazard: Callable[[float], Scalar], probability: float) -> float:
    """The time by which that share has died, from a rising ln H; NaN if it is not seen to."""
    from scipy.optimize import brentq

    target = math.log(-math.log1p(-probability))

    def excess(log_time: float) -> float:
        gap = float(log_hazard(math.exp(log_time))) - target
        # A NaN lies beyond the end of follow-up, so it counts as too late.
        return _FAR if math.isnan(gap) else min(max(gap, -_FAR), _FAR)

    if not excess(-_LOG_TIME_RANGE) < 0 < excess(_LOG_TIME_RANGE):
        return math.nan
    log_time = brentq(excess, -_LOG_TIME_RANGE, _LOG_TIME_RANGE, xtol=1e-11)
    # The search may have ended at the jump to NaN, and not at a root.
    return math.exp(log_time) if abs(excess(log_time)) < 1e-6 else math.nan


def _log_quantile(log_hazard: Callable[[float], _Point], probability: float) -> _Point:
    """Invert a curve. The errors of ln t are those of ln H over the slope of ln H in ln t."""
    time = _time_of(lambda t: log_hazard(t).value, probability)
    if math.isnan(time):
        return _Point(math.nan, math.nan, math.nan)
    later = log_hazard(time * (1 + _RELATIVE_STEP))
    earlier = log_hazard(time * (1 - _RELATIVE_STEP))
    slope = (later.value - earlier.value) / (2 * _RELATIVE_STEP)
    there = log_hazard(time)
    return _Point(math.log(time), there.se_model / slope, there.se_true / slope)


def _fitted_point(
    source: Source,
    estimator: Estimator,
    parameters: Parameters,
    at: float,
    row: np.ndarray,
    quantile: bool,
) -> _Point:
    """The limit of the fitted ln H at a time, or of the fitted ``quantile`` at a probability."""
    setting = source.setting
    if estimator.large_sample().log_hazard_on_grid is None:
        static = {"estimator": estimator, "quantile": quantile}
        return computed(_point_from_parameters, setting, parameters, at, row, **static)

    def log_hazard(time: float) -> _Point:
        return computed(
            _log_hazard_from_population, setting, source.fixed, time, row, estimator=estimator
        )

    return _log_quantile(log_hazard, at) if quantile else log_hazard(at)


def _rows_and_weights(setting: Setting) -> tuple[Array, Array]:
    return setting.model_covariates(), setting.weights()


def _true_log_hazard(setting: Setting, weights: Array, time: Array) -> Array:
    """ln H of a mixture of the arms and rows, with ``weights`` of shape (arms, rows)."""
    log_survival = jnp.stack(
        [truth.log_survival(time, setting.shift()) for truth in setting.truths]
    )
    # Averaging S - 1 and not S keeps the digits at early times.
    return jnp.log(-jnp.log1p(jnp.sum(weights * jnp.expm1(log_survival)) / jnp.sum(weights)))


def _true_curve(
    source: Source, seen: np.ndarray, weights: np.ndarray, row: np.ndarray
) -> Callable[[float], Scalar]:
    """The true ln H by time, of those whom the estimator sees as ``row``. NaN if it is undefined.

    ``seen`` and ``weights`` are the population's rows as the estimator sees them, and their shares.
    """
    setting = source.setting
    alike = np.isclose(seen, row, rtol=1e-12, atol=0).all(axis=1).reshape(weights.shape)
    if not np.any(weights * alike):
        # No one has this row. The truth still says how such a subject would fare, if the row gives
        # an arm and all of the true covariates, and nothing else differs between subjects.
        indicators = len(row) - setting.x.shape[1]
        alike = (seen[:, :indicators] == row[:indicators]).all(axis=1).reshape(weights.shape)
        row_says_all = source.sees_all and setting.arm is None and not setting.differs_by_row()
        if not (row_says_all and alike.any()):
            return lambda time: math.nan
        setting = setting._replace(x=np.tile(row[indicators:], (len(setting.x), 1)))
    return lambda time: computed(_true_log_hazard, setting, weights * alike, time)


def _new_rows(newdata: Rows | None, names: list[str], seen: np.ndarray) -> np.ndarray:
    """The rows to predict for, as (rows, covariates). By default they are those that are seen."""
    if newdata is None:
        distinct = np.unique(seen, axis=0) if names else np.zeros((1, 0))
        if len(distinct) > _MOST_ROWS:
            raise InputError(f"Give newdata, with the values of {names} that you want.")
        return distinct
    rows, columns = matrix("newdata", newdata)
    if columns is None and rows.shape[1] == len(names):
        return np.asarray(rows)
    if columns is not None and set(names) <= set(columns):
        return np.asarray(rows)[:, [columns.index(name) for name in names]]
    raise InputError(f"newdata must have the columns {names}.")


def table(
    source: Source,
    parameters: Parameters,
    at: Vector,
    newdata: Rows | None,
    n: float,
    level: float,
    *,
    quantile: bool,
) -> pd.DataFrame:
    """A line for each row of ``newdata`` and each time, or each probability of a ``quantile``."""
    name = "probability" if quantile else "time"
    points = np.asarray(numbers(name, at)).reshape(-1)
    if quantile and np.any((points <= 0) | (points >= 1)):
        raise InputError("A probability must be above 0 and below 1.")
    if np.any(points <= 0):
        raise InputError("A time must be above 0.")
    if isinstance(source.estimator, Model):
        raise InputError(
            "A js.Model has no curves of its own. Write one as a function for derived()."
        )
    estimator = estimator_for(source.estimator)
    seen, weights = map(np.asarray, computed(_rows_and_weights, source.setting))
    rows = _new_rows(newdata, source.covariates, seen[weights.ravel() > 0])

    fitted, true = [], []
    for row in rows:
        true_curve = _true_curve(source, seen, weights, row)
        for point in map(float, points):
            fitted.append(_fitted_point(source, estimator, parameters, point, row, quantile))
            true.append(_time_of(true_curve, point) if quantile else true_curve(point))
    limit, true_values = NormalLimit(*np.array(fitted, float).T), np.array(true, float)

    large_sample = estimator.large_sample()
    if large_sample.log_hazard_on_grid is not None and np.isnan(limit.value).any():
        warn_the_user(
            "Some limits are NaN, because they lie beyond the end of follow-up.", UserWarning
        )
    if not quantile:
        columns = measures(limit, true_values, LOG_HAZARD, n, level)
    elif large_sample.real_times:
        columns = measures(limit, true_values, PLAIN, n, level)
    else:
        columns = measures(limit, np.log(true_values), LOG, n, level)
    labels = dict(zip(source.covariates, np.repeat(rows, len(points), axis=0).T, strict=True))
    return pd.DataFrame({**labels, name: np.tile(points, len(rows)), **columns})
