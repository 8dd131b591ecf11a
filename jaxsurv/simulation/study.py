"""Run a trial over a grid of cells: trace it, check the request, compute the units, and collect."""

import platform
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import fields
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np

import jaxsurv
from jaxsurv.core.options import checked_seed, whole_number
from jaxsurv.errors import InputError, one_of
from jaxsurv.garbage import collecting_seldom
from jaxsurv.memory import require_memory
from jaxsurv.runtime.batching import spans
from jaxsurv.runtime.executing import placed, progress_bar, run_units, usable_cores
from jaxsurv.simulation.collecting import CellCollector, tables
from jaxsurv.simulation.grid import Cell, Grid, make_cells
from jaxsurv.simulation.outputs import Arrays
from jaxsurv.simulation.program import MOST_REPLICATES, Program, Settings, Task, Trial, run_unit
from jaxsurv.simulation.results import Results
from jaxsurv.simulation.resuming import enrol
from jaxsurv.simulation.targets import Target
from jaxsurv.simulation.tracing import trace_cells
from jaxsurv.storage.checkpoint import Checkpoint

_Span: TypeAlias = tuple[int, int]  # the replicates from a start up to, but not including, a stop

_TABLE_COLUMNS = ("replicate", "replicates", "output", "failures", "true_value", "at")
_BYTES_IN_A_FLOAT = 8.0
_COPIES_OF_THE_TABLE = 3  # that are alive at once while the units are joined
_LIVE_ARRAYS = 8  # of the largest size, at once, in a typical trial


def _targets(
    summary_only: bool | Mapping[str, Any] | Sequence[Mapping[str, Any]],
    cells: list[Cell],
    outputs: list[str],
) -> list[dict[str, Target]] | None:
    """For each summary that is kept, each method's target. None says to keep the replicates."""
    if isinstance(summary_only, bool):
        if not summary_only:
            return None
        has_usual_names = any(name.split(".")[-1] in ("estimate", "p_value") for name in outputs)
        summary_only = [{}] if has_usual_names else []
    elif isinstance(summary_only, Mapping):
        summary_only = [summary_only]
    targets = []
    for arguments in summary_only:
        for name in arguments:
            one_of("argument in summary_only", name, [field.name for field in fields(Target)])
        targets.append(Target(**arguments).resolved(outputs, list(cells[0].labels), len(cells)))
    return targets


def _check_names(grid: Sequence[str], outputs: Sequence[str]) -> None:
    for name in grid:
        if name in _TABLE_COLUMNS or name in outputs:
            raise InputError(f"The grid's {name!r} is also a column of the results. Rename it.")
    if "replicate" in outputs:
        raise InputError("The output 'replicate' is also a column of the results. Rename it.")


def _require_memory_for_table(rows: int, columns: int) -> None:
    require_memory(
        _COPIES_OF_THE_TABLE * _BYTES_IN_A_FLOAT * rows * columns,
        f"Keeping {rows:,} replicates",
        "Pass summary_only= to keep summaries alone; a checkpoint keeps the replicates on disk.",
    )


def _require_memory_for_threads(programs: list[Program]) -> None:
    on_the_cpu = [program for program in programs if not program.plan.accelerated]
    if on_the_cpu:
        largest = max(program.elements * program.plan.lanes for program in on_the_cpu)
        require_memory(
            _LIVE_ARRAYS * _BYTES_IN_A_FLOAT * largest * usable_cores(),
            f"A chunk whose largest array has {largest:,} entries, on each core,",
            "Lower chunk_size or the sample size, or pass an executor with more memory.",
        )


def _info(seed: int, precision: str, executor: Executor | None) -> dict[str, object]:
    """What is known of ``Results.info`` before the study runs."""
    return {
        "seed": seed,
        "precision": precision,
        "device": f"{jax.local_device_count()} x {jax.local_devices()[0].device_kind}",
        "executor": "threads" if executor is None else type(executor).__name__,
        "versions": {
            "jaxsurv": jaxsurv.__version__,
            "jax": jax.__version__,
            "numpy": np.__version__,
            "python": platform.python_version(),
        },
    }


def _missing(done: list[_Span], replicates: int, most: int) -> Iterator[_Span]:
    """Spans of at most that length, which fill the gaps around those that are done."""
    reached = 0
    for start, stop in done:
        yield from spans(reached, start, most)
        reached = stop
    yield from spans(reached, replicates, most)


class _Study:
    """A study under way: it hands out the missing units, and takes in the finished ones."""

    def __init__(
        self,
        cells: list[Cell],
        programs: list[Program],
        targets: list[dict[str, Target]] | None,
        replicates: int,
        checkpoint: Checkpoint | None,
    ) -> None:
        self._cells = cells
        self._programs = programs
        self._replicates = replicates
        self._checkpoint = checkpoint
        self.backends: set[str] = set()
        self.collectors: list[CellCollector] = []
        self._missing: list[Iterator[_Span]] = []  # for each cell, read as its tasks are handed out
        for position, (cell, program) in enumerate(zip(cells, programs, strict=True)):
            collector = CellCollector(position, cell.labels, program.columns, targets, cell.values)
            done = []
            if checkpoint is not None:
                for start, stop, unit in checkpoint.units(cell.name, replicates):
                    collector.add(start, stop, unit)
                    done.append((start, stop))
            self.collectors.append(collector)
            self._missing.append(_missing(done, replicates, program.plan.capacity))

    def _tasks(self, seed: int, executor: Executor | None) -> Iterator[Task]:
        """A task for each missing unit."""
        sent = {program: placed(program, executor) for program in dict.fromkeys(self._programs)}

        def of_cell(position: int, most: int | None = None) -> Iterator[Task]:
            cell, program = self._cells[position], self._programs[position]
            words, floats = cell.key_words(), program.floats(cell.values)
            for start, stop in islice(self._missing[position], most):
                yield Task(sent[program], seed, words, floats, start, stop, position)

        # One unit of each program goes first, so that different programs compile side by side.
        for program in sent:
            yield from of_cell(self._programs.index(program), most=1)
        for position in range(len(self._cells)):
            yield from of_cell(position)

    def run(self, seed: int, executor: Executor | None, progress: bool | None) -> None:
        """Compute the missing units."""

        def finish(task: Task, result: tuple[Arrays, list[str]]) -> None:
            unit, backends = result
            self.backends.update(backends)
            if self._checkpoint is not None:
                self._checkpoint.write(self._cells[task.cell].name, task.start, task.stop, unit)
            self.collectors[task.cell].add(task.start, task.stop, unit)
            bar.update(task.stop - task.start)

        remaining = sum(self._replicates - collector.count for collector in self.collectors)
        with progress_bar(remaining, progress) as bar:
            run_units(run_unit, self._tasks(seed, executor), finish, executor)


def simulate(
    trial: Trial,
    grid: Grid = None,
    replicates: int = 1000,
    seed: int = 0,
    *,
    summary_only: bool | Mapping[str, object] | Sequence[Mapping[str, object]] = False,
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
            Without a grid there is one cell, and the trial takes only its key.
        replicates: How many times to run the trial in each cell.
        seed: A whole number from 0, from which all the keys are derived.
        summary_only: Keep running summaries in place of replicates, so that memory stays flat.
            Pass the arguments of ``Results.summary`` as a dict, a list of such dicts, or True
            for its defaults.
        checkpoint: A folder for finished units. A rerun resumes, or extends, the study.
        executor: Any ``concurrent.futures.Executor``. The default is a thread per core.
        chunk_size: How many replicates are vmapped together. The default suits the device.
        precision: "float64" or "float32". The two draw different random numbers.
        progress: Whether to show a bar. By default there is one in a terminal or a notebook.

    Returns:
        The ``Results``. Their ``summary()`` has each cell's performance measures, their
        ``replicates`` every output, and their ``failures()`` the count of failures by reason.

    >>> import jaxsurv as js
    >>> def trial(key, n, rate):
    ...     time, event = js.sample(key, n, js.Exponential(rate), js.FixedTime(2.0))
    ...     return {"estimate": event.sum() / time.sum(), "se": event.sum() ** 0.5 / time.sum()}
    >>> results = js.simulate(trial, {"n": [100], "rate": [0.5, 1.0]}, replicates=2000, seed=1)
    >>> results.summary(truth="rate")["coverage"].round(1).tolist()
    [0.9, 0.9]
    """
    replicates = whole_number("replicates", replicates, most=MOST_REPLICATES)
    seed = checked_seed(seed)
    if executor is not None and not isinstance(executor, Executor):
        raise InputError("executor must be an Executor; for Dask, pass client.get_executor().")

    cells = make_cells(grid)
    settings = Settings(precision, chunk_size, replicates, cells=len(cells))
    trace = partial(trace_cells, trial, settings=settings)
    with collecting_seldom():
        programs = trace(cells)

    grid_columns = list(cells[0].labels)
    outputs = list(dict.fromkeys(name for program in programs for name in program.columns))
    _check_names(grid_columns, outputs)
    in_every_cell = [name for name in outputs if all(name in each.columns for each in programs)]
    targets = _targets(summary_only, cells, in_every_cell)
    if targets is None:
        columns = len([*grid_columns, "replicate", *outputs])
        _require_memory_for_table(len(cells) * replicates, columns)
    if executor is None:
        _require_memory_for_threads(programs)

    info = _info(seed, precision, executor)
    folder = None
    if checkpoint is not None:
        folder = Checkpoint(checkpoint)
        enrol(folder, cells, programs, info, trace)

    study = _Study(cells, programs, targets, replicates, folder)
    with collecting_seldom():
        study.run(seed, executor, progress)
    return Results(
        tables(study.collectors),
        {**info, "backends": sorted(study.backends)},
        list(zip(cells, programs, strict=True)),
    )
