"""A trial with three looks, as in looks.R and looks.cpp. It prints the power at each look."""

import math

import jax

import jaxsurv as js

RATE = math.log(2) / 12
TRUTHS = [js.Exponential(RATE), js.PiecewiseExponential([RATE, 0.6 * RATE], breaks=[4])]
DESIGN = js.Accrual(duration=30, dropout=js.Exponential(-math.log(0.95) / 12))
EVENTS = [160, 240, 320]
BOUNDS = js.boundaries([0.5, 0.75, 1], alpha=0.025, spending="obrien_fleming")


def trial(key: jax.Array) -> dict[str, jax.typing.ArrayLike]:
    subjects = js.recruit(key, 500, TRUTHS, DESIGN, block=2)
    seen = [subjects.look(events=events) for events in EVENTS]
    z = [-js.core.logrank(s.time, s.event, s.arm).z for s in seen]
    return {"stop": BOUNDS.decide(z).reject_at}


means = js.simulate(trial, replicates=100_000, seed=1).means()
print(means.to_csv(columns=["mean", "mean_mcse"], header=False, index=False))
