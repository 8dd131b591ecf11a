"""Generalised linear models against R, and all that they get from the shared design."""

import pickle
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.core.glm import FAMILIES
from tests.support import close, close_cov, dataset, reference

R = reference("glm")
DATA, COHORT = dataset("glm"), dataset("cohort")
LOGISTIC = "binary ~ x + g"


def label(case):
    response = case["formula"].partition(" ")[0].partition("(")[0]
    return f"{response}-{case['link']}-{case['weights']}"


def fit_of(case, **more):
    options = {"link": case["link"], "weights": case["weights"], **more}
    return js.glm(case["formula"], DATA, case["family"], **options)


def has_rs_likelihood(case):
    """R rounds a binomial's fractional weights."""
    return (case["family"], case["weights"]) != ("binomial", "part")


@pytest.fixture(scope="module")
def logistic():
    return js.glm(LOGISTIC, DATA, "binomial")


@pytest.mark.parametrize("case", R["cases"], ids=label)
def test_the_estimate_and_both_covariances_against_r(case):
    fit = fit_of(case)
    close(fit.params, case["params"], 1e-7)
    close_cov(fit.cov("model"), case["cov"])
    close_cov(fit.cov("sandwich"), case["sandwich"])
    close(fit.summary("model")["p_value"], case["p_value"])
    if case["link"] == FAMILIES[case["family"]][0]:
        close_cov(fit.cov("sandwich"), case["vcovHC"])
    if has_rs_likelihood(case):
        close([fit.loglik, fit.aic], [case["loglik"], case["aic"]], 1e-9)


@pytest.mark.sampled(8)
@pytest.mark.parametrize("case", R["cases"], ids=label)
def test_clusters_tests_and_predictions_against_r(case):
    close_cov(fit_of(case, cluster="site").cov(), case["by_site"])
    fit = fit_of(case)
    if has_rs_likelihood(case):
        close(fit.test("x", cov="model").statistic, case["lr"])
    close(fit.test("x", "score", "model").statistic, case["rao"])
    predicted = fit.predict(DATA.head(3), cov="model")
    close(predicted["linear_predictor"], case["eta"])
    close(predicted["se"], case["eta_se"])
    close(predicted["estimate"], case["fitted"][:3])
    assert (predicted["lower"] < predicted["estimate"]).all()
    assert (predicted["estimate"] < predicted["upper"]).all()
    close(fit.fitted()[:5], case["fitted"])
    close(fit.deviance, case["deviance"])
    for kind, residuals in case["residuals"].items():
        close(fit.residuals(kind)[:5], residuals)


@pytest.mark.parametrize(
    ("name", "formula", "family"),
    [
        ("logistic", "arm ~ z1 + z2", "binomial"),
        ("poisson", "visits ~ z1 + z2 + offset(log(time))", "poisson"),
    ],
)
def test_the_cohort_against_r(name, formula, family):
    expected = reference("research")[name]
    table = js.glm(formula, COHORT, family).summary("sandwich")
    close(table["estimate"], expected["estimate"])
    close(table["se"], expected["se"])
    close(js.glm(formula, COHORT, family, cluster="site").summary()["se"], expected["se_by_site"])
    close(js.glm(formula, COHORT, family, id="site").summary()["se"], expected["se_by_site"])


@pytest.mark.thorough
def test_profiles_and_the_jackknife_against_r(logistic, x64):
    close(logistic.profile("x").interval(), R["profile"], 1e-8)
    close_cov(logistic.cov("jackknife"), R["jackknife"])
    x = np.c_[DATA["x"], DATA["g"] == "b", DATA["g"] == "c"]
    pure = partial(js.core.glm, DATA["binary"].to_numpy(), x, "binomial")
    close(js.core.profile_interval(pure, 1), R["profile"], 1e-8)


def test_a_fixed_coefficient_is_an_offset():
    data = DATA.assign(two=2.0)
    for family, response in [("binomial", "binary"), ("gaussian", "level")]:
        held = js.glm(
            f"{response} ~ x + exposure + two", data, family, fixed={"x": 0.3, "two": 0.1}
        )
        moved = js.glm(f"{response} ~ exposure + offset(0.3 * x + 0.2)", data, family)
        free = ["Intercept", "exposure"]
        close(held.params[free], moved.params, 1e-9)
        close_cov(held.cov().loc[free, free], moved.cov(), 1e-8)
        close(held.aic, moved.aic, 1e-12)
        through = js.glm(f"{response} ~ x + exposure", data, family, fixed={"Intercept": 0.2})
        moved = js.glm(f"{response} ~ 0 + x + exposure + offset(two / 10)", data, family)
        close(through.params[1:], moved.params, 1e-9)


@pytest.mark.parametrize(
    ("family", "response"), [("binomial", "binary"), ("poisson", "count"), ("gaussian", "level")]
)
def test_whole_weights_are_repeated_rows(family, response):
    weights = DATA["whole"] - 1  # some are 0, and such a row may hold anything
    data = DATA.assign(**{response: DATA[response].where(weights > 0, -7)})
    weighted = js.glm(f"{response} ~ x + g", data, family, weights=weights)
    repeated = js.glm(f"{response} ~ x + g", DATA.loc[DATA.index.repeat(weights)], family)
    columns = ["estimate", "se", "lower", "p_value"]
    close(weighted.summary()[columns], repeated.summary()[columns], 1e-7)
    close(weighted.aic, repeated.aic, 1e-11)


@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0), (1e9, 0), (1, 1e7)])
def test_a_linear_model_in_any_unit_is_least_squares(unit, origin):
    data = DATA.assign(level=origin + unit * DATA["level"], x=DATA["x"] / unit + 1e3 / unit)
    fit = js.glm("level ~ x + g", data)
    plain = R["cases"][8]
    close(fit.params[1:] / [unit**2, unit, unit], plain["params"][1:])
    close(fit.summary()["p_value"][1:], plain["p_value"][1:], 1e-5)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_separation_is_flagged_and_named(link):
    wholly = DATA.assign(binary=DATA["x"] > 0.2)
    partly = DATA.assign(binary=DATA["binary"] * (DATA["g"] != "c"))
    for data, name in [(wholly, "'x'"), (partly, r"'g\[T.c\]'")]:
        with pytest.warns(js.ConvergenceWarning, match=f"no finite maximum.*{name}"):
            fit = js.glm(LOGISTIC, data, "binomial", link=link)
        assert fit.status == js.core.Status.UNBOUNDED
        assert "NOT CONVERGED" in repr(fit)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_a_row_far_out_on_its_own_side_is_not_separation(link):
    far = pd.DataFrame({"x": [1e4, -1e4], "g": "a", "binary": [1, 0]})
    case = next(case for case in R["cases"] if case["link"] == link)
    fit = js.glm(LOGISTIC, pd.concat([DATA, far]), "binomial", link=link)
    close(fit.params, case["params"])
    close_cov(fit.cov(), case["cov"])


def test_the_start_is_in_range_whatever_the_offset():
    table = {"s": [2, 7], "f": [8, 3], "t": [0.1, 1]}
    fit = js.glm("cbind(s, f) ~ offset(log(t))", table, "binomial", link="log")
    # The score is 0 where 9/p = 0.8/(1 - 0.1 p) + 3/(1 - p), which is a quadratic.
    close(np.exp(fit.params), [np.roots([2, -13.7, 9]).min()], 1e-10)
    assert np.isfinite(fit.profile("Intercept").interval()).all()
    vast = js.glm("y ~ x", {"y": [1, 2, 3e9, 4e9], "x": [0, 0, 1, 1]}, "poisson")
    close(np.exp(vast.params), [1.5, 7e9 / 3], 1e-6)


def test_an_interval_stops_where_its_link_turns_back():
    table = {"y": [3, 5, 1, 9, 12], "x": [0, 1, 2, 3, 4]}
    root = js.glm("y ~ x", table, "poisson", link="sqrt").predict({"x": [-2]}).iloc[0]
    assert root["lower"] == 0 < root["estimate"] < root["upper"] < np.inf
    inverse = js.glm("y ~ x", table, link="inverse").predict({"x": [5]}).iloc[0]
    assert 0 < inverse["lower"] < inverse["estimate"] < inverse["upper"] == np.inf


def test_a_sandwich_of_too_few_rows_is_warned_of():
    fit = js.glm("cbind(s, f) ~ x", {"s": [30, 50], "f": [70, 50], "x": [0, 1]}, "binomial")
    with warnings.catch_warnings(action="error"):
        close(fit.summary()["se"]["x"], np.sqrt(1 / 30 + 1 / 70 + 2 / 50))
    with pytest.warns(UserWarning, match="only 2, for 2 parameters"):
        fit.summary("sandwich")


def test_other_failures_say_why():
    with pytest.warns(js.ConvergenceWarning, match=r"no finite maximum.*'g\[T.c\]'"):
        js.glm("count ~ x + g", DATA.assign(count=DATA["count"] * (DATA["g"] != "c")), "poisson")
    with pytest.warns(js.ConvergenceWarning, match="no events"):
        js.glm(LOGISTIC, DATA.assign(binary=0), "binomial")
    with pytest.warns(js.ConvergenceWarning, match="no finite maximum"):
        js.glm(LOGISTIC, DATA.assign(binary=1), "binomial")
    with pytest.warns(js.ConvergenceWarning, match="edge of its range"):
        js.glm(
            LOGISTIC, DATA.assign(binary=DATA["binary"] | (DATA["x"] > 0)), "binomial", link="log"
        )
    with pytest.raises(js.InputError, match="'twice' is collinear with 'x'"):
        js.glm("binary ~ x + g + twice", DATA.assign(twice=2 * DATA["x"]), "binomial")
    with pytest.warns(UserWarning, match="does not hold whole counts"):
        js.glm("exposure ~ x + g", DATA, "poisson")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("count ~ x", {"family": "binomial"}, "'count' is .* in row 0.*from 0 to 1"),
        ("x ~ g", {"family": "poisson"}, "'x' is .* in row 0.*negative"),
        ("cbind(wins, size) ~ x", {}, 'needs family="binomial"'),
        ("g ~ x", {"family": "binomial"}, "Say which value counts as 1"),
        ("binary ~ x", {"family": "logistic"}, "Unknown family 'logistic'"),
        ("count ~ x", {"family": "quasipoisson"}, 'use family="poisson" with the sandwich'),
        ("count ~ x", {"family": "poisson", "link": "logit"}, "Unknown link for the poisson"),
        ("binary ~ x + strata(g)", {}, "does not take strata"),
        ("Surv(exposure, binary) ~ x", {}, "js.cox"),
        ("binary ~ 0", {}, "needs an intercept or a covariate"),
        ("binary ~ x", {"fixed": {"z": 1}}, "Unknown parameter in fixed 'z'"),
    ],
)
def test_bad_input_is_named(formula, options, message):
    with pytest.raises(js.InputError, match=message):
        js.glm(formula, DATA, **options)


def test_a_family_in_the_place_of_x_and_a_survival_plot_are_refused(logistic):
    with pytest.raises(js.InputError, match="x must hold the covariates, not 'binomial'"):
        js.core.glm(np.ones(3), "binomial")
    for plot in js.plots.fitted_survival, js.plots.normal_scores, js.plots.residuals:
        with pytest.raises(js.InputError, match=r"needs a result of js\.fit"):
            plot(logistic)
    with pytest.raises(js.InputError, match=r"newdata, needs 'x', 'g'"):
        logistic.predict({"x": [0]})


def test_only_like_fits_are_compared(logistic):
    small = js.glm("binary ~ g", DATA, "binomial")
    close(logistic.test(small).statistic, R["cases"][0]["lr"])
    probit = js.glm(LOGISTIC, DATA, "binomial", link="probit")
    close(sorted(js.compare([logistic, probit])["aic"]), sorted(c["aic"] for c in R["cases"][:2]))
    with pytest.raises(js.InputError, match="links differ"):
        probit.test(small)
    with pytest.raises(js.InputError, match="different kinds"):
        js.compare([logistic, js.glm(LOGISTIC, DATA, "poisson")])
    with pytest.raises(js.InputError, match="same rows"):
        js.compare([logistic, js.glm("I(wins > 1) ~ x + g", DATA, "binomial")])


def test_a_bootstrap_replicate_is_the_fit_to_its_rows(logistic):
    bootstrap = logistic.bootstrap(20, seed=4)
    rows = np.random.default_rng([4, 7]).integers(len(DATA), size=len(DATA))
    close(bootstrap.replicates.loc[7], js.glm(LOGISTIC, DATA.iloc[rows], "binomial").params, 1e-8)


def test_it_is_saved_pickled_and_drawn(tmp_path):
    data = DATA.assign(binary=pd.Categorical.from_codes(DATA["binary"], ["no", "yes"]))
    for fit in js.glm(LOGISTIC, data, "binomial", cluster="site"), fit_of(R["cases"][14]):
        fit.save(tmp_path / "fit.jaxsurv")
        for copy in js.load(tmp_path / "fit.jaxsurv"), pickle.loads(pickle.dumps(fit)):
            assert repr(copy) == repr(fit)
            close(copy.predict(DATA.head(2)), fit.predict(DATA.head(2)), 0)
            assert copy.test("g", "wald") == fit.test("g", "wald")
    ax = fit.plot()
    assert ax.get_xlabel() == "Odds ratio (95% interval)"
    close(ax.lines[-1].get_xdata(), np.exp(R["cases"][14]["params"][1:]))


def test_the_batched_form_is_the_single_one_and_counts_failures():
    x = np.c_[DATA["x"], DATA["g"] == "b", DATA["g"] == "c"]
    responses = np.array([DATA["binary"], DATA["x"] > 0, DATA["count"], 0 * DATA["x"]], float)
    with pytest.warns(js.ConvergenceWarning, match="3 of 4 replicates failed"):
        fits = js.glm_many(responses, x, "binomial", cluster=DATA["site"].to_numpy() * 100)
    assert fits.names == ("Intercept", "x0", "x1", "x2")
    assert [js.core.Status(code).name for code in fits.status[1:]] == [
        "UNBOUNDED",
        "INVALID_DATA",
        "NO_EVENTS",
    ]
    close(fits.params[0], R["cases"][0]["params"])
    close(fits.loglik[0], R["cases"][0]["loglik"])
    close_cov(fits.cov_sandwich[0], R["cases"][0]["by_site"])
    refitted = js.glm_many(responses[:1], x, "binomial", jackknife=True)
    close_cov(refitted.cov_jackknife[0], R["jackknife"])


def test_the_derivative_in_the_weights_is_the_influence(x64):
    x, case = np.c_[DATA["x"], DATA["g"] == "b", DATA["g"] == "c"], R["cases"][9]

    def params(weights):
        return js.core.glm(DATA["level"].to_numpy(), x, link="log", weights=weights).params

    influence = jax.jit(jax.jacrev(params))(jnp.ones(len(x)))
    close_cov(influence @ influence.T, case["sandwich"])


def test_a_study_runs_in_lanes_covers_and_names_its_failures():
    def trial(key, n):
        for_z, for_y = jax.random.split(key)
        z = jax.random.normal(for_z, (n,))
        y = jax.random.bernoulli(for_y, jax.nn.sigmoid(0.8 * z - 0.3))
        fit = js.core.glm(y, z, "binomial")
        return {"estimate": fit.params[1], "se": fit.se_model[1]}

    with warnings.catch_warnings(action="ignore", category=js.ConvergenceWarning):
        results = js.simulate(trial, {"n": [8, 400]}, replicates=2000, seed=1)
    assert set(results.info["backends"]) == {"lanes"}
    large = results.replicates.query("n == 400")
    covered = (abs(large["estimate"] - 0.8) < 1.96 * large["se"]).mean()
    assert abs(covered - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 2000)
    assert set(results.failures()["n"]) == {8}
    assert results.failures()["reason"].str.startswith("glm: ").all()
    assert list(results.data(0, n=400)) == ["response", "x0"]
