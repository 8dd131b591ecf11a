"""Tables of a Cox fit's baseline hazard and predicted curves. ``core`` has the formulas."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxsurv.analysis.ordering import time_order
from jaxsurv.analysis.solving import Numbers
from jaxsurv.core.hazards import Steps
from jaxsurv.core.nonparametric.risk_sets import distinct_from_previous
from jaxsurv.core.nonparametric.steps import steps_until
from jaxsurv.core.options import normal_quantile
from jaxsurv.core.semiparametric.cox_diagnostics import Details
from jaxsurv.core.semiparametric.cox_hazard import Baseline, predicted_hazards, steps_of
from jaxsurv.formulas import checks
from jaxsurv.formulas.evaluation import Evaluator
from jaxsurv.formulas.model_frame import Frame, combinations, offset_of
from jaxsurv.memory import require_memory

# From a mask of the deaths that count towards a baseline hazard: its robust variance, and its
# covariance with the coefficients.
RobustErrors: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_LARGEST_ETA = 600.0  # so that exp(eta) times a hazard of 0 is 0, and not NaN


def deaths_by_stratum(frame: Frame, details: Details) -> list[np.ndarray]:
    """For each stratum, the rows that died, in order of time."""
    deaths = np.flatnonzero(details.hazard > 0)
    strata = np.zeros(len(deaths), int) if frame.strata is None else frame.strata[deaths]
    ends = np.cumsum(np.bincount(strata, minlength=max(1, len(frame.strata_labels))))
    return np.split(deaths[np.lexsort([frame.time[deaths], strata])], ends[:-1])


def baseline_table(frame: Frame, numbers: Numbers, details: Details) -> pd.DataFrame:
    """Breslow's estimate, or its Efron counterpart, in each stratum."""
    # The steps are those of the mean subject, about whom the working scale is centred.
    with np.errstate(over="ignore"):
        at_zero = np.exp(-numbers["params"] @ numbers["center"] - numbers["log_time"])
    tables = []
    for stratum, deaths in enumerate(deaths_by_stratum(frame, details)):
        time, hazard = frame.time[deaths], np.cumsum(details.hazard[deaths])
        is_last_of_ties = np.append(distinct_from_previous(time), True)[: len(time)]
        table = pd.DataFrame({"time": time, "cumulative_hazard": hazard * at_zero})[is_last_of_ties]
        if frame.strata_labels:
            table.insert(0, "stratum", frame.strata_labels[stratum])
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


def sorted_steps(frame: Frame, details: Details) -> Steps:
    """The baseline hazard as ``core.derived_curves`` takes it."""
    strata = np.zeros(len(frame), np.int32) if frame.strata is None else frame.strata
    order = time_order(frame.time)
    return Steps(*(column[..., order] for column in steps_of(frame.time, strata, details)))  # type: ignore[arg-type]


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
    return stratum


def scored(frame: Frame, numbers: Numbers, x: np.ndarray, rows: Evaluator, times: int) -> Scored:
    """``x`` (p, rows) holds the covariates of ``rows``, which are wanted at so many times."""
    size = 8.0 * x.shape[1] * times * (12 + 3 * len(x))
    require_memory(size, "These predictions", "Ask for fewer rows or times at once.")
    working_x = (x.T - numbers["center"]) / numbers["spread"]
    eta = working_x @ numbers["working_params"]
    if (offset := offset_of(rows)) is not None:
        eta += offset - numbers["log_time"]
    return Scored(working_x, np.exp(np.minimum(eta, _LARGEST_ETA)), strata_of(frame, rows))


def baseline_at(
    frame: Frame,
    details: Details,
    deaths: np.ndarray,
    times: np.ndarray,
    robust: RobustErrors | None,
) -> Baseline:
    """The totals by each time of the steps at those ``deaths``, which are one stratum's."""
    counts = steps_until(frame.time[deaths], times)

    def totals(steps: np.ndarray) -> np.ndarray:
        return np.insert(np.cumsum(steps, axis=0), 0, 0.0, axis=0)[counts]

    hazard, variance, slope = map(
        np.asarray, (details.hazard, details.hazard_variance, details.hazard_slope)
    )
    baseline = Baseline(totals(hazard[deaths]), totals(variance[deaths]), totals(slope.T[deaths]))
    if robust is None:
        return baseline
    errors = []
    for count in counts:
        is_counted = np.zeros(len(frame), bool)
        is_counted[deaths[:count]] = True
        errors.append(robust(is_counted))
    variances, covariances = zip(*errors, strict=True)
    return baseline._replace(variance=np.array(variances), covariance=np.array(covariances))


def hazards(
    frame: Frame,
    details: Details,
    cov: np.ndarray,
    times: np.ndarray,
    subjects: Scored,
    robust: RobustErrors | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The cumulative hazard of each subject at each time, and its error, as (subjects, times).

    ``cov`` is the working coefficients'. Without ``robust``, the baseline's error is the model's.
    """
    deaths = deaths_by_stratum(frame, details)
    hazard, se = np.zeros((2, len(subjects.x), len(times)))
    for stratum, members in pd.Series(subjects.stratum).groupby(subjects.stratum).indices.items():
        baseline = baseline_at(frame, details, deaths[stratum], times, robust)
        x, risk = subjects.x[members], subjects.risk[members]
        hazard[members], se[members] = predicted_hazards(baseline, x, risk, cov)
    return hazard, se


def survival_table(
    hazard: np.ndarray, se: np.ndarray, times: np.ndarray, level: float
) -> pd.DataFrame:
    """The table of exp(-H) for each row and time, with a band that is symmetric in H."""
    rows, hazard, half = len(hazard), hazard.ravel(), normal_quantile(level) * se.ravel()
    columns = {
        "row": np.repeat(np.arange(rows), len(times)),
        "time": np.tile(times, rows),
        "estimate": np.exp(-hazard),
        "lower": np.exp(-hazard - half),
        "upper": np.exp(np.minimum(-hazard + half, 0.0)),
    }
    return pd.DataFrame(columns)
