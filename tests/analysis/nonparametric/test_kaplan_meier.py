"""Hard cases and closed forms for Kaplan-Meier, and the one rule for ties."""

import numpy as np
import pytest

import jaxsurv as js
from tests.support import close, regression_data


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
