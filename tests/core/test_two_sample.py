"""The tests and intervals for use in trials, against R and by simulation."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsurv as js
from jaxsurv import core
from jaxsurv.core.numerics.normal_maximum import maximum_tail
from jaxsurv.runtime.compiling import run
from tests.support import close, dataset, reference

R = reference("two-sample")
COLUMNS = {
    "veteran": ("time", "trt", "celltype"),
    "lung": ("months", "sex", "whole"),
    "kidney": ("time", "sex", "disease"),
}
every = pytest.mark.parametrize("name", COLUMNS)
SIDES = ("p_value", "p_longer", "p_shorter")


def arrays(name):
    d, (time, group, _) = dataset(name), COLUMNS[name]
    return 1.0 * d[time].to_numpy(), d["status"].to_numpy(), np.c_[d[group] - 1.0, d["age"]]


def formula(name):
    return "Surv({}, status) ~ {}".format(*COLUMNS[name])


def assert_maxcombo(test, expected):
    close(test.summary()["z"], expected["z"], 1e-9)
    close([getattr(test, side) for side in SIDES], [expected[side] for side in SIDES], 1e-3)


@every
def test_rank_tests_by_formula(name):
    d, z = dataset(name), R[name]["peto_z"]
    test = js.logrank(formula(name), d, rho=1)
    close([test.z, test.p_longer, test.p_shorter], [z, stats.norm.cdf(z), stats.norm.sf(z)], 1e-9)
    for case in R[name]["maxcombo"]:
        assert_maxcombo(js.maxcombo(formula(name), d, rho=case["rho"], gamma=case["gamma"]), case)
    stratified = js.maxcombo(f"{formula(name)} + strata({COLUMNS[name][2]})", d)
    assert_maxcombo(stratified, R[name]["stratified"])


@every
def test_differences_by_formula(name):
    curves, at = js.kaplan_meier(formula(name), dataset(name)), R[name]["at"]
    table = curves.survival_difference([at, 1e9])
    close(table[["estimate", "se"]].iloc[0], R[name]["survival"], 1e-9)
    assert np.isnan(table["estimate"][1]) == (name == "lung")  # its last subjects are censored


def everything(time, event, x, at):
    def median(p):
        return jnp.exp(p[0] + p[1] + 60 * p[2]) * jnp.log(2) ** p[3]

    rank = core.logrank(time, event, x[:, 0], rho=1.0)
    cox, weibull = (
        partial(core.cox, time, event, x),
        partial(core.fit, time, event, x, family="weibull"),
    )
    return {
        "peto_z": rank.z,
        "sides": (rank.p_longer, rank.p_shorter),
        "restricted_mean": core.restricted_mean_difference(time, event, x[:, 0], at),
        "survival": core.survival_difference(time, event, x[:, 0], at),
        "cox_ratio": core.likelihood_ratio(cox(), cox(fixed={"x0": 0, "x1": 0})),
        "weibull_ratio": core.likelihood_ratio(
            weibull(), core.fit(time, event, family="exponential")
        ),
        "cox_profile": core.profile_interval(cox, 0),
        "sigma_profile": core.profile_interval(weibull, -1),
        "median": core.delta_method(median, weibull().params, weibull().cov_model),
    }


@every
@pytest.mark.thorough
def test_the_pure_functions(name):
    found, expected = run(everything, *arrays(name), 1.0 * R[name]["at"]), R[name]
    z, ratio = expected["peto_z"], expected["weibull_ratio"]
    close(found.pop("sides"), [stats.norm.cdf(z), stats.norm.sf(z)], 1e-9)
    close(found.pop("weibull_ratio"), [ratio, 3, stats.chi2.sf(ratio, 3)], 1e-6)
    for key, values in found.items():
        close(values, expected[key], 1e-6)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("rho", [0.5, 0.8, 0.97])
@pytest.mark.sampled(3)
def test_the_normal_maximum_against_a_closed_form(rho):
    u, weights = np.polynomial.hermite_e.hermegauss(300)
    c, matrix = np.array([0.5, 2, 3, 4.5]), rho + (1 - rho) * np.eye(3)
    inside = stats.norm.logcdf((c[:, None] - rho**0.5 * u) / (1 - rho) ** 0.5)
    exact = -np.expm1(3 * inside) @ weights / weights.sum()
    close(jax.jit(jax.vmap(lambda c: maximum_tail(c, matrix, False)))(c), exact, 1e-3)


def null_trial(key, n):
    for_data, for_resamples = jax.random.split(key)
    subjects = js.recruit(for_data, n, [js.Weibull(1.5)] * 2, js.Accrual(1, end=2))
    time, event, arm = subjects.time, subjects.event, subjects.arm
    cox = partial(core.cox, time, event, arm)
    tests = {
        "logrank": core.logrank(time, event, arm, gamma=1.0),
        "maxcombo": core.maxcombo(time, event, arm),
        "mean": core.restricted_mean_difference(time, event, arm, 1.2),
        "survival": core.survival_difference(time, event, arm, 0.8),
    }
    outputs = {
        f"{k} {side}": {"p_value": getattr(t, side)} for k, t in tests.items() for side in SIDES
    }
    fit = core.fit(time, event, arm, family="weibull")
    outputs["ratio"] = core.likelihood_ratio(cox(), cox(fixed={"x0": 0}))
    outputs["delta"] = core.delta_method(lambda p: -p[1] / p[2], fit.params, fit.cov_model)
    low, high = core.profile_interval(cox, 0)
    outputs["profile"] = {"estimate": cox().params[0], "lower": low, "upper": high}
    resamples = core.bootstrap(
        for_resamples, lambda y, a: jnp.mean(y * (2 * a - 1)), time, arm, replicates=399
    )
    low, high = resamples.interval()
    return {**outputs, "bootstrap": {"estimate": resamples.estimate, "lower": low, "upper": high}}


@pytest.mark.thorough
def test_every_test_holds_its_level():
    results = js.simulate(null_trial, {"n": [400]}, 4000, seed=1)
    summary = results.summary()
    assert (len(summary), summary["failures"].sum()) == (16, 0)
    close(summary["power"], [0.05] * 16, 0, 3.5 * np.sqrt(0.05 * 0.95 / 4000))
    rows = results.replicates  # the interval is the set that the test does not reject
    excludes = (rows["profile.lower"] > 0) | (rows["profile.upper"] < 0)
    assert excludes.equals(rows["ratio.p_value"] < 0.05)


@pytest.mark.usefixtures("x64")
def test_the_bootstrap_against_the_exact_error_and_with_strata_and_failures():
    y, arm, key = (
        np.random.default_rng(1).exponential(size=60),
        np.arange(60) % 3,
        jax.random.key(1),
    )

    def statistic(y, arm):
        return jnp.array([y.mean(), jnp.sum(arm == 0), jnp.where(y[0] > 1, jnp.inf, 1.0)])

    plain, within = (
        jax.jit(partial(core.bootstrap, key, statistic, replicates=20_000, strata=strata))(y, arm)
        for strata in (None, arm)
    )
    close(plain.se[:2], [y.std() / 60**0.5, (60 * 2 / 9) ** 0.5], 0.02)
    close(within.se[:2], [np.sqrt(sum(y[k::3].var() * 20 for k in range(3))) / 60, 0], 0.02)
    close(plain.failures / 20_000, [0, 0, np.mean(y > 1)], 0.04)
    close(
        np.array(plain.interval(0.9))[:, 0], np.quantile(plain.replicates[0], [0.05, 0.95]), 1e-12
    )


@pytest.mark.usefixtures("x64")
def test_what_cannot_be_computed_is_nan_or_refused():
    time, event, arm = jnp.arange(1.0, 7), jnp.array([1, 1, 1, 1, 0, 0]), jnp.arange(6) % 2
    means = core.restricted_mean_difference(time, event, arm, [5, 5.5])
    assert np.isnan(means.p_value).tolist() == [False, True]
    assert np.isnan(core.survival_difference(time, event, arm + 1, 2).estimate)
    fits = [core.fit(time, event, family=name) for name in ("exponential", "weibull")]
    assert np.isnan(core.likelihood_ratio(*fits).p_value)
    with pytest.raises(js.InputError, match="two groups"):
        _ = core.logrank(time, event, arm, groups=3).z
    with pytest.raises(js.InputError, match="one length"):
        core.maxcombo(time, event, arm, rho=[0, 1], gamma=[0])
