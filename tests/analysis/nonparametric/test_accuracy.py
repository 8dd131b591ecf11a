"""The Brier score and the time-dependent AUC, against riskRegression and their definitions."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import close, dataset, reference, regression_data

COHORT, TIMES = dataset("cohort"), np.array([1, 2.5, 4])
TIME, EVENT = COHORT["time"], COHORT["status"]
each_measure = pytest.mark.parametrize("name", ["brier_score", "auc"])


def risks(rows):
    return 1 - np.exp(-np.outer(np.exp(0.5 * rows["z1"] - 0.3 * rows["arm"]), 0.15 * TIMES))


RISK = risks(COHORT)


@each_measure
@pytest.mark.parametrize("case", ["scores", "tied_scores"])
def test_estimates_errors_and_intervals_match_risk_regression(name, case):
    rows = COHORT
    if case == "tied_scores":
        rows = rows.assign(time=np.ceil(2 * TIME) / 2, z1=rows["z1"].round())
    table = getattr(js, name)(rows["time"], EVENT, TIMES, risk=risks(rows))
    assert list(table) == ["time", "estimate", "se", "lower", "upper"]
    close(table.iloc[:, 1:], reference("predictions")[case][name], 1e-10)


def by_definition(name, time, event, t, risk, weights):
    def uncensored(counted):
        chance = 1.0
        for u in np.unique(time[counted & (event == 0)]):
            lost = weights @ ((time == u) & (event == 0))
            chance *= 1 - lost / (lost + weights @ (time > u))
        return chance

    cases = [w / uncensored(time < s) if s <= t else 0 for s, w in zip(time, weights, strict=True)]
    cases, controls = event * cases, weights * (time > t) / uncensored(time <= t)
    if name == "brier_score":
        return (cases @ (1 - risk) ** 2 + controls @ risk**2) / weights.sum()
    wins = (risk[:, None] > risk) + (risk[:, None] == risk) / 2
    return cases @ wins @ controls / cases.sum() / controls.sum()


@each_measure
@pytest.mark.thorough
def test_weights_and_their_derivatives_follow_the_definition_in_lanes(name):
    d, rng = regression_data(1, 40, ties=True), np.random.default_rng(1)
    time, event, risk = d["time"].to_numpy(), d["status"].to_numpy(), rng.integers(6, size=40) / 5
    weights = rng.uniform(0.5, 2, 40) * (np.arange(40) != 3)

    def score(weights):
        return getattr(js.core, name)(time, event, 3.0, risk=risk, weights=weights).estimate

    def trial(key):
        return {"score": score(weights), "slope": jax.grad(score)(jnp.asarray(weights))}

    results = js.simulate(trial, replicates=1, seed=1)
    assert "xla" not in str(results.info["backends"]).lower()
    values = [
        by_definition(name, time, event, 3.0, risk, weights + step)
        for step in (0, *1e-5 * np.eye(40), *-1e-5 * np.eye(40))
    ]
    close(results.replicates["score"], values[:1], 1e-12)
    slopes = np.subtract(values[1:41], values[41:]) / 2e-5
    close(results.replicates.filter(like="slope").iloc[0], slopes, 1e-6, 1e-10)


@each_measure
@pytest.mark.thorough
def test_a_cluster_of_copies_is_one_weighted_subject(name):
    measure, copies = getattr(js, name), 1 + np.arange(len(TIME)) % 3
    rows = np.repeat(np.arange(len(TIME)), copies)
    outcome = TIME.to_numpy()[rows], EVENT.to_numpy()[rows]
    clustered = measure(*outcome, TIMES, risk=RISK[rows], cluster=[f"P{i}" for i in rows])
    close(clustered, measure(TIME, EVENT, TIMES, survival=1 - RISK, weights=0.3 * copies), 1e-10)


def test_a_fits_table_of_curves_is_scored_as_its_numbers_are():
    rows, times = np.indices(RISK.shape).reshape(2, -1)
    curves = pd.DataFrame({"row": rows, "time": TIMES[times], "estimate": 1 - RISK.ravel()})
    expected = js.brier_score(TIME, EVENT, TIMES, survival=1 - RISK)
    close(js.brier_score(TIME, EVENT, TIMES, survival=curves[::-1]), expected, 1e-14)
    shuffled = pd.DataFrame(1 - RISK)[::-1]  # pandas' rows are matched by their index
    close(js.brier_score(TIME, EVENT, TIMES, survival=shuffled), expected, 1e-14)
    labelled = pd.DataFrame(1 - RISK, columns=TIMES).iloc[:, [1, 2, 0]]  # and columns by their time
    close(js.brier_score(TIME, EVENT, TIMES, survival=labelled), expected, 1e-14)
    for arguments, message in [
        ({"risk": curves}, "as survival="),
        ({"risk": pd.DataFrame(RISK, columns=["estimate", "lower", "upper"])}, "table of results"),
        ({"survival": js.Exponential(1.0)}, "Give the fit's predictions"),
        ({"survival": curves[3:]}, "one for each of the"),
        ({"survival": curves[curves["time"] > 1]}, "no prediction at the time 1"),
    ]:
        with pytest.raises(js.InputError, match=message):
            js.brier_score(TIME, EVENT, TIMES, **arguments)
    with pytest.warns(UserWarning, match="Did you mean risk="):
        js.brier_score(TIME, EVENT, TIMES, survival=RISK)


@pytest.mark.thorough
def test_the_kaplan_meier_curve_scores_s_times_one_less_s():
    curve = js.kaplan_meier("Surv(time, status) ~ 1", COHORT).survival(TIMES)
    chance = curve["estimate"]
    close(js.brier_score(TIME, EVENT, TIMES, survival=curve)["estimate"], chance * (1 - chance))
    close(js.auc(TIME, EVENT, TIMES, survival=curve)["estimate"], [0.5] * 3, 1e-12)


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("auc", {"risk": None}, "exactly one of"),
        ("auc", {"survival": RISK}, "exactly one of"),
        ("auc", {"risk": RISK.T}, "needs a value for each"),
        ("brier_score", {"risk": RISK[:, 0]}, "needs a value for each"),
        ("brier_score", {"risk": 100 * RISK}, "in row 0.*from 0 to 1"),
        ("auc", {"risk": TIME.mask(TIME.index == 4)}, "missing in row 4"),
        ("auc", {"times": [0, 1, 2]}, "No row has died by the time 0"),
        ("brier_score", {"times": [1, 2, TIME.max()]}, "No row is followed beyond"),
        ("auc", {"weights": 1 * (TIME < 3)}, "No row is followed beyond"),
        ("auc", {"event": EVENT + 1}, "events must be 0/1"),
        ("auc", {"cluster": 0 * EVENT}, "only one cluster"),
        ("auc", {"level": 95}, "level must lie"),
    ],
)
def test_bad_input_is_refused(name, changes, message):
    with pytest.raises(js.InputError, match=message):
        getattr(js, name)(**{"time": TIME, "event": EVENT, "times": TIMES, "risk": RISK} | changes)


@pytest.mark.thorough
def test_in_a_study_intervals_cover_and_each_failure_has_its_reason():
    def trial(key, t):
        for_arm, for_times = jax.random.split(key)
        x = 1.0 * jax.random.bernoulli(for_arm, 0.5, (300,))
        design = js.RandomCensoring(js.Uniform(0, 2))
        time, event = js.sample(for_times, 300, js.Exponential(1.0), design, x=x, beta=1.0)
        return {
            "brier": js.core.brier_score(time, event, t, survival=jnp.exp(-jnp.exp(x) * t)),
            "auc": js.core.auc(time, event, t, risk=x),
        }

    results = js.simulate(trial, {"t": [0.0, 0.6, 3.0]}, replicates=4000, seed=1)
    assert "xla" not in str(results.info["backends"]).lower()
    alive = np.exp(-np.exp([0, 1]) * 0.6)
    cases, controls = (1 - alive) / (1 - alive).sum(), alive / alive.sum()
    truths = {
        "brier": np.mean(alive * (1 - alive)),
        "auc": cases[1] * controls[0] + cases @ controls / 2,
    }
    rows = results.replicates.query("t == 0.6")
    for name, truth in truths.items():
        covers = abs(rows[f"{name}.estimate"] - truth) < 1.96 * rows[f"{name}.se"]
        assert 0.935 < covers.mean() < 0.965
    failures = results.failures()
    assert set(zip(failures["t"], failures["reason"], strict=True)) == {
        (0.0, "no row died by the time of the AUC"),
        (3.0, "no row is followed beyond the time of the score"),
    }


@pytest.mark.thorough
def test_the_core_gives_nan_for_bad_values_and_its_result_pickles():
    time, event, risk = np.arange(1.0, 5), np.array([1, 0, 1, 1]), np.array([0.8, 0.5, 0.6, 0.2])
    for arguments in [
        (time, event, 2 * risk),
        (time, 2 * event, risk),
        (time, event, np.nan * risk),
    ]:
        assert np.isnan(js.core.brier_score(*arguments[:2], 3.5, risk=arguments[2])).all()
    score = pickle.loads(pickle.dumps(js.core.brier_score(time, event, 3.5, risk=risk)))
    close(score.interval(0.9999), [0, 0.085 + 3.8906 * score.se], 1e-4)
