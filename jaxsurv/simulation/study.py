"""Run a trial over a grid of cells."""

import platform
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import fields
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsurv
from jaxsurv.core.options import checked_seed, whole_number
from jaxsurv.errors import InputError, one_of
from jaxsurv.memory import require_memory
from jaxsurv.runtime.executing import placed, progress_bar, run_units, usable_cores
from jaxsurv.simulation.collecting import CellCollector, tables
from jaxsurv.simulation.grid import Cell, Grid, make_cells
from jaxsurv.simulation.program import Program, Settings, run_unit
from jaxsurv.simulation.results import Results
from jaxsurv.simulation.resuming import enrol
from jaxsurv.simulation.targets import Target
from jaxsurv.simulation.tracing import trace_cells
from jaxsurv.storage.checkpoint import Checkpoint

_TABLE_COLUMNS = ("replicate", "replicates", "output", "failures", "true_value", "at")
_LIVE_ARRAYS = 8  # of the largest size, at once, in a typical trial


def _targets(
    summary_only: Any, cells: list[Cell], outputs: list[str]
) -> list[dict[str, Target]] | None:
    if summary_only is False:
        return None
    if summary_only is True:
        summary_only = [{}] * any(
            name.split(".")[-1] in ("estimate", "p_value") for name in outputs
        )
    targets = []
    for arguments in [summary_only] if isinstance(summary_only, Mapping) else summary_only:
        for name in arguments:
            one_of("argument in summary_only", name, [f.name for f in fields(Target)])
        targets.append(Target(**arguments).resolved(outputs, list(cells[0].labels), len(cells)))
    return targets


def _check_names(grid: Sequence[str], outputs: Sequence[str]) -> None:
    for name in grid:
        if name in _TABLE_COLUMNS or name in outputs:
            raise InputError(f"The grid's {name!r} is also a column of the results. Rename it.")
    if "replicate" in outputs:
        raise InputError("The output 'replicate' is also a column of the results. Rename it.")


def _check_memory(programs: list[Program], rows: int, width: int, local: bool) -> None:
    require_memory(
        3 * 8.0 * rows * width,
        f"Keeping {rows:,} replicates",
        "Pass summary_only= to keep summaries alone; a checkpoint keeps the replicates on disk.",
    )
    on_the_cpu = [program for program in programs if not program.plan.accelerated]
    if local and on_the_cpu:
        largest = max(program.elements * program.plan.lanes for program in on_the_cpu)
        require_memory(
            _LIVE_ARRAYS * 8.0 * largest * usable_cores(),
            f"A chunk whose largest array has {largest:,} entries, on each core,",
            "Lower chunk_size or the sample size, or pass an executor with more memory.",
        )


def _missing(done: list[tuple[int, int]], replicates: int, step: int) -> Iterator[tuple[int, int]]:
    reached = 0
    for start, stop in [*done, (replicates, replicates)]:
        yield from ((i, min(i + step, start)) for i in range(reached, start, step))
        reached = stop


def simulate(
    trial: Callable[..., Any],
    grid: Grid = None,
    replicates: int = 1000,
    seed: int = 0,
    *,
    summary_only: bool | Mapping[str, Any] | Sequence[Mapping[str, Any]] = False,
    checkpoint: str | Path | None = None,
    executor: Executor | None = None,
    chunk_size: int | None = None,
    precision: str = "float64",
    progress: bool | None = None,
) -> Results:
    """Run ``trial(key, **cell)`` many times in every cell of the grid.

    A replicate's draws depend only on the seed, its cell's values and its index.

    Args:
        trial: One replicate in plain JAX. It returns a dict of numbers, small arrays and
            ``Curve``s, or a dict of such dicts, one for each method. A false ``"converged"``
            marks the replicate, or that method in it, as failed.
        grid: A dict of lists, for every combination, or a list of dicts. Numbers that are not
            lengths, those inside distributions included, are traced: their cells compile once.
        replicates: In each cell.
        seed: A whole number from 0.
        summary_only: Keep running summaries in place of replicates, so that memory stays flat.
            Pass the arguments of ``Results.summary`` as a dict, a list of such dicts, or True.
        checkpoint: A folder for finished units. A rerun resumes, or extends, the study.
        executor: Any ``concurrent.futures.Executor``. The default is a thread per core.
        chunk_size: How many replicates are vmapped together. The default suits the device.
        precision: "float64" or "float32". The two draw different random numbers.
        progress: Show a bar. By default there is one in a terminal or a notebook.

    >>> import jaxsurv as js
    >>> def trial(key, n, rate):
    ...     time, event = js.sample(key, n, js.Exponential(rate), js.FixedTime(2.0))
    ...     return {"estimate": event.sum() / time.sum(), "se": event.sum() ** 0.5 / time.sum()}
    >>> results = js.simulate(trial, {"n": [100], "rate": [0.5, 1.0]}, replicates=2000, seed=1)
    >>> results.summary(truth="rate")["coverage"].round(1).tolist()
    [0.9, 0.9]
    """
    replicates = whole_number("replicates", replicates)
    if replicates >= 1 << 32:
        raise InputError(f"replicates must be below 2^32 in each cell, not {replicates:,}.")
    seed = checked_seed(seed)
    if executor is not None and not isinstance(executor, Executor):
        raise InputError("executor must be an Executor; for Dask, pass client.get_executor().")
    cells = make_cells(grid)
    settings = Settings(precision, chunk_size, replicates, cells=len(cells))
    trace = partial(trace_cells, trial, settings=settings)
    programs = trace(cells)
    outputs = list(dict.fromkeys(name for program in programs for name in program.columns))
    _check_names(list(cells[0].labels), outputs)
    everywhere = [name for name in outputs if all(name in p.columns for p in programs)]
    targets = _targets(summary_only, cells, everywhere)
    rows = len(cells) * replicates if targets is None else 0
    _check_memory(programs, rows, len(outputs) + len(cells[0].labels) + 1, executor is None)

    device = jax.local_devices()[0].device_kind
    versions = {"jaxsurv": jaxsurv.__version__, "jax": jax.__version__, "numpy": np.__version__}
    info = {
        "seed": seed,
        "precision": precision,
        "device": f"{jax.local_device_count()} x {device}",
        "executor": "threads" if executor is None else type(executor).__name__,
        "versions": {**versions, "python": platform.python_version()},
    }
    folder = None if checkpoint is None else Checkpoint(checkpoint)
    if folder:
        enrol(folder, cells, programs, info, trace)

    collectors, queues = [], []
    for i, (cell, program) in enumerate(zip(cells, programs, strict=True)):
        collectors.append(CellCollector(i, cell.labels, program.columns, targets, cell.values))
        done = []
        for start, stop, stored in folder.units(cell.name, replicates) if folder else ():
            collectors[i].add(start, stop, stored)
            done.append((start, stop))
        queues.append(_missing(done, replicates, program.plan.capacity))

    sent = {program: placed(program, executor) for program in dict.fromkeys(programs)}

    def units(i: int, most: int | None = None) -> Iterator[tuple[Any, ...]]:
        head = sent[programs[i]], seed, cells[i].key_words(), programs[i].floats(cells[i].values)
        return ((*head, start, stop, i) for start, stop in islice(queues[i], most))

    backends: set[str] = set()

    def finish(unit: tuple[Any, ...], result: tuple[dict[str, np.ndarray], list[str]]) -> None:
        (start, stop, i), arrays = unit[-3:], result[0]
        backends.update(result[1])
        if folder:
            folder.write(cells[i].name, start, stop, arrays)
        collectors[i].add(start, stop, arrays)
        bar.update(stop - start)

    # One unit of each program goes first, so that different shapes compile side by side.
    firsts = [units(programs.index(program), 1) for program in dict.fromkeys(programs)]
    with progress_bar(sum(replicates - c.count for c in collectors), progress) as bar:
        run_units(run_unit, chain(*firsts, *map(units, range(len(cells)))), finish, executor)
    return Results(
        tables(collectors),
        {**info, "backends": sorted(backends)},
        list(zip(cells, programs, strict=True)),
    )
