"""Public data sets, against the answers of R's survival package."""

import numpy as np
import pytest

import jaxsurv as js
from tests.support import close, close_cov, close_to_scale, dataset, reference

R = reference("r")


def cases(kind):
    names = [f"{case['data']}-{i}" for i, case in enumerate(R[kind])]
    return pytest.mark.parametrize("case", R[kind], ids=names)


@cases("cox")
def test_coxph(case):
    data = dataset(case["data"])
    fit = js.cox(case["formula"], data, case["ties"], weights=case["weights"])
    close(fit.params, case["params"])
    close([fit.loglik, fit.bic], [case["loglik"], case["bic"]], 1e-10)
    for kind in ("model", "sandwich"):
        close_cov(fit.cov(kind), case[f"cov_{kind}"])
    for method in ("lr", "wald", "score"):
        close(fit.test(method=method, cov="model").statistic, case[method])
    for kind in ("martingale", "deviance", "dfbeta", "schoenfeld"):
        close_to_scale(fit.residuals(kind), case[kind])
    close_to_scale(fit.residuals("score"), case["score_residuals"])
    for transform, table in case["zph"].items():
        close(fit.test_proportional_hazards(transform), table)
    curves = fit.survival(case["times"], data.iloc[case["rows"]], cov="model")
    close(curves[["estimate", "lower", "upper"]], case["curves"])
    if case["baseline"]:
        close(np.sort(fit.baseline_hazard()["cumulative_hazard"]), case["baseline"])


@cases("survreg")
def test_survreg(case):
    fit = js.fit(case["formula"], dataset(case["data"]), case["family"], weights=case["weights"])
    # R has ln(sigma) for sigma, and its exponential coefficients act on time, not on the hazard.
    if case["family"] == "exponential":
        scale = -np.ones(len(fit.params))
        close(-fit.params, case["coefficients"])
    else:
        scale = np.append(np.ones(len(fit.params) - 1), case["sigma"])
        close(fit.params, [*case["coefficients"], case["sigma"]])
    close(fit.loglik, case["loglik"], 1e-10)
    close(fit.test().statistic, 2 * (case["loglik"] - case["null_loglik"]))
    for kind in ("model", "sandwich"):
        close_cov(fit.cov(kind) / np.outer(scale, scale), case[f"cov_{kind}"])
    close_to_scale(fit.residuals("dfbeta")[:20] / scale, case["dfbeta"])
    quantiles = fit.quantile([0.1, 0.5], cov="model")[:40]
    close(quantiles["estimate"], np.ravel(case["quantiles"]))
    half = quantiles["upper"] - quantiles["estimate"]
    if case["family"] != "normal":
        half = quantiles["estimate"] * np.log(quantiles["upper"] / quantiles["estimate"])
    close(half / 1.959963984540054, np.ravel(case["quantile_se"]))


@cases("km")
def test_survfit(case):
    data, weights = dataset(case["data"]), case["weights"]
    km = js.kaplan_meier(case["formula"], data, weights=weights, interval=case["interval"])
    table = km.table().query("events > 0")
    columns = ["time", "at_risk", "events", "estimate", "se", "lower", "upper"]
    alive = (table["estimate"] > 0).to_numpy()
    expected = np.array(case["table"], float)
    close(table[columns[:4]], expected[:, :4], 1e-8, 1e-15)
    close(table[columns[4:]][alive], expected[alive, 4:], 1e-8)
    keys = [name for name in ("group", "time") if name in table]
    hazard = table[keys].merge(km.cumulative_hazard(table["time"].unique()))
    close(hazard[["estimate", "se"]], case["hazard"], 1e-8)
    quantiles = km.quantile([0.25, 0.5, 0.75])[["estimate", "lower", "upper"]]
    close(quantiles, case["quantiles"], 1e-8, nan=True)  # as in R, where a curve stays too high
    mean = km.restricted_mean(case["tau"])
    close(mean["estimate"], np.array(case["restricted"])[:, 0], 1e-8)
    if weights != "part":  # R keeps the frequency formula there; ours is checked numerically
        close(mean["se"], np.array(case["restricted"])[:, 1], 1e-8)


@cases("logrank")
def test_survdiff(case):
    test = js.logrank(case["formula"], dataset(case["data"]), rho=case["rho"])
    close([test.statistic, test.p_value], [case["statistic"], case["p_value"]], 1e-8)
    for column in ("observed", "expected"):
        close(test.summary()[column], case[column], 1e-8)


@cases("concordance")
def test_concordance(case):
    data = dataset(case["data"])
    result = js.concordance(
        data[case["time"]],
        data["status"],
        risk=data[case["risk"]],
        method=case["method"],
        weights=case["weights"] and data[case["weights"]],
        tau=case["tau"],
    )
    close([result.estimate, result.se], [case["estimate"], case["se"]], 1e-8)
