"""The jackknife, against refitting by hand and a closed form."""

from functools import partial

import jax
import numpy as np
import pytest

import jaxsurv as js
from tests.support import close, close_cov, regression_data

XZ = "Surv(time, status) ~ x + z"
D = regression_data(3, n=36, ties=True).assign(site=np.arange(36) % 9 * 7)
MODELS = {
    "boxcox": js.fit,
    "cox": js.cox,
    "linear": partial(js.linear_regression, method="ipcw", replicates=2),
}


def by_hand(estimates):
    return (len(estimates) - 1) * np.cov(np.transpose(estimates), bias=True)


@pytest.mark.parametrize("cluster", [None, "site"])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.sampled(3)
def test_a_fit_a_batch_and_a_trial_against_refits(name, cluster):
    fit, units = MODELS[name](XZ, D, cluster=cluster), D.index if cluster is None else D["site"]
    expected = by_hand([MODELS[name](XZ, D[units != unit]).params for unit in units.unique()])
    close_cov(fit.cov("jackknife"), expected, 1e-7)
    close(fit.summary("jackknife")["se"], np.sqrt(np.diag(expected)), 1e-7)
    if name == "linear":
        return
    many, pure = (js.cox_many, js.core.cox) if name == "cox" else (js.fit_many, js.core.fit)
    time, event, x = D["time"].to_numpy(), D["status"].to_numpy(), D[["x", "z"]].to_numpy()
    batch = many([time, time], event, x, jackknife=True if cluster is None else D["site"])
    close_cov(batch.cov_jackknife[1], expected, 1e-7)
    labels = None if cluster is None else D["site"].to_numpy() // 7 * 2  # some are not used
    results = js.simulate(
        lambda key: {"se": js.core.jackknife(pure, time, event, x, cluster=labels).se}, None, 1
    )
    close(results.means()["mean"], batch.se_jackknife[0], 1e-7)


@pytest.mark.thorough
def test_counts_are_subjects_weightless_rows_are_absent_and_bands_follow():
    copies = D.index.to_numpy() % 3
    long = js.fit(XZ, D.loc[D.index.repeat(copies)], "weibull")
    close_cov(js.fit(XZ, D, "weibull", counts=copies).cov("jackknife"), long.cov("jackknife"), 1e-7)
    batch = js.fit_many(
        [D["time"]], D["status"], D[["x", "z"]], "weibull", counts=copies, jackknife=True
    )
    close_cov(batch.cov_jackknife[0], long.cov("jackknife"), 1e-7)
    close(
        js.cox(XZ, D, weights=copies > 0).cov("jackknife"),
        js.cox(XZ, D[copies > 0]).cov("jackknife"),
        1e-7,
    )

    deaths, exposure = D["status"], D["time"]
    se = np.sqrt(by_hand(np.log((deaths.sum() - deaths) / (exposure.sum() - exposure))))
    band = js.fit("Surv(time, status) ~ 1", D, "exponential").hazard(1, cov="jackknife")
    close(np.log(band["upper"] / band["estimate"]), [1.959963985 * se], 1e-7)


def test_a_failed_refit_is_never_left_out():
    d = {"t": [1.0, 2, 3, 4, 5], "e": [1, 1, 1, 1, 1], "x": [1, 1, 0, 1, 0]}
    with pytest.warns(js.ConvergenceWarning, match="the first without row 2"):
        assert np.isnan(js.cox("Surv(t, e) ~ x", d).cov("jackknife").to_numpy()).all()
    with pytest.warns(js.ConvergenceWarning, match="NaN in 1 replicates"):
        js.cox_many([d["t"]], d["e"], d["x"], jackknife=True)
    results = js.simulate(
        lambda key: {"se": js.core.jackknife(js.core.cox, *map(np.array, d.values())).se}, None, 1
    )
    assert results.failures()["reason"].tolist() == ["a fit without one row or cluster failed"]


@pytest.mark.thorough
def test_it_covers_better_than_the_sandwich_in_johnsons_grid():
    truth, design = js.LogLogistic(3), js.StaggeredEntry([20, 1, 0.5], [0.4, 0.2, 0.4])

    def trial(key):
        data = js.sample(key, 50, truth, design)
        fit, refits = js.core.fit(*data), js.core.jackknife(js.core.fit, *data)
        errors = {"sandwich": fit.se_sandwich[0], "jackknife": refits.se[0]}
        return jax.tree.map(lambda se: {"estimate": fit.params[0], "se": se}, errors)

    summary = js.simulate(trial, None, 1000, seed=1).summary(
        truth=js.asymptotics(truth, design).theta0[0]
    )
    coverage = summary.set_index("method")["coverage"]
    assert coverage["sandwich"] < 0.82 < 0.87 < coverage["jackknife"]
