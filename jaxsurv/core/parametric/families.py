"""The built-in families that have closed forms, each with its formula and its starting values.

``eta`` is the linear predictor, and ``y`` is ln t where a family sets ``log_time``. The density is
always that of T, so such a family's ln f ends in the Jacobian's term, ``- y``. Lawless (2003) gives
these models and their likelihoods.

A product with ``1 / sigma`` stands for a division, which would be made once for every row.
Users' pickled families refer to the functions here by name, the private ones included.
"""

import math
from collections.abc import Callable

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


# Starting values. They only save iterations, so their constants are rules of thumb.


def _deaths(y: Array, event: Array, weight: Array) -> tuple[Array, Array, Array]:
    """Each row's share of the deaths' weight, and the deaths' mean and standard deviation."""
    death_weight = jnp.where(event, weight, 0.0)
    share = death_weight * (1 / jnp.sum(death_weight))
    mean = jnp.sum(share * y)
    variance = jnp.sum(share * (y - mean) ** 2)
    spread = jnp.sqrt(jnp.where(variance > 1e-20, variance, 1.0))
    # A few deaths may be close by chance, so no row is left over six deviations above the mean.
    latest = jnp.max(jnp.where(weight > 0, y, -jnp.inf))
    return share, mean, jnp.maximum(spread, (latest - mean) / 6)


def location_and_spread(y: Array, event: Array, weight: Array) -> tuple[Array, Array]:
    """A rough mean and standard deviation of the lifetimes, for starting values.

    Censoring hides the long lives, so the deaths alone are too early and too close together. Their
    spread is widened with the censored share, and their mean is moved up about as far as the
    censored rows would move a Weibull fit.
    """
    _, mean, spread = _deaths(y, event, weight)
    spread *= 1 + 0.4 * jnp.sum(jnp.where(event, 0.0, weight)) / jnp.sum(weight)
    # A Weibull's sigma is about 0.8 deviations of ln T. The cap keeps one late row from deciding.
    exposure = weight * jnp.exp(jnp.minimum((y - mean) * (1 / (0.8 * spread)), 4.0))
    all_to_deaths = jnp.sum(exposure) / jnp.sum(jnp.where(event, exposure, 0.0))
    return mean + 0.7 * spread * jnp.log(all_to_deaths), spread


def _weibull_start(y: Array, event: Array, weight: Array) -> tuple[Array, Array]:
    """One Newton step on sigma's profile equation, and then eta, which has a closed form.

    With y measured from the deaths' mean, that equation says that sigma is the mean of y under
    weights proportional to exp(y/sigma).
    """
    _, mean, spread = _deaths(y, event, weight)
    centred = y - mean
    sigma = 0.85 * spread
    exposure = weight * jnp.exp(jnp.minimum(centred * (1 / sigma), 30.0))
    total, first, second = (jnp.sum(exposure * centred**k) for k in range(3))
    tilted_mean = first / total
    tilted_variance = second / total - tilted_mean**2
    step = (tilted_mean - sigma) / (1 + tilted_variance / sigma**2)
    new_sigma = sigma + jnp.maximum(step, -0.5 * sigma)  # It must stay positive.
    # The total exposure at the new sigma follows from its first two derivatives in 1/sigma.
    change = 1 / new_sigma - 1 / sigma
    growth = change * (tilted_mean + 0.5 * change * tilted_variance)
    deaths = jnp.sum(jnp.where(event, weight, 0.0))
    return mean + new_sigma * (jnp.log(total / deaths) + growth), new_sigma


def _weibull_ph_start(y: Array, event: Array, weight: Array) -> tuple[Array, Array]:
    eta, sigma = _weibull_start(y, event, weight)
    return -eta / sigma, 1 / sigma


def _loglogistic_start(y: Array, event: Array, weight: Array) -> tuple[Array, Array]:
    """The standard logistic has a standard deviation of pi/sqrt(3)."""
    mean, spread = location_and_spread(y, event, weight)
    return mean, spread * math.sqrt(3) / math.pi


def log_rate(t: Array, event: Array, weight: Array) -> Array:
    """ln(deaths/exposure), which is the estimate of a constant log hazard."""
    return jnp.log(jnp.sum(jnp.where(event, weight, 0.0)) / jnp.sum(weight * t))


def _boxcox_start(y: Array, event: Array, weight: Array) -> tuple[Array, Array, Array]:
    """To first order, lambda = -skewness/(3 sd) of ln t makes the transform symmetric.

    Censoring skews the deaths by itself, so lambda is shrunk to 0 by the share that is observed.
    """
    share, mean, spread = _deaths(y, event, weight)
    skewness = jnp.sum(share * (y - mean) ** 3) / spread**3
    observed = jnp.sum(jnp.where(event, weight, 0.0)) / jnp.sum(weight)
    lam = jnp.clip(-skewness / 3, -0.5, 0.5) * (0.9 * observed / jnp.maximum(spread, 0.2))
    eta, sigma = location_and_spread(y * exprel(lam * y), event, weight)
    return eta, lam, sigma


# The families.


def _accelerated(
    name: str,
    log_density: Callable[[Array], Array],
    log_survival: Callable[[Array], Array],
    inverse: Callable[[Array], Array],
    *,
    start: Callable[[Array, Array, Array], tuple[Array, Array]],
    derived: Callable[[Array, Array], dict[str, Array]],
    mean: Callable[[Array, Array], Array] | None = None,
) -> Family:
    """The accelerated failure time model ln T = eta + sigma Z.

    The first three functions are ln f, ln S and the inverse of ln S for the standard variable Z.
    The keywords are passed to ``Family``.
    """
    return Family(
        name,
        log_density=lambda y, eta, sigma: log_density((y - eta) * (1 / sigma)) - jnp.log(sigma) - y,
        log_survival=lambda y, eta, sigma: log_survival((y - eta) * (1 / sigma)),
        parameters={"sigma": 1.0},
        positive=["sigma"],
        meaning=MULTIPLIES_TIME,
        log_time=True,
        start=start,
        inverse=lambda log_s, eta, sigma: eta + sigma * inverse(log_s),
        rescale=lambda log_c, eta, sigma: (eta + log_c, sigma),
        derived=derived,
        mean=mean,
    )


def boxcox_residual(y: Array, eta: Array, lam: Array, sigma: Array) -> Array:
    """(t^(lam) - eta)/sigma from y = ln t, where t^(lam) is the transform (t^lam - 1)/lam."""
    return (y * exprel(lam * y) - eta) * (1 / sigma)


def _boxcox_rescale(log_c: Array, eta: Array, lam: Array, sigma: Array) -> tuple[Array, ...]:
    """A change of unit is linear in the transformed time: (c t)^(lam) = c^lam t^(lam) + c^(lam)."""
    factor = jnp.exp(lam * log_c)
    overflowed = jnp.isinf(factor)  # An infinite result must not turn into inf - inf, or NaN.
    new_eta = jnp.where(overflowed, factor, factor * eta + log_c * exprel(lam * log_c))
    return new_eta, lam, factor * sigma


# Box and Cox (1964): (T^lambda - 1)/lambda is normal, with mean eta and deviation sigma. With
# censoring, these are Johnson's likelihoods (5) and (9). The Jacobian is t^(lambda - 1).
BOXCOX = Family(
    "boxcox",
    log_density=lambda y, eta, lam, sigma: (
        _normal_log_density(boxcox_residual(y, eta, lam, sigma)) - jnp.log(sigma) + (lam - 1) * y
    ),
    log_survival=lambda y, eta, lam, sigma: normal_log_survival(
        boxcox_residual(y, eta, lam, sigma)
    ),
    parameters={"lambda": 0.0, "sigma": 1.0},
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

# The hazard is the constant exp(eta), so S(t) = exp(-t exp(eta)).
EXPONENTIAL = Family(
    "exponential",
    log_density=lambda t, eta: eta - t * jnp.exp(eta),
    log_survival=lambda t, eta: -t * jnp.exp(eta),
    support="nonnegative",
    meaning=MULTIPLIES_HAZARD,
    start=lambda t, event, weight: (log_rate(t, event, weight),),
    inverse=lambda log_s, eta: -log_s * jnp.exp(-eta),
    rescale=lambda log_c, eta: (eta - log_c,),
    derived=lambda eta: {"rate": jnp.exp(eta)},
    mean=lambda eta: jnp.exp(-eta),
)

# Gompertz (1825): the hazard is A exp(alpha t), with A = exp(eta), so that
# ln S(t) = -A (exp(alpha t) - 1)/alpha. If alpha is negative, a share never dies.
GOMPERTZ = Family(
    "gompertz",
    log_density=lambda t, eta, alpha: eta + alpha * t - jnp.exp(eta) * t * exprel(alpha * t),
    log_survival=lambda t, eta, alpha: -jnp.exp(eta) * t * exprel(alpha * t),
    parameters={"alpha": 0.0},
    support="nonnegative",
    meaning=MULTIPLIES_HAZARD,
    start=lambda t, event, weight: (log_rate(t, event, weight), 0.0),
    inverse=lambda log_s, eta, alpha: inverse_exprel(-log_s * jnp.exp(-eta), alpha),
    rescale=lambda log_c, eta, alpha: (eta - log_c, alpha * jnp.exp(-log_c)),
    derived=lambda eta, alpha: {"A": jnp.exp(eta)},
)

# Weibull (1951): S(t) = exp(-(t/scale)^shape), with scale = exp(eta) and shape = 1/sigma. Then Z
# has the extreme-value law, with S(z) = exp(-e^z).
WEIBULL = _accelerated(
    "weibull",
    log_density=lambda z: z - jnp.exp(z),
    log_survival=lambda z: -jnp.exp(z),
    inverse=lambda log_s: jnp.log(-log_s),
    start=_weibull_start,
    derived=lambda eta, sigma: {"shape": 1 / sigma, "scale": jnp.exp(eta)},
)

# The same law with proportional hazards: S(t) = exp(-exp(eta) t^shape).
WEIBULL_PH = Family(
    "weibull_ph",
    log_density=lambda y, eta, shape: (
        eta + shape * y - jnp.exp(eta + shape * y) + jnp.log(shape) - y
    ),
    log_survival=lambda y, eta, shape: -jnp.exp(eta + shape * y),
    parameters={"shape": 1.0},
    positive=["shape"],
    meaning=MULTIPLIES_HAZARD,
    log_time=True,
    start=_weibull_ph_start,
    inverse=lambda log_s, eta, shape: (jnp.log(-log_s) - eta) / shape,
    rescale=lambda log_c, eta, shape: (eta - shape * log_c, shape),
    derived=lambda eta, shape: {"rate": jnp.exp(eta), "scale": jnp.exp(-eta / shape)},
)

# Z is standard normal, so S(t) = 1 - Phi((ln t - eta)/sigma).
LOGNORMAL = _accelerated(
    "lognormal",
    log_density=_normal_log_density,
    log_survival=normal_log_survival,
    inverse=normal_inverse_log_survival,
    start=location_and_spread,
    derived=lambda eta, sigma: {"median": jnp.exp(eta)},
    mean=lambda eta, sigma: jnp.exp(eta + 0.5 * sigma**2),
)

# Bennett (1983): S(t) = 1/(1 + (t/scale)^shape), with scale = exp(eta) and shape = 1/sigma. Then Z
# is logistic. The mean is scale (pi sigma)/sin(pi sigma), if sigma is below 1.
LOGLOGISTIC = _accelerated(
    "loglogistic",
    log_density=lambda z: z - 2 * softplus(z),
    log_survival=lambda z: -softplus(z),
    inverse=lambda log_s: jnp.log(jnp.expm1(-log_s)),
    start=_loglogistic_start,
    derived=lambda eta, sigma: {"shape": 1 / sigma, "scale": jnp.exp(eta)},
    mean=lambda eta, sigma: jnp.where(sigma < 1, jnp.exp(eta) / jnp.sinc(sigma), jnp.inf),
)

# Tobin (1958): the time itself is normal, so S(t) = 1 - Phi((t - eta)/sigma).
NORMAL = Family(
    "normal",
    log_density=lambda t, eta, sigma: _normal_log_density((t - eta) * (1 / sigma)) - jnp.log(sigma),
    log_survival=lambda t, eta, sigma: normal_log_survival((t - eta) * (1 / sigma)),
    parameters={"sigma": 1.0},
    positive=["sigma"],
    support="real",
    meaning=f"{_LONGER}: it is added to the time.",
    start=location_and_spread,
    inverse=lambda log_s, eta, sigma: eta + sigma * normal_inverse_log_survival(log_s),
    rescale=lambda log_c, eta, sigma: (eta * jnp.exp(log_c), sigma * jnp.exp(log_c)),
    mean=lambda eta, sigma: eta,
)

# The time itself is logistic, so S(t) = 1/(1 + exp((t - eta)/sigma)).
LOGISTIC = Family(
    "logistic",
    log_density=lambda t, eta, sigma: (
        (t - eta) / sigma - 2 * softplus((t - eta) / sigma) - jnp.log(sigma)
    ),
    log_survival=lambda t, eta, sigma: -softplus((t - eta) / sigma),
    parameters={"sigma": 1.0},
    positive=["sigma"],
    support="real",
    meaning=NORMAL.meaning,
    start=_loglogistic_start,
    inverse=lambda log_s, eta, sigma: eta + sigma * jnp.log(jnp.expm1(-log_s)),
    rescale=NORMAL.rescale,
    mean=NORMAL.mean,
)

_FAMILIES = [
    BOXCOX,
    EXPONENTIAL,
    GOMPERTZ,
    WEIBULL,
    WEIBULL_PH,
    LOGNORMAL,
    LOGLOGISTIC,
    NORMAL,
    LOGISTIC,
]
BUILT_IN.update({family.name: family for family in _FAMILIES})
