"""Hard cases and closed forms for Kaplan-Meier, log-rank, Cox and concordance."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import close, dataset, regression_data

TIED = pd.DataFrame({"t": [1, 1, 1, 2, 2, 3], "e": [1, 1, 1, 1, 1, 0], "x": [1, 1, 0, 1, 0, 0]})


def km(t, e=None, **options):
    return js.kaplan_meier(
        "Surv(t, e) ~ 1", {"t": t, "e": np.ones(len(t)) if e is None else e}, **options
    )


@pytest.mark.parametrize(("n", "median"), [(6, 3.5), (24, 12.5), (7, 4)])
def test_the_median_at_exactly_one_half(n, median):
    assert km(np.arange(1, n + 1)).median()["estimate"][0] == median


def test_times_equal_but_for_rounding_are_tied_everywhere():
    close(
        km([0.1 + 0.2, 0.3, 1], [1, 0, 1]).survival([0.5, 0.3, 0.1 + 0.2])["estimate"], [2 / 3] * 3
    )
    exact = regression_data(1, ties=True)
    noisy = exact.assign(
        time=exact["time"] * (1 + 1e-15 * np.random.default_rng(0).normal(size=120))
    )
    for number in (
        lambda d: js.cox("Surv(time, status) ~ x", d).survival([1.5], {"x": [0]})["estimate"],
        lambda d: js.logrank("Surv(time, status) ~ z", d).statistic,
        lambda d: js.concordance(d["time"], d["status"], risk=d["x"]).estimate,
        lambda d: js.impute(d["time"], d["status"], "buckley_james"),
    ):
        close(number(noisy), number(exact), 1e-12)


def test_delayed_entry():
    d = {"entry": [0, 0, 2], "t": [2, 4, 5], "e": [1, 1, 1]}
    assert js.kaplan_meier("Surv(entry, t, e) ~ 1", d).survival(2)["estimate"][0] == 0.5
    close(js.cox("Surv(entry, t, e) ~ 1", d).baseline_hazard()["cumulative_hazard"], [0.5, 1, 2])


def test_a_time_of_zero():
    close(km([0, 1, 4]).survival(0)["estimate"], 2 / 3)
    with pytest.raises(js.InputError, match=r"'t' is 0.0 in row 0.*pmax\(t, 0.5\)"):
        js.fit("Surv(t) ~ 1", {"t": [0, 1, 4]}, "weibull")
    assert js.fit("Surv(pmax(t, 0.5)) ~ 1", {"t": [0, 1, 4]}, "weibull").converged


def test_greenwood_does_not_overflow():
    row = km(np.append(1, np.full(59_999, 2)), np.arange(60_000) == 0).survival(1).iloc[0]
    close((row["se"] / row["estimate"]) ** 2, 2.77782e-10, 2e-6)


def test_restricted_means_and_their_difference():
    close(km([1, 2, 3, 4]).restricted_mean(4)[["estimate", "se"]], [[2.5, 0.559017]])
    two = js.kaplan_meier("Surv(t) ~ g", {"t": [1, 2, 3, 4, 2, 4], "g": list("aaaabb")})
    close(two.restricted_mean_difference(4)[["estimate", "se"]], [[0.5, np.sqrt(0.3125 + 0.5)]])


def test_the_robust_error_of_a_restricted_mean_is_the_jackknifes():
    d = regression_data(2, 25, ties=True)
    weights = np.random.default_rng(0).uniform(0.5, 2, 25)

    def mean(weights):
        return km(d["time"], d["status"], weights=weights).restricted_mean(4).iloc[0]

    influence = [
        (mean(weights * (1 + h)) - mean(weights * (1 - h)))["estimate"] for h in 1e-5 * np.eye(25)
    ]
    close(mean(weights)["se"], np.linalg.norm(influence) / 2e-5)


def test_the_censoring_curve_takes_deaths_first():
    close(
        km([1, 1, 2, 3], [1, 0, 0, 1], censoring=True).survival([1, 2])["estimate"], [2 / 3, 1 / 3]
    )


@pytest.mark.parametrize(
    ("ties", "expected"),
    [("efron", [0.871327, 0.930656, 0.717791]), ("breslow", [0.693147, 0.925820, 0.603279])],
)
def test_cox_with_ties_shifts_and_shuffles(ties, expected):
    fit = js.cox("Surv(t, e) ~ x", TIED, ties)
    close(fit.summary("sandwich").loc["x", ["estimate", "se_model", "se_sandwich"]], expected, 1e-6)
    moved = js.cox("Surv(t, e) ~ x", TIED.assign(x=TIED["x"] + 1e6)[::-1], ties)
    close(moved.summary(), fit.summary(), 1e-9)
    close(moved.test(method="score"), fit.test(method="score"), 1e-9)
    close(moved.survival([1, 2], {"x": [1e6]}), fit.survival([1, 2], {"x": [0]}), 1e-9)
    low, high = fit.profile("x").interval()
    close([fit.test({"x": end}).p_value for end in (low, high)], [0.05, 0.05])


def test_cox_separation_and_a_covariate_that_the_strata_absorb():
    with pytest.warns(js.ConvergenceWarning, match="no finite maximum.*'x'"):
        assert not js.cox("Surv(t) ~ x", {"t": [1, 2, 3, 4], "x": [1, 1, 0, 0]}).converged
    with pytest.warns(js.ConvergenceWarning, match="no finite maximum.*'I\\(time\\)'"):
        js.cox("Surv(time, status) ~ x + I(time)", regression_data(1))
    d = regression_data(1).sort_values("time").assign(alone=np.arange(120) == 0)
    for status, reason in [(1, "no finite maximum"), (0, "no risk set")]:
        d.iloc[0, 1] = status
        with pytest.warns(js.ConvergenceWarning, match=f"{reason}.*'alone'"):
            js.cox("Surv(time, status) ~ x + alone", d)
    with pytest.raises(js.InputError, match="'sex' is constant within strata"):
        js.cox("Surv(time, status) ~ age + sex + strata(sex)", dataset("lung"))


def test_cox_with_an_outlier_whose_risk_score_cannot_be_squared():
    d = regression_data(1)
    plain = js.cox("Surv(time, status) ~ x", d)
    d.loc[120] = [1e-3, 1, 600 / plain.params["x"], 0]  # dies first, as is certain: no information
    close(js.cox("Surv(time, status) ~ x", d).summary(), plain.summary())


@pytest.mark.parametrize("ties", [False, True])
def test_the_blocked_code_for_large_data_agrees_with_a_direct_sum(ties):
    d = regression_data(7, 20_000, ties).sort_values("time", ascending=False)
    fit, x = js.cox("Surv(time, status) ~ x + z", d, "breslow"), d[["x", "z"]].to_numpy()
    risk, died = np.exp(x @ fit.params.to_numpy()), d["status"].to_numpy() == 1
    last = np.searchsorted(-d["time"], -d["time"] * (1 - 2.0**-32), "right")[died] - 1
    s0, s1, s2 = (np.cumsum(risk * a, axis=-1)[..., last] for a in (1, x.T, x.T[:, None] * x.T))
    close(x[died].sum(axis=0), (s1 / s0).sum(axis=1), 1e-10)
    close(np.linalg.inv(fit.cov()), (s2 / s0).sum(axis=2) - (s1 / s0) @ (s1 / s0).T, 1e-7)
    if not ties:
        rate = js.fit("Surv(time, status) ~ 1", d, "exponential").derived().loc["rate"]
        close(rate, [died.sum() / d["time"].sum(), np.sqrt(died.sum()) / d["time"].sum()], 1e-9)


def test_batched_cox_without_ties_and_with_every_option():
    d = regression_data(3)
    columns = d["time"].to_numpy()[None], d["status"].to_numpy()[None], d[["x"]].to_numpy()
    close(
        js.cox_many(*columns).cov_sandwich[0], js.cox("Surv(time, status) ~ x", d).cov("sandwich")
    )
    d = d.assign(entry=d["time"] / 3, w=1 + d.index % 3)
    many = js.cox_many(*columns, weights=d["w"], offset=d["entry"], entry=d["entry"], strata=d["z"])
    one = js.cox("Surv(entry, time, status) ~ x + offset(entry) + strata(z)", d, weights="w")
    close(many.cov_sandwich[0], one.cov("sandwich"), 1e-8)


def test_a_negative_time_fails_its_replicate_alone():
    d = regression_data(3)
    time = np.array([d["time"], d["time"] - 1])
    for many, more in [
        (js.cox_many, d[["x"]]),
        (js.logrank_many, d["z"]),
        (js.kaplan_meier_many, None),
    ]:
        with pytest.warns(js.ConvergenceWarning, match="out-of-range"):
            assert many(time, d["status"], more).converged.tolist() == [True, False]


def test_fleming_harrington_weights_and_the_permutation_p_value():
    time, event = np.array([1, 2, 3, 4, 5, 6, 7, 8.0]), np.array([1, 1, 0, 1, 1, 1, 0, 1])

    def statistic(first):
        at_risk = 8 - np.arange(8)
        share = np.cumsum(first[::-1])[::-1] / at_risk
        before = np.append(1, np.cumprod(1 - event / at_risk)[:-1])
        weight = event * before * (1 - before) ** 0.5
        return (weight @ (first - share)) ** 2 / (weight**2 @ (share * (1 - share)))

    group = np.array([1, 1, 0, 1, 0, 1, 0, 0])
    data = {"t": time, "e": event, "g": group}
    test = js.logrank("Surv(t, e) ~ g", data, rho=1, gamma=0.5, permutations=4000, seed=3)
    close(test.statistic, statistic(group), 1e-12)
    every = [statistic(np.isin(range(8), chosen)) for chosen in combinations(range(8), 4)]
    exact = np.mean(np.array(every) >= test.statistic - 1e-9)
    assert abs(test.permutation_p_value - exact) < 4 * np.sqrt(exact * (1 - exact) / 4000)


def test_concordance_with_a_tie_and_on_many_rows():
    assert js.concordance([2, 2, 4], [1, 0, 0], risk=[2, 3, 1]).estimate == 0.5
    time = np.arange(1, 100_001)
    large = js.concordance(time, np.ones(100_000), predicted=time)
    assert (large.estimate, large.concordant) == (1, 4_999_950_000)


def test_the_wavelet_count_against_all_pairs():
    d = regression_data(4, 900, ties=True)
    time, died, risk = d["time"].to_numpy(), d["status"].to_numpy() == 1, d["x"].round(1).to_numpy()
    w = np.random.default_rng(0).uniform(size=900)
    later = (time[:, None] < time) | ((time[:, None] == time) & ~died)
    pairs = died[:, None] * later * np.outer(w, w)
    score = (1 + np.sign(risk[:, None] - risk)) / 2
    c = np.sum(pairs * score) / pairs.sum()
    excess = pairs * (score - c) / pairs.sum()
    found = js.concordance(time, died, risk=risk, weights=w)
    close(found[:2], [c, np.linalg.norm(excess.sum(0) + excess.sum(1))], 1e-10)
