"""Tables of the Brier score and the time-dependent AUC of given predictions."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from jaxsurv import core
from jaxsurv.core.nonparametric.accuracy import (
    Accuracy,
    by_time,
    clipped_interval,
    one_prediction,
)
from jaxsurv.core.nonparametric.steps import reach_of
from jaxsurv.core.options import normal_quantile
from jaxsurv.errors import InputError
from jaxsurv.formulas import checks, notices
from jaxsurv.formulas.model_frame import plain_outcome
from jaxsurv.runtime.compiling import run
from jaxsurv.runtime.padding import padded_rows


def _is_table_of_curves(given: object) -> bool:
    """Whether it has the tidy form in which a fit predicts."""
    return isinstance(given, pd.DataFrame) and {"time", "estimate"} <= set(given.columns)


def _from_table_of_curves(name: str, curves: pd.DataFrame, n: int, at: np.ndarray) -> np.ndarray:
    """The estimates as (n, m); or as (1, m) from a single curve, which has no column "row"."""
    if name == "risk":
        raise InputError("Give a table from a fit's survival() as survival=, and not as risk=.")
    columns = []
    for time in at:
        lines = curves[curves["time"] == time]
        if lines.empty:
            raise InputError(f"survival has no prediction at the time {time:g}.")
        if "row" in lines:
            lines = lines.drop_duplicates().sort_values("row")
            is_whole = np.array_equal(lines["row"], np.arange(n))
        else:
            is_whole = len(lines) == 1
        if not is_whole:
            raise InputError(
                f"survival has {len(lines):,} predictions at the time {time:g}, but it needs one "
                f"for each of the {n:,} rows. Predict for the rows that are scored, as in "
                "fit.survival(times, newdata)."
            )
        columns.append(lines["estimate"].to_numpy(float))
    return np.stack(columns, axis=1)


def _in_order_of_times(name: str, table: pd.DataFrame, at: np.ndarray) -> pd.DataFrame:
    """A table with a column for each time. If the times are its labels, they set the order."""
    if "estimate" in table.columns:
        raise InputError(f'{name} is a table of results. Give its ["estimate"].to_numpy().')
    is_labelled = table.columns.is_unique and set(table.columns) == set(at)
    return table[at.tolist()] if is_labelled else table


def _columns_of(
    name: str, given: ArrayLike | pd.DataFrame, n: int, at: np.ndarray, may_share: bool
) -> dict[str, checks.Values]:
    """The predictions as a column for each time, or as one for all, named for messages.

    Those that come from pandas keep their index, by which they are matched with the rows.
    """
    if _is_table_of_curves(given):
        assert isinstance(given, pd.DataFrame)
        given = _from_table_of_curves(name, given, n, at)
    elif isinstance(given, pd.DataFrame):
        given = _in_order_of_times(name, given, at)
    elif callable(getattr(given, "survival", None)):
        raise InputError("Give the fit's predictions, as in survival=fit.survival(times, newdata).")
    try:
        values = np.asarray(given)
    except ValueError:
        raise InputError(f"{name} must have the same number of values in every row.") from None
    arranged = by_time(name, values, n, len(at), may_share)
    if arranged.ndim == 1:
        return {name: given if isinstance(given, pd.Series) else arranged}
    columns: list[checks.Values] = list(arranged)
    if isinstance(given, pd.DataFrame) and len(given) == n:
        columns = [column for _, column in given.items()]
    return {f"{name}[:, {j}]": column for j, column in enumerate(columns)}


def _cluster_codes(labels: pd.Series, counted: np.ndarray) -> np.ndarray:
    checks.refuse_rows(labels.isna(), "cluster", labels, labels.index, "every row needs a label.")
    codes = pd.factorize(labels)[0].astype(np.int32)
    if len(np.unique(codes[counted])) < 2:
        raise InputError("There is only one cluster, and a clustered error needs several.")
    return codes


def _warn_if_mistaken_for_each_other(name: str, chances: np.ndarray, at: np.ndarray) -> None:
    """A risk can only grow with time, and survival can only fall. ``chances`` is (m, n)."""
    change = chances[np.argmax(at)] - chances[np.argmin(at)]
    growth = change if name == "risk" else -change
    if np.all(growth <= 0) and np.any(growth < 0):
        other, moves = ("survival", "falls") if name == "risk" else ("risk", "grows")
        notices.warn(f"{name} {moves} with time in these predictions. Did you mean {other}=?")


def _check_follow_up(
    time: np.ndarray, died: np.ndarray, at: np.ndarray, needs_deaths: bool
) -> None:
    """Raise unless, at each of the times, some of these rows are controls, and if need be cases."""
    if reach_of(at).max() >= time.max():
        raise InputError(
            f"No row is followed beyond the time {at.max():g}, so nothing can be scored there. "
            f"Choose times before the last one in the data, {time.max():g}."
        )
    if needs_deaths and not np.any(time[died] <= reach_of(at).min()):
        raise InputError(f"No row has died by the time {at.min():g}, so there is no AUC there.")


def _measured(
    rows: dict[str, Array], at: Array, measure: Callable[..., Accuracy], name: str
) -> Accuracy:
    outcome = {key: values for key, values in rows.items() if key != "predictions"}
    return measure(times=at, **outcome, **{name: rows["predictions"].T})


def _table(
    measure: Callable[..., Accuracy],
    outcome: dict[str, ArrayLike | None],
    times: ArrayLike,
    risk: ArrayLike | pd.DataFrame | None,
    survival: ArrayLike | pd.DataFrame | None,
    level: float,
    *,
    only_ranks: bool,
) -> pd.DataFrame:
    """That measure of the core as a table. If it uses ``only_ranks``, any score may be given."""
    name, z = one_prediction(risk, survival), normal_quantile(level)
    at = checks.requested(times, "times")
    _, table = plain_outcome(**outcome)
    given = survival if risk is None else risk
    assert given is not None
    predictions = _columns_of(name, given, len(table), at, may_share=only_ranks)
    rows, table = plain_outcome(**outcome, **predictions)

    columns = []
    for label in predictions:
        values = checks.numbers(table[label], label, table.index, open_ends=True)
        checks.refuse_rows(np.isnan(values), label, values, table.index, "every row needs one.")
        if not only_ranks:
            outside = (values < 0) | (values > 1)
            checks.refuse_rows(outside, label, values, table.index, "a chance lies from 0 to 1.")
        columns.append(values)
    stacked = np.stack(columns)
    if len(columns) > 1 and np.all((stacked >= 0) & (stacked <= 1)):
        _warn_if_mistaken_for_each_other(name, stacked, at)
    rows["predictions"] = stacked if len(columns) > 1 else stacked[0]

    counted = np.ones(len(table), bool)
    if "weights" in table:
        rows["weights"] = checks.weights(table["weights"], "weights", table.index)
        counted = rows["weights"] > 0
    if "cluster" in table:
        rows["cluster"] = _cluster_codes(table["cluster"], counted)
    _check_follow_up(rows["time"][counted], rows["event"][counted], at, needs_deaths=only_ranks)

    found = run(_measured, padded_rows(rows), at, measure=measure, name=name)
    estimate, se = np.asarray(found.estimate), np.asarray(found.se)
    lower, upper = clipped_interval(estimate, se, z)
    return pd.DataFrame(
        {"time": at, "estimate": estimate, "se": se, "lower": lower, "upper": upper}
    )


def brier_score(
    time: ArrayLike,
    event: ArrayLike,
    times: ArrayLike,
    *,
    risk: ArrayLike | pd.DataFrame | None = None,
    survival: ArrayLike | pd.DataFrame | None = None,
    weights: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """The mean squared error of predicted chances of dying by each time. Lower is better.

    It is the score of Graf and others (1999), as ``Score`` in R's riskRegression computes it. A row
    that died by t adds (1 - risk)^2/G(time-), and one that is followed beyond t adds risk^2/G(t),
    where G is the Kaplan-Meier curve of censoring in these rows. The error allows for the estimate
    of G, and takes the predictions as given. So score rows that the model was not fitted to.

    Args:
        time: When each row died or was censored, (n,).
        event: 1 or True for a death, and 0 or False for a censoring, (n,).
        times: The time to which the predictions refer, or m of them. Some row must be followed
            beyond each.
        risk: Each row's predicted chance of dying by each time: (n, m), or (n,) for one time.
        survival: Its chance of outliving each time, in the same way. It may also be the table that
            a fit's ``survival(times, newdata)`` gives for these rows, or that of one Kaplan-Meier
            curve. Give exactly one of ``risk`` and ``survival``.
        weights: Case weights, (n,); by default 1. The error takes each row as one subject.
        cluster: Labels, (n,). The error lets the rows with one label be dependent.
        level: The intervals' confidence level.

    Returns:
        A line for each ``time``, with ``estimate``, ``se``, ``lower`` and ``upper``.

    >>> score = brier_score([1, 2, 3, 4], [1, 0, 1, 1], 3.5, risk=[0.8, 0.5, 0.6, 0.2])
    >>> round(score["estimate"].item(), 3)
    0.085
    """
    outcome = {"time": time, "event": event, "weights": weights, "cluster": cluster}
    return _table(core.brier_score, outcome, times, risk, survival, level, only_ranks=False)


def auc(
    time: ArrayLike,
    event: ArrayLike,
    times: ArrayLike,
    *,
    risk: ArrayLike | pd.DataFrame | None = None,
    survival: ArrayLike | pd.DataFrame | None = None,
    weights: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """The chance that one who dies by each time has a higher risk than one who outlives it.

    This is the area under the cumulative/dynamic ROC curve (Uno and others, 2007), as ``Score`` in
    R's riskRegression computes it. Each death by t has the weight 1/G(time-), where G is the
    Kaplan-Meier curve of censoring in these rows, and a pair with equal risks counts as half. The
    error allows for the estimate of G, and takes the predictions as given.

    Args:
        time: When each row died or was censored, (n,).
        event: 1 or True for a death, and 0 or False for a censoring, (n,).
        times: A time, or m of them. Some row must have died by each, and some be followed beyond.
        risk: Any score in which a higher value predicts an earlier death: (n,), or (n, m) if it
            changes with the time.
        survival: A score in which a higher value predicts a longer life, in the same way. It may
            also be the table that a fit's ``survival(times, newdata)`` gives for these rows. Give
            exactly one of ``risk`` and ``survival``.
        weights: Case weights, (n,); by default 1. The error takes each row as one subject.
        cluster: Labels, (n,). The error lets the rows with one label be dependent.
        level: The intervals' confidence level.

    Returns:
        A line for each ``time``, with ``estimate``, ``se``, ``lower`` and ``upper``.

    >>> round(auc([1, 2, 3, 4], [1, 0, 1, 1], 3.5, risk=[8, 5, 1, 2])["estimate"].item(), 3)
    0.4
    """
    outcome = {"time": time, "event": event, "weights": weights, "cluster": cluster}
    return _table(core.auc, outcome, times, risk, survival, level, only_ranks=True)
