"""Fits that are returned whole or differentiated in a trial, and truths that are functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from tests.support import close

ARM = np.arange(80) % 2


def drawn(key, ratio, limit=10.0):
    truth = js.Exponential(0.1)
    return js.sample(key, 80, truth, js.FixedTime(limit), x=ARM, beta=jnp.log(ratio))


def trial(key, ratio):
    time, event = drawn(key, ratio)
    cox, constant = (
        js.core.cox(time, event, ARM),
        js.core.fit(time, event, ARM, family="exponential"),
    )
    return {
        "Cox": cox,
        "by hand": {
            "estimate": cox.params[0],
            "se": cox.se_sandwich[0],
            "se_model": cox.se_model[0],
        },
        "constant": constant,
        "slope": constant.params[1],
        "slope_se": constant.se_sandwich[1],
    }


@pytest.fixture(scope="module")
def results():
    return js.simulate(trial, {"ratio": [0.5, 1.0]}, replicates=200, seed=1)


@pytest.mark.parametrize("se", [None, "se_model"])
def test_a_fit_with_one_parameter_is_a_method(results, se):
    with pytest.warns(UserWarning, match="'constant' is left out"):
        summary = results.summary(truth=np.log([0.5, 1]), se=se).set_index("method")
    measures = ["bias", "model_se", "coverage", "power"]
    close(summary.loc["Cox", measures], summary.loc["by hand", measures], 1e-12)


@pytest.mark.parametrize("name", ["estimate[1]", "constant.estimate[1]"])
def test_one_parameter_of_several_gets_its_own_error(results, name):
    measures = ["bias", "model_se", "coverage"]
    by_hand = results.summary("slope", 0.0, se="slope_se")
    close(results.summary(name, 0.0)[measures], by_hand[measures], 1e-12)


def test_a_failed_fit_that_is_returned_whole_is_counted():
    def no_events(key):
        return js.core.cox(*drawn(key, 1.0, 1e-9), ARM)

    results = js.simulate(no_events, replicates=8)
    assert results.summary(truth=0)["failures"].tolist() == [8]
    assert all(reason.startswith("cox: ") for reason in results.failures()["reason"])


@pytest.mark.parametrize(
    "truth",
    [
        lambda ratio: np.log(ratio),
        lambda ratio, base=1: jnp.log(ratio / base),
        lambda **cell: np.log(cell["ratio"]),
        lambda cell: np.log(cell.ratio),
    ],
)
def test_the_truth_may_be_a_function_of_the_cell(results, truth):
    found = results.summary("slope", truth)
    close(found["true_value"], np.log([0.5, 1]), 1e-14)
    close(found["bias"], results.summary("slope", np.log([0.5, 1]))["bias"], 1e-12)


def test_a_function_sees_the_objects_in_the_grid():
    def median(key, law):
        return {"estimate": jnp.median(js.sample(key, 9, law)[0])}

    grid = {"law": [js.Exponential(1), js.Exponential(2)]}
    truth = {"truth": lambda law: law.quantile(0.5)}
    running = js.simulate(median, grid, 8, summary_only=truth).summary()
    for summary in (running, js.simulate(median, grid, 8).summary(**truth)):
        close(summary["true_value"], np.log(2) / np.array([1, 2]), 1e-12)


@pytest.mark.parametrize("truth", [lambda rato: 2 * rato, lambda a, b: a, np.log, object()])
def test_a_truth_that_gives_no_number_is_refused(results, truth):
    with pytest.raises(js.InputError, match="truth must"):
        results.summary("slope", truth)


def test_a_null_that_a_p_value_overrides_is_named():
    def difference(key):
        return {"difference": js.core.survival_difference(*drawn(key, 1.0), ARM, 5.0)}

    with pytest.warns(UserWarning, match="null is not used"):
        js.simulate(difference, replicates=8).summary(null=-0.1)


def two_stages(weights, time, event):
    rate = js.core.fit(time, 1 - event, ARM, family="exponential", weights=weights).params
    inverse_chance = jnp.exp(0.1 * time * jnp.exp(rate[0] + rate[1] * ARM))
    return js.core.cox(time, event, ARM, weights=weights * inverse_chance).params[0]


@pytest.mark.usefixtures("x64")
@pytest.mark.thorough
def test_a_gradient_through_two_fits():
    def influence(key, limit):
        slopes = jax.grad(two_stages)(jnp.ones(80), *drawn(key, 0.5, limit))
        return {"first": slopes[0], "se": jnp.sqrt(jnp.sum(slopes**2))}

    results = js.simulate(influence, {"limit": [10.0, 1e-9]}, replicates=8, seed=1)
    # With no events the fit fails, and its gradient must not pass for a standard error of 0.
    (failed,) = results.failures().itertuples()
    assert (failed.limit, failed.failures, failed.outputs) == (1e-9, 8, "first, se")
    assert failed.reason.startswith("cox: ")

    data = results.data(0, limit=10.0)
    time, event, step = data["time"].to_numpy(), data["event"].to_numpy(), 1e-5 * np.eye(80)[0]
    up, down = (two_stages(1 + change, time, event) for change in (step, -step))
    close(results.replicates["first"][0], (up - down) / 2e-5, 1e-5)
