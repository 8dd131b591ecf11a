"""Refuse or drop the rows in which a result is missing.

As in R, it is the result that counts. ``ifelse(is.na(x), 0, x)`` loses no row where x is missing,
and ``log(x)`` loses one where x is negative.
"""

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError
from jaxsurv.formulas import checks, notices
from jaxsurv.formulas.evaluation import Evaluator
from jaxsurv.formulas.parsing import Formula

_HOW_TO_DROP = ' To leave such rows out, pass missing="drop" (--missing drop on the command line).'


def refuse_missing(rows: Evaluator, expression: str, hint: str = "") -> None:
    """Raise if a result is missing, naming the column that is the cause if one is."""
    absent, table = rows.absent(expression), rows.table
    if not absent.any():
        return
    for name in rows.formula.used_by(expression):
        if name in table:
            _refuse_gaps(table, name, absent & table[name].isna(), hint)
    name, values = rows.formula.shown(expression), np.full(len(table), np.nan)
    checks.refuse_rows(absent, name, values, table.index, f"it has no value there.{hint}")


def _refuse_gaps(table: pd.DataFrame, name: str, gaps: pd.Series, hint: str) -> None:
    why = f"every column in use must be complete.{hint}"
    checks.refuse_rows(gaps, name, table[name], table.index, why)


def _required(formula: Formula) -> list[str]:
    """The expressions that must have a value in every row."""
    outcome = formula.outcome
    if outcome.kind == "interval":  # a missing end is an open one
        left_side = [outcome.entry] if outcome.entry else []
    else:
        left_side = outcome.expressions()
    specials = [*formula.strata, *formula.offset, *formula.cluster, *formula.penalised]
    return [*left_side, *formula.factors(), *specials]


def complete_rows(formula: Formula, table: pd.DataFrame, drop: bool) -> Evaluator:
    """An evaluator of the rows in which no result is missing. It learns from those rows alone.

    Any other row is an error, unless it may be dropped.
    """
    required = _required(formula)
    extras = [name for name in table if name not in formula.variables]
    # A first pass over a table with gaps is lenient, to find the rows that are at fault. Dropping
    # rows changes what is learned, such as the breaks of cut(), so each pass is checked again.
    rows = Evaluator(formula, table, lenient=any(column.hasnans for _, column in table.items()))
    while True:
        absent = np.zeros(len(table), bool)
        for expression in required:
            absent |= rows.absent(expression)
        for name in extras:
            absent |= table[name].isna().to_numpy()
        if not absent.any() and not rows.lenient:
            return rows

        if not drop:
            for expression in required:
                refuse_missing(rows, expression, _HOW_TO_DROP)
            for name in extras:
                _refuse_gaps(table, name, table[name].isna(), _HOW_TO_DROP)
        if absent.all():
            raise InputError("Every row has a missing value in a column that is used.")
        _warn_of_complete_rows(rows, required, absent)
        table = table[~absent]
        rows = Evaluator(formula, table)


def _warn_of_complete_rows(rows: Evaluator, required: list[str], dropped: np.ndarray) -> None:
    """A user who asks to drop missing values does not expect to lose a row that has none."""
    count = int(rows.table[dropped].notna().all(axis=1).sum())
    if count:
        at_fault = [expression for expression in required if rows.absent(expression).any()]
        names = ", ".join(map(rows.formula.shown, at_fault))
        notices.warn(f"{count:,} complete rows are dropped, where {names} has no value.")
