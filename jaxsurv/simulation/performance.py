"""Performance measures with their Monte Carlo errors, accumulated in constant memory.

The formulas are those of Morris, White and Crowther (2019), except that the errors of variances
and of their ratios use the observed moments in place of assuming normality and independence.
"""

from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxsurv.simulation.failures import succeeded
from jaxsurv.simulation.moments import Moments, VarianceRatio
from jaxsurv.simulation.targets import Target, truth_in_cell

Columns = Mapping[str, np.ndarray]


def squared_bias_error(bias: float, mcse: float) -> float:
    """The standard deviation of the square of a normal estimate."""
    return float(np.sqrt(4 * bias**2 * mcse**2 + 2 * mcse**4))


@np.errstate(invalid="ignore", over="ignore")
def _read(t: Target, columns: Columns) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Which replicates succeeded, and every replicate's estimate, variance, interval and test."""
    good = succeeded(columns, [name for name in (t.estimate, t.se, t.p_value) if name])
    found, ends = {}, [columns[end].astype(float) for end in t.interval or ()]
    for end in ends:
        good &= ~np.isnan(end)
    if t.estimate:
        found["mean"] = estimate = columns[t.estimate].astype(float)
        if t.se:
            se = columns[t.se].astype(float)
            found["model_se"], half = se**2, NormalDist().inv_cdf(0.5 + t.level / 2) * se
            ends = ends or [estimate - half, estimate + half]
    if ends:
        found.update(lower=ends[0], upper=ends[1], power=(t.null < ends[0]) | (t.null > ends[1]))
    if t.p_value:
        found["power"] = columns[t.p_value].astype(float) <= round(1 - t.level, 15)
    return good, found


class Tally:
    """One method's running summary in one cell. ``reference`` is the one it is compared with."""

    def __init__(
        self, target: Target, cell: int, labels: Mapping[str, Any], reference: Target | None
    ) -> None:
        self._target, self._labels, self._reference = target, labels, reference
        by_cell = not isinstance(target.truth, str) and np.ndim(target.truth) == 1
        self._truth = np.asarray(target.truth)[cell] if by_cell else target.truth
        if callable(target.truth):
            self._truth = truth_in_cell(target.truth, labels)
        self._series: dict[str, Moments] = {}
        self._ratios: dict[str, VarianceRatio] = {}
        self._replicates = self._failures = 0

    def values(self, columns: Columns) -> dict[str, np.ndarray]:
        """What ``_read`` gives, and the truth, for the replicates that succeeded."""
        good, found = _read(self._target, columns)
        if (truth := self._truth) is not None:
            truth = {**self._labels, **columns}[truth] if isinstance(truth, str) else truth
            found["truth"] = np.broadcast_to(np.asarray(truth, float), good.shape)
        return {name: values[good] for name, values in found.items()}

    @np.errstate(invalid="ignore", over="ignore")
    def add(self, columns: Columns, whole: bool = False) -> None:
        """``whole`` says that these are all the cell's replicates, so that their mean is known."""
        series, count = self.values(columns), len(next(iter(columns.values())))
        self._replicates += count
        self._failures += count - len(next(iter(series.values())))
        low, high, truth = series.pop("lower", None), series.pop("upper", None), series.get("truth")
        if truth is not None and "mean" in series:
            series.update(bias=series["mean"] - truth, mse=(series["mean"] - truth) ** 2)
        if truth is not None and low is not None:
            series["coverage"] = np.where(np.isnan(truth), np.nan, (low <= truth) & (truth <= high))
        if self._target.full:
            series |= self._more(series, low, high, whole)
        if self._reference is not None:
            series |= self._paired(*_read(self._target, columns), *_read(self._reference, columns))
        for name, numbers in series.items():
            self._series.setdefault(name, Moments()).add(numbers)

    def _more(self, series: Columns, low: Any, high: Any, whole: bool) -> dict[str, np.ndarray]:
        more = {} if low is None else {"width": high - low}
        if "model_se" in series:
            ratio = self._ratios.setdefault("model_se_error", VarianceRatio(top_is_variance=True))
            ratio.add(series["model_se"], series["mean"])
        if whole and low is not None and "mean" in series:
            mean = series["mean"].sum() / max(len(low), 1)
            more["bias_eliminated_coverage"] = (low <= mean) & (mean <= high)
        return more

    def _paired(self, good: Any, own: Columns, others_good: Any, other: Columns) -> dict[str, Any]:
        """Comparisons use the replicates in which both methods succeeded."""
        assert self._reference is not None
        both, alike = good & others_good, np.array_equal(self._target.truth, self._reference.truth)
        if "mean" in own and "mean" in other and alike:
            ratio = self._ratios.setdefault("relative_precision", VarianceRatio(False))
            ratio.add(other["mean"][both], own["mean"][both])
        if "power" in own and "power" in other:
            return {"power_difference": 1.0 * own["power"][both] - other["power"][both]}
        return {}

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
        put("bias_eliminated_coverage", "bias_eliminated_coverage")
        put("width", "width")
        for name, ratio in self._ratios.items():  # in per cent
            value, error = ratio.measure()
            if name == "model_se_error":
                value, error = np.sqrt(value), error / (2 * np.sqrt(value)) if value > 0 else np.nan
            row[name], row[f"{name}_mcse"] = 100 * (value - 1), 100 * error
        put("power_difference", "power_difference")
        return row


def tallies(
    methods: Mapping[str, Target], cell: int, labels: Mapping[str, Any]
) -> dict[str, Tally]:
    """A tally for each method. ``labels`` are the cell's values, or text that stands for them."""
    return {
        method: Tally(target, cell, labels, methods[target.reference] if target.reference else None)
        for method, target in methods.items()
    }


def method_column(method: str) -> dict[str, str]:
    """A summary's column of methods, which a lone method does without."""
    return {"method": method} if method else {}
