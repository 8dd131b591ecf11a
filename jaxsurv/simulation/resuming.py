"""Decide whether a checkpoint folder holds the study that is about to run.

Units of two different trials must never be mixed. A trial is recognised by the digest of its
trace. Where digests cannot be compared, as after an upgrade, a stored unit is computed again.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict

import numpy as np

from jaxsurv.errors import InputError
from jaxsurv.runtime.installed import build
from jaxsurv.simulation.grid import Cell, Label, make_cell
from jaxsurv.simulation.outputs import COLUMN, CURVE, Arrays
from jaxsurv.simulation.program import AGREEMENT, Program
from jaxsurv.storage.checkpoint import Checkpoint

# Near 0, values are compared as if they were this share of their array's typical size.
_SHARE_OF_TYPICAL = 1e-3


class _Entry(TypedDict):
    """What a checkpoint's manifest says of one cell."""

    labels: dict[str, Label]
    plain: bool  # whether the labels are the values themselves, so that they rebuild the cell
    columns: list[str]
    digests: dict[str, str]  # of the trial, under each of the circumstances that it was traced in


def _refusal(checkpoint: Checkpoint, reason: str) -> InputError:
    return InputError(
        f"The checkpoint {checkpoint.folder} belongs to another study: {reason}. "
        "Nothing was changed. Use a new folder, or undo the change."
    )


def _circumstances(cell: Cell, program: Program) -> str:
    """What a trace depends on besides the trial: the build, and which numbers are placeholders."""
    floats = sorted(name for name, value in cell.labels.items() if isinstance(value, float))
    return f"{build()}, floats {floats}, ints {sorted(program.ints)}"


def _typical_size(values: np.ndarray) -> float:
    sizes = np.abs(values[np.isfinite(values)].astype(float))
    return float(np.median(sizes)) if sizes.size else 0.0


def _units_agree(new: Arrays, old: Arrays, precision: str) -> bool:
    """Whether their numbers agree. The reasons for failures are left out, as wording may change."""
    names = {name for name in old if name.startswith((COLUMN, CURVE))}
    if names != {name for name in new if name.startswith((COLUMN, CURVE))}:
        return False
    relative = AGREEMENT[precision]
    for name in names:
        if new[name].shape != old[name].shape:
            return False
        absolute = relative * _SHARE_OF_TYPICAL * _typical_size(old[name])
        if not np.allclose(new[name], old[name], relative, absolute, equal_nan=True):
            return False
    return True


def _is_same_trial(
    checkpoint: Checkpoint, entry: _Entry, cell: Cell, program: Program, seed: int, precision: str
) -> bool:
    """Whether the program is the one that made the checkpoint's units of that cell."""
    stored_digest = entry["digests"].get(_circumstances(cell, program))
    if stored_digest is not None and program.digest is not None:
        return stored_digest == program.digest
    if set(entry["columns"]) != set(program.columns):
        return False
    first_unit = next(checkpoint.units(cell.name), None)
    if first_unit is None:
        return True  # there is nothing to mix with
    start, stop, old = first_unit
    new = program.run(seed, cell.key_words(), program.floats(cell.values), start, stop)
    return _units_agree(new, old, precision)


def _cells_to_compare(
    checkpoint: Checkpoint,
    entries: Mapping[str, _Entry],
    traced: Sequence[tuple[Cell, Program]],
    trace: Callable[[list[Cell]], list[Program]],
) -> list[tuple[Cell, Program]]:
    """The study's cells that the checkpoint has, or else one of its own, rebuilt from labels."""
    shared = [(cell, program) for cell, program in traced if cell.name in entries]
    if shared or not entries:
        return shared
    for entry in entries.values():
        if entry["plain"]:
            cell = make_cell(entry["labels"])
            (program,) = trace([cell])
            return [(cell, program)]
    raise _refusal(checkpoint, "it shares no cell with this grid, so the trials cannot be compared")


def _record(entries: dict[str, _Entry], cell: Cell, program: Program) -> None:
    if cell.name not in entries:
        is_plain = all(cell.labels[name] is value for name, value in cell.values.items())
        entries[cell.name] = _Entry(
            labels=cell.labels, plain=is_plain, columns=program.columns, digests={}
        )
    digests = entries[cell.name]["digests"]
    if program.digest is None:
        digests.clear()  # none of them vouches for the units that this trial will write
    else:
        digests[_circumstances(cell, program)] = program.digest


def enrol(
    checkpoint: Checkpoint,
    cells: list[Cell],
    programs: list[Program],
    info: dict[str, Any],
    trace: Callable[[list[Cell]], list[Program]],
) -> None:
    """Record the study's cells in the folder, or refuse it with the reason.

    Args:
        checkpoint: The folder, which may be new.
        cells: The study's cells.
        programs: The program of each.
        info: The study's seed, precision and versions, as in ``Results.info``.
        trace: Gives the trial's programs for other cells.
    """
    traced = list(zip(cells, programs, strict=True))
    with checkpoint.amending({"info": info, "cells": {}}) as manifest:
        for setting in ("seed", "precision"):
            stored = manifest["info"][setting]
            if stored != info[setting]:
                raise _refusal(checkpoint, f"its {setting} is {stored}, not {info[setting]}")

        entries: dict[str, _Entry] = manifest["cells"]
        grid = list(cells[0].labels)
        if entries:
            stored_grid = list(next(iter(entries.values()))["labels"])
            if set(stored_grid) != set(grid):
                raise _refusal(checkpoint, f"its grid has {stored_grid}, not {grid}")

        seed, precision = info["seed"], info["precision"]
        for cell, program in _cells_to_compare(checkpoint, entries, traced, trace):
            if not _is_same_trial(checkpoint, entries[cell.name], cell, program, seed, precision):
                reason = f"the trial, or a constant that it uses, has changed (in {cell.labels})"
                raise _refusal(checkpoint, reason)
        for cell, program in traced:
            _record(entries, cell, program)
