"""See that what a term learns from the rows, such as knots, breaks and means, is sound.

It must not depend on how many rows a subject's follow-up is cut into. And a term that looks across
the rows without learning from them, as ``age.rank()`` does, has no value for new rows.
"""

from contextlib import suppress

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError
from jaxsurv.formulas.evaluation import Evaluator
from jaxsurv.formulas.tokens import PLACEHOLDER

_MOST_ROWS_TRIED = 100


def _computed_terms(rows: Evaluator) -> list[str]:
    """The expressions on the right side that are more than a column's name."""
    formula = rows.formula
    expressions = [*formula.factors(), *formula.strata, *formula.offset, *formula.penalised]
    return [expression for expression in expressions if not PLACEHOLDER.fullmatch(expression)]


def _agree(a: np.ndarray, b: np.ndarray, absolute: float) -> bool:
    """Whether two computations gave the same values, but for rounding."""
    if a.shape != b.shape:
        return False
    if a.dtype.kind == b.dtype.kind == "f":
        return np.allclose(a, b, rtol=1e-9, atol=absolute)
    return bool(np.all(a == b))


def learned_by_subject(rows: Evaluator) -> Evaluator:
    """An evaluator whose terms learn from each of a subject's different values once."""
    table = rows.table
    if "(id)" not in table or table["(id)"].is_unique:
        return rows
    fresh = Evaluator(rows.formula, table)
    for expression in _computed_terms(rows):
        used = [name for name in rows.formula.used_by(expression) if name in table]
        distinct = table[~table.duplicated(["(id)", *used])]
        # A term that cannot be computed on these rows alone learns from all of them, when it is
        # next asked for. If it is at fault, that is where the error comes from.
        with suppress(InputError):
            fresh.on(distinct).value(expression)  # what it learns is shared with ``fresh``
    return fresh


def term_that_counts_rows(rows: Evaluator) -> str | None:
    """A term whose values change when some of the rows are repeated, if there is one."""
    table = rows.table
    first_third = table.iloc[: 1 + len(table) // 3]
    repeated = Evaluator(rows.formula, pd.concat([table, first_third]))
    for expression in _computed_terms(rows):
        with suppress(InputError):
            before = np.asarray(rows.without_coding(expression))
            after = np.asarray(repeated.without_coding(expression))[: len(table)]
            if not _agree(before, after, absolute=1e-12):
                return expression
    return None


def require_row_by_row(rows: Evaluator, expression: str) -> None:
    """Raise if the expression gives some of the fitted rows other values when they stand alone."""
    # Every other row, and backwards, so that a rank, a lag or a running sum is sure to change.
    sample = np.arange(len(rows.table) - 1, 0, -2)[:_MOST_ROWS_TRIED]
    alone = np.asarray(rows.on(rows.table.iloc[sample]).without_coding(expression))
    among_all = np.asarray(rows.without_coding(expression))[sample]
    if len(sample) > 0 and not _agree(alone, among_all, absolute=0):
        raise InputError(
            f"{rows.formula.shown(expression)} depends on the other rows, so it has no value "
            "for new ones. Make it a column first."
        )
