"""Cox's model in cases that have an answer of their own."""

import numpy as np
import pytest

import jaxsurv as js
from tests.support import TIED, close, dataset, regression_data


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
@pytest.mark.parametrize("n", [20_000, 70_001])
def test_large_data_agree_with_a_direct_sum(ties, n):
    d = regression_data(7, n, ties).sort_values("time", ascending=False)
    fit, x = js.cox("Surv(time, status) ~ x + z", d, "breslow"), d[["x", "z"]].to_numpy()
    risk, died = np.exp(x @ fit.params.to_numpy()), d["status"].to_numpy() == 1
    last = np.searchsorted(-d["time"], -d["time"] * (1 - 2.0**-32), "right")[died] - 1
    s0, s1, s2 = (np.cumsum(risk * a, axis=-1)[..., last] for a in (1, x.T, x.T[:, None] * x.T))
    close(x[died].sum(axis=0), (s1 / s0).sum(axis=1), 1e-10)
    close(np.linalg.inv(fit.cov()), (s2 / s0).sum(axis=2) - (s1 / s0) @ (s1 / s0).T, 1e-7)
    if not ties:
        rate = js.fit("Surv(time, status) ~ 1", d, "exponential").derived().loc["rate"]
        close(rate, [died.sum() / d["time"].sum(), np.sqrt(died.sum()) / d["time"].sum()], 1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize(
    "formula",
    [
        "Surv(time, status) ~ x + z",
        "Surv(time, status) ~ x + strata(z)",
        "Surv(entry, time, status) ~ x + strata(z)",
    ],
)
def test_a_large_table_with_ties_is_fitted_alike_by_both_back_ends(ties, formula, monkeypatch):
    d = regression_data(8, 17_001, ties=True).eval("entry = time // 3")
    d.loc[d["time"] >= 7, ["time", "status"]] = 7, 1  # each stratum ends in tied deaths
    results = []
    for backend in ("auto", "xla"):
        monkeypatch.setenv("JAXSURV_BACKEND", backend)
        fit = js.cox(formula, d, ties, weights=1 + d.index % 3)
        results.append([fit.loglik, *fit.params, *fit.cov("model")["x"], *fit.cov("sandwich")["x"]])
    close(*results, 1e-9)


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
