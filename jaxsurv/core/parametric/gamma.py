"""The generalised gamma family in Prentice's form, and the gamma. ``y`` is ln t."""

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.numerics import log_gamma
from jaxsurv.core.parametric.families import MULTIPLIES_TIME, location_and_spread
from jaxsurv.core.parametric.family import BUILT_IN, Made


def _log_density(y: Array, eta: Array, sigma: Array, q: Array) -> Array:
    return log_gamma.log_density((y - eta) * (1 / sigma), q) - jnp.log(sigma) - y


def _log_survival(y: Array, eta: Array, sigma: Array, q: Array) -> Array:
    return log_gamma.log_survival((y - eta) * (1 / sigma), q)


def _start(y: Array, event: Array, weight: Array) -> tuple[Array | float, ...]:
    """Between the log-normal and the Weibull."""
    mean, spread = location_and_spread(y, event, weight)
    return mean + 0.2 * spread, 0.95 * spread, 0.4


def _gamma_start(y: Array, event: Array, weight: Array) -> tuple[Array, Array]:
    """For shape a, ln T has a variance near 1/a + 1/a^2, and a mean near eta + ln a - 1/(2a)."""
    mean, spread = location_and_spread(y, event, weight)
    shape = (1 + jnp.sqrt(1 + 4 * spread**2)) / (2 * spread**2)
    return mean - jnp.log(shape) + 0.5 / shape, shape


def _as_generalised(eta: Array, shape: Array) -> tuple[Array, Array, Array]:
    return eta + jnp.log(shape), shape**-0.5, shape**-0.5


# ln T = eta + sigma W. Q = 0 is the log-normal, Q = 1 the Weibull, and Q = sigma the gamma.
GENGAMMA = Made(
    "gengamma",
    _log_density,
    _log_survival,
    {"sigma": 1.0, "Q": 0.0},
    positive=["sigma"],
    meaning=MULTIPLIES_TIME,
    log_time=True,
    costly=True,
    start=_start,
    rescale=lambda log_c, eta, sigma, q: (eta + log_c, sigma, q),
    mean=lambda eta, sigma, q: jnp.exp(eta) * log_gamma.mean_of_exp(sigma, q),
)

# The scale is exp(eta).
GAMMA = Made(
    "gamma",
    lambda y, eta, shape: _log_density(y, *_as_generalised(eta, shape)),
    lambda y, eta, shape: _log_survival(y, *_as_generalised(eta, shape)),
    {"shape": 1.0},
    positive=["shape"],
    meaning=MULTIPLIES_TIME,
    log_time=True,
    costly=True,
    start=_gamma_start,
    rescale=lambda log_c, eta, shape: (eta + log_c, shape),
    derived=lambda eta, shape: {"scale": jnp.exp(eta), "rate": jnp.exp(-eta)},
    mean=lambda eta, shape: shape * jnp.exp(eta),
)

BUILT_IN.update({family.name: family for family in (GENGAMMA, GAMMA)})
