"""Morris, White and Crowther's study. morris.R is the same one. It prints each mean estimate."""

import jax

import jaxsurv as js


def trial(key: jax.Array, gamma: float) -> dict[str, dict[str, jax.Array]]:
    for_arm, for_times = jax.random.split(key)
    x = jax.random.bernoulli(for_arm, 0.5, (300,))
    time, event = js.sample(
        for_times, 300, js.WeibullPH(gamma, 0.1), js.FixedTime(5), x=x, beta=-0.5
    )
    exponential = js.core.fit(time, event, x, family="exponential")
    weibull = js.core.fit(time, event, x, family="weibull_ph")
    cox = js.core.cox(time, event, x)
    return {
        "Exponential": {"estimate": exponential.params[1], "se": exponential.se_model[1]},
        "Weibull": {"estimate": weibull.params[1], "se": weibull.se_model[1]},
        "Cox": {"estimate": cox.params[0], "se": cox.se_model[0]},
    }


summary = js.simulate(trial, {"gamma": [1.0, 1.5]}, replicates=1600, seed=1).summary(truth=-0.5)
for measure in ("mean", "model_se"):
    print(summary.to_csv(columns=[measure, f"{measure}_mcse"], header=False, index=False))
