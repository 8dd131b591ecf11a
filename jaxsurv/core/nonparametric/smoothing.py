"""Kernel estimates weighted by Kaplan-Meier jumps (Lee's equations 3 and 4), and bandwidths."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.core.nonparametric.kaplan_meier import ProductLimit
from jaxsurv.core.nonparametric.kernel_sums import KERNELS, kernel_sum, pair_sum, takes_every_pair
from jaxsurv.core.nonparametric.risk_sets import ratio
from jaxsurv.core.numerics.special import as_float, log
from jaxsurv.core.routines import routine
from jaxsurv.errors import one_of

_CANDIDATES = np.geomspace(0.005, 1.1, 40)  # as shares of the range of the times


class Smoothed(NamedTuple):
    """Kernel estimates at the requested times. The hazard is NaN where 1 - F is 0."""

    density: Array
    distribution: Array
    hazard: Array


def negligible(like: Array) -> float:
    """The size below which a kernel sum of probabilities is rounding error."""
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
    """f(t) = sum s K((t - y)/h)/h, F(t) = sum s W((t - y)/h), and the hazard f/(1 - F).

    For censored data the points and masses are ``curve.time`` and ``curve.jumps()``; for complete
    data the mass is 1/n. ``reflect`` folds the mass that falls below 0 back above it.

    >>> float(smooth(jnp.array([1.0]), jnp.array([1.0]), 1.0, 0.5).density[0])
    1.5
    """
    one_of("kernel", kernel, KERNELS)
    points = as_float(points)
    t, h = jnp.asarray(at, points.dtype), jnp.asarray(bandwidth, points.dtype)
    weight = jnp.broadcast_to(jnp.asarray(mass, points.dtype), points.shape)

    def total(order: int, sign: int) -> Array:
        direct = kernel_sum(t, points, weight, h, kernel, order)
        if not reflect:
            return direct
        return jnp.where(
            t < 0, 0.0, direct + sign * kernel_sum(-t, points, weight, h, kernel, order)
        )

    density, distribution = jnp.maximum(total(0, 1), 0.0) / h, jnp.clip(total(-1, -1), 0.0, 1.0)
    left = 1 - distribution
    hazard = jnp.where(left > negligible(left), ratio(density, left), jnp.nan)
    return Smoothed(density, distribution, hazard)


@routine("kernel")
def cross_validated_bandwidth(
    curve: ProductLimit, *, kernel: str = "epanechnikov", candidates: ArrayLike | None = None
) -> Array:
    """The candidate that maximises sum ln f_(-i)(y_i) over all rows; else the largest.

    Rows tied with y_i are left out with it, or ties would drive the bandwidth to 0. The default
    candidates are 40 geometric steps from 0.005 to 1.1 times the range, so the unit is irrelevant.
    """
    one_of("kernel", kernel, KERNELS)
    rows, mass, last = curve.events + curve.censored, curve.jumps(), curve.last_time()
    time = jnp.minimum(curve.time, last)
    if candidates is None:
        span = last - jnp.min(jnp.where(rows > 0, time, jnp.inf))
        candidates = jnp.where(span > 0, span, jnp.abs(last)) * jnp.asarray(_CANDIDATES, time.dtype)
    widths = jnp.asarray(candidates, time.dtype)

    def score(h: Array) -> Array:
        others = kernel_sum(time, time, mass, h, kernel, 0) - KERNELS[kernel].peak * mass
        terms = log(jnp.where(others > negligible(time), others, 0.0)) - jnp.log(h)
        return jnp.sum(rows * jnp.where(rows > 0, terms, 0.0))

    together = 4 if takes_every_pair(time, time) else None  # they share each pair's distance
    scores = lax.map(score, widths, batch_size=together)
    best = jnp.where(jnp.max(scores) > -jnp.inf, widths[jnp.argmax(scores)], jnp.max(widths))
    return jnp.where(jnp.isnan(mass[0]), jnp.nan, best)


@routine("kernel", "target")
def plug_in_bandwidth(
    points: ArrayLike,
    mass: ArrayLike | None = None,
    size: ArrayLike | None = None,
    *,
    kernel: str = "epanechnikov",
    target: str = "density",
) -> Array:
    """The two-stage plug-in bandwidth for the "density" or the "distribution" function.

    The optimum depends on psi_r, the integral of f^(r) f. A normal reference gives psi four orders
    higher, and each of two Gaussian pilot estimates steps down by two (Wand and Jones; Polansky and
    Baker). ``size`` is the effective number of observations, by default 1/sum(share^2).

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
    y = jnp.minimum(y, jnp.max(jnp.where(share > 0, y, -jnp.inf)))
    y = y - jnp.sum(share * y)
    spread = jnp.sqrt(jnp.sum(share * y**2) * n / (n - 1))
    y, lowest = y / spread, 4 if target == "density" else 2

    top = lowest + 4
    psi = (-1) ** (top // 2) * math.factorial(top) / math.factorial(top // 2)
    psi = psi / (2 ** (top + 1) * math.sqrt(math.pi))
    for r in (lowest + 2, lowest):
        peak = (-1) ** (r // 2) * math.prod(range(1, r, 2)) * KERNELS["gaussian"].peak
        pilot = (-2 * peak / (psi * n)) ** (1 / (r + 3))
        psi = pair_sum(y, share, pilot, r) / pilot ** (r + 1)
    k = KERNELS[kernel]
    constant = k.roughness if target == "density" else -k.asymmetry
    return spread * (constant / (k.variance**2 * psi * n)) ** (1 / (lowest + 1))


def curve_bandwidth(curve: ProductLimit, rule: str, kernel: str, target: str = "density") -> Array:
    """The bandwidth that ``rule``, "cv" or "plugin", gives for a Kaplan-Meier curve."""
    one_of("bandwidth rule", rule, ["cv", "plugin"])
    if rule == "cv":
        return cross_validated_bandwidth(curve, kernel=kernel)
    mass = curve.jumps()
    size = jnp.sum(mass) ** 2 / jnp.sum(ratio(mass**2, curve.events))
    return plug_in_bandwidth(curve.time, mass, size, kernel=kernel, target=target)
