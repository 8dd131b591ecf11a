"""Transformations of censored times into complete ones: Lee's three and the standard three.

Every row at the largest time counts as a death, so that the Kaplan-Meier jumps add up to 1.
"Later" means at a strictly later time: deaths come before censorings at the same time.
"""

import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arguments import per_row
from jaxsurv.core.nonparametric.kaplan_meier import (
    ProductLimit,
    checked_weights,
    curve_at_slots,
    reversed_roles,
)
from jaxsurv.core.nonparametric.kernel_sums import KERNELS
from jaxsurv.core.nonparametric.risk_sets import Slots, find_slots, ratio
from jaxsurv.core.nonparametric.smoothing import curve_bandwidth, negligible, smooth
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.scans import shifted, take
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.routines import routine
from jaxsurv.errors import one_of

METHODS = ("density_ratio", "conditional_mean", "mean", "buckley_james", "ipcw", "pseudo")


def _later(values: Array, deaths: Array) -> Array:
    """Sums over the later deaths, read at the next one so that equal sums are equal to the bit."""
    size = values.shape[0]
    own = jnp.where(deaths > 0, jnp.arange(size, dtype=jnp.int32), size)
    following = shifted(jax.lax.cummin(own, reverse=True), size, left=True)
    return take(jnp.pad(running_sum(values, reverse=True), (0, 1)), following)


def _pseudo(curve: ProductLimit, slots: Slots, event: Array, tau: Array) -> Array:
    """n m - (n - 1) m_(-i) for the restricted mean m.

    Without row i the curve follows one shared path, with r - 1 at risk, until y_i. It takes its
    own step there, and then falls in the same proportions as the full curve.
    """
    n, time = curve.at_risk[0], jnp.minimum(curve.time, tau)
    before = shifted(jnp.cumprod(1 - jnp.minimum(ratio(curve.events, curve.at_risk - 1), 1.0)), 1.0)
    area_before = running_sum(before * (time - shifted(time, 0.0)))
    areas = curve.areas(tau)
    remaining = jnp.where(curve.survival > 0, ratio(areas, curve.survival), tau - time)
    before, area_before, remaining, deaths, at_risk = (
        take(a, slots.exit) for a in (before, area_before, remaining, curve.events, curve.at_risk)
    )
    without = area_before + before * (1 - ratio(deaths - event, at_risk - 1)) * remaining
    return n * (time[0] + areas[0]) - (n - 1) * without


def complete(
    time: Array,
    event: Array,
    mass: Array,
    slots: Slots,
    method: str,
    kernel: str = "epanechnikov",
    bandwidth: Array | str = "cv",
) -> Array:
    """Any method but ``pseudo``, for rows whose slots are known. ``mass`` holds their weights."""
    event = (event != 0) | (slots.exit >= jnp.max(jnp.where(mass > 0, slots.exit, 0)))
    curve = curve_at_slots(slots, event, mass)
    y, jumps = jnp.minimum(curve.time, curve.last_time()), curve.jumps()
    if method == "ipcw":
        uncensored = take(shifted(reversed_roles(curve).survival, 1.0), slots.exit)
        return jnp.where(event, ratio(time, uncensored), 0.0)

    later = partial(_later, deaths=curve.events)
    if method == "mean":
        top, bottom = later(curve.events * y), later(curve.events)
    elif method == "buckley_james":
        top, bottom = later(jumps * y), later(jumps)
    else:
        h = curve_bandwidth(curve, bandwidth, kernel) if isinstance(bandwidth, str) else bandwidth
        lives = smooth(y, y, jumps, h, kernel=kernel)
        top, bottom = later(jumps * y), 1 - lives.distribution
        bottom = jnp.where(bottom <= negligible(y), 0.0, bottom)
        if method == "density_ratio":
            top = y * lives.density
            bottom *= smooth(y, y, reversed_roles(curve).jumps(), h, kernel=kernel).density
    keep = event | take(bottom <= 0, slots.exit)
    return jnp.where(keep, time, take(ratio(top, bottom), slots.exit))


@routine("method", "kernel", "rule")
def impute_rows(
    time: Array,
    event: Array,
    present: Array | None,
    tau: Any,
    bandwidth: Any,
    order: Array | None,
    method: str,
    kernel: str,
    rule: str,
) -> Array:
    """``impute`` for padded rows: ``present`` is 1 for a real row and 0 for padding."""
    event = event.astype(time.dtype)
    slots, mass = find_slots(time, order=order), checked_weights(time, event, present, None)
    if method == "pseudo":
        curve = curve_at_slots(slots, event, mass)
        times = _pseudo(curve, slots, event, curve.last_time() if tau is None else tau)
    else:
        width = rule if bandwidth is None else bandwidth
        times = complete(time, event, mass, slots, method, kernel, width)
    return jnp.where(jnp.isnan(mass), jnp.nan, times)


def check_options(
    method: str, kernel: str, bandwidth: ArrayLike | str, tau: ArrayLike | None
) -> None:
    """Warn of a ``tau``, a kernel or a bandwidth that the method has no use for."""
    one_of("method", method, METHODS)
    one_of("kernel", kernel, KERNELS)
    if tau is not None and method != "pseudo":
        warnings.warn('tau applies only to method="pseudo", and has no effect here.', stacklevel=3)
    defaults = kernel == "epanechnikov" and isinstance(bandwidth, str) and bandwidth == "cv"
    if not defaults and method not in ("density_ratio", "conditional_mean"):
        message = f"The method {method!r} does not smooth, so kernel and bandwidth have no effect."
        warnings.warn(message, stacklevel=3)


def impute(
    time: ArrayLike,
    event: ArrayLike,
    method: str = "mean",
    *,
    kernel: str = "epanechnikov",
    bandwidth: ArrayLike | str = "cv",
    tau: ArrayLike | None = None,
) -> Array:
    """Complete times, in the input's order. ``jaxsurv.impute`` describes the methods.

    >>> impute(jnp.array([1.0, 2, 3, 5]), jnp.array([1, 0, 1, 0]), "mean").tolist()
    [1.0, 4.0, 3.0, 5.0]
    """
    check_options(method, kernel, bandwidth, tau)
    time = as_float(time)
    (event,) = per_row(time, event=event)
    rule, width = (bandwidth, None) if isinstance(bandwidth, str) else ("", bandwidth)
    return impute_rows(time, event, None, tau, width, None, method, kernel, rule)
