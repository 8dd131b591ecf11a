"""Power and its derivatives."""

import pickle

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxsurv as js
from bench.theory import arms, power_errors
from tests.support import close, reference

CASE = reference("regression-limits")["trial"]
DELAYED = [js.PiecewiseExponential(CASE[arm], CASE["breaks"]) for arm in ("control", "treated")]
DESIGN = js.Accrual(CASE["duration"], CASE["end"], js.Exponential(CASE["dropout"]))


def test_a_delayed_effect_against_200_000_trials():
    plan = js.power(DELAYED, DESIGN, n=CASE["n"])
    close(plan.power, CASE["power"], 0, 0.004)
    close(plan.events, CASE["events"], 0, 0.1)
    assert f"{plan.power:.4f}" in repr(pickle.loads(pickle.dumps(plan)))


def test_proportional_hazards_against_rpact(compilations):
    js.power(DELAYED, DESIGN, n=1)
    with compilations() as count:
        for case in reference("power"):
            design = js.Accrual(24, case["end"], js.Exponential(-np.log(0.9) / 12))
            plan = js.power(
                arms(case["ratio"], case["ratio"]), design, n=case["n"], alpha=0.025, sides=1
            )
            close(plan.events, case["events"], 1e-7)
            close(plan.power, case["power"], 0, 0.005)
    assert count() == 0


@pytest.mark.parametrize("test", ["logrank", "cox"])
def test_schoenfelds_events_for_a_small_effect_and_the_level_for_none(test):
    plan = js.power(
        arms(0.999, 0.999), DESIGN, power=0.9, alpha=0.025, sides=1, ratio=[1, 2], test=test
    )
    z = stats.norm.ppf(0.975) + stats.norm.ppf(0.9)
    close(plan.events, z**2 / (2 / 9 * np.log(0.999) ** 2), 1e-3)
    close(js.power(arms(1, 1), DESIGN, n=300, ratio=[1, 2], test=test).power, 0.05, 1e-8)


def test_it_solves_for_n_for_the_end_and_for_the_date_of_a_number_of_events():
    n = js.power(DELAYED, DESIGN, power=0.9).n
    assert js.power(DELAYED, DESIGN, n=n - 1).power < 0.9 <= js.power(DELAYED, DESIGN, n=n).power
    open_ended = js.Accrual(30, dropout=DESIGN.dropout)
    plan = js.power(DELAYED, open_ended, n=500, power=js.power(DELAYED, DESIGN, n=500).power)
    close(plan.end, 40, 1e-8)
    close(
        js.power(DELAYED, js.Accrual(30, dropout=DESIGN.dropout, events=320), n=500).events,
        320,
        1e-9,
    )

    table, rate = plan.expected_events([0, 15, 40]), 0.062
    control = 250 / 30 * 0.058 / rate * (15 + np.expm1(-15 * rate) / rate)
    close(table[["enrolled", "events_0"]][:2], [[0, 0], [250, control]], 1e-9)
    close(table["events"][2], plan.events, 1e-8)
    n, curve = plan.plot(Figure().subplots()).lines[0].get_data()
    close(np.interp(300, n, curve), js.power(DELAYED, DESIGN, n=300).power, 1e-4)


@pytest.mark.thorough
def test_power_against_20_000_trials_in_each_design(thorough):
    sizes = [(200, 2.0), (200, 1.0), (400, 0.5)] if thorough else [(200, 2.0)]
    errors = power_errors(sizes, [28.0, 40.0] if thorough else [28.0], 20_000)
    assert np.abs(errors).max() < 0.015


@pytest.mark.thorough
def test_wald_tests_of_a_family_with_a_covariate_against_simulation():
    truth, design, n = js.LogNormal(0, 1), js.FixedTime(3), 400

    def trial(key):
        for_x, for_times = jax.random.split(key)
        x = jax.random.normal(for_x, (n,))
        fit = js.core.fit(
            *js.sample(for_times, n, truth, design, x=x, beta=0.12), x, family="exponential"
        )
        return {
            kind: {"estimate": fit.params[1], "se": getattr(fit, f"se_{kind}")[1]}
            for kind in ("model", "sandwich")
        }

    for row in js.simulate(trial, None, 10_000, seed=1).summary().itertuples():
        plan = js.power(
            truth, design, n=n, x=stats.norm(), beta=0.12, test="exponential", cov=row.method
        )
        close(plan.power, row.power, 0, 0.015)


def power_of(v):
    truths = [js.Weibull(v[0], 20), js.PiecewiseExponential([0.05, v[1]], [v[2]])]
    return js.power(
        truths,
        js.Accrual(v[3], v[4], js.Exponential(v[5]), v[6]),
        n=v[7],
        ratio=[1, v[8]],
        gamma=v[9],
    ).power


def error_of(model):
    def error(v):
        design = js.RandomCensoring(js.Uniform(0, v[0]), v[1])
        truth = js.Mixture(js.Weibull(v[2]), cure=v[3])
        return js.asymptotics(
            truth, design, model, x=[0, 1], shares=[1, v[4]], beta=v[5]
        ).se_sandwich[-1]

    return error


@pytest.mark.parametrize(
    ("function", "at"),
    [
        (power_of, [1.1, 0.025, 4, 24, 36, 0.01, 6, 200, 1.5, 0.5]),
        (error_of("cox"), [4, 2, 1.5, 0.2, 2, 0.5]),
        (error_of("lognormal"), [4, 2, 1.5, 0.2, 2, 0.5]),
    ],
    ids=["power", "cox", "lognormal"],
)
@pytest.mark.thorough
def test_gradients_against_finite_differences(function, at):
    at = np.array(at, float)
    expected = [(function(at + h) - function(at - h)) / (2 * h.sum()) for h in np.diag(1e-5 * at)]
    with jax.enable_x64(True):
        close(jax.grad(function)(at), expected, 1e-6)
    if function is power_of:  # as for a user who has not asked for float64
        close(jax.grad(function)(at.astype(np.float32)), expected, 2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": None}, "Give n"),
        ({"n": None, "power": 90}, "between 0 and 1"),
        ({"power": 0.999, "n": 50}, "No length of follow-up"),
        ({"truth": DELAYED[::-1], "n": None, "power": 0.8, "sides": 1}, "no effect in the test's"),
        ({"tau": 12}, "tau does not apply"),
        ({"test": "restricted_mean", "tau": 41}, "not followed past tau"),
        ({"test": "log-rank"}, "Did you mean 'logrank'"),
        ({"truth": DELAYED[0]}, "needs two truths"),
        ({"design": [js.Accrual(5, events=9), js.FixedTime(9)]}, "all must be Accruals"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(js.InputError, match=message):
        js.power(**{"truth": DELAYED, "design": DESIGN, "n": 500, **options})
