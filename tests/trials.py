"""Small trials that other processes can import."""

import jax
import jax.numpy as jnp

import jaxsurv as js

GRID = {"n": [20], "rate": [0.5, 2.0]}


def rate_trial(key, n, rate):
    time, event = js.sample(key, n, js.Exponential(rate), js.FixedTime(2.0))
    estimate, times = event.sum() / time.sum(), jnp.linspace(0, 2, 5)
    curve = js.Curve(times, jnp.exp(-estimate * times), jnp.exp(-rate * times))
    return {"estimate": estimate, "se": event.sum() ** 0.5 / time.sum(), "curve": curve}


def fit_trial(key, n, rate):
    time, event = js.sample(key, n, js.Exponential(rate), js.FixedTime(4.0))
    fit = js.core.fit(time, event, family="weibull")
    return {
        "draw": jax.random.bits(key, dtype="uint32"),
        "estimate": fit.params[0],
        "se": fit.se_sandwich[0],
    }


def failing_trial(key, n):
    time, event = js.sample(key, n, js.Exponential(), js.FixedTime(0.2))
    return {"estimate": js.core.fit(time, event, family="exponential").params[0]}
