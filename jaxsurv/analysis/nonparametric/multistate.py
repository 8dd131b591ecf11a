"""Histories of several states by formula: the share who are in each state over time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jax import Array

from jaxsurv import core
from jaxsurv.analysis.nonparametric.occupancy_curves import OccupancyCurves
from jaxsurv.core import options
from jaxsurv.core.nonparametric.intervals import SCALES
from jaxsurv.core.nonparametric.multistate import Occupancy
from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas import checks
from jaxsurv.formulas.causes import Label
from jaxsurv.formulas.columns import Column, Table, select
from jaxsurv.formulas.histories import histories_of
from jaxsurv.formulas.model_frame import Frame, model_frame
from jaxsurv.formulas.parsing import parse
from jaxsurv.formulas.pieces import group_sizes
from jaxsurv.memory import require_memory
from jaxsurv.runtime.compiling import run
from jaxsurv.runtime.padding import padded_rows

# For each row and pair of states: the counts, their working copy, and the errors' two tables.
_BYTES_PER_PAIR = 4 * 8.0


def _curves(rows: dict[str, Array], states: int) -> Occupancy:
    return core.multistate(**rows, states=states)


def _require_whole_subjects(frame: Frame, data: Table, id: Column) -> None:
    """Raise if a subject has lost some of its rows, without which its states cannot be told."""
    subjects = frame.subjects
    assert subjects is not None
    rows_given = select(data, [], {"(id)": id})["(id)"].value_counts()
    rows_kept = np.bincount(subjects.code)[subjects.code]
    incomplete = np.flatnonzero(rows_given.reindex(subjects.ids).to_numpy() != rows_kept)
    if len(incomplete):
        raise InputError(
            f"{subjects.name(incomplete[0])} has lost a row for a missing value, so its state in "
            f"row {frame.table.index[incomplete[0]]} is in doubt. Give each row's as state=, or "
            "leave out the whole subject."
        )


def _require_ids(formula: str, data: Table, id: Column | None, missing: str) -> None:
    """Raise unless it is known whose each (start, stop] row is."""
    if id is None and parse(formula).outcome.entry is not None:
        raise InputError(
            "Histories in (start, stop] rows need id= (--id on the command line), to say whose "
            "each row is."
        )
    if id is not None and missing == "error":
        ids = select(data, [], {"(id)": id})["(id)"]
        name = id if isinstance(id, str) else "id"
        checks.refuse_rows(ids.isna(), name, ids, ids.index, "every row must name its subject.")


def multistate(
    formula: str,
    data: Table,
    *,
    id: Column | None = None,
    state: Column | None = None,
    states: Sequence[Label] | None = None,
    censored: Label | Sequence[Label] | None = None,
    weights: Column | None = None,
    cluster: Column | None = None,
    interval: str = "log",
    level: float = 0.95,
    missing: str = "error",
) -> OccupancyCurves:
    """Estimate the share who are in each state at each time, for each combination of the terms.

        p(t) = p(0) prod (I + dA(s))    (Aalen and Johansen, 1978)

    The product is over the times s up to t. If d of the r at risk in state j go to state l at s,
    then entry (j, l) of dA(s) is d/r, and each row of dA(s) adds up to 0. As in R, p(0) holds the
    shares of those who are at risk at the first transition, and the errors are the robust ones of
    the infinitesimal jackknife: they take each ``id`` or ``cluster`` as one subject.

    Args:
        formula: The outcome and the groups, as in "Surv(start, stop, to) ~ arm", where ``to`` is
            the state that is entered when the row stops. Write "~ 1" for no groups, and
            "Surv(time, to)" if each subject has one row and is followed from the start.
        data: The table that holds the columns.
        id: The column that says whose each row is, which (start, stop] rows need. A subject may
            enter late, and its rows must then follow one another without a gap.
        state: The column of the state that is held during each row. By default all subjects start
            in the first of ``states``, or else in "(start)", and then go where ``to`` says.
        states: Every state, in the order in which to show them. Any other label is then an error.
            By default they are those that the rows hold or enter.
        censored: The label of ``to`` that means no transition, or a list of such labels. By default
            it is 0, or a word such as "censored".
        weights: Case weights, as a column's name or its values; by default 1.
        cluster: A column that is equal in subjects who are not independent. By default there is
            none.
        interval: The scale on which a share's interval is formed: "log", "log-log", "plain",
            "logit" or "arcsin".
        level: The confidence level of the intervals.
        missing: "error" refuses a row with a missing value, and "drop" leaves it out.

    Returns:
        The curves. Their methods ``occupancy``, ``time_in_state``, ``transitions``, ``table`` and
        ``summary`` give tables.

    >>> rows = {"id": [1, 1, 2], "start": [0, 1, 0], "stop": [1, 3, 4]}
    >>> rows |= {"state": ["well", "ill", "well"], "to": ["ill", "dead", "censored"]}
    >>> curves = multistate("Surv(start, stop, to) ~ 1", rows, id="id", state="state")
    >>> curves.time_in_state(4)[["state", "estimate"]]
      state  estimate
    0  well       2.5
    1   ill       1.0
    2  dead       0.5
    """
    one_of("interval", interval, SCALES)
    options.normal_quantile(level)  # refuses a bad level here, and not when a table is asked for
    _require_ids(formula, data, id, missing)
    extras = {"weights": weights, "cluster": cluster, "id": id, "state": state}
    frame = model_frame(formula, data, missing, {"censored": censored}, **extras)
    frame.refuse("A multi-state curve", "upper", "offset")
    frame.require_support("nonnegative")
    if frame.dropped and id is not None and state is None:
        _require_whole_subjects(frame, data, id)
    histories = histories_of(frame, state if isinstance(state, str) else "state", states, censored)
    count = len(histories.labels)
    size = _BYTES_PER_PAIR * count**2 * len(frame)
    require_memory(size, "The counts of transitions", "Use fewer states.")

    group, labels = frame.groups(frame.formula.strata)
    columns = frame.columns("time", "entry", state=histories.state, to=histories.to)
    units = np.arange(len(frame)) if frame.units is None else frame.units
    counted = frame.counted()
    curves = {}
    for code, label in enumerate(labels):
        in_group = (group == code) & counted
        if not in_group.any():
            raise InputError(f"Every row of the group {label} has a weight of 0. Leave it out.")
        rows = {name: values[in_group] for name, values in columns.items()}
        rows["cluster"], _ = pd.factorize(units[in_group])  # from 0, which spares the core a sort
        curves[label] = run(_curves, padded_rows(rows), states=count)
    sizes = dict(zip(labels, group_sizes(frame, group).tolist(), strict=True))
    return OccupancyCurves(formula, histories.labels, frame.dropped, curves, sizes, interval, level)
