import numpy as np
import pytest
from scipy import integrate, stats

import jaxsurv as js
from tests.support import close, reference

TRUTHS = [js.Exponential(rate=1.0), js.LogLogistic(shape=3, scale=1)]


@pytest.mark.parametrize(("truth", "case"), [*zip(TRUTHS, reference("theorem1"), strict=True)])
def test_theorem_1(truth, case):
    limit = js.asymptotics(truth, js.StaggeredEntry(case["limits"], case["shares"]), "boxcox")
    for ours, theirs in [("cov", "VWV"), ("cov_fixed_entry", "VWV_fixed_entry")]:
        close(getattr(limit, ours), case[theirs], 1e-6)
    for name in ("theta0", "V", "W", "W_fixed_entry"):
        close(getattr(limit, name), case[name], 1e-6)
    assert limit.sample_size("lambda", 0.1) == np.ceil(100 * case["VWV"][0][0])


def test_the_lognormal_closest_to_an_exponential_in_closed_form():
    limit, sigma = js.asymptotics(js.Exponential(), None, "lognormal"), np.pi / np.sqrt(6)
    close(limit.theta0, [-np.euler_gamma, sigma], 1e-9)
    close(limit.H, 1 + np.euler_gamma - np.log(sigma * np.sqrt(2 * np.pi * np.e)), 1e-9)
    close(np.diag(limit.cov), [sigma**2, sigma**2 * (5.4 - 1) / 4], 1e-8)


@pytest.mark.parametrize(
    ("design", "uncensored"),
    [
        (js.RandomCensoring(js.Uniform(0.5, 2)), stats.uniform(0.5, 1.5).sf),
        (js.RandomCensoring(js.Exponential(0.4), limit=2), lambda t: np.exp(-0.4 * t) * (t < 2)),
    ],
)
def test_random_censoring_against_scipy(design, uncensored):
    life = stats.weibull_min(1.7)
    deaths, exposure = (
        integrate.quad(lambda t, f=f: f(t) * uncensored(t), 0, 2, points=[0.5], epsabs=1e-13)[0]
        for f in (life.pdf, life.sf)
    )
    limit = js.asymptotics(js.Weibull(1.7), design, "exponential")
    close(
        [*limit.theta0, limit.censored, limit.V[0, 0]],
        [np.log(deaths / exposure), 1 - deaths, -1 / deaths],
        1e-8,
    )


@pytest.mark.parametrize(
    ("truth", "family", "theta"),
    [
        (js.Gompertz(0.3, -0.2), "gompertz", [np.log(0.3), -0.2]),
        (js.BoxCoxNormal(-0.5, 1.0, 0.8, outside="keep"), "boxcox", [-0.5, 1.0, 0.8]),
    ],
)
@pytest.mark.sampled(2)
def test_a_true_model_is_recovered_with_the_information_identity(truth, family, theta):
    limit = js.asymptotics(truth, js.FixedTime(9), family)
    close([*limit.theta0, limit.H], [*theta, 0], 1e-8, 1e-10)
    close(limit.cov, -limit.V, 1e-7)
    with pytest.raises(js.InputError, match="infinite"):
        js.asymptotics(truth, None, family)


def test_failed_conditions_are_warned_of():
    with pytest.warns(js.ConvergenceWarning, match="does not settle"):  # an infinite variance
        assert not js.asymptotics(js.LogLogistic(1.5), None, "exponential").converged
    with pytest.warns(js.ConvergenceWarning, match="no regular interior maximum"):
        js.asymptotics(js.Uniform(2, 3), js.FixedTime(1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.Weibull(-1), "shape must be positive"),
        (lambda: js.StaggeredEntry([1, 2], [0.5, 0.6]), "add up to 1"),
        (lambda: js.calibrate(js.Exponential(), 30), "between 0 and 1"),
        (lambda: js.calibrate(js.Gompertz(0.1, -1), 0.2), "can censor from 0.905"),
        (lambda: js.asymptotics(js.Exponential(), js.Exponential()), "RandomCensoring"),
    ],
)
def test_bad_settings(call, message):
    with pytest.raises(js.InputError, match=message):
        call()


def test_a_coverage_needs_a_real_sample_size():
    limit = js.asymptotics(js.Exponential(), js.FixedTime(0.5), "exponential")
    with pytest.raises(js.InputError, match="n must be positive"):
        limit.coverage({"Intercept": 0.1}, n=0)
