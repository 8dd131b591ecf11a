"""Trace a trial for each cell of a grid, as few times as the cells allow."""

import inspect
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from jaxsurv.errors import InputError
from jaxsurv.simulation import keys, mistakes
from jaxsurv.simulation.grid import Cell
from jaxsurv.simulation.program import Program, Settings, is_float, with_floats

_NEEDS_A_VALUE = (TypeError, jax.errors.NonConcreteBooleanIndexError)
_EXACT_INTS = 1 << 24  # in float32 too


def _shape(values: dict[str, Any]) -> Any:
    """What cells must share to share a program. Two functions of one name do not."""

    def part(leaf: Any) -> Any:
        if is_float(leaf):
            return np.shape(leaf)
        if isinstance(leaf, np.generic | np.ndarray | jax.Array):
            return leaf.dtype, leaf.shape, np.asarray(leaf).tobytes()
        return type(leaf), leaf if isinstance(leaf, int | str) else id(leaf)

    leaves, tree = jax.tree.flatten(values)
    return tree, tuple(map(part, leaves))


def _varying_ints(trial: Any, cells: list[Cell]) -> list[str]:
    """The names under which cells differ by an int that a float can stand for."""
    if mistakes.reach(trial)[0] & {"isinstance", "type"}:
        return []
    names = []
    for name in cells[0].values:
        ints = {tuple(a for a in jax.tree.leaves(c.values[name]) if type(a) is int) for c in cells}
        if len(ints) > 1 and all(abs(a) <= _EXACT_INTS for own in ints for a in own):
            names.append(name)
    return names


def _most_general(
    trial: Any, values: dict[str, Any], settings: Settings, ints: list[str]
) -> Program:
    """The trial with its floats traced if they can be, and each int that changes nothing by it."""
    try:
        program = Program(trial, values, settings)
    except _NEEDS_A_VALUE:
        program = None
    if program is None:
        return Program(trial, values, settings, trace_floats=False)
    for name in ints:
        with suppress(Exception):  # it is a length, a label or the like
            wider = Program(trial, values, settings, ints=(*program.ints, name))
            if _form(wider) == _form(program):
                program = wider
    return program


def _form(program: Program) -> Any:
    return jax.tree.map(lambda a: (a.shape, a.dtype), program.outputs)


def _programs(trial: Any, cells: list[Cell], settings: Settings) -> list[Program]:
    ints = _varying_ints(trial, cells)
    shared, programs = dict[Any, Program](), []
    for cell in cells:
        choices = dict.fromkeys(program.ints for program in shared.values())
        found = (shared.get((own, _shape(with_floats(cell.values, own)))) for own in choices)
        program = next(filter(None, found), None)
        if program is None:
            program = _most_general(trial, cell.values, settings, ints)
            ints = list(program.ints)
        if program.trace_floats:
            shared[program.ints, _shape(with_floats(cell.values, program.ints))] = program
        programs.append(program)
    return programs


def trace_cells(trial: Callable[..., Any], cells: list[Cell], settings: Settings) -> list[Program]:
    """Each cell's program. A trial that needs a float's value gets one program per cell."""
    try:
        inspect.signature(trial).bind(None, **cells[0].values)
    except TypeError as error:
        names = ", ".join(["key", *cells[0].values])
        raise InputError(f"The trial must accept ({names}), as the grid says: {error}.") from error
    try:
        with mistakes.watching_other_generators(trial):
            programs = _programs(trial, cells, settings._replace(edition=uuid.uuid4().hex))
    except Exception as error:
        if (mistake := mistakes.explained(error)) is None:
            raise
        raise mistake from None
    found = (text for program in dict.fromkeys(programs) for text in keys.misuses(program.traced))
    for text in dict.fromkeys(found):
        mistakes.warn(text)
    return programs
