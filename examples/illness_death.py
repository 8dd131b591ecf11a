"""A trial with two end points: progression-free survival, and overall survival with three looks.

Progression-free survival is tested once, after 220 events. Overall survival can be claimed only if
that test succeeds, so the chance of any false claim is at most 2.5%. Times are in months.
"""

import jax
import jax.numpy as jnp

import jaxsurv as js

DESIGN = js.Accrual(duration=24, dropout=js.Exponential(0.004))
DEATHS = [160, 240, 320]
BOUNDS = js.boundaries([0.5, 0.75, 1], alpha=0.025, spending="obrien_fleming").efficacy


def illness_death(hazard_ratio: float) -> js.MultiState:
    transitions = {
        ("stable", "progressed"): js.Exponential(0.09 * hazard_ratio),
        ("stable", "dead"): js.Exponential(0.02 * hazard_ratio),
        ("progressed", "dead"): js.Weibull(shape=1.3, scale=12),
    }
    return js.MultiState(transitions, clock="reset")


def trial(key: jax.Array, hazard_ratio: float) -> dict[str, jax.Array]:
    arms = [illness_death(1.0), illness_death(hazard_ratio)]
    history = js.recruit(key, 500, arms, DESIGN, block=4)
    pfs = history.time_to("progressed", "dead").look(events=220)
    pfs_wins = js.core.logrank(pfs.time, pfs.event, pfs.arm).p_longer < 0.025
    survival, going, stops = history.time_to("dead"), pfs_wins, []
    for deaths, bound in zip(DEATHS, BOUNDS, strict=True):
        seen = survival.look(events=deaths)
        crossed = js.core.logrank(seen.time, seen.event, seen.arm).z < -bound
        stops.append(going & crossed)
        going &= ~crossed
    return {"pfs": pfs_wins, "os": jnp.stack(stops), "pfs_date": pfs.date, "last_date": seen.date}


if __name__ == "__main__":
    results = js.simulate(trial, {"hazard_ratio": [1.0, 0.65]}, replicates=5000, seed=1)
    print(results.means().to_string(index=False))
