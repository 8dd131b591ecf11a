"""What a reproduction hands to the command."""

from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure


class Report(NamedTuple):
    """Text to print, and tables and figures by file name."""

    text: str
    tables: dict[str, pd.DataFrame]
    figures: dict[str, Figure]


def figure(rows: int = 1, columns: int = 1, **sharing: Any) -> tuple[Figure, Any]:
    """A figure that needs no display, and its axes."""
    size = (6.4, 4.2) if rows == columns == 1 else (4.2 * columns, 3.6 * rows)
    sheet = Figure(figsize=size, layout="constrained")
    return sheet, sheet.subplots(rows, columns, **sharing)


def section(title: str, table: pd.DataFrame, digits: int = 4) -> str:
    """A titled table."""
    body = table.to_string(index=False, float_format=f"{{:.{digits}f}}".format, na_rep="")
    return f"{title}\n{'-' * min(len(title.splitlines()[0]), 100)}\n{body}\n"
