"""The core's product-integral: its derivatives, its rows of weight 0, and its use in a trial."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv import core
from tests.support import close, dataset, reference

R = reference("histories")
D = dataset("reversible")
CODES = {"censor": 0, "well": 1, "ill": 2, "dead": 3}
ROWS = {
    "time": D["stop"].to_numpy(),
    "to": D["to"].map(CODES).to_numpy(),
    "state": D["state"].map(CODES).to_numpy(),
    "entry": D["start"].to_numpy(),
    "cluster": D["id"].to_numpy(),
    "weights": np.ones(len(D)),
}
pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
def answers(rows):
    """The estimates and the errors, each with a row for each time and one for the time in state."""
    curves, times = core.multistate(**rows, states=3), jnp.array(R["times"])
    area, se = curves.time_in_state(R["tau"])
    return jnp.vstack([curves.at(times), area]), jnp.vstack([curves.se_at(times), se])


def test_any_labels_and_unused_rows_that_hold_anything():
    unused = {"time": np.nan, "to": 7, "state": 0, "entry": np.inf, "cluster": 0.5, "weights": 0}
    rows = {name: np.append([unused[name]] * 2, values) for name, values in ROWS.items()}
    estimate, se = answers(rows | {"cluster": -1000 * rows["cluster"]})
    close(estimate, R["plain"]["estimate"], 1e-8)
    close(se, R["plain"]["se"], 1e-8)
    # With no transition, the shares are those of the first rows that count, here the late entries.
    still, _ = answers(
        rows | {"to": 0 * rows["to"], "weights": rows["weights"] * (rows["entry"] > 2)}
    )
    close(still[:-1].sum(axis=1), 1, 1e-14)
    assert np.isnan(answers(rows | {"weights": 0 * rows["weights"]})).all()
    for name, value in [("to", 4), ("state", 0), ("entry", 99), ("time", np.nan), ("weights", -1)]:
        spoilt = rows[name].copy()
        spoilt[20] = value
        assert np.isnan(answers(rows | {name: spoilt})).all(), name


@pytest.mark.thorough
def test_the_derivative_in_the_weights_is_that_of_finite_differences():
    """The weights differ within subjects, some are 0, and the last at risk in a state leave it."""
    weights = np.random.default_rng(1).uniform(0.3, 3, len(D))
    weights[[3, 40]] = 0

    def estimate(weights):
        curves = core.multistate(**ROWS | {"weights": weights}, states=3)
        return jnp.append(curves.at(jnp.array([0.1, 3, 12])), curves.time_in_state(12)[0])

    slopes = jax.jit(jax.jacrev(estimate))(weights)
    at_each, steps = jax.jit(jax.vmap(estimate)), 1e-5 * np.eye(len(D))
    here, one, two = (at_each(weights + k * steps) for k in range(3))
    close(slopes.T, (4 * one - 3 * here - two) / 2e-5, 1e-5, 1e-8)  # from above, as 0 is the least

    influence = np.zeros((D["id"].max() + 1, len(slopes)))
    np.add.at(influence, ROWS["cluster"], (slopes * weights[None, :]).T)
    curves = pickle.loads(pickle.dumps(core.multistate(**ROWS | {"weights": weights}, states=3)))
    se = np.append(curves.se_at([0.1, 3, 12]), curves.time_in_state(12)[1])
    close(se, np.sqrt(np.sum(influence**2, axis=0)), 1e-9, 1e-14)


def test_bad_shapes_and_counts_of_states():
    with pytest.raises(js.InputError, match="states must be a whole number from 2"):
        core.multistate(**ROWS, states=1)
    with pytest.raises(js.InputError, match="to has shape"):
        core.multistate(**ROWS | {"to": ROWS["to"][1:]}, states=3)


def progressive(key, n):
    """Illness comes at the rate 1/2, and death follows at the rate 1. Follow-up is censored."""
    well, ill, followed = jax.random.exponential(key, (3, n)) * jnp.array([[2.0], [1.0], [6.0]])
    ends = jnp.append(well, well + ill)
    limit = jnp.tile(followed, 2)
    entry = jnp.append(jnp.zeros(n), well)
    state = jnp.repeat(jnp.array([1, 2]), n)
    curves = core.multistate(
        jnp.minimum(ends, limit),
        jnp.where(ends <= limit, state + 1, 0),
        state,
        states=3,
        entry=entry,
        weights=entry < limit,
        cluster=jnp.tile(jnp.arange(n), 2),
    )
    area, se = curves.time_in_state(2.0)
    return {
        "share": {"estimate": curves.at(2.0)[1], "se": curves.se_at(2.0)[1]},
        "area": {"estimate": area[1], "se": se[1]},
    }


@pytest.mark.thorough
def test_a_trial_runs_in_lanes_and_its_intervals_cover():
    results = js.simulate(progressive, {"n": [400]}, 4000, seed=1)
    assert set(results.info["backends"]) == {"lanes"}
    truths = {"share": np.exp(-1) - np.exp(-2), "area": 1 - 2 * np.exp(-1) + np.exp(-2)}
    for method, truth in truths.items():
        row = results.summary(truth=truth).set_index("method").loc[method]
        assert row["failures"] == 0
        close(row["bias"], 0, 0, 0.002)  # about four Monte Carlo errors, as is the next bound
        close(row["coverage"], 0.95, 0, 0.015)
