"""Gather finished units into the tables of a study's results."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.simulation.failures import FailureCounts, counted
from jaxsurv.simulation.moments import Moments
from jaxsurv.simulation.outputs import columns_of
from jaxsurv.simulation.performance import method_column, tallies
from jaxsurv.simulation.targets import Target


def _curve_tables(
    parts: Mapping[str, np.ndarray], squared: Moments
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """MISE = IV + ISB, and the pointwise measures."""
    times, count, sums = parts["times"].astype(float), parts["count"], parts["sum"]
    whole, used = squared.measures(), count > 0
    with np.errstate(all="ignore"):
        bias, mse = sums.sum(axis=0) / count.sum(), parts["squares"] / count.sum()
        isb = np.trapezoid(bias**2, times)
        # The jackknife that leaves out one group of replicates at a time.
        rest = (count.sum() - count)[used]
        isb_without = np.trapezoid(((sums.sum(axis=0) - sums[used]) / rest[:, None]) ** 2, times)
        mise_without = (parts["ise"].sum() - parts["ise"][used]) / rest
        iv_mcse, isb_mcse = (
            np.sqrt((a.size - 1) * np.var(a)) if a.size > 1 else np.nan
            for a in (mise_without - isb_without, isb_without)
        )
        variance = np.maximum(mse - bias**2, 0.0)
        bias_mcse = np.sqrt(variance / (count.sum() - 1))
    integrated = {"mise": whole["mean"], "mise_mcse": whole["mean_mcse"], "iv": whole["mean"] - isb}
    integrated.update(iv_mcse=iv_mcse, isb=isb, isb_mcse=isb_mcse)
    pointwise = {"at": times, "true_value": parts["truth"], "mean": parts["truth"] + bias}
    pointwise.update(bias=bias, bias_mcse=bias_mcse, variance=variance, mse=mse)
    return integrated, pointwise


class CellCollector:
    """One cell's running totals, and its replicates if they are kept."""

    def __init__(
        self,
        index: int,
        labels: dict[str, Any],
        columns: Sequence[str],
        targets: Sequence[Mapping[str, Target]] | None,
        values: Mapping[str, Any] | None = None,
    ) -> None:
        self.labels, self.count = labels, 0
        self.moments = {name: Moments() for name in columns}
        self.failures = FailureCounts()
        self.tallies = [
            (method, methods[method], tally)
            for methods in targets or ()
            for method, tally in tallies(methods, index, values or labels).items()
        ]
        self.kept: dict[int, dict[str, np.ndarray]] | None = {} if targets is None else None
        self.curves: dict[str, dict[str, np.ndarray]] = {}

    def add(self, start: int, stop: int, unit: Mapping[str, np.ndarray]) -> None:
        columns = columns_of(unit)
        self.count += stop - start
        for name, values in columns.items():
            good = counted(columns, name)
            self.moments[name].add(values[good])
            if not good.all():
                self.failures.add(name, values, ~good, start, unit)
        for *_, tally in self.tallies:
            tally.add(columns)
        if self.kept is not None:
            index = {"replicate": np.arange(start, stop)}
            self.kept[start] = {**index, **{name: columns[name] for name in self.moments}}
        for key, values in unit.items():
            if key.startswith("curve/"):
                name, part = key.removeprefix("curve/").rsplit("/", 1)
                parts = self.curves.setdefault(name, {})
                parts[part] = values if part in ("times", "truth") else parts.get(part, 0) + values


def _stack(cells: Sequence[CellCollector], parts: Sequence[Sequence[Any]]) -> pd.DataFrame:
    """Each cell's dicts of arrays, one under another, behind the cell's labels."""
    frames = {
        i: pd.DataFrame({name: np.concatenate([part[name] for part in own]) for name in own[0]})
        for i, own in enumerate(parts)
        if own
    }
    if not frames:
        return pd.DataFrame()
    cell = np.repeat(list(frames), [len(frame) for frame in frames.values()])
    labels = pd.DataFrame([c.labels for c in cells], index=range(len(cells))).take(cell)
    return pd.concat([labels.reset_index(drop=True), pd.concat(frames, ignore_index=True)], axis=1)


def tables(cells: Sequence[CellCollector]) -> dict[str, pd.DataFrame]:
    """Every table of the results, by name."""
    rows: dict[str, list[dict[str, Any]]] = {"means": [], "summary": [], "mise": [], "failures": []}
    pointwise: list[list[Any]] = []
    for cell in cells:
        pointwise.append([])
        for name, moments in cell.moments.items():
            counts = {"replicates": cell.count, "failures": cell.count - moments.count}
            measures = moments.measures()
            shown = {key: measures[key] for key in ("mean", "mean_mcse", "sd", "sd_mcse")}
            rows["means"].append({**cell.labels, "output": name, **counts, **shown})
            if name in cell.curves:
                integrated, curve = _curve_tables(cell.curves[name], moments)
                rows["mise"].append({**cell.labels, "output": name, **counts, **integrated})
                pointwise[-1].append({"output": np.full(len(curve["at"]), name), **curve})
        for method, target, tally in cell.tallies:
            name = str(target.estimate or target.p_value).removeprefix(f"{method}.")
            output = {**method_column(method), "output": name}
            rows["summary"].append({**cell.labels, **output, **tally.row()})
        rows["failures"] += [{**cell.labels, **row} for row in cell.failures.rows([*cell.moments])]
    kept = [
        [cell.kept[start] for start in sorted(cell.kept)] if cell.kept else [] for cell in cells
    ]
    return {
        "cells": pd.DataFrame([{**cell.labels, "replicates": cell.count} for cell in cells]),
        **{name: pd.DataFrame(table) for name, table in rows.items()},
        "curves": _stack(cells, pointwise),
        "replicates": _stack(cells, kept),
    }
