"""Fit Cox's model to many data sets at once."""

from typing import Any

import numpy as np

from jaxsurv.analysis.batches import (
    Fits,
    Rows,
    kept,
    reported,
    run_batch,
    without_negative_times,
)
from jaxsurv.core.arguments import default_names
from jaxsurv.core.semiparametric.cox import CoxData, solve
from jaxsurv.errors import one_of
from jaxsurv.formulas.batch_arrays import batch_arrays, label_codes


def _cox(_: None, row: Rows, efron: bool) -> Any:
    return kept(
        solve(CoxData.of({**without_negative_times(row), "x": row["x"].T}), None, None, efron)
    )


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
    **running: Any,
) -> Fits:
    """Fit Cox's model to R data sets. The arguments are as for ``fit_many`` and ``core.cox``."""
    one_of("rule for ties", ties, ["efron", "breslow"])
    optional = {"weights": weights, "offset": offset, "entry": entry, "strata": label_codes(strata)}
    rows = batch_arrays(time, event=event, x=np.asarray(x), **optional)
    results = run_batch(_cox, {"efron": ties == "efron"}, None, rows, running)
    names = tuple(default_names(rows["x"].shape[2], intercept=False))
    return reported(Fits(*results, names))  # type: ignore[call-arg]
