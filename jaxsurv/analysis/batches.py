"""What the functions for many data sets share: their results, and the run itself."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsurv.analysis.failures import failure_counts, warn_of_failures
from jaxsurv.analysis.ordering import argsort
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.leave_one_out import jackknife
from jaxsurv.core.numerics.newton import Status
from jaxsurv.errors import ConvergenceWarning, InputError, one_of
from jaxsurv.formulas.batch_arrays import event_codes, label_codes
from jaxsurv.formulas.decimals import as_typed
from jaxsurv.runtime.backends import xla_on_a_cpu
from jaxsurv.runtime.mapping import map_replicates
from jaxsurv.storage.first_pickles import former_names

Rows = dict[str, Any]
_LABELS = {"strata", "group", "jackknife"}


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """Arrays whose first axis runs over the replicates. Those that failed are NaN."""

    status: np.ndarray

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)

    @classmethod
    def _from_stored(cls, **fields: Any) -> "Batch":
        """An unpickled batch is read-only too."""
        return cls(**fields)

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
        names = (name for name, value in vars(self).items() if value is not None)
        return f"{type(self).__name__} of {counts}: {', '.join(names)}"


@dataclass(frozen=True, eq=False, repr=False)
class Fits(Batch):
    """``params`` is (R, k), in the order of ``names``; the covariances are (R, k, k)."""

    params: np.ndarray
    cov_model: np.ndarray
    cov_sandwich: np.ndarray
    loglik: np.ndarray
    names: tuple[str, ...]
    cov_jackknife: np.ndarray | None = None

    @property
    def se_model(self) -> np.ndarray:
        """Standard errors from the inverse information."""
        return np.sqrt(np.diagonal(self.cov_model, axis1=1, axis2=2))

    @property
    def se_sandwich(self) -> np.ndarray:
        """Standard errors from the sandwich."""
        return np.sqrt(np.diagonal(self.cov_sandwich, axis1=1, axis2=2))

    @property
    def se_jackknife(self) -> np.ndarray:
        """Standard errors from the jackknife. They are NaN where a refit failed."""
        if self.cov_jackknife is None:
            raise InputError("The jackknife was not computed. Pass jackknife=True.")
        return np.sqrt(np.diagonal(self.cov_jackknife, axis1=1, axis2=2))


def run_batch(
    function: Callable[..., Any],
    static: dict[str, Any],
    shared: Any,
    rows: Rows,
    running: dict[str, Any],
    takes_order: bool = False,
) -> Any:
    """Apply ``function(shared, row, **static)`` to each data set of ``batch_arrays``.

    With ``takes_order``, the row may also hold the ``order`` of its times.
    """
    for name in running:
        one_of("argument", name, ["precision", "chunk_size", "executor", "progress"])
    one_of("precision", precision := running.get("precision", "float64"), ["float64", "float32"])
    sorts = takes_order and xla_on_a_cpu() and not {"entry", "strata"} & set(rows)

    def unit(start: int, stop: int) -> Rows:
        part = {name: values[start:stop] for name, values in rows.items()}
        whole = {name: part.pop(name).astype(np.int32, copy=False) for name in _LABELS & set(part)}
        whole |= {"event": event_codes(part.pop("event"), start)} if "event" in part else {}
        part = {name: values.astype(precision, copy=False) for name, values in part.items()}
        whole |= {"order": argsort(part["time"]).astype(np.int32)} if sorts else {}
        return {**part, **whole}

    replicates, n = rows["time"].shape
    elements = n * max(1, rows["x"].shape[2] // 2 if "x" in rows else static.get("groups", 1) // 2)
    return map_replicates(function, static, shared, unit, replicates, elements, **running)


def at_times(rows: Rows, times: Any, running: dict[str, Any]) -> tuple[Rows, np.ndarray]:
    """The rows and the checked times, such that a float32 0.1 does not fall after 0.1."""
    from jaxsurv.formulas import checks  # which loads pandas

    narrow = [name for name in ("time", "entry") if name in rows and rows[name].dtype == "float32"]
    if running.get("precision") != "float32":
        rows = rows | {name: as_typed(rows[name]) for name in narrow}
    return rows, checks.requested(times, "times")


def jackknife_units(jackknife: Any, time: Any) -> np.ndarray | None:
    """The label that each row is left out under, counted from 0 in each data set."""
    if isinstance(jackknife, bool | np.bool_):
        return np.arange(np.shape(time)[-1]) if jackknife else None
    return np.apply_along_axis(label_codes, -1, np.atleast_1d(jackknife), "jackknife")  # type: ignore[arg-type]


def fitted(estimator: Callable[..., Estimate], row: Rows, clustered: bool, **options: Any) -> Any:
    """What ``Fits`` holds of one data set: its numbers, and the jackknife's if there are units."""
    options = {**row, **options}
    time, units = options.pop("time"), options.pop("jackknife", None)
    estimate, refits = estimator(time, **options), None
    if units is not None:
        refits = jackknife(estimator, time, cluster=units if clustered else None, **options).cov
    return (estimate.status, *estimate[:4]), refits


def as_fits(results: Any, names: Any) -> Fits:
    """From what ``fitted`` gave. There is one warning for each kind of failure."""
    fits = Fits(*results[0], tuple(names), results[1])  # type: ignore[call-arg]
    if results[1] is not None and (count := np.sum(fits.converged & np.isnan(results[1][:, 0, 0]))):
        message = f"The jackknife is NaN in {count:,} replicates, in which a refit failed."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return fits


def reported(batch: Any) -> Any:
    """The batch, after one warning if any replicate failed."""
    warn_of_failures(batch.status, "and are NaN")
    return batch


def without_negative_times(row: Rows) -> Rows:
    """The core would take them, so their rows get an event code that it flags."""
    name = "event" if "event" in row else "status"
    first = row["entry" if "entry" in row else "time"]
    return {**row, name: jnp.where(first < 0, -1, row[name])}


__getattr__ = former_names(__name__)
