"""What a reproduction hands to the command."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxsurv.plots.style import HEIGHT, WIDTH


class Report(NamedTuple):
    """Text to print, and tables and figures by file name."""

    text: str
    tables: dict[str, pd.DataFrame]
    figures: dict[str, Figure]


def figure() -> tuple[Figure, Axes]:
    """A figure of one plot, which needs no display, and its axes."""
    sheet = Figure(figsize=(WIDTH, HEIGHT), layout="constrained")
    return sheet, sheet.subplots()


def panels(
    rows: int, columns: int, *, sharex: bool = False, sharey: bool | Literal["row"] = False
) -> tuple[Figure, np.ndarray]:
    """A figure of several plots, which needs no display, and its axes as (rows, columns)."""
    size = (WIDTH, HEIGHT) if rows == columns == 1 else (4.2 * columns, 3.6 * rows)
    sheet = Figure(figsize=size, layout="constrained")
    return sheet, sheet.subplots(rows, columns, sharex=sharex, sharey=sharey, squeeze=False)


def section(title: str, table: pd.DataFrame, digits: int = 4) -> str:
    """A table as text, with so many decimal places, under an underlined title."""
    body = table.to_string(index=False, float_format=lambda value: f"{value:.{digits}f}", na_rep="")
    underline = "-" * min(len(title), 100)
    return f"{title}\n{underline}\n{body}\n"
