"""Analyse many data sets of one size at once, from NumPy arrays."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsurv import core
from jaxsurv.analysis.bootstrap import failure_counts, warn_of_failures
from jaxsurv.analysis.inference import checked_values
from jaxsurv.analysis.nonparametric.logrank import exponents
from jaxsurv.analysis.semiparametric.cox import cox_data
from jaxsurv.core.nonparametric.kaplan_meier import step_values
from jaxsurv.core.numerics.newton import Status
from jaxsurv.core.parametric.family import Family, as_family
from jaxsurv.core.parametric.fit import Estimate, default_names
from jaxsurv.core.semiparametric.cox import solve
from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas import checks
from jaxsurv.runtime.mapping import map_replicates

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


@dataclass(frozen=True, eq=False, repr=False)
class Curves(Batch):
    """``survival`` and Greenwood's ``se`` at each ``time``, and each curve's median."""

    time: np.ndarray
    survival: np.ndarray
    se: np.ndarray
    median: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Tests(Batch):
    """Chi-square tests. ``observed`` and ``expected`` events are (R, groups)."""

    statistic: np.ndarray
    df: np.ndarray
    p_value: np.ndarray
    observed: np.ndarray
    expected: np.ndarray


def _arrays(time: Any, **columns: Any) -> Rows:
    """Each column as (R, n), or (R, n, p) for x. One without the first axis is shared."""
    rows = {}
    for name, values in {"time": time, **columns}.items():
        if values is None:
            continue
        array = np.asarray(values)
        if array.dtype.kind not in "biuf":
            raise InputError(f"{name} must be an array of numbers, not of {array.dtype}.")
        if name == "time" and (array.ndim != 2 or array.size == 0):
            raise InputError(f"time must have shape (replicates, n), not {array.shape}.")
        shape = np.shape(time)
        if name == "x":
            if array.shape == shape and shape[0] == shape[1]:
                raise InputError(f"x of shape {shape} is ambiguous. Give it as (replicates, n, p).")
            array = array[..., None] if array.shape in (shape, shape[1:]) else array
            shape += array.shape[-1:]
        if array.shape not in (shape, shape[1:]):
            raise InputError(f"{name} must have shape {shape}, not {array.shape}.")
        rows[name] = np.broadcast_to(array, shape)
    return rows


def _event_codes(event: np.ndarray, start: int) -> np.ndarray:
    """1, 0, or -1 where it is missing, which the core flags. Any other coding is refused."""
    if event.dtype == bool:
        return event.view(np.int8)
    died = event == 1
    odd = ~died & (event != 0)
    if odd.any() and not np.isnan(event[odd]).all():
        replicate = np.flatnonzero(np.any(odd & ~np.isnan(event), axis=1))[0]
        checks.events(np.nan_to_num(event[replicate]), f"event[{start + replicate}]")
    return died.view(np.int8) - odd.view(np.int8)


def _run(
    function: Callable[..., Any],
    static: dict[str, Any],
    shared: Any,
    rows: Rows,
    running: dict[str, Any],
) -> Any:
    for name in running:
        one_of("argument", name, ["precision", "chunk_size", "executor", "progress"])
    one_of("precision", precision := running.get("precision", "float64"), ["float64", "float32"])

    def unit(start: int, stop: int) -> Rows:
        part = {name: values[start:stop] for name, values in rows.items()}
        whole = {name: part.pop(name).astype(np.int32, copy=False) for name in _LABELS & set(part)}
        event = _event_codes(part.pop("event"), start)
        part = {name: values.astype(precision, copy=False) for name, values in part.items()}
        return {**part, **whole, "event": event}

    replicates, n = rows["time"].shape
    elements = n * max(1, rows["x"].shape[2] // 2 if "x" in rows else static.get("groups", 1) // 2)
    return map_replicates(function, static, shared, unit, replicates, elements, **running)


def _kept(estimate: Estimate) -> tuple[Any, ...]:
    return estimate.status, *estimate[:4]


def _fit(fixed: Any, row: Rows, family: Family) -> Any:
    return _kept(core.fit(**row, family=family, fixed=fixed))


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
    **running: Any,
) -> Fits:
    """Fit R data sets of n rows each, with both covariances.

    ``time`` and ``event`` are (R, n), and ``x`` is (R, n, p), without a column of ones. An array
    without the first axis is shared by all replicates. The other columns are as in ``core.fit``.
    ``running`` may give ``precision``, ``chunk_size`` and ``progress``, as for ``simulate``, and a
    thread pool as ``executor``. A replicate that fails is flagged alone, and there is one warning.

    >>> lives = np.random.default_rng(1).exponential(size=(100, 50))
    >>> fits = fit_many(np.minimum(lives, 2), lives < 2)
    >>> fits.names, fits.params.shape
    (('lambda', 'Intercept', 'sigma'), (100, 3))
    """
    family = as_family(family)
    optional = {"weights": weights, "counts": counts, "offset": offset, "entry": entry}
    rows = _arrays(time, event=event, x=x, upper=upper, **optional)
    names = family.names(default_names(rows["x"].shape[2] if "x" in rows else 0))
    fixed = checked_values(fixed, names, family.positive, "fixed")
    held = np.array([fixed.get(name, np.nan) for name in names]) if fixed else None
    results = _run(_fit, {"family": family}, held, rows, running)
    return _reported(Fits(*results, tuple(names)))  # type: ignore[call-arg]


def _reported(batch: Any) -> Any:
    warn_of_failures(batch.status, "and are NaN")
    return batch


def _cox(_: None, row: Rows, efron: bool) -> Any:
    return _kept(
        solve(cox_data({**_without_negative_times(row), "x": row["x"].T}), None, None, efron)
    )


def _without_negative_times(row: Rows) -> Rows:
    """The core would take them, so their rows get an event code that it flags."""
    return {
        **row,
        "event": jnp.where(row["entry" if "entry" in row else "time"] < 0, -1, row["event"]),
    }


def cox_many(
    time: Any,
    event: Any,
    x: Any,
    ties: str = "efron",
    *,
    weights: Any = None,
    offset: Any = None,
    entry: Any = None,
    strata: Any = None,
    **running: Any,
) -> Fits:
    """Fit Cox's model to R data sets. The arguments are as for ``fit_many`` and ``core.cox``."""
    one_of("rule for ties", ties, ["efron", "breslow"])
    optional = {"weights": weights, "offset": offset, "entry": entry, "strata": _codes(strata)}
    rows = _arrays(time, event=event, x=np.asarray(x), **optional)
    results = _run(_cox, {"efron": ties == "efron"}, None, rows, running)
    names = tuple(default_names(rows["x"].shape[2], intercept=False))
    return _reported(Fits(*results, names))  # type: ignore[call-arg]


def _codes(labels: Any, name: str = "strata") -> np.ndarray | None:
    """Labels of any kind as 0, 1, ... in sorted order."""
    if labels is None:
        return None
    labels = np.asarray(labels)
    if labels.dtype.kind in "biu" and labels.min() == 0 and labels.max() == 1:
        return labels
    if labels.dtype.kind == "f" and np.isnan(labels).any():
        raise InputError(f"{name} holds a missing value.")
    return np.searchsorted(np.unique(labels), labels)


def _curve(times: Any, row: Rows) -> Any:
    curve = core.kaplan_meier(**_without_negative_times(row))
    s, se = curve.survival, curve.survival * jnp.sqrt(curve.greenwood)
    status = jnp.where(jnp.isnan(s[0]), jnp.int32(Status.INVALID_DATA), jnp.int32(Status.CONVERGED))
    if times is None:
        return status, curve.time, s, se, curve.quantile()
    se = step_values(curve.time, jnp.where(s == 0, 0.0, se), times, 0.0)
    s = curve.at(times)
    return status, times, s, jnp.where(s == 0, jnp.nan, se), curve.quantile()


def kaplan_meier_many(
    time: Any,
    event: Any,
    times: Any = None,
    *,
    weights: Any = None,
    entry: Any = None,
    **running: Any,
) -> Curves:
    """R Kaplan-Meier curves at ``times``, or by default at each data set's own distinct times.

    Those are followed by infinite times where there are ties. See ``fit_many`` for the arguments.
    """
    rows = _arrays(time, event=event, weights=weights, entry=entry)
    at = None if times is None else checks.requested(times, "times")
    return _reported(Curves(*_run(_curve, {}, at, rows, running)))


def _test(weighting: Rows, row: Rows, groups: int) -> Any:
    test = core.logrank(**_without_negative_times(row), **weighting, groups=groups)
    status = jnp.where(test.df > 0, jnp.int32(Status.CONVERGED), jnp.int32(Status.NO_EVENTS))
    return jnp.where(jnp.isnan(test.expected[0]), jnp.int32(Status.INVALID_DATA), status), *test[:5]


def logrank_many(
    time: Any,
    event: Any,
    group: Any,
    *,
    strata: Any = None,
    entry: Any = None,
    rho: float = 0.0,
    gamma: float = 0.0,
    **running: Any,
) -> Tests:
    """R log-rank tests. Groups are in sorted order. See ``fit_many`` and ``logrank``."""
    codes = _codes(np.asarray(group), "group")
    rows = _arrays(time, event=event, group=codes, strata=_codes(strata), entry=entry)
    groups = int(np.max(codes)) + 1  # type: ignore[arg-type]
    if not 2 <= groups <= 100:
        raise InputError(f"group must hold from 2 to 100 different labels, not {groups:,}.")
    results = _run(_test, {"groups": groups}, exponents(rho, gamma), rows, running)
    return _reported(Tests(*results))
