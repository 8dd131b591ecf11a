"""A draw that is NaN fails every output that rests on it, even one that is only a count."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.ConvergenceWarning")

N, REPLICATES = 20, 8
LAW = js.Exponential(0.1)


def reasons(results, output):
    """The reason for which an output failed in each cell where it did, which is every time."""
    rows = [row for row in results.failures().itertuples() if output in row.outputs.split(", ")]
    assert all(row.failures == REPLICATES for row in rows)
    return [row.reason for row in rows]


def test_a_bad_number_in_a_trial_fails_what_is_counted():
    def trial(key, rate, duration, ramp, dropout, date):
        design = js.Accrual(duration, 30, js.Exponential(dropout), ramp=[ramp, ramp], breaks=[2])
        seen = js.recruit(key, N, js.Exponential(rate), design).look(date)
        return {
            "events": seen.event.sum(),
            "first": seen.status[0],
            "early": jnp.mean(seen.time < 5),
            "enrolled": seen.enrolled.sum(),
        }

    sound = {"rate": 0.1, "duration": 12.0, "ramp": 1.0, "dropout": 0.01, "date": 20.0}
    faults = [
        ({"rate": -1.0}, "a lifetime is NaN"),
        ({"dropout": -1.0}, "a time of censoring is NaN"),
        ({"duration": -1.0}, "duration, end or ramp is negative"),
        ({"duration": 1.0}, "breaks do not rise"),
        ({"ramp": 0.0}, "ramp has no positive total"),
        ({"date": np.nan}, "the date of a look is NaN"),
    ]
    results = js.simulate(trial, [sound, *(sound | fault for fault, _ in faults)], REPLICATES)
    for output in ("events", "first", "early"):
        for (_, expected), found in zip(faults, reasons(results, output), strict=True):
            assert expected in found
    # Who has entered does not depend on the lifetimes or on dropout.
    assert reasons(results, "enrolled") == reasons(results, "events")[2:]


@pytest.mark.thorough
@pytest.mark.parametrize(
    "draw",
    [
        lambda key, v: js.sample(key, N, js.Exponential(v), js.FixedTime(5)),
        lambda key, v: js.sample(key, N, js.CompetingRisks([LAW, js.Exponential(v)])),
        lambda key, v: js.sample(key, N, js.Mixture(LAW, cure=v / 2), js.Accrual(3, 9)),
        lambda key, v: js.sample(key, N, js.PiecewiseExponential([0.1, v], [2])),
        lambda key, v: js.sample(key, N, LAW, js.RandomCensoring(js.Exponential(v))),
        lambda key, v: js.sample(key, N, LAW, js.Accrual(jnp.sqrt(v), 9)),
        lambda key, v: js.sample(key, N, LAW, x=[jnp.ones(N).at[3].set(jnp.sqrt(v))], beta=[1]),
    ],
)
def test_every_kind_of_draw_even_in_a_loop_or_an_estimator_of_the_events_alone(draw):
    def trial(key, v):
        time, event = draw(key, v)
        return {
            "events": jnp.sum(event > 0),
            "loop": jax.lax.map(lambda t: 1.0 * (t < 5), time).sum(),
            "curve": js.core.kaplan_meier(jnp.arange(1.0, N + 1), event > 0).at(3.0),
        }

    results = js.simulate(trial, {"v": [1.0, -1.0]}, REPLICATES)
    assert results.means()["failures"].tolist() == [0] * 3 + [REPLICATES] * 3


@pytest.mark.thorough
def test_events_that_never_come_fail_a_count_but_not_what_was_decided_without_them():
    def trial(key):
        subjects = js.recruit(key, N, [js.Mixture(LAW, cure=0.5)] * 2, block=2)
        early, never = subjects.look(events=2), subjects.look(events=N)
        first, last = (js.core.logrank(s.time, s.event, s.arm) for s in (early, never))
        return {
            "count": never.event.sum(),
            "early": early.event.sum(),
            "missed": jnp.isnan(never.date),
            "stopped": (first.p_value <= 1) | (last.p_value < 0.05),
        }

    results = js.simulate(trial, replicates=REPLICATES)
    assert reasons(results, "count") == ["the events were never reached"]
    assert results.replicates[["early", "missed", "stopped"]].mean().tolist() == [2, 1, 1]
