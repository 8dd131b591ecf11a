"""Residuals of a parametric fit, and a test of its fit that allows for censoring."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsurv import core
from jaxsurv.analysis.bootstrap import warn_of_failures
from jaxsurv.analysis.parametric.prediction import on_log_scale, units_of
from jaxsurv.core.numerics.special import normal_inverse_log_survival
from jaxsurv.core.parametric.family import Family, from_clock
from jaxsurv.core.parametric.likelihood import Rows, constrain, row_scores, scalars
from jaxsurv.core.parametric.prediction import clock_at, finite_clock
from jaxsurv.core.parametric.problem import in_units, on_clock
from jaxsurv.core.parametric.units import Units, to_natural
from jaxsurv.errors import one_of
from jaxsurv.runtime.batching import checked_seed, positive_integer
from jaxsurv.runtime.compiling import run
from jaxsurv.runtime.mapping import map_replicates
from jaxsurv.runtime.padding import padded_rows

if TYPE_CHECKING:
    from jaxsurv.analysis.parametric.fit import ParametricFit


class QQTest(NamedTuple):
    """A small correlation speaks against the model. Failed replicates are left out of p_value."""

    correlation: float
    p_value: float
    replicates: int
    failures: int


def normal_cdf(z: float) -> float:
    """Phi(z)."""
    return 0.5 * math.erfc(-z / math.sqrt(2))


def _hazard_range(fit: "ParametricFit", since_entry: bool) -> tuple[np.ndarray, np.ndarray]:
    """The cumulative hazards between which each row's lifetime is known to lie."""
    frame = fit._frame

    def cumulative(times: np.ndarray) -> np.ndarray:
        return np.exp(on_log_scale(fit, "survival", times, fit._design.x, frame.offset, None)[0])

    def begun(times: np.ndarray) -> np.ndarray:
        return np.where((times > 0) | (fit.family.support == "real"), cumulative(times), 0.0)

    low, high = begun(frame.time), np.full(len(frame), np.inf)
    if frame.upper is not None:
        high = np.where(frame.upper < np.inf, cumulative(frame.upper), np.inf)
    before = begun(frame.entry) if since_entry and frame.entry is not None else 0.0
    return low - before, np.where(frame.event, low, high) - before


def normal_residuals(fit: "ParametricFit", since_entry: bool = True) -> np.ndarray:
    """E(Z | a < Z <= b) = (phi(a) - phi(b))/(S(a) - S(b)), on the scale where lives are normal."""
    from scipy.special import ndtri_exp

    low, high = _hazard_range(fit, since_entry)
    a, b = -ndtri_exp(-low), -ndtri_exp(-high)
    with np.errstate(all="ignore"):
        gap = (np.exp(low - a * a / 2) - np.exp(low - b * b / 2)) / math.sqrt(2 * math.pi)
        return np.where(high > low, gap / -np.expm1(low - high), a)


def _working_rows(columns: Any, units: Units, family: Family, intercept: bool) -> Rows:
    optional = {name: columns.get(name) for name in ("offset", "entry", "upper")}
    raw = Rows(columns["time"], columns["event"], columns["x"], **optional)
    return in_units(family, on_clock(family, raw), units, intercept)


def _influence(theta: Any, cov: Any, units: Units, columns: Any, **model: Any) -> jax.Array:
    scores = row_scores(model["family"], theta, _working_rows(columns, units, **model))
    return jax.jacfwd(lambda theta: to_natural(model["family"], theta, units))(theta) @ cov @ scores


def residuals(fit: "ParametricFit", kind: str) -> pd.Series | pd.DataFrame:
    """See ``ParametricFit.residuals``."""
    one_of("kind of residual", kind, ["normal", "cox_snell", "martingale", "dfbeta"])
    fit._require_estimates("residuals")
    index, numbers = fit._frame.table.index, fit._numbers
    if kind == "normal":
        return pd.Series(normal_residuals(fit), index, name=kind)
    if kind == "dfbeta":
        _, static, rows = fit._kernel()
        working = numbers["working_params"], numbers["working_cov_model"], units_of(numbers)
        change = run(_influence, *working, padded_rows(rows), **static)[:, : len(index)]
        return pd.DataFrame((change * rows["weights"]).T, index, fit._names())
    low, high = _hazard_range(fit, since_entry=True)
    bounded = (high > low) & (high < np.inf)
    width = np.where(bounded, high - low, 1.0)  # an interval gets its expected cumulative hazard
    hazard = low + np.where(bounded, 1 - width * np.exp(-width) / -np.expm1(-width), 0.0)
    return pd.Series(hazard if kind == "cox_snell" else (high < np.inf) - hazard, index, name=kind)


def _correlation(theta: Any, units: Units, columns: Any, **model: Any) -> jax.Array:
    """Between the deaths' normal residuals and the normal scores of their Kaplan-Meier ranks."""
    family, rows = model["family"], _working_rows(columns, units, **model)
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
    rows = _working_rows(columns, units, **model)
    eta, *free = scalars(family, theta, rows.design, rows.offset)
    own = constrain(family, free)
    log_s = -jax.random.exponential(for_lives, time.shape)
    if family.log_time:  # no time of 0 was observed
        log_s += family.log_survival(finite_clock(family, jnp.array(-jnp.inf)), eta, *own)
    life = from_clock(family, clock_at(family, log_s, eta, *own)) * jnp.exp(units.log_time)

    lost = core.kaplan_meier(time, event, censoring=True)
    level = lost.at(time) * jax.random.uniform(for_limits, time.shape)
    drawn = jnp.append(lost.time, jnp.inf)[jnp.searchsorted(-lost.survival, -level, side="right")]
    limit = jnp.where(event, drawn, time)
    limit = jnp.where(jnp.isinf(limit) & jnp.isinf(life), jnp.max(time), limit)
    new = {**columns, "time": jnp.minimum(life, limit), "event": life <= limit}
    refit = core.fit(**{**new, "x": new["x"].T}, fixed=fixed, **model)
    return _correlation(refit.working.theta, refit.working.units, new, **model), refit.status


def qq_test(fit: "ParametricFit", replicates: int, seed: int) -> QQTest:
    """Refit data simulated from the fit, and count the correlations as small as the real one."""
    fit._require_estimates("Q-Q test")
    fit._frame.refuse("qq_test", "upper", "entry", "weights", "counts", "cluster")
    replicates = positive_integer("replicates", replicates)
    _, static, columns = fit._kernel()
    data = fit._numbers["working_params"], units_of(fit._numbers), columns
    observed = float(run(_correlation, *data, **static))
    shared = *data, fit._fixed() if fit._options["fixed"] else None, np.int64(checked_seed(seed))
    elements = columns["time"].size * max(1, len(columns["x"]))
    values, status = map_replicates(_simulated, static, shared, np.arange, replicates, elements)
    warn_of_failures(status, "and are left out of the p-value")
    good = values[(status == core.Status.CONVERGED) & np.isfinite(values)]
    p_value = (1 + np.sum(good <= observed)) / (1 + len(good)) if np.isfinite(observed) else np.nan
    return QQTest(observed, float(p_value), replicates, replicates - len(good))
