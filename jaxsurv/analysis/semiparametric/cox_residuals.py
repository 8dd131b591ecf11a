"""A Cox fit's residuals, and the test of proportional hazards."""

import numpy as np
import pandas as pd

from jaxsurv.analysis.inference import chi_square
from jaxsurv.analysis.nonparametric.compiled_curves import product_limit
from jaxsurv.analysis.ordering import mid_ranks
from jaxsurv.analysis.solving import Numbers
from jaxsurv.core.nonparametric.steps import steps_until
from jaxsurv.core.residuals import from_hazard
from jaxsurv.core.semiparametric.cox_diagnostics import Details
from jaxsurv.errors import one_of
from jaxsurv.formulas import checks
from jaxsurv.formulas.model_frame import Frame


def residuals(
    frame: Frame, details: Details, numbers: Numbers, names: list[str], kind: str
) -> pd.Series | pd.DataFrame:
    """The residuals of that kind, brought from the working scale to the data's units."""
    kinds = ["martingale", "deviance", "score", "dfbeta", "schoenfeld", "scaled_schoenfeld"]
    one_of("kind of residual", kind, kinds)
    index, spread, weights = frame.table.index.copy(), numbers["spread"], frame.columns()["weights"]
    martingale = np.array(details.martingale)
    if kind == "martingale":
        return pd.Series(martingale, index, name=kind)
    if kind == "deviance":
        died = np.asarray(details.hazard > 0, float)
        return pd.Series(from_hazard(kind, died - martingale, died), index, name=kind)
    if kind.endswith("schoenfeld"):
        deaths = deaths_in_order(frame, details)
        values = details.schoenfeld.T[deaths] * spread
        if kind == "scaled_schoenfeld":
            # The information is a sum over the deaths' weights, so this divides by its mean.
            values = weights[deaths].sum() * values @ numbers["cov_model"] + numbers["params"]
        return pd.DataFrame(values, pd.Index(frame.time[deaths], name="time"), names)
    score = details.score.T * spread
    if kind == "dfbeta":
        score = score @ numbers["cov_model"] * weights[:, None]
    return pd.DataFrame(score, index, names)


def deaths_in_order(frame: Frame, details: Details) -> np.ndarray:
    """The rows that died, by stratum and time."""
    deaths = np.flatnonzero(details.hazard > 0)
    keys = [frame.time] if frame.strata is None else [frame.time, frame.strata]
    return deaths[np.lexsort([key[deaths] for key in keys])]  # type: ignore[no-any-return]


def time_scale(frame: Frame, transform: str) -> np.ndarray:
    """Each row's time, on the scale g(t) along which an effect may have a trend."""
    one_of("transform", transform, ["km", "rank", "log", "identity"])
    counted = frame.counted()
    time, died, g = frame.time[counted], frame.event[counted], np.zeros(len(frame))
    if transform == "km":  # as in R: minus the pooled curve, just before each time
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
    score: np.ndarray, information: np.ndarray, terms: dict[str, list[int]], free: np.ndarray
) -> pd.DataFrame:
    """The tests that each term's effect, and all together, has no trend in time.

    ``score`` is that of the p trends. ``information`` is of the p coefficients and then the trends.
    """
    p, estimated, tests = len(score), np.flatnonzero(free), {}
    for term, columns in {**terms, "GLOBAL": list(range(p))}.items():
        used = np.concatenate([estimated, p + np.array(columns, int)])
        # The estimated coefficients are at their maximum, so their own score is 0.
        full_score = np.concatenate([np.zeros(len(estimated)), score[columns]])
        block, statistic = information[np.ix_(used, used)], np.nan
        if np.isfinite(block).all() and np.linalg.matrix_rank(block) == len(used):
            statistic = full_score @ np.linalg.solve(block, full_score)
        tests[term] = chi_square(statistic, len(columns))
    return pd.DataFrame(list(tests.values()), list(tests))
