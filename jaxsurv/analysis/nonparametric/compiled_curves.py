"""Run the core's functions of a curve, compiled, on one group's NumPy arrays.

Compiled code is shared by arrays of one size. So rows and curves are padded on the way in, and the
padding is cut from what comes back.
"""

from typing import TypeVar

import jax
import numpy as np
from jax import Array

from jaxsurv import core
from jaxsurv.analysis.ordering import IN_ORDER, argsort, time_order
from jaxsurv.core.nonparametric.cumulative_incidence import Incidence
from jaxsurv.core.nonparametric.kaplan_meier import ProductLimit, RobustCurve, estimate_curve
from jaxsurv.core.nonparametric.smoothing import Smoothed, curve_bandwidth
from jaxsurv.core.nonparametric.steps import crossing
from jaxsurv.core.numerics.scans import PACKED_ROWS
from jaxsurv.runtime.compiling import run
from jaxsurv.runtime.padding import pad, padded_rows, padded_size, sorted_rows

Curve = TypeVar("Curve", ProductLimit, Incidence)

# What an unused slot holds. In the other columns it repeats the last estimate.
_UNUSED_SLOT = {"time": np.inf, "at_risk": 0.0, "events": 0.0, "censored": 0.0}


def padded_with_order(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The columns as a core function takes them: padded, and with the ``order`` of their times."""
    rows = padded_rows(columns)
    rows["order"] = time_order(rows["time"], rows.get("entry"), rows.get("strata"))
    return rows


def without_unused_slots(curve: Curve) -> Curve:
    """The curve at its distinct times alone."""
    used = np.searchsorted(curve.time, np.inf)
    return jax.tree.map(lambda column: column[..., :used], curve)


def _with_unused_slots(curve: ProductLimit) -> ProductLimit:
    size = padded_size(len(curve.time))
    columns = {
        name: pad(column, size, _UNUSED_SLOT.get(name)) for name, column in curve._asdict().items()
    }
    padded = ProductLimit._make(columns.values())
    if isinstance(curve, RobustCurve):
        return RobustCurve(padded, pad(curve.moments, size))  # type: ignore[arg-type]
    return padded


def _curve(rows: dict[str, Array], censoring: bool, robust: bool) -> ProductLimit:
    return estimate_curve(**rows, censoring=censoring, robust=robust)


def product_limit(
    time: np.ndarray,
    event: np.ndarray,
    weights: np.ndarray | None,
    entry: np.ndarray | None,
    censoring: bool = False,
    cluster: np.ndarray | None = None,
    robust: bool = False,
) -> ProductLimit:
    """The curve of checked columns, with one slot for each distinct time of exit or entry."""
    columns = {"time": time, "event": event, "weights": weights, "entry": entry, "cluster": cluster}
    given = {name: values for name, values in columns.items() if values is not None}
    if entry is None and len(time) > PACKED_ROWS:
        rows = sorted_rows(given, argsort(time)) | {"order": IN_ORDER}
    else:
        rows = padded_with_order(given)
    return without_unused_slots(run(_curve, rows, censoring=censoring, robust=robust))


def _crossings(curve: ProductLimit, levels: Array, probabilities: Array) -> Array:
    def cross(survival: Array) -> Array:
        last = curve.last_time()
        return jax.vmap(lambda share: crossing(curve.time, survival, last, share))(probabilities)

    return jax.vmap(cross)(levels)


def crossings(curve: ProductLimit, levels: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """When each of k step functions reaches 1 - each probability, as (k, probabilities).

    ``levels`` is (k, slots), and holds their values at the curve's times.
    """
    padded = _with_unused_slots(curve)
    return run(_crossings, padded, pad(levels, len(padded.time)), probabilities)


def _restricted_mean(curve: ProductLimit, tau: Array) -> tuple[Array, Array]:
    return curve.restricted_mean(tau)


def restricted_mean(curve: ProductLimit, tau: float) -> tuple[np.ndarray, np.ndarray]:
    """The area under the curve up to ``tau``, and its standard error."""
    return run(_restricted_mean, _with_unused_slots(curve), tau)


def _smoothed(
    curve: ProductLimit, at: Array, bandwidth: Array | None, rule: str, kernel: str, reflect: bool
) -> tuple[Smoothed, Array]:
    h = curve_bandwidth(curve, rule, kernel) if bandwidth is None else bandwidth
    return core.smooth(at, curve.time, curve.jumps(), h, kernel=kernel, reflect=reflect), h


def smoothed(
    curve: ProductLimit,
    times: np.ndarray,
    bandwidth: float | None,
    rule: str,
    kernel: str,
    reflect: bool,
) -> tuple[Smoothed, float]:
    """The kernel estimates at those times, and the bandwidth, which ``rule`` finds if need be."""
    estimates, h = run(
        _smoothed,
        _with_unused_slots(curve),
        pad(times, padded_size(len(times))),
        bandwidth,
        rule=rule,
        kernel=kernel,
        reflect=reflect,
    )
    return Smoothed._make(column[: len(times)] for column in estimates), float(h)
