"""A left side that is not a censored time, as in R's ``glm``, as checked numbers."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError
from jaxsurv.formulas import checks
from jaxsurv.formulas.evaluation import Evaluator
from jaxsurv.formulas.types import is_factor, is_text, label


class Response(NamedTuple):
    """The fields of a ``Frame`` that a plain response fills."""

    response: np.ndarray | None = None
    trials: np.ndarray | None = None
    success: str | None = None


def response_of(rows: Evaluator, expression: str, failures: str | None) -> Response:
    """The values of ``expression``, which are successes if there are ``failures`` too."""
    if failures is not None:
        successes = _counts(rows, expression)
        return Response(successes, trials=successes + _counts(rows, failures))

    formula, index = rows.formula, rows.table.index
    name, column = formula.shown(expression), rows.column(expression)
    if not any(variable in rows.table for variable in formula.used_by(expression)):
        raise InputError(f"The response {name} uses none of the table's columns.")
    if is_factor(column):
        levels = column.cat.categories.tolist()
        if len(levels) != 2:
            raise _ambiguous_success(rows, expression, levels)
        return Response(column.cat.codes.to_numpy(float), success=label(levels[1]))
    if column.dtype.kind == "M":
        raise InputError(f"{name!r} holds dates. Subtract two of them, as in end - start ~ age.")
    if is_text(column):
        labels = pd.Series(column.unique(), dtype=object)
        if labels.str.strip().str.lower().isin(["true", "false"]).all():
            return Response(checks.events(column, name, index).astype(float))
        # Numbers with a stray word among them are no labels. The check below names the word.
        if pd.to_numeric(labels, errors="coerce").notna().mean() <= 0.5:
            raise _ambiguous_success(rows, expression, sorted(labels))
    return Response(checks.numbers(column, name, index))


def _counts(rows: Evaluator, expression: str) -> np.ndarray:
    """One of the two columns of ``cbind``."""
    name, column, index = rows.formula.shown(expression), rows.column(expression), rows.table.index
    if is_factor(column) or column.dtype.kind in "mM":
        raise InputError(f"In cbind(successes, failures), {name!r} must hold numbers.")
    counts = checks.numbers(column, name, index)
    checks.refuse_rows(counts < 0, name, counts, index, "a count cannot be negative.")
    return counts


def _ambiguous_success(rows: Evaluator, expression: str, labels: list[object]) -> InputError:
    """The error for labels of which none is known to count as 1. That is never guessed."""
    name = rows.formula.shown(expression)
    written = rows.formula.quoted(expression) if checks.needs_backticks(name) else name
    example = f'"{labels[-1]}"' if isinstance(labels[-1], str) else label(labels[-1])
    return InputError(
        f"The response {name!r} holds {checks.listed(labels)}, and must be numbers, TRUE/FALSE or "
        "a categorical with two levels. Say which value counts as 1, as in "
        f"{written} == {example} ~ ..."
    )
