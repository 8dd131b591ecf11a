"""The examples of a user's own likelihood, run as a user runs them."""

import runpy

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from tests.support import ROOT, close


def run(name):
    example = runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    results = example["results"]
    assert results.info["backends"] == ["lanes"]
    assert results.failures().empty
    return example, results


@pytest.mark.thorough
def test_the_excess_hazard_covers_and_the_model_of_all_causes_does_not():
    example, results = run("excess_hazard")
    coverage = results.summary(truth=example["EFFECT"]).set_index("method")["coverage"]
    assert 0.93 < coverage["excess"] < 0.97
    assert coverage["all causes"] < 0.7


@pytest.mark.thorough
def test_the_shared_frailty_covers_and_its_likelihood_is_the_integral(x64):
    example, results = run("shared_frailty")
    assert results.summary(truth=example["TRUTH"])["coverage"].between(0.93, 0.97).all()

    time, event, arm = np.array([[0.7, 5, 2.2, 1.1], [1, 0, 1, 1], [0, 1, 1, 0]])

    def given_frailty(frailty):
        life = stats.weibull_min(1.5, scale=(0.2 * frailty * np.exp(-0.5 * arm)) ** (-1 / 1.5))
        return np.prod(np.where(event, life.pdf(time), life.sf(time)))

    integral, _ = integrate.quad(
        lambda u: given_frailty(u) * stats.gamma.pdf(u, 2, scale=0.5), 0, np.inf
    )
    close(example["cluster"](example["TRUTH"], time, jnp.asarray(event), arm), np.log(integral))
