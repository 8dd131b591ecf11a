"""Quantiles far out in either tail, against SciPy's."""

import numpy as np
import pytest
from scipy import stats

import jaxsurv as js
from tests.support import close


def member(family, eta=0.0, **parameters):
    return js.Distribution(family, eta, parameters)


LAWS = {
    "gamma, small": (member("gamma", shape=0.005), stats.gamma(0.005)),
    "gamma": (member("gamma", 1.0, shape=2.0), stats.gamma(2, scale=np.e)),
    "gamma, large": (member("gamma", 150.0, shape=1e4), stats.gamma(1e4, scale=np.exp(150))),
    "gengamma, heavy": (
        member("gengamma", sigma=3.0, Q=-2.0),
        stats.gengamma(0.25, -2 / 3, scale=4 ** (-3 / 2)),
    ),
    "weibull": (js.Weibull(0.1, 3), stats.weibull_min(0.1, scale=3)),
    "weibull_ph": (js.WeibullPH(5, 32), stats.weibull_min(5, scale=0.5)),
    "exponential": (js.Exponential(2), stats.expon(scale=0.5)),
    "lognormal": (js.LogNormal(1, 15), stats.lognorm(15, scale=np.e)),
    "loglogistic": (js.LogLogistic(0.2, 2), stats.fisk(0.2, scale=2)),
    "gompertz": (js.Gompertz(0.2, 0.1), stats.gompertz(2, scale=10)),
    "normal": (member("normal", 1.0, sigma=2.0), stats.norm(1, 2)),
    "logistic": (member("logistic", 1.0, sigma=2.0), stats.logistic(1, 2)),
    "boxcox": (js.BoxCoxNormal(0, 1, 2), stats.lognorm(2, scale=np.e)),
    "uniform": (js.Uniform(0, 3), stats.uniform(0, 3)),
    "piecewise": (js.PiecewiseExponential([2, 2], [1]), stats.expon(scale=0.5)),
    "mixture": (js.Mixture([js.Weibull(0.1)] * 2), stats.weibull_min(0.1)),
    "heavy mixture": (js.Mixture([js.LogLogistic(0.2)] * 2), stats.fisk(0.2)),
    "cumulative": (js.Hazard(lambda t: t**0.1, cumulative=True), stats.weibull_min(0.1)),
    "hazard": (js.Hazard(lambda t: 0.5 * t**-0.5), stats.weibull_min(0.5)),
    "own family": (
        member(js.Family("own", lambda t, eta: -t, lambda t, eta: -((t / np.e) ** 0.1) + eta, {})),
        stats.weibull_min(0.1, scale=np.e),
    ),
}
LOW, HIGH = np.array([1e-25, 1e-10, 0.04, 0.5]), 2.0 ** np.array([-10, -30, -50])


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.usefixtures("x64")
@pytest.mark.sampled(3)
def test_extreme_quantiles(name):
    law, peer = LAWS[name]
    right = np.concatenate([peer.ppf(LOW), peer.isf(HIGH)])
    close(law.quantile(np.concatenate([LOW, 1 - HIGH])), right, 1e-6, 1e-300)


@pytest.mark.thorough
def test_a_quantile_that_float32_cannot_hold():
    close(LAWS["gamma, small"][0].quantile(0.5), 3.5083e-61, 2e-5)
    close(js.Exponential(1).quantile(1 - 1e-9), 9 * np.log(10), 1e-7)
    ordinary = js.Mixture(js.Exponential(1), cure=0.5).quantile(np.array([0, 0.25, 0.75]))
    assert ordinary.dtype == np.float32
    close(ordinary, [0, np.log(2), np.inf])


@pytest.mark.usefixtures("x64")
def test_those_who_are_cured_still_live_for_ever():
    cured = member(js.families.cure("gamma"), shape=0.5, logit_cure=np.log(3 / 7))
    close(cured.quantile(np.array([0.35, 0.71])), [stats.gamma(0.5).median(), np.inf], 1e-9)
