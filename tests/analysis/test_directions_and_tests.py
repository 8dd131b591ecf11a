"""Robust tests, the order of levels, and arguments that must not be ignored or misread."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxsurv as js
from tests.analysis import tables
from tests.support import close, reference

R = reference("weights-and-subjects")


@pytest.fixture
def clustered(heart):
    return js.cox("Surv(time, status) ~ age", heart, cluster=np.arange(len(heart)) // 4)


def test_the_robust_score_test(clustered):
    close(clustered.test(method="score", cov="sandwich").statistic, R["stanford_score"])
    close(R["stanford_score"], 6.2907, 0, 5e-5)
    assert clustered.test(method="score") == clustered.test(method="score", cov="sandwich")
    close(clustered.test(method="score", cov="model").statistic, 7.6027, 0, 5e-5)
    fit = js.cox("Surv(time, status) ~ arm + x", R["data"], weights="w")
    close(fit.test("x", "score").statistic, R["score_of_x"])


def test_a_likelihood_has_no_robust_form(clustered, heart):
    plain = js.cox("Surv(time, status) ~ age", heart)
    larger = js.cox("Surv(time, status) ~ ns(age, 2)", heart)
    for fit, hypothesis in [(clustered, None), (plain, None), (plain, larger)]:
        with pytest.raises(js.InputError, match="likelihood-ratio test cannot use cov='sandwich'"):
            fit.test(hypothesis, "lr", "sandwich")
    with pytest.raises(js.InputError, match="covariance for a score test 'jackknife'"):
        plain.test(method="score", cov="jackknife")
    with warnings.catch_warnings(action="error"):
        assert clustered.test(cov="model") == plain.test()
    for call in (
        clustered.test,
        clustered.test_proportional_hazards,
        lambda: clustered.profile("age"),
        lambda: js.compare([plain, clustered]),
    ):
        with pytest.warns(UserWarning, match="does not allow for this fit's clusters"):
            call()


@pytest.mark.parametrize("method", ["wald", "score"])
def test_too_few_clusters_for_a_joint_test(heart, method):
    fit = js.cox("Surv(time, status) ~ ns(age, 3)", heart, cluster=np.arange(len(heart)) % 2)
    with pytest.raises(js.InputError, match="more clusters than parameters"):
        fit.test(method=method)


def test_fractional_weights_make_a_parametric_fits_errors_robust():
    for weights, kind in [("part", "sandwich"), ("whole", "model")]:
        fit = tables.analyse("fit", tables.subjects(1), weights=weights)
        close(fit.summary()["se"], fit.summary()[f"se_{kind}"], 0)


def test_incidence_from_clustered_fits_counts_each_cluster_once():
    d, row = tables.subjects(1), {"x": 0.5}

    def predicted(data, **options):
        fits = [js.cox("Surv(time, cause == 1) ~ x", data, "breslow", **options)]
        fits += [js.fit("Surv(time, cause == 2) ~ x", data, "lognormal", **options)]
        return js.predict_incidence(fits, 3, row)

    twice = predicted(pd.concat([d, d]), cluster="id")
    close(twice, predicted(d, weights=np.full(len(d), 0.5)))


ARMS = ["placebo"] * 4 + ["drug"] * 4
EIGHT = {"time": [1, 3, 4, 6, 2, 5, 8, 9], "status": [1, 1, 1, 0, 1, 1, 1, 0]}
IN_ORDER = pd.Categorical(ARMS, ["placebo", "drug"])


@pytest.mark.parametrize(
    ("term", "arm"),
    [
        ("arm", IN_ORDER),
        ("arm", IN_ORDER.as_ordered()),
        ("arm", pl.Series(ARMS, dtype=pl.Enum(["placebo", "drug"]))),
        ("factor(arm, levels=c('placebo', 'drug'))", ARMS),
        ("relevel(factor(arm), 'placebo')", ARMS),
        ("C(arm, Treatment('placebo'))", ARMS),
    ],
)
def test_the_standardised_difference_is_drug_less_placebo(term, arm):
    fit = js.cox(f"Surv(time, status) ~ {term}", EIGHT | {"arm": arm})
    for newdata in (None, {"arm": ARMS[::-1]}):
        gap = fit.standardised_survival(4, "arm", newdata, difference=True)
        assert gap["arm"].tolist() == ["drug"]
        close(gap["estimate"], 0.2542, 0, 5e-5)


@pytest.mark.parametrize("name", tables.BY_FORMULA)
def test_levels_keep_their_order_in_every_result(name):
    """Naming the levels against the alphabet changes no number, and no order of numbers."""
    d = tables.subjects(2)
    forwards, backwards = (
        d.assign(z=pd.Categorical.from_codes(d["z"], levels)) for levels in (["a", "b"], ["b", "a"])
    )

    def numbers(data, member):
        given = {"newdata": data[:3]} if member != "standardised_survival" else {}
        result = results[id(data)]
        given = given if "newdata" in tables.arguments(result, member) else {}
        value = tables.ask(result, member, **given)
        value = value.summary() if tables.is_result(value) and member != "family" else value
        return value.select_dtypes("number").to_numpy() if hasattr(value, "columns") else value

    results = {id(data): tables.analyse(name, data) for data in (forwards, backwards)}
    for member in set(tables.members(results[id(forwards)])) - {"profile"}:
        one, other = (
            tables.outcome(lambda data=data, member=member: numbers(data, member))
            for data in (forwards, backwards)
        )
        assert tables.agree(one, other), member


def test_levels_keep_their_order_in_a_batch_and_among_causes():
    time, status = np.tile(EIGHT["time"], (2, 1)), EIGHT["status"]
    expected = js.logrank("Surv(time, status) ~ arm", EIGHT | {"arm": IN_ORDER}).summary()
    enum = pl.Series(ARMS, dtype=pl.Enum(["placebo", "drug"]))
    for many in (js.logrank_many, js.gray_test_many):
        for group in (IN_ORDER, pd.Series(IN_ORDER), [IN_ORDER] * 2, enum):
            found = many(time, status, group).expected
            close(found, [expected["expected"]] * 2)
    cause = pd.Categorical.from_codes([1, 2, 1, 0] * 2, ["censored", "relapse", "death"])
    curves = js.cumulative_incidence("Surv(time, cause) ~ 1", EIGHT | {"cause": cause})
    curves.causes.reverse()
    assert curves.causes == curves.summary()["cause"].tolist() == ["relapse", "death"]


def test_an_unpickled_batch_is_read_only():
    tests = pickle.loads(pickle.dumps(js.logrank_many([EIGHT["time"]], EIGHT["status"], ARMS)))
    with pytest.raises(ValueError, match="read-only"):
        tests.p_value[0] = 0


def test_a_binary_outcome_is_no_logistic_regression():
    y, x = np.array([0, 1, 0, 1, 1, 0, 1, 1]), np.arange(8.0)
    for call in (
        lambda: js.fit("Surv(y) ~ x", {"y": y, "x": x}, "logistic"),
        lambda: js.fit_many([y], np.ones(8), x, "logistic"),
    ):
        with pytest.warns(UserWarning, match=r"location-scale.*use js\.glm"):
            call()
    with warnings.catch_warnings(action="error"):
        js.fit("Surv(y) ~ x", {"y": y + x % 3, "x": x}, "logistic")


def test_a_kernel_that_is_not_used_is_mentioned():
    for impute in (js.impute, js.core.impute):
        with pytest.warns(UserWarning, match="does not smooth"):
            impute(np.arange(1.0, 5), np.array([1, 0, 1, 1]), "mean", bandwidth=2.0)
    with pytest.raises(js.InputError, match="tau applies only"):
        js.impute(np.arange(1.0, 5), np.array([1, 0, 1, 1]), "mean", tau=2.0)
    with pytest.warns(UserWarning, match="tau applies only"):
        js.core.impute(np.arange(1.0, 5), np.array([1, 0, 1, 1]), "mean", tau=2.0)
