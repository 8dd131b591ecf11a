"""``core.influence`` against R's finite differences, the fits' own sandwiches and closed forms."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv import core
from tests.support import close, close_cov, dataset, reference

pytestmark = pytest.mark.usefixtures("x64")

R = reference("research")
D = {name: column.to_numpy() for name, column in dataset("cohort").items()}
TIME, EVENT, ARM, SITE = D["time"], D["status"], D["arm"], D["site"]
Z = np.column_stack([D["z1"], D["z2"]])
N = len(TIME)


def mean(y, weights):
    return jnp.sum(weights * y) / jnp.sum(weights)


def logistic(weights):
    return core.glm(ARM, Z, "binomial", weights=weights).params


def balancing(weights):
    b = logistic(weights)
    propensity = jax.nn.sigmoid(b[0] + Z @ b[1:])
    return weights / jnp.where(ARM == 1, propensity, 1 - propensity)


def survival_gap(weights):
    """Each arm's curve is made from all the rows, with no weight on the other arm's."""
    balanced = balancing(weights)
    curves = [core.kaplan_meier(TIME, EVENT, weights=balanced * (arm == ARM)) for arm in (0, 1)]
    return curves[1].at(6.0) - curves[0].at(6.0)


RESEARCH = {
    "logistic": logistic,
    "poisson": lambda w: core.glm(D["visits"], Z, "poisson", offset=np.log(TIME), weights=w),
    "stacked_mean": lambda w: jnp.append(logistic(w), mean(D["visits"], balancing(w) * ARM)),
    "weighted_cox": lambda w: core.cox(TIME, EVENT, ARM, weights=balancing(w)),
    "weighted_survival_difference_at_6": survival_gap,
}


@pytest.mark.parametrize(
    "name",
    [
        name if name == "weighted_cox" else pytest.param(name, marks=pytest.mark.thorough)
        for name in RESEARCH
    ],
)
def test_analyses_in_two_stages_against_finite_differences_in_r(name):
    @jax.jit
    def with_clusters(cluster):
        return core.influence(lambda _, weights: RESEARCH[name](weights), TIME, cluster=cluster)

    alone, by_site = with_clusters(np.arange(N)), with_clusters(SITE)
    close(np.ravel(alone.estimate), R[name]["estimate"], 1e-7, 1e-10)
    close(np.ravel(alone.se), R[name]["se"], 1e-6)
    close(np.sqrt(np.sum(alone.values**2, axis=0)).ravel(), R[name]["se"], 1e-6)
    close(np.ravel(by_site.se), R[name]["se_by_site"], 1e-6)


rng = np.random.default_rng(2)
TIED, CAUSE = np.ceil(TIME), EVENT * rng.integers(1, 3, N)
WEIGHTS = rng.integers(0, 5, N) / 2
LATE = {"entry": np.floor(TIED / 3), "weights": WEIGHTS}
FITS = {
    "box-cox": (core.fit, TIME, EVENT, {"fixed": {"x1": 0.1}}),
    "counts": (partial(core.fit, family="weibull"), TIED, EVENT, {"counts": SITE % 3, **LATE}),
    "knots from the data": (partial(core.fit, family="piecewise(2)"), TIME, EVENT, {}),
    "gaussian": (core.glm, TIME, None, {"cluster": SITE}),
    "efron": (core.cox, TIED, EVENT, {"strata": ARM, **LATE}),
    "breslow": (core.cox, TIED, EVENT, {"ties": "breslow", "cluster": SITE, **LATE}),
    "fine-gray": (core.fine_gray, TIME, CAUSE, {"strata": ARM, "weights": WEIGHTS}),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", FITS)
def test_the_influence_of_a_fit_is_its_own_sandwich(name):
    function, time, status, options = FITS[name]

    @jax.jit
    def both(x):
        columns = (time, x) if status is None else (time, status, x)
        own = function(*columns, **options).cov_sandwich
        return core.influence(function, *columns, **options).cov, own

    found, own = both(Z)
    free = np.ix_(*2 * [np.diag(own) > 0])
    close_cov(found[free], own[free], 1e-6)
    close(found[np.diag(own) == 0], 0, 0)


def test_closed_forms_for_a_mean_under_vmap():
    y = Z.T
    found = jax.jit(jax.vmap(partial(core.influence, mean)))(y)
    close(found.values, (y - y.mean(axis=1, keepdims=True)) / N, 1e-10)
    close(found.se, y.std(axis=1) / N**0.5, 1e-10)
    close(found.cov, found.se**2, 1e-10)
    close(found.z, y.mean(axis=1) / found.se, 1e-10)
    close(found.interval(0.9)[1], found.estimate + 1.6448536269514722 * found.se, 1e-10)
    close(pickle.loads(pickle.dumps(found)).p_value, 2 * jax.scipy.stats.norm.sf(abs(found.z)))


def test_a_statistic_that_grows_with_the_weights_gets_the_error_for_a_fixed_n():
    found = jax.jit(partial(core.influence, lambda y, weights: jnp.mean(weights * y)))(TIME)
    close(found.se, TIME.std() / N**0.5, 1e-10)


def test_float32_follows_its_input_and_nothing_is_promoted():
    found = partial(core.influence, core.glm, family="binomial", cluster=SITE, weights=WEIGHTS)
    with jax.numpy_rank_promotion("raise"):
        result = jax.eval_shape(found, ARM.astype("float32"), Z)
    assert [part.shape for part in result] == [(3,), (3,), (3, 3), (N, 3)]
    assert all(part.dtype == jnp.float32 for part in result)


def test_bad_values_give_no_error_bar():
    @jax.jit
    def se(y, weights, cluster):
        return core.influence(mean, y, weights=weights, cluster=cluster).se

    ones, first, site = np.ones(N), np.arange(N) == 0, SITE.astype(float)
    assert se(TIME, ones, site) > 0
    assert np.isnan(se(np.where(first, np.nan, TIME), ones, site))
    assert np.isnan(se(TIME, np.where(first, -1, ones), site))
    assert np.isnan(se(TIME, ones, np.where(first, np.nan, site)))
    assert np.isnan(se(TIME, ones, 0 * site))  # one cluster
    assert np.isnan(se(TIME, ones * (site == site[0]), site))


def median(y, weights):
    order = jnp.argsort(y)
    return y[order][jnp.argmax(jnp.cumsum(weights[order]) > jnp.sum(weights) / 2)]


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((TIME, mean), {}, "statistic first"),
        ((lambda y: jnp.mean(y), TIME), {}, "named weights"),
        ((mean,), {}, "a row for each subject"),
        ((mean, {"y": TIME}), {}, "a row for each subject"),
        ((mean, TIME), {"cluster": SITE[1:]}, "cluster has shape"),
        ((mean, TIME), {"cluster": SITE.astype(str)}, "cluster must hold numbers"),
        ((mean, TIME), {"weights": np.ones(3)}, "weights has shape"),
        ((lambda y, weights: jnp.mean(y), TIME), {}, "error would be 0"),
        ((jax.jit(median), TIME), {}, "error would be 0"),
        ((lambda y, weights: {"mean": mean(y, weights)}, TIME), {}, "not this dict"),
        ((lambda y, weights: jnp.outer(weights, y), TIME), {}, "ravel"),
        ((core.kaplan_meier, TIME, EVENT), {}, "as in curve.at"),
    ],
)
def test_mistakes_are_explained(arguments, options, message):
    with pytest.raises(js.InputError, match=message):
        jax.eval_shape(lambda: core.influence(*arguments, **options))


def small_trial(key, n):
    """With so few subjects, a covariate often separates the arms."""
    for_z, for_arm, for_y = jax.random.split(key, 3)
    z, y = jax.random.normal(for_z, (n,)), jax.random.normal(for_y, (n,))
    arm = jax.random.bernoulli(for_arm, jax.nn.sigmoid(2 * z))

    def treated_mean(y, weights):
        b = core.glm(arm, z, "binomial", weights=weights).params
        return mean(y, weights * arm / jax.nn.sigmoid(b[0] + b[1] * z))[None]

    fit = core.glm(arm, z, "binomial")
    whole = core.influence(core.glm, arm, z, family="binomial")
    return {
        "mean": core.influence(treated_mean, y),
        "fitted": fit.converged,
        "gap": jnp.max(jnp.abs(whole.se / fit.se_sandwich - 1)),
    }


@pytest.mark.thorough
def test_a_failed_inner_fit_is_counted_with_its_reason():
    results = js.simulate(small_trial, {"n": [10]}, 200, seed=1)
    rows, fitted = results.replicates, results.replicates["fitted"].astype(bool)
    assert results.info["backends"] == ["lanes"]
    assert 10 < fitted.sum() < 190
    assert rows["mean.se"][~fitted].isna().all()
    assert rows["gap"][fitted].max() < 1e-5
    failures = results.failures()
    assert failures["reason"].str.startswith("glm: ").all()
    assert failures["failures"].sum() == (~fitted).sum()


@pytest.mark.thorough
def test_a_quantile_refuses_in_a_study_too():
    def median_and_mean(time, weights):
        curve = core.kaplan_meier(time, 1, weights=weights)
        return curve.quantile() + mean(time, weights)

    def trial(key, n):
        return {"both": core.influence(median_and_mean, jax.random.exponential(key, (n,)))}

    with pytest.raises(js.InputError, match="quantile of a curve moves in steps"):
        js.simulate(trial, {"n": [20]}, 2, seed=1)
