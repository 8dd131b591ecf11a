"""Cox's model with estimated propensity weights: how large is the standard error?

The usual robust error takes the weights as known, and here it is much too large. The influence
function of the whole analysis allows for estimating them.
"""

import jax
import jax.numpy as jnp

import jaxsurv as js

LOG_HAZARD_RATIO = -0.4


def weighted_cox(time, event, arm, z, weights):
    """Weight each subject by one over the fitted chance of the arm that they were in."""
    b = js.core.glm(arm, z, family="binomial", weights=weights).params
    propensity = jax.nn.sigmoid(b[0] + z @ b[1:])
    chance = jnp.where(arm, propensity, 1 - propensity)
    return js.core.cox(time, event, arm, weights=weights / chance)


def trial(key, n):
    for_z, for_arm, for_luck, for_loss = jax.random.split(key, 4)
    z = jax.random.normal(for_z, (n, 2))
    arm = jax.random.bernoulli(for_arm, jax.nn.sigmoid(z @ jnp.array([-0.5, -0.4])))

    # Health is standard normal, so minus the log of its tail is standard exponential. If all were
    # given one arm their lives would be exponential, and so the marginal hazard ratio is known.
    health = z @ jnp.array([0.64, 0.48]) + 0.6 * jax.random.normal(for_luck, (n,))
    life = -js.core.normal_log_survival(health) / (0.1 * jnp.exp(LOG_HAZARD_RATIO * arm))
    loss = jax.random.uniform(for_loss, (n,), maxval=30)
    data = jnp.minimum(life, loss), life <= loss, arm, z

    return {
        "Influence": js.core.influence(weighted_cox, *data),
        "Weights taken as known": weighted_cox(*data, weights=1.0),
    }


results = js.simulate(trial, {"n": [500]}, replicates=2000, seed=1)
summary = results.summary(truth=LOG_HAZARD_RATIO)
print(summary[["method", "bias", "empirical_se", "model_se", "coverage", "failures"]].round(3))
