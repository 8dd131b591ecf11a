"""Truths that are given by a hazard, against their closed forms."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsurv as js
from jaxsurv.runtime.compiling import run
from tests.support import close

N = 4000
ARM, FRAILTY = np.arange(N) % 2, np.random.default_rng(1).gamma(2, 0.5, N)
K = np.exp(0.3)  # every draw has a covariate of that effect


def late(t, start=2):
    return np.maximum(t - start, 0)


# Each truth, and its cumulative hazard for each subject.
TRUTHS = {
    "weibull": (js.WeibullPH(1.5, 0.1), lambda t: K * 0.1 * t**1.5),
    "piecewise": (
        js.PiecewiseExponential([0.3, 0, 0.8], [1, 2]),
        lambda t: K * (0.3 * np.minimum(t, 1) + 0.8 * late(t)),
    ),
    "piecewise with a cure": (
        js.PiecewiseExponential([0.5, 0], [2]),
        lambda t: K * 0.5 * np.minimum(t, 2),
    ),
    "frailty": (js.WeibullPH(2, FRAILTY), lambda t: K * FRAILTY * t**2),
    "own break": (js.PiecewiseExponential([1, 2], [FRAILTY]), lambda t: K * (t + late(t, FRAILTY))),
    "singular": (js.Hazard(lambda t: 0.3 * t**-0.7), lambda t: K * t**0.3),
    "bathtub, in days": (
        js.Hazard(lambda t, a: 1e-3 * jnp.exp(-t / 50) + a * t**4, {"a": 5e-20}),
        lambda t: K * (-0.05 * np.expm1(-t / 50) + 1e-20 * t**5),
    ),
    "dying away": (js.Hazard(lambda t: 1 / (1 + t) ** 2), lambda t: K * (1 - 1 / (1 + t))),
    "delayed": (
        js.Hazard(lambda t, arm: jnp.where(t < 2, 0.4, 0.4 - 0.3 * arm), {"arm": ARM}),
        lambda t: K * (0.4 * t - 0.3 * ARM * late(t)),
    ),
    "a corner": (
        js.Hazard(lambda t: 0.2 + jnp.abs(t - 2), breaks=[2]),
        lambda t: K * (2.2 * t - t**2 / 2 + late(t) ** 2),
    ),
    "cumulative": (
        js.Hazard(lambda t, arm: t ** (1 + arm) / 4, {"arm": ARM}, cumulative=True),
        lambda t: K * t ** (1 + ARM) / 4,
    ),
    "cure": (
        js.Mixture(js.Exponential(1), cure=0.2 + 0.3 * ARM),
        lambda t: -np.log1p((0.8 - 0.3 * ARM) * np.expm1(-K * t)),
    ),
    "mixture": (
        js.Mixture([js.WeibullPH(0.5, 9), js.WeibullPH(4, 0.01)], [0.3, 0.7], cure=0.1),
        lambda t: -np.log1p(0.27 * np.expm1(-K * 9 * t**0.5) + 0.63 * np.expm1(-K * 0.01 * t**4)),
    ),
}


def drawn(truth, seed):
    time, _ = js.sample(jax.random.key(seed), N, truth, x=jnp.ones(N), beta=0.3)
    at = jnp.where(time < jnp.inf, time, 1.0)
    return time, at, truth.log_survival(at, 0.3), truth.log_density(at, 0.3)


@pytest.mark.parametrize("name", TRUTHS)
@pytest.mark.usefixtures("x64")
@pytest.mark.sampled(2)
def test_a_sampler_follows_its_distribution_function(name):
    truth, cumulative = TRUTHS[name]
    time, at, log_s, log_f = map(np.asarray, jax.jit(drawn)(truth, 1))
    # One who never dies takes a uniform place in the part of (0, 1) that is left for them.
    left = np.exp(-cumulative(np.full(N, 1e12))) * np.random.default_rng(0).random(N)
    assert stats.kstest(np.where(time < np.inf, np.exp(log_s), left), "uniform").pvalue > 0.001
    close(log_s, -cumulative(at), 1e-6, 1e-13)
    slope = (cumulative(at * (1 + 1e-6)) - cumulative(at * (1 - 1e-6))) / (2e-6 * at)
    close(np.exp(log_f - log_s), slope, 1e-4)
    # The same draw gives each truth its time, so the inversion is checked to its last digits.
    exponential = jax.jit(drawn)(js.Exponential(1 / K), 1)[0]
    close(cumulative(at)[time < np.inf], exponential[time < np.inf], 1e-8, 1e-14)
    assert np.all(exponential[time == np.inf] > cumulative(np.full(N, 1e12))[time == np.inf])


@pytest.mark.parametrize("name", ["piecewise", "delayed", "cumulative", "mixture"])
@pytest.mark.usefixtures("x64")
def test_lanes_draw_what_xla_does(name):
    truth = TRUTHS[name][0]
    close(run(drawn, truth, 1), jax.jit(drawn)(truth, 1), 1e-9, 1e-12)


@pytest.mark.usefixtures("x64")
def test_a_numerical_quantile_has_the_implicit_derivative():
    def median(rate):
        return js.Hazard(lambda t, rate: 2 * rate * t, {"rate": rate}).quantile(0.5)

    close(jax.jit(jax.grad(median))(0.3), -0.5 * np.sqrt(np.log(2) / 0.3) / 0.3, 1e-8)


@pytest.mark.parametrize(
    ("hazard", "reason"),
    [(lambda t: 0.2 + jnp.floor(1e4 * t) % 2, "breaks="), (lambda t: 1 - t, "negative")],
)
def test_a_hazard_that_cannot_be_integrated_fails_with_the_reason(hazard, reason):
    results = js.simulate(
        lambda key: {"y": js.sample(key, 50, js.Hazard(hazard))[0].sum()}, None, 8
    )
    (row,) = results.failures().itertuples()
    assert (row.failures, reason in row.reason) == (8, True)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: js.PiecewiseExponential([1, 2], [0, 4]), "one fewer than the rates"),
        (lambda: js.PiecewiseExponential([1, 2, 3], [4, 2]), "increasing"),
        (lambda: js.PiecewiseExponential([1, -2], [4]), "rates must be 0 or more"),
        (lambda: js.Mixture(js.Weibull(1), cure=30), "below 1"),
        (lambda: js.Mixture([js.Weibull(1)] * 2, [0.5, 0.6]), "add up to 1"),
        (lambda: js.Hazard(lambda t, a: a), r"must accept \(t\)"),
        (lambda: js.Exponential(np.array([1, -1])), "rate must be positive"),
        (lambda: js.sample(jax.random.key(1), 3, js.Exponential(np.ones(4))), "for 3 subjects"),
    ],
)
def test_mistakes(make, message):
    with pytest.raises(js.InputError, match=message):
        make()


def test_truths_can_be_pickled_calibrated_and_put_in_a_grid():
    truths = [js.PiecewiseExponential([0.5, rate], [1]) for rate in (0.5, 2)]
    truths.append(js.Mixture(truths[0], cure=0.2))
    assert pickle.loads(pickle.dumps(truths)) == truths
    close(js.calibrate(truths[1], 0.3, js.FixedTime(1)).limit, 1 - (np.log(0.3) + 0.5) / 2, 1e-9)

    def trial(key, truth):
        return {"dead": js.sample(key, 50, truth, js.FixedTime(2))[1].mean()}

    means = js.simulate(trial, {"truth": truths}, 2000).means()
    expected = -np.expm1([-1, -2.5, -1]) * [1, 1, 0.8]
    assert np.all(np.abs(means["mean"] - expected) < 4 * means["mean_mcse"])


NOT_JAX = {
    "numpy": js.Hazard(lambda t: np.exp(0.1 * t)),
    "math": js.Hazard(lambda t: math.exp(0.1 * t), cumulative=True),
    "if": js.Hazard(lambda t: 0.1 if t < 4 else 0.2),
    "cumulative if": js.Hazard(lambda t: t if t < 4 else 2 * t - 4, cumulative=True),
    "if on a subject": js.Hazard(lambda t, arm: t if arm else 2 * t, {"arm": np.arange(3.0)}),
}


@pytest.mark.parametrize("truth", NOT_JAX.values(), ids=NOT_JAX)
def test_a_hazard_that_jax_cannot_trace_is_told_what_to_write(truth):
    times = jnp.arange(1.0, 4.0)
    uses = [
        lambda: truth.survival(times),
        lambda: truth.log_density(times),
        lambda: truth.quantile(0.5),
        lambda: js.sample(jax.random.key(1), 3, truth),
        lambda: js.simulate(
            lambda key: {"t": js.sample(key, 3, truth)[0][0]}, replicates=2, seed=1
        ),
    ]
    if not truth.parameters:
        uses.append(lambda: js.calibrate(truth, 0.3))
        uses.append(lambda: js.asymptotics(truth, js.FixedTime(2), "exponential"))
    for use in uses:
        with pytest.raises(js.InputError, match=r"jax\.numpy.*jnp\.where"):
            use()


def test_another_mistake_in_a_hazard_keeps_its_own_error():
    with pytest.raises(TypeError, match="unsupported operand"):
        js.Hazard(lambda t: t + None).survival(1.0)


def test_a_study_may_use_numpy_on_its_grid_inside_a_hazard():
    def trial(key, log_rate):
        truth = js.Hazard(lambda t: np.exp(log_rate) * t, cumulative=True)
        return {"log_survival": truth.log_survival(2.0)}

    means = js.simulate(trial, {"log_rate": [0.0, 1.0]}, replicates=2, seed=1).means()
    close(means["mean"], [-2, -2 * np.e], 1e-6)
