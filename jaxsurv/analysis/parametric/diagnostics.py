"""Residuals of a parametric fit."""

import math

import numpy as np

from jaxsurv.analysis.parametric.prediction import Estimated, on_log_scale
from jaxsurv.core.parametric.family import Family
from jaxsurv.core.parametric.fit_predictions import row_effects
from jaxsurv.core.residuals import expected_hazard
from jaxsurv.formulas.model_frame import Frame
from jaxsurv.runtime.compiling import run
from jaxsurv.runtime.padding import padded_rows


def entry_times(frame: Frame, family: Family) -> np.ndarray | None:
    """When each row came under observation. A subject who is followed from 0 did not enter late.

    That matters only to a family that allows negative times, where entry at 0 would rule them out.
    """
    if frame.entry is None or frame.subjects is None or family.support != "real":
        return frame.entry
    entry, first = frame.entry.copy(), frame.first_rows()
    entry[first[entry[first] == 0]] = -np.inf
    return entry


def _hazard_range(
    model: Estimated, frame: Frame, x: np.ndarray, since_entry: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The cumulative hazards between which each row's lifetime is known to lie."""

    def cumulative(times: np.ndarray) -> np.ndarray:
        return np.exp(on_log_scale(model, "survival", times, x, frame.offset)[0])

    def begun(times: np.ndarray) -> np.ndarray:
        return np.where((times > 0) | (model.family.support == "real"), cumulative(times), 0.0)

    low, high = begun(frame.time), np.full(len(frame), np.inf)
    if frame.upper is not None:
        high = np.where(frame.upper < np.inf, cumulative(frame.upper), np.inf)
    entry = entry_times(frame, model.family)
    before = begun(entry) if since_entry and entry is not None else 0.0
    return low - before, np.where(frame.event, low, high) - before


def normal_residuals(
    model: Estimated, frame: Frame, x: np.ndarray, since_entry: bool = True
) -> np.ndarray:
    """E(Z | a < Z <= b) = (phi(a) - phi(b))/(S(a) - S(b)), on the scale where lives are normal."""
    from scipy.special import ndtri_exp

    low, high = _hazard_range(model, frame, x, since_entry)
    a, b = -ndtri_exp(-low), -ndtri_exp(-high)
    with np.errstate(all="ignore"):
        # Both parts of the ratio are divided by S(a) = exp(-low), which may underflow.
        gap = (np.exp(low - a * a / 2) - np.exp(low - b * b / 2)) / math.sqrt(2 * math.pi)
        return np.where(high > low, gap / -np.expm1(low - high), a)


def working_effects(
    model: Estimated, cov: np.ndarray, columns: dict[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The change in the working estimates that each row causes, as (parameters, n).

    The second result turns such a change into the data's units.
    """
    padded = padded_rows(columns)
    change, jacobian = run(row_effects, model.theta, cov, model.units, padded, **model.static)
    # A row that the fit left out may have any score, even NaN.
    idle = columns["weights"] * columns.get("counts", 1) == 0
    if model.family.support == "positive" and "upper" not in columns:
        idle |= columns["time"] == 0
    return np.where(idle, 0.0, change[:, : len(idle)]) * columns["weights"], np.asarray(jacobian)


def dfbeta(model: Estimated, cov: np.ndarray, columns: dict[str, np.ndarray]) -> np.ndarray:
    """The change in each estimate that each row causes, as (n, parameters)."""
    change, jacobian = working_effects(model, cov, columns)
    with np.errstate(all="ignore"):  # the data's units may overflow, as the fit's status says
        return (jacobian @ change).T  # type: ignore[no-any-return]


def cox_snell(model: Estimated, frame: Frame, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's cumulative hazard, and whether its event was seen."""
    low, high = _hazard_range(model, frame, x, since_entry=True)
    return expected_hazard(low, high), high < np.inf
