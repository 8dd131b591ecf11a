import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import close
from tests.trials import GRID, rate_trial

SHIFT = 0.0


def test_draws_depend_only_on_seed_cell_and_index():
    whole = js.simulate(rate_trial, GRID, 300, seed=1).replicates
    part = js.simulate(rate_trial, [{"rate": 2, "n": 20}], 70, seed=1, chunk_size=3).replicates
    assert list(whole)[:3] == ["n", "rate", "replicate"]
    close(part["estimate"], whole.query("rate == 2")["estimate"][:70], 1e-13)
    other = js.simulate(rate_trial, GRID, 300, seed=2).replicates
    assert not np.isin(other["estimate"], whole["estimate"]).any()


def test_a_grid_compiles_once_per_shape_and_never_reuses_stale_code(compilations, monkeypatch):
    def trial(key, n, truth):
        return {"mean": js.sample(key, n, truth)[0].mean() + SHIFT}

    grid = {"n": [5, 6], "truth": [js.Weibull(1), js.Weibull(2.5, 3)]}
    js.simulate(rate_trial, GRID, 1)
    with compilations() as count:
        first = js.simulate(trial, grid, 10).replicates
        js.simulate(trial, grid, 500, seed=5)
    assert count() == 2
    monkeypatch.setitem(globals(), "SHIFT", 100.0)
    close(js.simulate(trial, grid, 10).replicates["mean"], first["mean"] + 100, 1e-12)


def test_a_trial_may_need_a_floats_value():
    def trial(key, share):
        design = js.calibrate(js.Exponential(), share)
        return {
            "censored": 1 - js.sample(key, int(100 * share), js.Exponential(), design)[1].mean()
        }

    means = js.simulate(trial, {"share": [0.2, 0.6]}, 2000).means()
    assert np.all(np.abs(means["mean"] - means["share"]) < 4 * means["mean_mcse"])


def normal_trial(key, mu):
    x, u = mu + 0.1 + jax.random.normal(key), jax.random.uniform(jax.random.fold_in(key, 1))
    return {"estimate": jnp.where(u < 0.02, jnp.nan, x), "se": 0.9 + u / 5, "converged": u < 0.95}


def test_the_summary_against_direct_formulas_with_failures_counted():
    results = js.simulate(normal_trial, {"mu": [1.5]}, 40_000)
    row, rows = results.summary(truth="mu").iloc[0], results.replicates
    good = rows[rows["converged"] & rows["estimate"].notna()]
    error, n, z = good["estimate"] - 1.5, len(good), 1.959963984540054
    assert row["failures"] == 40_000 - n > 2000
    covered, rejected = error.abs() <= z * good["se"], good["estimate"].abs() > z * good["se"]
    for name, values in {
        "bias": error,
        "mse": error**2,
        "coverage": covered,
        "power": rejected,
    }.items():
        close(row[[name, f"{name}_mcse"]], [values.mean(), values.std() / np.sqrt(n)], 1e-10)
    close(
        row[["empirical_se", "model_se"]], [error.std(), np.sqrt((good["se"] ** 2).mean())], 1e-10
    )
    close(row["empirical_se_mcse"], 1 / np.sqrt(2 * n), 0.05)
    close(row["variance"] + row["squared_bias"], row["mse"], 1e-12)
    streamed = js.simulate(normal_trial, {"mu": [1.5]}, 40_000, summary_only={"truth": "mu"})
    close(streamed.summary().iloc[0][row.index], row, 1e-9)
    with pytest.raises(js.InputError, match="summaries only"):
        _ = streamed.replicates


def test_curves_are_reduced_as_they_stream():
    times = np.linspace(0, 1, 11)

    def trial(key):
        z = jax.random.normal(key)
        return {
            "z": z,
            "f": js.Curve(times, jnp.where(z > 2, jnp.nan, (z + 0.5) * times), 0 * times),
        }

    results = js.simulate(trial, replicates=20_000, chunk_size=50)
    z, row, area = (
        results.replicates.query("z <= 2")["z"] + 0.5,
        results.mise().iloc[0],
        np.trapezoid(times**2, times),
    )
    close(
        row[["mise", "iv", "isb"]],
        area * np.array([(z**2).mean(), z.var(ddof=0), z.mean() ** 2]),
        1e-10,
    )
    assert row["failures"] == 20_000 - len(z)
    errors = np.array([(z**2).std(), ((z - z.mean()) ** 2).std(), 2 * z.mean() * z.std()])
    close(row[["mise_mcse", "iv_mcse", "isb_mcse"]], area * errors / np.sqrt(len(z)), 0.4)
    close(results.curves()["bias"], z.mean() * times, 1e-10)


def test_results_save_load_and_pickle(tmp_path):
    results = js.simulate(rate_trial, GRID, 50, seed=3, precision="float32")
    assert results.replicates["estimate"].dtype == np.float32
    results.save(tmp_path / "r")
    for copy in (js.load(tmp_path / "r"), pickle.loads(pickle.dumps(results))):
        pd.testing.assert_frame_equal(copy.replicates, results.replicates)
        pd.testing.assert_frame_equal(copy.mise(), results.mise())
        assert copy.info == results.info
    assert (results.info["seed"], results.info["precision"]) == (3, "float32")
    assert results.info["versions"]["jax"] == jax.__version__


def test_logrank_holds_its_level_and_cox_its_coverage():
    def trial(key, n):
        for_x, for_null, for_effect = jax.random.split(key, 3)
        x, design = jax.random.bernoulli(for_x, shape=(n,)), js.RandomCensoring(js.Uniform(0, 3))
        null = js.sample(for_null, n, js.Weibull(1.5), design)
        fit = js.core.cox(
            *js.sample(for_effect, n, js.Gompertz(0.5, 0.3), design, x=x, beta=0.5), x
        )
        return {"p": js.core.logrank(*null, x).p_value, "beta": fit.params, "se": fit.se_model}

    results = js.simulate(trial, {"n": [200]}, 4000, seed=1)
    level, cox = (
        results.summary(p_value="p").iloc[0],
        results.summary("beta[0]", 0.5, se="se[0]").iloc[0],
    )
    assert abs(level["power"] - 0.05) < 3 * level["power_mcse"]
    assert abs(cox["coverage"] - 0.95) < 3 * cox["coverage_mcse"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 4e9, "grid": {"n": [20], "rate": np.arange(1.0, 99)}}, "GB.*summary_only"),
        ({"grid": {"n": [10**12], "rate": [1.0]}}, "GB.*sample size"),
        ({"grid": {"n": [20]}}, "must accept"),
        ({"grid": {"n": [20, 20], "rate": [1.0]}}, "twice"),
        ({"grid": {"n": [20], "rate": []}}, "no value for 'rate'"),
        ({"replicates": 0}, "replicates"),
        ({"seed": -1}, "seed"),
        ({"summary_only": {"truht": 1}}, "Did you mean 'truth'"),
    ],
)
def test_bad_or_oversized_requests_are_refused_at_once(options, message):
    with pytest.raises(js.InputError, match=message):
        js.simulate(rate_trial, **{"grid": GRID, **options})


def test_no_global_setting_changes(heart):
    js.kaplan_meier("Surv(time, status) ~ 1", heart)
    js.simulate(rate_trial, GRID, 5)
    assert jnp.ones(1).dtype == jnp.float32
