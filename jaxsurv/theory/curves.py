"""The limits of a fit's survival probabilities and quantiles, beside their true values."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv import core
from jaxsurv.core.options import number
from jaxsurv.core.parametric.family import Family, to_clock
from jaxsurv.core.parametric.prediction import draw
from jaxsurv.errors import InputError
from jaxsurv.populations.reporting import warn_the_user
from jaxsurv.theory.computing import computed
from jaxsurv.theory.covariates import matrix, numbers
from jaxsurv.theory.estimates import cox_hazard, linear_predictor
from jaxsurv.theory.population import population
from jaxsurv.theory.setting import Setting
from jaxsurv.theory.times import RULE

_MOST_ROWS = 16
# From each scale on which an interval is formed: the quantity, and the size of its slope.
_SCALES: dict[str, tuple[Any, Any]] = {
    "plain": (lambda v: v, np.ones_like),
    "log": (np.exp, np.exp),
    "log hazard": (lambda v: np.exp(-np.exp(v)), lambda v: np.exp(v - np.exp(v))),
}


class Source(NamedTuple):
    """What a limit was computed from."""

    setting: Setting
    model: Any
    fixed: Any
    covariates: list[str]
    sees_all: bool  # the model's covariates are the truth's


def coverage_of(gap: Any, reported: Any, actual: Any, level: float) -> np.ndarray:
    """P(|error| < z ``reported``), for a normal error of mean ``gap`` and deviation ``actual``."""
    from scipy.special import ndtr

    if not 0 < number("level", level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
    half = NormalDist().inv_cdf(0.5 + level / 2) * reported
    with np.errstate(all="ignore"):
        return ndtr((half - gap) / actual) - ndtr((-half - gap) / actual)  # type: ignore[no-any-return]


def measures(
    value: Any, reported: Any, actual: Any, aim: Any, scale: str, n: int, level: float
) -> dict[str, np.ndarray]:
    """The columns of a table, from the limit, its errors at n = 1 and the truth on that scale."""
    (back, slope), root = _SCALES[scale], math.sqrt(number("n", n, positive=True))
    with np.errstate(all="ignore"):
        return {
            "limit": back(value),
            "true_value": back(aim),
            "bias": back(value) - back(aim),
            "se_sandwich": slope(value) * actual / root,
            "se_model": slope(value) * reported / root,
            "coverage": coverage_of(0.0, reported, actual, level),
            "coverage_of_truth": coverage_of(root * (value - aim), reported, actual, level),
        }


def _of_family(_: Setting, law: Any, at: Array, row: Array, family: Family, kind: str) -> Any:
    def quantity(theta: Array) -> Array:
        given = linear_predictor(family, theta, row[None, :])
        if kind == "survival":
            return jnp.log(-family.log_survival(to_clock(family, at), *given))[0]
        time = draw(family, -jnp.log1p(-at)[None], *given)[0]
        return time if family.support == "real" else jnp.log(time)

    model, true = (core.delta_method(quantity, law[0], cov) for cov in law[1:])
    return model.estimate, model.se, true.se


def _of_cox(setting: Setting, fixed: Any, time: Array, row: Array) -> Any:
    people = population(setting, RULE, [time])
    value, model, true = cox_hazard(people, fixed, time, row)
    return jnp.where(time <= people.grid.top, value, jnp.nan), jnp.sqrt(model), jnp.sqrt(true)


def _rows_of(setting: Setting) -> tuple[Array, Array]:
    return setting.design(), setting.weights()


def _true_log_hazard(setting: Setting, weights: Array, time: Array) -> Array:
    each = jnp.stack([truth.log_survival(time, setting.shift()) for truth in setting.truths])
    return jnp.log(-jnp.log1p(jnp.sum(weights * jnp.expm1(each)) / jnp.sum(weights)))


def _time_of(log_hazard: Callable[[float], Any], probability: float) -> float:
    """The time at which a rising ln H gives that probability; NaN if it is not seen to."""
    from scipy.optimize import brentq

    def excess(log_time: float) -> float:
        gap = float(log_hazard(math.exp(log_time))) - math.log(-math.log1p(-probability))
        return 50.0 if math.isnan(gap) else min(max(gap, -50.0), 50.0)

    if not excess(-60) < 0 < excess(60):
        return math.nan
    root = brentq(excess, -60, 60, xtol=1e-11)
    return math.exp(root) if abs(excess(root)) < 1e-6 else math.nan


def _cox_quantile(source: Source, probability: float, row: np.ndarray) -> tuple[Any, ...]:
    def at(time: float) -> Any:
        return computed(_of_cox, source.setting, source.fixed, time, row)

    time = _time_of(lambda t: at(t)[0], probability)
    if math.isnan(time):
        return (math.nan,) * 3
    slope = (at(time * (1 + 1e-5))[0] - at(time * (1 - 1e-5))[0]) / 2e-5
    return math.log(time), *(error / slope for error in at(time)[1:])


def _true_value(source: Source, seen: Any, weights: Any, kind: str, at: float, row: Any) -> float:
    """ln H or the quantile, among those whom the model sees as ``row``."""
    setting = source.setting
    alike = np.isclose(seen, row, 1e-12, 0).all(axis=1).reshape(weights.shape)
    if not np.any(weights * alike):
        arms = len(row) - setting.x.shape[1]
        alike = (seen[:, :arms] == row[:arms]).all(axis=1).reshape(weights.shape)
        if (
            not source.sees_all
            or setting.arm is not None
            or setting.differs_by_row()
            or not alike.any()
        ):
            return math.nan
        setting = setting._replace(x=np.tile(row[arms:], (len(setting.x), 1)))

    def log_hazard(time: float) -> Any:
        return computed(_true_log_hazard, setting, weights * alike, time)

    return float(log_hazard(at)) if kind == "survival" else _time_of(log_hazard, at)


def _new_rows(newdata: Any, names: list[str], seen: np.ndarray) -> np.ndarray:
    if newdata is None:
        rows = np.unique(seen, axis=0) if names else np.zeros((1, 0))
        if len(rows) > _MOST_ROWS:
            raise InputError(f"Give newdata, with the values of {names} that you want.")
        return rows
    rows, given = matrix("newdata", newdata)  # type: ignore[assignment]
    if rows.shape[1] != len(names) if given is None else set(names) - set(given):
        raise InputError(f"newdata must have the columns {names}.")
    return rows if given is None else rows[:, [given.index(name) for name in names]]  # type: ignore[no-any-return]


def table(
    source: Source, law: Any, kind: str, at: Any, newdata: Any, n: int, level: float
) -> pd.DataFrame:
    """``law`` is the limit with its two covariances, and ``kind`` is "survival" or "quantile"."""
    name = "time" if kind == "survival" else "probability"
    at = numbers(name, at).reshape(-1)
    if np.any(at <= 0) or (kind == "quantile" and np.any(at >= 1)):
        raise InputError(f"A {name} must be above 0{' and below 1' * (kind == 'quantile')}.")
    (seen, weights), found = computed(_rows_of, source.setting), []
    rows = _new_rows(newdata, source.covariates, seen[weights.ravel() > 0])
    for row, point in ((row, float(point)) for row in rows for point in at):
        if source.model != "cox":
            fitted = computed(
                _of_family, source.setting, law, point, row, family=source.model, kind=kind
            )
        elif kind == "survival":
            fitted = computed(_of_cox, source.setting, source.fixed, point, row)
        else:
            fitted = _cox_quantile(source, point, row)
        found.append((*fitted, _true_value(source, seen, weights, kind, point, row)))
    value, reported, actual, aim = np.array(found, float).T
    if source.model == "cox" and np.isnan(value).any():
        warn_the_user(
            "Some limits are NaN, because they lie beyond the end of follow-up.", UserWarning
        )
    scale = "plain" if getattr(source.model, "support", "") == "real" else "log"
    if kind == "survival":
        scale = "log hazard"
    elif scale == "log":
        aim = np.log(aim)
    labels = dict(zip(source.covariates, np.repeat(rows, len(at), axis=0).T, strict=True))
    columns = measures(value, reported, actual, aim, scale, n, level)
    return pd.DataFrame({**labels, name: np.tile(at, len(rows)), **columns})
