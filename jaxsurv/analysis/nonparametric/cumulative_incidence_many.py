"""Competing risks in many data sets at once. A status is 0 for censoring, or a cause's number."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsurv import core
from jaxsurv.analysis.batches import (
    Batch,
    Rows,
    at_times,
    reported,
    run_batch,
    without_negative_times,
)
from jaxsurv.analysis.nonparametric.logrank_many import Tests, count_of_groups, kept_of_test
from jaxsurv.core.numerics.newton import Status, first_failure
from jaxsurv.core.options import whole_number
from jaxsurv.formulas.batch_arrays import batch_arrays, label_codes


@dataclass(frozen=True, eq=False, repr=False)
class Incidences(Batch):
    """The ``incidence`` and its ``se`` at each ``time``."""

    time: np.ndarray
    incidence: np.ndarray
    se: np.ndarray


def _curve(shared: Any, row: Rows) -> Any:
    (times, cause), row = shared, without_negative_times(row)
    curve = core.cumulative_incidence(**row, cause=cause)
    status = first_failure((jnp.isnan(curve.incidence[0]), Status.INVALID_DATA))
    return status, times, curve.at(times), curve.se_at(times)


def cumulative_incidence_many(
    time: Any,
    status: Any,
    times: Any,
    cause: int = 1,
    *,
    weights: Any = None,
    entry: Any = None,
    **running: Any,
) -> Incidences:
    """R curves of one cause's incidence, at ``times``. See ``fit_many`` for the arguments."""
    rows = batch_arrays(time, status=status, weights=weights, entry=entry)
    rows, times = at_times(rows, times, running)
    return reported(
        Incidences(*run_batch(_curve, {}, (times, whole_number("cause", cause)), rows, running))
    )


def _test(shared: Any, row: Rows, groups: int) -> Any:
    return kept_of_test(core.gray_test(**without_negative_times(row), **shared, groups=groups))


def gray_test_many(
    time: Any,
    status: Any,
    group: Any,
    cause: int = 1,
    *,
    strata: Any = None,
    weights: Any = None,
    rho: float = 0.0,
    **running: Any,
) -> Tests:
    """R of Gray's tests. The arguments and the result are like those of ``logrank_many``."""
    labels = {"group": label_codes(group, "group"), "strata": label_codes(strata)}
    rows = batch_arrays(time, status=status, weights=weights, **labels)
    shared = {"cause": whole_number("cause", cause), "rho": float(rho)}
    groups = count_of_groups(labels["group"])
    return reported(Tests(*run_batch(_test, {"groups": groups}, shared, rows, running)))
