"""Kernel estimates weighted by Kaplan-Meier jumps (Lee's equations 3 and 4), and bandwidths."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.core.nonparametric.kaplan_meier import ProductLimit
from jaxsurv.core.nonparametric.kernel_sums import (
    INTEGRAL,
    KERNELS,
    kernel_sum,
    pair_sum,
    takes_every_pair,
)
from jaxsurv.core.nonparametric.risk_sets import ratio
from jaxsurv.core.numerics.edges import clipped
from jaxsurv.core.numerics.numpy_or_jax import Values
from jaxsurv.core.numerics.special import as_float, log
from jaxsurv.core.routines import routine
from jaxsurv.core.weight_derivatives import refusing_derivative
from jaxsurv.errors import one_of

# The bandwidths that cross-validation tries, as shares of the range of the times.
_CANDIDATES = np.geomspace(0.005, 1.1, 40)


class Smoothed(NamedTuple):
    """Kernel estimates, with a value for each of the requested times.

    Attributes:
        density: f.
        distribution: F.
        hazard: f/(1 - F). It is NaN where 1 - F is 0.
    """

    density: Array
    distribution: Array
    hazard: Array


def negligible(like: Array) -> float:
    """The size below which a kernel sum of probabilities, in that array's precision, is error."""
    return float(jnp.finfo(like.dtype).eps) ** 0.7


@routine("kernel", "reflect")
def smooth(
    at: ArrayLike,
    points: ArrayLike,
    mass: ArrayLike,
    bandwidth: ArrayLike,
    *,
    kernel: str = "epanechnikov",
    reflect: bool = False,
) -> Smoothed:
    """Estimate a density, a distribution function and a hazard by smoothing point masses.

    With masses s at the points y, a kernel K whose integral is W, and a bandwidth h,

        f(t) = sum s K((t - y)/h)/h
        F(t) = sum s W((t - y)/h)

    and the hazard is f/(1 - F). With Kaplan-Meier jumps for s, these are Lee's equations 3 and 4.

    Args:
        at: The times at which the estimates are wanted, (m,).
        points: The points y, (n,). For censored data they are ``curve.time``.
        mass: The probability at each point, (n,), or one number for all. For censored data it is
            ``curve.jumps()``, and for complete data 1/n.
        bandwidth: h, which is the half-width of the kernel, or the Gaussian's standard deviation.
        kernel: "epanechnikov", "gaussian" or "uniform".
        reflect: Whether to fold the mass that falls below 0 back above it.

    Returns:
        The ``density``, ``distribution`` and ``hazard``, each (m,).

    >>> float(smooth(jnp.array([1.0]), jnp.array([1.0]), 1.0, 0.5).density[0])
    1.5
    """
    one_of("kernel", kernel, KERNELS)
    y = as_float(points)
    t = jnp.asarray(at, y.dtype)
    h = jnp.asarray(bandwidth, y.dtype)
    masses = jnp.broadcast_to(jnp.asarray(mass, y.dtype), y.shape)

    def total(order: int, mirror_sign: int) -> Array:
        """Reflected, the density is f(t) + f(-t), and so the distribution is F(t) - F(-t)."""
        direct = kernel_sum(t, y, masses, h, kernel, order)
        if not reflect:
            return direct
        is_negative = t < 0
        mirrored = kernel_sum(-t, y, masses, h, kernel, order)
        return jnp.where(is_negative, 0.0, direct + mirror_sign * mirrored)

    density = clipped(total(0, mirror_sign=1), low=0.0) / h
    distribution = clipped(total(INTEGRAL, mirror_sign=-1), 0.0, 1.0)
    survival = 1 - distribution
    hazard = jnp.where(survival > negligible(survival), ratio(density, survival), jnp.nan)
    return Smoothed(density, distribution, hazard)


@routine("kernel")
def cross_validated_bandwidth(
    curve: ProductLimit, *, kernel: str = "epanechnikov", candidates: ArrayLike | None = None
) -> Array:
    """Choose the bandwidth of a curve's density by likelihood cross-validation.

    It maximises sum ln f_(-i)(y_i) over all rows, where f_(-i) is the density of ``smooth`` without
    the jump at y_i. So rows tied with y_i are left out with it, or ties would drive the bandwidth
    to 0.

    Args:
        curve: What ``kaplan_meier`` returned.
        kernel: "epanechnikov", "gaussian" or "uniform".
        candidates: The bandwidths to try. By default they are 40 geometric steps from 0.005 to 1.1
            times the range of the times, so that the unit of time does not matter.

    Returns:
        The best candidate. If each leaves some row with a density of 0, it is the largest. It is
        NaN if the curve is. It is a step function of the curve's weights, so a derivative in them
        is refused.
    """
    one_of("kernel", kernel, KERNELS)
    rows = curve.events + curve.censored
    mass = refusing_derivative("A cross-validated bandwidth", curve.jumps(), curve.time)
    last = curve.last_time()
    time = jnp.minimum(curve.time, last)  # finite, even in the unused slots
    if candidates is None:
        span = last - jnp.min(jnp.where(rows > 0, time, jnp.inf))
        scale = jnp.where(span > 0, span, jnp.abs(last))
        candidates = scale * jnp.asarray(_CANDIDATES, time.dtype)
    widths = jnp.asarray(candidates, time.dtype)

    def log_likelihood(h: Array) -> Array:
        from_others = kernel_sum(time, time, mass, h, kernel, 0) - KERNELS[kernel].peak * mass
        log_density = log(jnp.where(from_others > negligible(time), from_others, 0.0)) - jnp.log(h)
        return jnp.sum(rows * jnp.where(rows > 0, log_density, 0.0))

    # Candidates that are tried together share the work of finding each pair's distance.
    together = 4 if takes_every_pair(time, time) else None
    scores = lax.map(log_likelihood, widths, batch_size=together)
    best = jnp.where(jnp.max(scores) > -jnp.inf, widths[jnp.argmax(scores)], jnp.max(widths))
    return jnp.where(jnp.isnan(mass[0]), jnp.nan, best)


def _normal_psi(r: int) -> float:
    """psi_r, the integral of f^(r) f, for the standard normal density and an even r."""
    numerator = (-1) ** (r // 2) * math.factorial(r) / math.factorial(r // 2)
    return numerator / (2 ** (r + 1) * math.sqrt(math.pi))


def _estimated_psi(y: Array, share: Array, n: Array, r: int, next_psi: Array | float) -> Array:
    """A Gaussian kernel estimate of psi_r, with the pilot bandwidth that psi_(r+2) calls for."""
    derivative_at_0 = (-1) ** (r // 2) * math.prod(range(1, r, 2)) * KERNELS["gaussian"].peak
    pilot = (-2 * derivative_at_0 / (next_psi * n)) ** (1 / (r + 3))
    return pair_sum(y, share, pilot, r) / pilot ** (r + 1)


@routine("kernel", "target")
def plug_in_bandwidth(
    points: ArrayLike,
    mass: ArrayLike | None = None,
    size: ArrayLike | None = None,
    *,
    kernel: str = "epanechnikov",
    target: str = "density",
) -> Array:
    """Choose a bandwidth by the two-stage plug-in rule.

    Let psi_r be the integral of f^(r) f, and v the variance of the kernel K, whose integral is W.
    In large samples, the mean integrated squared error is least at

        h^5 = int K^2/(v^2 psi_4 n)           for the density (Wand and Jones, 1995)
        h^3 = -2 int u K W/(v^2 psi_2 n)      for the distribution (Polansky and Baker, 2000)

    A normal reference gives psi four orders higher than is needed. Each of two Gaussian pilot
    estimates then steps down by two orders.

    Args:
        points: The observations, (n,).
        mass: Their weights, (n,), which need not add up to 1. By default they are equal.
        size: The effective number of observations. By default it is 1/sum(share^2), where the
            shares are the masses divided by their sum.
        kernel: "epanechnikov", "gaussian" or "uniform".
        target: What is to be estimated: the "density" or the "distribution" function.

    Returns:
        The bandwidth, in the unit of the points.

    >>> times = jnp.array([0.1, 0.25, 0.3, 0.55, 0.7, 0.9, 1.3, 1.45, 2.2, 3.9])
    >>> round(float(plug_in_bandwidth(times, kernel="gaussian", target="distribution")), 4)
    0.6689
    """
    one_of("kernel", kernel, KERNELS)
    one_of("target", target, ["density", "distribution"])
    y = as_float(points)
    share = jnp.ones_like(y) if mass is None else jnp.asarray(mass, y.dtype)
    share = share / jnp.sum(share)
    n = 1 / jnp.sum(share**2) if size is None else jnp.asarray(size, y.dtype)

    # Standardise the points. Those with no mass may be infinite, and are first brought in.
    y = jnp.minimum(y, jnp.max(jnp.where(share > 0, y, -jnp.inf)))
    y = y - jnp.sum(share * y)
    sd = jnp.sqrt(jnp.sum(share * y**2) * n / (n - 1))
    y = y / sd

    constants = KERNELS[kernel]
    if target == "density":
        order, numerator = 4, constants.roughness
    else:
        order, numerator = 2, -constants.asymmetry
    pilot_psi = _estimated_psi(y, share, n, order + 2, _normal_psi(order + 4))
    psi = _estimated_psi(y, share, n, order, pilot_psi)
    return sd * (numerator / (constants.variance**2 * psi * n)) ** (1 / (order + 1))


def curve_bandwidth(curve: ProductLimit, rule: str, kernel: str, target: str = "density") -> Array:
    """The bandwidth that ``rule``, "cv" or "plugin", gives for a Kaplan-Meier curve."""
    one_of("bandwidth rule", rule, ["cv", "plugin"])
    if rule == "cv":
        return cross_validated_bandwidth(curve, kernel=kernel)
    # The effective number of deaths. Each of the d deaths at a time has s/d of its jump s.
    jumps = curve.jumps()
    size = jnp.sum(jumps) ** 2 / jnp.sum(ratio(jumps**2, curve.events))
    return plug_in_bandwidth(curve.time, jumps, size, kernel=kernel, target=target)


def effective_events(events: Values, squared_weights: Values) -> Values:
    """Kish's effective number of deaths at each time: (sum w)^2/sum w^2, over those who die."""
    return ratio(events**2, squared_weights)


def with_effective_events(curve: ProductLimit, effective: Array) -> ProductLimit:
    """The curve with its counts rescaled at each time to that many deaths, and the same jumps.

    The plug-in rule takes the size of the sample from the deaths, which sampling weights do not
    count.
    """
    factor = ratio(effective, curve.events)
    return curve._replace(events=factor * curve.events, at_risk=factor * curve.at_risk)
