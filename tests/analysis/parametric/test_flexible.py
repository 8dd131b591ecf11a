"""The gamma families, splines, cures and covariates on any parameter."""

import pickle

import jax
import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, special, stats

import jaxsurv as js
from jaxsurv import core
from jaxsurv.core.numerics import log_gamma
from jaxsurv.families import cure, piecewise, spline
from tests.support import close, dataset, is_the_maximum, regression_data

XZ = "Surv(time, status) ~ x + z"
PBC = "Surv(time, cause == 1) ~ log(z)"


def exact_tail(w, q):
    if q == 0:
        return mpmath.log(mpmath.ncdf(-w))
    a, u = 1 / q**2, mpmath.exp(q * w) / q**2
    return mpmath.log(mpmath.gammainc(a, *((u, mpmath.inf) if q > 0 else (0, u)), regularized=True))


@pytest.mark.usefixtures("x64")
def test_the_log_gamma_tail_and_its_derivatives_in_the_shape():
    grid = [(w, q) for w in (-30, -4, -0.5, 0, 0.7, 3, 12) for q in (-4, -1, -0.2, 0.1, 0.6, 2.5)]
    slope = jax.grad(log_gamma.log_survival, 1)
    functions = log_gamma.log_survival, slope, jax.grad(slope, 1)
    found = jax.jit(jax.vmap(lambda *a: [f(*a) for f in functions]))(*np.array(grid, float).T)
    with mpmath.workdps(40):
        expected = [list(mpmath.diffs(lambda v, w=w: exact_tail(w, v), q, 2)) for w, q in grid]
    close(np.transpose(found), expected, 1e-9, 1e-12)


@pytest.mark.usefixtures("x64")
def test_the_tail_is_smooth_through_zero():
    w, q = np.linspace(-6, 9, 16)[:, None], np.array([-1e-7, -1e-12, 0, 1e-12, 1e-7])
    first = -(w**2 + 2) / 6 * np.exp(stats.norm.logpdf(w) - stats.norm.logsf(w))  # Edgeworth's term
    close(jax.jit(log_gamma.log_survival)(w, q), stats.norm.logsf(w) + q * first, 1e-11)


@pytest.mark.usefixtures("x64")
def test_the_generalised_gammas_mean():
    q = np.array([-1.24, -0.3, 0.1, 3])
    expected = special.poch(q**-2, 0.8 / q) * (q * q) ** (0.8 / q)
    close(
        log_gamma.mean_of_exp(0.8, np.append(q, [0, -1.3])),
        [*expected, np.exp(0.32), np.inf],
        1e-11,
    )


@pytest.mark.parametrize(
    ("family", "fixed", "twin"),
    [
        ("gengamma", {"Q": 1}, "weibull"),
        ("gengamma", {"Q": 0}, "lognormal"),
        ("gamma", {"shape": 1}, "exponential"),
        (spline(0), {}, "weibull"),
        (spline(0, "odds"), {}, "loglogistic"),
        (spline(0, "normal"), {}, "lognormal"),
        (spline(1), {"gamma2": 0}, "weibull"),
        (piecewise(1), {"piece2": 0}, "exponential"),
    ],
    ids=str,
)
@pytest.mark.sampled(4)
def test_special_cases(family, fixed, twin):
    d, new = dataset("pbc"), {"z": [0.5, 6]}
    ours, theirs = js.fit(PBC, d, family, fixed=fixed), js.fit(PBC, d, twin)
    close(ours.loglik, theirs.loglik, 1e-11)
    close(ours.survival([10, 100], new), theirs.survival([10, 100], new), 1e-7)
    close(ours.quantile(0.3, new), theirs.quantile(0.3, new), 1e-7)
    close(ours.mean(new), theirs.mean(new), 1e-6)


@pytest.mark.parametrize("scale", ["hazard", "odds", "normal"])
@pytest.mark.parametrize("name", ["mgus2", "pbc", "transplant"])
@pytest.mark.sampled(3)
def test_splines_against_scipys_natural_spline(name, scale):
    d = dataset(name)
    y, died = np.log(d["time"].to_numpy()), d["cause"].to_numpy() > 0
    fit = js.fit("Surv(time, cause > 0) ~ z", d, spline(2, scale))
    knots = np.quantile(y[died], [0, 1 / 3, 2 / 3, 1])
    close(np.log(fit.family.kinks), knots, 1e-12, 1e-12)
    law = {"hazard": stats.gumbel_l, "odds": stats.logistic, "normal": stats.norm}[scale]

    def basis(k):
        """Royston and Parmar's, at the knots."""
        part, cubes = (knots[-1] - k) / np.ptp(knots), np.maximum(knots - k, 0) ** 3
        return cubes - part * (knots - knots[0]) ** 3

    def loss(p):
        heights = p[0] + p[2] * knots + p[3] * basis(knots[1]) + p[4] * basis(knots[2])
        curve, inside = (
            interpolate.CubicSpline(knots, heights, bc_type="natural"),
            np.clip(y, *knots[[0, -1]]),
        )
        z = curve(inside) + curve(inside, 1) * (y - inside) + p[1] * d["z"]
        return -np.sum(law.logsf(z[~died])) - np.sum(
            (law.logpdf(z) + np.log(curve(inside, 1)) - y)[died]
        )

    is_the_maximum(fit, loss)


@pytest.mark.thorough
def test_a_cure_with_covariates_on_each_parameter_against_scipy():
    d = regression_data(5, 400)
    cured = np.random.default_rng(5).random(400) < special.expit(-1 + d["z"])
    d = d.assign(
        time=np.where(cured, 9 + 6 * np.cos(d["x"]) ** 2, d["time"]), status=d["status"] * ~cured
    )
    fit = js.fit(
        "Surv(time, status) ~ x", d, cure("gamma"), varying={"logit_cure": "z", "shape": "x + z"}
    )
    names = ["Intercept", "x", "shape:x", "shape:z", "logit_cure:z", "shape", "logit_cure"]
    assert list(fit.params.index) == names

    def parts(p, d):
        law = stats.gamma(
            p[5] * np.exp(p[2] * d["x"] + p[3] * d["z"]), scale=np.exp(p[0] + p[1] * d["x"])
        )
        share = special.expit(p[6] + p[4] * d["z"])
        return (1 - share) * law.pdf(d["time"]), share + (1 - share) * law.sf(d["time"])

    is_the_maximum(fit, lambda p: -np.sum(np.log(np.where(d["status"], *parts(p, d)))))
    new = pd.DataFrame({"x": [0.0, 1], "z": [0, 1], "time": 3})
    density, survival = parts(fit.params.to_numpy(), new)
    close(fit.survival(3, new)["estimate"], survival, 1e-10)
    close(fit.hazard(3, new)["estimate"], density / survival, 1e-10)
    close(fit.derived().loc["cure", "estimate"], fit.survival(np.inf, new)["estimate"][0], 1e-10)
    assert fit.test("logit_cure:z").df == 1


@pytest.mark.parametrize(
    ("family", "name"), [("boxcox", "lambda"), ("gompertz", "alpha"), ("gengamma", "Q")]
)
@pytest.mark.thorough
def test_everything_by_group_is_one_fit_for_each(family, name):
    d = regression_data(6, 300)
    every = dict.fromkeys(js.fit("Surv(time, status) ~ 1", d, family).family.parameters, "z")
    joint = js.fit("Surv(time, status) ~ z", d, family, varying=every)
    apart = [js.fit("Surv(time, status) ~ 1", own, family) for _, own in d.groupby("z")]
    close(joint.loglik, sum(fit.loglik for fit in apart), 1e-11)
    close(joint.params[f"{name}:z"], apart[1].params[name] - apart[0].params[name])
    ends = ["estimate", "lower", "upper"]
    close(joint.quantile(0.4, {"z": [1]})[ends], apart[1].quantile(0.4)[ends][:1])
    close(joint.residuals("cox_snell")[d["z"] == 0], apart[0].residuals("cox_snell"))


@pytest.mark.parametrize("family", ["spline(1, 'odds')", "cure(spline(1))", "piecewise(2)"])
@pytest.mark.sampled(3)
def test_made_families_are_saved_by_name(family, tmp_path):
    d = dataset("transplant").assign(z=lambda d: d["z"].where(d.index != 4))
    varying = {"gamma1" if "spline" in family else "piece3": "z + group"}
    fit = js.fit("Surv(time, cause == 2) ~ age", d, family, varying=varying, missing="drop")
    assert fit.dropped == 1
    fit.save(tmp_path / "fit")
    for again in (js.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert repr(again) == repr(fit)
        pd.testing.assert_frame_equal(again.survival(99, d[:3]), fit.survival(99, d[:3]))


@pytest.mark.thorough
def test_each_data_set_in_a_batch_has_its_own_knots():
    tables = [regression_data(seed) for seed in range(3)]
    time, event, x = (np.stack([d[k] for d in tables]) for k in ("time", "status", ["x", "z"]))
    fits = js.fit_many(time, event, x, spline(1), varying={"gamma1": x[..., 1:]})
    close(
        fits.params,
        [js.fit(XZ, d, spline(1), varying={"gamma1": "z"}).params for d in tables],
        1e-7,
    )


@pytest.mark.parametrize(
    ("family", "eta", "parameters"),
    [
        ("gengamma", 0.2, {"sigma": 0.8, "Q": -0.6}),
        (spline([0.1, 1, 6], "odds"), 0.2, {"gamma1": 1.5, "gamma2": 0.05}),
        (cure("weibull"), -0.3, {"sigma": 0.7, "logit_cure": -0.8}),
    ],
    ids=str,
)
@pytest.mark.thorough
def test_the_truth_is_recovered_and_covered(family, eta, parameters):
    truth = js.Distribution(family, eta, parameters)

    def trial(key):
        fit = core.fit(*js.sample(key, 800, truth, js.StaggeredEntry([4, 7])), family=family)
        return {"z": (fit.params - np.array([eta, *parameters.values()])) / fit.se_model}

    z = js.simulate(trial, None, 400).replicates.filter(like="z[").to_numpy()
    close(z.mean(0), 0, 0, 0.2)
    close(z.std(0), 1, 0.13)
    close(
        js.asymptotics(truth, js.StaggeredEntry([4, 7]), family).theta0, [eta, *parameters.values()]
    )


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("spline(50)", {}, "knots must be a whole number from 0 to 20"),
        ("piecewise(0)", {}, "breaks must be a whole number from 1 to 20"),
        ("piecewise(5.0)", {}, "count up to 20, or a list"),
        ("piecewise([1, 'two'])", {}, r"breaks\[1\] must be a number"),
        ("spline([3, 1])", {}, "increasing"),
        ("spline(1, 'log')", {}, "scale"),
        ("cure(cure(gamma))", {}, "already"),
        ("cure(print(1))", {}, "Cannot make"),
        ("weibull", {"varying": {"shape": "z"}}, "'shape'"),
        ("weibull", {"varying": "z"}, "terms for parameters"),
        ("weibull", {"varying": {"sigma": "0 + z"}}, "intercept"),
        ("weibull", {"varying": {"sigma": "z + I(2 * z)"}}, "not defined"),
        ("weibull", {"varying": {"sigma": "w"}}, "'w'"),
    ],
)
def test_refusals(family, options, message):
    with pytest.raises(js.InputError, match=message):
        js.fit(XZ, regression_data(0), family, **options)


def test_a_truth_must_be_a_distribution():
    with pytest.raises(js.InputError, match="negative hazard"):
        js.Distribution(spline([0.1, 1, 6]), 0.0, {"gamma1": 1.0, "gamma2": 0.5})


def test_a_cure_that_the_data_do_not_show_is_named(heart):
    with pytest.warns(js.ConvergenceWarning, match="cured share tends to 0"):
        fit = js.fit("Surv(time, status) ~ age", heart, cure("weibull"))
    close(fit.loglik, js.fit(fit.formula, heart, "weibull").loglik, 1e-8)


@pytest.mark.parametrize("sigma", [0.3, 0.5, 0.9, 0.999, 1.0, 2.0])
def test_the_mean_of_a_heavy_tail(sigma):
    fit = js.fit(PBC, dataset("pbc"), spline(0, "odds"), fixed={"gamma1": 1 / sigma})
    exact = np.exp(-sigma * fit.params["Intercept"]) / np.sinc(sigma) if sigma < 1 else np.inf
    close(fit.mean({"z": [1]})["estimate"], exact, 1e-8)


def test_many_pieces_have_their_observed_rates():
    d, breaks = dataset("mgus2"), [5, 20, 40, 70, 100, 150]
    totals = (
        js.split_follow_up(d, breaks, event="cause").eval("e = cause > 0").eval("t = time - start")
    )
    totals = totals.groupby("episode")[["e", "t"]].sum()
    rates = js.fit("Surv(time, cause > 0) ~ 1", d, piecewise(breaks)).derived()
    close(rates.T, [totals["e"] / totals["t"], np.sqrt(totals["e"]) / totals["t"]])
    with pytest.warns(js.ConvergenceWarning, match="No time lies past 900"):
        js.fit("Surv(time, cause > 0) ~ 1", d, piecewise([900]))
