"""Small inputs on which estimators go wrong. Values are from R's survival 3.5-3 or SciPy."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxsurv as js
from jaxsurv.core.parametric.family import BUILT_IN
from tests.support import SMALL, close, regression_data


def test_a_large_risk_that_enters_late_does_not_drown_the_rest():
    d = {
        "start": [0] * 6 + [10, 10],
        "stop": [1, 2, 3, 4, 5, 6, 11, 12],
        "e": [1] * 7 + [0],
        "x": [1, 0, 1, 1, 0, 0, 20, 0],
    }
    close(
        js.cox("Surv(start, stop, e) ~ x", d).summary().loc["x", ["estimate", "se"]],
        [1.394494, 1.164331],
    )


@pytest.mark.parametrize("backend", ["auto", "xla"])
@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.thorough
def test_a_covariate_that_drifts_with_time_changes_nothing(ties, backend, monkeypatch):
    """All who are at risk together share the drift, so it cancels from the partial likelihood."""
    monkeypatch.setenv("JAXSURV_BACKEND", backend)
    d = regression_data(4, 60, ties=True).assign(id=range(60), w=1 + np.arange(60) % 3)
    d = pd.concat([d[d["time"] > k].assign(start=k) for k in range(9)], ignore_index=True)
    d = d.assign(
        stop=np.minimum(d["time"], d["start"] + 1), e=d["status"] * (d["time"] <= d["start"] + 1)
    )
    formula = "Surv(start, stop, e) ~ x + strata(z) + cluster(id)"
    level, drifting = (
        js.cox(formula, d.assign(x=d["x"] - k * d["start"]), ties, weights="w") for k in (0, 25)
    )
    close(drifting.summary(), level.summary(), 1e-7)
    close(drifting.residuals("dfbeta"), level.residuals("dfbeta"), 0, 1e-9)
    close(drifting.test_proportional_hazards(), level.test_proportional_hazards(), 1e-6)


@pytest.mark.parametrize("transform", ["km", "rank", "log", "identity"])
def test_rows_of_no_weight_are_as_if_absent(transform):
    weights = ~SMALL.index.isin([0, 3]) * 1
    weighted, absent = (
        js.cox("Surv(t, e) ~ age", SMALL, weights=weights),
        js.cox("Surv(t, e) ~ age", SMALL[weights > 0]),
    )
    close(
        weighted.test_proportional_hazards(transform), absent.test_proportional_hazards(transform)
    )
    close(weighted.test_proportional_hazards().loc["age", "statistic"], 0.00555, 0, 5e-6)
    close(weighted.bic, absent.bic)
    close(
        js.fit("Surv(t, e) ~ age", SMALL, "weibull", weights=weights).bic,
        js.fit("Surv(t, e) ~ age", SMALL[weights > 0], "weibull").bic,
    )


def test_ranks_follow_the_one_rule_for_ties():
    d = regression_data(1, ties=True)
    exact, rounded = (
        js.cox("Surv(time, status) ~ x", d.assign(time=d["time"] * (1 + k * d["x"])))
        for k in (0, 1e-14)
    )
    close(rounded.test_proportional_hazards("rank"), exact.test_proportional_hazards("rank"), 1e-9)


@pytest.mark.parametrize("method", ["lr", "wald"])
def test_the_overall_test_of_cell_means_is_against_one_mean(method):
    expected = js.fit("Surv(t, e) ~ factor(stage) + age", SMALL, "weibull").test(method=method)
    for unit in (1, 365):
        close(
            js.fit(f"Surv(t * {unit}, e) ~ factor(stage) + age - 1", SMALL, "weibull").test(
                method=method
            ),
            expected,
        )


def test_those_who_enter_at_0_are_at_risk_then():
    curve = js.kaplan_meier("Surv(start, t, e) ~ 1", SMALL.assign(start=0))
    assert curve.survival([0, 1, 3, 4])["at_risk"].tolist() == [12, 12, 12, 11]


@pytest.mark.parametrize("terms", ["1", "male"])
def test_after_late_entry_both_curves_are_conditional(terms):
    rng = np.random.default_rng(0)
    d = pd.DataFrame(
        {
            "entry": rng.uniform(80, 85, 3000),
            "age": 85 * rng.weibull(8, 3000),
            "male": np.arange(3000) % 2,
        }
    )
    ax = js.fit(f"Surv(entry, age, age > 0) ~ {terms}", d.query("age > entry"), "weibull").plot()
    (steps, curve), limits = ax.lines, ax.get_xlim()
    plt.close(ax.figure)
    assert 80 <= limits[0] < 80.1
    close(
        np.interp([82, 88, 95], *curve.get_data()),
        np.interp([82, 88, 95], *steps.get_data()),
        0,
        0.06,
    )
    close(curve.get_ydata()[0], 1)


def test_box_cox_on_times_that_are_close_together():
    fit = js.fit("Surv(t) ~ 1", {"t": [100, 101, 102, 105, 115]})
    assert "probability up to 0.029 at infinite time" in str(fit)
    with pytest.warns(UserWarning, match="Divide the times"):
        fit.imputed()
    assert js.fit("Surv(t / 100) ~ 1", {"t": [100, 101, 102, 105, 115]}).imputed().nunique() == 5


@pytest.mark.parametrize(
    ("lam", "mu"), [(-1, 10), (-0.5, 60), (1, -10), (0.5, -60), (-0.3, 1), (0, 1)]
)
@pytest.mark.usefixtures("x64")
@pytest.mark.sampled(3)
def test_a_box_cox_truth_most_of_which_is_cut_off(lam, mu):
    law, shares = js.BoxCoxNormal(lam, mu, 1), np.array([0.01, 0.5, 0.99])
    ends = (
        (-np.inf, np.inf)
        if lam == 0
        else (-1 / lam - mu, np.inf)
        if lam > 0
        else (-np.inf, -1 / lam - mu)
    )
    exact = stats.truncnorm(*ends, loc=mu)
    close(law.quantile(shares), special.inv_boxcox(exact.ppf(shares), lam), 1e-7)
    close(law.survival(law.quantile(shares)), 1 - shares, 1e-7)
    times = js.sample(jax.random.key(0), 2000, law)[0]
    assert stats.kstest(special.boxcox(times, lam), exact.cdf).pvalue > 0.01
    if mu == 10:
        close(law.quantile(0.5), 13.195, 0, 5e-4)


@pytest.mark.parametrize("family", BUILT_IN)
@pytest.mark.sampled(8)
def test_rows_that_say_nothing_add_nothing(family):
    d, formula = regression_data(2).assign(w=1.0), "Surv(time, status) ~ x"
    idle = pd.DataFrame(
        {
            "time": [0, -1, 0],
            "status": [1, 1, 0],
            "x": [1e6, 0, 1],
            "w": [0, 0, BUILT_IN[family].support != "real"],
        }
    )
    expected, more = (
        js.fit(formula, d, family, weights="w"),
        pd.concat([idle, d], ignore_index=True),
    )
    fit = js.fit(formula, more, family, weights="w")
    close(fit.summary(), expected.summary(), 1e-7, nan=True)  # a scale has no test
    close(fit.residuals("dfbeta")[:3], np.zeros((3, len(fit.params))))
    rows = [more[name].to_numpy(float)[None] for name in ("time", "status", "x", "w")]
    rows[0] = np.where(more.index == 1, np.nan, rows[0])
    close(js.fit_many(*rows[:3], family, weights=rows[3]).params[0], expected.params, 1e-7)
    if BUILT_IN[family].support != "real":
        close(js.fit_many(*(a[:, 2:] for a in rows[:3]), family).params[0], expected.params, 1e-7)
    close(js.cox_many(*rows[:3], weights=rows[3]).params[0], js.cox(formula, d).params)
