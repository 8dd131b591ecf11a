"""The left side Surv(...) as checked times, events and causes.

Every kind of censoring is put in one form. A row with an ``event`` ends at ``time``. Any other
ends somewhere in (``time``, ``upper``], where ``time`` may be -inf and ``upper`` may be inf. If all
the censoring is on the right, ``upper`` is None.
"""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxsurv.core.nonparametric.risk_sets import tie_width
from jaxsurv.errors import InputError
from jaxsurv.formulas import checks
from jaxsurv.formulas.causes import Causes, causes_of
from jaxsurv.formulas.evaluation import Evaluator

# How to read the left side, if it is not a time and a 0/1 status. ``model_frame`` has the keys.
Coding: TypeAlias = Mapping[str, object]


class Lifetimes(NamedTuple):
    """The fields of a ``Frame`` that Surv(...) fills."""

    time: np.ndarray
    event: np.ndarray
    entry: np.ndarray | None = None
    upper: np.ndarray | None = None
    causes: Causes | None = None


def lifetimes_of(rows: Evaluator, coding: Coding | None) -> Lifetimes:
    """The formula's Surv(...), whose status is a cause if there is a ``coding``."""
    outcome = rows.formula.outcome
    time = _times(rows, outcome.time, open_ends=outcome.kind == "interval")
    if coding is not None:
        lifetimes = _competing(rows, time, coding)
    elif outcome.upper is not None:
        lifetimes = _intervals(rows, time, _times(rows, outcome.upper, open_ends=True))
    elif outcome.kind == "left":
        event = _events(rows)
        lifetimes = Lifetimes(np.where(event, time, -np.inf), event, upper=time)
    else:
        lifetimes = Lifetimes(time, _events(rows))
    if outcome.entry is None:
        return lifetimes
    return _with_entry(rows, lifetimes, outcome.entry)


def _times(rows: Evaluator, expression: str, open_ends: bool = False) -> np.ndarray:
    name = rows.formula.shown(expression)
    return checks.numbers(rows.column(expression), name, rows.table.index, open_ends)


def _events(rows: Evaluator) -> np.ndarray:
    formula, outcome = rows.formula, rows.formula.outcome
    if outcome.event is None:  # Surv(time) has no censoring
        return np.ones(len(rows.table), bool)
    status, name = rows.column(outcome.event), formula.shown(outcome.event)
    return checks.events(status, name, rows.table.index, formula.shown(outcome.time))


def _competing(rows: Evaluator, time: np.ndarray, coding: Coding) -> Lifetimes:
    """The event is the cause of interest if there is one, and otherwise any cause."""
    outcome = rows.formula.outcome
    if outcome.event is None or outcome.kind != "right":
        raise InputError("Competing risks are written Surv(time, cause), with right censoring.")
    status, name = rows.column(outcome.event), rows.formula.shown(outcome.event)
    causes = causes_of(status, name, rows.table.index, coding["censored"])
    if "cause" in coding:
        return Lifetimes(time, causes.status == causes.code(coding["cause"]), causes=causes)
    return Lifetimes(time, causes.status > 0, causes=causes)


def _intervals(rows: Evaluator, left: np.ndarray, right: np.ndarray) -> Lifetimes:
    """A missing end is an open one, and ends that are tied make an exact time."""
    name, index = rows.formula.shown(rows.formula.outcome.time), rows.table.index
    unbounded = ~np.isfinite(left) & ~np.isfinite(right)
    checks.refuse_rows(unbounded, name, left, index, "an interval needs one finite end.")
    left = np.where(np.isnan(left), -np.inf, left)
    right = np.where(np.isnan(right), np.inf, right)
    exact = np.isfinite(left) & (np.abs(right - left) <= tie_width(left))
    checks.refuse_rows(~exact & (left > right), name, left, index, "it is past the right end.")
    return Lifetimes(left, exact, upper=right)


def _with_entry(rows: Evaluator, lifetimes: Lifetimes, expression: str) -> Lifetimes:
    """Add delayed entry, which must leave each row some time at risk."""
    formula, time = rows.formula, lifetimes.time
    entry = _times(rows, expression)
    if lifetimes.upper is None:
        too_late = time - entry <= tie_width(entry)
    else:
        # A death before the first visit is still known to have come after the entry.
        time = np.where(time == -np.inf, entry, time)
        too_late = (entry > time) | (entry >= lifetimes.upper)
    why = f"it must come before {formula.shown(formula.outcome.time)!r}."
    checks.refuse_rows(too_late, formula.shown(expression), entry, rows.table.index, why)
    return lifetimes._replace(time=time, entry=entry)
