"""A batched bootstrap, by row, by subject or by cluster, for any fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.analysis.batches import Running, check_running
from jaxsurv.analysis.failures import failure_counts, warn_of_failures
from jaxsurv.analysis.solving import Numbers, widest
from jaxsurv.core.estimator import NOT_BY_ROW, Columns, Estimator, estimate
from jaxsurv.core.options import checked_seed, normal_quantile, whole_number
from jaxsurv.formulas.model_frame import Frame
from jaxsurv.runtime.mapping import map_replicates
from jaxsurv.runtime.padding import pad

# The rows of a resample, as their positions in the data and how many copies each stands for.
Resample: TypeAlias = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """Estimates from resampled data. Failed replicates are NaN, and are counted."""

    _estimate: pd.Series
    _params: np.ndarray
    _status: np.ndarray

    @property
    def replicates(self) -> pd.DataFrame:
        """The estimates, with one row for each replicate."""
        return pd.DataFrame(self._params, columns=self._estimate.index.copy(), copy=True)

    @property
    def failures(self) -> dict[str, int]:
        """How many replicates failed, by reason."""
        return failure_counts(self._status)

    def cov(self) -> pd.DataFrame:
        """The covariance of the replicates that converged."""
        return self.replicates.cov()

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The bias, standard error and percentile interval of each estimate.

        Args:
            level: The intervals' confidence level.

        Returns:
            A row for each parameter, with ``estimate``, ``bias``, ``se``, ``lower``, ``upper``,
            and the number of ``failures`` that were left out.
        """
        normal_quantile(level)  # only to check it
        draws, tail = self.replicates, (1 - float(level)) / 2
        columns = {
            "estimate": self._estimate,
            "bias": draws.mean() - self._estimate,
            "se": draws.std(),
            "lower": draws.quantile(tail),
            "upper": draws.quantile(1 - tail),
            "failures": sum(self.failures.values()),
        }
        return pd.DataFrame(columns, self._estimate.index.copy())

    def __repr__(self) -> str:
        return f"Bootstrap of {len(self._params):,} replicates\n{self.summary().to_string()}"


def _refit(
    shared: tuple[Columns, Array | None, Array | None],
    resample: tuple[Array, Array],
    estimator: Estimator,
) -> tuple[Array, Array]:
    """The estimates from one resample, and the fit's status."""
    (columns, fixed, start), (index, copies) = shared, resample
    drawn = {
        name: values if name in NOT_BY_ROW else jnp.take(values, index, axis=-1)
        for name, values in columns.items()
    }
    drawn["weights"] = drawn["weights"] * copies
    fit = estimate(estimator, drawn, fixed, start)
    return fit.params, fit.status


def _sampler(frame: Frame, replicates: int, seed: int) -> tuple[Callable[[int], Resample], int]:
    """A function that draws the replicate of a given number, and the rows that each one has."""
    n, counts, cluster = len(frame), frame.counts, frame.units

    def generator(replicate: int) -> np.random.Generator:
        return np.random.default_rng([seed, replicate])

    def by_row(replicate: int) -> Resample:
        if counts is None:
            return generator(replicate).integers(n, size=n), np.ones(n)
        total = int(counts.sum())  # the subjects are drawn, and each row counts its own
        return np.arange(n), generator(replicate).multinomial(total, counts / total) * 1.0

    if cluster is None:
        return by_row, n

    copies, sizes = np.ones(n) if counts is None else counts, np.bincount(cluster)

    def times_drawn(replicate: int) -> np.ndarray:
        drawn = generator(replicate).integers(len(sizes), size=len(sizes))
        return np.bincount(drawn, minlength=len(sizes))

    # Clusters differ in size, so each resample is padded to the length of the longest.
    longest = max(int(times_drawn(replicate) @ sizes) for replicate in range(replicates))

    def by_cluster(replicate: int) -> Resample:
        # These are real copies, since under Efron's rule a weight of 2 is not two rows.
        index = np.repeat(np.arange(n), times_drawn(replicate)[cluster])
        return pad(index, longest), pad(copies[index], longest, 0.0)

    return by_cluster, longest


def resample(
    estimator: Estimator,
    columns: Numbers,
    fixed: np.ndarray | None,
    start: np.ndarray | None,
    frame: Frame,
    estimates: pd.Series,
    replicates: int,
    seed: int,
    running: Running,
) -> Bootstrap:
    """Refit resamples of the frame's units. Replicate r depends only on the seed and r."""
    replicates = whole_number("replicates", replicates)
    check_running(running)
    frame.warn_of_unknown_units("the bootstrap")
    draw, size = _sampler(frame, replicates, checked_seed(seed))

    def resamples(start: int, stop: int) -> Resample:
        index, copies = zip(*map(draw, range(start, stop)), strict=True)
        return np.array(index), np.array(copies)

    # The resamples' copies take the place of any counts.
    uncounted = {name: values for name, values in columns.items() if name != "counts"}
    params, status = map_replicates(
        _refit,
        {"estimator": estimator},
        (uncounted, fixed, start),
        resamples,
        replicates,
        size * widest(columns),
        **running,
    )
    warn_of_failures(status, "and are left out of the bootstrap's summary")
    return Bootstrap(estimates, params, status)
