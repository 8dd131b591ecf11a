"""Run an estimator on a table's columns, and keep its result as plain arrays."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from jax import Array

from jaxsurv.core.estimate import Estimate
from jaxsurv.core.estimator import Columns, Estimator, estimate

# Arrays by name: a table's columns, or what a fit keeps and saves. docs/formats.md lists those.
Numbers: TypeAlias = dict[str, np.ndarray]


def in_order(values: Mapping[str, float] | None, names: Sequence[str]) -> np.ndarray | None:
    """``fixed`` or ``start`` as the core takes it: NaN where none is given, or None if none is."""
    if not values:
        return None
    return np.array([values.get(name, np.nan) for name in names], float)


def widest(columns: Numbers) -> int:
    """The most numbers that any of the columns has for one row."""
    return max(values.size // values.shape[-1] for values in columns.values())


def fitted_numbers(
    columns: Columns,
    fixed: Array | None,
    start: Array | None,
    estimator: Estimator,
    with_sandwich: bool,
) -> dict[str, Array]:
    """The numbers that a table's fit keeps. What is left out of them is never computed."""
    fit = estimate(estimator, columns, fixed, start)
    if not isinstance(fit, Estimate):
        return fit._asdict()
    return numbers_of(fit, with_sandwich)


def numbers_of(fit: Estimate, with_sandwich: bool) -> dict[str, Array]:
    """Those of an ``Estimate``."""
    working = fit.working
    numbers = {
        "params": working.reached,  # after a failure too, so that the message can name a culprit
        "cov_model": fit.cov_model,
        "loglik": working.loglik,
        "status": fit.status,
        "step": working.step,
        "working_params": working.theta,
        "working_cov_model": working.cov_model,
        **working.units._asdict(),
    }
    if with_sandwich:
        numbers.update(cov_sandwich=fit.cov_sandwich, working_cov_sandwich=working.cov_sandwich)
    return numbers
