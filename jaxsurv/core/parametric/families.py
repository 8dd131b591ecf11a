"""The built-in families. ``y`` is ln t where a family sets ``log_time``."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.numerics.special import (
    LOG_SQRT_2PI,
    exprel,
    inverse_exprel,
    normal_inverse_log_survival,
    normal_log_survival,
    softplus,
)
from jaxsurv.core.parametric.family import BUILT_IN, Family

_LONGER = "A positive coefficient means longer life"
MULTIPLIES_TIME = f"{_LONGER}: exp(coefficient) multiplies the time."
MULTIPLIES_HAZARD = (
    "A positive coefficient means shorter life: exp(coefficient) multiplies the hazard."
)


def _normal_log_density(z: Array) -> Array:
    return -0.5 * z * z - LOG_SQRT_2PI


def _deaths(y: Array, event: Array, weight: Array) -> tuple[Array, Array, Array]:
    """Each death's share of them all, and the deaths' mean and standard deviation.

    A few deaths may be close by chance, so no row is left more than six deviations above the mean.
    """
    share = jnp.where(event, weight, 0.0)
    share = share * (1 / jnp.sum(share))
    mean = jnp.sum(share * y)
    variance = jnp.sum(share * (y - mean) ** 2)
    spread = jnp.sqrt(jnp.where(variance > 1e-20, variance, 1.0))
    return (
        share,
        mean,
        jnp.maximum(spread, (jnp.max(jnp.where(weight > 0, y, -jnp.inf)) - mean) / 6),
    )


def location_and_spread(y: Array, event: Array, weight: Array) -> tuple[Array, Array]:
    """A rough mean and standard deviation of the lifetimes, for starting values.

    The deaths' mean is moved up as far as the censored rows would move a Weibull fit.
    """
    _, mean, spread = _deaths(y, event, weight)
    spread *= 1 + 0.4 * jnp.sum(jnp.where(event, 0.0, weight)) / jnp.sum(weight)
    exposure = weight * jnp.exp(jnp.minimum((y - mean) * (1 / (0.8 * spread)), 4.0))
    ratio = jnp.sum(exposure) / jnp.sum(jnp.where(event, exposure, 0.0))
    return mean + 0.7 * spread * jnp.log(ratio), spread


def _weibull_start(y: Array, event: Array, weight: Array) -> tuple[Array, Array]:
    """One Newton step on sigma's profile equation, and then eta, which has a closed form."""
    _, mean, spread = _deaths(y, event, weight)
    y, sigma = y - mean, 0.85 * spread

    def exposure(sigma: Array) -> Array:
        return weight * jnp.exp(jnp.minimum(y * (1 / sigma), 30.0))

    total, first, second = (jnp.sum(exposure(sigma) * y**k) for k in range(3))
    tilted = first / total
    step = (tilted - sigma) / (1 + (second / total - tilted**2) / sigma**2)
    sigma += jnp.maximum(step, -0.5 * sigma)
    deaths = jnp.sum(jnp.where(event, weight, 0.0))
    return mean + sigma * jnp.log(jnp.sum(exposure(sigma)) / deaths), sigma


def _loglogistic_start(y: Array, event: Array, weight: Array) -> tuple[Array, Array]:
    mean, spread = location_and_spread(y, event, weight)
    return mean, spread * math.sqrt(3) / math.pi


def log_rate(t: Array, event: Array, weight: Array) -> Array:
    return jnp.log(jnp.sum(jnp.where(event, weight, 0.0)) / jnp.sum(weight * t))


def _accelerated(
    name: str,
    log_density: Callable[[Array], Array],
    log_survival: Callable[[Array], Array],
    inverse: Callable[[Array], Array],
    **more: Any,
) -> Family:
    """ln T = eta + sigma Z, for a standard Z with those functions."""
    return Family(
        name,
        lambda y, eta, sigma: log_density((y - eta) * (1 / sigma)) - jnp.log(sigma) - y,
        lambda y, eta, sigma: log_survival((y - eta) * (1 / sigma)),
        {"sigma": 1.0},
        positive=["sigma"],
        meaning=MULTIPLIES_TIME,
        log_time=True,
        inverse=lambda log_s, eta, sigma: eta + sigma * inverse(log_s),
        rescale=lambda log_c, eta, sigma: (eta + log_c, sigma),
        **more,
    )


def boxcox_residual(y: Array, eta: Array, lam: Array, sigma: Array) -> Array:
    """(t^(lam) - eta)/sigma, from y = ln t."""
    return (y * exprel(lam * y) - eta) * (1 / sigma)


def _boxcox_start(y: Array, event: Array, weight: Array) -> tuple[Array | float, ...]:
    """To first order, lambda = -skewness/(3 sd) of ln t makes the transform symmetric."""
    share, mean, spread = _deaths(y, event, weight)
    skewness = jnp.sum(share * (y - mean) ** 3) / spread**3
    observed = jnp.sum(jnp.where(event, weight, 0.0)) / jnp.sum(weight)
    lam = jnp.clip(-skewness / 3, -0.5, 0.5) * (0.9 * observed / jnp.maximum(spread, 0.2))
    mean, sigma = location_and_spread(y * exprel(lam * y), event, weight)
    return mean, lam, sigma


def _boxcox_rescale(log_c: Array, eta: Array, lam: Array, sigma: Array) -> tuple[Array, ...]:
    """(c t)^(lam) = c^lam t^(lam) + c^(lam)."""
    factor = jnp.exp(lam * log_c)
    overflowed = jnp.isinf(factor)  # keeps an infinite result from turning into NaN
    shifted = jnp.where(overflowed, factor, factor * eta + log_c * exprel(lam * log_c))
    return shifted, lam, factor * sigma


# Johnson's likelihoods (5) and (9): the transformed time is normal with mean eta.
BOXCOX = Family(
    "boxcox",
    lambda y, eta, lam, sigma: (
        _normal_log_density(boxcox_residual(y, eta, lam, sigma)) - jnp.log(sigma) + (lam - 1) * y
    ),
    lambda y, eta, lam, sigma: normal_log_survival(boxcox_residual(y, eta, lam, sigma)),
    {"lambda": 0.0, "sigma": 1.0},
    positive=["sigma"],
    meaning=f"{_LONGER}: it is added to the transformed time.",
    log_time=True,
    start=_boxcox_start,
    inverse=lambda log_s, eta, lam, sigma: inverse_exprel(
        eta + sigma * normal_inverse_log_survival(log_s), lam
    ),
    rescale=_boxcox_rescale,
    leading=1,
)

# The hazard is exp(eta).
EXPONENTIAL = Family(
    "exponential",
    lambda t, eta: eta - t * jnp.exp(eta),
    lambda t, eta: -t * jnp.exp(eta),
    support="nonnegative",
    meaning=MULTIPLIES_HAZARD,
    start=lambda t, event, weight: (log_rate(t, event, weight),),
    inverse=lambda log_s, eta: -log_s * jnp.exp(-eta),
    rescale=lambda log_c, eta: (eta - log_c,),
    derived=lambda eta: {"rate": jnp.exp(eta)},
    mean=lambda eta: jnp.exp(-eta),
)

# The hazard is A exp(alpha t), with A = exp(eta).
GOMPERTZ = Family(
    "gompertz",
    lambda t, eta, alpha: eta + alpha * t - jnp.exp(eta) * t * exprel(alpha * t),
    lambda t, eta, alpha: -jnp.exp(eta) * t * exprel(alpha * t),
    {"alpha": 0.0},
    support="nonnegative",
    meaning=MULTIPLIES_HAZARD,
    start=lambda t, event, weight: (log_rate(t, event, weight), 0.0),
    inverse=lambda log_s, eta, alpha: inverse_exprel(-log_s * jnp.exp(-eta), alpha),
    rescale=lambda log_c, eta, alpha: (eta - log_c, alpha * jnp.exp(-log_c)),
    derived=lambda eta, alpha: {"A": jnp.exp(eta)},
)

WEIBULL = _accelerated(
    "weibull",
    lambda z: z - jnp.exp(z),
    lambda z: -jnp.exp(z),
    lambda log_s: jnp.log(-log_s),
    start=_weibull_start,
    derived=lambda eta, sigma: {"shape": 1 / sigma, "scale": jnp.exp(eta)},
)


def _weibull_ph_start(y: Array, event: Array, weight: Array) -> tuple[Array, Array]:
    eta, sigma = _weibull_start(y, event, weight)
    return -eta / sigma, 1 / sigma


# The cumulative hazard is exp(eta) t^shape.
WEIBULL_PH = Family(
    "weibull_ph",
    lambda y, eta, shape: eta + shape * y - jnp.exp(eta + shape * y) + jnp.log(shape) - y,
    lambda y, eta, shape: -jnp.exp(eta + shape * y),
    {"shape": 1.0},
    positive=["shape"],
    meaning=MULTIPLIES_HAZARD,
    log_time=True,
    start=_weibull_ph_start,
    inverse=lambda log_s, eta, shape: (jnp.log(-log_s) - eta) / shape,
    rescale=lambda log_c, eta, shape: (eta - shape * log_c, shape),
    derived=lambda eta, shape: {"rate": jnp.exp(eta), "scale": jnp.exp(-eta / shape)},
)

LOGNORMAL = _accelerated(
    "lognormal",
    _normal_log_density,
    normal_log_survival,
    normal_inverse_log_survival,
    start=location_and_spread,
    derived=lambda eta, sigma: {"median": jnp.exp(eta)},
    mean=lambda eta, sigma: jnp.exp(eta + 0.5 * sigma**2),
)

LOGLOGISTIC = _accelerated(
    "loglogistic",
    lambda z: z - 2 * softplus(z),
    lambda z: -softplus(z),
    lambda log_s: jnp.log(jnp.expm1(-log_s)),
    start=_loglogistic_start,
    derived=lambda eta, sigma: {"shape": 1 / sigma, "scale": jnp.exp(eta)},
    mean=lambda eta, sigma: jnp.where(sigma < 1, jnp.exp(eta) / jnp.sinc(sigma), jnp.inf),
)

# Tobin's model: the time itself is normal with mean eta.
NORMAL = Family(
    "normal",
    lambda t, eta, sigma: _normal_log_density((t - eta) * (1 / sigma)) - jnp.log(sigma),
    lambda t, eta, sigma: normal_log_survival((t - eta) * (1 / sigma)),
    {"sigma": 1.0},
    positive=["sigma"],
    support="real",
    meaning=f"{_LONGER}: it is added to the time.",
    start=location_and_spread,
    inverse=lambda log_s, eta, sigma: eta + sigma * normal_inverse_log_survival(log_s),
    rescale=lambda log_c, eta, sigma: (eta * jnp.exp(log_c), sigma * jnp.exp(log_c)),
    mean=lambda eta, sigma: eta,
)

LOGISTIC = Family(
    "logistic",
    lambda t, eta, sigma: (t - eta) / sigma - 2 * softplus((t - eta) / sigma) - jnp.log(sigma),
    lambda t, eta, sigma: -softplus((t - eta) / sigma),
    {"sigma": 1.0},
    positive=["sigma"],
    support="real",
    meaning=NORMAL.meaning,
    start=_loglogistic_start,
    inverse=lambda log_s, eta, sigma: eta + sigma * jnp.log(jnp.expm1(-log_s)),
    rescale=NORMAL.rescale,
    mean=NORMAL.mean,
)

_FAMILIES = [BOXCOX, EXPONENTIAL, GOMPERTZ, WEIBULL, WEIBULL_PH, LOGNORMAL, LOGLOGISTIC]
_FAMILIES += [NORMAL, LOGISTIC]
BUILT_IN.update({family.name: family for family in _FAMILIES})
