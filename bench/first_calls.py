"""How long the first call of an ordinary trial takes, against that of a plain Cox trial."""

import os
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import random

import jaxsurv as js
from bench.processes import in_new_process
from jaxsurv.core.estimate import Estimate

N = 200


def _cox(key: jax.Array, x: jax.Array, frailty: jax.Array | float = 1.0) -> Estimate:
    truth, beta = js.WeibullPH(1.5, 0.1 * frailty), jnp.full(x.shape[1], 0.1)
    return js.core.cox(*js.sample(key, N, truth, js.FixedTime(5), x=x, beta=beta), x)


def _plain(keys: jax.Array, covariates: int = 1) -> jax.Array:
    return _cox(keys[0], random.normal(keys[1], (N, covariates))).params[0]


def _frailty(keys: jax.Array) -> jax.Array:
    frailty = random.gamma(keys[2], 2.0, (N,)) / 2
    return _cox(keys[0], random.normal(keys[1], (N, 1)), frailty).params[0]


def _beta(keys: jax.Array) -> jax.Array:
    return _cox(keys[0], random.beta(keys[1], 2.0, 3.0, (N, 1))).params[0]


def _truncated(keys: jax.Array) -> jax.Array:
    return _cox(keys[0], random.truncated_normal(keys[1], -1.0, 2.0, (N, 1))).params[0]


def _correlated(keys: jax.Array) -> jax.Array:
    x = random.multivariate_normal(keys[1], jnp.zeros(3), 0.5 + 0.5 * jnp.eye(3), (N,))
    return _cox(keys[0], x).params[0]


def _solve(keys: jax.Array) -> jax.Array:
    fit = _cox(keys[0], random.normal(keys[1], (N, 3)))
    return fit.params @ jnp.linalg.solve(fit.cov_model, fit.params)


def _thirty_fits(keys: jax.Array) -> jax.Array:
    return jnp.stack([_plain(random.split(key)) for key in random.split(keys[0], 30)])


TRIALS: dict[str, Callable[[jax.Array], jax.Array]] = {
    "plain": _plain,
    "a gamma frailty": _frailty,
    "a beta covariate": _beta,
    "a truncated normal": _truncated,
    "a multivariate normal": _correlated,
    "a small solve": _solve,
    "16 covariates": lambda keys: _plain(keys, 16),
    "30 covariates": lambda keys: _plain(keys, 30),
    "30 data sets and fits": _thirty_fits,
}


def first_call(name: str) -> tuple[float, list[str]]:
    """The seconds for 100 replicates with no cache, once all is imported, and what ran them."""
    os.environ["JAXSURV_CACHE"] = "off"
    _ = js.simulate, js.sample, js.core.cox, jax.devices()
    started = time.perf_counter()
    results = js.simulate(lambda key: {"y": TRIALS[name](random.split(key, 3))}, None, 100)
    return time.perf_counter() - started, results.info["backends"]


def first_calls() -> dict[str, str]:
    """Each trial in new processes, in turns, and the best of three."""
    rounds = [{name: in_new_process(first_call, name) for name in TRIALS} for _ in range(3)]
    best = {name: min(times[name] for times in rounds) for name in TRIALS}
    plain, _ = best.pop("plain")
    lines = {f"First call of a plain Cox trial, n = {N}, empty cache": f"{plain:.1f} s"}
    for name, (seconds, backends) in best.items():
        lines[f"The same with {name}"] = f"time x{seconds / plain:.1f}, in {' and '.join(backends)}"
    return lines
