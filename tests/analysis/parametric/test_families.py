"""Families and kinds of censoring that R's survreg does not have, and ways for a fit to fail."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import jaxsurv as js
from jaxsurv.core.parametric.family import BUILT_IN
from tests.support import close, is_the_maximum, regression_data

XZ = "Surv(time, status) ~ x + z"


@pytest.mark.parametrize("c", [1e-6, 1, 1e9])
def test_weibull_in_any_unit(c):
    fit = js.fit(
        "Surv(t, e) ~ 1", {"t": c * np.array([2, 3, 5, 7, 11]), "e": [1, 1, 0, 1, 1]}, "weibull"
    )
    close(fit.derived().loc[["shape", "scale"], "estimate"], [1.835518, 7.135390 * c], 3e-7)
    close(fit.mean()["estimate"], 7.135390 * c * special.gamma(1 + 1 / 1.835518), 3e-7)


def test_predictions_at_the_extremes():
    d, times = regression_data(2), np.array([1e-9, 1.0, 1e4, 1e15])
    fit = js.fit("Surv(time, status) ~ 1", d, "weibull")
    shape, scale = fit.derived().loc[["shape", "scale"], "estimate"]
    close(fit.hazard(times)["estimate"], shape / scale * (times / scale) ** (shape - 1), 1e-10)
    ends = js.fit("Surv(time, status) ~ 1", d, fixed={"lambda": 0.01}).survival([-1, 0, np.inf])
    close(ends[["estimate", "lower", "upper"]], [[1] * 3, [1] * 3, [0] * 3])


def test_gompertz_with_a_share_that_never_dies():
    fit = js.fit("Surv(t, e) ~ 1", {"t": [1, 2, 3, 20, 20], "e": [1, 1, 1, 0, 0]}, "gompertz")
    close([fit.params["alpha"], fit.derived().loc["A", "estimate"]], [-0.359053, 0.310250], 2e-6)
    close(fit.survival(np.inf)["estimate"], 0.421439, 2e-6)
    assert fit.mean()["estimate"][0] == fit.quantile(0.6)["estimate"][0] == np.inf


def scipy_model(family, eta, p):
    """ln f and ln S, written without jaxsurv."""
    if family == "boxcox":

        def z(t):
            return (special.boxcox(t, p["lambda"]) - eta) / p["sigma"]

        return (
            lambda t: stats.norm.logpdf(z(t)) + np.log(t ** (p["lambda"] - 1) / p["sigma"]),
            lambda t: stats.norm.logsf(z(t)),
        )
    if family == "gompertz":  # SciPy's has no negative alpha

        def log_s(t):
            return np.exp(eta) * (1 - np.exp(p["alpha"] * t)) / p["alpha"]

        return lambda t: eta + p["alpha"] * t + log_s(t), log_s
    law = {
        "exponential": lambda: stats.expon(scale=np.exp(-eta)),
        "weibull": lambda: stats.weibull_min(1 / p["sigma"], scale=np.exp(eta)),
        "weibull_ph": lambda: stats.weibull_min(p["shape"], scale=np.exp(-eta / p["shape"])),
        "lognormal": lambda: stats.lognorm(p["sigma"], scale=np.exp(eta)),
        "loglogistic": lambda: stats.fisk(1 / p["sigma"], scale=np.exp(eta)),
        "normal": lambda: stats.norm(eta, p["sigma"]),
        "logistic": lambda: stats.logistic(eta, p["sigma"]),
        "gamma": lambda: stats.gamma(p["shape"], scale=np.exp(eta)),
        "gengamma": lambda: stats.gengamma(
            p["Q"] ** -2,
            p["Q"] / p["sigma"],
            scale=np.exp(eta) * (p["Q"] ** 2) ** (p["sigma"] / p["Q"]),
        ),
    }[family]()
    return law.logpdf, law.logsf


@pytest.mark.parametrize("family", BUILT_IN)
@pytest.mark.sampled(4)
def test_every_censoring_with_delayed_entry_against_scipy(family):
    d = regression_data(1)
    d["entry"] = np.minimum(d["time"] / 2, np.random.default_rng(0).uniform(0.01, 0.4, len(d)))
    kind = np.where(d["status"], np.arange(len(d)) % 3, 3)  # exact, left, interval, right
    d["left"] = np.select([kind == 1, kind == 2], [np.nan, 0.8 * d["time"]], d["time"])
    d["right"] = np.select([kind == 0, kind == 3], [d["time"], np.nan], 1.3 * d["time"])
    fit = js.fit("Surv(left, right, type='interval', entry=entry) ~ x", d, family)

    def loss(values):
        p = dict(zip(fit.params.index, values, strict=True))
        log_f, log_s = scipy_model(family, p["Intercept"] + p["x"] * d["x"].to_numpy(), p)
        upper = np.where(kind == 3, 0, np.exp(log_s(d["right"].fillna(1))))
        gap = np.where(kind == 0, 1, np.exp(log_s(d["left"].fillna(d["entry"]))) - upper)
        return -np.sum(np.where(kind == 0, log_f(d["time"]), np.log(gap)) - log_s(d["entry"]))

    is_the_maximum(fit, loss)
    if family not in (
        "boxcox",
        "normal",
        "logistic",
    ):  # the score for the intercept is a sum of residuals
        ph = family in ("exponential", "gompertz", "weibull", "weibull_ph")
        assert (abs(fit.residuals("martingale").sum()) < 1e-8) == ph


def test_a_life_table_equals_its_subjects():
    table = js.life_table([0, 10, 20, 30], deaths=[5, 14, 31], survivors=20, withdrawn=[3, 0, 2])
    formula = "Surv(left, right, type='interval', entry=entry) ~ 1"
    fit = js.fit(formula, table, "gompertz", counts="count")
    each = js.fit(formula, table.loc[table.index.repeat(table["count"])], "gompertz")
    assert (fit.n, fit.events) == (75, 50)
    close([*fit.params, fit.bic], [*each.params, each.bic], 1e-9)
    close(fit.cov("sandwich"), each.cov("sandwich"), 1e-7)

    def loss(p):
        s = np.exp(np.exp(p[0]) * (1 - np.exp(p[1] * np.arange(0, 31, 10))) / p[1])
        return -np.log(-np.diff(s)) @ [5, 14, 31] - np.log(s[1:]) @ [3, 0, 22]

    close(fit.params, optimize.minimize(loss, [-4, 0.1], method="Nelder-Mead", tol=1e-10).x, 1e-6)
    close(fit.bootstrap(400).summary()["se"], np.sqrt(np.diag(fit.cov("sandwich"))), 0.15)


def cure_log_survival(t, eta, shape, odds):
    return jnp.logaddexp(jnp.log(odds), -((t * jnp.exp(-eta)) ** shape)) - jnp.log1p(odds)


def cure_log_density(t, eta, shape, odds):
    u = (t * jnp.exp(-eta)) ** shape
    return jnp.log(shape * u / t) - u - jnp.log1p(odds)


CURE = js.Family(
    "cure",
    cure_log_density,
    cure_log_survival,
    {"shape": 1.0, "odds": 0.5},
    positive=["shape", "odds"],
)


@pytest.mark.thorough
def test_a_cure_model_on_the_public_interface_fits_and_simulates(tmp_path):
    truth = js.Distribution(CURE, eta=1.0, parameters={"shape": 1.5, "odds": 0.4})

    def trial(key, n):
        fit = js.core.fit(*js.sample(key, n, truth, js.FixedTime(12.0)), family=CURE)
        return {"estimate": fit.params[2], "se": fit.se_model[2], "converged": fit.converged}

    row = js.simulate(trial, {"n": [400]}, 256, seed=1).summary(truth=0.4).iloc[0]
    assert row["failures"] == 0
    assert abs(row["bias"]) < 4 * row["bias_mcse"]
    limit = js.asymptotics(truth, js.FixedTime(12.0), CURE)
    close(limit.theta0, [1.0, 1.5, 0.4], 1e-8)
    close(row["model_se"], limit.summary(400).loc["odds", "se_sandwich"], 0.03)

    time, event = js.sample(jax.random.key(0), 200, truth, js.FixedTime(12.0))
    fit = js.fit("Surv(t, e) ~ 1", {"t": time, "e": event}, CURE)
    eta, shape, odds = fit.params
    close(
        fit.quantile([0.3, 0.99])["estimate"],
        [np.exp(eta) * (-np.log(0.7 - 0.3 * odds)) ** (1 / shape), np.inf],
    )
    close(fit.outside_mass()["at_infinity"], odds / (1 + odds))
    assert pickle.loads(pickle.dumps(fit.family)).parameters == CURE.parameters
    fit.save(tmp_path / "fit")
    with pytest.raises(js.InputError, match="your own family 'cure'"):
        js.load(tmp_path / "fit")
    assert js.load(tmp_path / "fit", family=CURE).quantile(0.3).equals(fit.quantile(0.3))


def test_bisection_gives_the_closed_forms_quantile_bands():
    own = js.Family("own", lambda t, eta: eta - t * jnp.exp(eta), lambda t, eta: -t * jnp.exp(eta))
    d = regression_data(2)
    start = js.fit(XZ, d, "exponential").params.to_dict()
    ours, built_in = (js.fit(XZ, d, family, start=start) for family in (own, "exponential"))
    close(ours.quantile([0.2, 0.9], d[:3]), built_in.quantile([0.2, 0.9], d[:3]), 1e-9)


def test_the_mean_by_quadrature():
    fit = js.fit("Surv(t) ~ 1", {"t": np.arange(1.0, 20)}, "gompertz")
    law = stats.gompertz(
        np.exp(fit.params.iloc[0]) / fit.params["alpha"], scale=1 / fit.params["alpha"]
    )
    close(fit.mean()["estimate"], integrate.quad(law.sf, 0, 200)[0], 1e-8)


@pytest.mark.parametrize("family", ["weibull", "boxcox", "cox"])
def test_failures_are_reported_by_name(family):
    def fit(formula, data):
        return js.cox(formula, data) if family == "cox" else js.fit(formula, data, family)

    d = regression_data(5)
    with pytest.warns(js.ConvergenceWarning, match="separation.*'z'") as caught:
        separated = fit(XZ, d.assign(status=d["status"] * d["z"]))
    assert len(caught) == 1
    assert not separated.converged
    assert "NOT CONVERGED" in str(separated)
    with pytest.raises(js.InputError, match="The fit failed"):
        separated.survival([1.0])
    with pytest.warns(js.ConvergenceWarning, match="no events"):
        assert fit(XZ, d.assign(status=0)).params.isna().all()
    with pytest.raises(js.InputError, match="'z' is collinear with 'x'"):
        fit(XZ, d.assign(z=0.1 * d["x"] - 7))
    with pytest.raises(js.InputError, match="'z' is constant"):
        fit(XZ, d.assign(z=0.1))


@pytest.mark.parametrize("family", ["lognormal", "weibull", "loglogistic"])
def test_separation_is_seen_when_sigma_is_tiny(family):
    d = regression_data(5)
    d = d.assign(time=d["time"] ** 0.001, status=d["status"] * d["z"])
    with pytest.warns(js.ConvergenceWarning, match="no finite maximum.*'z'"):
        js.fit(XZ, d, family)


def test_equal_times_have_no_maximum():
    with pytest.warns(js.ConvergenceWarning):
        assert not js.fit("Surv(t) ~ 1", {"t": [3.0] * 9}, "weibull").converged


def test_a_formula_without_an_intercept():
    d = regression_data(6).assign(time=lambda d: 1e4 * d["time"])
    plain, cells = (js.fit(f"Surv(time, status) ~ {t}", d) for t in ("x + z", "0 + C(z) + x"))
    close(cells.loglik, plain.loglik, 1e-10)


def test_compare():
    d = regression_data(2)
    fits = {family: js.fit(XZ, d, family) for family in ("exponential", "weibull")}
    table = js.compare(fits).set_index("model")
    close(
        table.loc["weibull", ["aic", "bic"]],
        -2 * fits["weibull"].loglik + 4 * np.array([2, np.log(120)]),
    )
    assert table["delta_aic"].iloc[0] == 0 < table["delta_aic"].iloc[1]
    with pytest.raises(js.InputError, match="same rows"):
        js.compare([fits["weibull"], js.fit(XZ, d[1:], "weibull")])
    with pytest.raises(js.InputError, match="Cox"):
        js.compare([fits["weibull"], js.cox(XZ, d)])
