"""The left side of a formula as checked times, events and causes."""

from typing import Any

import numpy as np

from jaxsurv.core.nonparametric.risk_sets import tie_width
from jaxsurv.errors import InputError
from jaxsurv.formulas import checks
from jaxsurv.formulas.causes import causes_of
from jaxsurv.formulas.evaluation import Evaluator
from jaxsurv.formulas.response import response_of


def outcome_of(rows: Evaluator, coding: Any) -> dict[str, Any]:
    """``coding`` is as for ``model_frame``."""
    formula, table = rows.formula, rows.table
    outcome, index = formula.outcome, table.index
    if outcome.response is not None:
        response = response_of(rows, outcome.response, outcome.failures)
        time, event = np.zeros(len(table)), np.zeros(len(table), bool)
        return {"time": time, "event": event, "entry": None, "upper": None, **response._asdict()}

    def column(expression: str, open_ends: bool = False) -> np.ndarray:
        values = rows.column(expression)
        return checks.numbers(values, formula.shown(expression), index, open_ends)

    name, upper, causes = formula.shown(outcome.time), None, None
    time = column(outcome.time, open_ends=outcome.kind == "interval")
    if coding is not None:
        if outcome.event is None or outcome.kind != "right":
            raise InputError("Competing risks are written Surv(time, cause), with right censoring.")
        causes = causes_of(
            rows.column(outcome.event), formula.shown(outcome.event), index, coding["censored"]
        )
        event = (
            causes.status == causes.code(coding["cause"])
            if "cause" in coding
            else causes.status > 0
        )
    elif outcome.upper is not None:
        upper = column(outcome.upper, open_ends=True)
        unknown = ~np.isfinite(time) & ~np.isfinite(upper)
        checks.refuse_rows(unknown, name, time, index, "an interval needs one finite end.")
        time = np.where(np.isnan(time), -np.inf, time)
        upper = np.where(np.isnan(upper), np.inf, upper)
        event = np.isfinite(time) & (np.abs(upper - time) <= tie_width(time))
        checks.refuse_rows(~event & (time > upper), name, time, index, "it is past the right end.")
    elif outcome.event is None:
        event = np.ones(len(table), bool)
    else:
        flags = rows.column(outcome.event)
        event = checks.events(flags, formula.shown(outcome.event), index, name)
    if outcome.kind == "left":
        time, upper = np.where(event, time, -np.inf), time

    entry = None
    if outcome.entry is not None:
        entry = column(outcome.entry)
        if upper is None:
            late = time - entry <= tie_width(entry)
        else:  # a death before the first visit came after the entry
            time = np.where(time == -np.inf, entry, time)
            late = (entry > time) | (entry >= upper)
        why = f"it must come before {name!r}."
        checks.refuse_rows(late, formula.shown(outcome.entry), entry, index, why)
    return {"time": time, "event": event, "entry": entry, "upper": upper, "causes": causes}
