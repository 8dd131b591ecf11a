"""The baseline hazard and predicted survival curves of a Cox fit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.analysis.ordering import steps_until, time_order
from jaxsurv.core import options
from jaxsurv.core.derived_curves import Steps
from jaxsurv.core.nonparametric.risk_sets import distinct_from_previous, tie_width
from jaxsurv.core.semiparametric.cox_diagnostics import Details
from jaxsurv.formulas import checks
from jaxsurv.formulas.evaluation import Evaluator
from jaxsurv.formulas.model_frame import Frame, combinations, offset_of
from jaxsurv.memory import require_memory


def _deaths_by_stratum(frame: Frame, parts: Details) -> list[np.ndarray]:
    deaths = np.flatnonzero(parts.hazard > 0)
    strata = np.zeros(len(deaths), int) if frame.strata is None else frame.strata[deaths]
    ends = np.cumsum(np.bincount(strata, minlength=max(1, len(frame.strata_labels))))
    return np.split(deaths[np.lexsort([frame.time[deaths], strata])], ends[:-1])


def baseline(frame: Frame, numbers: dict[str, Any], parts: Details) -> pd.DataFrame:
    """Breslow's estimate, or its Efron counterpart, in each stratum."""
    tables = []
    with np.errstate(over="ignore"):
        at_zero = np.exp(-numbers["params"] @ numbers["center"] - numbers["log_time"])
    for i, deaths in enumerate(_deaths_by_stratum(frame, parts)):
        time, hazard = frame.time[deaths], np.cumsum(parts.hazard[deaths])
        last = np.append(distinct_from_previous(time), True)[: len(time)]
        label = {"stratum": frame.strata_labels[i]} if frame.strata_labels else {}
        columns = {"time": time[last], "cumulative_hazard": hazard[last] * at_zero}
        tables.append(pd.DataFrame({**label, **columns}))
    return pd.concat(tables, ignore_index=True)


class Scored(NamedTuple):
    """New rows: their working covariates (rows, p), exp(eta) on that scale, and their strata."""

    x: np.ndarray
    risk: np.ndarray
    stratum: np.ndarray


def strata_of(frame: Frame, rows: Evaluator) -> np.ndarray:
    """The new rows' places among the fit's strata."""
    codes, labels = combinations(rows, frame.formula.strata)
    known = {label: i for i, label in enumerate(frame.strata_labels or [""])}
    stratum = np.array([known.get(label, -1) for label in labels], np.int32)[codes]
    why = "the fit has no such stratum."
    checks.refuse_rows(stratum < 0, "The stratum", np.array(labels)[codes], rows.table.index, why)
    return stratum  # type: ignore[no-any-return]


def new_rows(
    frame: Frame, numbers: dict[str, Any], x: np.ndarray, rows: Evaluator, times: int
) -> Scored:
    """``x`` holds the covariates of ``rows``, which are wanted at so many times."""
    size = 8.0 * x.shape[1] * times * (12 + 3 * len(x))
    require_memory(size, "These predictions", "Ask for fewer rows or times at once.")
    x, offset = (x.T - numbers["center"]) / numbers["spread"], offset_of(rows)
    eta = x @ numbers["working_params"] + (0 if offset is None else offset - numbers["log_time"])
    return Scored(x, np.exp(np.minimum(eta, 600.0)), strata_of(frame, rows))


def steps(frame: Frame, parts: Details) -> Steps:
    """The baseline hazard as the core takes it."""
    order = time_order(frame.time)
    strata = np.zeros(len(frame), np.int32) if frame.strata is None else frame.strata
    columns = frame.time, strata, parts.hazard, parts.hazard_variance, parts.hazard_slope
    return Steps(*(column[..., order] for column in columns))  # type: ignore[arg-type]


def hazards(
    frame: Frame, parts: Details, matrix: np.ndarray, times: np.ndarray, new: Scored
) -> tuple[np.ndarray, np.ndarray]:
    """H = r H0(t) for each row and time, and its error.

    The variance is r^2 (var H0 + q' V q), with q = x H0 + dH0/dbeta (Tsiatis). ``matrix`` is V on
    the working scale.
    """
    x, risk, stratum = new
    increments = np.vstack([parts.hazard, parts.hazard_variance, parts.hazard_slope]).T
    deaths = _deaths_by_stratum(frame, parts)
    hazard, variance = np.zeros((2, len(x), len(times)))
    for code, own in pd.Series(stratum).groupby(stratum).indices.items():
        totals = np.pad(np.cumsum(increments[deaths[code]], axis=0), ((1, 0), (0, 0)))
        totals = totals[steps_until(frame.time[deaths[code]], times)]
        q = x[own, None, :] * totals[None, :, :1] - totals[None, :, 2:]
        hazard[own], variance[own] = totals[:, 0], totals[:, 1] + np.sum(q @ matrix * q, axis=-1)
    return risk[:, None] * hazard, risk[:, None] * np.sqrt(variance)


def robust_hazards(
    frame: Frame,
    parts: Details,
    bread: np.ndarray,
    matrix: np.ndarray,
    times: np.ndarray,
    new: Scored,
    baseline_sums: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
) -> tuple[np.ndarray, np.ndarray]:
    """The same, with an error from each subject's influence on the baseline and the coefficients.

    ``bread`` is the inverse information. ``baseline_sums`` is ``cox_diagnostics.hazard_influence``,
    as a function of the deaths that are counted.
    """
    strata = np.zeros(len(frame)) if frame.strata is None else frame.strata
    hazard, variance = np.zeros((2, len(new.x), len(times)))
    for stratum in np.unique(new.stratum):
        in_stratum = new.stratum == stratum
        for j, time in enumerate(times):
            counted = (strata == stratum) & (frame.time - tie_width(frame.time) <= time)
            square, with_scores = baseline_sums(counted)
            hazard[in_stratum, j] = total = parts.hazard @ counted
            q = new.x[in_stratum] * total - parts.hazard_slope @ counted
            cross, of_coefficients = q @ bread @ with_scores, np.sum(q @ matrix * q, axis=1)
            variance[in_stratum, j] = square + 2 * cross + of_coefficients
    return new.risk[:, None] * hazard, new.risk[:, None] * np.sqrt(np.maximum(variance, 0))


def survival(hazard: np.ndarray, se: np.ndarray, times: np.ndarray, level: float) -> pd.DataFrame:
    """The table of exp(-H) for each row and time, with a band that is symmetric in H."""
    rows, z = len(hazard), options.normal_quantile(level)
    hazard, se = hazard.ravel(), se.ravel()
    return pd.DataFrame(
        {
            "row": np.repeat(np.arange(rows), len(times)),
            "time": np.tile(times, rows),
            "estimate": np.exp(-hazard),
            "lower": np.exp(-hazard - z * se),
            "upper": np.exp(np.minimum(-hazard + z * se, 0.0)),
        }
    )
