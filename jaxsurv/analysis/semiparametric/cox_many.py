"""Fit Cox's model to many data sets at once."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from jaxsurv import core
from jaxsurv.analysis.batches import Fits, Running
from jaxsurv.analysis.many_fits import fit_each, with_shared_arguments
from jaxsurv.core.semiparametric.cox import COX
from jaxsurv.core.semiparametric.cox_problem import with_ties


@with_shared_arguments
def cox_many(
    time: ArrayLike,
    event: ArrayLike,
    x: ArrayLike,
    ties: str = "efron",
    *,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    fixed: Mapping[str, float] | None = None,
    jackknife: bool | ArrayLike = False,
    firth: bool = False,
    **running: Unpack[Running],
) -> Fits:
    """Fit the proportional hazards model of ``js.core.cox`` to R data sets of n rows each.

    Args:
        time: (R, n) times of death or censoring.
        event: (R, n), 1 for a death and 0 for censoring.
        x: (R, n, p) covariates.
        ties: "efron" or "breslow", the rule for deaths at one time.
        entry: (R, n) times at which the rows came under observation.
        strata: (R, n) labels. Each stratum has its own baseline.
        firth: Whether to add Firth's penalty, so that a maximum exists even under separation.
        {shared}
    """
    columns: dict[str, ArrayLike | None] = {"time": time, "event": event, "x": np.asarray(x)}
    columns.update(weights=weights, offset=offset, entry=entry, strata=strata, cluster=cluster)
    return fit_each(
        core.cox,
        with_ties(COX, ties),
        columns,
        options={"ties": ties, "firth": bool(firth)},
        fixed=fixed,
        jackknife=jackknife,
        running=running,
        from_zero=True,
    )
