"""Draws from cause-specific hazards, and what the estimators make of them in a study."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxsurv as js
from jaxsurv import core
from tests.support import close

TRUTH = js.CompetingRisks([js.Exponential(0.3), js.WeibullPH(2, 0.1)])
DESIGN = js.RandomCensoring(js.Uniform(0, 6))


def incidence(t, ratio=1.0):
    """Of the first cause, whose hazard is multiplied by ``ratio``."""
    return integrate.quad(lambda s: 0.3 * ratio * np.exp(-0.3 * ratio * s - 0.1 * s * s), 0, t)[0]


@pytest.mark.usefixtures("x64")
def test_draws_follow_each_causes_incidence():
    x = np.ones((4000, 1))
    time, cause = js.sample(jax.random.key(2), 4000, TRUTH, x=x, beta=[[np.log(2)], [0]])
    share = incidence(np.inf, 2)
    assert stats.binomtest(int(np.sum(cause == 1)), 4000, share).pvalue > 0.001
    assert (
        stats.kstest([incidence(t, 2) / share for t in time[cause == 1]], "uniform").pvalue > 0.001
    )
    assert stats.kstest(0.6 * time + 0.1 * time**2, "expon").pvalue > 0.001


def test_a_trials_subjects_have_a_status():
    subjects = js.recruit(jax.random.key(1), 300, [TRUTH, TRUTH], js.Accrual(3, 5))
    early = subjects.look(2)
    assert set(np.asarray(subjects.status)) == {0, 1, 2}
    close(early.status, subjects.status * early.event)


@pytest.mark.thorough
def test_tests_hold_their_level_and_errors_are_right():
    def trial(key):
        x = jnp.stack([jnp.arange(400) % 2, jnp.cos(jnp.arange(400.0))], 1)
        time, cause = js.sample(key, 400, TRUTH, DESIGN)
        curve, fit = core.cumulative_incidence(time, cause), core.fine_gray(time, cause, x)
        z = {"curve": (curve.at(2.0) - incidence(2)) / curve.se_at(2.0)}
        z |= {"gray": core.gray_test(time, cause, x[:, 0]).z}
        z |= {"fine_gray": fit.params[0] / fit.se_sandwich[0]}
        for model in ("cox", "weibull"):
            each = core.predict_incidence(time, cause, x, [1, 0.5], 2.0, model=model)
            z[f"{model} incidence"] = (each.estimate[0] - incidence(2)) / each.se[0]
            means = core.standardised_survival(time, cause > 0, x, 2.0, model=model)
            z[f"{model} difference"] = means.difference.z
        return z

    z = js.simulate(trial, None, 1000, seed=1).replicates.drop(columns="replicate")
    close(z.mean(), 0, 0, 0.13)  # four Monte Carlo errors, here and below
    close(z.std(), 1, 0.09)
    close((z.abs() > 1.96).mean(), 0.05, 0, 0.028)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda key: js.CompetingRisks([js.Exponential()]), "at least two"),
        (lambda key: js.sample(key, 3, TRUTH, x=np.ones(3), beta=[1]), "a row for each"),
        (lambda key: js.recruit(key, 4, [TRUTH, js.Exponential()]), "every arm"),
        (lambda key: js.power([TRUTH, TRUTH], DESIGN, n=100), "CompetingRisks"),
        (lambda key: js.asymptotics(TRUTH, DESIGN, "weibull"), "CompetingRisks"),
        (lambda key: js.calibrate(TRUTH, 0.2, DESIGN), "CompetingRisks"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(js.InputError, match=message):
        call(jax.random.key(0))
