"""The bias from switching: some controls start the new treatment when their disease progresses.

The treatment multiplies the hazard of death by 0.6, before progression and after it. Only the last
of these four Cox models allows for the fact that those who switch are the ones who are more ill.
"""

import math

import jax

import jaxsurv as js

EFFECT = math.log(0.6)
RATES = {("stable", "progressed"): 0.1, ("stable", "dead"): 0.02, ("progressed", "dead"): 0.08}
TRUTH = js.MultiState({transition: js.Exponential(rate) for transition, rate in RATES.items()})
BETA = {("stable", "dead"): EFFECT, ("progressed", "dead"): EFFECT}


def trial(key: jax.Array, switching: float) -> dict[str, object]:
    for_arm, for_switch, for_history = jax.random.split(key, 3)
    arm = jax.random.bernoulli(for_arm, 0.5, (400,))
    would_switch = jax.random.bernoulli(for_switch, switching, (400,))
    treated = js.Changing([arm, arm | would_switch], after="progressed")
    rows = js.sample(for_history, 400, TRUTH, js.FixedTime(36), x=treated, beta=BETA)
    randomised, current = arm[rows.id], rows.x[:, 0]

    def cox(x: jax.Array, used: jax.Array, strata: jax.Array | None = None) -> object:
        dead = rows.enters("dead")
        return js.core.cox(rows.stop, dead, x, entry=rows.start, weights=used, strata=strata)

    return {
        "As randomised": cox(randomised, rows.weights),
        "Censored at the switch": cox(randomised, rows.weights & (current == randomised)),
        "As treated": cox(current, rows.weights),
        "As treated, by state": cox(current, rows.weights, strata=rows.state),
    }


if __name__ == "__main__":
    results = js.simulate(trial, {"switching": [0.0, 0.3, 0.6]}, replicates=1000, seed=1)
    columns = ["switching", "method", "bias", "bias_mcse", "coverage"]
    print(results.summary(truth=EFFECT)[columns].round(3).to_string(index=False))
