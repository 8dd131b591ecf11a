"""Fit Fine and Gray's model to many data sets at once."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from jaxsurv import core
from jaxsurv.analysis.batches import Fits, Running
from jaxsurv.analysis.many_fits import fit_each, with_shared_arguments
from jaxsurv.core.options import whole_number
from jaxsurv.core.semiparametric.cox_problem import with_ties
from jaxsurv.core.semiparametric.fine_gray import FINE_GRAY


@with_shared_arguments
def fine_gray_many(
    time: ArrayLike,
    status: ArrayLike,
    x: ArrayLike,
    cause: int = 1,
    *,
    ties: str = "breslow",
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    fixed: Mapping[str, float] | None = None,
    jackknife: bool | ArrayLike = False,
    **running: Unpack[Running],
) -> Fits:
    """Fit the model of ``js.core.fine_gray`` to R data sets of n rows each. Use ``se_sandwich``.

    Args:
        time: (R, n) times of the first event, or of censoring.
        status: (R, n), 0 for censoring, and otherwise the number of a cause.
        x: (R, n, p) covariates.
        cause: The number of the cause that is modelled.
        ties: "breslow", as in R's ``crr``, or "efron".
        strata: (R, n) labels. Each stratum has its own baseline and censoring distribution.
        {shared}
    """
    columns: dict[str, ArrayLike | None] = {"time": time, "status": status, "x": np.asarray(x)}
    columns.update(weights=weights, offset=offset, strata=strata, cluster=cluster)
    return fit_each(
        core.fine_gray,
        with_ties(FINE_GRAY, ties),
        columns,
        options={"ties": ties},
        traced={"cause": whole_number("cause", cause)},
        fixed=fixed,
        jackknife=jackknife,
        running=running,
        from_zero=True,
    )
