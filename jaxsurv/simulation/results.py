"""The results of a simulation study."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError
from jaxsurv.simulation.collecting import CellCollector, tables
from jaxsurv.simulation.performance import Tally, Target
from jaxsurv.storage.checkpoint import Checkpoint
from jaxsurv.storage.pickles import pickled
from jaxsurv.storage.results import write_results


@pickled
@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """What ``simulate`` returns. Every table starts with the grid's columns.

    A replicate has failed if the trial returned a false ``converged``, or if an output in use is
    not finite. Failures are counted in every table and left out of its measures.
    """

    _tables: dict[str, pd.DataFrame]
    _info: dict[str, Any]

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
    ) -> pd.DataFrame:
        """Each cell's bias, SEs, MSE, coverage and power, with Monte Carlo errors in ``*_mcse``.

        Args:
            estimate, se, p_value: Names of outputs. If ``estimate`` is not given, the outputs
                called "estimate", "se" and "p_value" are used where they exist.
            truth: A number, one number per cell, or the name of a grid column or an output.
            interval: The names of its two ends. The default is estimate +- z se.
            level: Of the interval. A test's size is 1 - level.
            null: Without a p-value, power is the share of intervals that exclude this.
        """
        target = Target(estimate, truth, se, interval, p_value, level, null)
        if self._tables["replicates"].empty:
            if truth is not None or target != Target() or self._tables["summary"].empty:
                raise InputError(
                    "This study kept summaries only: give summary's arguments to simulate, as "
                    "summary_only={...}, and call summary() without any. means() is always there."
                )
            return self._tables["summary"].copy()
        cells, frame = self.cells, self._tables["replicates"]
        counts = cells.pop("replicates").to_numpy()
        outputs = list(frame.columns[cells.shape[1] + 1 :])
        target = target.resolved(outputs, list(cells), len(cells))
        rows, arrays = [], {name: frame[name].to_numpy() for name in outputs}
        for i, stop in enumerate(np.cumsum(counts)):
            labels = {name: cells[name].iloc[i] for name in cells}
            tally = Tally(target, i, labels)
            tally.add({name: values[stop - counts[i] : stop] for name, values in arrays.items()})
            rows.append({**labels, **tally.row()})
        return pd.DataFrame(rows)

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
        return (
            f"Simulation results: {len(cells)} cells, {cells['replicates'].sum():,} replicates, "
            f"seed {self._info['seed']}\nOutputs: {outputs}\n"
            f"Most failures of any output: {means.groupby('output')['failures'].sum().max():,}"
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
