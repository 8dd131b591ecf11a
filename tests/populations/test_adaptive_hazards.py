"""A user's own hazard is integrated adaptively, and says so when it cannot be."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special

import jaxsurv as js
from tests.support import close


def waning(t):
    return 0.06 * (1 - 0.4 * jax.nn.sigmoid(2 * (t - 6)))


def peaked(t):
    return 0.02 + 10 * jnp.exp(-(((t - 10) / 0.05) ** 2))


@pytest.mark.parametrize(
    ("hazard", "time", "right"), [(waning, 12.0, 0.562142), (peaked, 24.0, 0.255068)]
)
def test_a_waning_effect_and_a_narrow_peak(hazard, time, right):
    truth = js.Hazard(hazard)
    close(truth.survival(time), right, 0, 6e-7)
    close(jax.jit(truth.survival)(time), right, 5e-5)  # in float32 throughout
    assert np.isfinite(js.sample(jax.random.key(1), 1000, truth)[0]).all()

    def trial(key):
        return {"alive": jnp.mean(js.sample(key, 200, truth)[0] > time)}

    results = js.simulate(trial, replicates=200, seed=1)
    (row,) = results.means().itertuples()
    assert (row.failures, results.info["backends"]) == (0, ["lanes"])
    assert abs(row.mean - right) < 4 * row.mean_mcse


# Each takes the module for its arithmetic, so that SciPy's integrand shares no code with JAX.
def sigmoid(xp, t, level, size, place, width):
    return level * (1 + size * (1 + xp.tanh((t - place) / width)) / 2)


def bump(xp, t, level, size, place, width):
    return level + size * xp.exp(-(((t - place) / width) ** 2))


def bathtub(xp, t, level, size, place, width):
    return level * (0.2 + (t / place) ** -size + (t / place) ** 3 + 9 * xp.exp(-t / width))


def cycle(xp, t, level, size, place, width):
    return level * (1 + size * xp.sin((t - place) / width))


KINDS = [sigmoid, bump, bathtub, cycle]
TRACEABLE = {kind: lambda t, kind=kind, **numbers: kind(jnp, t, **numbers) for kind in KINDS}


def smooth_hazard(seed):
    """Its kind, its numbers, and the range of time over which it is looked at."""
    rng = np.random.default_rng(seed)
    kind, span = KINDS[seed % 4], 10 ** rng.uniform(0, 3.5)
    width = span / (200 if seed % 3 == 0 else 10 ** rng.uniform(1, np.log10(200)))
    size = {
        sigmoid: rng.uniform(-0.9, 3),
        bump: 10 ** rng.uniform(-2, 0.3) / width,
        bathtub: rng.uniform(0, 0.7),
        cycle: rng.uniform(0.2, 1),
    }[kind]
    level, place = 10 ** rng.uniform(-0.7, 0.5) / span, span * rng.uniform(0.05, 0.97)
    return kind, {"level": level, "size": size, "place": place, "width": width}, span


def by_scipy(kind, numbers, times):
    """The cumulative hazard at each time, in pieces too short to hide anything."""
    step = 4 * numbers["width"]
    edges = np.unique([*np.arange(0, times.max(), step), *times])
    pieces = [
        integrate.quad(lambda t: kind(np, t, **numbers), a, b, epsabs=1e-13, epsrel=1e-11)[0]
        for a, b in pairwise(edges)
    ]
    return np.cumsum([0, *pieces])[np.searchsorted(edges, times)]


@pytest.mark.sampled(5)
@pytest.mark.parametrize("seed", range(200))
@pytest.mark.usefixtures("x64")
def test_smooth_hazards_agree_with_scipy(seed):
    kind, numbers, span = smooth_hazard(seed)
    truth = js.Hazard(TRACEABLE[kind], numbers)
    times = span * np.array([0.001, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0])
    close(-truth.log_survival(times), by_scipy(kind, numbers, times), 1e-7)

    key = jax.random.key(seed)
    draws = np.asarray(js.sample(key, 100, truth)[0])
    assert np.isfinite(draws).all()
    close(by_scipy(kind, numbers, draws), js.sample(key, 100, js.Exponential(1))[0], 1e-7)


def own_peak(t, place):
    return 0.02 + 100 / place * jnp.exp(-((200 * (t - place) / place) ** 2))


@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-9), ("float32", 2e-4)])
def test_a_peak_as_narrow_as_the_manual_says_is_found_wherever_it_stands(precision, tolerance):
    places = np.geomspace(0.01, 50, 1500)
    with jax.enable_x64(precision == "float64"):
        found = jax.jit(jax.vmap(lambda a: js.Hazard(own_peak, {"place": a}).log_survival(60.0)))
        close(found(places), np.full(1500, -1.2 - np.sqrt(np.pi) / 2), tolerance)


@pytest.mark.usefixtures("x64")
def test_each_subject_may_have_a_peak_or_a_corner_of_its_own():
    place, key = np.random.default_rng(1).uniform(1, 20, 300), jax.random.key(1)
    target = js.sample(key, 300, js.Exponential(1))[0]
    time = js.sample(key, 300, js.Hazard(own_peak, {"place": place}))[0]
    passed = (1 + special.erf(200 * (time - place) / place)) / 2
    close(0.02 * time + np.sqrt(np.pi) / 2 * passed, target, 1e-9)

    corner = js.Hazard(lambda t, place: 0.1 + 0.01 * jnp.maximum(t - place, 0), {"place": place})
    time = js.sample(key, 300, corner)[0]
    close(0.1 * time + 0.005 * np.maximum(time - place, 0) ** 2, target, 1e-7)


@pytest.mark.usefixtures("x64")
def test_a_narrower_peak_is_found_if_it_is_listed():
    def spike(t):
        return 0.02 + 1e5 * jnp.exp(-(((t - 10) / 1e-5) ** 2))

    close(js.Hazard(spike, breaks=[10]).log_survival(24.0), -0.48 - np.sqrt(np.pi), 1e-8)


@pytest.mark.parametrize(
    ("hazard", "time", "cumulative"),
    [
        (lambda t: 0.2 + jnp.floor(t), 3.5, 0.7 + 4.5),
        (lambda t: 0.1 * t**-0.9, 2.0, 2**0.1),
        (lambda t: 3 - t, 3.0, 4.5),
        (lambda t: 1 / (3 - t), 2.999, np.log(3000)),
        (lambda t: -jnp.expm1(-t), 1e-3, 1e-3 + np.expm1(-1e-3)),
        (lambda t: jnp.sqrt(jnp.maximum(t - 2, 0)), 6.0, 16 / 3),
        (lambda t: 1e-3 * (1 + jnp.sin(2 * np.pi * t)), 1000.0, 1.0),
        (lambda t: 1e-9 + 0 * t, 3e8, 0.3),
    ],
)
@pytest.mark.usefixtures("x64")
def test_awkward_hazards(hazard, time, cumulative):
    truth = js.Hazard(hazard)
    close(truth.log_survival(time), -cumulative, 1e-7)
    if hazard(jnp.array(time)) > 0:
        close(truth.inverse_hazard(jnp.array(cumulative)), time, 1e-6)


@pytest.mark.usefixtures("x64")
def test_the_ends_of_time():
    times = jnp.array([-1, 0, 1e6, np.inf])
    for hazard in (jnp.exp, lambda t: 1 + jnp.sin(t), lambda t: jnp.where(t < 5, 0.1, jnp.inf)):
        close(js.Hazard(hazard).survival(times), [1, 1, 0, 0])
    close(js.Hazard(hazard).quantile(jnp.array([0, 0.1, 0.9, 1])), [0, 1.0536052, 5, np.inf])
    assert np.isnan(js.Hazard(jnp.exp).survival(np.nan))


@pytest.mark.usefixtures("x64")
def test_a_target_that_has_no_time_does_not_disturb_the_others():
    targets = jnp.array([0.3, 0.9, 2, 0, np.inf, np.nan])
    times = js.Hazard(lambda t: 1 / (1 + t) ** 2).inverse_hazard(targets)
    close(times, [3 / 7, 9, np.inf, 0, np.inf, np.nan], 1e-10, nan=True)


@pytest.mark.usefixtures("x64")
@pytest.mark.thorough
def test_derivatives_in_parameters_closures_breaks_and_time():
    def integrated(numbers):
        height, place, change, time = numbers

        def hazard(t, place):
            return jnp.where(t < change, 0.1, 0.3) + height * jnp.exp(-((20 * (t - place)) ** 2))

        return -js.Hazard(hazard, {"place": place}).log_survival(time)

    def closed(numbers):
        height, place, change, time = numbers
        peak = height * np.sqrt(np.pi) / 40 * (1 + jax.scipy.special.erf(20 * (time - place)))
        return 0.1 * change + 0.3 * (time - change) + peak

    at = jnp.array([10.0, 10.0, 4.0, 10.03])
    close(jax.jit(jax.grad(integrated))(at), jax.grad(closed)(at), 1e-8)
    close(jax.jit(jax.hessian(integrated))(at), jax.hessian(closed)(at), 1e-7, 1e-8)


@pytest.mark.usefixtures("x64")
def test_a_derivative_in_each_subjects_parameter():
    def total(rates):
        return js.Hazard(lambda t, rate: 2 * rate * t, {"rate": rates}).quantile(0.5).sum()

    rates = np.linspace(0.1, 2, 50)
    close(jax.jit(jax.grad(total))(rates), -0.5 * np.sqrt(np.log(2) / rates) / rates, 1e-8)


def test_a_derivative_of_draws_stays_in_lanes():
    def trial(key):
        def mean(rate):
            return js.sample(key, 30, js.Hazard(lambda t: 2 * rate * t))[0].mean()

        return {"elasticity": 0.3 * jax.grad(mean)(0.3) / mean(0.3)}

    results = js.simulate(trial, replicates=8)
    assert results.info["backends"] == ["lanes"]
    close(results.replicates["elasticity"], [-0.5] * 8, 1e-8)


@pytest.mark.usefixtures("x64")
def test_an_unlisted_jump_has_no_derivative_in_place_of_a_wrong_one():
    def integrated(period, listed):
        breaks = [period] if listed else []
        return js.Hazard(lambda t: jnp.floor(t / period), breaks=breaks).log_survival(3.0)

    assert np.isnan(jax.grad(integrated)(2.0, False))
    close(jax.grad(integrated)(2.0, True), 1.0, 1e-9)


FAILING = [
    (js.Hazard(lambda t: 1 - t), "negative"),
    (js.Hazard(lambda t: t - t**2, cumulative=True), "negative"),
    (js.Hazard(lambda t: 1 / t), "does not settle"),
    (js.Hazard(lambda t: 0.1 + 0.1 * jnp.sin(1e5 * t)), "does not settle"),
]


@pytest.mark.parametrize(("truth", "reason"), FAILING)
def test_a_failure_is_a_warning_and_in_a_study_is_counted(truth, reason):
    with pytest.warns(js.ConvergenceWarning, match=reason) as caught:
        assert np.isnan(truth.survival(5.0))
    assert caught[0].filename == __file__
    with pytest.warns(js.ConvergenceWarning, match=reason):
        assert np.isnan(js.sample(jax.random.key(1), 20, truth)[0]).any()

    def trial(key):
        return {"total": js.sample(key, 20, truth)[0].sum(), "alive": truth.survival(5.0)}

    (row,) = js.simulate(trial, replicates=8).failures().itertuples()
    assert (row.failures, row.outputs, reason in row.reason) == (8, "total, alive", True)


def test_a_failure_warns_once_under_the_users_own_jit_and_vmap():
    survival = jax.jit(jax.vmap(js.Hazard(lambda t: 1 - t).survival))
    close(survival(jnp.array([0.5, 0.5, 0.9])), np.exp([-0.375, -0.375, -0.495]), 1e-5)
    with pytest.warns(js.ConvergenceWarning, match="negative") as caught:
        values, _ = survival(jnp.array([0.5, 2.0, 3.0])), jax.effects_barrier()
    assert (len(caught), np.isnan(values).tolist()) == (1, [False, True, True])


def test_other_draws_that_are_nan_say_why():
    truths, key = [js.Exponential(1), js.Exponential(2)], jax.random.key(1)
    with pytest.warns(js.ConvergenceWarning, match="an arm is not numbered from 0 to 1"):
        js.sample(key, 3, truths, arm=jnp.array([1, 2, 2]))
    with pytest.warns(js.ConvergenceWarning, match="the events were never reached"):
        js.sample(key, 20, js.Mixture(truths[0], cure=0.9), js.Accrual(1, events=19))
