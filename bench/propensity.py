"""Cox's model with estimated propensity weights. propensity.R is the same study.

It prints the mean estimate and its standard error, which allows for estimating the weights.
"""

import jax
import jax.numpy as jnp

import jaxsurv as js


def weighted_cox(
    time: jax.Array, event: jax.Array, arm: jax.Array, z: jax.Array, weights: jax.Array
) -> jax.Array:
    b = js.core.glm(arm, z, family="binomial", weights=weights).params
    propensity = jax.nn.sigmoid(b[0] + z @ b[1:])
    chance = jnp.where(arm, propensity, 1 - propensity)
    return js.core.cox(time, event, arm, weights=weights / chance).params[0]


def trial(key: jax.Array, n: int) -> dict[str, jax.Array]:
    for_z, for_arm, for_times = jax.random.split(key, 3)
    z = jax.random.normal(for_z, (n, 2))
    arm = jax.random.bernoulli(for_arm, jax.nn.sigmoid(z @ jnp.array([0.5, 0.4])))
    time, event = js.sample(
        for_times, n, js.Exponential(0.1), js.FixedTime(10), x=[arm, z], beta=[-0.5, 0.6, 0.4]
    )
    found = js.core.influence(weighted_cox, time, event, arm, z)
    return {"estimate": found.estimate, "se": found.se}


summary = js.simulate(trial, {"n": [500]}, replicates=2000, seed=1).summary()
for measure in ("mean", "model_se"):
    print(summary.to_csv(columns=[measure, f"{measure}_mcse"], header=False, index=False))
