"""Kaplan-Meier curves of many data sets at once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Unpack

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxsurv import core
from jaxsurv.analysis.batches import (
    Batch,
    Rows,
    Running,
    at_times,
    reported,
    run_batch,
    without_negative_times,
)
from jaxsurv.analysis.nonparametric.batch_steps import checked_arrays, status_of_curve
from jaxsurv.core.nonparametric.kaplan_meier import survival_se, survival_se_at


@dataclass(frozen=True, eq=False, repr=False)
class Curves(Batch):
    """The Kaplan-Meier curves of R data sets, at m times each.

    Attributes:
        time: The times, (R, m).
        survival: S at each time, (R, m).
        se: Its standard error, (R, m). It is NaN where S is 0.
        median: Each curve's median, (R,). It is NaN if the curve never falls to a half.
    """

    time: np.ndarray
    survival: np.ndarray
    se: np.ndarray
    median: np.ndarray


def _one_curve(times: Array | None, row: Rows) -> tuple[Array, ...]:
    """What ``Curves`` holds of one data set, in the order of its fields."""
    curve = core.kaplan_meier(**without_negative_times(row))
    if times is None:
        times, survival = curve.time, curve.survival
        se = survival_se(survival, curve.greenwood)
    else:
        survival = curve.at(times)
        se = survival_se_at(curve, survival, times)
    return status_of_curve(curve.survival), times, survival, se, curve.quantile(0.5)


def kaplan_meier_many(
    time: ArrayLike,
    event: ArrayLike,
    times: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    **running: Unpack[Running],
) -> Curves:
    """Estimate the survival curve of each of many data sets.

    Each is S(t) = prod (1 - d/r), over the times up to t at which d of r at risk die (Kaplan and
    Meier, 1958). Its error is Greenwood's.

    ``time`` is (R, n), with a row for each of R data sets. Any other column is (R, n) too, or (n,)
    if the data sets share it. A data set that fails is flagged alone, and there is one warning.

    Args:
        time: When each subject died or was censored.
        event: 1 or True for a death, and 0 or False for a censoring.
        times: The m times at which to read every curve. By default each curve is given at its own
            distinct times. Where there are ties, those are followed by infinite times.
        weights: Case weights; by default 1. Whole weights count repeated rows. A data set with a
            fractional weight gets a robust variance, in which each row is one subject.
        entry: When each subject came under observation; by default from the start.
        **running: How to run the batch. ``precision`` is "float64" (the default) or "float32".
            ``chunk_size`` is the number of data sets to compute together, ``progress`` whether to
            show progress, and ``executor`` a thread pool. By default the library chooses.

    Returns:
        The ``time``, ``survival`` and ``se``, each (R, m), and each curve's ``median``. ``status``,
        ``converged`` and ``failures`` say which failed.

    >>> kaplan_meier_many([[1, 2, 3, 4], [2, 4, 6, 8]], [1, 1, 0, 1], times=[3]).survival.tolist()
    [[0.5], [0.75]]
    """
    rows = checked_arrays(time, event=event, weights=weights, entry=entry)
    if times is not None:
        rows, times = at_times(rows, times, running)
    fields = run_batch(_one_curve, {}, times, rows, running, takes_order=True)
    return reported(Curves(*fields))
