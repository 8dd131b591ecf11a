"""Decide whether a checkpoint folder holds the study that is about to run."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsurv.errors import InputError
from jaxsurv.runtime.installed import build
from jaxsurv.simulation.grid import Cell, make_cell
from jaxsurv.simulation.program import Program
from jaxsurv.storage.checkpoint import Checkpoint


def _refusal(checkpoint: Checkpoint, reason: str) -> InputError:
    return InputError(
        f"The checkpoint {checkpoint.folder} belongs to another study: {reason}. "
        "Nothing was changed. Use a new folder, or undo the change."
    )


def _tracer(cell: Cell, program: Program) -> str:
    """What a trace depends on besides the trial: the build, and which numbers were traced."""
    floats = sorted(name for name, value in cell.labels.items() if isinstance(value, float))
    return f"{build()}, floats {floats}, ints {sorted(program.ints)}"


def _same_trial(
    checkpoint: Checkpoint, stored: dict[str, Any], cell: Cell, program: Program, info: Any
) -> bool:
    """Compare traces. Across versions they differ anyway, so a stored unit is recomputed."""
    if _tracer(cell, program) in stored["digests"]:
        return bool(stored["digests"][_tracer(cell, program)] == program.digest)
    if set(stored["columns"]) != set(program.columns):
        return False
    for start, stop, old in checkpoint.units(cell.name):
        new = program.run(info["seed"], cell.key_words(), program.floats(cell.values), start, stop)
        new, old = (
            {name: unit[name] for name in unit if name.startswith(("column/", "curve/"))}
            for unit in (new, old)
        )
        close = 1e-6 if info["precision"] == "float64" else 1e-2
        return new.keys() == old.keys() and all(
            new[name].shape == values.shape
            and np.allclose(
                new[name], values, close, close * 1e-3 * _typical(values), equal_nan=True
            )
            for name, values in old.items()
        )
    return True


def _typical(values: np.ndarray) -> float:
    sizes = np.abs(values[np.isfinite(values)].astype(float))
    return float(np.median(sizes)) if sizes.size else 0.0


def _stand_in(
    checkpoint: Checkpoint, stored: dict[str, Any], trace: Callable[[list[Cell]], list[Program]]
) -> tuple[Cell, Program]:
    """An earlier cell, rebuilt from its labels, on which to compare the trials."""
    for earlier in stored.values():
        if earlier["plain"]:
            cell = make_cell(earlier["labels"])
            return cell, trace([cell])[0]
    raise _refusal(checkpoint, "it shares no cell with this grid, so the trials cannot be compared")


def enrol(
    checkpoint: Checkpoint,
    cells: list[Cell],
    programs: list[Program],
    info: dict[str, Any],
    trace: Callable[[list[Cell]], list[Program]],
) -> None:
    """Record the study's cells in the folder, or refuse it with the reason."""
    with checkpoint.amending({"info": info, "cells": {}}) as manifest:
        for setting in ("seed", "precision"):
            if manifest["info"][setting] != info[setting]:
                was = manifest["info"][setting]
                raise _refusal(checkpoint, f"its {setting} is {was}, not {info[setting]}")
        stored, pairs = manifest["cells"], list(zip(cells, programs, strict=True))
        grid = next((list(cell["labels"]) for cell in stored.values()), list(cells[0].labels))
        if set(grid) != set(cells[0].labels):
            raise _refusal(checkpoint, f"its grid has {grid}, not {list(cells[0].labels)}")
        shared = [(cell, program) for cell, program in pairs if cell.name in stored]
        for cell, program in shared or ([_stand_in(checkpoint, stored, trace)] if stored else []):
            if not _same_trial(checkpoint, stored[cell.name], cell, program, info):
                reason = f"the trial, or a constant that it uses, has changed (in {cell.labels})"
                raise _refusal(checkpoint, reason)
        for cell, program in pairs:
            plain = all(cell.labels[name] is value for name, value in cell.values.items())
            new = {"labels": cell.labels, "plain": plain, "columns": program.columns, "digests": {}}
            stored.setdefault(cell.name, new)["digests"][_tracer(cell, program)] = program.digest
