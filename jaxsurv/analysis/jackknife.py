"""The jackknife of any fit, with all the refits in one batch."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsurv.analysis.failures import failure_counts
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
        """NaN if any refit failed."""
        change = self.params - self.params[0]
        products = (change.T * self.copies) @ change
        return from_sums(self.copies.sum(), self.copies @ change, products)  # type: ignore[no-any-return]


def _refit(shared: Any, unit: Any, solve: Callable[..., Any], static: Any, clustered: bool) -> Any:
    columns, units, given = shared
    changed = without_unit(unit, units, columns["weights"], columns.get("counts"), clustered)
    found = solve(columns | changed, *given, **dict(static))
    return jnp.where(found["status"] == Status.CONVERGED, found["params"], jnp.nan), found["status"]


def leave_out(
    solve: Callable[..., Any], static: dict[str, Any], columns: Any, given: Any, frame: Frame
) -> Refits:
    """``given`` are the arguments of ``solve`` that follow the columns."""
    clustered, counted = frame.units is not None, frame.counted()
    units = np.arange(len(frame)) if frame.units is None else frame.units
    used = np.unique(units[counted])
    copies = np.ones(len(used)) if clustered or frame.counts is None else frame.counts[used]
    if copies.sum() < 2:
        raise InputError("The jackknife needs at least two rows, or two clusters.")
    settings = {"solve": solve, "static": tuple(static.items()), "clustered": clustered}
    shared = {name: values for name, values in columns.items() if name != "cluster"}, units, given
    elements = len(frame) * max(1, len(columns["x"]))
    params, status = map_replicates(
        _refit, settings, shared, lambda a, b: used[a:b], len(used), elements
    )
    if counts := failure_counts(status):
        row = frame.table.index[np.argmax(units == used[np.argmax(status != Status.CONVERGED)])]
        unit = "subject" if frame.cluster is None else "cluster"
        place = f"the {unit} of row {row}" if clustered else f"row {row}"
        message = f"The jackknife is NaN: {sum(counts.values())} refits failed, the first without "
        warnings.warn(
            f"{message}{place}. Reasons: {'; '.join(counts)}.", ConvergenceWarning, stacklevel=2
        )
    return Refits(params, copies)
