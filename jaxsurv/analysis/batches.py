"""What the functions for many data sets share: their results, and the run itself."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsurv.analysis.failures import failure_counts, warn_of_failures
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.numerics.newton import Status
from jaxsurv.errors import one_of
from jaxsurv.formulas.batch_arrays import event_codes
from jaxsurv.runtime.mapping import map_replicates
from jaxsurv.storage.first_pickles import former_names
from jaxsurv.storage.pickles import pickled

Rows = dict[str, Any]
_LABELS = {"strata", "group"}


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """Arrays whose first axis runs over the replicates. Those that failed are NaN."""

    status: np.ndarray

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)

    @property
    def converged(self) -> np.ndarray:
        """Which replicates can be used."""
        return self.status == Status.CONVERGED

    @property
    def failures(self) -> dict[str, int]:
        """How many replicates failed, by reason."""
        return failure_counts(self.status)

    def __repr__(self) -> str:
        counts = f"{len(self.status):,} replicates, {np.sum(~self.converged):,} failed"
        return f"{type(self).__name__} of {counts}: {', '.join(vars(self))}"


@pickled
@dataclass(frozen=True, eq=False, repr=False)
class Fits(Batch):
    """``params`` is (R, k), in the order of ``names``; the covariances are (R, k, k)."""

    params: np.ndarray
    cov_model: np.ndarray
    cov_sandwich: np.ndarray
    loglik: np.ndarray
    names: tuple[str, ...]

    @property
    def se_model(self) -> np.ndarray:
        """Standard errors from the inverse information."""
        return np.sqrt(np.diagonal(self.cov_model, axis1=1, axis2=2))

    @property
    def se_sandwich(self) -> np.ndarray:
        """Standard errors from the sandwich."""
        return np.sqrt(np.diagonal(self.cov_sandwich, axis1=1, axis2=2))


def run_batch(
    function: Callable[..., Any],
    static: dict[str, Any],
    shared: Any,
    rows: Rows,
    running: dict[str, Any],
) -> Any:
    """Apply ``function(shared, row, **static)`` to each data set of ``batch_arrays``."""
    for name in running:
        one_of("argument", name, ["precision", "chunk_size", "executor", "progress"])
    one_of("precision", precision := running.get("precision", "float64"), ["float64", "float32"])

    def unit(start: int, stop: int) -> Rows:
        part = {name: values[start:stop] for name, values in rows.items()}
        whole = {name: part.pop(name).astype(np.int32, copy=False) for name in _LABELS & set(part)}
        event = event_codes(part.pop("event"), start)
        part = {name: values.astype(precision, copy=False) for name, values in part.items()}
        return {**part, **whole, "event": event}

    replicates, n = rows["time"].shape
    elements = n * max(1, rows["x"].shape[2] // 2 if "x" in rows else static.get("groups", 1) // 2)
    return map_replicates(function, static, shared, unit, replicates, elements, **running)


def kept(estimate: Estimate) -> tuple[Any, ...]:
    """The part of an estimate that ``Fits`` holds."""
    return estimate.status, *estimate[:4]


def reported(batch: Any) -> Any:
    """The batch, after one warning if any replicate failed."""
    warn_of_failures(batch.status, "and are NaN")
    return batch


def without_negative_times(row: Rows) -> Rows:
    """The core would take them, so their rows get an event code that it flags."""
    return {
        **row,
        "event": jnp.where(row["entry" if "entry" in row else "time"] < 0, -1, row["event"]),
    }


__getattr__ = former_names(__name__)
