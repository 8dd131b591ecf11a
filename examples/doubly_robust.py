"""A doubly robust difference in restricted means, with the error of all three of its models.

It is consistent if either the propensity model or the outcome model is right. A wrong model here
sees only the size of the confounder z, and not its sign.
"""

import jax
import jax.numpy as jnp

import jaxsurv as js

TAU = 8.0


def restricted_mean(log_rate):  # of an exponential life
    return -jnp.expm1(-TAU * jnp.exp(log_rate)) / jnp.exp(log_rate)


def difference(time, event, arm, z, weights, wrong):
    for_arm = abs(z) if wrong in ("propensity", "both") else z
    for_life = abs(z) if wrong in ("outcome", "both") else z
    a = js.core.glm(arm, for_arm, family="binomial", weights=weights).params
    b = js.core.fit(time, event, [arm, for_life], family="exponential", weights=weights).params
    censoring = js.core.kaplan_meier(time, event, weights=weights, censoring=True)

    propensity = jax.nn.sigmoid(a[0] + a[1] * for_arm)
    control, treated = (restricted_mean(b[0] + b[1] * given + b[2] * for_life) for given in (0, 1))
    # Those whose restricted life was seen stand in for those who were censored before it ended.
    lived = jnp.minimum(time, TAU)
    seen = (event | (time >= TAU)) / censoring.at(lived)
    correction = jnp.where(
        arm, (lived - treated) / propensity, (control - lived) / (1 - propensity)
    )
    return jnp.average(treated - control + seen * correction, weights=weights)


def trial(key, n, wrong):
    for_z, for_arm, for_times = jax.random.split(key, 3)
    z = jax.random.uniform(for_z, (n,), minval=-2, maxval=2)
    arm = jax.random.bernoulli(for_arm, jax.nn.sigmoid(0.6 * z))
    life, design = js.Exponential(0.1), js.RandomCensoring(js.Exponential(0.04))
    time, event = js.sample(for_times, n, life, design, x=[arm, z], beta=[-0.5, 0.7])
    return {"Doubly robust": js.core.influence(difference, time, event, arm, z, wrong=wrong)}


# The true difference is an average over z, which a fine grid gives.
log_rate = jnp.log(0.1) + 0.7 * jnp.linspace(-1.999, 1.999, 2000)
truth = float(jnp.mean(restricted_mean(log_rate - 0.5) - restricted_mean(log_rate)))

grid = {"n": [500], "wrong": ["neither", "propensity", "outcome", "both"]}
results = js.simulate(trial, grid, replicates=2000, seed=1)
summary = results.summary(truth=truth)
print(summary[["wrong", "bias", "empirical_se", "model_se", "coverage", "failures"]].round(3))
