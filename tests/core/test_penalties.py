"""``js.core.cox`` with penalties: in trials, under JAX's transformations, and at size."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.core import Status, cox, penalty
from tests.support import close, dataset, reference

pytestmark = pytest.mark.usefixtures("x64")
COHORT = dataset("cohort")
TIME, EVENT, ARM, Z1, Z2, SITE = (
    COHORT[name].to_numpy() for name in ("time", "status", "arm", "z1", "z2", "site")
)


def draw(key, n, variance=0.15, sites=10):
    for_sites, for_z, for_times = jax.random.split(key, 3)
    site, arm, z = jnp.arange(n) % sites, jnp.arange(n) // sites % 2, jax.random.normal(for_z, (n,))
    frailty = variance * jax.random.gamma(for_sites, 1 / variance, (sites,))
    truth = js.WeibullPH(1.0, frailty[site] * jnp.exp(0.5 * jnp.sin(z) - 0.5 * arm))
    return *js.sample(for_times, n, truth, js.FixedTime(2)), arm, z, site


def largest_array(jaxpr):
    sizes = [variable.aval.size for equation in jaxpr.eqns for variable in equation.outvars]
    return max([0, *sizes, *map(largest_array, jax.extend.core.subjaxprs(jaxpr))])


@pytest.mark.parametrize(
    "distribution", ["gamma", pytest.param("gaussian", marks=pytest.mark.thorough)]
)
def test_no_array_grows_with_the_groups_times_the_rows_or_the_groups(distribution):
    n, groups = 4000, 2000

    def fit(time, event, x, pair, **options):
        term = penalty("frailty", pair, groups=groups, distribution=distribution, **options)
        return cox(time, event, x, penalties=[term])

    data = np.ones(n), np.ones(n), np.ones((n, 2)), np.zeros(n, int)
    assert largest_array(jax.make_jaxpr(fit)(*data).jaxpr) <= 4 * n
    if distribution == "gaussian":  # The count does see a matrix where there is one.
        dense = jax.make_jaxpr(lambda *data: fit(*data, sparse=False, theta=1))(*data)
        assert largest_array(dense.jaxpr) >= n * groups


@pytest.mark.thorough
def test_a_trial_runs_wholly_in_lanes_and_each_replicate_is_the_tables_fit():
    def trial(key, n, theta):
        time, event, arm, z, site = draw(key, n)
        terms = [penalty("pspline", z, df=2), penalty("frailty", site, groups=10, sparse=False)]
        chosen = cox(time, event, arm, penalties=terms)
        given = cox(time, event, [], penalties=penalty("ridge", [arm, z], theta=theta))
        curve, se = chosen.smooth(1.0)
        return {
            "arm": chosen.params[0],
            "p": chosen.p_value[0],
            "variance": chosen.theta[1],
            "df": chosen.df[1],
            "site": chosen.frailties[3],
            "curve": curve,
            "se": se,
            "ridge": given.params[1],
            **{
                f"{name}{i}": values[i]
                for name, values in data_of(time, event, z)
                for i in range(n)
            },
        }

    def data_of(time, event, z):
        return [("time", time), ("event", event), ("z", z)]

    study = js.simulate(trial, {"n": [80], "theta": [5.0]}, replicates=40, seed=1)
    assert all(backend.startswith("lanes") for backend in study.info["backends"])
    rows = study.replicates
    assert rows["arm"].notna().all()
    assert (rows["variance"] == 0).any()
    for _, row in rows[:6].iterrows():
        table = {
            name: [float(row[f"{name}{i}"]) for i in range(80)] for name in ("time", "event", "z")
        }
        table |= {"site": np.arange(80) % 10, "arm": np.arange(80) // 10 % 2}
        fit = js.cox("Surv(time, event) ~ arm + pspline(z, 2) + frailty(site, sparse=F)", table)
        ours = row[["arm", "p", "variance", "df", "site", "curve", "se"]]
        expected = [*fit.summary().loc["arm", ["estimate", "p_value"]], fit.theta.iloc[1]]
        expected += [fit.df.iloc[2], fit.frailties()["estimate"][3]]
        close(ours, [*expected, *fit.smooth(values=1).loc[0, ["estimate", "se"]]], 1e-5, 1e-7)
        ridge = js.cox("Surv(time, event) ~ ridge(arm, z, theta=5)", table)
        close(row["ridge"], ridge.params.iloc[1])


@pytest.mark.thorough
def test_the_aic_finds_a_minimum_even_where_a_stronger_penalty_adds_degrees_of_freedom():
    """That happens in a few of these data sets, which have few events in z's tails."""

    def trial(key):
        for_z, for_times = jax.random.split(key)
        z = jax.random.normal(for_z, (120,))
        truth = js.WeibullPH(1.0, jnp.exp(2 * jnp.sin(2 * z)))
        time, event = js.sample(for_times, 120, truth, js.FixedTime(1))

        def fit(**options):
            return cox(time, event, [], penalties=penalty("pspline", z, nterm=5, **options))

        def aic(fit):
            return 2 * fit.df[0] - 2 * fit.loglik

        chosen = fit(method="aic")
        odds = chosen.theta[0] / (1 - chosen.theta[0]) * jnp.array([0.99, 1.01])
        nearby = jax.vmap(lambda theta: aic(fit(theta=theta)))(odds / (1 + odds))
        return {"rise": jnp.min(nearby) - aic(chosen)}

    rise = js.simulate(trial, replicates=1000, seed=1).replicates["rise"]
    assert rise.notna().all()
    assert rise.min() > -1e-6


def test_the_sparse_default_warns_of_a_few_large_groups_even_when_traced():
    with pytest.warns(UserWarning, match="200 rows in only 15 groups.*sparse=False"):
        jax.eval_shape(lambda site: penalty("frailty", site, groups=15), SITE)
    with warnings.catch_warnings(action="error"):
        penalty("frailty", SITE, groups=15, sparse=True)
        penalty("frailty", SITE, groups=15, sparse=False)
        penalty("frailty", SITE % 5, groups=5)  # which is exact by default
        penalty("frailty", np.arange(200) // 2, groups=100)


@pytest.mark.thorough
def test_a_frailty_fit_that_is_returned_whole_has_the_models_error():
    def trial(key):
        time, event, arm, z, site = draw(key, 80)
        by_site = penalty("frailty", site, groups=10, theta=0.15, sparse=False)
        shared = cox(time, event, arm, penalties=by_site)
        shrunk = cox(time, event, [], penalties=penalty("ridge", z, theta=1))
        return {"shared": shared, "shrunk": shrunk, "sandwich": shrunk.se_sandwich[0]}

    rows = js.simulate(trial, replicates=20, seed=1).replicates
    assert (rows["shared.se"] > 0).all()
    close(rows["shared.se"], rows["shared.se_model"])
    close(rows["shrunk.se"], rows["sandwich"])


@pytest.mark.thorough
def test_under_jit_and_vmap_a_bad_value_fails_its_own_fit():
    def fit(theta, site):
        term = penalty("frailty", site, groups=15, theta=theta, sparse=True)
        return cox(TIME, EVENT, [ARM, Z1], penalties=term)

    fits = jax.jit(jax.vmap(fit))(jnp.array([0.3, -0.3, 0.3]), jnp.stack([SITE, SITE, SITE + 1]))
    expected = reference("penalties")["given"][3]
    close(fits.params[0], expected["params"])
    close(fits.se[0], expected["se"])
    close(fits.df[0], expected["df"][-1:])
    assert fits.status.tolist() == [Status.CONVERGED, Status.INVALID_DATA, Status.INVALID_DATA]
    assert np.isnan(fits.frailties[1:]).all()
    close(pickle.loads(pickle.dumps(fits)).theta[0], [0.3])


@pytest.mark.thorough
def test_rows_of_weight_0_may_hold_anything_and_float32_is_enough():
    def fit(time, event, arm, z1, site, **options):
        by_site = penalty("frailty", site, groups=15, sparse=True)
        terms = [penalty("pspline", z1, df=2, nterm=3), by_site]
        return cox(time, event, arm, penalties=terms, **options)

    columns = [np.append(column, np.nan) for column in (TIME, EVENT, ARM, Z1, SITE)]
    with jax.enable_x64(False):
        padded = fit(*columns, weights=np.arange(201) < 200)
    terms = "pspline(z1, df=2, nterm=3) + frailty(site)"
    table = js.cox(f"Surv(time, status) ~ arm + {terms}", COHORT)
    assert padded.params.dtype == np.float32
    close(padded.params[:2], table.params[:2], 2e-3)
    close(padded.theta, table.theta, 1e-2)


@pytest.mark.thorough
def test_a_given_ridge_has_derivatives_and_a_chosen_one_says_that_it_has_none():
    def effect(weights, **options):
        term = penalty("ridge", [Z1, Z2], **options)
        return cox(TIME, EVENT, ARM, weights=weights, penalties=[term]).params[0]

    slopes = jax.grad(effect)(jnp.ones(200), theta=20)
    clustered = np.sqrt(np.sum(np.bincount(SITE, slopes) ** 2))
    close(clustered, reference("penalties")["predictions"]["clustered_se"][0])
    with pytest.raises(js.InputError, match="cannot be differentiated"):
        jax.grad(effect)(jnp.ones(200), df=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: penalty("lasso", Z1), "Unknown kind of penalty 'lasso'"),
        (lambda: penalty("ridge", Z1, theta=-1), "theta of ridge.*0 or more"),
        (lambda: penalty("ridge", [Z1, Z2[1:]]), "of one length"),
        (lambda: penalty("ridge", Z1, groups=3), "only for a frailty"),
        (lambda: penalty("frailty", SITE), "Give groups"),
        (lambda: penalty("pspline", np.ones((5, 2))), "one column"),
        (lambda: jax.jit(lambda df: penalty("pspline", Z1, df=df))(3.0), "nterm"),
        (lambda: cox(TIME, EVENT, ARM, penalties=[penalty("ridge", Z1[1:])]), "199 rows"),
        (lambda: cox(TIME, EVENT, ARM, penalties=["ridge"]), "js.core.penalty"),
        (lambda: cox(TIME, EVENT, ARM, penalties=penalty("ridge", Z1), firth=True), "Firth"),
        (
            lambda: cox(
                TIME, EVENT, ARM, cluster=SITE, penalties=penalty("frailty", SITE % 5, groups=5)
            ),
            "both a frailty and clusters",
        ),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(js.InputError, match=message):
        call()
