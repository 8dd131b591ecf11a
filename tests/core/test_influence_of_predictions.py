"""``core.influence`` of analyses that join several methods, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv import core
from tests.support import close, dataset

pytestmark = pytest.mark.usefixtures("x64")

N = 60
D = dataset("cohort")[:N]
EVENT, ARM, Z = (D[name].to_numpy() for name in ("status", "arm", "z1"))
TIME = np.ceil(2 * D["time"].to_numpy()) / 2  # with ties
X = {"arm": ARM, "z": Z}


def standardised_gain(weights):
    fit = core.cox(TIME, EVENT, X, weights=weights)
    gain = fit.restricted_mean(4, X | {"arm": 1}) - fit.restricted_mean(4, X | {"arm": 0})
    return jnp.average(gain, weights=weights)


def cross_validated_brier_score(weights):
    fold = jnp.arange(N) % 3

    def without(k):
        return core.cox(TIME, EVENT, X, weights=weights * (fold != k)).survival(3)

    survival = jax.vmap(without)(jnp.arange(3))[fold, jnp.arange(N)]
    return core.brier_score(TIME, EVENT, 3, survival=survival, weights=weights).estimate


def penalised_curve(weights):
    """The curve is against its weighted mean, which moves too. The first row has no weight."""
    spline = core.penalty("pspline", np.append(np.nan, Z[1:]), theta=0.6, nterm=3)
    fit = core.cox(TIME, EVENT, ARM, weights=weights * (np.arange(N) > 0), penalties=[spline])
    return fit.smooth(0.5)[0]


def model_that_holds_an_earlier_estimate(weights):
    centre = jnp.average(Z, weights=weights)

    def row(params, time, event, z):
        log_rate = params["level"] + params["bend"] * (z - centre) ** 2
        return event * log_rate - time * jnp.exp(log_rate)

    model = js.Model(loglik=row, start={"level": 0.0, "bend": 0.0})
    return core.solve(model, TIME, EVENT, Z, weights=weights).params[1]


@pytest.mark.thorough
@pytest.mark.parametrize(
    "statistic",
    [
        standardised_gain,
        cross_validated_brier_score,
        penalised_curve,
        model_that_holds_an_earlier_estimate,
    ],
)
def test_influences_agree_with_finite_differences_in_a_study(statistic):
    steps = 1e-4 * np.random.default_rng(1).normal(size=(3, N))
    moved = np.vstack([1 + steps, 1 - steps, np.ones(N)])

    def trial(key, i):
        own = jnp.asarray(moved)[i.astype(int)]
        found = core.influence(lambda _, weights: statistic(weights), TIME, weights=own)
        return {"value": found.estimate, "slopes": found.values}

    results = js.simulate(trial, {"i": np.arange(7.0)}, replicates=1, seed=1)
    assert results.info["backends"] == ["lanes"]
    values = results.replicates["value"].to_numpy()
    slopes = results.replicates.filter(like="slopes").to_numpy()[-1]
    close(steps @ slopes, (values[:3] - values[3:6]) / 2, 1e-5)


def auc(risk, weights):
    return core.auc(TIME, EVENT, 3, risk=risk, weights=weights)


def concordance(risk, weights):
    return core.concordance(TIME, EVENT, risk, weights=weights)


def influence_of_ranks(measure, hold=lambda risk: risk):
    def statistic(z, weights):
        return measure(hold(z + ARM * jnp.average(z, weights=weights)), weights)

    return core.influence(statistic, Z)


@pytest.mark.parametrize("measure", [auc, concordance])
def test_the_order_of_fitted_scores_refuses(measure):
    with pytest.raises(js.InputError, match="cannot allow for fitting them"):
        jax.eval_shape(lambda: influence_of_ranks(measure))


@pytest.mark.thorough
@pytest.mark.parametrize("measure", [auc, concordance])
def test_in_a_study_it_refuses_too_unless_the_scores_are_held(measure):
    def trial(key):
        held = influence_of_ranks(measure, jax.lax.stop_gradient)
        return {"held": held.se, "own": measure(Z + ARM * Z.mean(), jnp.ones(N)).se}

    row = js.simulate(trial, replicates=1, seed=1).replicates.iloc[0]
    # The AUC's own error has a factor for small samples, and treats tied censorings otherwise.
    close(row["held"], row["own"], 1e-10 if measure is concordance else 0.02)
    with pytest.raises(js.InputError, match="cannot allow for fitting them"):
        js.simulate(lambda key: {"fitted": influence_of_ranks(measure)}, replicates=1, seed=1)
