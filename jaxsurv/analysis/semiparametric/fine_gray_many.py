"""Fit Fine and Gray's model to many data sets at once."""

from typing import Any

import numpy as np

from jaxsurv import core
from jaxsurv.analysis.batches import (
    Fits,
    Rows,
    as_fits,
    fitted,
    jackknife_units,
    reported,
    run_batch,
    without_negative_times,
)
from jaxsurv.core.arguments import default_names
from jaxsurv.core.options import whole_number
from jaxsurv.errors import one_of
from jaxsurv.formulas.batch_arrays import batch_arrays, label_codes


def _fit(cause: Any, row: Rows, ties: str, clustered: bool) -> Any:
    return fitted(core.fine_gray, without_negative_times(row), clustered, cause=cause, ties=ties)


def fine_gray_many(
    time: Any,
    status: Any,
    x: Any,
    cause: int = 1,
    *,
    ties: str = "breslow",
    weights: Any = None,
    offset: Any = None,
    strata: Any = None,
    jackknife: Any = False,
    **running: Any,
) -> Fits:
    """Fit Fine and Gray's model to R data sets, as ``cox_many`` does. Use ``se_sandwich``."""
    one_of("rule for ties", ties, ["efron", "breslow"])
    optional = {"weights": weights, "offset": offset, "strata": label_codes(strata)}
    units = jackknife_units(jackknife, time)
    rows = batch_arrays(time, status=status, x=np.asarray(x), jackknife=units, **optional)
    static = {"ties": ties, "clustered": np.ndim(jackknife) > 0}
    results = run_batch(_fit, static, whole_number("cause", cause), rows, running)
    return reported(as_fits(results, default_names(rows["x"].shape[2], intercept=False)))
