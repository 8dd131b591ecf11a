"""The excess hazard of a disease, when the cause of each death is unknown.

A patient's hazard is that of the general population, which life tables give, plus the disease's
(Esteve et al. 1990). A Weibull model of all the deaths dilutes the effect of the treatment.
"""

import jax
import jax.numpy as jnp

import jaxsurv as js

EFFECT = -0.5  # of the treatment, on the log of the excess hazard
AGEING = 0.09  # the yearly rise in the log of the population's hazard


def background(age):
    return 2.5e-5 * jnp.exp(AGEING * age)


def row(params, time, event, arm, age):
    cumulative = jnp.exp(params["effect"] * arm) * (time / params["scale"]) ** params["shape"]
    excess = params["shape"] * cumulative / time
    # The population's cumulative hazard holds no parameter, so it is left out.
    return event * jnp.log(background(age + time) + excess) - cumulative


start = {"effect": 0.0, "scale": 5.0, "shape": 1.0}
model = js.Model(loglik=row, start=start, positive=["scale", "shape"])


def trial(key, n):
    for_arm, for_age, for_disease, for_other = jax.random.split(key, 4)
    arm = jax.random.bernoulli(for_arm, 0.5, (n,))
    age = jax.random.uniform(for_age, (n,), minval=55, maxval=90)
    of_disease, _ = js.sample(for_disease, n, js.WeibullPH(0.8, 0.15), x=arm, beta=EFFECT)
    of_other, _ = js.sample(for_other, n, js.Gompertz(background(age), AGEING))
    life = jnp.minimum(of_disease, of_other)
    time, event = jnp.minimum(life, 8.0), life < 8.0

    excess = js.core.solve(model, time, event, arm, age)
    overall = js.core.fit(time, event, arm, family="weibull_ph")
    return {
        "excess": {"estimate": excess.params[0], "se": excess.se[0]},
        "all causes": {"estimate": overall.params[1], "se": overall.se[1]},
    }


if __name__ == "__main__":
    results = js.simulate(trial, {"n": [1000]}, replicates=2000, seed=1)
    summary = results.summary(truth=EFFECT).set_index("method")
    print(summary[["failures", "bias", "empirical_se", "model_se", "coverage"]].round(3))
