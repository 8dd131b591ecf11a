"""What the functions for many data sets share: their results, and the run itself."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, Self, TypeAlias, TypedDict, TypeVar

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxsurv.analysis.failures import failure_counts, warn_of_failures
from jaxsurv.analysis.ordering import argsort
from jaxsurv.core.numerics.newton import Status
from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas.batch_arrays import event_codes
from jaxsurv.formulas.decimals import as_typed
from jaxsurv.runtime.backends import xla_on_a_cpu
from jaxsurv.runtime.mapping import map_replicates
from jaxsurv.storage.first_pickles import former_names

# Columns by name. They are NumPy's (replicates, n) on the host, and JAX's (n,) in a replicate.
Rows: TypeAlias = dict[str, Any]
_LABELS = {"strata", "group", "cluster", "jackknife"}


class Running(TypedDict, total=False):
    """How a batch is run. None of these but the precision changes an answer."""

    precision: str
    chunk_size: int | None
    executor: Executor | None
    progress: bool | None


def check_running(running: Mapping[str, object]) -> None:
    """Raise if a keyword that a function has gathered is not one of ``Running``."""
    for name in running:
        one_of("argument", name, Running.__annotations__)
    one_of("precision", running.get("precision", "float64"), ["float64", "float32"])


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """Arrays whose first axis runs over the replicates. Those that failed are NaN."""

    status: np.ndarray

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)

    @classmethod
    def _from_stored(cls, **fields: Any) -> Self:
        """An unpickled batch goes through ``__post_init__``, and so is read-only too."""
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


B = TypeVar("B", bound=Batch)


@dataclass(frozen=True, eq=False, repr=False)
class Fits(Batch):
    """The fits of R data sets, each with k parameters.

    Attributes:
        params: The estimates, (R, k), in the order of ``names``.
        cov_model: The inverse information, (R, k, k).
        cov_sandwich: The sandwich covariance, (R, k, k).
        loglik: The maximised log-likelihoods, (R,).
        names: The parameters' names.
        cov_jackknife: The jackknife covariance, (R, k, k), if it was asked for.
    """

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
    static: Mapping[str, Hashable],
    shared: object,
    rows: Rows,
    running: Mapping[str, Any],
    takes_order: bool = False,
) -> Any:
    """Apply ``function(shared, row, **static)`` to each data set of ``batch_arrays``.

    With ``takes_order``, the row may also hold the ``order`` of its times. That is for XLA on a
    CPU, which sorts more slowly than NumPy.
    """
    check_running(running)
    precision = running.get("precision", "float64")
    sorts_here = takes_order and xla_on_a_cpu() and not {"entry", "strata"} & set(rows)

    def converted(name: str, values: np.ndarray, start: int) -> np.ndarray:
        if name == "event":
            return event_codes(values, start)
        return values.astype(np.int32 if name in _LABELS else precision, copy=False)

    def replicates_between(start: int, stop: int) -> Rows:
        part = {name: converted(name, values[start:stop], start) for name, values in rows.items()}
        if sorts_here:
            part["order"] = argsort(part["time"]).astype(np.int32)
        return part

    # The size of a replicate's arrays decides how many replicates are run together.
    replicates, n = next(iter(rows.values())).shape
    width = rows["x"].shape[2] if "x" in rows else static.get("groups", 1)
    elements = n * max(1, width // 2)  # type: ignore[operator]
    return map_replicates(
        function, dict(static), shared, replicates_between, replicates, elements, **running
    )


def at_times(
    rows: Rows, times: ArrayLike, running: Mapping[str, object]
) -> tuple[Rows, np.ndarray]:
    """The rows and the checked times, such that a float32 0.1 does not fall after 0.1."""
    from jaxsurv.formulas import checks  # which loads pandas

    narrow = [name for name in ("time", "entry") if name in rows and rows[name].dtype == "float32"]
    if running.get("precision") != "float32":
        rows = rows | {name: as_typed(rows[name]) for name in narrow}
    return rows, checks.requested(times, "times")


def reported(batch: B) -> B:
    """The batch, after one warning if any replicate failed."""
    warn_of_failures(batch.status, "and are NaN")
    return batch


def without_negative_times(row: Rows) -> Rows:
    """The core would take them, so their rows get an event code that it flags."""
    name = "event" if "event" in row else "status"
    first_time = row["entry" if "entry" in row else "time"]
    return {**row, name: jnp.where(first_time < 0, -1, row[name])}


__getattr__ = former_names(__name__)  # pickles of version 0.1.0 look for classes here
