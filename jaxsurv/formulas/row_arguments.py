"""A table as the arguments of a user's function of one row, where there is no formula.

Each number that the function gets for a row is one column of the ``Frame``, so rows are dropped,
resampled and saved as those of any other fit are.
"""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxsurv.core.models.row_function import Argument
from jaxsurv.data.names import find_column
from jaxsurv.errors import InputError
from jaxsurv.formulas import checks
from jaxsurv.formulas.columns import Column, Table, select
from jaxsurv.formulas.model_frame import Frame, model_frame
from jaxsurv.formulas.types import is_factor

# A column's name, a list of names, an array with the rows on its first axis, or one number.
Source: TypeAlias = Column | Sequence[str] | pd.DataFrame

CODING = {"response": True}
_FORMULA = "position ~ 1"  # The rows' positions tell whether two fits have the same rows.


def _headers_of(argument: Argument) -> list[str]:
    """The names of its columns among the frame's extras."""
    return [f"{argument.key} {place}" for place in range(int(np.prod(argument.shape)))]


def _one_column(data: Table, source: Column, label: str) -> tuple[np.ndarray, str]:
    """A column's values as floats, and the letter for the type that the function is to get."""
    table = select(data, [], {label: source})
    column = table[label]
    if is_factor(column):
        raise InputError(f"{label!r} is categorical. Code it as numbers, such as 0/1 columns.")
    if isinstance(source, str) and isinstance(data, pd.DataFrame):
        source = data[find_column(source, list(data))]
    kind = getattr(getattr(source, "dtype", None), "kind", column.dtype.kind)
    values = checks.numbers(column, label, table.index, open_ends=True)
    return values, kind if kind in "biu" else "f"


def _values(data: Table, name: str, source: Source, n: int) -> tuple[np.ndarray, str, list[str]]:
    """An argument's floats (n, ...), its type, and what messages call each of a row's numbers."""
    label = source if isinstance(source, str) else name
    if isinstance(source, str) and isinstance(data, Mapping):
        column = data[find_column(source, list(data))]
        source = column if np.ndim(column) > 1 else source

    if isinstance(source, pd.DataFrame):
        parts = {str(header): column for header, column in source.items()}
    elif isinstance(source, list | tuple) and source and all(isinstance(s, str) for s in source):
        parts = dict(zip(source, source, strict=True))
        if len(parts) < len(source):
            raise InputError(f"{name} names one column twice: {source}.")
    elif isinstance(source, str) or np.ndim(source) == 1:
        return *_one_column(data, source, label), [label]  # type: ignore[arg-type]
    else:
        array = np.asarray(source)
        if array.dtype.kind not in "biuf" or array.shape[:1] not in ((), (n,)):
            raise InputError(
                f"{label!r} must be a column's name, a list of names, or numbers with {n:,} rows."
            )
        array = np.broadcast_to(array, (n, *array.shape[1:]))
        return array.astype(float), array.dtype.kind, [label] * (array.size // n)

    columns = [_one_column(data, column, header) for header, column in parts.items()]
    kinds = {kind for _, kind in columns}
    values = np.stack([values for values, _ in columns], axis=1)
    return values, kinds.pop() if len(kinds) == 1 else "f", list(parts)


def frame_for(
    data: Table, sources: Mapping[str, Source], missing: str, **extras: Column | None
) -> tuple[Frame, list[Argument]]:
    """The checked rows, and what the function gets of each.

    Args:
        data: The table.
        sources: For each of the function's arguments, where its values are.
        missing: "error" or "drop", for a row that has a missing value.
        extras: Any of ``weights``, ``counts`` and ``cluster``.
    """
    given = {f"({name})": column for name, column in extras.items() if column is not None}
    table = select(data, [], given)
    n, arguments, columns = len(table), [], {}
    for name, source in sources.items():
        values, kind, labels = _values(data, name, source, n)
        arguments.append(Argument(name, values.shape[1:], kind))
        elements = values.reshape(n, -1).T
        for header, label, column in zip(_headers_of(arguments[-1]), labels, elements, strict=True):
            if missing != "drop":
                why = 'it is missing. To leave such rows out, pass missing="drop".'
                checks.refuse_rows(np.isnan(column), label, column, table.index, why)
            columns[header] = column
    columns |= {name[1:-1]: table[name].array for name in given}
    positions = pd.DataFrame({"position": np.arange(n)}, table.index)
    return model_frame(_FORMULA, positions, missing, CODING, **columns), arguments


def arrays_of(frame: Frame, arguments: Sequence[Argument]) -> dict[str, np.ndarray]:
    """The arguments as an estimator's columns, with the rows on their last axis."""
    arrays = {}
    for argument in arguments:
        elements = [frame.table[f"({header})"] for header in _headers_of(argument)]
        arrays[argument.key] = np.array(elements, float).reshape(*argument.shape, len(frame))
    return arrays
