"""Models as researchers write them, where a wrong number or a needless failure lies near."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsurv as js
from jaxsurv.core import Status
from tests.support import close

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.errors.ConvergenceWarning")

Y = np.random.default_rng(5).normal(3, 1, (8, 150))
START = {"a": 1.0, "b": 1.0}
MEAN = js.Model(equations=lambda p, y: jnp.sum(y - p["a"]), start={"a": 0.0})


def test_a_jump_is_found_in_any_units():
    model = js.Model(equations=lambda p, y: [y - p["a"], (y > p["a"]) - p["b"]], start=START)
    for unit in (1e-3, 365, 1e6):
        assert (js.solve_many(model, unit * Y).status == Status.NOT_SMOOTH).all()


@pytest.mark.thorough
def test_a_corner_is_sound_in_any_units():
    def huber(params, y, unit):
        return jnp.where(
            jnp.abs(y - params["a"]) < unit, y - params["a"], unit * jnp.sign(y - params["a"])
        )

    model, y = (
        js.Model(equations=huber, start={"a": 0.0}),
        np.random.default_rng(2).standard_t(3, (500, 25)),
    )
    days, years = js.solve_many(model, 365 * y, 365.0), js.solve_many(model, y, 1.0)
    close(days.se_sandwich / 365, years.se_sandwich)


@pytest.mark.parametrize("stop", [lax.stop_gradient, jax.jit(lax.stop_gradient)])
@pytest.mark.thorough
def test_the_sandwich_of_equations_sees_through_stop_gradient(stop):
    def moments(params, y):
        return [y - params["a"], y**2 - stop(params["a"]) ** 2 - params["b"]]

    fits = js.solve_many(js.Model(equations=moments, start=START), Y)
    squares = (Y - Y.mean(axis=1, keepdims=True)) ** 2
    close(fits.se_sandwich[:, 1], squares.std(axis=1) / np.sqrt(150))


@pytest.mark.thorough
def test_a_likelihood_in_stages_is_not_taken_for_a_joint_one():
    def stages(params, y):
        a, b = params["a"], params["b"]
        return -((y - a) ** 2) - (y**2 - lax.stop_gradient(a) ** 2 - b) ** 2

    fits = js.solve_many(js.Model(stages, start={"a": 3.0, "b": 1.0}), Y)
    assert (fits.status == Status.NOT_SMOOTH).all()


@pytest.mark.parametrize(("shape", "wrap"), [((150,), partial), ((50, 3), jax.jit)])
@pytest.mark.thorough
def test_groups_that_are_numbered_from_1_are_not_merged(shape, wrap):
    def row(params, y, group):
        return -jnp.sum((y - params["mean"][group]) ** 2)

    model = js.Model(wrap(row), start={"mean": np.zeros(3)})
    y, group = Y[0].reshape(shape), (np.arange(150) % 3).reshape(shape)
    close(js.solve(model, {"y": y, "group": group}).params, Y[0].reshape(50, 3).mean(axis=0))
    with pytest.raises(js.InputError, match="number its groups from 0"):
        js.solve(model, {"y": y, "group": group + 1})
    fits = js.solve_many(model, np.stack([y, y]), np.stack([group, group + 1]))
    assert fits.status.tolist() == [Status.CONVERGED, Status.BAD_START]


def test_events_that_are_coded_1_and_2_get_a_warning():
    model = js.Model(equations=lambda p, event: event - p["a"], start={"a": 0.0})
    with pytest.warns(UserWarning, match="event holds only 1 and 2"):
        js.solve(model, {"status": [1, 2, 2]}, event="status")


def gee(params, y, x):
    """Liang and Zeger's equations for four counts with an exchangeable working correlation."""
    mean, phi, rho = jnp.exp(x @ params["beta"]), params["phi"], params["rho"]
    residual = (y - mean) / jnp.sqrt(mean)
    whitened = (residual - rho / (1 + 3 * rho) * jnp.sum(residual)) / (1 - rho)
    squares = jnp.sum(residual**2)
    pairs = jnp.sum(residual) ** 2 - squares
    return [(jnp.sqrt(mean) * whitened) @ x, squares - 4 * phi, pairs - 12 * rho * phi]


@pytest.mark.parametrize("positive", [[], ["phi"]])
@pytest.mark.thorough
def test_a_stack_with_a_working_correlation_is_solved_from_any_plain_start(positive):
    rng = np.random.default_rng(1)
    x = np.stack([np.ones((200, 80, 4)), rng.normal(50, 10, (200, 80, 4))], axis=-1)
    y = rng.poisson(np.exp(1 + 0.03 * x[..., 1] + 0.4 * rng.normal(size=(200, 80, 1))))
    start = {"beta": [1.0, 0.03], "phi": 3.0, "rho": 0.6}
    model = js.Model(equations=gee, start=start, positive=positive)
    from_the_truth = js.solve_many(model, y, x).params
    for intercept in (-2, 0, 2.5, 7):
        fits = js.solve_many(model, y, x, start={"beta": [intercept, 0], "phi": 1, "rho": 0})
        assert fits.converged.all()
        close(fits.params, from_the_truth)


@pytest.mark.thorough
def test_the_jackknife_leaves_out_a_models_clusters(x64):
    refits = js.core.jackknife(partial(js.core.solve, MEAN), Y.T)
    close(refits.se, [Y.mean(axis=0).std(ddof=1) / np.sqrt(150)])


@pytest.mark.thorough
def test_a_study_says_why_equations_have_no_profile():
    def trial(key):
        fit = partial(js.core.solve, MEAN, jax.random.normal(key, (10,)))
        return {"lower": js.core.profile_interval(fit, 0)[0]}

    assert "no likelihood to profile" in repr(js.simulate(trial, replicates=4, seed=1))


def test_a_model_in_the_wrong_place_is_told_the_right_one():
    for arguments in ((MEAN, Y[0]), (js.core.solve, MEAN, Y[0])):
        with pytest.raises(js.InputError, match=r"partial\(js.core.solve, model\)"):
            js.core.jackknife(*arguments)
    other = js.Model(equations=lambda p, y: y**2 - p["a"], start={"a": 0.0})
    with pytest.raises(js.InputError, match="make the Model in the trial"):
        js.simulate(lambda key, model: 0.0, {"model": [MEAN, other]}, replicates=4, seed=1)
