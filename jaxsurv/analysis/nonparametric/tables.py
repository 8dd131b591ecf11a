"""What the tables and the printed summaries of curves and tests have in common."""

from collections.abc import Iterable, Mapping

import pandas as pd

# A table's columns by name. One that is a single value is repeated in every row.
Columns = Mapping[str, object]

# What is printed of a result: the lines above its table, the table, and the lines below.
Text = tuple[list[str], pd.DataFrame, list[str]]


def stacked_by_group(groups: Iterable[tuple[str, Columns]]) -> pd.DataFrame:
    """Put the groups' columns one below another, after a ``group`` column of their labels.

    If the formula has no groups, the only label is empty, and there is no such column.
    """
    tables = []
    for label, columns in groups:
        tables.append(pd.DataFrame({"group": label, **columns} if label else columns))
    return pd.concat(tables, ignore_index=True)


def note_on_dropped(dropped: int) -> list[str]:
    """A line about the rows that ``missing="drop"`` left out, or no line if there were none."""
    return [f"{dropped:,} rows dropped for missing values"] if dropped else []
