"""A core fit's errors, intervals and joint test, and that it is still a plain tuple of arrays."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsurv as js
from tests.support import close, regression_data

pytestmark = pytest.mark.usefixtures("x64")

DATA = regression_data(3, n=60, ties=True)
TIME, EVENT, X = DATA["time"].to_numpy(), DATA["status"].to_numpy(), DATA[["x", "z"]].to_numpy()
WHOLE, FRACTIONAL, CLUSTER = 1.0 + np.arange(60) % 3, 0.5 + np.arange(60) % 3, np.arange(60) // 4


def quadratic_form(gap, cov):
    return gap @ np.linalg.solve(cov, gap)


@pytest.mark.parametrize(("weights", "kind"), [(WHOLE, "model"), (FRACTIONAL, "sandwich")])
def test_the_weights_choose_the_covariance(weights, kind):
    fit = js.core.cox(TIME, EVENT, X, weights=weights)
    params, cov = np.asarray(fit.params), np.asarray(getattr(fit, f"cov_{kind}"))
    se = np.sqrt(np.diag(cov))
    close(fit.se, se, 1e-14)
    close(fit.p_value, 2 * stats.norm.sf(abs(params / se)), 1e-12)
    close(fit.interval(0.9), stats.norm.interval(0.9, params, se), 1e-12)
    statistic = quadratic_form(params, cov)
    close(fit.wald_test(), [statistic, 2, stats.chi2.sf(statistic, 2)], 1e-11)
    for other in ("model", "sandwich"):
        close(fit.with_cov(other).z, params / getattr(fit, f"se_{other}"), 1e-14)
        close(fit.interval(cov=other), fit.with_cov(other).interval(), 1e-14)
        expected = quadratic_form(params, getattr(fit, f"cov_{other}"))
        close(fit.wald_test(cov=other).statistic, expected, 1e-11)


@pytest.mark.thorough
def test_positions_contrasts_and_values():
    fit = js.core.cox(TIME, EVENT, X, weights=WHOLE)
    params, cov = np.asarray(fit.params), np.asarray(fit.cov_model)
    close(fit.wald_test(-1).p_value, fit.p_value[1], 1e-12)
    close(fit.wald_test([1, 0], [0.2, 0.1]).statistic, quadratic_form(params - [0.1, 0.2], cov))
    variance = cov[0, 0] + cov[1, 1] - 2 * cov[0, 1]
    close(fit.wald_test([[1, -1]]).statistic, (params[0] - params[1]) ** 2 / variance, 1e-11)
    assert np.isnan(fit.wald_test([[1, -1], [-2, 2]]).p_value)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("age",), "positions in params"),
        (([0.5, 0.5],), "positions in params"),
        (([[1, 0, 0]],), "with 2 columns"),
        (([1, 1],), "names one parameter twice"),
        (([0, -1],), r"counts from both ends.*as in \[\[0, -1\]\]"),
        ((2,), "from -2 to 1"),
        (([0, 1], [1, 2, 3]), "one number or 2"),
        ((None, [1, 2]), "give the positions"),
    ],
)
def test_a_bad_hypothesis_is_refused(arguments, message):
    with pytest.raises(js.InputError, match=message):
        js.core.cox(TIME, EVENT, X, weights=WHOLE).wald_test(*arguments)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("options", "fixed"), [({}, None), ({"cluster": CLUSTER}, None), ({}, {"z": 0.3})]
)
def test_a_parametric_fit_agrees_with_its_table(options, fixed):
    x = {"x": X[:, 0], "z": X[:, 1]}
    fit = js.core.fit(TIME, EVENT, x, family="weibull", fixed=fixed, **options)
    table = js.fit("Surv(time, status) ~ x + z", DATA, "weibull", fixed=fixed, **options)
    summary = table.summary()
    close(fit.interval(), summary[["lower", "upper"]].T, 1e-8)
    close([fit.z, fit.p_value], summary[["z", "p_value"]].T, 1e-7, nan=True)  # for sigma
    close(fit.wald_test(), table.test(method="wald"), 1e-7)
    assert np.isnan(fit.wald_test([1, 2]).statistic) == (fixed is not None)


@pytest.mark.thorough
def test_fine_and_gray_have_only_the_sandwich():
    fit = js.core.fine_gray(TIME, EVENT * (1 + np.arange(60) % 2), X)
    close(fit.se, fit.se_sandwich, 0)


@pytest.mark.thorough
def test_each_fit_of_a_batch_follows_its_own_weights():
    def cox(weights):
        return js.core.cox(TIME, EVENT, X, weights=weights)

    def inference(fit):
        tests = fit.wald_test(), fit.wald_test([1], 0.2, cov="sandwich"), fit.wald_test([[1, 2]])
        return fit.se, fit.z, fit.p_value, fit.interval(), tests

    weights = np.stack([WHOLE, FRACTIONAL, -WHOLE])  # the last fit fails
    batch = inference(jax.vmap(cox)(weights))
    for i in range(3):
        pairs = zip(*map(jax.tree.leaves, (batch, inference(cox(weights[i])))), strict=True)
        for of_batch, alone in pairs:
            close(of_batch[i], alone, 1e-10, nan=i == 2)
    assert np.isnan(batch[-1][0].p_value[2])


def test_a_fit_is_a_tuple_of_seven_that_pairs_with_any_other_of_its_size():
    fit = js.core.cox(TIME, EVENT, X, weights=FRACTIONAL)
    params, _, _, _, _, _, _ = fit
    assert max(leaf.size for leaf in jax.tree.leaves(fit)) == 4  # it carries no data
    again = pickle.loads(pickle.dumps(fit))
    assert jax.tree.structure(again) == jax.tree.structure(fit.with_cov("model"))
    close(again.z, params / fit.se_sandwich, 1e-14)
    with pytest.raises(AttributeError):
        fit.params = params

    def structure(function, *args, **options):
        return jax.tree.structure(jax.eval_shape(lambda: function(*args, **options)))

    assert structure(js.core.glm, EVENT, X[:, 0]) == jax.tree.structure(fit)


def test_arithmetic_can_be_mapped_over_whole_fits():
    fit = jax.device_get(js.core.cox(TIME, EVENT, X, weights=FRACTIONAL))
    fits = jax.tree.map(lambda *arrays: np.stack(arrays), fit, fit.with_cov("sandwich"))
    close(jax.tree.map(np.subtract, fit, fit).params, [0, 0], 0)
    median = jax.tree.map(lambda array: np.quantile(array, 0.5, axis=0), fits)
    close([median.z, *median.interval()], [fit.z, *fit.interval()], 1e-14)
    close(median.wald_test(), fit.wald_test(), 1e-14)


@pytest.mark.thorough
def test_inference_in_a_trial_runs_in_lanes():
    def trial(key):
        x = jnp.stack([jnp.arange(100) % 2, jnp.arange(100) / 100], axis=1)
        time, event = js.sample(key, 100, js.Exponential(1.0), js.FixedTime(2.0))
        fit = js.core.cox(time, event, x)
        lower, upper = fit.interval()
        covers = (lower[0] < 0) & (upper[0] > 0)
        return {"fit": fit, "joint": fit.wald_test(), "covers": covers, "p": fit.p_value[0]}

    results = js.simulate(trial, replicates=2000, seed=1)
    assert "xla" not in str(results.info["backends"]).lower()
    rows = results.replicates
    assert (rows["covers"] == (rows["p"] > 0.05)).all()
    assert abs((rows["joint.p_value"] < 0.05).mean() - 0.05) < 0.015
    assert "fit.se_model[1]" in rows
    assert "fit.p_value[1]" not in rows
