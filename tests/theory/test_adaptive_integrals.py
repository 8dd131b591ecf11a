"""Limits, powers and calibrations of truths with narrow features, against SciPy's quadrature."""

import pickle
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, special, stats

import jaxsurv as js
from tests.support import close

EDGES = np.unique([*np.linspace(0, 24, 97), *np.linspace(9.5, 10.5, 41)])


def area(function, edges=EDGES):
    return sum(integrate.quad(function, a, b, epsabs=1e-14)[0] for a, b in pairwise(edges))


def peaked(t, height=10.0):
    return 0.02 + height * jnp.exp(-(((t - 10) / 0.05) ** 2))


def after_peak(t, height=10.0):
    return np.exp(-0.02 * t - height * 0.025 * np.sqrt(np.pi) * (1 + special.erf((t - 10) / 0.05)))


def after_waning(t):
    return np.exp(-0.06 * (t - 0.2 * (np.logaddexp(0, 2 * (t - 6)) - np.logaddexp(0, -12))))


# Each truth, and its survival function.
TRUTHS = {
    "peak": (js.Hazard(peaked), after_peak),
    "narrow component": (
        js.Mixture([js.Exponential(0.05), js.LogNormal(np.log(10), 0.004)]),
        lambda t: (np.exp(-0.05 * t) + stats.lognorm.sf(t, 0.004, scale=10)) / 2,
    ),
    "waning": (js.Hazard(lambda t: 0.06 * (1 - 0.4 * jax.nn.sigmoid(2 * (t - 6)))), after_waning),
    "cycle": (
        js.Hazard(lambda t: 0.05 * (1 + jnp.sin(20 * t))),
        lambda t: np.exp(-0.05 * (t + (1 - np.cos(20 * t)) / 20)),
    ),
    "negative after the end": (
        js.Hazard(lambda t: 0.1 - 0.004 * t),
        lambda t: np.exp(-0.1 * t + 0.002 * t * t),
    ),
    "unlisted corner": (
        js.Hazard(lambda t: 0.01 * jnp.abs(t - 7)),
        lambda t: np.exp(-0.005 * (49 + (t - 7) * np.abs(t - 7))),
    ),
}


@pytest.mark.parametrize(
    "name",
    [*list(TRUTHS)[:2], *(pytest.param(k, marks=pytest.mark.thorough) for k in [*TRUTHS][2:])],
)
@pytest.mark.sampled(2)
def test_the_limit_of_a_rate(name):
    truth, survival = TRUTHS[name]
    limit = js.asymptotics(truth, js.FixedTime(24), "exponential")
    assert limit.converged
    close(np.exp(limit.theta0), [(1 - survival(24)) / area(survival)], 1e-7)
    again = pickle.loads(pickle.dumps(limit))
    close(again.survival(24)["true_value"], [survival(24)], 1e-7)


def restricted_mean_law(survivals):
    """z's drift and its deviation, by the delta method, for two arms that are drawn at random.

    With no censoring before tau, z compares the means of min(T, tau) by their own variances.
    """

    def drift(totals):
        share, first, second = totals.reshape(2, 3).T
        means = first / share
        return (means[1] - means[0]) / np.sqrt(np.sum((second / share - means**2) / share))

    moments = [
        [0.5, *(area(lambda t, k=k, s=s: k * t ** (k - 1) * s(t)) / 2 for k in (1, 2, 3, 4))]
        for s in survivals
    ]
    totals = np.ravel([own[:3] for own in moments])
    products = linalg.block_diag(*(linalg.hankel(own[:3], own[2:]) for own in moments))
    slopes = np.array([drift(totals + 1e-20j * step).imag / 1e-20 for step in np.eye(6)])
    return drift(totals), np.sqrt(slopes @ (products - np.outer(totals, totals)) @ slopes)


@pytest.mark.thorough
def test_the_power_and_the_events_with_a_peak():
    truths = [js.Hazard(peaked, {"height": height}) for height in (10.0, 6.0)]
    survivals = [after_peak, lambda t: after_peak(t, 6.0)]
    plan = js.power(truths, js.FixedTime(24), n=400, test="restricted_mean", tau=24)
    close(plan._law[:2], restricted_mean_law(survivals), 1e-7)
    events = [200 * (2 - survivals[0](t) - survivals[1](t)) for t in (10.02, 24)]
    close(plan.expected_events([10.02, 24])["events"], events, 1e-7)


@pytest.mark.thorough
@pytest.mark.usefixtures("x64")
def test_the_derivative_of_a_limit_in_the_height_of_a_peak():
    def rate(height):
        truth = js.Hazard(peaked, {"height": height})
        return jnp.exp(js.asymptotics(truth, js.FixedTime(24), "exponential").theta0[0])

    def by_scipy(height):
        return (1 - after_peak(24, height)) / area(lambda t: after_peak(t, height))

    close(jax.grad(rate)(10.0), (by_scipy(10.001) - by_scipy(9.999)) / 0.002, 1e-6)


@pytest.mark.thorough
def test_a_peak_in_the_dropout():
    design = js.RandomCensoring(js.Hazard(peaked), limit=24)
    limit = js.asymptotics(js.Exponential(0.05), design, "exponential")
    close(1 - limit.censored, area(lambda t: 0.05 * np.exp(-0.05 * t) * after_peak(t)), 1e-7)


@pytest.mark.thorough
def test_under_jit_a_grid_that_is_too_coarse_warns():
    def events(sigma):
        truth = js.Mixture([js.Exponential(0.05), js.LogNormal(np.log(10), sigma)])
        return js.power([truth, js.Exponential(0.05)], js.FixedTime(24), n=100).events

    compiled = jax.jit(events)
    close(compiled(1.0), 75 * -np.expm1(-1.2) + 25 * stats.norm.cdf(np.log(2.4)), 1e-4)
    with pytest.warns(js.ConvergenceWarning, match="does not settle"):
        compiled(0.004), jax.effects_barrier()


def test_restricted_means_up_to_the_very_end_of_follow_up():
    truths = [js.Exponential(0.05), js.Exponential(0.035)]
    plan = js.power(truths, js.FixedTime(24), n=400, test="restricted_mean", tau=24)
    survivals = [lambda t: np.exp(-0.05 * t), lambda t: np.exp(-0.035 * t)]
    drift, deviation = restricted_mean_law(survivals)
    beyond = np.array([20 * drift, -20 * drift]) - stats.norm.ppf(0.975)
    close(stats.norm.cdf(beyond).sum(), 0.752, 0, 5e-4)  # the usual formula, with a deviation of 1
    close(plan.power, stats.norm.cdf(beyond / deviation).sum(), 1e-8)
    with pytest.raises(js.InputError, match="not followed past tau"):
        js.power(truths, js.FixedTime(24), n=400, test="restricted_mean", tau=24.01)


@pytest.mark.thorough
def test_a_cox_curve_at_the_very_end_of_follow_up():
    limit = js.asymptotics([js.Exponential(0.05), js.Exponential(0.035)], js.FixedTime(24), "cox")
    close(limit.survival(24)["limit"], np.exp([-1.2, -0.84]), 1e-9)
    with pytest.warns(UserWarning, match="beyond the end of follow-up"):
        assert limit.survival(25)["limit"].isna().all()


@pytest.mark.parametrize(
    ("truth", "survival"),
    [
        (js.LogNormal(np.log(10), 0.02), lambda t: stats.lognorm.sf(t, 0.02, scale=10)),
        pytest.param(*TRUTHS["peak"], marks=pytest.mark.thorough),
    ],
)
def test_calibrating_against_a_steep_fall(truth, survival):
    scale = js.calibrate(truth, 0.3).scale
    censored = area(lambda t: survival(t) * np.exp(-t / scale) / scale, [*EDGES, 100, 3000])
    close(censored, 0.3, 1e-8)


@pytest.mark.thorough
def test_a_calibration_that_was_right_keeps_its_digits():
    """They seed the design's cell. Rounding differs by machine, so the last two are left out."""
    close(
        js.calibrate(js.Hazard(lambda t: 0.1 * jnp.exp(0.2 * t)), 0.3).scale,
        12.011176887647293,
        1e-14,
    )


def test_what_cannot_be_calibrated_is_refused():
    with pytest.raises(js.InputError, match="a value for each subject"):
        js.calibrate(js.Exponential(np.ones(3)), 0.3)
    with pytest.raises(js.InputError, match="cannot be integrated"):
        js.calibrate(js.Hazard(lambda t: 1 - t), 0.3, js.FixedTime(1))
