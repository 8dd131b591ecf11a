"""The baseline hazard and predicted survival curves of a Cox fit."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv.analysis.ordering import steps_until
from jaxsurv.core.nonparametric.risk_sets import distinct_from_previous
from jaxsurv.formulas import checks, options
from jaxsurv.formulas.columns import combinations
from jaxsurv.formulas.model_frame import offset_of
from jaxsurv.runtime.executing import require_memory

if TYPE_CHECKING:
    from jaxsurv.analysis.semiparametric.cox import CoxFit


def _deaths_by_stratum(fit: "CoxFit") -> list[np.ndarray]:
    frame, deaths = fit._frame, np.flatnonzero(fit._details.hazard > 0)
    strata = np.zeros(len(deaths), int) if frame.strata is None else frame.strata[deaths]
    ends = np.cumsum(np.bincount(strata, minlength=max(1, len(frame.strata_labels))))
    return np.split(deaths[np.lexsort([frame.time[deaths], strata])], ends[:-1])


def baseline(fit: "CoxFit") -> pd.DataFrame:
    """Breslow's estimate, or its Efron counterpart, in each stratum."""
    frame, numbers, tables = fit._frame, fit._numbers, []
    with np.errstate(over="ignore"):
        at_zero = np.exp(-numbers["params"] @ numbers["center"] - numbers["log_time"])
    for i, deaths in enumerate(_deaths_by_stratum(fit)):
        time, hazard = frame.time[deaths], np.cumsum(fit._details.hazard[deaths])
        last = np.append(distinct_from_previous(time), True)[: len(time)]
        label = {"stratum": frame.strata_labels[i]} if frame.strata_labels else {}
        columns = {"time": time[last], "cumulative_hazard": hazard[last] * at_zero}
        tables.append(pd.DataFrame({**label, **columns}))
    return pd.concat(tables, ignore_index=True)


def survival(
    fit: "CoxFit", times: np.ndarray, newdata: Any, level: float, cov: str | None
) -> pd.DataFrame:
    """H = r H0(t), with variance r^2 (var H0 + q' V q) and q = x H0 + dH0/dbeta (Tsiatis)."""
    z, frame, numbers, parts = (
        options.normal_quantile(level),
        fit._frame,
        fit._numbers,
        fit._details,
    )
    x, new = fit._design.new_rows(frame, newdata)
    size = 8.0 * len(new) * len(times) * (12 + 3 * len(x))
    require_memory(size, "These predictions", "Ask for fewer rows or times at once.")
    x = (x.T - numbers["center"]) / numbers["spread"]
    offset = offset_of(frame.formula, new)
    eta = x @ numbers["working_params"] + (0 if offset is None else offset - numbers["log_time"])

    codes, labels = combinations(frame.formula, frame.formula.strata, new)
    known = {label: i for i, label in enumerate(frame.strata_labels or [""])}
    stratum = np.array([known.get(label, -1) for label in labels])[codes]
    why = "the fit has no such stratum."
    checks.refuse_rows(stratum < 0, "The stratum", np.array(labels)[codes], new.index, why)

    increments = np.vstack([parts.hazard, parts.hazard_variance, parts.hazard_slope]).T
    matrix, deaths = fit._matrix(f"working_cov_{fit._cov_kind(cov)}"), _deaths_by_stratum(fit)
    hazard, variance = np.zeros((2, len(new), len(times)))
    for code, rows in pd.Series(stratum).groupby(stratum).indices.items():
        totals = np.pad(np.cumsum(increments[deaths[code]], axis=0), ((1, 0), (0, 0)))
        totals = totals[steps_until(frame.time[deaths[code]], times)]
        q = x[rows, None, :] * totals[None, :, :1] - totals[None, :, 2:]
        hazard[rows], variance[rows] = totals[:, 0], totals[:, 1] + np.sum(q @ matrix * q, axis=-1)
    risk = np.exp(np.minimum(eta, 600.0))[:, None]
    hazard, se = (risk * hazard).ravel(), (risk * np.sqrt(variance)).ravel()
    return pd.DataFrame(
        {
            "row": np.repeat(np.arange(len(new)), len(times)),
            "time": np.tile(times, len(new)),
            "estimate": np.exp(-hazard),
            "lower": np.exp(-hazard - z * se),
            "upper": np.exp(np.minimum(-hazard + z * se, 0.0)),
        }
    )
