"""Models that the tests of this folder share."""

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

import jaxsurv as js


def boxcox_row(params, time, event, x):
    """Johnson's likelihood, as docs/own-estimators.md has it."""
    power, sigma = params["lambda"], params["sigma"]
    z = (js.core.boxcox(time, power) - params["mu"] - x @ params["beta"]) / sigma
    log_density = norm.logpdf(z) - jnp.log(sigma) + (power - 1) * jnp.log(time)
    return jnp.where(event, log_density, js.core.normal_log_survival(z))


def boxcox(p):
    start = {"lambda": 0.0, "mu": 0.0, "beta": jnp.zeros(p), "sigma": 1.0}
    return js.Model(loglik=boxcox_row, start=start, positive=["sigma"])


def weibull_row(params, time, event, x, entry=None):
    """As in a textbook, with a power that is 0 for whoever enters at 0."""
    scale = jnp.exp(params["a"] + x @ params["b"])
    cumulative = (time / scale) ** params["shape"]
    log_hazard = jnp.log(params["shape"] * cumulative / time)
    before_entry = 0.0 if entry is None else (entry / scale) ** params["shape"]
    return event * log_hazard - cumulative + before_entry


def weibull_score(params, time, event, x):
    return jax.grad(weibull_row)(params, time, event, x)


WEIBULL_START = {"a": 0.0, "b": [0.0, 0.0], "shape": 1.0}
WEIBULL = js.Model(loglik=weibull_row, start=WEIBULL_START, positive=["shape"])
WEIBULL_SCORE = js.Model(equations=weibull_score, start=WEIBULL_START, positive=["shape"])


def logistic_row(params, y, x):
    return x * (y - jax.nn.sigmoid(x @ params["beta"]))


def poisson_row(params, y, x, exposure=1.0):
    return x * (y - exposure * jnp.exp(x @ params["beta"]))


LOGISTIC = js.Model(equations=logistic_row, start={"beta": jnp.zeros(3)})
POISSON = js.Model(equations=poisson_row, start={"beta": jnp.zeros(3)})
