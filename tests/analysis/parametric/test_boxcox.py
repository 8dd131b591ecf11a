"""Johnson's model: the Stanford data, hard cases, and what a fit offers."""

import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import jaxsurv as js
from tests.support import close, reference

STANFORD = reference("stanford-heart")
AGE = "Surv(time, status) ~ age"


def loglik(theta, time, died, x=0.0):
    """Equations (5) and (9) in SciPy."""
    lam, mu, beta, sigma = theta
    z = (np.expm1(lam * np.log(time)) / lam - mu - beta * x) / sigma
    exact = stats.norm.logpdf(z) - np.log(sigma) + (lam - 1) * np.log(time)
    return np.where(died, exact, stats.norm.logsf(z)).sum()


@pytest.mark.parametrize(("case", "terms"), [("no_covariates", "1"), ("age", "age")])
def test_stanford(heart, case, terms):
    expected, formula = STANFORD[case], f"Surv(time, status) ~ {terms}"
    fit = js.fit(formula, heart)
    assert fit.converged
    assert list(fit.params.index) == expected["names"]
    close(fit.params, expected["params"], 1e-6)
    close(fit.loglik, expected["loglik"], 1e-8)
    for kind in ("model", "sandwich"):
        close(np.sqrt(np.diag(fit.cov(kind))), expected[f"se_{kind}"], 1e-6)
    close(fit.profile("lambda").interval(0.95), expected["lambda_interval"], 1e-6)
    at_zero = js.fit(formula, heart, fixed={"lambda": 0})
    close(at_zero.params, expected["at_lambda_0"]["params"], 1e-6)
    close(at_zero.loglik, expected["at_lambda_0"]["loglik"], 1e-8)
    close(fit.test({"lambda": 0}).statistic, 2 * (fit.loglik - at_zero.loglik))


def test_likelihood_ratio_and_errors_given_lambda(heart):
    fit = js.fit(AGE, heart)
    close(fit.test("age").statistic, 2 * (868.76651 - 866.685921), 1e-5)
    information = np.linalg.inv(fit.cov("model"))
    close(fit.given("lambda").cov("model").iloc[1:, 1:], np.linalg.inv(information[1:, 1:]))


@pytest.mark.parametrize("fixed", [{"sigma": 2.0}, {"age": -0.02}, {"Intercept": 7.0}])
def test_any_parameter_can_be_fixed(heart, fixed):
    fit = js.fit(AGE, heart, fixed=fixed)
    free, data = ~fit.params.index.isin(fixed), (heart["time"], heart["status"] == 1, heart["age"])

    def loss(values):
        theta = fit.params.to_numpy().copy()
        theta[free] = values
        return -loglik(theta, *data)

    assert fit.params[~free].to_dict() == fixed
    close(fit.loglik, -loss(fit.params[free]), 1e-12)
    assert (
        -optimize.minimize(loss, fit.params[free] * 1.02, method="Nelder-Mead").fun
        <= fit.loglik + 1e-9
    )
    assert not fit.cov("sandwich").loc[~free].to_numpy().any()


def test_survival_hazard_imputed_values_and_residuals(heart):
    fit, times = js.fit(AGE, heart), np.array([10.0, 1000.0])
    lam, mu, beta, sigma = theta = fit.params.to_numpy()

    def z(theta, time, age):
        return ((time ** theta[0] - 1) / theta[0] - theta[1] - theta[2] * age) / theta[3]

    def log_cumulative(theta):
        return np.log(-stats.norm.logsf(z(theta, times, 50)))

    curve, hazard = fit.survival(times, {"age": 50}), fit.hazard(times, {"age": 50})
    assert list(curve) == ["row", "time", "estimate", "lower", "upper"]
    close(curve["estimate"], stats.norm.sf(z(theta, times, 50)), 1e-10)
    density = stats.norm.pdf(z(theta, times, 50)) * times ** (lam - 1) / sigma
    close(hazard["estimate"], density / curve["estimate"], 1e-10)
    slopes = np.array(
        [log_cumulative(theta + h) - log_cumulative(theta - h) for h in 1e-6 * np.eye(4)]
    )
    se = np.sqrt(np.diag(slopes.T @ fit.cov("model").to_numpy() @ slopes)) / 2e-6
    close(curve["lower"], np.exp(-np.exp(log_cumulative(theta) + 1.959963984540054 * se)))
    close(fit.quantile(1 - curve["estimate"], {"age": 50})["estimate"], times, 1e-9)

    standard = z(theta, heart["time"], heart["age"])
    residual = np.where(
        heart["status"], standard, stats.norm.pdf(standard) / stats.norm.sf(standard)
    )
    close(fit.residuals(), residual, 0, 1e-10)
    close(fit.imputed(), mu + beta * heart["age"] + sigma * residual, 0, 1e-9)


@pytest.mark.parametrize("power", [1, -1])
def test_mass_outside_the_transforms_range(power):
    time = np.abs(np.random.default_rng(4).normal(size=150)) ** power
    fit = js.fit("Surv(t) ~ 1", {"t": time}, fixed={"lambda": power})
    lam, mu, sigma = fit.params
    mass = stats.norm.cdf(power * (-1 / lam - mu) / sigma)
    close(fit.outside_mass().iloc[0, 1:], [mass, 0][::power], 1e-9)
    inside = fit.quantile(mass / 2 if power > 0 else 1 - mass / 2)
    close(inside.iloc[0, 2:], [0 if power > 0 else np.inf] * 3)
    assert "probability up to" in str(fit)


def test_an_extreme_lambda_is_found_and_its_overflow_reported():
    with pytest.warns(js.ConvergenceWarning, match="overflow"):
        fit = js.fit("Surv(t) ~ 1", {"t": [990, 1000, 1003, 1004, 1005]})
    close(fit.params["lambda"], 170.30, 1e-4)
    assert not fit.params.isna().any()
    rescaled = js.fit("Surv(t / 1000) ~ 1", {"t": [990, 1000, 1003, 1004, 1005]})
    assert rescaled.converged
    close(fit.survival(1001)["estimate"], rescaled.survival(1.001)["estimate"], 1e-8)


@pytest.mark.parametrize("n", [30, 200])
def test_batched_fits_are_at_the_maximum(n):
    life, limit = np.random.default_rng(n).exponential(size=(2, 300, n))
    fits = js.fit_many(np.minimum(life, limit), life <= limit)
    assert fits.converged.all()
    for i in range(6):
        data = np.minimum(life[i], limit[i]), life[i] <= limit[i]

        def loss(p, data=data):
            return -loglik([p[0], p[1], 0, np.exp(p[2])], *data)

        best = optimize.minimize(loss, [0.1, 0, 0], method="Nelder-Mead", tol=1e-8)
        close(fits.loglik[i], -best.fun, 0, 1e-8)


def test_a_bad_replicate_is_flagged_alone():
    life, limit = np.random.default_rng(0).exponential(size=(2, 20, 30))
    time, event = np.minimum(life, limit), life <= limit
    good = js.fit_many(time, event)
    event[3], time[11, 5] = False, np.nan
    with pytest.warns(js.ConvergenceWarning, match="2 of 20") as caught:
        mixed = js.fit_many(time, event)
    assert len(caught) == 1
    assert np.flatnonzero(~mixed.converged).tolist() == [3, 11]
    assert mixed.status[[3, 11]].tolist() == [js.core.Status.NO_EVENTS, js.core.Status.INVALID_DATA]
    assert np.isnan(mixed.params[[3, 11]]).all()
    assert np.array_equal(mixed.params[mixed.converged], good.params[mixed.converged])
    assert js.core.fit(time[11], event[11]).iterations == 0  # so it cannot slow its chunk


def test_results_are_immutable_and_can_be_pickled(heart):
    fit = js.fit("Surv(time, status) ~ log(age)", heart)
    params = fit.params
    params.iloc[0] = 99
    heart.loc[:, "time"] = 1
    assert fit.params.iloc[0] != 99
    with pytest.raises(AttributeError):
        fit.loglik = 0
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.survival([9], {"age": [30]}).equals(fit.survival([9], {"age": [30]}))
    assert copy.residuals().equals(js.fit(fit.formula, js.datasets.stanford_heart()).residuals())


def test_the_qq_test_holds_its_level_and_has_power():
    rng = np.random.default_rng(5)

    def p_value(life):
        limit = rng.choice([0.7, 2.0, 6.0], len(life))
        data = {"t": np.minimum(life, limit), "e": life <= limit}
        return js.fit("Surv(t, e) ~ 1", data, "lognormal").qq_test(99, seed=1).p_value

    assert (
        stats.kstest([p_value(rng.lognormal(size=80)) for _ in range(60)], "uniform").pvalue > 0.001
    )
    assert p_value(np.exp(rng.choice([-2, 0.5], 80) + 0.1 * rng.normal(size=80))) == 0.01
