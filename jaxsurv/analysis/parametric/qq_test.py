"""A test of a parametric fit that allows for censoring."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv import core
from jaxsurv.analysis.failures import warn_of_failures
from jaxsurv.analysis.parametric.prediction import Estimated
from jaxsurv.core.estimator import Columns, estimate
from jaxsurv.core.numerics.scaling import Units
from jaxsurv.core.numerics.scans import count_until
from jaxsurv.core.numerics.special import normal_inverse_log_survival
from jaxsurv.core.options import checked_seed, whole_number
from jaxsurv.core.parametric.family import Family, from_clock
from jaxsurv.core.parametric.fit import parametric
from jaxsurv.core.parametric.fit_predictions import working_rows
from jaxsurv.core.parametric.likelihood import constrain, scalars
from jaxsurv.core.parametric.prediction import clock_at, finite_clock
from jaxsurv.runtime.compiling import run
from jaxsurv.runtime.mapping import map_replicates


class QQTest(NamedTuple):
    """A test of a family, in which a small ``correlation`` speaks against it.

    The ``p_value`` is from the simulated ``replicates``, less the ``failures`` among them.
    """

    correlation: float
    p_value: float
    replicates: int
    failures: int


def _correlation(
    theta: Array, units: Units, columns: Columns, family: Family, intercept: bool
) -> Array:
    """Between the deaths' normal residuals and the normal scores of their Kaplan-Meier ranks."""
    rows = working_rows(columns, units, family, intercept)
    eta, *unconstrained = scalars(family, theta, rows.design, rows.offset)
    log_survival = family.log_survival(rows.time, eta, *constrain(family, unconstrained))
    residuals = jnp.clip(normal_inverse_log_survival(log_survival), -40, 40)  # so none is infinite
    curve = core.kaplan_meier(residuals, rows.event)
    died, share = curve.events > 0, curve.events / jnp.sum(curve.events)
    scores = -jax.scipy.special.ndtri(jnp.where(died, curve.survival + curve.jumps() / 2, 0.5))
    a, b = (v - jnp.sum(share * v) for v in (jnp.where(died, curve.time, 0.0), scores))
    return jnp.sum(share * a * b) / jnp.sqrt(jnp.sum(share * a * a) * jnp.sum(share * b * b))


def _censoring_times(key: Array, time: Array, event: Array) -> Array:
    """Davison and Hinkley's conditional scheme: the censoring times that are known are kept.

    One who died gets a later time, drawn from the Kaplan-Meier curve of censoring.
    """
    censoring = core.kaplan_meier(time, event, censoring=True)
    level = censoring.at(time) * jax.random.uniform(key, time.shape)
    drawn = jnp.append(censoring.time, jnp.inf)[count_until(-censoring.survival, -level)]
    return jnp.where(event, drawn, time)


def _simulated(
    shared: tuple[Array, Units, Columns, Array | None, Array],
    index: Array,
    family: Family,
    intercept: bool,
) -> tuple[Array, Array]:
    """Draw one data set from the fitted model, and give its correlation and its refit's status."""
    theta, units, columns, fixed, seed = shared
    time = columns["time"]
    for_lives, for_limits = jax.random.split(jax.random.fold_in(jax.random.key(seed), index))
    rows = working_rows(columns, units, family, intercept)
    eta, *unconstrained = scalars(family, theta, rows.design, rows.offset)
    parameters = constrain(family, unconstrained)
    log_s = -jax.random.exponential(for_lives, time.shape)
    if family.log_time:  # no time of 0 was observed, so the draw is conditional on outliving it
        log_s += family.log_survival(finite_clock(family, jnp.array(-jnp.inf)), eta, *parameters)
    life = from_clock(family, clock_at(family, log_s, eta, *parameters)) * jnp.exp(units.log_time)

    limit = _censoring_times(for_limits, time, columns["event"])
    limit = jnp.where(jnp.isinf(limit) & jnp.isinf(life), jnp.max(time), limit)
    drawn = {**columns, "time": jnp.minimum(life, limit), "event": life <= limit}
    refit = estimate(parametric(family, intercept), drawn, fixed)
    correlation = _correlation(refit.working.theta, refit.working.units, drawn, family, intercept)
    return correlation, refit.status


def qq_test(
    model: Estimated,
    columns: dict[str, np.ndarray],
    fixed: np.ndarray | None,
    replicates: int,
    seed: int,
) -> QQTest:
    """Refit data simulated from the model, and count the correlations as small as the real one."""
    replicates = whole_number("replicates", replicates)
    observed = float(run(_correlation, model.theta, model.units, columns, **model.static))
    correlations, status = map_replicates(
        _simulated,
        model.static,
        (model.theta, model.units, columns, fixed, np.int64(checked_seed(seed))),
        np.arange,
        replicates,
        columns["time"].size * max(1, len(columns["x"])),
    )
    warn_of_failures(status, "and are left out of the p-value")
    usable = correlations[(status == core.Status.CONVERGED) & np.isfinite(correlations)]
    p_value = (
        (1 + np.sum(usable <= observed)) / (1 + len(usable)) if np.isfinite(observed) else np.nan
    )
    return QQTest(observed, float(p_value), replicates, replicates - len(usable))
