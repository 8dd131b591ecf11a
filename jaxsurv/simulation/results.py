"""The results of a simulation study."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError
from jaxsurv.simulation.collecting import CellCollector, tables
from jaxsurv.simulation.performance import Tally, method_column, tallies
from jaxsurv.simulation.replaying import replicate_data
from jaxsurv.simulation.targets import Target
from jaxsurv.storage.checkpoint import Checkpoint
from jaxsurv.storage.results import write_results


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """What ``simulate`` returns. Every table starts with the grid's columns.

    A replicate has failed if the trial returned a false ``converged``, or if an output in use is
    not finite or rests on a comparison with NaN. Failures are counted in every table and left out
    of its measures.
    """

    _tables: dict[str, pd.DataFrame]
    _info: dict[str, Any]
    _traced: Any = None  # each cell with its program, until the results are saved

    def _to_stored(self) -> dict[str, Any]:
        return {"tables": self._tables, "info": self._info}

    @classmethod
    def _from_stored(cls, tables: dict[str, pd.DataFrame], info: dict[str, Any]) -> "Results":
        return cls(tables, info)

    @property
    def info(self) -> dict[str, Any]:
        """The seed, precision, device, back ends and versions."""
        return copy.deepcopy(self._info)

    @property
    def cells(self) -> pd.DataFrame:
        """The grid, with each cell's number of replicates."""
        return self._tables["cells"].copy()

    @property
    def replicates(self) -> pd.DataFrame:
        """One row per replicate: the grid's columns, ``replicate``, and each scalar output."""
        if self._tables["replicates"].empty:
            raise InputError("This study kept summaries only. Use summary(), means() or mise().")
        return self._tables["replicates"].copy(deep=int(pd.__version__.split(".")[0]) < 3)

    def summary(
        self,
        estimate: str | None = None,
        truth: Any = None,
        *,
        se: str | None = None,
        interval: Sequence[str] | None = None,
        p_value: str | None = None,
        level: float = 0.95,
        null: float = 0.0,
        reference: str | None = None,
        full: bool = False,
    ) -> pd.DataFrame:
        """Each cell's bias, SEs, MSE, coverage and power, with Monte Carlo errors in ``*_mcse``.

        If the trial returned a dict for each method, there is a row for each cell and method,
        and the names below are those within a method's dict.

        Args:
            estimate, se, p_value: Names of outputs. If ``estimate`` is not given, the outputs
                called "estimate", "se" and "p_value" are used where they exist. For a fit that was
                returned whole, "estimate[1]" is its second parameter, and gets "se[1]".
            truth: A number, one number per cell, the name of a grid column or an output, or a
                function of the grid's values, such as ``lambda hr: np.log(hr)``. For methods with
                different aims, a dict of those by method.
            interval: The names of its two ends. The default is estimate +- z se.
            level: Of the interval. A test's size is 1 - level.
            null: Without a p-value, power is the share of intervals that exclude this.
            reference: The method that the others are compared with, by default the first.
            full: Add the width, the bias-eliminated coverage and the model SE's relative error,
                which a comparison of methods always has.
        """
        target = Target(estimate, truth, se, interval, p_value, level, null, reference, full)
        if self._tables["replicates"].empty:
            if truth is not None or target != Target() or self._tables["summary"].empty:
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

    def _tallies(self, target: Target) -> Iterator[tuple[dict[str, Any], Tally, Any]]:
        """For each cell and method: its labels, an empty tally, and the cell's outputs."""
        cells, frame = self.cells, self.replicates
        counts = cells.pop("replicates").to_numpy()
        arrays = {name: frame[name].to_numpy() for name in frame.columns[cells.shape[1] + 1 :]}
        methods = target.resolved(list(arrays), list(cells), len(cells))
        for i, stop in enumerate(np.cumsum(counts)):
            labels = {name: cells[name].iloc[i] for name in cells}
            columns = {name: values[stop - counts[i] : stop] for name, values in arrays.items()}
            values = self._traced[i][0].values if self._traced else labels
            for method, tally in tallies(methods, i, values).items():
                yield {**labels, **method_column(method)}, tally, columns

    def _intervals(self, target: Target) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
        """For each cell and method that has them: the replicates' intervals and true values."""
        for labels, tally, columns in self._tallies(target):
            if {"lower", "truth"} <= (found := tally.values(columns)).keys():
                yield labels, found

    def failures(self) -> pd.DataFrame:
        """For each cell and reason: how many failed, which was ``first``, and in which outputs."""
        names = [*self.cells.columns[:-1], "reason", "failures", "first", "outputs"]
        if "failures" in self._tables:
            return self._tables["failures"].reindex(columns=names)
        failed = self._tables["means"].query("failures > 0").rename(columns={"output": "outputs"})
        return failed.assign(reason="not recorded").reindex(columns=names).reset_index(drop=True)

    def data(
        self, replicate: int, trial: Callable[..., Any] | None = None, /, **cell: Any
    ) -> pd.DataFrame:
        """One replicate's data as its estimators saw them, as in ``results.data(17, n=100)``.

        Covariates are x0, x1, ... If the trial analysed several data sets, such as interim looks,
        the column ``analysis`` numbers them. Results that were saved need the ``trial`` again.
        """
        return replicate_data(self._tables, self._info, self._traced, replicate, trial, cell)

    def means(self) -> pd.DataFrame:
        """The mean and standard deviation of every scalar output, in every cell."""
        return self._tables["means"].copy()

    def mise(self) -> pd.DataFrame:
        """For each ``Curve`` output: MISE = integrated variance + integrated squared bias."""
        return self._curve_table("mise")

    def curves(self) -> pd.DataFrame:
        """For each ``Curve`` output: the mean, bias, variance and MSE at each of its times."""
        return self._curve_table("curves")

    def _curve_table(self, name: str) -> pd.DataFrame:
        if self._tables[name].empty:
            raise InputError("The trial returned no js.Curve.")
        return self._tables[name].copy()

    def save(self, path: str | Path) -> None:
        """Write one file that ``jaxsurv.load`` opens."""
        write_results(Path(path), self._tables, self._info)

    def __repr__(self) -> str:
        means, cells = self._tables["means"], self._tables["cells"]
        outputs = ", ".join(means["output"].unique())
        reasons = self.failures().groupby("reason")["failures"].sum()
        why = f", most often because {reasons.idxmax()}. See failures()." if len(reasons) else ""
        return (
            f"Simulation results: {len(cells)} cells, {cells['replicates'].sum():,} replicates, "
            f"seed {self._info['seed']}\nOutputs: {outputs}\n"
            f"Most failures of any output: {means.groupby('output')['failures'].sum().max():,}{why}"
        )


def results_from_checkpoint(folder: Path) -> Results:
    """Whatever a checkpoint has finished, without its trial."""
    checkpoint = Checkpoint(folder)
    manifest = checkpoint.manifest()
    if manifest is None:
        raise InputError(f"{folder} is not a checkpoint: it has no study.json.")
    collectors = []
    for i, (name, cell) in enumerate(manifest["cells"].items()):
        collectors.append(CellCollector(i, cell["labels"], cell["columns"], None))
        for unit in checkpoint.units(name):
            collectors[-1].add(*unit)
    if not any(collector.count for collector in collectors):
        raise InputError(f"{folder} holds no finished unit yet.")
    return Results(tables(collectors), manifest["info"])
