"""Performance measures with their Monte Carlo errors, accumulated in constant memory.

Most measures are the mean of some series over the replicates: bias of the errors, coverage of
whether each interval covers, and so on. A ``Tally`` keeps the moments of each such series.

The formulas are those of Morris, White and Crowther (2019), except that the errors of variances
and of their ratios use the observed moments in place of assuming normality and independence.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxsurv.core.options import normal_quantile
from jaxsurv.simulation.failures import Columns, succeeded
from jaxsurv.simulation.moments import Measure, Measures, Moments, VarianceRatio
from jaxsurv.simulation.targets import Target, truth_in_cell


def squared_bias_error(bias: float, mcse: float) -> float:
    """The standard deviation of the square of a normal estimate."""
    return float(np.sqrt(4 * bias**2 * mcse**2 + 2 * mcse**4))


def _square_root(measure: Measure) -> Measure:
    """The root of a measure, with its error by the delta method."""
    root = np.sqrt(measure.value)
    return Measure(root, measure.mcse / (2 * root) if root > 0 else np.nan)


def _per_cent_above_one(ratio: Measure) -> Measure:
    return Measure(100 * (ratio.value - 1), 100 * ratio.mcse)


class _Reading(NamedTuple):
    """What one method gave in each replicate.

    ``series`` has those of these that the method's outputs allow: "mean", its estimate; "model_se",
    its variance; "lower" and "upper", its interval; and "power", whether it rejected. Each series
    is named for the measure that is made from it.
    """

    good: np.ndarray  # whether the replicate succeeded
    series: dict[str, np.ndarray]


@np.errstate(invalid="ignore", over="ignore")
def _read(target: Target, columns: Columns) -> _Reading:
    names = [name for name in (target.estimate, target.se, target.p_value) if name]
    good = succeeded(columns, names)
    ends = [columns[name].astype(float) for name in target.interval or ()]
    for end in ends:
        good &= ~np.isnan(end)  # an infinite end, as a profile may have, is no failure

    series = {}
    if target.estimate:
        estimate = columns[target.estimate].astype(float)
        series["mean"] = estimate
        if target.se:
            se = columns[target.se].astype(float)
            series["model_se"] = se**2
            if not ends:
                half_width = normal_quantile(target.level) * se
                ends = [estimate - half_width, estimate + half_width]
    if ends:
        series["lower"], series["upper"] = ends[0], ends[1]
        series["power"] = (target.null < series["lower"]) | (target.null > series["upper"])
    if target.p_value:
        size = round(1 - target.level, 15)  # 1 - 0.9 falls just short of 0.1
        series["power"] = columns[target.p_value].astype(float) <= size
    return _Reading(good, series)


class Tally:
    """One method's running summary in one cell.

    Args:
        target: Which outputs are the method's, and what they aim at.
        cell: The cell's position in the grid.
        values: The cell's values, or the labels that stand for them.
        reference: The target of the method that this one is compared with, if there is one.
    """

    def __init__(
        self, target: Target, cell: int, values: Mapping[str, object], reference: Target | None
    ) -> None:
        self._target = target
        self._cell_values = values
        self._reference = reference
        self._truth = truth_in_cell(target.truth, cell, values)
        self._moments: dict[str, Moments] = {}
        # The mean squared SE over the estimates' variance, and the reference's variance over it.
        self._model_variance_ratio: VarianceRatio | None = None
        self._precision_ratio: VarianceRatio | None = None
        self._replicates = 0
        self._failures = 0

    def _successes(self, reading: _Reading, columns: Columns) -> dict[str, np.ndarray]:
        series = dict(reading.series)
        truth: object = self._truth
        if truth is not None:
            if isinstance(truth, str):
                truth = columns[truth] if truth in columns else self._cell_values[truth]
            series["truth"] = np.broadcast_to(np.asarray(truth, float), reading.good.shape)
        return {name: values[reading.good] for name, values in series.items()}

    def values(self, columns: Columns) -> dict[str, np.ndarray]:
        """The series of a ``_Reading``, and "truth", for the replicates that succeeded."""
        return self._successes(_read(self._target, columns), columns)

    @np.errstate(invalid="ignore", over="ignore")
    def add(self, columns: Columns, whole: bool = False) -> None:
        """Take in some replicates. ``whole`` says that they are all that the cell has."""
        reading = _read(self._target, columns)
        self._replicates += len(reading.good)
        self._failures += len(reading.good) - int(np.count_nonzero(reading.good))

        series = self._successes(reading, columns)
        if "truth" in series:
            series |= _against_the_truth(series)
        if self._target.full:
            series |= _of_the_intervals(series, whole)
            self._add_model_variances(series)
        if self._reference is not None:
            series |= self._compare(reading, self._reference, columns)
        for name, values in series.items():
            if name not in ("lower", "upper"):
                self._moments.setdefault(name, Moments()).add(values)

    def _add_model_variances(self, series: Columns) -> None:
        if "model_se" not in series:
            return
        if self._model_variance_ratio is None:
            self._model_variance_ratio = VarianceRatio(top_is_variance=True)
        self._model_variance_ratio.add(series["model_se"], series["mean"])

    def _compare(
        self, reading: _Reading, reference: Target, columns: Columns
    ) -> dict[str, np.ndarray]:
        """Compare with the reference method, in the replicates in which both succeeded.

        This adds to the ratio of their precisions, and returns the series of differences in power.
        """
        reference_reading = _read(reference, columns)
        both = reading.good & reference_reading.good
        ours, theirs = reading.series, reference_reading.series
        if "mean" in ours and "mean" in theirs and self._target.has_truth_of(reference):
            if self._precision_ratio is None:
                self._precision_ratio = VarianceRatio(top_is_variance=False)
            self._precision_ratio.add(theirs["mean"][both], ours["mean"][both])
        if "power" in ours and "power" in theirs:
            return {"power_difference": ours["power"][both].astype(float) - theirs["power"][both]}
        return {}

    def row(self) -> dict[str, float]:
        """The counts, and every measure that the target allows."""
        of = {name: moments.measures() for name, moments in self._moments.items()}
        row: dict[str, float] = {"replicates": self._replicates, "failures": self._failures}
        if "truth" in of:
            row["true_value"] = of["truth"].mean.value

        measures = _of_the_estimates(of)
        for name in ("coverage", "power", "bias_eliminated_coverage", "width"):
            if name in of:
                measures[name] = of[name].mean
        if self._model_variance_ratio is not None:
            ratio_of_ses = _square_root(self._model_variance_ratio.measure())
            measures["model_se_error"] = _per_cent_above_one(ratio_of_ses)
        if self._precision_ratio is not None:
            measures["relative_precision"] = _per_cent_above_one(self._precision_ratio.measure())
        if "power_difference" in of:
            measures["power_difference"] = of["power_difference"].mean

        for name, measure in measures.items():
            row |= measure.columns(name)
        return row


def _against_the_truth(series: Columns) -> dict[str, np.ndarray]:
    """The series whose means are the bias, the mean squared error and the coverage."""
    truth = series["truth"]
    added = {}
    if "mean" in series:
        added["bias"] = series["mean"] - truth
        added["mse"] = added["bias"] ** 2
    if "lower" in series:
        covers = (series["lower"] <= truth) & (truth <= series["upper"])
        added["coverage"] = np.where(np.isnan(truth), np.nan, covers)
    return added


def _of_the_intervals(series: Columns, whole: bool) -> dict[str, np.ndarray]:
    """Each interval's width and, given the whole cell, whether it covers the mean estimate."""
    if "lower" not in series:
        return {}
    lower, upper = series["lower"], series["upper"]
    added = {"width": upper - lower}
    if whole and "mean" in series:
        mean = series["mean"].sum() / max(len(lower), 1)  # all the replicates may have failed
        added["bias_eliminated_coverage"] = (lower <= mean) & (mean <= upper)
    return added


def _of_the_estimates(of: Mapping[str, Measures]) -> dict[str, Measure]:
    """The measures of the estimates' centre and spread, from the moments of each series."""
    if "mean" not in of:
        return {}
    has_truth = "bias" in of
    measures = {"mean": of["mean"].mean}
    if has_truth:
        measures["bias"] = of["bias"].mean
    measures["empirical_se"] = of["mean"].sd
    if "model_se" in of:
        measures["model_se"] = _square_root(of["model_se"].mean)
    if has_truth:
        bias = of["bias"].mean
        measures["mse"] = of["mse"].mean
        # That of the errors, so that MSE = variance + squared bias even if the truth is random.
        measures["variance"] = of["bias"].variance
        measures["squared_bias"] = Measure(bias.value**2, squared_bias_error(*bias))
    else:
        measures["variance"] = of["mean"].variance
    return measures


def tallies(
    methods: Mapping[str, Target], cell: int, values: Mapping[str, object]
) -> dict[str, Tally]:
    """An empty tally for each method, in the cell that has that position and those values."""
    return {
        method: Tally(target, cell, values, methods[target.reference] if target.reference else None)
        for method, target in methods.items()
    }


def method_column(method: str) -> dict[str, str]:
    """A summary's column of methods, which a lone method does without."""
    return {"method": method} if method else {}
