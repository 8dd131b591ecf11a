"""Concordance, nested fits, predictions, split follow-up and Firth's penalty, against R."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import close, close_cov, close_to_scale, dataset, reference

R = reference("everyday")
NEW = {"age": [45, 70], "z": [1, 2.5]}
PLAIN = "Surv(time, status) ~ age + z"
WITHIN = f"{PLAIN} + strata(stratum)"


@pytest.fixture(params=["mgus2", "pbc", "transplant"])
def case(request):
    return dataset(request.param).eval("status = 1 * (cause == 1)"), R[request.param]


def test_a_fits_concordance(case):
    d, r = case
    fits = {
        "plain": js.cox(PLAIN, d),
        "strata": js.cox(WITHIN, d),
        "entry": js.cox(WITHIN.replace("(time", "(entry, time"), d, weights="part"),
        "cluster": js.cox(PLAIN, d, cluster="family"),
        "weibull": js.fit(PLAIN, d, "weibull"),
    }
    for name, fit in fits.items():
        close(fit.concordance()[:2], r["concordance"][name])
    close(js.fit(PLAIN, d, "weibull_ph").concordance()[:2], r["concordance"]["weibull"])


def test_nested_fits(case):
    d, r = case
    small, large = js.cox("Surv(time, status) ~ age", d), js.cox(f"{PLAIN} + factor(group)", d)
    close(large.test(small), r["nested"])
    assert small.test(large) == large.test(small)


def test_residuals_and_predictions_of_cox(case):
    d, r = case
    close_to_scale(js.cox(WITHIN, d).residuals("scaled_schoenfeld"), r["scaled_schoenfeld"])
    fit = js.cox(PLAIN, d)
    for against, expected in [(None, r["from_zero"]), ("mean", r["from_mean"])]:
        found = fit.predict(NEW, against)
        close(found[["linear_predictor", "se"]].T, [expected["fit"], expected["se.fit"]])
        close(found["risk"], np.exp(expected["fit"]))
    relative = fit.predict({"age": [46], "z": [1]}, pd.DataFrame(NEW)[:1]).iloc[0]
    close(
        np.log(relative[["risk", "lower", "upper"]]),
        fit.summary().loc["age", ["estimate", "lower", "upper"]],
    )


def test_standardised_curves(case):
    d, r = case
    fit, over = js.cox(PLAIN, d), {"z": [1, 2.5]}
    close(fit.standardised_survival(r["times"], over)["estimate"], np.ravel(r["standardised"]))
    gap = fit.standardised_survival(r["times"], over, difference=True)
    close(gap["estimate"], np.diff(r["standardised"], axis=0)[0])


@pytest.mark.parametrize("model", [js.cox, js.fit])
def test_one_row_standardised_is_its_own_curve(model):
    fit = model(WITHIN.replace("status", "cause == 1"), dataset("pbc"))
    row, times = {"age": [50], "z": [2], "stratum": ["m"]}, [20, 80]
    mean, own = fit.standardised_survival(times, newdata=row), fit.survival(times, row)
    close(mean["estimate"], own["estimate"], 1e-10)
    if model is js.cox:  # its own band is on the log scale
        close(mean["se"], np.log(own["estimate"] / own["lower"]) * own["estimate"] / 1.959963985)
    else:
        close(mean[["lower", "upper"]], own[["lower", "upper"]])


def test_survregs_strata_and_logistic(case):
    d, r = case
    fit, expected = js.fit(WITHIN, d, "weibull"), r["strata"]
    sigma = fit.params["sigma"] * np.exp([0, fit.params.iloc[3]])
    close(
        [*fit.params[:3], *sigma, fit.loglik],
        [*expected["params"], *expected["scale"], expected["loglik"]],
    )
    close(fit.summary()["se"][:3], expected["se"][:3])
    close(fit.summary().loc["sigma", "se"] / sigma[0], expected["se"][3])
    fit, expected = js.fit(PLAIN, d, "logistic"), r["logistic"]
    close([*fit.params, fit.loglik], [*expected["params"], expected["scale"], expected["loglik"]])
    close(fit.summary()["se"] / [1, 1, 1, expected["scale"]], expected["se"])


def test_split_follow_up_and_the_piecewise_model(case):
    d, r = case
    pieces = js.split_follow_up(d, r["times"])
    assert len(pieces) == r["split"]["rows"]
    close(
        pieces.eval("episode = episode + 1")[["start", "time", "status", "episode"]][:40],
        r["split"]["first"],
    )
    close(
        js.cox(PLAIN.replace("(time", "(start, time"), pieces).params, js.cox(PLAIN, d).params, 1e-9
    )
    fit = js.fit(PLAIN, d, js.families.piecewise(r["times"]))
    close(fit.params, r["piecewise"]["params"])
    close_cov(fit.cov(), r["piecewise"]["cov"])


def test_clustered_curves(case):
    d, r = case
    curves = js.kaplan_meier("Surv(entry, time, status) ~ 1", d, cluster="family")
    expected = r["cluster"]
    close(curves.survival(r["times"])[["estimate", "se"]].T, [expected["survival"], expected["se"]])
    close(curves.cumulative_hazard(r["times"])["se"], expected["se_hazard"])


def test_splitting_does_not_change_a_curve_by_subject():
    d = dataset("pbc").eval("status = cause == 1")
    whole = js.kaplan_meier("Surv(time, status) ~ 1", d, id=d.index)
    split = js.kaplan_meier(
        "Surv(start, time, status) ~ 1", js.split_follow_up(d, [9, 50]), id="row"
    )
    for call in (lambda c: c.survival([30, 90])["se"], lambda c: c.restricted_mean(90)["se"]):
        close(call(split), call(whole), 1e-10)


def agrees_with_firth(fit, expected):
    close([*fit.params, fit.loglik], [*expected["params"], expected["loglik"]], 1e-6, 1e-8)
    close_cov(fit.cov(), expected["cov"])
    close(fit.summary().iloc[0][["lower", "upper"]], expected["interval"])
    close(fit.test(fit.params.index[0]).statistic, expected["ratio"], 1e-6, 1e-9)


def test_firth(case):
    d, r = case
    agrees_with_firth(
        js.cox("Surv(time, status) ~ I(z > 2) + I(age / 10)", d[:150], firth=True), r["firth"]
    )


def test_firth_under_separation():
    formula, d = "Surv(time, status) ~ a + b", R["separated"]["data"]
    with pytest.warns(js.ConvergenceWarning, match="running off"):
        js.cox(formula, d)
    agrees_with_firth(js.cox(formula, d, firth=True), R["separated"])


@pytest.mark.thorough
def test_firth_in_small_trials_fails_only_with_no_events_and_covers():
    def trial(key):
        arm = np.arange(20) % 2
        time, event = js.sample(key, 20, js.Exponential(), js.FixedTime(0.5), x=arm, beta=-1.5)
        model = partial(js.core.cox, time, event, arm, firth=True)
        lower, upper = js.core.profile_interval(model, 0)
        return {"estimate": model().params[0], "lower": lower, "upper": upper}

    results = js.simulate(trial, None, 2000)
    assert results.failures()["reason"].str.endswith("no events").all()
    close(results.summary(truth=-1.5)["coverage"], 0.95, 0, 0.02)


def test_measurements_match_tmerge():
    visits = dataset("pbcseq")
    subjects = visits.query("day == 0").eval("died = 1 * (status == 2)")[["id", "futime", "died"]]
    measured = visits[["id", "day", "bili", "chol"]].sample(frac=1, random_state=1)
    rows = js.with_measurements(subjects, measured, "day", "futime", "died")
    close(rows[["id", "start", "futime", "died", "bili", "chol"]], R["merged"], 1e-12, nan=True)
    began = pd.Timestamp("1980-01-01") + pd.to_timedelta(11 * visits["id"], "D")
    dated = measured.assign(day=began + pd.to_timedelta(visits["day"], "D"))
    again = js.with_measurements(
        subjects.assign(on=began), dated, "day", "futime", "died", origin="on"
    )
    pd.testing.assert_frame_equal(again.drop(columns="on"), rows)


def test_labelled_causes_survive_a_split():
    d = {"time": [3, 8], "status": ["alive", "relapse"]}
    assert js.split_follow_up(d, 5)["status"].tolist() == ["alive", "alive", "relapse"]


ONE = {"id": [1], "time": [9], "status": [1]}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.split_follow_up({"time": [0], "status": [1]}, [1]), "some length"),
        (lambda: js.split_follow_up({"t": [1], "status": [1]}, [1]), "column 'time'"),
        (lambda: js.split_follow_up({**ONE, "start": [0]}, [1]), 'start="start"'),
        (lambda: js.split_follow_up({"time": [2, 3], "status": [1, 2]}, [1]), "holds 1 and 2"),
        (lambda: js.with_measurements(ONE, {"id": [2], "t": [1], "a": [1]}, "t"), "no subject"),
        (
            lambda: js.with_measurements(ONE, {"id": [1, 1], "t": [1, 1], "a": [1, 2]}, "t"),
            "another",
        ),
    ],
)
def test_follow_up_that_cannot_be_cut(call, message):
    with pytest.raises(js.InputError, match=message):
        call()


def test_fits_that_are_not_nested_are_refused():
    d = dataset("pbc").eval("status = cause == 1")
    large = js.fit(PLAIN, d, "weibull")
    assert large.test(js.fit("Surv(time, status) ~ I(age + z)", d, "exponential")).df == 2
    for other, message in [
        (js.fit("Surv(time, status) ~ group", d, "weibull"), "a term that the larger lacks"),
        (js.fit("Surv(time, status) ~ age", d, "lognormal"), "not an interior case"),
        (js.fit(PLAIN, d, "lognormal"), "same number"),
        (js.fit("Surv(time, status) ~ age", d[1:], "weibull"), "same rows"),
        (js.cox("Surv(time, status) ~ age", d), "only with Cox"),
    ]:
        with pytest.raises(js.InputError, match=message):
            large.test(other)


@pytest.mark.parametrize("kind", [dict, partial(pd.DataFrame, copy=False)])
@pytest.mark.parametrize("model", [js.cox, partial(js.fit, family="weibull")])
def test_editing_the_data_afterwards_leaves_a_fit_alone(kind, model):
    d = dataset("pbc").eval("status = cause == 1")
    columns = {name: np.array(d[name], float) for name in ("time", "status", "age", "z")}
    fit = model(PLAIN, kind(columns))
    for values in columns.values():
        values[:] = values[::-1].copy()
    untouched = model(PLAIN, d)
    close(fit.residuals(), untouched.residuals(), 1e-12)
    close(fit.test("z").statistic, untouched.test("z").statistic, 1e-12)
