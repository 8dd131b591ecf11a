"""A user's model against R's numbers, and against the estimators that are built in."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from tests.models.models import LOGISTIC, POISSON, WEIBULL, WEIBULL_SCORE, boxcox
from tests.support import close, close_cov, dataset, reference, regression_data

COHORT = dataset("cohort").assign(one=1.0)
Z = ["one", "z1", "z2"]


def check(entry, model, estimate_of=None, **columns):
    """``estimate_of`` picks the reference's estimate out of a longer stack."""
    expected = reference("research")[entry]
    for errors, cluster in (("se", None), ("se_by_site", "site")):
        fit = js.solve(model, COHORT, cluster=cluster, **columns)
        table = fit.summary() if estimate_of is None else fit.derived(estimate_of)
        close(table["estimate"], expected["estimate"], 1e-6, 1e-9)
        close(table["se"], expected[errors], 1e-6)


def first_stage(params, arm, z):
    """The logistic model's equations, and the inverse of the probability of the row's own arm."""
    p = jax.nn.sigmoid(z @ params["beta"])
    return z * (arm - p), 1 / jnp.where(arm == 1, p, 1 - p)


@pytest.mark.thorough
def test_logistic_and_poisson_equations_match_r():
    check("logistic", LOGISTIC, y="arm", x=Z)
    check("poisson", POISSON, y="visits", x=Z, exposure="time")


def test_a_stacked_mean_matches_r_though_its_jacobian_is_not_symmetric():
    def row(params, arm, z, visits):
        propensity, weight = first_stage(params, arm, z)
        return {"mean": arm * weight * (visits - params["mean"]), "beta": propensity}

    check("stacked_mean", js.Model(equations=row, start={"beta": np.zeros(3), "mean": 0}), z=Z)


DEATHS = np.sort(COHORT["time"][COHORT["status"] == 1])


@pytest.mark.filterwarnings("ignore:The sandwich errors take")
@pytest.mark.thorough
def test_a_weighted_cox_model_as_stacked_equations_matches_r():
    """Each jump of the baseline hazard is a parameter, with an equation of its own."""
    assert len(set(DEATHS)) == len(DEATHS)  # so that the rule for ties does not matter

    def row(params, time, status, arm, z):
        propensity, weight = first_stage(params, arm, z)
        expected = (time >= DEATHS) * params["jumps"] * jnp.exp(params["effect"] * arm)
        martingale = weight * (status * (time == DEATHS) - expected)
        return [propensity, arm * jnp.sum(martingale), martingale]

    start = {"beta": np.zeros(3), "effect": 0, "jumps": np.full(len(DEATHS), 0.01)}
    check("weighted_cox", js.Model(equations=row, start=start), lambda p: p["effect"], z=Z)


@pytest.mark.filterwarnings("ignore:The sandwich errors take")
@pytest.mark.thorough
def test_weighted_kaplan_meier_curves_as_stacked_equations_match_r():
    early = COHORT[(COHORT["status"] == 1) & (COHORT["time"] <= 6)]
    times, arms = early["time"].to_numpy(), early["arm"].to_numpy()

    def row(params, time, status, arm, z):
        propensity, weight = first_stage(params, arm, z)
        martingale = status * (time == times) - (time >= times) * params["jumps"]
        return [propensity, weight * (arm == arms) * martingale]

    def difference(params):
        left = 1 - params["jumps"]
        return jnp.prod(left[arms == 1]) - jnp.prod(left[arms == 0])

    model = js.Model(equations=row, start={"beta": np.zeros(3), "jumps": np.zeros(len(times))})
    check("weighted_survival_difference_at_6", model, difference, z=Z)


@pytest.mark.thorough
def test_johnsons_likelihood_gives_the_built_in_estimate_and_sandwich(heart):
    built_in = js.fit("Surv(time, status) ~ age", heart, "boxcox")
    own = js.solve(boxcox(1), heart, event="status", x=["age"])
    assert list(own.params.index) == ["lambda", "mu", "beta[0]", "sigma"]
    close(own.params, built_in.params, 1e-8)
    close(own.loglik, built_in.loglik, 1e-12)
    for kind in ("model", "sandwich"):
        close_cov(own.cov(kind), built_in.cov(kind))
    close(own.profile("lambda").interval(), built_in.profile("lambda").interval())
    close(own.test("beta").statistic, built_in.test("age").statistic)


@pytest.mark.thorough
def test_johnsons_likelihood_gives_the_built_in_limit():
    setting = js.Exponential(1.0), js.StaggeredEntry(limits=[3, 2, 1])
    built_in, own = js.asymptotics(*setting), js.asymptotics(*setting, boxcox(0))
    assert own.converged
    for name in ("theta0", "H", "V", "W", "cov", "cov_fixed_entry", "se_model"):
        close(getattr(own, name), getattr(built_in, name), 1e-6)


@pytest.mark.thorough
def test_a_weibull_model_with_late_entry_weights_and_counts_is_the_built_in_one():
    rng, d = np.random.default_rng(3), regression_data(3)
    d["entry"] = d["time"] * rng.random(len(d)) * (rng.random(len(d)) < 0.5)
    masses = {"weights": rng.uniform(0, 2, len(d)).round(1), "counts": rng.integers(1, 4, len(d))}
    built_in = js.fit("Surv(entry, time, status) ~ x + z", d, "weibull", **masses)
    own = js.solve(WEIBULL, d, event="status", x=["x", "z"], **masses)
    as_sigma = own.derived(lambda p: {"a": p["a"], "b": p["b"], "sigma": 1 / p["shape"]})
    close(as_sigma[["estimate", "se"]], built_in.summary()[["estimate", "se"]])
    close(own.cov("jackknife").iloc[:3, :3], built_in.cov("jackknife").iloc[:3, :3], 1e-5)
    close(own.bootstrap(16).replicates.iloc[:, :3], built_in.bootstrap(16).replicates.iloc[:, :3])


@pytest.mark.thorough
def test_a_score_as_equations_has_the_limit_and_the_power_of_its_likelihood():
    setting = {
        "truth": js.LogNormal(1.0, 0.8),
        "design": js.FixedTime(6.0),
        "x": [[0, 0], [0, 1], [1, 0], [1, 1]],
        "beta": [0.4, -0.2],
    }
    built_in = js.asymptotics(**setting, estimator="weibull")
    for model in (WEIBULL, WEIBULL_SCORE):
        limit = js.asymptotics(**setting, estimator=model)
        close(limit.theta0[:3], built_in.theta0[:3])
        close_cov(limit.cov[:3, :3], built_in.cov[:3, :3])
        close_cov(limit.V @ limit.W @ limit.V.T, limit.cov)
    close(limit.se_model, limit.se_sandwich)
    expected = js.power(**setting, n=150, estimator="weibull", cov="sandwich").power
    close(js.power(**setting, n=150, estimator=WEIBULL_SCORE, parameter="b[0]").power, expected)
    with pytest.raises(js.InputError, match="Say which parameter"):
        js.power(**setting, n=150, estimator=WEIBULL)
    with pytest.raises(js.InputError, match="no curves of its own"):
        limit.survival(1.0)


def test_the_limit_of_equations_is_the_closed_form():
    """Of the share alive at 1, and its ratio to the mean of min(T, 2), with a unit hazard."""

    def row(params, time):
        return [(time > 1) - params["alive"], params["ratio"] * time - params["alive"]]

    model = js.Model(equations=row, start={"alive": 0.5, "ratio": 1.0}, breaks=[1])
    limit = js.asymptotics(js.Exponential(1.0), js.FixedTime(2.0), model)
    alive, mean, square = np.exp(-1), 1 - np.exp(-2), 2 - 6 * np.exp(-2)
    between = 2 * alive - np.exp(-2) - alive * mean
    moments = np.array([[alive * (1 - alive), between], [between, square - mean**2]])
    slopes = np.array([[1, 0], [1 / mean, -alive / mean**2]])
    assert limit.converged
    close(limit.theta0, [alive, alive / mean])
    close(limit.V, np.linalg.inv([[-1, 0], [-1, mean]]), 1e-6, 1e-9)
    close_cov(limit.cov, slopes @ moments @ slopes.T)
