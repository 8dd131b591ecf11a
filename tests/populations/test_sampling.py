"""Draws from each distribution and design."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxsurv as js
from tests.support import close

LAWS = [
    (js.Exponential(2), stats.expon(scale=0.5 * np.exp(-0.3))),
    (js.Weibull(1.5, 2), stats.weibull_min(1.5, scale=2 * np.exp(0.3))),
    (js.Gompertz(0.2, 0.5), stats.gompertz(0.4 * np.exp(0.3), scale=2)),
    (js.LogNormal(1, 0.5), stats.lognorm(0.5, scale=np.exp(1.3))),
    (js.LogLogistic(3, 2), stats.fisk(3, scale=2 * np.exp(0.3))),
    (js.BoxCoxNormal(1, 0.2, 1), stats.truncnorm(-1.5, np.inf, loc=1.5)),
]


@pytest.mark.parametrize(("law", "exact"), LAWS, ids=range(6))
@pytest.mark.usefixtures("x64")
def test_samplers_with_a_covariate_against_scipy(law, exact):
    time, event = jax.jit(lambda k: js.sample(k, 4000, law, x=np.ones(4000), beta=0.3))(
        jax.random.key(1)
    )
    assert event.all()
    assert stats.kstest(time, exact.cdf).pvalue > 0.001
    found = jax.jit(lambda t: (law.log_survival(t, 0.3), law.log_density(t, 0.3)))(time[:20])
    close(found, [exact.logsf(time[:20]), exact.logpdf(time[:20])], 1e-9)


@pytest.mark.usefixtures("x64")
def test_designs_and_calibration():
    key, truth = jax.random.key(2), js.Weibull(2)
    fixed = js.StaggeredEntry([3, 2, 1], [0.5, 0.2, 0.3], fixed_sizes=True).draw(key, 10)
    assert fixed.tolist() == [3] * 5 + [2] * 2 + [1] * 3
    close(js.calibrate(js.Exponential(), 0.3).scale, 7 / 3, 1e-9)
    x = np.arange(20_000) % 2
    for base in (js.StaggeredEntry([3, 1], [0.2, 0.8]), js.RandomCensoring(js.Uniform(0, 1))):
        design = js.calibrate(truth, 0.4, base, x=[0, 1], beta=1.0)
        _, event = jax.jit(lambda d: js.sample(key, 20_000, truth, d, x=x, beta=1.0))(design)
        assert abs(event.mean() - 0.6) < 4 * np.sqrt(0.24 / 20_000)


@pytest.mark.parametrize("draw", [js.sample, js.recruit])
def test_the_sample_size_is_any_whole_number(draw):
    key, truth, design = jax.random.key(3), js.Exponential(), js.Accrual(2, 3)
    expected = jax.tree.leaves(draw(key, 10, truth, design))
    for n in (1e1, np.int8(10)):
        np.testing.assert_equal(
            jax.device_get(jax.tree.leaves(draw(key, n, truth, design))), jax.device_get(expected)
        )
    for n in (0, -1, 2.5, "10", None):
        with pytest.raises(js.InputError, match="n must be a whole number from 1 up"):
            draw(key, n, truth, design)
