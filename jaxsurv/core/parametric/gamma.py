"""The generalised gamma family, and the gamma as a case of it.

``y`` is ln t. The law of the standard variable W is in ``numerics/log_gamma.py``. Users' pickled
families refer to the functions here by name.
"""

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
    """Start between the log-normal, at Q = 0, and the Weibull, at Q = 1."""
    mean, spread = location_and_spread(y, event, weight)
    return mean + 0.2 * spread, 0.95 * spread, 0.4


def _gamma_start(y: Array, event: Array, weight: Array) -> tuple[Array, Array]:
    """For shape a, ln T has a variance near 1/a + 1/a^2, and a mean near eta + ln a - 1/(2a)."""
    mean, spread = location_and_spread(y, event, weight)
    shape = (1 + jnp.sqrt(1 + 4 * spread**2)) / (2 * spread**2)
    return mean - jnp.log(shape) + 0.5 / shape, shape


def _as_generalised(eta: Array, shape: Array) -> tuple[Array, Array, Array]:
    """The generalised gamma's eta, sigma and Q that give this gamma."""
    return eta + jnp.log(shape), shape**-0.5, shape**-0.5


# Stacy's (1962) law in the form of Prentice (1974): ln T = eta + sigma W, where exp(Q W) is gamma
# with shape 1/Q^2 and mean 1. Q = 0 is the log-normal, Q = 1 the Weibull, and Q = sigma the gamma.
GENGAMMA = Made(
    "gengamma",
    log_density=_log_density,
    log_survival=_log_survival,
    parameters={"sigma": 1.0, "Q": 0.0},
    positive=["sigma"],
    meaning=MULTIPLIES_TIME,
    log_time=True,
    costly=True,
    start=_start,
    rescale=lambda log_c, eta, sigma, q: (eta + log_c, sigma, q),
    mean=lambda eta, sigma, q: jnp.exp(eta) * log_gamma.mean_of_exp(sigma, q),
)

# f(t) = t^(shape - 1) exp(-t/scale) / (Gamma(shape) scale^shape), with scale = exp(eta).
GAMMA = Made(
    "gamma",
    log_density=lambda y, eta, shape: _log_density(y, *_as_generalised(eta, shape)),
    log_survival=lambda y, eta, shape: _log_survival(y, *_as_generalised(eta, shape)),
    parameters={"shape": 1.0},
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
