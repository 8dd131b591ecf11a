"""The large-sample limit with covariates, and for Cox's model."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import jaxsurv as js
from tests.support import close, close_cov, reference

CASE = reference("regression-limits")["regression"]
TRUTH, DESIGN = js.Weibull(CASE["shape"]), js.RandomCensoring(js.Exponential(0.1), CASE["limit"])
ROWS = {name: CASE[name] for name in ("x", "shares", "beta", "model_x")}
ARMS = [js.Exponential(0.1), js.PiecewiseExponential([0.1, 0.04], [3])]
SHIFT = 0.0


@pytest.mark.parametrize("model", ["cox", "weibull", "boxcox"])
@pytest.mark.sampled(3)
def test_an_omitted_covariate_against_scipy(model, compilations):
    limit = js.asymptotics(TRUTH, DESIGN, model, **ROWS)
    for name, values in CASE[model].items():
        close(getattr(limit, name), values, 0, 1e-6)
    close_cov(limit.V @ limit.W @ limit.V, limit.cov, 1e-9)
    with compilations() as count:
        other = js.RandomCensoring(js.Exponential(0.3), 3)
        js.asymptotics(
            js.Weibull(2, 2), other, model, **ROWS | {"beta": [1, 0], "shares": [1, 2, 3, 4]}
        )
    assert count() == 0


def test_rows_a_table_and_distributions_are_the_same_covariates():
    expected = js.asymptotics(TRUTH, DESIGN, "cox", **ROWS)
    table, coin = pd.DataFrame(CASE["x"], columns=["a", "b"]), stats.bernoulli(0.5)
    for x, model_x in [(table, "a"), (table, lambda d: d[["a"]]), ({"a": coin, "b": coin}, ["a"])]:
        limit = js.asymptotics(
            TRUTH, DESIGN, "cox", x=x, beta={"b": -0.9, "a": 0.4}, model_x=model_x
        )
        assert limit.names == ("a",)
        close(limit.cov, expected.cov, 1e-10)


def test_exponential_regression_in_closed_form():
    x, shares, beta = np.array([[0.0], [1], [3]]), np.array([0.5, 0.3, 0.2]), 0.4
    limit = js.asymptotics(
        js.Exponential(0.5), js.FixedTime(2), "exponential", x=x, shares=shares, beta=beta
    )
    design, dead = np.c_[[1, 1, 1], x], -np.expm1(-np.exp(beta * x[:, 0]))
    close(limit.theta0, [np.log(0.5), beta], 1e-10)
    close([limit.cov, -limit.V], [np.linalg.inv(design.T * shares * dead @ design)] * 2, 1e-9)
    close([*limit.coverage(), limit.censored], [0.95, 0.95, 1 - shares @ dead], 1e-9)


@pytest.mark.thorough
def test_continuous_covariates_omitted_or_cut_in_closed_form():
    x = {"seen": stats.norm(1, 2), "unseen": stats.uniform(0, 1)}
    limit = js.asymptotics(
        js.Exponential(), None, "exponential", x=x, beta=[0.3, 1], model_x="seen"
    )
    mean, square = 1 - np.exp(-1), 1 - np.exp(-2)  # of the time, given the seen covariate
    close(limit.theta0, [-np.log(mean), 0.3], 1e-8)
    close(limit.cov, (square / mean**2 - 1) * np.linalg.inv([[1, 1], [1, 5]]), 1e-7)

    cut = js.asymptotics(
        js.Exponential(), None, "exponential", x=stats.norm(), beta=0.5, model_x=lambda x: x > 0.3
    )
    low, high = (np.exp(0.125) * f(0.8) / f(0.3) for f in (stats.norm.cdf, stats.norm.sf))
    close(cut.theta0, [-np.log(low), np.log(low / high)], 1e-8)


@pytest.mark.thorough
def test_cox_with_a_truth_and_a_design_for_each_arm_against_scipy():
    designs = [js.FixedTime(12), js.RandomCensoring(js.Exponential(0.2), 9)]
    limit = js.asymptotics(ARMS, designs, "cox", ratio=[1, 2])

    def score(beta):
        def term(t):
            a, b = np.exp(-0.1 * t), 2 * np.exp(-0.3 * t + 0.06 * max(t - 3, 0))
            return a * b * ((0.1 if t < 3 else 0.04) - 0.1 * np.exp(beta)) / (a + b * np.exp(beta))

        return integrate.quad(term, 0, 9, points=[3], epsabs=1e-13)[0]

    assert limit.names == ("arm",)
    close(limit.theta0, [optimize.brentq(score, -2, 1, xtol=1e-13)], 1e-8)
    by_row = js.asymptotics(ARMS, designs, "cox", x=[0, 1], shares=[1, 2])
    close(by_row.cov, limit.cov, 1e-10)


@pytest.mark.thorough
def test_the_variances_and_curves_against_simulation():
    design, n = js.Accrual(6, 14, js.Weibull(2, 30), ramp=2), 1000
    truths = [js.LogLogistic(3, 6), js.Mixture(js.Weibull(0.7, 4), cure=0.3)]

    def trial(key):
        s = js.recruit(key, n, truths, design)
        cox, fit = (
            js.core.cox(s.time, s.event, s.arm),
            js.core.fit(s.time, s.event, s.arm, family="weibull"),
        )
        log_median = js.core.delta_method(
            lambda p: p[0] + p[1] + p[2] * jnp.log(jnp.log(2)), fit.params, fit.cov_model
        )
        return {
            "cox": {"estimate": cox.params[0], "se": cox.se_model[0]},
            "weibull": {"estimate": fit.params[1], "se": fit.se_model[1]},
            "median": log_median,
        }

    cox, weibull = (js.asymptotics(truths, design, model) for model in ("cox", "weibull"))
    median = weibull.quantile(0.5, n=n).iloc[1]
    aims = {"cox": cox.theta0[0], "weibull": weibull.theta0[1], "median": np.log(median["limit"])}
    results = js.simulate(trial, None, 4000, seed=1)
    summary = results.summary(truth=aims)
    expected = {
        "bias": [0, 0, 0],
        "empirical_se": [
            *(limit.se_sandwich[k] / n**0.5 for k, limit in enumerate([cox, weibull])),
            median["se_sandwich"] / median["limit"],
        ],
        "coverage": [cox.coverage()["arm"], weibull.coverage()["arm"], median["coverage"]],
    }
    for measure, values in expected.items():
        assert np.all(np.abs(summary[measure] - values) < 4 * summary[f"{measure}_mcse"]), measure
    close(median["true_value"], 4 * np.log(0.7 / 0.2) ** (1 / 0.7), 1e-8)
    of_truth = results.summary(truth={"cox": 0.0, "median": np.log(median["true_value"])}).iloc[
        [0, 2]
    ]
    covers = [cox.coverage({"arm": 0}, n)["arm"], median["coverage_of_truth"]]
    assert np.all(np.abs(of_truth["coverage"] - covers) < 4 * of_truth["coverage_mcse"])


@pytest.mark.thorough
def test_coxs_curves_in_closed_form_and_against_a_large_fit():
    limit = js.asymptotics([js.Exponential(0.2)] * 2, js.FixedTime(9), "cox", fixed={"arm": 0})
    row = limit.survival(4).iloc[0]
    s = np.exp(-0.8)  # with no effect it is Nelson and Aalen's estimate
    close(
        row[["limit", "true_value", "se_model", "se_sandwich"]],
        [s, s, *[np.sqrt(s * (1 - s))] * 2],
        1e-8,
    )
    with pytest.warns(UserWarning, match="beyond the end of follow-up"):
        medians = limit.quantile([0.5, 0.99]).iloc[:2]
    close(medians[["limit", "se_sandwich"]], [[5 * np.log(2), 5], [None, None]], 1e-6, nan=True)

    limit, n = js.asymptotics(ARMS, js.FixedTime(12), "cox"), 200_000
    arm = np.arange(n) % 2
    time, event = jax.jit(lambda key: js.sample(key, n, ARMS, js.FixedTime(12), arm=arm))(
        jax.random.key(1)
    )
    fit = js.cox("Surv(t, e) ~ arm", {"t": np.array(time), "e": np.array(event), "arm": arm})
    fitted, table = fit.survival(2, {"arm": [0, 1]}), limit.survival(2, n=n)
    assert np.all(np.abs(fitted["estimate"] - table["limit"]) < 4 * table["se_sandwich"])
    close((fitted["upper"] - fitted["lower"]) / 2 / 1.96, table["se_model"], 0.02)
    assert np.all(np.abs(table["bias"]) > 10 * table["se_sandwich"])


@pytest.mark.parametrize(
    "truth",
    [
        js.Gompertz(0.1, 0.4),
        js.LogNormal(0.5, 0.02),
        js.BoxCoxNormal(0.5, 1, 1),
        js.Uniform(0.5, 3),
        js.WeibullPH(0.3, 1),
        js.Hazard(lambda t: jnp.where(t < 1, 0.3 / jnp.sqrt(t), 0.1 * t)),
        js.Mixture([js.Weibull(4, 0.3), js.LogLogistic(2, 9)], [0.3, 0.7], 0.2),
    ],
    ids=lambda truth: type(truth).__name__,
)
@pytest.mark.sampled(9)
def test_every_truth_can_be_integrated(truth):
    design = js.Accrual(4, 3, js.Uniform(1, 9), ramp=[1, 2])  # it ends before all have entered
    limit = js.asymptotics(truth, design, "exponential")

    def totals(key):
        time, event = js.sample(key, 500, truth, design)
        return {"deaths": event.mean(), "time": time.mean()}

    means, dead = js.simulate(totals, None, 400).means(), 1 - limit.censored
    assert np.all(
        np.abs(means["mean"] - [dead, dead / np.exp(limit.theta0[0])]) < 4 * means["mean_mcse"]
    )


@pytest.mark.thorough
def test_negative_lifetimes_and_a_parameter_for_each_row():
    limit = js.asymptotics(js.Distribution("normal", 1, {"sigma": 2}), None, "normal")
    close([*limit.theta0, *np.diag(limit.cov)], [1, 2, 4, 2], 1e-8)
    rows = js.asymptotics(js.Exponential(np.array([1.0, 3])), js.FixedTime(1), "cox", x=[0, 1])
    close(rows.theta0, [np.log(3)], 1e-9)
    with pytest.raises(js.InputError, match="not positive"):
        js.asymptotics(js.Uniform(-1, 1), None, "exponential")


def rising(t):
    return 0.5 + SHIFT * t


@pytest.mark.thorough
def test_an_edited_global_is_seen_and_a_limit_can_be_pickled(monkeypatch):
    def limit():
        return js.asymptotics(js.Hazard(rising), js.FixedTime(1), "exponential")

    before = limit()
    close(
        pickle.loads(pickle.dumps(before)).survival(1)[["limit", "true_value"]],
        [[np.exp(-0.5)] * 2],
        1e-9,
    )
    close(
        before.derived(jnp.exp, 0.5)[["limit", "bias", "se_model"]],
        [[0.5, 0, 0.5 / np.sqrt(1 - np.exp(-0.5))]],
        1e-9,
        1e-10,
    )
    js.calibrate(js.Hazard(rising), 0.5, js.FixedTime(1))
    monkeypatch.setitem(globals(), "SHIFT", 1.0)
    close([before.censored, limit().censored], np.exp([-0.5, -1]), 1e-9)
    close(js.calibrate(js.Hazard(rising), np.exp(-1), js.FixedTime(3)).limit, 1, 1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"censoring": js.Accrual(5, events=9)}, "Accrual with events="),
        ({"censoring": js.RandomCensoring(js.Exponential(np.ones(2)))}, "RandomCensoring differs"),
        ({"truth": js.Exponential(np.ones(3))}, "Exponential has 3 values"),
        (
            {"truth": js.Hazard(lambda t: 1 - t), "family": "exponential"},
            "Hazard truth cannot",
        ),
        ({"family": "cox"}, "needs a covariate"),
        ({"x": [0, 1, 2]}, "Give beta"),
        ({"x": {"g": ["a", "b"]}, "beta": 1}, "'g' of x must hold numbers"),
        ({"x": [0, 1], "beta": 1, "model_x": [1, 2, 3]}, "model_x has 3"),
        ({"x": [0, 1], "beta": [1, 2]}, "beta has 2"),
    ],
)
def test_what_cannot_be_integrated_is_refused_by_name(options, message):
    with pytest.raises(js.InputError, match=message):
        js.asymptotics(**{"truth": js.Exponential(), "censoring": js.FixedTime(4), **options})
