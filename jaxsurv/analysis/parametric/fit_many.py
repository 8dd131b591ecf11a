"""Fit a parametric family to many data sets at once."""

from collections.abc import Mapping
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
)
from jaxsurv.core.options import checked_values
from jaxsurv.core.parametric.family import Family, as_family
from jaxsurv.core.parametric.fit import by_parameter, parameter_names, warn_of_binary_outcome
from jaxsurv.formulas.batch_arrays import batch_arrays


def _fit(fixed: Any, row: Rows, family: Family, clustered: bool) -> Any:
    own = {name: values for name, values in row.items() if ":" not in name}
    varying = {name[2:]: values for name, values in row.items() if ":" in name}
    return fitted(core.fit, own, clustered, family=family, fixed=fixed, varying=varying)


def fit_many(
    time: Any,
    event: Any,
    x: Any = None,
    family: str | Family = "boxcox",
    *,
    weights: Any = None,
    counts: Any = None,
    offset: Any = None,
    entry: Any = None,
    upper: Any = None,
    fixed: Mapping[str, float] | None = None,
    jackknife: Any = False,
    varying: Mapping[str, Any] | None = None,
    **running: Any,
) -> Fits:
    """Fit R data sets of n rows each, with both covariances.

    ``time`` and ``event`` are (R, n), and ``x`` is (R, n, p), without a column of ones. An array
    without the first axis is shared by all replicates. The other columns are as in ``core.fit``.
    ``jackknife`` adds that covariance: True leaves out each row, and labels each cluster.
    ``running`` may give ``precision``, ``chunk_size`` and ``progress``, as for ``simulate``, and a
    thread pool as ``executor``. A replicate that fails is flagged alone, and there is one warning.

    >>> lives = np.random.default_rng(1).exponential(size=(100, 50))
    >>> fits = fit_many(np.minimum(lives, 2), lives < 2)
    >>> fits.names, fits.params.shape
    (('lambda', 'Intercept', 'sigma'), (100, 3))
    """
    family = as_family(family)
    optional = {"weights": weights, "counts": counts, "offset": offset, "entry": entry}
    rows = batch_arrays(
        time, event=event, x=x, upper=upper, jackknife=jackknife_units(jackknife, time), **optional
    )
    if upper is None:
        warn_of_binary_outcome(family, rows["time"])
    for name, values in zip(family.parameters, by_parameter(family, varying), strict=True):
        rows |= {} if values is None else {f"x:{name}": batch_arrays(time, x=values)["x"]}
    p, *widths = (
        rows[k].shape[2] if k in rows else 0 for k in ("x", *(f"x:{a}" for a in family.parameters))
    )
    names = parameter_names(family, p, widths)
    fixed = checked_values(fixed, names, family.positive, "fixed")
    held = np.array([fixed.get(name, np.nan) for name in names]) if fixed else None
    results = run_batch(
        _fit, {"family": family, "clustered": np.ndim(jackknife) > 0}, held, rows, running
    )
    return reported(as_fits(results, names))
