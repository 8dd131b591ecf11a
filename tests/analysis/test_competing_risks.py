"""Competing risks against R's survival and cmprsk, their special cases, and their refusals."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import close, close_cov, dataset, reference, regression_data

R = reference("competing")
NEW = {"age": [45, 70], "z": [1, 2.5]}
every = pytest.mark.parametrize("name", R)


@every
@pytest.mark.parametrize(
    ("case", "formula", "options"),
    [
        ("groups", "Surv(time, cause) ~ group", {}),
        ("weights", "Surv(time, cause) ~ 1", {"weights": "part"}),
        ("entry", "Surv(entry, time, cause) ~ 1", {}),
        ("cluster", "Surv(time, cause) ~ 1", {"cluster": "family"}),
    ],
)
def test_curves_match_survfit(name, case, formula, options):
    curves = js.cumulative_incidence(formula, dataset(name), **options)
    for k, cause in enumerate(curves.causes):
        ours = curves.incidence(R[name]["times"], cause)
        theirs = {key: np.array(a, float)[:, k] for key, a in R[name][case].items()}
        close(ours[["estimate", "se"]].T, [theirs["pstate"], theirs["std.err"]], 1e-6, 1e-9)
        seen = theirs["pstate"] > 0
        close(ours[["lower", "upper"]][seen].T, [theirs["lower"][seen], theirs["upper"][seen]])


@every
def test_grays_test_matches_cuminc(name):
    cases = {"plain": ("", 0), "rho": ("", 1), "strata": (" + strata(stratum)", 0)}
    for case, (more, rho) in cases.items():
        for cause, expected in enumerate(R[name]["gray"][case], 1):
            test = js.gray_test(f"Surv(time, cause) ~ group{more}", dataset(name), cause, rho=rho)
            close([test.statistic, test.p_value, test.df], expected, 1e-6, 1e-14)


@every
@pytest.mark.parametrize("cause", [1, 2])
def test_fine_gray_matches_crr(name, cause):
    fit = js.fine_gray("Surv(time, cause) ~ age + z", dataset(name), cause)
    expected = R[name]["fine_gray"][cause - 1]
    close([*fit.params, fit.loglik], [*expected["params"], expected["loglik"]])
    close_cov(fit.cov(), expected["cov"])
    close_cov(np.linalg.inv(fit.cov("model")), expected["information"])
    close(fit.incidence(R[name]["times"], NEW)["estimate"], np.ravel(expected["incidence"], "F"))


def cause_specific(d, fit=js.cox, terms="age + z", **options):
    return [
        fit(f"Surv(time, cause == {k}) ~ {terms}", d, **options) for k in range(1, 1 + max(d.cause))
    ]


@every
def test_incidence_from_cox_fits_matches_survfit(name):
    found = js.predict_incidence(
        cause_specific(dataset(name), ties="breslow"), R[name]["times"], NEW
    )
    close(found["estimate"], np.ravel(R[name]["predicted"]), 1e-6, 1e-12)


def test_incidence_from_exponential_fits_has_a_closed_form():
    d, times = dataset("pbc"), np.array([0.0, 20, 150])
    found = js.predict_incidence(cause_specific(d, js.fit, "1", family="exponential"), times)
    events = np.bincount(d["cause"])[1:]

    def first(log_rates):
        rates = np.exp(log_rates)
        return rates[0] / rates.sum() * -np.expm1(-rates.sum() * times)

    at = np.log(events / d["time"].sum())
    slopes = np.array([(first(at + h) - first(at - h)) / 2e-5 for h in 1e-5 * np.eye(2)])
    close(
        found.query("cause == 1")[["estimate", "se"]].T,
        [first(at), np.sqrt(1 / events @ slopes**2)],
    )


def test_incidence_from_a_mixture_of_models_against_quadrature():
    from scipy import integrate, stats

    d = dataset("mgus2")
    a, b = (
        js.fit(f"Surv(time, cause == {k}) ~ 1", d, f) for k, f in [(1, "lognormal"), (2, "weibull")]
    )
    first = stats.lognorm(a.params["sigma"], scale=np.exp(a.params["Intercept"]))
    second = stats.weibull_min(1 / b.params["sigma"], scale=np.exp(b.params["Intercept"]))
    expected = [
        integrate.quad(lambda t, f=f, g=g: f.pdf(t) * g.sf(t), 0, 200)[0]
        for f, g in [(first, second), (second, first)]
    ]
    close(js.predict_incidence({"a": a, "b": b}, 200)["estimate"], expected)


def test_one_cause_is_kaplan_meier_and_cox():
    d, times = regression_data(3, ties=True).assign(id=range(120)), [1, 2.5, 6]
    curves = js.cumulative_incidence("Surv(time, status) ~ z", d).incidence(times)
    free = js.kaplan_meier("Surv(time, status) ~ z", d, id="id").survival(times)
    close(curves[["estimate", "se"]].T, [1 - free["estimate"], free["se"]], 1e-10)
    for ties in ("breslow", "efron"):
        formula = "Surv(time, status) ~ x + strata(z)"
        ours, cox = js.fine_gray(formula, d, ties=ties), js.cox(formula, d, ties)
        close(
            ours.summary()[["estimate", "se"]], cox.summary("sandwich")[["estimate", "se"]], 1e-10
        )
        close(ours.incidence(times)["estimate"], 1 - cox.survival(times)["estimate"], 1e-9)


def test_strata_and_weights_in_fine_gray_against_a_direct_sum():
    d = dataset("pbc")
    fit = js.fine_gray("Surv(time, cause) ~ z + strata(stratum)", d, weights="part")

    def loglik(beta):
        total = 0.0
        for _, s in d.groupby("stratum"):
            t, cause, w, z = s[["time", "cause", "part", "z"]].to_numpy().T
            steps = {u: 1 - w[(t == u) & (cause == 0)].sum() / w[t >= u].sum() for u in set(t)}
            g = np.array([np.prod([f for u, f in steps.items() if u < own]) for own in t])
            for i in np.flatnonzero(cause == 1):
                at_risk = np.where(t >= t[i], 1, (cause == 2) * g[i] / g)
                total += w[i] * (beta * z[i] - np.log(np.sum(w * at_risk * np.exp(beta * z))))
        return total

    beta = fit.params["z"]
    close(fit.loglik, loglik(beta), 1e-11)
    assert abs(loglik(beta + 1e-5) - loglik(beta - 1e-5)) / 2e-5 < 1e-4


@pytest.mark.thorough
def test_fine_grays_errors_agree_with_the_jackknife():
    d = dataset("pbc")
    fit = js.fine_gray("Surv(time, cause) ~ age", d)
    close(fit.summary("jackknife")["se"], fit.summary()["se"], 0.03)
    close(fit.bootstrap(600).summary()["se"], fit.summary()["se"], 0.12)
    rest = [js.fine_gray(fit.formula, d.drop(i)).incidence(60, {"age": [60]}) for i in d.index[::3]]
    spread = np.std([own["estimate"] for own in rest]) * np.sqrt(len(d))
    close(fit.incidence(60, {"age": [60]})["se"], spread, 0.12)


@pytest.mark.parametrize("kind", [object, "category", "string"])
def test_causes_may_be_labels(kind, tmp_path):
    d = dataset("pbc")
    named = d.assign(cause=d["cause"].map({0: "alive", 1: "death", 2: "graft"}).astype(kind))
    formula = "Surv(time, cause) ~ group"
    close(
        js.cumulative_incidence(formula, named).incidence(50, "graft")["estimate"],
        js.cumulative_incidence(formula, d).incidence(50, 2)["estimate"],
        1e-12,
    )
    assert js.gray_test(formula, named, "death").p_value == js.gray_test(formula, d).p_value
    fit = js.fine_gray(formula, named, "graft", censored="alive")
    close(fit.params, js.fine_gray(formula, d, 2).params, 1e-12)
    fit.save(tmp_path / "fit")
    for again in (js.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert repr(again) == repr(fit)
        pd.testing.assert_frame_equal(again.incidence(50), fit.incidence(50))
    curves = js.cumulative_incidence(formula, named)
    assert repr(pickle.loads(pickle.dumps(curves))) == repr(curves)


def test_doubtful_codes_get_a_warning():
    d = dataset("pbc")
    with pytest.warns(UserWarning, match="no row is censored"):
        js.cumulative_incidence("Surv(time, cause + 1) ~ 1", d)
    with pytest.warns(UserWarning, match="no cause competes"):
        js.fine_gray("Surv(time, cause == 1) ~ z", d)
    fit = js.fine_gray("Surv(time, cause + 1, type='mstate') ~ z", d, 2, censored=1)
    close(fit.params, js.fine_gray("Surv(time, cause) ~ z", d).params, 1e-12)


def test_a_single_precision_time_is_its_decimal():
    time = np.array([[0.1, 0.2]], "float32")
    close(js.cumulative_incidence_many(time, [[1, 2]], 0.1).incidence, [[0.5]])


def test_batches_match_single_analyses():
    d = dataset("pbc")[:400]
    parts = [d[k::4] for k in range(4)]
    time, cause, z, group = (
        np.stack([p[k] for p in parts]) for k in ("time", "cause", "z", "group")
    )
    fits = js.fine_gray_many(time, cause, z[..., None])
    curves, tests = (
        js.cumulative_incidence_many(time, cause, [40], 2),
        js.gray_test_many(time, cause, group),
    )
    for k, part in enumerate(parts):
        one = js.fine_gray("Surv(time, cause) ~ z", part).summary()
        close([fits.params[k], fits.se_sandwich[k]], one[["estimate", "se"]].T, 1e-9)
        one = js.cumulative_incidence("Surv(time, cause) ~ 1", part).incidence(40, 2)
        close([curves.incidence[k], curves.se[k]], one[["estimate", "se"]].T, 1e-9)
        close(tests.p_value[k], js.gray_test("Surv(time, cause) ~ group", part).p_value, 1e-9)
    with pytest.warns(js.ConvergenceWarning, match="1 of 4"):
        js.fine_gray_many(
            time, np.where(np.arange(4)[:, None] == 1, cause - 0.5, cause), z[..., None]
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: js.cox("Surv(time, cause) ~ z", d), "js.cumulative_incidence or js.fine_gray"),
        (lambda d: js.kaplan_meier("Surv(time, cause) ~ 1", d), "js.cumulative_incidence"),
        (lambda d: js.fine_gray("Surv(time, cause) ~ z", d, 3), "cause 3"),
        (lambda d: js.fine_gray("Surv(time, cause) ~ z", d, 0), "cause 0"),
        (lambda d: js.fine_gray("Surv(entry, time, cause) ~ z", d), "entry"),
        (lambda d: js.fine_gray("Surv(time, stratum) ~ z", d, "f"), "means censoring"),
        (lambda d: js.cumulative_incidence("Surv(time, z) ~ 1", d), "too many"),
        (lambda d: js.cumulative_incidence("Surv(time, cause - 1) ~ 1", d), "means censoring"),
        (lambda d: js.cumulative_incidence("Surv(time) ~ 1", d), r"Surv\(time, cause\)"),
        (lambda d: js.fine_gray("Surv(time, cause) ~ z", d).survival(1), "incidence"),
        (lambda d: js.fine_gray("Surv(time, cause) ~ z", d).test(method="lr"), "wald"),
        (lambda d: js.predict_incidence(cause_specific(d)[:1] * 2, 1), "its own cause"),
        (lambda d: js.predict_incidence(cause_specific(d)[0], 1), "for each cause"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(js.InputError, match=message):
        call(dataset("pbc"))
