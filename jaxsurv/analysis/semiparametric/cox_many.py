"""Fit Cox's model to many data sets at once."""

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
from jaxsurv.errors import one_of
from jaxsurv.formulas.batch_arrays import batch_arrays, label_codes


def _cox(_: None, row: Rows, ties: str, clustered: bool, firth: bool) -> Any:
    return fitted(core.cox, without_negative_times(row), clustered, ties=ties, firth=firth)


def cox_many(
    time: Any,
    event: Any,
    x: Any,
    ties: str = "efron",
    *,
    weights: Any = None,
    offset: Any = None,
    entry: Any = None,
    strata: Any = None,
    jackknife: Any = False,
    firth: bool = False,
    **running: Any,
) -> Fits:
    """Fit Cox's model to R data sets. The arguments are as for ``fit_many`` and ``core.cox``."""
    one_of("rule for ties", ties, ["efron", "breslow"])
    optional = {"weights": weights, "offset": offset, "entry": entry, "strata": label_codes(strata)}
    rows = batch_arrays(
        time, event=event, x=np.asarray(x), jackknife=jackknife_units(jackknife, time), **optional
    )
    results = run_batch(
        _cox,
        {"ties": ties, "clustered": np.ndim(jackknife) > 0, "firth": bool(firth)},
        None,
        rows,
        running,
    )
    names = tuple(default_names(rows["x"].shape[2], intercept=False))
    return reported(as_fits(results, names))
