"""A Cox fit's residuals, and the test of proportional hazards."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.analysis.fitted import Numbers
from jaxsurv.analysis.inference import chi_square
from jaxsurv.analysis.nonparametric.kaplan_meier import product_limit
from jaxsurv.analysis.ordering import mid_ranks, steps_until
from jaxsurv.core.semiparametric.cox_diagnostics import Details
from jaxsurv.errors import one_of
from jaxsurv.formulas import checks
from jaxsurv.formulas.model_frame import Frame


def residuals(frame: Frame, parts: Any, numbers: Numbers, names: list[str], kind: str) -> Any:
    """On the scale of the data."""
    kinds = ["martingale", "deviance", "score", "dfbeta", "schoenfeld", "scaled_schoenfeld"]
    one_of("kind of residual", kind, kinds)
    index, spread = frame.table.index.copy(), numbers["spread"]
    if kind in ("martingale", "deviance"):
        m, died = parts.martingale, parts.hazard > 0
        if kind == "deviance":
            loss = m + np.log(np.where(died, 1 - m, 1.0))
            m = np.sign(m) * np.sqrt(np.maximum(-2 * loss, 0.0))
        return pd.Series(m, index, name=kind, copy=True)
    if kind.endswith("schoenfeld"):
        deaths = deaths_in_order(frame, parts)
        values = parts.schoenfeld.T[deaths] * spread
        if kind != "schoenfeld":
            # The information is a sum over the deaths' weights, so this divides by its mean.
            total = frame.columns()["weights"][deaths].sum()
            values = total * values @ numbers["cov_model"] + numbers["params"]
        return pd.DataFrame(values, pd.Index(frame.time[deaths], name="time"), names)
    score = parts.score.T * spread
    if kind == "dfbeta":
        score = score @ numbers["cov_model"] * frame.columns()["weights"][:, None]
    return pd.DataFrame(score, index, names)


def deaths_in_order(frame: Frame, parts: Details) -> np.ndarray:
    """The rows that died, by stratum and time."""
    deaths = np.flatnonzero(parts.hazard > 0)
    keys = [frame.time] if frame.strata is None else [frame.time, frame.strata]
    return deaths[np.lexsort([key[deaths] for key in keys])]  # type: ignore[no-any-return]


def time_scale(frame: Frame, transform: str) -> np.ndarray:
    """Each row's time, as a test or a plot of proportional hazards spaces it."""
    one_of("transform", transform, ["km", "rank", "log", "identity"])
    counted = frame.counted()
    time, died, g = frame.time[counted], frame.event[counted], np.zeros(len(frame))
    if transform == "km":
        curve = product_limit(
            time, died, None, None if frame.entry is None else frame.entry[counted]
        )
        g[counted] = -np.append(1.0, curve.survival)[steps_until(curve.time, time) - 1]
    elif transform == "log":
        checks.refuse_rows(
            counted & (frame.time == 0),
            frame.formula.shown(frame.formula.outcome.time),
            frame.time,
            frame.table.index,
            "the log transform needs times above 0.",
        )
        g[counted] = np.log(time)
    elif transform == "rank":
        frame.warn_of_pieces("the ranks of the times")
        exits = counted
        if frame.subjects is not None:  # a cut in follow-up is no exit, and has no rank
            exits = counted & (frame.event | ~frame.subjects.continued())
        g[exits] = mid_ranks(frame.time[exits])
    else:
        g[counted] = time
    return g


def centred_times(frame: Frame, transform: str) -> np.ndarray:
    """The same, with a mean of 0 and a range of 1 among the deaths."""
    g, deaths = time_scale(frame, transform), frame.event & frame.counted()
    return (g - g[deaths].mean()) / (np.ptp(g[deaths]) or np.nan)  # type: ignore[no-any-return]


def score_tests(
    score: np.ndarray, information: np.ndarray, terms: dict[str, Any], free: np.ndarray
) -> pd.DataFrame:
    """That each term's effect, and all together, has no trend in time."""
    p, free, rows = len(score), np.flatnonzero(free), {}
    for term, own in {**terms, "GLOBAL": list(range(p))}.items():
        used = np.concatenate([free, p + np.array(own, int)])
        u = np.concatenate([np.zeros(len(free)), score[own]])
        block = information[np.ix_(used, used)]
        regular = np.isfinite(block).all() and np.linalg.matrix_rank(block) == len(u)
        rows[term] = chi_square(u @ np.linalg.solve(block, u) if regular else np.nan, len(own))
    return pd.DataFrame(list(rows.values()), list(rows))
