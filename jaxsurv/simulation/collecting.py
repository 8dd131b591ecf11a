"""Add each finished unit to its cell's totals, and make the tables of a study's results."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxsurv.simulation.failures import FailureCounts, counted
from jaxsurv.simulation.grid import Label
from jaxsurv.simulation.moments import Measure, Moments
from jaxsurv.simulation.outputs import CURVE, Arrays, columns_of
from jaxsurv.simulation.performance import Tally, method_column, tallies
from jaxsurv.simulation.targets import Target

_Row: TypeAlias = dict[str, object]


def _jackknife_error(without_each: np.ndarray) -> float:
    """The standard error of a statistic, from its values with each group left out in turn."""
    groups = without_each.size
    return np.sqrt((groups - 1) * np.var(without_each)) if groups > 1 else np.nan


@np.errstate(all="ignore")
def _pointwise_measures(totals: Arrays) -> Arrays:
    """A curve's bias, variance and MSE at each of its times. ``outputs.py`` lists the totals."""
    replicates = totals["count"].sum()
    bias = totals["sum"].sum(axis=0) / replicates
    mse = totals["squares"] / replicates
    variance = np.maximum(mse - bias**2, 0.0)
    return {
        "at": totals["times"].astype(float),
        "true_value": totals["truth"],
        "mean": totals["truth"] + bias,
        "bias": bias,
        "bias_mcse": np.sqrt(variance / (replicates - 1)),
        "variance": variance,
        "mse": mse,
    }


@np.errstate(all="ignore")
def _integrated_measures(totals: Arrays, mise: Measure) -> dict[str, float]:
    """A curve's MISE, and its two parts: the integrated variance and integrated squared bias.

    The parts are not means over the replicates, so their errors come from a jackknife that leaves
    out one group of replicates at a time.
    """
    times = totals["times"].astype(float)
    counts, errors, ises = totals["count"], totals["sum"], totals["ise"]
    isb = np.trapezoid((errors.sum(axis=0) / counts.sum()) ** 2, times)

    is_filled = counts > 0
    count_without = counts.sum() - counts[is_filled]
    bias_without = (errors.sum(axis=0) - errors[is_filled]) / count_without[:, None]
    isb_without = np.asarray(np.trapezoid(bias_without**2, times))
    mise_without = (ises.sum() - ises[is_filled]) / count_without
    return {
        **mise.columns("mise"),
        **Measure(mise.value - isb, _jackknife_error(mise_without - isb_without)).columns("iv"),
        **Measure(isb, _jackknife_error(isb_without)).columns("isb"),
    }


class _Summary(NamedTuple):
    """One row of a summary that is kept up as the study runs."""

    method: str
    target: Target
    tally: Tally


class CellCollector:
    """One cell's running totals, and its replicates if they are kept.

    Args:
        position: The cell's position in the grid.
        labels: The labels of its values.
        columns: The names of its scalar outputs.
        targets: For each summary to keep in place of the replicates, each method's target. With
            None, the replicates are kept.
        values: The cell's values, if they are at hand, for a truth that is a function of them.
    """

    def __init__(
        self,
        position: int,
        labels: Mapping[str, Label],
        columns: Sequence[str],
        targets: Sequence[Mapping[str, Target]] | None,
        values: Mapping[str, object] | None = None,
    ) -> None:
        self.labels = labels
        self.count = 0  # of the replicates so far
        self._moments = {name: Moments() for name in columns}
        self._failures = FailureCounts()
        self._summaries = [
            _Summary(method, methods[method], tally)
            for methods in targets or ()
            for method, tally in tallies(methods, position, values or labels).items()
        ]
        self._keeps_replicates = targets is None
        self._replicates: dict[int, Arrays] = {}  # by the index at which their unit starts
        self._curves: dict[str, Arrays] = {}

    def add(self, start: int, stop: int, unit: Mapping[str, np.ndarray]) -> None:
        """Take in the unit of replicates ``start`` to ``stop`` - 1. Units may come in any order."""
        columns = columns_of(unit)
        self.count += stop - start
        for name, values in columns.items():
            good = counted(columns, name)
            self._moments[name].add(values[good])
            if not good.all():
                self._failures.add(name, values, ~good, start, unit)
        for summary in self._summaries:
            summary.tally.add(columns)
        if self._keeps_replicates:
            in_order = {name: columns[name] for name in self._moments}
            self._replicates[start] = {"replicate": np.arange(start, stop), **in_order}
        self._add_curves(unit)

    def _add_curves(self, unit: Mapping[str, np.ndarray]) -> None:
        for key, values in unit.items():
            if not key.startswith(CURVE):
                continue
            name, field = key.removeprefix(CURVE).rsplit("/", 1)
            totals = self._curves.setdefault(name, {})
            if field in ("times", "truth"):  # which are the same in every unit
                totals[field] = values
            else:
                totals[field] = totals.get(field, 0) + values

    def _start_of_row(self, name: str) -> _Row:
        failures = self.count - self._moments[name].count
        return {**self.labels, "output": name, "replicates": self.count, "failures": failures}

    def _curve_names(self) -> list[str]:
        """In the order in which the trial gave them."""
        return [name for name in self._moments if name in self._curves]

    def rows_of_means(self) -> Iterator[_Row]:
        """A row for each scalar output."""
        for name, moments in self._moments.items():
            mean, _, sd = moments.measures()
            yield {**self._start_of_row(name), **mean.columns("mean"), **sd.columns("sd")}

    def rows_of_summary(self) -> Iterator[_Row]:
        """A row for each method of each summary that was kept."""
        for method, target, tally in self._summaries:
            output = str(target.estimate or target.p_value).removeprefix(f"{method}.")
            yield {**self.labels, **method_column(method), "output": output, **tally.row()}

    def rows_of_mise(self) -> Iterator[_Row]:
        """A row for each curve."""
        for name in self._curve_names():
            mise = self._moments[name].measures().mean
            yield {**self._start_of_row(name), **_integrated_measures(self._curves[name], mise)}

    def rows_of_failures(self) -> Iterator[_Row]:
        """A row for each reason."""
        for row in self._failures.rows(list(self._moments)):
            yield {**self.labels, **row}

    def blocks_of_curves(self) -> list[Arrays]:
        """For each curve, columns with a row for each of its times."""
        blocks = []
        for name in self._curve_names():
            measures = _pointwise_measures(self._curves[name])
            blocks.append({"output": np.full(len(measures["at"]), name), **measures})
        return blocks

    def blocks_of_replicates(self) -> list[Arrays]:
        """For each unit that was kept, in order, columns with a row for each replicate."""
        return [self._replicates[start] for start in sorted(self._replicates)]


def _stacked(cells: Sequence[CellCollector], blocks: Sequence[list[Arrays]]) -> pd.DataFrame:
    """Each cell's blocks of columns, one under another, behind the cell's labels."""
    frames = {}
    for position, of_cell in enumerate(blocks):
        if of_cell:
            joined = {
                name: np.concatenate([block[name] for block in of_cell]) for name in of_cell[0]
            }
            frames[position] = pd.DataFrame(joined)
    if not frames:
        return pd.DataFrame()
    cell_of_row = np.repeat(list(frames), [len(frame) for frame in frames.values()])
    labels = pd.DataFrame([cell.labels for cell in cells], index=range(len(cells)))
    labels_by_row = labels.take(cell_of_row).reset_index(drop=True)
    return pd.concat([labels_by_row, pd.concat(frames, ignore_index=True)], axis=1)


def tables(cells: Sequence[CellCollector]) -> dict[str, pd.DataFrame]:
    """Every table of the results, by name. One that the study has no use for is empty."""
    return {
        "cells": pd.DataFrame([{**cell.labels, "replicates": cell.count} for cell in cells]),
        "means": pd.DataFrame([row for cell in cells for row in cell.rows_of_means()]),
        "summary": pd.DataFrame([row for cell in cells for row in cell.rows_of_summary()]),
        "mise": pd.DataFrame([row for cell in cells for row in cell.rows_of_mise()]),
        "failures": pd.DataFrame([row for cell in cells for row in cell.rows_of_failures()]),
        "curves": _stacked(cells, [cell.blocks_of_curves() for cell in cells]),
        "replicates": _stacked(cells, [cell.blocks_of_replicates() for cell in cells]),
    }
