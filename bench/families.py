"""Families as a user would write them from a textbook."""

from typing import Any

import jax.numpy as jnp
from jax.scipy.stats import norm

import jaxsurv as js


def power(t: Any, eta: Any, shape: Any) -> Any:
    return (t / jnp.exp(eta)) ** shape


HAND_WRITTEN = {
    "loglogistic": js.Family(
        "log-logistic",
        lambda t, eta, k: jnp.log(k / t * power(t, eta, k)) - 2 * jnp.log1p(power(t, eta, k)),
        lambda t, eta, k: -jnp.log1p(power(t, eta, k)),
        {"shape": 1.0},
        positive=["shape"],
    ),
    "lognormal": js.Family(
        "log-normal",
        lambda t, eta, sigma: norm.logpdf(jnp.log(t), eta, sigma) - jnp.log(t),
        lambda t, eta, sigma: norm.logsf(jnp.log(t), eta, sigma),
        {"sigma": 1.0},
        positive=["sigma"],
    ),
}
