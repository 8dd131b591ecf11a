"""A shared gamma frailty, fitted by its marginal likelihood (Clayton 1978).

The members of a cluster share a factor on their hazard, with mean 1 and variance v. It integrates
out in closed form. The columns have shape (clusters, members), so the model's "row" is a cluster.
"""

import jax
import jax.numpy as jnp

import jaxsurv as js

MEMBERS = 4
TRUTH = {"effect": -0.5, "variance": 0.5, "rate": 0.2, "shape": 1.5}


def cluster(params, time, event, arm):
    cumulative = params["rate"] * time ** params["shape"] * jnp.exp(params["effect"] * arm)
    log_hazard = jnp.log(params["shape"] * cumulative / time)
    v, earlier_deaths = params["variance"], jnp.cumsum(event) - event
    deaths = jnp.sum(event * (log_hazard + jnp.log1p(v * earlier_deaths)))
    return deaths - (1 / v + jnp.sum(event)) * jnp.log1p(v * jnp.sum(cumulative))


start = {"effect": 0.0, "variance": 1.0, "rate": 0.1, "shape": 1.0}
model = js.Model(loglik=cluster, start=start, positive=["variance", "rate", "shape"])


def trial(key, clusters):
    for_arm, for_frailty, for_times = jax.random.split(key, 3)
    n, v = clusters * MEMBERS, TRUTH["variance"]
    arm = jax.random.bernoulli(for_arm, 0.5, (n,))
    frailty = jnp.repeat(v * jax.random.gamma(for_frailty, 1 / v, (clusters,)), MEMBERS)
    truth = js.WeibullPH(TRUTH["shape"], TRUTH["rate"] * frailty)
    time, event = js.sample(for_times, n, truth, js.FixedTime(5), x=arm, beta=TRUTH["effect"])

    fit = js.core.solve(model, *(column.reshape(-1, MEMBERS) for column in (time, event, arm)))
    estimate, se = model.unpack(fit.params), model.unpack(fit.se)
    return {name: {"estimate": estimate[name], "se": se[name]} for name in TRUTH}


if __name__ == "__main__":
    results = js.simulate(trial, {"clusters": [200]}, replicates=2000, seed=1)
    summary = results.summary(truth=TRUTH).set_index("method")
    print(summary[["failures", "bias", "empirical_se", "model_se", "coverage"]].round(3))
