"""Drawn histories against exact answers: matrix exponentials, quadrature and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, stats

import jaxsurv as js

TIMES = np.array([0.5, 1.5, 3.0, 4.9])
DESIGN = js.FixedTime(5)


def assert_means(trial, expected, replicates=1000):
    """Each of a trial's means is within four Monte Carlo errors of its exact value."""
    results = js.simulate(lambda key: {"value": trial(key).ravel()}, replicates=replicates, seed=1)
    assert results.failures().empty
    assert results.info["backends"] == ["lanes"]
    means = results.means()
    np.testing.assert_array_less(
        np.abs(means["mean"] - np.ravel(expected)), 4 * means["mean_mcse"] + 1e-9
    )


def share_in(history, state, n):
    """The share that is in a state at each of the times, if no one is censored by then."""
    covers = (history.start < TIMES[:, None]) & (history.stop >= TIMES[:, None])
    return jnp.sum(covers & history.is_in(state), axis=1) / n


def generator(rates):
    matrix = np.array(rates, float)
    return matrix - np.diag(matrix.sum(axis=1))


def quad(function, low, high):
    return integrate.quad(function, low, high)[0]


@pytest.mark.parametrize("clock", ["forward", pytest.param("reset", marks=pytest.mark.thorough)])
def test_a_reversible_model_matches_the_matrix_exponential(clock):
    rates = {
        ("well", "ill"): 0.5,
        ("ill", "well"): 0.7,
        ("well", "dead"): 0.1,
        ("ill", "dead"): 0.4,
    }
    truth = js.MultiState({pair: js.Exponential(rate) for pair, rate in rates.items()}, clock=clock)
    beta = {("well", "ill"): np.log(0.4), ("ill", "dead"): np.log(2)}

    def trial(key):
        history = js.sample(key, 200, truth, DESIGN, x=js.Changing([0, 1], [2]), beta=beta)
        return jnp.stack([share_in(history, state, 200) for state in ("well", "ill")], axis=1)

    before = generator([[0, 0.5, 0.1], [0.7, 0, 0.4], [0, 0, 0]])
    after = generator([[0, 0.2, 0.1], [0.7, 0, 0.8], [0, 0, 0]])
    exact = [linalg.expm(before * min(t, 2)) @ linalg.expm(after * max(t - 2, 0)) for t in TIMES]
    assert_means(trial, [matrix[0, :2] for matrix in exact])


@pytest.mark.thorough
def test_the_core_estimate_of_occupancy_takes_the_rows_of_a_censored_trial():
    rates = {("well", "ill"): 0.5, ("ill", "well"): 0.3, ("ill", "dead"): 0.4}
    truth = js.MultiState({pair: js.Exponential(rate) for pair, rate in rates.items()})

    def trial(key):
        rows = js.recruit(key, 100, truth, js.Accrual(4, end=7, dropout=js.Exponential(0.05)))
        curves = js.core.multistate(
            rows.stop, rows.to, rows.state, states=3, entry=rows.start, weights=rows.weights
        )
        return curves.at(3.0)

    assert_means(trial, linalg.expm(3 * generator([[0, 0.5, 0], [0.3, 0, 0.4], [0, 0, 0]]))[0])


@pytest.mark.parametrize("clock", ["reset", pytest.param("forward", marks=pytest.mark.thorough)])
def test_weibull_transitions_match_quadrature(clock):
    laws = {("well", "ill"): (0.8, 3), ("well", "dead"): (2, 6), ("ill", "dead"): (1.5, 2)}
    truth = js.MultiState({pair: js.Weibull(*law) for pair, law in laws.items()}, clock=clock)
    falls_ill, dies_well, dies_ill = (stats.weibull_min(k, scale=s) for k, s in laws.values())

    def ill_at(t):
        def through(s):
            stays = dies_ill.sf(t - s) if clock == "reset" else dies_ill.sf(t) / dies_ill.sf(s)
            return falls_ill.pdf(s) * dies_well.sf(s) * stays

        return quad(through, 0, t)

    def trial(key):
        history = js.sample(key, 200, truth, DESIGN)
        return jnp.stack([share_in(history, state, 200) for state in ("well", "ill")])

    assert_means(trial, [falls_ill.sf(TIMES) * dies_well.sf(TIMES), [ill_at(t) for t in TIMES]])


def bathtub(t):
    return 0.1 * (t - 2) ** 2 + 0.1


# Each truth, and its survival function by other means.
TRUTHS = {
    "Gompertz": (js.Gompertz(0.5, -0.3), lambda t: np.exp(0.5 / 0.3 * np.expm1(-0.3 * t))),
    "LogNormal": (js.LogNormal(0.5, 0.8), stats.lognorm(0.8, scale=np.exp(0.5)).sf),
    "LogLogistic": (js.LogLogistic(2, 3), stats.fisk(2, scale=3).sf),
    "Uniform": (js.Uniform(1, 6), stats.uniform(1, 5).sf),
    "BoxCoxNormal": (
        js.BoxCoxNormal(1, 1, 2),
        lambda t: stats.norm(2, 2).sf(t) / stats.norm(2, 2).sf(0),
    ),
    "Piecewise": (
        js.PiecewiseExponential([0.6, 0.1], [2]),
        lambda t: np.exp(-0.1 * t - 0.5 * min(t, 2)),
    ),
    "Mixture": (
        js.Mixture([js.Exponential(1), js.Exponential(0.2)], cure=0.2),
        lambda t: 0.2 + 0.4 * np.exp(-t) + 0.4 * np.exp(-0.2 * t),
    ),
    "Hazard": (js.Hazard(bathtub), lambda t: np.exp(-((t - 2) ** 3 + 8) / 30 - 0.1 * t)),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", TRUTHS)
def test_every_truth_serves_on_a_clock_that_has_already_run(name):
    law, survival = TRUTHS[name]
    truth = js.MultiState({("well", "ill"): js.Exponential(0.7), ("ill", "dead"): law})
    exact = [
        survival(t) * quad(lambda s: 0.7 * np.exp(-0.7 * s) / survival(s), 0, t) for t in TIMES
    ]
    assert_means(lambda key: share_in(js.sample(key, 200, truth, DESIGN), "ill", 200), exact, 300)


def mean_count(history, state, times, n):
    return jnp.sum(history.enters(state) & (history.stop <= times[:, None]), axis=1) / n


@pytest.mark.thorough
def test_recurrent_events_with_a_frailty_and_death_match_their_mean_function():
    moves = {("alive", "alive"): js.WeibullPH(1.5, 0.2), ("alive", "dead"): js.Exponential(0.2)}

    def trial(key):
        for_frailty, for_history = jax.random.split(key)
        frailty = jax.random.gamma(for_frailty, 4.0, (200,)) / 4
        truth = js.MultiState(moves, rows=40)
        history = js.sample(for_history, 200, truth, DESIGN, x=jnp.log(frailty), beta=1)
        return mean_count(history, "alive", TIMES, 200)

    # The frailty Z acts on both hazards, and E[Z exp(-0.2 s Z)] = (1 + 0.2 s / 4)^-5.
    exact = [quad(lambda s: 0.3 * s**0.5 * (1 + 0.05 * s) ** -5, 0, t) for t in TIMES]
    assert_means(trial, exact)


@pytest.mark.thorough
def test_a_renewal_process_matches_its_renewal_function():
    truth = js.MultiState({("on", "on"): js.Uniform(0, 1)}, clock="reset")
    times = np.array([0.25, 0.5, 0.99])

    def trial(key):  # a change with no effect must not restart the clock
        x = js.Changing([0, 1], [0.4])
        history = js.sample(key, 200, truth, js.FixedTime(1), x=x, beta=0)
        return mean_count(history, "on", times, 200)

    assert_means(trial, np.expm1(times))


def test_a_changing_covariate_matches_its_closed_form():
    def trial(key):
        x = js.Changing([0, 1, -1], [1, 2.5])
        history = js.sample(key, 200, js.WeibullPH(1.5, 0.1), DESIGN, x=x, beta=0.8)
        return share_in(history, "alive", 200)

    pieces = [(0, 1, 0), (1, 2.5, 0.8), (2.5, 5, -0.8)]
    hazard = sum(
        0.1 * np.exp(b) * (np.clip(TIMES, lo, hi) ** 1.5 - lo**1.5) for lo, hi, b in pieces
    )
    assert_means(trial, np.exp(-hazard))


@pytest.mark.thorough
def test_a_switch_at_a_random_time_after_a_transition_is_one_more_state():
    moves = {("well", "ill"): js.Exponential(0.6), ("ill", "dead"): js.Exponential(0.5)}
    switch = js.Changing([0, 1], [js.Exponential(0.8)], after="ill")

    def trial(key):
        beta = {("ill", "dead"): np.log(0.2)}
        history = js.sample(key, 200, js.MultiState(moves), DESIGN, x=switch, beta=beta)
        return share_in(history, "ill", 200)

    rates = generator([[0, 0.6, 0, 0], [0, 0, 0.8, 0.5], [0, 0, 0, 0.1], [0, 0, 0, 0]])
    assert_means(trial, [linalg.expm(rates * t)[0, 1:3].sum() for t in TIMES])


@pytest.mark.thorough
def test_competing_risks_take_a_changing_covariate_and_a_truth_for_each_arm():
    truths = [js.CompetingRisks([js.Exponential(rate), js.Exponential(0.1)]) for rate in (0.2, 0.4)]

    def trial(key):
        x = js.Changing([0, 1], [js.Exponential(0.5)])
        history = js.recruit(key, 200, truths, DESIGN, block=2, x=x, beta=[0, np.log(3)])
        first = history.time_to("cause 1", "cause 2")
        return jnp.stack([jnp.sum((first.status == 2) & (first.arm == k)) / 100 for k in (0, 1)])

    chains = ([[0, 0.5, r, 0.1], [0, 0, r, 0.3], [0] * 4, [0] * 4] for r in (0.2, 0.4))
    assert_means(trial, [linalg.expm(5 * generator(rates))[0, 3] for rates in chains])


@pytest.mark.thorough
def test_fits_recover_the_effect_of_a_covariate_that_changes_at_random():
    """With this Weibull, -0.4 on the log of time is a log hazard ratio of 0.6."""

    def trial(key):
        x = js.Changing([0, 1], [js.Uniform(0, 6)])
        rows = js.sample(key, 500, js.Weibull(1.5, 4), DESIGN, x=x, beta=-0.4)
        data, common = (rows.stop, rows.event, rows.x), {"entry": rows.start}
        cox = js.core.cox(*data, weights=rows.weights, **common)
        weibull = js.core.fit(*data, family="weibull", weights=rows.weights, **common)
        covers = jnp.abs(cox.params[0] - 0.6) < 1.96 * cox.se_model[0]
        return jnp.stack([cox.params[0], weibull.params[1], covers])

    assert_means(trial, [0.6, -0.4, 0.95])


@pytest.mark.thorough
def test_clusters_give_robust_errors_for_recurrent_events():
    def trial(key):
        for_frailty, for_history = jax.random.split(key)
        arm, frailty = (
            jnp.arange(200) % 2,
            0.2 + 1.6 * jax.random.bernoulli(for_frailty, 0.5, (200,)),
        )
        truth = js.MultiState({("well", "well"): js.Exponential(0.3 * frailty)})
        rows = js.sample(for_history, 200, truth, DESIGN, x=arm, beta=-0.3)
        fit = js.core.cox(
            rows.stop, rows.event, rows.x, entry=rows.start, weights=rows.weights, cluster=rows.id
        )
        return {"estimate": fit.params[0], "se": fit.se_sandwich[0], "naive": fit.se_model[0]}

    results = js.simulate(trial, replicates=600, seed=1)
    robust, naive = (results.summary(truth=-0.3, se=se).iloc[0] for se in ("se", "naive"))
    assert abs(robust["bias"]) < 4 * robust["bias_mcse"]
    assert abs(robust["coverage"] - 0.95) < 3 * robust["coverage_mcse"]
    assert naive["coverage"] < 0.9
