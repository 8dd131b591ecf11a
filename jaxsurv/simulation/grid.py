"""The cells of a study's grid, and the name that seeds each of them.

A cell's name is a digest of its values. So its draws stay the same when other cells are added,
removed or put in another order, and a checkpoint can tell which cells it holds.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxsurv.errors import InputError

Grid: TypeAlias = Mapping[str, object] | Sequence[Mapping[str, object]] | None
# What stands for one of the grid's values in a table.
Label: TypeAlias = bool | int | float | str | None


class Cell(NamedTuple):
    """One combination of the grid's values."""

    values: dict[str, object]  # the trial's arguments
    labels: dict[str, Label]
    name: str  # 16 hexadecimal digits, which depend on the labels alone

    def key_words(self) -> np.ndarray:
        """The name as the two 32-bit integers that are folded into the seed."""
        return np.array([int(self.name[:8], 16), int(self.name[8:], 16)], np.uint32)


def label(value: object) -> Label:
    """A number, a boolean or None as it is; anything else as text that is the same in every run."""
    if isinstance(value, np.generic | np.ndarray | jax.Array):
        value = value.tolist()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    text = getattr(value, "__name__", None) or repr(value)
    if " at 0x" in text or text == "<lambda>":
        raise InputError(
            f"The grid value {text} has no lasting name to seed its cell. Put names in the grid "
            "and look the objects up in the trial."
        )
    return text


def _int_if_whole(value: Label) -> Label:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def make_cell(values: Mapping[str, object]) -> Cell:
    """The cell with those values. 1 and 1.0 give it the same name, as does any order."""
    labels = {argument: label(value) for argument, value in values.items()}
    canonical = {argument: _int_if_whole(value) for argument, value in labels.items()}
    digest = hashlib.sha256(json.dumps(canonical, sort_keys=True).encode()).hexdigest()
    return Cell(dict(values), labels, name=digest[:16])


def _levels(name: str, values: object) -> list[object]:
    """The values that the grid gives to one argument. A lone value need not be in a list."""
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        return [values]
    levels = [value.item() if getattr(value, "shape", None) == () else value for value in values]
    if not levels:
        raise InputError(f"The grid gives no value for {name!r}.")
    # In [0, 0.5, 1] all are meant as floats, and as such their cells share one program.
    if {type(value) for value in levels} == {int, float}:
        return [float(value) for value in levels]
    return levels


def _rows(grid: Grid) -> Sequence[Mapping[str, object]]:
    """Each cell's values."""
    if grid is None:
        return [{}]
    if isinstance(grid, Mapping):
        levels = [_levels(name, values) for name, values in grid.items()]
        return [dict(zip(grid, combination, strict=True)) for combination in product(*levels)]
    rows = list(grid)
    if not rows or any(not isinstance(row, Mapping) or set(row) != set(rows[0]) for row in rows):
        raise InputError("grid must be a dict of lists, or a list of dicts with the same keys.")
    return rows


def make_cells(grid: Grid) -> list[Cell]:
    """A cell for every combination of a mapping's values, or for each mapping of a list."""
    cells: dict[str, Cell] = {}
    for cell in map(make_cell, _rows(grid)):
        if cell.name in cells:
            message = f"The grid holds the cell {cell.labels} twice."
            if any(hasattr(value, "unpack") for value in cell.values.values()):
                message += (
                    " A Model counts by the names of its function and its parameters. Put what "
                    "differs in the grid, and make the Model in the trial."
                )
            elif any(map(callable, cell.values.values())):
                message += (
                    " A function counts by its name, so two of one name need another column to "
                    "tell their cells apart."
                )
            raise InputError(message)
        cells[cell.name] = cell
    return list(cells.values())
