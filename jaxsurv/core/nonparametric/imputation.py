"""Transformations of censored times into complete ones: Lee's three and the standard three.

``impute``, at the end, has the formulas. Every row at the largest time counts as a death, so that
the Kaplan-Meier jumps add up to 1. "Later" means at a strictly later time: deaths come before
censorings at the same time.
"""

from __future__ import annotations

import warnings

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.core.arguments import per_row
from jaxsurv.core.nonparametric.kaplan_meier import ProductLimit, censoring_curve, curve_at_slots
from jaxsurv.core.nonparametric.kernel_sums import KERNELS
from jaxsurv.core.nonparametric.risk_sets import Slots, checked_weights, find_slots, ratio
from jaxsurv.core.nonparametric.smoothing import curve_bandwidth, negligible, smooth
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.scans import shifted, take
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.routines import routine
from jaxsurv.errors import one_of

METHODS = ("density_ratio", "conditional_mean", "mean", "buckley_james", "ipcw", "pseudo")
_METHODS_THAT_SMOOTH = ("density_ratio", "conditional_mean")


def _sum_over_later_deaths(values: Array, curve: ProductLimit) -> Array:
    """At each slot, the sum of the values at later slots. They are 0 where nobody dies.

    The sum is read at the next death. All the slots between two deaths then get one number to the
    last bit, so the times that are imputed from it are exactly tied.
    """
    size = values.shape[0]
    slot_if_death = jnp.where(curve.events > 0, jnp.arange(size, dtype=jnp.int32), size)
    next_death = shifted(lax.cummin(slot_if_death, reverse=True), size, left=True)
    # The added 0 at index ``size`` is for the slots that no death follows.
    return take(jnp.pad(running_sum(values, reverse=True), (0, 1)), next_death)


def _pseudo_observations(curve: ProductLimit, slots: Slots, event: Array, tau: ArrayLike) -> Array:
    """n m - (n - 1) m_(-i) for the restricted mean m, without fitting n curves.

    Without row i, the curve follows one path that all rows share, with r - 1 at risk, until y_i.
    It takes a step of its own there, and then falls in the same proportions as the full curve.
    """
    n = curve.at_risk[0]
    time = jnp.minimum(curve.time, tau)
    shared_hazard = jnp.minimum(ratio(curve.events, curve.at_risk - 1), 1.0)
    survival_before = shifted(jnp.cumprod(1 - shared_hazard), 1.0)
    area_before = running_sum(survival_before * (time - shifted(time, 0.0)))
    areas = curve.areas(tau)
    # The time that one who survives a slot can expect to live before tau. If the full curve is at
    # 0 it has no later deaths to fall by, so the curve without the row stays level.
    remaining = jnp.where(curve.survival > 0, ratio(areas, curve.survival), tau - time)

    # From here on, there is a value for each row.
    survival_before, area_before, remaining, deaths, at_risk = (
        take(by_slot, slots.exit)
        for by_slot in (survival_before, area_before, remaining, curve.events, curve.at_risk)
    )
    survival_after = survival_before * (1 - ratio(deaths - event, at_risk - 1))
    mean_without_row = area_before + survival_after * remaining
    return n * (time[0] + areas[0]) - (n - 1) * mean_without_row


def _kernel_fraction(
    curve: ProductLimit,
    y: Array,
    jumps: Array,
    method: str,
    kernel: str,
    bandwidth: ArrayLike | str,
) -> tuple[Array, Array]:
    """The numerator and the denominator of Lee's equation (5) or (6), at each slot's time y."""
    h = curve_bandwidth(curve, bandwidth, kernel) if isinstance(bandwidth, str) else bandwidth
    lives = smooth(y, y, jumps, h, kernel=kernel)
    later_lives = _sum_over_later_deaths(jumps * y, curve)
    survival = 1 - lives.distribution
    survival = jnp.where(survival <= negligible(y), 0.0, survival)
    if method == "conditional_mean":
        return later_lives, survival
    numerator = y * lives.density
    censorings = smooth(y, y, censoring_curve(curve).jumps(), h, kernel=kernel)
    return numerator, survival * censorings.density


def complete(
    time: Array,
    event: Array,
    mass: Array,
    slots: Slots,
    method: str,
    kernel: str = "epanechnikov",
    bandwidth: ArrayLike | str = "cv",
) -> Array:
    """Any method but "pseudo", for rows whose slots are known. ``mass`` holds their weights."""
    died = event != 0
    last_slot = jnp.max(jnp.where(mass > 0, slots.exit, 0))
    died |= slots.exit >= last_slot
    curve = curve_at_slots(slots, died, mass)
    y = jnp.minimum(curve.time, curve.last_time())  # finite, even in the unused slots
    jumps = curve.jumps()
    if method == "ipcw":
        uncensored_before = take(shifted(censoring_curve(curve).survival, 1.0), slots.exit)
        return jnp.where(died, ratio(time, uncensored_before), 0.0)

    # The other methods replace a censored time by a fraction.
    if method in _METHODS_THAT_SMOOTH:
        numerator, denominator = _kernel_fraction(curve, y, jumps, method, kernel, bandwidth)
    else:
        death_weights = curve.events if method == "mean" else jumps
        numerator = _sum_over_later_deaths(death_weights * y, curve)
        denominator = _sum_over_later_deaths(death_weights, curve)
    unchanged = died | take(denominator <= 0, slots.exit)
    return jnp.where(unchanged, time, take(ratio(numerator, denominator), slots.exit))


@routine("method", "kernel", "rule")
def impute_rows(
    time: Array,
    event: Array,
    present: Array | None,
    tau: ArrayLike | None,
    bandwidth: ArrayLike | None,
    order: Array | None,
    method: str,
    kernel: str,
    rule: str,
) -> Array:
    """``impute`` for padded rows: ``present`` is 1 for a real row and 0 for padding.

    A ``bandwidth`` is traced and the name of a ``rule`` is static, so they are two arguments. The
    rule is used if the bandwidth is None.
    """
    event = event.astype(time.dtype)
    slots = find_slots(time, order=order)
    weights = checked_weights(time, event, present, None)
    if method == "pseudo":
        curve = curve_at_slots(slots, event, weights)
        horizon = curve.last_time() if tau is None else tau
        times = _pseudo_observations(curve, slots, event, horizon)
    else:
        width_or_rule = rule if bandwidth is None else bandwidth
        times = complete(time, event, weights, slots, method, kernel, width_or_rule)
    return jnp.where(jnp.isnan(weights), jnp.nan, times)


def check_options(
    method: str, kernel: str, bandwidth: ArrayLike | str, tau: ArrayLike | None
) -> None:
    """Refuse an unknown method or kernel, and warn of options that the method has no use for."""
    one_of("method", method, METHODS)
    one_of("kernel", kernel, KERNELS)
    if tau is not None and method != "pseudo":
        warnings.warn('tau applies only to method="pseudo", and has no effect here.', stacklevel=3)
    are_defaults = kernel == "epanechnikov" and isinstance(bandwidth, str) and bandwidth == "cv"
    if not are_defaults and method not in _METHODS_THAT_SMOOTH:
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
    """Turn censored times into complete ones.

    Let s be the jumps of the Kaplan-Meier curve, f and F the kernel estimates of the lifetimes'
    density and distribution, g that of the censoring density, and G the Kaplan-Meier curve of
    censoring. The first four methods keep the deaths, and replace a censored time y by

        "density_ratio"       y f(y)/(g(y) (1 - F(y)))             (Lee's equation 5)
        "conditional_mean"    sum of later s t, over 1 - F(y)      (Lee's equation 6)
        "mean"                the mean of the later deaths         (Lee's equation 7)
        "buckley_james"       sum of later s t, over that of s     (Buckley and James, 1979)

    "ipcw" makes a death y/G(y-) and a censored time 0 (Koul, Susarla and Van Ryzin, 1981).
    "pseudo" gives each row n m - (n - 1) m_(-i), where m is the restricted mean and m_(-i) the same
    without that row (Andersen, Hansen and Klein, 2004). "density_ratio" and "mean" are biased, as
    ``jaxsurv.impute`` explains.

    Args:
        time: When each row died or was censored, (n,).
        event: 1 for a death and 0 for a censoring, (n,).
        method: One of the six names above.
        kernel: "epanechnikov", "gaussian" or "uniform", for the first two methods.
        bandwidth: A number, or the rule "cv" or "plugin", for the first two methods.
        tau: The horizon of the restricted mean, for "pseudo". By default it is the largest time.

    Returns:
        The complete times, (n,), in the input's order. A censored time whose denominator is 0 keeps
        its value. All are NaN if any value is missing or out of range.

    >>> impute(jnp.array([1.0, 2, 3, 5]), jnp.array([1, 0, 1, 0]), "mean").tolist()
    [1.0, 4.0, 3.0, 5.0]
    """
    check_options(method, kernel, bandwidth, tau)
    time = as_float(time)
    (died,) = per_row(time, event=event)
    if isinstance(bandwidth, str):
        rule, width = bandwidth, None
    else:
        rule, width = "", bandwidth
    return impute_rows(time, died, None, tau, width, None, method, kernel, rule)
