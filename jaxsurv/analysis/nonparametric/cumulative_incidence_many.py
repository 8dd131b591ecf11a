"""Competing risks in many data sets at once: incidence curves, and Gray's tests."""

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
from jaxsurv.analysis.nonparametric.batch_steps import (
    checked_arrays,
    count_of_groups,
    fields_of_test,
    status_of_curve,
)
from jaxsurv.analysis.nonparametric.logrank_many import Tests
from jaxsurv.core.options import known_number, whole_number


@dataclass(frozen=True, eq=False, repr=False)
class Incidences(Batch):
    """One cause's incidence curves in R data sets, at m times each.

    Attributes:
        time: The times, (R, m).
        incidence: The share who have had the cause by each time, (R, m).
        se: Its standard error, (R, m).
    """

    time: np.ndarray
    incidence: np.ndarray
    se: np.ndarray


def _one_curve(shared: tuple[Array, Array], row: Rows) -> tuple[Array, ...]:
    """What ``Incidences`` holds of one data set, in the order of its fields."""
    times, cause = shared
    curve = core.cumulative_incidence(**without_negative_times(row), cause=cause)
    return status_of_curve(curve.incidence), times, curve.at(times), curve.se_at(times)


def cumulative_incidence_many(
    time: ArrayLike,
    status: ArrayLike,
    times: ArrayLike,
    cause: int = 1,
    *,
    weights: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    **running: Unpack[Running],
) -> Incidences:
    """Estimate the cumulative incidence of one cause in each of many data sets.

    Each is F(t) = sum S(s-) d/r, over the times s up to t at which d of r at risk have the cause,
    where S is the survival free of every cause (Aalen and Johansen, 1978). Its error is the
    infinitesimal jackknife's.

    ``time`` is (R, n), with a row for each of R data sets. Any other column is (R, n) too, or (n,)
    if the data sets share it. A data set that fails is flagged alone, and there is one warning.

    Args:
        time: When each subject had its first event or was censored.
        status: 0 for a censoring, and otherwise the number of the cause.
        times: The m times at which to read every curve.
        cause: The number of the cause whose curve is wanted.
        weights: Case weights; by default 1. In the error, each row is one subject whatever its
            weight.
        entry: When each subject came under observation; by default from the start.
        **running: How to run the batch. ``precision`` is "float64" (the default) or "float32".
            ``chunk_size`` is the number of data sets to compute together, ``progress`` whether to
            show progress, and ``executor`` a thread pool. By default the library chooses.

    Returns:
        The ``time``, ``incidence`` and ``se``, each (R, m). ``status``, ``converged`` and
        ``failures`` say which failed.
    """
    cause = whole_number("cause", cause)
    rows = checked_arrays(time, status=status, weights=weights, entry=entry)
    rows, times = at_times(rows, times, running)
    fields = run_batch(_one_curve, {}, (times, cause), rows, running, takes_order=True)
    return reported(Incidences(*fields))


def _one_test(shared: dict[str, Array], row: Rows, groups: int) -> tuple[Array, ...]:
    return fields_of_test(core.gray_test(**without_negative_times(row), **shared, groups=groups))


def gray_test_many(
    time: ArrayLike,
    status: ArrayLike,
    group: ArrayLike,
    cause: int = 1,
    *,
    strata: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    rho: float = 0.0,
    **running: Unpack[Running],
) -> Tests:
    """Run Gray's test on each of many data sets.

    Each compares the groups' observed and expected events of one cause, and gives each time the
    weight (1 - F(t-))^rho (Gray, 1988). ``gray_test`` has the formula.

    ``time`` is (R, n), with a row for each of R data sets. Any other column is (R, n) too, or (n,)
    if the data sets share it. A data set that fails is flagged alone, and there is one warning.

    Args:
        time: When each subject had its first event or was censored.
        status: 0 for a censoring, and otherwise the number of the cause.
        group: Each subject's group, with 2 to 100 labels in all. The groups are in sorted order, or
            in that of a categorical's levels.
        cause: The number of the cause to compare.
        strata: Each subject's stratum. Groups are compared only within a stratum. By default there
            is one.
        weights: Case weights; by default 1. Whole weights count repeated rows. A data set with a
            fractional weight gets a robust variance, in which each row is one subject.
        rho: The exponent of the weight. Above 0 it stresses early differences, and below 0 late.
        **running: How to run the batch. ``precision`` is "float64" (the default) or "float32".
            ``chunk_size`` is the number of data sets to compute together, ``progress`` whether to
            show progress, and ``executor`` a thread pool. By default the library chooses.

    Returns:
        The ``statistic``, ``df`` and ``p_value``, each (R,), and the ``observed`` and ``expected``
        events, each (R, groups). ``status``, ``converged`` and ``failures`` say which failed.
    """
    shared = {"cause": whole_number("cause", cause), "rho": known_number("rho", rho)}
    rows = checked_arrays(time, status=status, group=group, strata=strata, weights=weights)
    static = {"groups": count_of_groups(rows)}
    fields = run_batch(_one_test, static, shared, rows, running, takes_order=True)
    return reported(Tests(*fields))
