"""Trials that the lanes once got wrong, were slow to compile, or left to XLA."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax, random

import jaxsurv as js
from tests.lanes.support import TARGETS, assert_like_xla, in_lanes, kernel
from tests.support import close


def in_a_trial(function):
    """The values of ``function(zero)`` in one replicate. The zero is not known when it compiles."""
    results = js.simulate(lambda key: {"y": function(0 * random.uniform(key))}, None, 5)
    assert results.info["backends"] == ["lanes"]
    return results.replicates.filter(regex="^y").to_numpy(float)[0]


def repeated(times):
    return jnp.repeat(jnp.arange(2), times)


@pytest.mark.parametrize("times", [6, 8, 9, 40])
def test_each_of_several_equal_updates_counts(times):
    def counts(zero):
        gradient = jax.grad(lambda x: x[repeated(times)].sum())(jnp.ones(2) + zero)
        segments = jax.ops.segment_sum(jnp.ones(2 * times), repeated(times), 2)
        return jnp.stack([jnp.bincount(repeated(times), length=2), segments, gradient])

    assert in_a_trial(counts).tolist() == [times] * 6


def test_equal_updates_count_in_a_loop_too():
    places = jnp.broadcast_to(jnp.arange(50)[:, None], (50, 4))
    assert in_a_trial(lambda zero: (jnp.zeros(50) + zero).at[places].add(1).sum()) == 200


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("shape", [(3,), (2, 17), (17, 2), (17, 2, 18)])
def test_the_last_of_several_values_for_a_place_stays(shape):
    rng = np.random.default_rng(0)
    places, values = rng.integers(9, size=(5, *shape)), rng.integers(2, size=(5, *shape))
    assert_like_xla(lambda i, v: jnp.zeros(9, int).at[i].set(v), places, values)


def test_a_zero_keeps_its_sign():
    def signs(zero):
        values = [jnp.log1p(-zero), jnp.expm1(-zero), jnp.minimum(zero, -zero)]
        values += [jnp.maximum(-zero, zero), jnp.maximum(-zero, 0.0), (-zero + jnp.arange(3.0))[0]]
        return jnp.sign(1 / jnp.stack(values))

    assert in_a_trial(signs).tolist() == [-1, -1, -1, 1, 1, 1]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("n", [1, 2, 17])
def test_a_sum_turns_minus_zero_to_zero_where_xla_does(n):
    def signs(zeros):
        counted = jnp.resize(jnp.arange(1), n)
        running = [lax.cumsum(zeros), lax.cumsum(zeros, reverse=True)]
        return [jnp.signbit(x) for x in (*running, zeros + jnp.zeros(n))], zeros + counted

    zeros = np.full((3, n), -0.0)
    assert_like_xla(lambda v: signs(v)[0], zeros)
    assert not np.signbit(in_lanes(lambda v: signs(v)[1], zeros)[0]).any()


@pytest.mark.usefixtures("x64")
def test_the_sign_of_a_subnormal_number_is_a_zero():
    x = np.array([1e-310, -1e-310])
    (signs,) = in_lanes(jnp.sign, x)
    assert signs.tobytes() == np.array([0.0, -0.0]).tobytes()


def test_a_certain_outcome_is_drawn():
    def draws(key):
        return {
            "split": random.multinomial(key, 10, jnp.array([0.2, 0.3, 0.5])),
            "certain": random.binomial(random.fold_in(key, 1), 10, jnp.array([0.0, 1.0])),
        }

    results = js.simulate(draws, None, 50)
    assert results.info["backends"] == ["lanes"]
    assert (results.replicates.filter(like="split").sum(axis=1) == 10).all()
    assert (results.replicates.filter(like="certain") == [0, 10]).all(axis=None)


@pytest.mark.skipif(not jax.__version__.startswith("0.10."), reason="later ones are all XLA's")
def test_poisson_draws_go_to_xla_once_their_rates_lie_on_both_sides_of_10(monkeypatch):
    def counts(key, rate):
        return {"y": random.poisson(key, jnp.array([3.0, 1.0]) * rate)[0]}

    def study(rate):
        return js.simulate(counts, {"rate": [rate]}, 3000)

    low, high, mixed = study(2.0), study(20.0), study(7.0)
    assert low.info["backends"] == high.info["backends"] == ["lanes"]
    assert "XLA, because a Poisson draw has rates above 100, or on" in mixed.info["backends"][0]
    monkeypatch.setenv("JAXSURV_BACKEND", "xla")
    for ours, rate in [(low, 2.0), (high, 20.0), (mixed, 7.0)]:
        assert ours.replicates.equals(study(rate).replicates)


@pytest.mark.usefixtures("x64")
def test_a_power_that_has_few_digits_is_exact():
    """That is, a whole number, or a fraction of up to 26 binary digits."""
    roots = np.concatenate([np.arange(1.0, 3000), np.arange(1, 400) / 64])
    for degree, y in [(2, 0.5), (2, 1.5), (4, 0.25), (4, 0.75), (1, 2.0)]:
        (powers,) = in_lanes(lax.pow, roots**degree, np.full_like(roots, y))
        assert np.array_equal(powers, roots ** (degree * y))
    assert in_a_trial(lambda zero: jnp.floor((100.0 + zero) ** 0.5)) == 10


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("target", TARGETS)
def test_the_logarithm_of_a_round_number_is_right_to_the_last_digit(dtype, target):
    """One digit off, the logarithm of 10 made floor(log10(10)) equal 0."""
    powers = np.array([*(10**k for k in range(11)), *(2.0**k for k in range(-40, 64))], dtype)
    (ours,) = in_lanes(jnp.log, powers, target=TARGETS[target])
    with mpmath.workdps(40):
        assert ours.tolist() == np.array([mpmath.log(float(x)) for x in powers], dtype).tolist()
    assert in_a_trial(lambda zero: jnp.floor(jnp.log10(10.0 + zero))) == 1


@pytest.mark.parametrize("n", [16, 17])
def test_a_fixed_mask_does_not_hide_nan_but_a_drawn_one_does_as_in_xla(n):
    def masked(zero):
        logs = jnp.log(jnp.arange(n) - 0.5 + zero)
        fixed, drawn = (jnp.arange(n) > 0) * logs, (jnp.arange(n) > zero) * logs
        return jnp.stack([jnp.isnan(fixed.sum()), drawn.sum()])

    close(in_a_trial(masked), [True, np.log(np.arange(1, n) - 0.5).sum()], 1e-12)


def code_size(function):
    """Return the bytes of code for a function of a key. They measure the time to compile it."""
    seeds = [np.zeros(1, "uint32")]
    return len(kernel(lambda seed: function(random.key(seed)), seeds).code)


@pytest.mark.usefixtures("x64")
def test_code_grows_in_step_with_a_chain_of_choices():
    def shuffled(key, steps):
        v = jnp.arange(200)
        for j in range(steps):
            v = jnp.where(v > 3 * j, v - 1, v + 2)
        return random.permutation(key, v)

    assert code_size(lambda key: shuffled(key, 60)) < 2 * code_size(lambda key: shuffled(key, 20))
    assert_like_xla(lambda seed: shuffled(random.key(seed), 21), np.arange(5, dtype="uint32"))


@pytest.mark.usefixtures("x64")
def test_code_does_not_jump_with_the_size_or_the_number_of_draws():
    def size(draws, n):
        return code_size(lambda key: sum(random.normal(k, (n,)) for k in random.split(key, draws)))

    assert size(8, 16) < 1.5 * size(8, 17)
    assert size(30, 200) < 2 * size(8, 200)


@pytest.mark.usefixtures("x64")
def test_many_short_axes_beside_a_long_one_are_looped_over():
    def outer(v):
        return jnp.exp(v[:16, None, None, None] * v[:16, None, None] + v[:16, None] * v).sum(3)

    v = np.random.default_rng(0).normal(size=(5, 20))
    assert_like_xla(outer, v)
    assert len(kernel(outer, [v]).code) < 10_000


def cox_on(key, x, frailty=1.0):
    """Draw lifetimes for those covariates, and fit Cox's model to them."""
    beta = jnp.full(x.shape[1], 0.1)
    truth = js.WeibullPH(1.5, 0.2 * frailty)
    return js.core.cox(*js.sample(key, len(x), truth, js.FixedTime(5), x=x, beta=beta), x)


# Each of these analyses takes three random keys.


def gamma_frailty(first, second, third):
    frailty = random.gamma(third, 2.0, (90,)) / 2
    return cox_on(second, random.normal(first, (90, 3)), frailty).params


def bounded_covariates(first, second, third):
    columns = random.beta(first, 2.0, 3.0, (90, 1)), random.truncated_normal(third, -1, 2, (90, 2))
    return cox_on(second, jnp.hstack(columns)).params


def correlated_covariates(first, second, third):
    x = random.multivariate_normal(first, jnp.zeros(3), 0.5 + 0.5 * jnp.eye(3), (90,))
    return cox_on(second, x).params


def small_systems(first, second, third):
    x = random.normal(first, (90, 3))
    fit = cox_on(second, x)
    line = jnp.linalg.lstsq(x, random.normal(third, (90,)))[0]
    return jnp.linalg.solve(fit.cov_model, fit.params) + jnp.linalg.inv(x.T @ x) @ line


def thirty_covariates(first, second, third):
    return cox_on(second, random.normal(first, (300, 30))).params


@pytest.mark.parametrize(
    "analysis",
    [gamma_frailty, bounded_covariates, correlated_covariates, small_systems, thirty_covariates],
)
@pytest.mark.sampled(3)
def test_an_ordinary_trial_runs_wholly_in_lanes(analysis, monkeypatch, thorough):
    def trial(key):
        return {"y": analysis(*random.split(key, 3))}

    ours = js.simulate(trial, None, 9)
    assert ours.info["backends"] == ["lanes"]
    assert np.isfinite(ours.replicates).all(axis=None)
    if thorough:  # the samplers and the estimator are each held to XLA elsewhere
        monkeypatch.setenv("JAXSURV_BACKEND", "xla")
        close(ours.replicates, js.simulate(trial, None, 9).replicates, 1e-8)
