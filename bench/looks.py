"""A trial with three looks. looks.R is the same one. It prints the power at each look."""

import math

import jax
import jax.numpy as jnp

import jaxsurv as js

RATE = math.log(2) / 12
TRUTHS = [js.Exponential(RATE), js.PiecewiseExponential([RATE, 0.6 * RATE], breaks=[4])]
DESIGN = js.Accrual(duration=30, dropout=js.Exponential(-math.log(0.95) / 12))
BOUNDS = {160: 2.962588, 240: 2.359018, 320: 2.014084}  # O'Brien-Fleming-type, one-sided 2.5%


def trial(key: jax.Array) -> dict[str, jax.Array]:
    subjects = js.recruit(key, 500, TRUTHS, DESIGN, block=2)
    going, stops = jnp.array(True), []
    for events, bound in BOUNDS.items():
        seen = subjects.look(events=events)
        crossed = js.core.logrank(seen.time, seen.event, seen.arm).z < -bound
        stops.append(going & crossed)
        going &= ~crossed
    return {"stop": jnp.stack(stops)}


means = js.simulate(trial, replicates=100_000, seed=1).means()
print(means.to_csv(columns=["mean", "mean_mcse"], header=False, index=False))
