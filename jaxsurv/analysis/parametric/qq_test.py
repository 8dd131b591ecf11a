"""A test of a parametric fit that allows for censoring."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv import core
from jaxsurv.analysis.failures import warn_of_failures
from jaxsurv.analysis.parametric.diagnostics import working_rows
from jaxsurv.analysis.parametric.prediction import Estimated
from jaxsurv.core.numerics.scaling import Units
from jaxsurv.core.numerics.scans import count_until
from jaxsurv.core.numerics.special import normal_inverse_log_survival
from jaxsurv.core.options import checked_seed, whole_number
from jaxsurv.core.parametric.family import from_clock
from jaxsurv.core.parametric.likelihood import constrain, scalars
from jaxsurv.core.parametric.prediction import clock_at, finite_clock
from jaxsurv.runtime.compiling import run
from jaxsurv.runtime.mapping import map_replicates


class QQTest(NamedTuple):
    """A small correlation speaks against the model. Failed replicates are left out of p_value."""

    correlation: float
    p_value: float
    replicates: int
    failures: int


def _correlation(theta: Any, units: Units, columns: Any, **model: Any) -> jax.Array:
    """Between the deaths' normal residuals and the normal scores of their Kaplan-Meier ranks."""
    family, rows = model["family"], working_rows(columns, units, **model)
    eta, *free = scalars(family, theta, rows.design, rows.offset)
    z = normal_inverse_log_survival(family.log_survival(rows.time, eta, *constrain(family, free)))
    curve = core.kaplan_meier(jnp.clip(z, -40, 40), rows.event)
    died, share = curve.events > 0, curve.events / jnp.sum(curve.events)
    scores = -jax.scipy.special.ndtri(jnp.where(died, curve.survival + curve.jumps() / 2, 0.5))
    a, b = (v - jnp.sum(share * v) for v in (jnp.where(died, curve.time, 0.0), scores))
    return jnp.sum(share * a * b) / jnp.sqrt(jnp.sum(share * a * a) * jnp.sum(share * b * b))


def _simulated(shared: Any, index: jax.Array, **model: Any) -> Any:
    """Davison and Hinkley's conditional scheme: known censoring times are kept, the rest drawn."""
    theta, units, columns, fixed, seed = shared
    family, time, event = model["family"], columns["time"], columns["event"]
    for_lives, for_limits = jax.random.split(jax.random.fold_in(jax.random.key(seed), index))
    rows = working_rows(columns, units, **model)
    eta, *free = scalars(family, theta, rows.design, rows.offset)
    own = constrain(family, free)
    log_s = -jax.random.exponential(for_lives, time.shape)
    if family.log_time:  # no time of 0 was observed
        log_s += family.log_survival(finite_clock(family, jnp.array(-jnp.inf)), eta, *own)
    life = from_clock(family, clock_at(family, log_s, eta, *own)) * jnp.exp(units.log_time)

    lost = core.kaplan_meier(time, event, censoring=True)
    level = lost.at(time) * jax.random.uniform(for_limits, time.shape)
    drawn = jnp.append(lost.time, jnp.inf)[count_until(-lost.survival, -level)]
    limit = jnp.where(event, drawn, time)
    limit = jnp.where(jnp.isinf(limit) & jnp.isinf(life), jnp.max(time), limit)
    new = {**columns, "time": jnp.minimum(life, limit), "event": life <= limit}
    refit = core.fit(**{**new, "x": new["x"].T}, fixed=fixed, **model)
    return _correlation(refit.working.theta, refit.working.units, new, **model), refit.status


def qq_test(model: Estimated, columns: Any, fixed: Any, replicates: int, seed: int) -> QQTest:
    """Refit data simulated from the model, and count the correlations as small as the real one."""
    replicates = whole_number("replicates", replicates)
    data, static = (model.theta, model.units, columns), model.static
    observed = float(run(_correlation, *data, **static))
    shared = *data, fixed, np.int64(checked_seed(seed))
    elements = columns["time"].size * max(1, len(columns["x"]))
    values, status = map_replicates(_simulated, static, shared, np.arange, replicates, elements)
    warn_of_failures(status, "and are left out of the p-value")
    good = values[(status == core.Status.CONVERGED) & np.isfinite(values)]
    p_value = (1 + np.sum(good <= observed)) / (1 + len(good)) if np.isfinite(observed) else np.nan
    return QQTest(observed, float(p_value), replicates, replicates - len(good))
