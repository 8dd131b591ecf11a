"""Fractional weights give robust errors in every core estimator, and those errors are honest."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv import core
from tests.support import close, reference

R = reference("weights-and-subjects")
D = {name: np.array(values) for name, values in R["data"].items()}
ARMS = D["time"], D["status"], D["arm"]


def matches(found, expected):
    close(found, [expected["estimate"], expected["se"]])


@pytest.mark.usefixtures("x64")
def test_eight_deaths_with_weights_of_two_and_a_half():
    time, event, arm = np.arange(1.0, 9), np.ones(8), np.arange(8) % 2
    weights = np.full(8, 2.5)
    found = core.survival_difference(time, event, arm, 3.5, weights=weights)
    close(found.se, np.sqrt(0.5 * 0.5 / 4 + 0.75 * 0.25 / 4))  # two binomial shares: .331
    found = core.restricted_mean_difference(time, event, arm, 3.5, weights=weights)
    lived = np.minimum(time, 3.5)
    close(found.se, np.sqrt(lived[arm == 0].var() / 4 + lived[arm == 1].var() / 4))
    # A row's score residual is its arm less the mean at risk, at its death, less its expected part.
    gap = [np.where(time >= t, arm - arm[time >= t].mean(), 0) for t in time]
    residuals = sum(
        g * ((time == t) - 1 / np.sum(time >= t)) for g, t in zip(gap, time, strict=True)
    )
    test = core.logrank(time, event, arm, weights=weights)
    close(test.statistic, residuals.sum() ** 2 / np.sum(residuals**2))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("late", ["", "late_"])
def test_differences_against_finite_differences_in_r(late):
    given = {"weights": D["w"], "entry": D["entry"] if late else None}
    matches(core.survival_difference(*ARMS, 3.0, **given), R[f"{late}survival_difference"])
    found = core.restricted_mean_difference(*ARMS, 3.1, **given)
    matches(found, R[f"{late}restricted_mean_difference"])


@pytest.mark.usefixtures("x64")
def test_a_curves_area_and_the_curve_of_censoring():
    curve = core.kaplan_meier(*ARMS[:2], weights=D["w"], entry=D["entry"])
    matches(curve.restricted_mean(3.1), R["restricted_mean"])
    table = js.kaplan_meier("Surv(time, status) ~ 1", D, weights="w", censoring=True)
    matches(table.survival(3)[["estimate", "se"]].iloc[0], R["censoring"])


@pytest.mark.usefixtures("x64")
def test_clusters_reach_the_error_of_the_area():
    twice = [np.tile(column, 2) for column in (*ARMS[:2], np.arange(60))]
    pairs = core.kaplan_meier(*twice[:2], cluster=twice[2])
    close(pairs.restricted_mean(3.1), core.kaplan_meier(*ARMS[:2]).restricted_mean(3.1), 1e-10)


@pytest.mark.usefixtures("x64")
def test_a_robust_curve_unpacks_pickles_and_maps_as_any_other():
    curve = core.kaplan_meier(*ARMS[:2], weights=D["w"])
    assert len(curve) == len(curve._fields) == len(core.kaplan_meier(*ARMS[:2]))
    copies = pickle.loads(pickle.dumps(curve)), jax.tree.map(np.asarray, curve), curve._replace()
    for copy in copies:
        close(copy.restricted_mean(3.1), curve.restricted_mean(3.1), 1e-13)


@pytest.mark.usefixtures("x64")
def test_rank_tests_against_r():
    close(core.logrank(*ARMS, weights=D["w"]).statistic, R["logrank"]["plain"])
    given = {"weights": D["w"], "entry": D["entry"], "strata": D["stratum"], "groups": 3}
    close(core.logrank(*ARMS[:2], D["three"], **given).statistic, R["logrank"]["three"])
    combo = core.maxcombo(*ARMS, weights=D["w"])
    close(combo.z, R["maxcombo"]["z"])
    close(combo.correlation, R["maxcombo"]["correlation"])
    close(core.gray_test(D["time"], D["cause"], D["arm"], weights=D["w"]).z, R["gray_z"])


@pytest.mark.usefixtures("x64")
def test_rounding_is_no_information_when_the_groups_are_never_at_risk_together():
    time, arm = np.arange(1.0, 9), np.arange(8) // 4
    test = core.logrank(time, np.ones(8), arm, entry=4.5 * arm, weights=D["w"][:8])
    assert test.df == 0
    assert np.isnan(test.p_value)


def test_predictions_against_finite_differences_in_r():
    """From tables, which compile sooner. ``test_forms_agree`` holds the core to them."""
    fit = js.cox("Surv(time, status) ~ arm + x", D, weights="w")
    gap = fit.standardised_survival(3, "arm", difference=True)
    matches(gap[["estimate", "se"]].iloc[0], R["standardised"])
    for name, model in {
        "cox": js.cox,
        "exponential": partial(js.fit, family="exponential"),
    }.items():
        fits = [model(f"Surv(time, cause == {k}) ~ arm + x", D, weights="w") for k in (1, 2)]
        found = js.predict_incidence(fits, 3, {"arm": 1, "x": 0.5})
        matches(found[["estimate", "se"]].T, R["incidence"][name])


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_a_cox_curves_band_against_finite_differences_in_r(ties):
    fit, row = js.cox("Surv(time, status) ~ arm + x", D, ties, weights="w"), {"arm": 1, "x": 0.5}
    curve = fit.survival(3, row).iloc[0]
    se = np.log(curve["estimate"] / curve["lower"]) / 1.959963984540054
    matches([-np.log(curve["estimate"]), se], R["cox_hazard"][ties])
    for cov in ("sandwich", "jackknife"):  # one row's mean is that row's curve, by other code
        curve, mean = (
            fit.survival(3, row, cov=cov),
            fit.standardised_survival(3, None, row, cov=cov),
        )
        se = np.log(curve["estimate"] / curve["lower"]) / 1.959963984540054
        close(mean["se"], se * curve["estimate"], 1e-9)


def confounded_trial(key, n):
    """The arm does nothing, but the frail are likelier to be given it. The propensity is known."""
    for_z, for_arm, for_times, for_cause = jax.random.split(key, 4)
    z = jax.random.normal(for_z, (n,))
    propensity = jax.nn.sigmoid(0.8 * z)
    arm = jax.random.bernoulli(for_arm, propensity)
    weights = 1 / jnp.where(arm, propensity, 1 - propensity)
    design = js.RandomCensoring(js.Exponential(0.03), limit=24)
    time, event = js.sample(for_times, n, js.Exponential(0.08), design, x=z, beta=0.6)
    cause = event * (1 + jax.random.bernoulli(for_cause, 0.3, (n,)))
    return {
        "survival": core.survival_difference(time, event, arm, 10.0, weights=weights),
        "restricted mean": core.restricted_mean_difference(time, event, arm, 15.0, weights=weights),
        "log-rank": core.logrank(time, event, arm, weights=weights),
        "max-combo": core.maxcombo(time, event, arm, weights=weights),
        "Gray": core.gray_test(time, cause, arm, weights=weights),
        "standardised": core.standardised_survival(
            time, event, arm, 10.0, weights=weights
        ).difference,
    }


@pytest.mark.thorough
def test_known_propensity_weights_cover_and_hold_their_level():
    summary = js.simulate(confounded_trial, {"n": [500]}, 4000, seed=1).summary(truth=0.0)
    summary = summary.set_index("method")
    assert len(summary) == 6
    assert not summary["failures"].any()
    close(summary.loc[["survival", "restricted mean", "standardised"], "coverage"], 0.95, 0, 0.02)
    close(summary["power"], 0.05, 0, 0.015)  # a little over four Monte Carlo errors
