"""Give back one replicate's data, by running the part of its trial that made them.

A study keeps no data. But a replicate's draws follow from the seed, its cell and its index, so the
trace can be cut short at the estimators' arguments and run again for that one replicate.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import TypeAlias

import numpy as np
import pandas as pd
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxsurv.core.jaxprs import Atom, jax_function_of, mark_of, type_of
from jaxsurv.core.options import whole_number
from jaxsurv.core.routines import DRAWN
from jaxsurv.errors import InputError, one_of
from jaxsurv.runtime.equations import Flat
from jaxsurv.runtime.outlines import calls_estimator, site_of
from jaxsurv.simulation.grid import Cell, label, make_cell
from jaxsurv.simulation.outputs import Arrays, columns_of
from jaxsurv.simulation.program import AGREEMENT, MOST_REPLICATES, Program, Settings, Trial
from jaxsurv.simulation.tracing import trace_cells

# The variable that holds each column of a data set, by the column's name.
_DataSet: TypeAlias = dict[str, Atom]

# The names of the core's columns. A data set has one of each of these two kinds, and the response
# of a model without censoring serves as both.
_TIMES = ("time", "response")
_OUTCOMES = ("event", "status", "to", "response")
# An estimator takes a dict of columns, which JAX sorts, so this says which are shown first.
_ORDER = (*_TIMES, *_OUTCOMES, "x", "weights", "counts", "offset", "entry", "upper", "strata")
# These hold no data, even if they happen to be as long as the data.
_NOT_DATA = ("order", "fixed", "start", "present", "candidates")


def _analysed_by(call: JaxprEqn) -> _DataSet | None:
    """An estimator's arguments that have an entry for each row, with the time and event first.

    Arguments that a vmap varies are left out. It is None if the time or the event is among those.
    """
    site = site_of(call)
    names = site.call.template.argument_names()
    arguments = {
        name: atom
        for k, (name, atom) in enumerate(zip(names, call.invars, strict=True))
        if not any(vmap.mapped[k] for vmap in site.vmaps)
    }
    times = [name for name in _TIMES if name in arguments]
    if not times or arguments.keys().isdisjoint(_OUTCOMES):
        return None
    n = type_of(arguments[times[0]]).size
    shown_first = [name for name in _ORDER if name in arguments]
    return {
        name: arguments[name]
        for name in (*shown_first, *arguments)
        if n in type_of(arguments[name]).shape and name not in _NOT_DATA
    }


def _data_program(program: ClosedJaxpr) -> tuple[ClosedJaxpr, list[list[str]]]:
    """A program that returns each column of each data set, and the names of each set's columns.

    The data sets are the estimators' arguments or, if the trial calls none, what it drew.
    """
    flat = Flat(program, opens=lambda jit: not jax_function_of(jit), dead=True).read()
    analysed: list[_DataSet] = []
    drawn: list[_DataSet] = []
    for equation in flat.equations:
        if calls_estimator(equation):
            if data_set := _analysed_by(equation):
                analysed.append(data_set)
        elif column := mark_of(equation, DRAWN):
            if column == "time":  # which is the first of a data set's marks
                drawn.append({})
            drawn[-1][column] = equation.outvars[0]
    # A draw under vmap is many data sets at once, which have no one table.
    data_sets = analysed or [columns for columns in drawn if type_of(columns["time"]).ndim == 1]
    if not data_sets:
        raise InputError("The trial calls neither js.sample, js.recruit nor an estimator itself.")
    outputs = [atom for columns in data_sets for atom in columns.values()]
    return flat.program(outputs), [list(columns) for columns in data_sets]


def _as_vectors(arrays: Arrays) -> Iterator[tuple[str, np.ndarray]]:
    """A data set's arrays as named vectors. A matrix such as ``x`` gives x0, x1 and so on."""
    n = len(next(iter(arrays.values())))
    for name, values in arrays.items():
        if name == "x" or values.ndim > 1:
            # The core's matrices mostly have the rows along their last axis.
            vectors = values.reshape(-1, n) if values.shape[-1] == n else values.T
            for j, vector in enumerate(vectors):
                yield f"{name}{j}", vector
        elif name == "event" and np.isin(values, (0, 1)).all():
            yield name, values.astype(int)
        else:
            yield name, values


def _agree(first: Arrays, second: Arrays) -> bool:
    """Whether the columns that two data sets both have are equal."""
    shared = first.keys() & second.keys()
    return all(np.array_equal(first[name], second[name], equal_nan=True) for name in shared)


def _as_table(names_by_set: list[list[str]], results: list[np.ndarray]) -> pd.DataFrame:
    """Calls that agree on the columns that they share are one data set. Others are stacked."""
    tables: list[Arrays] = []
    remaining = iter(results)
    for names in names_by_set:
        arrays = dict(zip(names, islice(remaining, len(names)), strict=True))
        columns = dict(_as_vectors(arrays))
        same = next((table for table in tables if _agree(table, columns)), None)
        if same is None:
            tables.append(columns)
        else:
            same.update(columns)
    if len(tables) == 1:
        return pd.DataFrame(tables[0])
    frames = dict(enumerate(map(pd.DataFrame, tables)))
    return pd.concat(frames, names=["analysis"]).reset_index(0).reset_index(drop=True)


def _position_of(cells: pd.DataFrame, values: Mapping[str, object]) -> int:
    """The position of the one cell that has those values."""
    for name, value in values.items():
        one_of("column of the grid", name, cells.columns)
        matches = cells[name].isna() if value is None else cells[name] == label(value)
        if not matches.any():
            choices = cells[name].unique().tolist()
            raise InputError(f"No cell has {values}. {name} may be {choices}.")
        cells = cells[matches]
    if len(cells) > 1:
        varying = [name for name in cells if cells[name].nunique(dropna=False) > 1]
        raise InputError(f"Say which cell, by giving its {' and '.join(varying)}.")
    return int(cells.index[0])


def _stored_outputs(
    tables: Mapping[str, pd.DataFrame], position: int, index: int
) -> "pd.Series | None":
    """A replicate's row in the results, or None if the study kept summaries only."""
    counts = tables["cells"]["replicates"]
    first_row = counts[:position].sum()
    rows = tables["replicates"].iloc[first_row : first_row + counts[position]]
    if not rows.empty:
        rows = rows[rows["replicate"] == index]
    if not rows.empty:
        return rows.iloc[0]
    # The count alone does not decide, as an unfinished checkpoint may have gaps.
    if index >= counts[position]:
        raise InputError(f"That cell's replicates are numbered from 0 to {counts[position] - 1}.")
    return None


def _rebuilt_cell(cells: pd.DataFrame, position: int, values: Mapping[str, object]) -> Cell:
    """A cell from its labels. The user's ``values`` restore any objects that labels stand for."""
    labels = {name: label(cells[name].iloc[position]) for name in cells}
    # A table holds None as NaN.
    restored = {name: None if pd.isna(value) else value for name, value in labels.items()}
    return make_cell({**restored, **values})


def _require_same(unit: Arrays, stored: pd.Series, precision: str) -> None:
    """Refuse a trial whose unit of one replicate differs from the study's row for it."""
    for name, (value,) in columns_of(unit).items():
        is_same = name in stored and np.isclose(
            float(value), stored[name], rtol=AGREEMENT[precision], equal_nan=True
        )
        if not is_same:
            raise InputError(f"This is not the study's trial: its {name!r} differs.")


def replicate_data(
    tables: Mapping[str, pd.DataFrame],
    seed: int,
    precision: str,
    traced: Sequence[tuple[Cell, Program]] | None,
    index: int,
    trial: Trial | None,
    values: Mapping[str, object],
) -> pd.DataFrame:
    """The table that ``Results.data`` returns.

    Args:
        tables: The study's tables.
        seed: Its seed.
        precision: Its precision.
        traced: Each cell with its program, unless the results have been saved.
        index: The replicate's index in its cell.
        trial: The trial, if the user gives it again. It must reproduce the replicate's outputs.
        values: Enough of the cell's values to tell it from the others.
    """
    cells = tables["cells"].drop(columns="replicates")
    position = _position_of(cells, values)
    index = whole_number("replicate", index, least=0, most=MOST_REPLICATES)
    stored = _stored_outputs(tables, position, index)
    if trial is not None:
        cell = _rebuilt_cell(cells, position, values)
        (program,) = trace_cells(trial, [cell], Settings(precision))
    elif traced:
        cell, program = traced[position]
    else:
        raise InputError("Saved results do not hold their trial. Pass it after the replicate.")
    inputs = seed, cell.key_words(), program.floats(cell.values)
    if trial is not None and stored is not None:
        _require_same(program.run(*inputs, index, index + 1), stored, precision)
    data_program, names_by_set = _data_program(program.traced)
    return _as_table(names_by_set, program.run_part(data_program, *inputs, index))
