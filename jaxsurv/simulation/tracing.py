"""Trace a trial for each cell of a grid, as few times as the cells allow.

Each trace is compiled, which can take longer than running it. A value that is left as a placeholder
in the trace can differ between cells that share it. So floats are left as placeholders, unless the
trial needs their values, and so are the ints that the trial uses only as numbers.
"""

import inspect
import uuid
from collections.abc import Hashable, Mapping
from contextlib import suppress

import jax
import numpy as np

from jaxsurv.errors import InputError
from jaxsurv.simulation import keys, mistakes
from jaxsurv.simulation.grid import Cell
from jaxsurv.simulation.program import Program, Settings, Trial, is_float, with_floats

# What JAX raises when a trial looks at a placeholder. Most of its errors for that are TypeErrors.
_NEEDS_A_VALUE = (TypeError, jax.errors.NonConcreteBooleanIndexError)
_LARGEST_EXACT_INT = 1 << 24  # in float32, and so in either precision


def _fixed_part(leaf: object) -> tuple[object, ...]:
    """What a trace fixes about one part of a cell's values."""
    if is_float(leaf):
        return getattr(leaf, "shape", ())
    if isinstance(leaf, np.generic | np.ndarray | jax.Array):
        return leaf.dtype, leaf.shape, np.asarray(leaf).tobytes()
    if isinstance(leaf, int | str):
        return type(leaf), leaf
    return type(leaf), id(leaf)  # two functions of one name are not the same


def _sharing_key(cell: Cell, ints: tuple[str, ...]) -> Hashable:
    """What cells must agree in to share a program that has placeholders for those ints."""
    leaves, tree = jax.tree.flatten(with_floats(cell.values, ints))
    return ints, tree, tuple(map(_fixed_part, leaves))


def _ints_in(value: object) -> tuple[int, ...]:
    return tuple(leaf for leaf in jax.tree.leaves(value) if type(leaf) is int)


def _varying_ints(trial: Trial, cells: list[Cell]) -> list[str]:
    """The names under which cells differ by an int that a float can stand for."""
    if mistakes.may_look_at_types(trial):
        return []  # it might take another path for a float, and raise no error
    names = []
    for name in cells[0].values:
        variants = {_ints_in(cell.values[name]) for cell in cells}
        are_exact = all(abs(number) <= _LARGEST_EXACT_INT for ints in variants for number in ints)
        if len(variants) > 1 and are_exact:
            names.append(name)
    return names


def _output_types(program: Program) -> object:
    return jax.tree.map(lambda output: (output.shape, output.dtype), program.outputs)


def _most_general(
    trial: Trial, values: Mapping[str, object], settings: Settings, ints: list[str]
) -> Program:
    """The trial with placeholders for its floats, and for as many of those ints as it allows."""
    program = None
    with suppress(*_NEEDS_A_VALUE):
        program = Program(trial, values, settings)
    if program is None:  # if the mistake lies elsewhere, this raises it again
        return Program(trial, values, settings, trace_floats=False)
    for name in ints:
        with suppress(Exception):  # the int is a length, a place in a list or the like
            more_general = Program(trial, values, settings, ints=(*program.ints, name))
            if _output_types(more_general) == _output_types(program):
                program = more_general
    return program


def _programs(trial: Trial, cells: list[Cell], settings: Settings) -> list[Program]:
    shareable: dict[Hashable, Program] = {}

    def earlier_program(cell: Cell) -> Program | None:
        for ints in dict.fromkeys(program.ints for program in shareable.values()):
            if (key := _sharing_key(cell, ints)) in shareable:
                return shareable[key]
        return None

    ints_to_try = _varying_ints(trial, cells)
    programs = []
    for cell in cells:
        program = earlier_program(cell)
        if program is None:
            program = _most_general(trial, cell.values, settings, ints_to_try)
            ints_to_try = list(program.ints)  # one that was refused here would be refused again
            if program.trace_floats:
                shareable[_sharing_key(cell, program.ints)] = program
        programs.append(program)
    return programs


def trace_cells(trial: Trial, cells: list[Cell], settings: Settings) -> list[Program]:
    """Each cell's program, with a warning or an explanation for any known mistake in the trial."""
    try:
        inspect.signature(trial).bind(None, **cells[0].values)
    except TypeError as error:
        names = ", ".join(["key", *cells[0].values])
        raise InputError(f"The trial must accept ({names}), as the grid says: {error}.") from error
    try:
        with mistakes.watching_other_generators(trial):
            programs = _programs(trial, cells, settings._replace(edition=uuid.uuid4().hex))
    except Exception as error:
        explanation = mistakes.explained(error)
        if explanation is None:
            raise
        raise explanation from None
    misuses = [keys.misuse_in(program.traced) for program in dict.fromkeys(programs)]
    for message in dict.fromkeys(misuses):
        if message is not None:
            mistakes.warn(message)
    return programs
