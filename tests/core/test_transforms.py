"""Core fits under grad, in float32, and with strict dtype and rank promotion."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsurv as js
from jaxsurv import core
from tests.support import close, regression_data

pytestmark = pytest.mark.usefixtures("x64")
D = regression_data(3, 60)
TIME, EVENT, X = D["time"].to_numpy(), D["status"].to_numpy(), D[["x", "z"]].to_numpy()


@pytest.mark.parametrize("model", [core.fit, core.cox])
@pytest.mark.sampled(2)
def test_gradients_of_estimates_and_errors_are_implicit(model):
    def outputs(weights, x):
        fit = model(TIME, EVENT, x, weights=weights)
        return fit.params[0] + fit.se_sandwich[1]

    rng, weights = np.random.default_rng(0), np.ones(60)
    dw, dx = rng.normal(size=60) * 1e-4, rng.normal(size=X.shape) * 1e-4
    both = jax.jit(jax.value_and_grad(outputs, (0, 1)))
    by_weights, by_x = both(weights, X)[1]
    difference = (both(weights + dw, X + dx)[0] - both(weights - dw, X - dx)[0]) / 2
    close(by_weights @ dw + np.sum(by_x * dx), difference, 1e-5)


@pytest.mark.parametrize("model", [core.fit, core.cox, partial(core.fit, family="gamma")])
@pytest.mark.sampled(4)
def test_float32_follows_its_input(model):
    single, double = (model(TIME.astype(dtype), EVENT, X) for dtype in ("float32", "float64"))
    assert single.params.dtype == single.cov_sandwich.dtype == jnp.float32
    close(single.params, double.params, 0, 1e-4)
    close(single.se_sandwich, double.se_sandwich, 1e-3)


@pytest.mark.parametrize(
    "function",
    [
        lambda t, e, x: core.fit(t, e, x, weights=t, entry=t / 2, upper=2 * t).params,
        lambda t, e, x: core.cox(t, e, x, weights=t, entry=t / 2, strata=e).cov_sandwich,
        lambda t, e, x: core.kaplan_meier(t, e).survival,
        lambda t, e, x: core.logrank(t, e, x[:, 1], groups=3, rho=1.0).p_value,
        lambda t, e, x: core.impute(t, e, "density_ratio"),
        lambda t, e, x: core.concordance(t, e, x[:, 0], method="uno").se,
        lambda t, e, x: core.linear_regression(t, e, x).params,
        lambda t, e, x: core.fine_gray(t, e, x, weights=t, strata=e).cov_sandwich,
        lambda t, e, x: core.cumulative_incidence(t, e, entry=t / 2, cluster=e).variance,
        lambda t, e, x: core.gray_test(t, e, x[:, 1]).p_value,
        lambda t, e, x: core.cox(t, e, x, firth=True).params,
        lambda t, e, x: core.fit(t, e, x, family="spline(1)", varying={"gamma1": x}).params,
        lambda t, e, x: core.predict_incidence(t, e, x, x[0], 1.0).se,
    ],
)
def test_nothing_is_promoted_silently(function):
    with jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(function, TIME.astype("float32"), EVENT, X).dtype == jnp.float32


@pytest.mark.thorough
def test_a_users_optax_optimiser_reaches_the_same_maximum():
    newton, adam = core.fit(TIME, EVENT, X), core.fit(TIME, EVENT, X, solver=optax.adam(0.05))
    close(adam.params, newton.params, 1e-9)
    assert adam.iterations < newton.iterations


def test_bad_values_give_nan_not_numbers():
    bad = np.where(np.arange(60) == 7, np.nan, TIME)
    assert core.fit(bad, EVENT, X).status == core.Status.INVALID_DATA
    assert core.fit(TIME, EVENT + 1, X).status == core.Status.INVALID_DATA
    assert np.isnan(core.cox(bad, EVENT, X).params).all()
    assert np.isnan(core.kaplan_meier(bad, EVENT).at(1.0))
    assert np.isnan(core.logrank(TIME, EVENT, X[:, 1] + 1).statistic)
    assert np.isnan(core.cumulative_incidence(TIME, EVENT - 0.5).at(1.0))
    assert np.isnan(core.gray_test(bad, EVENT, X[:, 1]).statistic)
    assert core.fine_gray(TIME, -EVENT, X).status == core.Status.INVALID_DATA
    assert np.isnan(core.impute(bad, EVENT)).all()
    assert np.isnan(core.concordance(TIME, EVENT, bad).estimate)


def test_shapes_are_checked():
    with pytest.raises(js.InputError, match="x must have shape"):
        core.fit(TIME, EVENT, X.T)
    with pytest.raises(js.InputError, match="event has shape"):
        core.kaplan_meier(TIME, EVENT[1:])
