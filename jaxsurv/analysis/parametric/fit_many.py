"""Fit a parametric family to many data sets at once."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from jaxsurv import core
from jaxsurv.analysis.batches import Fits, Running
from jaxsurv.analysis.many_fits import fit_each, with_shared_arguments
from jaxsurv.core.parametric.family import Family, as_family
from jaxsurv.core.parametric.fit import by_parameter, parametric, warn_of_binary_outcome


@with_shared_arguments
def fit_many(
    time: ArrayLike,
    event: ArrayLike,
    x: ArrayLike | None = None,
    family: str | Family = "boxcox",
    *,
    weights: ArrayLike | None = None,
    counts: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    fixed: Mapping[str, float] | None = None,
    jackknife: bool | ArrayLike = False,
    varying: Mapping[str, ArrayLike] | None = None,
    **running: Unpack[Running],
) -> Fits:
    """Fit the parametric model of ``js.core.fit`` to R data sets of n rows each.

    Args:
        time: (R, n) times of death or censoring.
        event: (R, n), 1 for a death and 0 for censoring.
        x: (R, n, p) covariates, without a column of ones.
        family: A built-in family's name, or a ``Family``.
        counts: (R, n), how many identical subjects each row stands for.
        entry: (R, n) times at which the rows came under observation.
        upper: (R, n). A censored lifetime lies in (time, upper]. The default is infinity.
        varying: Covariates (R, n, q) for any of the family's own parameters, by name.
        {shared}

    >>> lives = np.random.default_rng(1).exponential(size=(100, 50))
    >>> fits = fit_many(np.minimum(lives, 2), lives < 2)
    >>> fits.names, fits.params.shape
    (('lambda', 'Intercept', 'sigma'), (100, 3))
    """
    family = as_family(family)
    if upper is None:
        warn_of_binary_outcome(family, np.asarray(time))
    columns = {"time": time, "event": event, "x": x, "weights": weights, "counts": counts}
    columns.update(offset=offset, entry=entry, upper=upper, cluster=cluster)
    for parameter, values in zip(family.parameters, by_parameter(family, varying), strict=True):
        columns[f"varying:{parameter}"] = values
    return fit_each(
        core.fit,
        parametric(family),
        columns,
        options={"family": family},
        fixed=fixed,
        jackknife=jackknife,
        running=running,
        positive=family.positive,
    )
