"""Kaplan-Meier curves of many data sets at once."""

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
from jaxsurv.core.nonparametric.kaplan_meier import step_values
from jaxsurv.core.numerics.newton import Status
from jaxsurv.formulas.batch_arrays import batch_arrays


@dataclass(frozen=True, eq=False, repr=False)
class Curves(Batch):
    """``survival`` and its ``se`` at each ``time``, and each curve's median.

    The error is Greenwood's, or a robust one in a data set that has a fractional weight.
    """

    time: np.ndarray
    survival: np.ndarray
    se: np.ndarray
    median: np.ndarray


def _curve(times: Any, row: Rows) -> Any:
    curve = core.kaplan_meier(**without_negative_times(row))
    s, se = curve.survival, curve.survival * jnp.sqrt(curve.greenwood)
    status = jnp.where(jnp.isnan(s[0]), jnp.int32(Status.INVALID_DATA), jnp.int32(Status.CONVERGED))
    if times is None:
        return status, curve.time, s, se, curve.quantile()
    se = step_values(curve.time, jnp.where(s == 0, 0.0, se), times, 0.0)
    s = curve.at(times)
    return status, times, s, jnp.where(s == 0, jnp.nan, se), curve.quantile()


def kaplan_meier_many(
    time: Any,
    event: Any,
    times: Any = None,
    *,
    weights: Any = None,
    entry: Any = None,
    **running: Any,
) -> Curves:
    """R Kaplan-Meier curves at ``times``, or by default at each data set's own distinct times.

    Those are followed by infinite times where there are ties. See ``fit_many`` for the arguments.
    """
    rows = batch_arrays(time, event=event, weights=weights, entry=entry)
    if times is not None:
        rows, times = at_times(rows, times, running)
    return reported(Curves(*run_batch(_curve, {}, times, rows, running, takes_order=True)))
