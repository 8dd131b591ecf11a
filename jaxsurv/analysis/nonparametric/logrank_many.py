"""Log-rank tests of many data sets at once. Gray's tests share their result."""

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
    reported,
    run_batch,
    without_negative_times,
)
from jaxsurv.analysis.nonparametric.batch_steps import (
    checked_arrays,
    count_of_groups,
    fields_of_test,
)
from jaxsurv.core.nonparametric.time_weight import WeightFunction, checked_time_weight
from jaxsurv.core.options import exponents


@dataclass(frozen=True, eq=False, repr=False)
class Tests(Batch):
    """The chi-square tests of R data sets.

    Attributes:
        statistic: The chi-square statistics, (R,).
        df: Their degrees of freedom, (R,).
        p_value: The chance of a larger chi-square, (R,).
        observed: Each group's events, multiplied by the weights of their times, (R, groups).
        expected: Their means under the hypothesis, (R, groups).
    """

    statistic: np.ndarray
    df: np.ndarray
    p_value: np.ndarray
    observed: np.ndarray
    expected: np.ndarray


def _one_test(
    shared: dict[str, Array], row: Rows, groups: int, time_weight: WeightFunction | None
) -> tuple[Array, ...]:
    return fields_of_test(
        core.logrank(
            **without_negative_times(row), **shared, groups=groups, time_weight=time_weight
        )
    )


def logrank_many(
    time: ArrayLike,
    event: ArrayLike,
    group: ArrayLike,
    *,
    strata: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    rho: float = 0.0,
    gamma: float = 0.0,
    weights: ArrayLike | None = None,
    time_weight: WeightFunction | None = None,
    **running: Unpack[Running],
) -> Tests:
    """Run the log-rank test on each of many data sets.

    Each compares the groups' observed and expected deaths (Mantel, 1966), and gives each time the
    weight S(t-)^rho (1 - S(t-))^gamma (Fleming and Harrington, 1991). ``logrank`` has the formula.

    ``time`` is (R, n), with a row for each of R data sets. Any other column is (R, n) too, or (n,)
    if the data sets share it. A data set that fails is flagged alone, and there is one warning.

    Args:
        time: When each subject died or was censored.
        event: 1 or True for a death, and 0 or False for a censoring.
        group: Each subject's group, with 2 to 100 labels in all. The groups are in sorted order, or
            in that of a categorical's levels.
        strata: Each subject's stratum. Groups are compared only within a stratum. By default there
            is one.
        entry: When each subject came under observation; by default from the start.
        rho: The exponent that stresses early differences, 0 or more.
        gamma: The exponent that stresses late differences, 0 or more.
        weights: Case weights; by default 1. Whole weights count repeated rows. A data set with a
            fractional weight gets a robust variance, in which each row is one subject.
        time_weight: Your own factor in each time's weight, written with ``jax.numpy``. It is a
            function of ``(s)``, ``(s, t)`` or ``(s, t, curve)``, where s is S(t-) and ``curve(u)``
            is S at a time u. ``lambda s, t, curve: 1 / jnp.maximum(s, curve(12))`` gives the
            modestly weighted test (Magirr and Burman, 2019). By default there is none.
        **running: How to run the batch. ``precision`` is "float64" (the default) or "float32".
            ``chunk_size`` is the number of data sets to compute together, ``progress`` whether to
            show progress, and ``executor`` a thread pool. By default the library chooses.

    Returns:
        The ``statistic``, ``df`` and ``p_value``, each (R,), and the ``observed`` and ``expected``
        events, each (R, groups). ``status``, ``converged`` and ``failures`` say which failed.
    """
    shared = exponents(rho, gamma)
    rows = checked_arrays(
        time, event=event, group=group, strata=strata, weights=weights, entry=entry
    )
    static = {"groups": count_of_groups(rows), "time_weight": checked_time_weight(time_weight)}
    fields = run_batch(_one_test, static, shared, rows, running, takes_order=True)
    return reported(Tests(*fields))
