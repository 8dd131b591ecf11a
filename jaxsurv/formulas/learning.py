"""Knots, breaks and means must not depend on how many rows a subject's follow-up is cut into."""

from contextlib import suppress

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError
from jaxsurv.formulas.evaluation import Evaluator
from jaxsurv.formulas.tokens import PLACEHOLDER


def _computed_terms(rows: Evaluator) -> list[str]:
    """The expressions on the right side that are more than a column's name."""
    formula = rows.formula
    every = [*formula.factors(), *formula.strata, *formula.offset]
    return [expression for expression in every if not PLACEHOLDER.fullmatch(expression)]


def learned_by_subject(rows: Evaluator) -> Evaluator:
    """An evaluator whose terms learn from each of a subject's different values once."""
    table = rows.table
    if "(id)" not in table or table["(id)"].is_unique:
        return rows
    fresh = Evaluator(rows.formula, table)
    for expression in _computed_terms(rows):
        used = [name for name in rows.formula.used_by(expression) if name in table]
        # A term that cannot be computed on these rows alone learns from all of them, when it is
        # next asked for. If it is at fault, that is where the error comes from.
        with suppress(InputError):
            fresh.on(table[~table.duplicated(["(id)", *used])]).value(expression)
    return fresh


def term_that_counts_rows(rows: Evaluator) -> str | None:
    """A term whose values change when some of the rows are repeated, if there is one."""
    table = rows.table
    repeated = Evaluator(rows.formula, pd.concat([table, table.iloc[: 1 + len(table) // 3]]))
    for expression in _computed_terms(rows):
        with suppress(InputError):
            values = (evaluator.value(expression) for evaluator in (rows, repeated))
            before, after = (np.asarray(getattr(v, "column", v))[: len(table)] for v in values)
            if before.shape != after.shape:
                return expression
            numeric = before.dtype.kind == after.dtype.kind == "f"
            if not (
                np.allclose(before, after, 1e-9, 1e-12) if numeric else np.all(before == after)
            ):
                return expression
    return None
