"""The jackknife of any fit, with all the refits in one batch."""

import warnings
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsurv.analysis.failures import failure_counts
from jaxsurv.analysis.solving import Numbers, widest
from jaxsurv.core.estimator import Columns, Estimator, estimate
from jaxsurv.core.leave_one_out import from_sums, without_unit
from jaxsurv.core.numerics.newton import Status
from jaxsurv.errors import ConvergenceWarning, InputError
from jaxsurv.formulas.model_frame import Frame
from jaxsurv.runtime.mapping import map_replicates


class Refits(NamedTuple):
    """The estimates without each row or cluster, and how many subjects that row stands for."""

    params: np.ndarray
    copies: np.ndarray

    def cov(self) -> np.ndarray:
        """The jackknife covariance, which is NaN if any refit failed."""
        change = self.params - self.params[0]  # from any nearby point, so that the sums keep digits
        products = (change.T * self.copies) @ change
        return from_sums(self.copies.sum(), self.copies @ change, products)


def _refit(
    shared: tuple[Columns, Array, Array | None, Array],
    unit: Array,
    estimator: Estimator,
    clustered: bool,
) -> tuple[Array, Array]:
    """The estimates without one unit, and the fit's status."""
    columns, units, fixed, start = shared
    changed = without_unit(unit, units, columns["weights"], columns.get("counts"), clustered)
    fit = estimate(estimator, {**columns, **changed}, fixed, start)
    return fit.params, fit.status


def _warn_of_failures(status: np.ndarray, first_row: object, frame: Frame) -> None:
    """``first_row`` labels a row of the first unit without which the fit failed."""
    counts, place = failure_counts(status), f"row {first_row}"
    if frame.units is not None:
        place = f"the {'subject' if frame.cluster is None else 'cluster'} of {place}"
    message = (
        f"The jackknife is NaN: {sum(counts.values())} refits failed, the first without {place}. "
        f"Reasons: {'; '.join(counts)}."
    )
    warnings.warn(message, ConvergenceWarning, stacklevel=3)


def leave_out(
    estimator: Estimator,
    columns: Numbers,
    fixed: np.ndarray | None,
    start: np.ndarray,
    frame: Frame,
) -> Refits:
    """Refit the columns without each of the frame's units: its clusters, subjects or rows."""
    clustered = frame.units is not None
    units = np.arange(len(frame)) if frame.units is None else frame.units
    used = np.unique(units[frame.counted()])
    copies = np.ones(len(used)) if clustered or frame.counts is None else frame.counts[used]
    if copies.sum() < 2:
        raise InputError("The jackknife needs at least two rows, or two clusters.")
    params, status = map_replicates(
        _refit,
        {"estimator": estimator, "clustered": clustered},
        (columns, units, fixed, start),
        lambda first, stop: used[first:stop],
        len(used),
        len(frame) * widest(columns),
    )
    failed = used[status != Status.CONVERGED]
    if len(failed):
        _warn_of_failures(status, frame.table.index[np.argmax(units == failed[0])], frame)
    return Refits(params, copies)
