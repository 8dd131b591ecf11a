"""Give back one replicate's data, by running the part of its trial that made them."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsurv.core.routines import DRAWN
from jaxsurv.errors import InputError, one_of
from jaxsurv.runtime.equations import Flat, is_from_jax
from jaxsurv.runtime.outlines import routine_call
from jaxsurv.simulation.grid import Cell, label, make_cell
from jaxsurv.simulation.outputs import columns_of
from jaxsurv.simulation.program import Program, Settings
from jaxsurv.simulation.tracing import trace_cells

Columns = dict[str, Any]
_ROWS = ("time", "response")
# An estimator takes a dict of columns, which JAX sorts, so these say which are shown first.
_ORDER = (*_ROWS, "event", "status", "x", "weights", "counts", "offset", "entry", "upper", "strata")
_NOT_DATA = ("order", "fixed", "start", "present", "candidates")


def _arguments(equation: Any) -> Columns | None:
    """An estimator's arguments that have an entry for each row, unless a vmap varies its times."""
    site = equation.params["site"]
    pairs = zip(site.call.template.argument_names(), equation.invars, strict=True)
    single = [not any(mapped[k] for _, mapped in site.vmaps) for k in range(len(equation.invars))]
    given = {name: v for k, (name, v) in enumerate(pairs) if single[k]}
    time = next((given[name] for name in _ROWS if name in given), None)
    if time is None or not {"event", "status", "response"} & given.keys():
        return None
    given = {k: given[k] for k in sorted(given, key=[*_ORDER, *given].index)}
    n = time.aval.size
    return {k: v for k, v in given.items() if n in v.aval.shape and k not in _NOT_DATA}


def _data_program(program: Any) -> tuple[Any, Any]:
    """A jaxpr that returns the data sets, and their tree: a list of dicts of columns.

    They are the estimators' arguments or, if the trial calls none, what it drew.
    """
    flat = Flat(program, lambda equation: not is_from_jax(equation), dead=True)
    analysed, drawn = list[Columns](), list[Columns]()
    for equation, _ in flat:
        if equation.primitive is routine_call and (columns := _arguments(equation)):
            analysed.append(columns)
        elif equation.primitive.name == "name" and equation.params["name"].startswith(DRAWN):
            name = equation.params["name"].removeprefix(DRAWN)
            drawn += [{}] * (name == "time")
            drawn[-1] = {**drawn[-1], name: equation.outvars[0]}
    sets = analysed or [columns for columns in drawn if columns["time"].aval.ndim == 1]
    if not sets:
        raise InputError("The trial calls neither js.sample, js.recruit nor an estimator itself.")
    atoms, tree = jax.tree.flatten([list(columns.values()) for columns in sets])
    return flat.program(atoms), (tree, [list(columns) for columns in sets])


def _vectors(names: list[str], arrays: list[np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    n = len(arrays[0])
    for name, values in zip(names, arrays, strict=True):
        if name == "x" or values.ndim > 1:
            rows = values.reshape(-1, n) if values.shape[-1] == n else values.T
            yield from ((f"{name}{j}", row) for j, row in enumerate(rows))
        else:
            yield (
                name,
                values.astype(int) if name == "event" and np.isin(values, (0, 1)).all() else values,
            )


def _as_table(layout: Any, leaves: list[np.ndarray]) -> pd.DataFrame:
    """Calls that agree on the columns that they share are one data set. Others are stacked."""
    tables: list[dict[str, np.ndarray]] = []
    for names, arrays in zip(layout[1], jax.tree.unflatten(layout[0], leaves), strict=True):
        new = dict(_vectors(names, arrays))
        for table in tables:
            shared = table.keys() & new.keys()
            if all(np.array_equal(table[k], new[k], equal_nan=True) for k in shared):
                table.update(new)
                break
        else:
            tables.append(new)
    if len(tables) == 1:
        return pd.DataFrame(tables[0])
    frames = dict(enumerate(map(pd.DataFrame, tables)))
    return pd.concat(frames, names=["analysis"]).reset_index(0).reset_index(drop=True)


def _place(cells: pd.DataFrame, given: dict[str, Any]) -> int:
    """Which cell has those values."""
    for name, value in given.items():
        one_of("column of the grid", name, cells.columns)
        same = cells[name].isna() if value is None else cells[name] == label(value)
        if not same.any():
            raise InputError(f"No cell has {given}. {name} may be {cells[name].unique().tolist()}.")
        cells = cells[same]
    if len(cells) > 1:
        varying = [name for name in cells if cells[name].nunique(dropna=False) > 1]
        raise InputError(f"Say which cell, by giving its {' and '.join(varying)}.")
    return int(cells.index[0])


def _require_same(unit: dict[str, np.ndarray], stored: pd.Series, precision: str) -> None:
    close = 1e-6 if precision == "float64" else 1e-2
    for name, (value,) in columns_of(unit).items():
        if name not in stored or not np.isclose(1.0 * value, stored[name], close, equal_nan=True):
            raise InputError(f"This is not the study's trial: its {name!r} differs.")


def replicate_data(
    tables: dict[str, pd.DataFrame],
    info: dict[str, Any],
    traced: list[tuple[Cell, Program]] | None,
    index: int,
    trial: Any,
    given: dict[str, Any],
) -> pd.DataFrame:
    """``Results.data``. A trial that is given again must reproduce the replicate's outputs."""
    cells, counts = tables["cells"].drop(columns="replicates"), tables["cells"]["replicates"]
    i = _place(cells, given)
    if not isinstance(index, int | np.integer) or not 0 <= index < 1 << 32:
        raise InputError(f"replicate must be a whole number from 0, not {index!r}.")
    stored = tables["replicates"].iloc[counts[:i].sum() : counts[: i + 1].sum()]
    stored = stored if stored.empty else stored[stored["replicate"] == index]
    if stored.empty and index >= counts[i]:
        raise InputError(f"That cell's replicates are numbered from 0 to {counts[i] - 1}.")
    if trial is not None:
        labels = {name: label(cells[name].iloc[i]) for name in cells}
        cell = make_cell({k: None if pd.isna(v) else v for k, v in labels.items()} | given)
        (program,) = trace_cells(trial, [cell], Settings(info["precision"]))
    elif traced:
        cell, program = traced[i]
    else:
        raise InputError("Saved results do not hold their trial. Pass it after the replicate.")
    inputs = info["seed"], cell.key_words(), program.floats(cell.values), int(index)
    if trial is not None and not stored.empty:
        _require_same(program.run(*inputs, int(index) + 1), stored.iloc[0], info["precision"])
    part, layout = _data_program(program.traced)
    return _as_table(layout, program.run_part(part, *inputs))
