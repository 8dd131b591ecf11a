"""Performance measures with their Monte Carlo errors, accumulated in constant memory.

The formulas are those of Morris, White and Crowther (2019), except that the errors of the variance
and the empirical SE use the observed fourth moment in place of assuming normality.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxsurv.errors import InputError, one_of


class Moments:
    """Sums of the first four powers, taken about the first batch's mean to avoid cancellation."""

    def __init__(self) -> None:
        self.count, self._shift, self._sums = 0, 0.0, np.zeros(4)

    def add(self, values: np.ndarray) -> None:
        if values.size == 0:
            return
        with np.errstate(over="ignore", invalid="ignore"):
            if self.count == 0:
                self._shift = float(np.mean(values, dtype=float))
            first = values.astype(float) - self._shift
            second = first * first
            self._sums += [first.sum(), second.sum(), (first * second).sum(), (second**2).sum()]
        self.count += values.size

    def measures(self) -> dict[str, Any]:
        """The mean, the variance with divisor n, the SD with divisor n - 1, and their errors."""
        n = np.float64(self.count)
        with np.errstate(all="ignore"):
            a, b, c, d = self._sums / n
            variance = np.maximum(b - a * a, 0.0)
            fourth = d - 4 * a * c + 6 * a * a * b - 3 * a**4
            variance_mcse = np.sqrt(np.maximum(fourth - variance**2 * (n - 3) / (n - 1), 0.0) / n)
            sd = np.sqrt(variance * n / (n - 1))
            return {
                "mean": self._shift + a,
                "mean_mcse": sd / np.sqrt(n),
                "variance": variance,
                "variance_mcse": variance_mcse,
                "sd": sd,
                "sd_mcse": variance_mcse / (2 * sd) if sd != 0 else 0.0,
            }


def succeeded(columns: Mapping[str, np.ndarray], used: Sequence[Any]) -> np.ndarray:
    """A replicate fails if the trial says so, or if a value that is used is not finite."""
    good = np.asarray(columns.get("converged", True)) != 0
    for values in used:
        good = good & np.isfinite(values)
    return good


def squared_bias_error(bias: float, mcse: float) -> float:
    """The standard deviation of the square of a normal estimate."""
    return float(np.sqrt(4 * bias**2 * mcse**2 + 2 * mcse**4))


@dataclass(frozen=True)
class Target:
    """The arguments of ``Results.summary``."""

    estimate: str | None = None
    truth: Any = None
    se: str | None = None
    interval: Sequence[str] | None = None
    p_value: str | None = None
    level: float = 0.95
    null: float = 0.0

    def resolved(self, outputs: Sequence[str], grid: Sequence[str], cells: int) -> "Target":
        """Fill in the outputs of the default names, and check every name."""
        given = dict(vars(self))
        if self.estimate in (None, "estimate") and (self.estimate or not self.p_value):
            for name in ("estimate", "se", "p_value"):
                given[name] = given[name] or (name if name in outputs else None)
        if given["estimate"] is None and given["p_value"] is None:
            raise InputError(f"Say which output is the estimate. There are: {list(outputs)}.")
        for name in [given["estimate"], given["se"], given["p_value"], *(self.interval or ())]:
            if name is not None:
                one_of("output", name, outputs)
        if isinstance(self.truth, str):
            one_of("column for truth", self.truth, [*grid, *outputs])
        elif self.truth is not None and np.shape(self.truth) not in ((), (cells,)):
            raise InputError(f"truth must be a number, a column's name, or {cells} numbers.")
        if not 0 < self.level < 1:
            raise InputError(f"level must lie between 0 and 1, not {self.level}.")
        return Target(**given)


class Tally:
    """One target's running summary in one cell."""

    def __init__(self, target: Target, cell: int, labels: Mapping[str, Any]) -> None:
        self._target, self._labels = target, labels
        by_cell = not isinstance(target.truth, str) and np.ndim(target.truth) == 1
        self._truth = np.asarray(target.truth)[cell] if by_cell else target.truth
        self._series: dict[str, Moments] = {}
        self._replicates = self._failures = 0

    def add(self, columns: Mapping[str, np.ndarray]) -> None:
        t, truth = self._target, self._truth
        if isinstance(truth, str):
            truth = {**self._labels, **columns}[truth]
        names = [name for name in (t.estimate, t.se, t.p_value) if name]
        good = succeeded(columns, [columns[name] for name in names])
        for end in t.interval or ():
            good = good & ~np.isnan(columns[end])
        self._replicates += good.size
        self._failures += int(np.count_nonzero(~good))

        values = {name: columns[name][good].astype(float) for name in [*names, *(t.interval or ())]}
        series, ends = {}, [values[end] for end in t.interval or ()]
        if truth is not None:
            truth = series["truth"] = np.broadcast_to(np.asarray(truth, float), good.shape)[good]
        if t.estimate:
            series["mean"] = estimate = values[t.estimate]
            if truth is not None:
                series.update(bias=estimate - truth, mse=(estimate - truth) ** 2)
            if t.se:
                series["model_se"] = values[t.se] ** 2
                half = NormalDist().inv_cdf(0.5 + t.level / 2) * values[t.se]
                ends = ends or [estimate - half, estimate + half]
        if ends:
            series["power"] = (t.null < ends[0]) | (t.null > ends[1])
            if truth is not None:
                covered = (ends[0] <= truth) & (truth <= ends[1])
                series["coverage"] = np.where(np.isnan(truth), np.nan, covered)
        if t.p_value:
            series["power"] = values[t.p_value] <= round(1 - t.level, 15)
        for name, numbers in series.items():
            self._series.setdefault(name, Moments()).add(numbers)

    def row(self) -> dict[str, Any]:
        """The measures that the target allows."""
        of = {name: moments.measures() for name, moments in self._series.items()}
        row: dict[str, Any] = {"replicates": self._replicates, "failures": self._failures}

        def put(name: str, series: str, measure: str = "mean") -> None:
            if series in of:
                row[name], row[f"{name}_mcse"] = of[series][measure], of[series][f"{measure}_mcse"]

        if "truth" in of:
            row["true_value"] = of["truth"]["mean"]
        put("mean", "mean")
        put("bias", "bias")
        put("empirical_se", "mean", "sd")
        put("model_se", "model_se")
        if "model_se" in of:  # the root of the mean variance
            root = row["model_se"] = np.sqrt(row["model_se"])
            row["model_se_mcse"] = row["model_se_mcse"] / (2 * root) if root > 0 else np.nan
        put("mse", "mse")
        put("variance", "bias" if "bias" in of else "mean", "variance")
        if "bias" in of:
            row["squared_bias"] = row["bias"] ** 2
            row["squared_bias_mcse"] = squared_bias_error(row["bias"], row["bias_mcse"])
        put("coverage", "coverage")
        put("power", "power")
        return row
