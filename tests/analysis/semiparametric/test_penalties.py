"""Ridges, splines and frailties in Cox's model, against R and against sums written out in full."""

import json
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jaxsurv as js
from jaxsurv.cli import main
from tests.support import REFERENCE, close, close_cov, dataset, reference

R = reference("penalties")
COHORT = dataset("cohort")
LEFT = "Surv(time, status) ~ "
RIDGE, SPLINE = "arm + ridge(z1, z2, theta = 20)", "arm + pspline(z1, theta = 0.7)"
FRAILTY = "arm + z1 + frailty(site, theta = 0.3)"


def fit(terms, data=COHORT, **options):
    return js.cox(LEFT + terms, data, **options)


def cases(kind, quick):
    return [
        pytest.param(case, id=case["formula"], marks=() if k in quick else pytest.mark.thorough)
        for k, case in enumerate(R[kind])
    ]


def fit_of(case):
    data = dataset(case["data"]).dropna()
    return js.cox(case["formula"], data, case["ties"], weights=case["weights"]), data


def has_spline_and_frailty(case):
    """R's df for a sparse frailty beside a spline is far from Gray's. A test below has that one."""
    return "pspline" in case["formula"] and "frailty" in case["formula"]


@pytest.mark.parametrize("case", reference("research")["penalised"], ids=lambda case: case["terms"])
def test_the_effect_of_arm_is_rs(case):
    row = fit(case["terms"]).summary().loc["arm"]
    close(row[["estimate", "se"]], [case["arm"], case["se"]], 1e-7)


@pytest.mark.parametrize("case", cases("given", quick=range(4)))
def test_under_given_penalties_everything_is_rs(case):
    model, data = fit_of(case)
    assert model.params.index.tolist() == case["names"]
    close(model.params, case["params"], 1e-5, 1e-7)
    close(model.summary()["se"], case["se"], 1e-6)
    close(model.theta, case["theta"], 1e-12)
    close(model.loglik, case["loglik"], 1e-7)
    alike = slice(-1) if has_spline_and_frailty(case) else slice(None)
    close(model.df.iloc[alike], case["df"][alike], 1e-5)
    close(model.term_tests().iloc[alike], case["tests"][alike], 1e-4, 1e-9, nan=True)
    if not has_spline_and_frailty(case):
        close(model.aic, case["aic"], 1e-7)
    if "martingale" in case:
        close(model.residuals()[:10], case["martingale"], 0, 1e-5)
    if "frailties" in case:
        close(model.frailties()["estimate"][:10], case["frailties"], 0, 1e-5)
        close(model.frailties()["se"][:10], case["frailty_se"], 1e-5)
    if "times" in case:
        curves, ratios = (
            model.survival(case["times"], data[:3]),
            model.predict(data[:3], data[9:10]),
        )
        close(curves["estimate"], case["survival"])
        close(curves["lower"], case["lower"])
        close(ratios["linear_predictor"], case["against_tenth"], 1e-6, 1e-8)
        close(ratios["se"], case["against_tenth_se"])
    if "lower_without_frailty" in case:
        row = data[:1].drop(columns=["site", "id"], errors="ignore")
        close(model.survival(case["times"], row)["lower"], case["lower_without_frailty"])


@pytest.mark.parametrize("case", cases("chosen", quick=(1, 2)))
def test_chosen_penalties_are_rs(case):
    model, _ = fit_of(case)
    usual = case["usual"]
    # R stops within 0.1 of a target df, and when a likelihood changes by less than 1e-5 of itself.
    alike = slice(-1) if has_spline_and_frailty(case) else slice(None)
    if "frailty" not in case["formula"] or "df =" in case["formula"]:
        close(model.df, usual["df"], 0, 0.1)
    elif "gauss" in case["formula"] or has_spline_and_frailty(case):
        close(model.theta, usual["theta"], 0.005)
        close(model.df.iloc[alike], usual["df"][alike], 0.001)
    if "marginal_loglik" in case and "df =" not in case["formula"]:
        close(model.marginal_loglik, case["marginal_loglik"], 1e-5)
        assert model.marginal_loglik >= case["marginal_loglik"] - 1e-6
    if "exact" in case:
        exact = case["exact"]
        close(model.theta, exact["theta"], 2e-4, 1e-6)
        close(model.df, exact["df"], 2e-4, 1e-4)
        close(model.params, exact.get("params", []), 1e-3, 1e-5)
        close(model.summary()["se"], exact.get("se", []), 1e-3)


def test_a_splines_curve_and_predictions_are_rs_inside_and_outside_its_range():
    model, expected = fit(SPLINE), R["predictions"]
    curve = model.smooth("z1", expected["new"]["z1"])
    close(curve["estimate"], expected["smooth"])
    close(curve["se"], expected["smooth_se"])
    curves = model.survival([2, 5], expected["new"])
    close(curves["estimate"], expected["survival"])
    close(curves["upper"], expected["upper"])
    close(model.test(), expected["likelihood_ratio"])
    close(fit(RIDGE, cluster="site").summary()["se"], expected["clustered_se"])


def test_a_spline_is_tested_by_its_variable_too():
    model = fit(SPLINE)
    assert model.test("z1") == model.test("pspline(z1)")


def written_out(data, design, coefficients):
    """Efron's score and information for (n, k) columns, one death at a time."""
    risk = (data["w"] * np.exp(design @ coefficients + data["o"])).to_numpy()
    score, information = np.zeros(len(coefficients)), 0.0
    for (stratum, time), deaths in data[data["status"] == 1].groupby(["s", "time"]):
        at_risk = (data["s"] == stratum) & (data["entry"] < time) & (data["time"] >= time)
        score += deaths["w"] @ design[deaths.index]
        for k in range(len(deaths)):
            shares = risk * (at_risk - data.index.isin(deaths.index) * k / len(deaths)).to_numpy()
            shares /= shares.sum()
            centred = design - shares @ design
            score -= deaths["w"].mean() * shares @ design
            information += deaths["w"].mean() * (centred.T * shares) @ centred
    return score, information


@pytest.mark.thorough
@pytest.mark.parametrize("sparse", [False, True])
def test_all_terms_together_with_ties_strata_entry_weights_and_an_offset(sparse):
    rng = np.random.default_rng(1)
    data = COHORT.assign(time=np.ceil(COHORT["time"]), w=rng.integers(1, 3, 200))
    data = data.assign(s=rng.integers(2, size=200), o=rng.normal(size=200) / 4)
    data["entry"] = np.floor(data["time"] * rng.uniform(size=200) ** 3)
    terms = "ridge(z2, theta=9) + pspline(z1, theta=0.8, nterm=3, degree=1) + strata(s) + offset(o)"
    frailty = f"frailty(site, theta=0.4, sparse={sparse})"
    model = js.cox(f"Surv(entry, time, status) ~ arm + {terms} + {frailty}", data, weights="w")

    knots = np.linspace(data["z1"].min(), data["z1"].max(), 4)
    hats = [np.interp(data["z1"], knots, unit) for unit in np.eye(4)[1:]]
    design = np.column_stack([data["arm"], data["z2"], *hats, np.eye(15)[data["site"]]])
    effects = model.frailties()["estimate"].to_numpy()
    estimates = np.concatenate([model.params, effects])
    differences = np.array([[-2, 1, 0], [1, -2, 1]])
    penalty = np.zeros((20, 20))
    penalty[1, 1], penalty[2:5, 2:5] = 9 * data["z2"].var(), 4 * differences.T @ differences
    gradient = penalty @ estimates + np.concatenate([np.zeros(5), np.expm1(effects) / 0.4])
    penalty[5:, 5:] = np.diag(np.exp(effects) / 0.4)

    score, information = written_out(data, design, estimates)
    close(score, gradient, 0, 1e-6)
    if sparse:
        information[5:, 5:] = np.diag(np.diag(information)[5:])
    cov = np.linalg.inv(information + penalty)
    close_cov(model.cov(), cov[:5, :5])
    close(model.frailties()["se"], np.sqrt(np.diag(cov))[5:])
    sampling = cov @ information @ cov
    blocks = [np.ix_(j, j) for j in ([0], [1], range(2, 5), range(5, 20))]
    close(model.df, [np.trace(np.linalg.solve(cov[block], sampling[block])) for block in blocks])
    close((data["w"] * model.residuals()).groupby(data["site"]).sum(), gradient[5:], 0, 1e-6)

    contrasts = design[:4] - design[7]
    ratios = model.predict(data[:4], data[7:8])
    close(ratios["linear_predictor"], contrasts @ estimates + data["o"][:4] - data["o"][7])
    close(ratios["se"], np.sqrt(np.diag(contrasts @ cov @ contrasts.T)))


def test_rows_without_a_group_have_a_frailty_of_0():
    model, row = fit(FRAILTY), {"arm": [0], "z1": [0.0]}
    baseline = model.baseline_hazard().iloc[40]
    typical = model.survival([baseline["time"]], row)["estimate"]
    close(-np.log(typical), [baseline["cumulative_hazard"]])
    exact = fit("arm + z1 + frailty(site, theta=0.3, sparse=FALSE)")
    close(*(np.log(each.survival([3], row)["lower"]) for each in (model, exact)), 0.005)
    in_site = model.survival([baseline["time"]], row | {"site": [3]})["estimate"]
    close(in_site, typical ** model.frailties()["hazard_ratio"][3])
    close(model.predict()["linear_predictor"], model.fitted(), 1e-9, 1e-12)
    centred = model.predict(COHORT.drop(columns="site"), "mean")["linear_predictor"]
    close(centred.mean(), 0, 0, 1e-12)
    with pytest.raises(js.InputError, match=r"site.*99.*no such group"):
        model.predict(row | {"site": [99]})


@pytest.mark.thorough
def test_without_a_penalty_the_fit_is_the_plain_one():
    plain = fit("arm + z1 + z2")
    for terms in ("arm + ridge(z1, z2, theta=0)", "arm + z1 + z2 + frailty(site, theta=0)"):
        model = fit(terms)
        close(model.params, plain.params)
        close_cov(model.cov(), plain.cov())
        close(model.test("arm"), plain.test("arm"), 1e-5)
        close(model.profile("arm").interval(), plain.profile("arm").interval(), 1e-5)
        close(model.survival([3], COHORT[:2]), plain.survival([3], COHORT[:2]), 1e-5)
        close(js.compare([model, plain])["delta_aic"], [0, 0], 0, 1e-4)
    close(model.marginal_loglik, plain.loglik, 1e-8)


@pytest.mark.thorough
def test_a_likelihood_ratio_holds_the_penalty_that_was_chosen():
    model = fit("arm + ridge(z1, z2)")
    theta = float(model.theta.iloc[0])

    def maximum(**fixed):
        refit = fit(f"arm + ridge(z1, z2, theta={theta})", fixed=fixed)
        scaled = refit.params.iloc[1:].to_numpy() * COHORT[["z1", "z2"]].std()
        return refit.loglik - theta * np.sum(scaled**2) / 2

    close(model.test("arm").statistic, 2 * (maximum() - maximum(arm=0)))
    lower, _ = model.profile("arm").interval()
    close(2 * (maximum() - maximum(arm=lower)), 3.841459, 1e-5)
    close(model.given("arm").loglik, model.loglik, 1e-9)


@pytest.mark.thorough
def test_resampling_chooses_the_penalty_again():
    data, terms = COHORT[:60], "arm + ridge(z1, z2, df=1.2, scale=FALSE)"
    model = fit(terms, data)
    refits = np.array([fit(terms, data.drop(row)).params for row in data.index])
    close_cov(model.cov("jackknife"), np.cov(refits.T) * 59**2 / 60, 1e-4)
    drawn = np.random.default_rng([5, 1]).integers(60, size=60)
    close(model.bootstrap(4, seed=5).replicates.iloc[1], fit(terms, data.iloc[drawn]).params, 1e-5)


def test_dfbeta_is_the_derivative_in_a_rows_weight():
    def estimates(change):
        return fit(RIDGE, weights=1 + change * (np.arange(200) == 7)).params

    close(fit(RIDGE).residuals("dfbeta").iloc[7], (estimates(1e-4) - estimates(-1e-4)) / 2e-4, 1e-5)


@pytest.mark.parametrize("terms", [SPLINE, FRAILTY, "arm+z1+frailty.gamma(site, FALSE, 0.3)"])
def test_it_saves_and_pickles(terms, tmp_path):
    model = fit(terms)
    model.save(tmp_path / "fit")
    for copy in (js.load(tmp_path / "fit"), pickle.loads(pickle.dumps(model))):
        assert type(copy) is type(model)
        assert repr(copy) == repr(model)
        pd.testing.assert_frame_equal(
            copy.survival([3], COHORT[:2]), model.survival([3], COHORT[:2])
        )


def test_a_spline_is_drawn_with_its_band():
    model = fit(SPLINE)
    ax, curve = model.plot(), model.smooth()
    close(ax.lines[-1].get_ydata(), curve["estimate"])
    close(ax.collections[0].get_paths()[0].vertices[:, 1].max(), curve["upper"].max())
    assert ax.get_xlabel() == "z1"
    assert [label.get_text() for label in js.plots.forest(model).get_yticklabels()] == ["arm"]


def test_a_spline_of_an_expression_is_a_curve_in_that_expression():
    shifted = fit("arm + pspline(z1+3, theta=0.7)").smooth("z1 +3", [2, 3])
    close(shifted.drop(columns="value"), fit(SPLINE).smooth(values=[-1, 0]).drop(columns="value"))


def test_the_command_prints_the_terms_and_the_frailties():
    file = str(REFERENCE / "data" / "cohort.csv")
    record = json.loads(CliRunner().invoke(main, ["cox", file, LEFT + FRAILTY, "--json"]).output)
    expected = R["given"][3]
    close(
        [row["statistic"] for row in record["term_tests"]], [t[3] for t in expected["tests"]], 1e-5
    )
    close([row["estimate"] for row in record["frailties"][:10]], expected["frailties"], 1e-5)
    assert "cov_sandwich" not in record


@pytest.mark.thorough
def test_a_frailty_for_each_subject_allows_for_recurrent_events():
    case = R["given"][14]
    with warnings.catch_warnings(action="error"):
        model = js.cox(case["formula"], dataset("bladder"), id="id")
        close(model.summary()["se"], case["se"])
        assert model.test("rx").p_value < 0.1
    with pytest.warns(UserWarning, match="several events"):
        js.cox(case["formula"].replace("(id", "(id %% 84"), dataset("bladder"), id="id")


def test_a_sparse_error_that_may_be_far_off_is_pointed_out():
    treated = COHORT.assign(arm=COHORT["site"] % 2)  # whole sites are randomised
    with pytest.warns(UserWarning, match="too large.*sparse=FALSE") as caught:
        sparse = fit(FRAILTY, treated)
    exact = fit("arm + z1 + frailty(site, theta=0.3, sparse=FALSE)", treated)
    stated = int(re.search(r"up to (\d+)%", str(caught[0].message))[1]) / 100
    excess = sparse.summary()["se"]["arm"] / exact.summary()["se"]["arm"] - 1
    assert stated / 2 < excess <= stated
    with pytest.warns(js.ConvergenceWarning, match="sparse=FALSE"):
        assert not fit("arm + z1 + frailty(site, theta=50)", treated).converged


@pytest.mark.thorough
def test_a_df_that_no_penalty_gives_is_a_failure():
    with pytest.warns(js.ConvergenceWarning, match="no penalty"):
        model = fit("arm + ridge(z1, z2, df=1.5)", COHORT.assign(z2=2 * COHORT["z1"]))
    assert "NOT CONVERGED" in repr(model)
    assert model.theta.isna().all()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("ridge(z1, theta=-1)", r"penalty theta of ridge\(\) must be 0 or more, not -1"),
        ("pspline(z1, theta=-0.1)", r"penalty theta of pspline\(\) must be 0 or more"),
        ("frailty(site, theta=-2)", r"penalty theta of frailty\(\) must be 0 or more"),
        ("pspline(z1, theta=1)", "must be below 1"),
        ("pspline(z1, df=3, theta=0.5)", "either theta or df"),
        ("pspline(z1, df=1)", "above 1"),
        ("pspline(z1, df=6, nterm=4)", "at most 4"),
        ("pspline(z1, nterm=2)", "nterm"),
        ("pspline(z1, degree=0)", "degree"),
        ("pspline(z1, Boundary.knots=c(2, 1))", "must rise"),
        ("pspline(z1, intercept=TRUE)", "does not take intercept"),
        ("pspline(z1, eps=0.01)", "does not take eps"),
        ("pspline(z1, df=3, method='aic')", "both df and method"),
        ("pspline(z1, knots=3)", "Unknown argument.*'knots'"),
        ("pspline(z1, df=z2)", "not a column"),
        ("pspline(factor(site))", "column of numbers"),
        ("pspline(0 * z1)", "constant"),
        ("pspline(log(z1))", "has no value"),
        ("pspline(z1, df=0) + frailty(site)", "cannot use method='aic'"),
        ("ridge()", "at least one column"),
        ("ridge(z1, 0 * z2)", "constant"),
        ("ridge(z1, df=2)", "at most 1"),
        ("ridge(z1, scale=2)", "true or false"),
        ("ridge(z1) + ridge(z1, z2)", "has a penalty already"),
        ("frailty(site, dist='t')", "Unknown distribution.*'t'"),
        ("frailty.t(site)", "Unknown distribution.*'t'"),
        ("frailty(site, method='aic')", "Unknown method.*'aic'"),
        ("frailty(site, method='reml')", "Unknown method.*'reml'"),
        ("frailty(site, method='fixed')", "needs theta"),
        ("frailty(0 * site)", "two groups"),
        ("frailty(site) + frailty(visits)", "only one frailty"),
        ("frailty(site) + cluster(site)", "both a frailty and clusters"),
        ("arm * pspline(z1)", "by itself"),
        ("I(pspline(z1))", "by itself"),
        ("z1 + pspline(z1, theta=0.7)", r"'pspline\(z1, theta=0.7\)' is collinear with 'z1'"),
    ],
)
def test_a_bad_term_is_refused_by_name(terms, message):
    with pytest.raises(js.InputError, match=message):
        fit(terms)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(RIDGE, firth=True), "Firth"),
        (lambda: fit(RIDGE, fixed={"ridge(z1)": 0}), "has a penalty"),
        (lambda: fit(FRAILTY, weights=np.full(200, 0.5)), "whole weights"),
        (lambda: fit(RIDGE).test("ridge(z1)"), "has a penalty"),
        (lambda: fit(RIDGE).test("arm", "score"), "no score test"),
        (lambda: fit(RIDGE).test(fit("arm + z1")), "not nested"),
        (lambda: fit("arm + z1").test(fit(RIDGE)), "not nested"),
        (lambda: fit(SPLINE).test("pspline(z1)", "lr"), 'method="wald"'),
        (lambda: fit(SPLINE).test(["arm", "pspline(z1)"]), "by itself"),
        (lambda: fit(SPLINE).profile("ps(z1)3"), "without a penalty"),
        (lambda: fit(SPLINE).smooth("z2"), "Unknown spline"),
        (lambda: fit(SPLINE).smooth([0, 1]), "as values="),
        (lambda: fit(RIDGE).smooth(), "no pspline"),
        (lambda: fit(SPLINE).test_proportional_hazards(), "no test of proportional hazards"),
        (lambda: js.plots.schoenfeld(fit(RIDGE)), "no scaled Schoenfeld"),
        (lambda: fit(FRAILTY).summary("sandwich"), "no sandwich"),
        (lambda: fit(FRAILTY).cov("jackknife"), "no jackknife"),
        (lambda: fit(FRAILTY).bootstrap(), "no bootstrap"),
        (lambda: fit(FRAILTY).residuals("dfbeta"), "no dfbeta"),
        (lambda: fit(FRAILTY).standardised_survival([1], "arm"), "no standardised"),
        (lambda: js.fit(LEFT + SPLINE, COHORT), "Only js.cox"),
        (lambda: js.fit(LEFT + "1", COHORT, varying={"sigma": "ridge(z1)"}), "Only js.cox"),
        (lambda: js.kaplan_meier(LEFT + "frailty(site)", COHORT), "Only js.cox"),
        (lambda: js.logrank(LEFT + FRAILTY, COHORT), "Only js.cox"),
        (lambda: js.fine_gray(LEFT + RIDGE, COHORT, cause=1), "Only js.cox"),
        (lambda: js.glm("visits ~ " + RIDGE, COHORT, "poisson"), "Only js.cox"),
    ],
)
def test_what_would_be_wrong_under_a_penalty_is_refused(call, message):
    with pytest.raises(js.InputError, match=message):
        call()
