"""Accrual, randomisation, interim looks and visits."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import stats

import jaxsurv as js
from tests.support import close

pytestmark = pytest.mark.usefixtures("x64")
KEY, ARMS = jax.random.key(1), [js.Exponential(0.1), js.Weibull(2, 15)]


def recruited(n, design, truth=ARMS, **options):
    return jax.tree.map(
        np.asarray, jax.jit(partial(js.recruit, KEY, n, truth, design, **options))()
    )


@pytest.mark.parametrize(
    ("ramp", "cdf"),
    [
        (None, lambda t: t / 12),
        (4, lambda t: np.where(t < 4, t * t / 8, t - 2) / 10),
        (12, lambda t: (t / 12) ** 2),
        ([1, 0, 3], lambda t: np.interp(t, [0, 4, 8, 12], [0, 0.25, 0.25, 1])),
    ],
)
def test_entry_dropout_and_lifetimes_follow_their_laws(ramp, cdf):
    design = js.Accrual(12, 20, [js.Exponential(0.05), js.Uniform(0, 50)], ramp)
    s = recruited(6000, design, ratio=[1, 2])
    close(design.entered(np.arange(13.0)), cdf(np.arange(13.0)), 1e-12)
    for values, law in [
        (s.entry, cdf),
        (s.lifetime[s.arm == 0], stats.expon(scale=10).cdf),
        (s.lifetime[s.arm == 1], stats.weibull_min(2, scale=15).cdf),
        (s.loss[s.arm == 0], stats.expon(scale=20).cdf),
        (s.loss[s.arm == 1], stats.uniform(0, 50).cdf),
    ]:
        assert stats.kstest(values, law).pvalue > 0.001
    assert stats.binomtest(int(s.arm.sum()), 6000, 2 / 3).pvalue > 0.001
    close(s.time, np.min([s.lifetime, s.loss, 20 - s.entry], axis=0), 1e-14)
    assert np.array_equal(s.event, s.time == s.lifetime)


def test_a_look_shows_the_data_as_they_stood():
    s = recruited(300, js.Accrual(30, 50, js.Exponential(0.02)))
    dates = np.sort((s.entry + s.lifetime)[s.lifetime <= s.loss])
    for look, date in [
        (s.look(events=40), dates[39]),
        (s.look(9), 9),
        (s.look(9, events=200), 9),
        (s.look(events=300), 50),
    ]:
        close(look.date, date, 1e-15)
        assert look.event.sum() == np.sum(dates <= date)
        assert np.array_equal(look.enrolled, s.entry <= date)
        close(look.time, np.clip(date - s.entry, 0, np.minimum(s.lifetime, s.loss)), 1e-12)
    early, inside = s.look(9), np.asarray(s.look(9).enrolled)  # those to come change no estimate
    for fit in (js.core.cox, partial(js.core.fit, family="weibull")):
        columns = [np.asarray(a) for a in (early.time, early.event, early.arm)]
        close(fit(*columns).cov_sandwich, fit(*(a[inside] for a in columns)).cov_sandwich, 1e-8)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_an_analysis_at_a_number_of_events_has_that_many_or_fails(precision):
    def trial(key, events):
        design = js.Accrual(5, events=events)
        time, event = js.sample(key, 40, js.Mixture(js.Weibull(2), cure=0.5), design)
        return {"count": event.sum() + 0 * time[0]}

    results = js.simulate(trial, {"events": [3, 20]}, 2000, precision=precision)
    close(results.means()["mean"], [3, 20], 1e-3)
    (row,) = results.failures().itertuples()
    assert (row.events, row.reason) == (20, "the events were never reached")
    assert stats.binomtest(row.failures, 2000, stats.binom.cdf(19, 40, 0.5)).pvalue > 0.001


def test_blocks_are_balanced_in_order_of_entry_within_strata_and_are_random():
    strata = np.random.default_rng(1).integers(3, size=9000)
    s, patterns = recruited(9000, js.Accrual(10), ratio=[1, 1], block=4, strata=strata), []
    for label in range(3):
        arms = s.arm[strata == label][np.argsort(s.entry[strata == label])]
        blocks = arms[: len(arms) // 4 * 4].reshape(-1, 4)
        assert (blocks.sum(axis=1) == 2).all()
        patterns += list(blocks @ [8, 4, 2, 1])
    counts = np.unique(patterns, return_counts=True)[1]
    assert len(counts) == 6
    assert stats.chisquare(counts).pvalue > 0.001
    three = recruited(40, None, [*ARMS, ARMS[0]], ratio=[2, 1, 1], block=8)
    assert (np.sort(three.arm.reshape(5, 8)) == [0, 0, 0, 0, 1, 1, 2, 2]).all()


@pytest.mark.thorough
def test_visits_give_the_interval_that_holds_the_lifetime():
    s = recruited(3000, js.Accrual(12, 24, js.Exponential(0.03)), js.Weibull(1.5, 10))
    left, right = map(np.asarray, s.intervals(3))
    close(s.intervals(np.arange(3, 30, 3)), [left, right], 1e-14)
    followed, seen = np.minimum(s.loss, 24 - s.entry), right < np.inf
    assert np.all((left < s.lifetime) & (s.lifetime <= right) & (left <= followed))
    assert np.all(right[seen] == left[seen] + 3)
    assert np.array_equal(seen, left + 3 <= followed)
    fit = js.core.fit(left, 0, family="weibull", upper=right)
    assert np.all(np.abs(fit.params - np.array([np.log(10), 1 / 1.5])) < 4 * fit.se_model)
    last_day = recruited(50, js.FixedTime(0.3), js.Exponential(1e-9)).intervals(0.1)[0]
    close(last_day, [0.3] * 50, 1e-12)


def test_sample_takes_a_truth_and_a_design_for_each_arm():
    arm, designs = np.arange(200) % 2, [js.FixedTime(5), js.Accrual(10, 12)]
    time, event = js.sample(KEY, 200, ARMS, designs, arm=arm)
    for k in (0, 1):
        alone = js.sample(KEY, 200, ARMS[k], designs[k])
        close([time[k::2], event[k::2]], [a[k::2] for a in alone], 1e-14)
    with pytest.warns(js.ConvergenceWarning, match="an arm is not numbered"):
        assert np.isnan(js.sample(KEY, 200, ARMS, arm=arm + 1)[0][1])


def test_an_accrual_can_be_integrated_and_calibrated():
    design = js.Accrual(12, 20, js.Exponential(0.05))
    rate = 0.15  # of leaving for either reason
    dead = 0.1 / rate * (1 - (np.exp(-8 * rate) - np.exp(-20 * rate)) / (12 * rate))
    close(js.asymptotics(ARMS[0], design, "exponential").censored, 1 - dead, 1e-8)
    close(js.calibrate(ARMS[0], 1 - dead, design.stretched(3)).end, 20, 1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block": 3}, "can be split 1:1"),
        ({"strata": np.zeros(10)}, "needs a block size"),
        ({"ratio": [1, 2, 3]}, "truths for 2 arms"),
        ({"design": js.Accrual(5, events=11)}, "10 subjects cannot have 11 events"),
        ({"design": [js.Accrual(5)] * 2}, "a list for dropout"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(js.InputError, match=message):
        js.recruit(KEY, 10, ARMS, **options)
