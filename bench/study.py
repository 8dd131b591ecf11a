"""An ordinary study, as a user would write it. study.R is the same one. It prints each mean."""

import jax
import jax.numpy as jnp

import jaxsurv as js


def trial(key: jax.Array, n: int) -> dict[str, jax.Array]:
    for_arm, for_age, for_times = jax.random.split(key, 3)
    x = jnp.column_stack(
        [jax.random.bernoulli(for_arm, 0.5, (n,)), jax.random.normal(for_age, (n,))]
    )
    loss = js.RandomCensoring(js.Exponential(0.3))
    time, event = js.sample(for_times, n, js.Weibull(1.5), loss, x=x, beta=[0.4, -0.2])
    cox, aft = js.core.cox(time, event, x), js.core.fit(time, event, x, family="loglogistic")
    return {
        "cox": cox.params[0],
        "cox_se": cox.se_model[0],
        "aft": aft.params[1],
        "aft_se": aft.se_model[1],
    }


results = js.simulate(trial, {"n": [50, 100, 200, 300, 500]}, replicates=1000, seed=1)
print(
    results.means()
    .sort_values(["n", "output"])
    .to_csv(columns=["mean", "mean_mcse"], header=False, index=False)
)
