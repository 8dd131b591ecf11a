"""The power of trials with looks, with a user's weights, and with uneven entry."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxsurv as js
from tests.support import close, reference

RATE = np.log(2) / 12
# Both arms are piecewise, as in test_power.py, so that the two files share compiled code.
ARMS = [js.PiecewiseExponential([RATE, ratio * RATE], [4]) for ratio in (1, 0.6)]
DROPOUT = js.Exponential(-np.log(0.95) / 12)
OPEN, BY_DATE = js.Accrual(30, dropout=DROPOUT), js.Accrual(30, 40, DROPOUT)
ONE_SIDED = {"alpha": 0.025, "sides": 1}
EVENTS = {"events": [160, 240, 320]}


def test_three_looks_against_rpacts_simulation():
    plan = js.power(ARMS, OPEN, n=500, looks=EVENTS, **ONE_SIDED)
    # These are from 10,000 replicates of bench/looks.R's trial, in rpact 3.3.4.
    close(plan.power, 0.855, 0, 0.01)
    close(plan.looks["reject"], [0.104, 0.379, 0.372], 0, 0.01)
    close(plan.looks["date"], [23.8, 30.8, 39.9], 0, 0.2)
    close(plan.boundaries.efficacy, js.boundaries([0.5, 0.75, 1]).efficacy, 1e-8)
    close(plan.expected_events(plan.looks["date"])["events"], EVENTS["events"], 1e-8)


def test_futility_and_the_expected_size_against_rpacts_simulation():
    case = reference("sequential")["trial"]
    bounds = js.boundaries([0.5, 0.75, 1], futility=case["futility"])
    design = js.Accrual(30, dropout=DROPOUT, events=320)
    plan = pickle.loads(pickle.dumps(js.power(ARMS, design, n=500, looks=bounds)))
    close(plan.looks["reject"], case["reject"], 0, 0.01)
    close(plan.looks["futile"], [*case["futile"], 0], 0, 0.01)
    close(plan.expected, [case["n"], case["events"], case["end"]], 0.005)
    assert "One-sided log-rank test at 2.5%" in repr(plan)


def test_the_ways_of_placing_looks_agree_and_one_look_is_none():
    plan = js.power(ARMS, BY_DATE, n=500, looks=3)
    by_dates = js.power(ARMS, OPEN, n=500, looks={"dates": plan.looks["date"].tolist()})
    close(by_dates.looks, plan.looks, 1e-6)
    close(plan.looks["events"], plan.events * np.array([1, 2, 3]) / 3, 1e-8)
    single = js.power(ARMS, BY_DATE, n=500)
    close(js.power(ARMS, BY_DATE, n=500, looks=1).power, single.power, 1e-10)
    assert single.looks is None
    close(single.expected, [500, single.events, 40])
    no_effect = js.power([ARMS[0]] * 2, BY_DATE, n=500, looks=3, spending="pocock")
    close(no_effect.looks["reject"].cumsum(), no_effect.boundaries.alpha_spent, 1e-6)


def test_a_design_that_ends_first_under_runs():
    plan = js.power(ARMS, js.Accrual(30, 38, DROPOUT), n=500, looks=EVENTS, **ONE_SIDED)
    assert plan.end == 38
    close(plan.looks["fraction"], [0.5, 0.75, plan.events / 320], 1e-7)


def test_it_solves_for_n_and_for_the_end():
    rule = {"looks": [0.5, 1], "futility": 0.0, **ONE_SIDED}
    plan = js.power(ARMS, BY_DATE, power=0.9, **rule)
    assert js.power(ARMS, BY_DATE, n=plan.n - 1, **rule).power < 0.9 <= plan.power
    close(js.power(ARMS, OPEN, n=plan.n, power=plan.power, **rule).end, 40, 1e-6)
    n, curve = plan.plot(Figure().subplots()).lines[0].get_data()
    close(np.interp(300, n, curve), js.power(ARMS, BY_DATE, n=300, **rule).power, 1e-4)


def test_a_small_proportional_effect_needs_the_inflation_of_the_bounds():
    arms = [js.PiecewiseExponential([rate, rate], [4]) for rate in (RATE, 0.999 * RATE)]
    single = js.power(arms, BY_DATE, power=0.9, **ONE_SIDED)
    looks = {"looks": [0.4, 0.7, 1], "futility": "obrien_fleming"}
    plan = js.power(arms, BY_DATE, power=0.9, **looks, **ONE_SIDED)
    close(plan.n / single.n, reference("sequential")["bounds"]["spent_futility"]["inflation"], 1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"looks": [0.5, 0.4, 1]}, "fractions must rise"),
        ({"looks": [160, 240, 320]}, "must end with 1"),
        ({"looks": {"event": [100]}}, "Did you mean 'events'"),
        ({"looks": {"events": [0.5, 1]}}, "events must be a whole number"),
        ({"looks": {"dates": [20, 30]}}, "the design has end = 40"),
        ({"looks": {"events": [400, 450]}}, "ends at 40, before the last of the interim"),
        ({"looks": EVENTS, "n": None, "power": 0.9}, "need n alone"),
        ({"looks": 2, "futility": "pocock", **ONE_SIDED}, "needs the power that was planned"),
        ({"looks": js.boundaries([0.5, 1]), "alpha": 0.01}, "have their own alpha"),
        ({"spending": "pocock"}, "for a trial with looks="),
        ({"estimator": "cox", "time_weight": lambda s: s}, "time_weight does not apply"),
    ],
)
def test_bad_looks_are_named(arguments, message):
    with pytest.raises(js.InputError, match=message):
        js.power(ARMS, BY_DATE, **{"n": 500} | arguments)


def test_looks_are_refused_under_grad():
    with pytest.raises(js.InputError, match="looks cannot be planned under"):
        jax.grad(lambda n: js.power(ARMS, BY_DATE, n=n, looks=2).power)(500.0)


@pytest.mark.thorough
def test_events_under_uneven_entry_against_rpact():
    case = reference("sequential")["accrual"]
    design = js.Accrual(24, end=30, ramp=[5, 10, 15], breaks=[3, 9])
    plan = js.power([js.Exponential(0.05), js.Exponential(0.035)], design, n=300)
    table = plan.expected_events(case["dates"])
    close(table["events"], case["events"], 1e-7)
    close(table["enrolled"], [10, 45, 165, 300], 1e-12)


EXPONENT = 1.0


@pytest.mark.thorough
def test_a_users_weight_in_a_plan_is_read_afresh(monkeypatch):
    def weight(s):
        return (1 - s) ** EXPONENT

    for exponent in (1.0, 2.0):
        monkeypatch.setitem(globals(), "EXPONENT", exponent)
        expected = js.power(ARMS, BY_DATE, n=300, gamma=exponent).power
        close(js.power(ARMS, BY_DATE, n=300, time_weight=weight).power, expected, 1e-9)


def modest_after_2(s, t, curve):
    return (t > 2) / jnp.maximum(s, curve(12))


@pytest.mark.thorough
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("test", ["weighted", "cox"])
def test_other_tests_with_looks_against_20_000_trials(test):
    options = {"time_weight": modest_after_2} if test == "weighted" else {"estimator": "cox"}
    plan = js.power(ARMS, BY_DATE, n=500, looks=[0.6, 1], futility=1, **options, **ONE_SIDED)

    def z_of(s):
        if test == "weighted":
            return js.core.logrank(s.time, s.event, s.arm, **options).z
        fit = js.core.cox(s.time, s.event, s.arm)
        return fit.params[0] / fit.se_model[0]

    def trial(key):
        final = js.recruit(key, 500, ARMS, BY_DATE, block=2)
        stop = plan.boundaries.decide([-z_of(final.look(date)) for date in plan.looks["date"]])
        return {"reject": stop.reject_at, "futile": stop.futile}

    means = js.simulate(trial, replicates=20_000, seed=1).means()["mean"]
    close(means, [*plan.looks["reject"], plan.looks["futile"][0]], 0, 0.015)
