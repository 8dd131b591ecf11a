"""The results of a simulation study: its tables, and the summaries that are made from them."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError
from jaxsurv.simulation.collecting import CellCollector, tables
from jaxsurv.simulation.failures import FAILURE_COLUMNS, Columns
from jaxsurv.simulation.grid import Cell
from jaxsurv.simulation.performance import Tally, method_column, tallies
from jaxsurv.simulation.program import Program, Trial
from jaxsurv.simulation.replaying import replicate_data
from jaxsurv.simulation.targets import Target
from jaxsurv.storage.checkpoint import Checkpoint
from jaxsurv.storage.results import write_results

# From version 3, pandas itself copies a shared column before it is changed.
_PANDAS_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """What ``simulate`` returns. Every table starts with the grid's columns.

    A replicate has failed if the trial returned a false ``converged``, or if an output in use is
    not finite or rests on a comparison with NaN. Failures are counted in every table and left out
    of its measures. Beside each measure, the column ``*_mcse`` has its Monte Carlo standard error.
    """

    _tables: dict[str, pd.DataFrame]
    _info: dict[str, Any]
    _traced: list[tuple[Cell, Program]] | None = None  # for each cell, until the results are saved

    def _to_stored(self) -> dict[str, object]:
        return {"tables": self._tables, "info": self._info}

    @classmethod
    def _from_stored(cls, tables: dict[str, pd.DataFrame], info: dict[str, Any]) -> Self:
        return cls(tables, info)

    @property
    def info(self) -> dict[str, Any]:
        """The seed, precision, device, executor, back ends and versions."""
        return copy.deepcopy(self._info)

    @property
    def cells(self) -> pd.DataFrame:
        """The grid, with each cell's number of ``replicates``."""
        return self._tables["cells"].copy()

    @property
    def replicates(self) -> pd.DataFrame:
        """One row per replicate: the grid's columns, ``replicate``, and each scalar output."""
        if self._tables["replicates"].empty:
            raise InputError("This study kept summaries only. Use summary(), means() or mise().")
        return self._tables["replicates"].copy(deep=not _PANDAS_COPIES_ON_WRITE)

    def summary(
        self,
        estimate: str | None = None,
        truth: object = None,
        *,
        se: str | None = None,
        interval: Sequence[str] | None = None,
        p_value: str | None = None,
        level: float = 0.95,
        null: float = 0.0,
        reference: str | None = None,
        full: bool = False,
    ) -> pd.DataFrame:
        """Each cell's bias, standard errors, MSE, coverage and power.

        The measures are those of Morris, White and Crowther (2019). If the trial returned a dict
        for each method, the names below are those within a method's dict. A study that kept
        summaries only was given these arguments beforehand, and takes none here.

        Args:
            estimate: The name of the output that is the estimate. By default, the outputs called
                "estimate", "se" and "p_value" are used where they exist. For a fit that was
                returned whole, "estimate[1]" is its second parameter, and gets "se[1]".
            truth: A number, one number per cell, the name of a grid column or an output, or a
                function of the grid's values, such as ``lambda hr: np.log(hr)``. For methods with
                different aims, a dict of those by method. Without it there is no bias or coverage.
            se: The name of the output that is the estimate's standard error.
            interval: The names of the outputs that are its lower and upper ends. The default is
                estimate +- z se.
            p_value: The name of the output from which the power comes.
            level: The confidence level of the interval. A test's size is 1 - level.
            null: Without a p-value, power is the share of intervals that exclude this.
            reference: The method that the others are compared with, by default the first.
            full: Add the width, the bias-eliminated coverage and the model SE's relative error,
                which a comparison of methods always has.

        Returns:
            A row for each cell, and for each method in it. It has the numbers of ``replicates``
            and ``failures``, and each measure that the outputs allow with its ``*_mcse``.
        """
        target = Target(estimate, truth, se, interval, p_value, level, null, reference, full)
        if self._tables["replicates"].empty:
            # The truth is looked at first, as an array could not be compared with its default.
            has_arguments = truth is not None or target != Target()
            if has_arguments or self._tables["summary"].empty:
                raise InputError(
                    "This study kept summaries only: give summary's arguments to simulate, as "
                    "summary_only={...}, and call summary() without any. means() is always there."
                )
            return self._tables["summary"].copy()
        rows = []
        for labels, tally, columns in self._tallies(target):
            tally.add(columns, whole=True)
            rows.append({**labels, **tally.row()})
        return pd.DataFrame(rows)

    def _grid_columns(self) -> list[str]:
        return list(self._tables["cells"].columns.drop("replicates"))

    def _tallies(self, target: Target) -> Iterator[tuple[dict[str, object], Tally, Columns]]:
        """For each cell and method: its labels, an empty tally, and the cell's outputs."""
        cells, replicates = self._tables["cells"], self.replicates
        grid = self._grid_columns()
        output_names = replicates.columns.drop([*grid, "replicate"])
        outputs = {name: replicates[name].to_numpy() for name in output_names}
        methods = target.resolved(list(outputs), grid, len(cells))
        start = 0
        for position, count in enumerate(cells["replicates"]):
            labels = {name: cells[name].iloc[position] for name in grid}
            columns = {name: values[start : start + count] for name, values in outputs.items()}
            start += count
            values = labels
            if self._traced:  # then a truth that is a function can be given the objects themselves
                cell, _ = self._traced[position]
                values = cell.values
            for method, tally in tallies(methods, position, values).items():
                yield {**labels, **method_column(method)}, tally, columns

    def _intervals(
        self, target: Target
    ) -> Iterator[tuple[dict[str, object], dict[str, np.ndarray]]]:
        """For each cell and method that has them: the replicates' intervals and true values."""
        for labels, tally, columns in self._tallies(target):
            series = tally.values(columns)
            if "lower" in series and "truth" in series:
                yield labels, series

    def failures(self) -> pd.DataFrame:
        """Count the failed replicates by their reason.

        Returns:
            A row for each cell and ``reason``, the commonest first. It has the count, in
            ``failures``; the index of the ``first`` of them, to pass to ``data``; and the
            ``outputs`` that failed. It has no rows if nothing failed.
        """
        columns = [*self._grid_columns(), *FAILURE_COLUMNS]
        if "failures" in self._tables:
            return self._tables["failures"].reindex(columns=columns)
        # Files of the first format hold the counts alone.
        failed = self._tables["means"].query("failures > 0").rename(columns={"output": "outputs"})
        return failed.assign(reason="not recorded").reindex(columns=columns).reset_index(drop=True)

    def data(self, replicate: int, trial: Trial | None = None, /, **cell: object) -> pd.DataFrame:
        """One replicate's data as its estimators saw them, as in ``results.data(17, n=100)``.

        Args:
            replicate: Its index in its cell, from 0.
            trial: The study's trial, which results that were saved need again.
            cell: Enough of the grid's values to say which cell.

        Returns:
            A row for each subject, in which the covariates are x0, x1, ... If the trial analysed
            several data sets, such as interim looks, the column ``analysis`` numbers them.
        """
        seed, precision = self._info["seed"], self._info["precision"]
        return replicate_data(self._tables, seed, precision, self._traced, replicate, trial, cell)

    def means(self) -> pd.DataFrame:
        """Describe every scalar output.

        Returns:
            A row for each cell and ``output``, with its ``mean`` and standard deviation ``sd``.
        """
        return self._tables["means"].copy()

    def mise(self) -> pd.DataFrame:
        """The mean integrated squared error of every ``Curve`` output.

        Returns:
            A row for each cell and ``output``, in which ``mise`` is the sum of the integrated
            variance ``iv`` and the integrated squared bias ``isb``.
        """
        return self._curve_table("mise")

    def curves(self) -> pd.DataFrame:
        """Describe every ``Curve`` output at each of its times.

        Returns:
            A row for each cell, ``output`` and time ``at``, with the ``true_value``, ``mean``,
            ``bias``, ``variance`` and ``mse`` there.
        """
        return self._curve_table("curves")

    def _curve_table(self, name: str) -> pd.DataFrame:
        if self._tables[name].empty:
            raise InputError("The trial returned no js.Curve.")
        return self._tables[name].copy()

    def save(self, path: str | Path) -> None:
        """Write the tables and ``info``, but not the trial, to one file that ``js.load`` opens.

        Args:
            path: Where to write it.
        """
        write_results(Path(path), self._tables, self._info)

    def __repr__(self) -> str:
        means, cells = self._tables["means"], self._tables["cells"]
        most_failures = means.groupby("output")["failures"].sum().max()
        text = (
            f"Simulation results: {len(cells)} cells, {cells['replicates'].sum():,} replicates, "
            f"seed {self._info['seed']}\nOutputs: {', '.join(means['output'].unique())}\n"
            f"Most failures of any output: {most_failures:,}"
        )
        count_by_reason = self.failures().groupby("reason")["failures"].sum()
        if not count_by_reason.empty:
            text += f", most often because {count_by_reason.idxmax()}. See failures()."
        return text


def results_from_checkpoint(folder: Path) -> Results:
    """Whatever a checkpoint has finished, without its trial."""
    checkpoint = Checkpoint(folder)
    manifest = checkpoint.manifest()
    if manifest is None:
        raise InputError(f"{folder} is not a checkpoint: it has no study.json.")
    collectors = []
    for position, (name, entry) in enumerate(manifest["cells"].items()):
        collector = CellCollector(position, entry["labels"], entry["columns"], targets=None)
        for start, stop, unit in checkpoint.units(name):
            collector.add(start, stop, unit)
        collectors.append(collector)
    if not any(collector.count for collector in collectors):
        raise InputError(f"{folder} holds no finished unit yet.")
    return Results(tables(collectors), manifest["info"])
