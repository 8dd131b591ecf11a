"""The cells of a study's grid, and the identity that seeds each of them."""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsurv.errors import InputError

Grid = Mapping[str, Any] | Sequence[Mapping[str, Any]] | None


class Cell(NamedTuple):
    """The trial's arguments, their labels in tables, and a name that depends on nothing else."""

    values: dict[str, Any]
    labels: dict[str, Any]
    name: str

    def key_words(self) -> np.ndarray:
        """The name as the two integers that are folded into the seed."""
        return np.array([int(self.name[:8], 16), int(self.name[8:], 16)], np.uint32)


def label(value: Any) -> Any:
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


def make_cell(values: Mapping[str, Any]) -> Cell:
    """1 and 1.0 name the same cell, and the order of the arguments does not matter."""
    labels = {name: label(value) for name, value in values.items()}
    plain = {k: int(v) if isinstance(v, float) and v.is_integer() else v for k, v in labels.items()}
    name = hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()[:16]
    return Cell(dict(values), labels, name)


def _levels(name: str, values: Any) -> list[Any]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        return [values]
    levels = [value.item() if getattr(value, "shape", None) == () else value for value in values]
    if not levels:
        raise InputError(f"The grid gives no value for {name!r}.")
    if {type(value) for value in levels} == {int, float}:
        return [float(value) for value in levels]
    return levels


def make_cells(grid: Grid) -> list[Cell]:
    """Every combination of a mapping's values, or each mapping of a list."""
    if grid is None or isinstance(grid, Mapping):
        levels = {name: _levels(name, values) for name, values in (grid or {}).items()}
        rows: Any = [dict(zip(levels, row, strict=True)) for row in product(*levels.values())]
    else:
        rows = list(grid)
        if not rows or any(not isinstance(r, Mapping) or set(r) != set(rows[0]) for r in rows):
            raise InputError("grid must be a dict of lists, or a list of dicts with the same keys.")
    cells: dict[str, Cell] = {}
    for cell in map(make_cell, rows):
        if cells.setdefault(cell.name, cell) is not cell:
            raise InputError(
                f"The grid holds the cell {cell.labels} twice. A function counts by its name, so "
                "two of one name need another column to tell their cells apart."
                if any(map(callable, cell.values.values()))
                else f"The grid holds the cell {cell.labels} twice."
            )
    return list(cells.values())
