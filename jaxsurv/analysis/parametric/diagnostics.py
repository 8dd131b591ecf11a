"""Residuals of a parametric fit, and a test of its fit that allows for censoring."""

import math
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxsurv.analysis.parametric.prediction import on_log_scale, units_of
from jaxsurv.core.numerics.scaling import Units
from jaxsurv.core.parametric.family import Family
from jaxsurv.core.parametric.likelihood import Rows, row_scores
from jaxsurv.core.parametric.problem import in_units, on_clock
from jaxsurv.core.parametric.units import to_natural
from jaxsurv.errors import one_of
from jaxsurv.runtime.compiling import run
from jaxsurv.runtime.padding import padded_rows

if TYPE_CHECKING:
    from jaxsurv.analysis.parametric.fit import ParametricFit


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
