"""A user's weight for each time in a rank test, against sums that are written out in NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from tests.support import close, regression_data

DATA = regression_data(3, ties=True).assign(site=lambda table: (table["x"] > 0) * 1)
COLUMNS = [DATA[name].to_numpy() for name in ("time", "status", "z")]
FORMULA = "Surv(time, status) ~ z"
UNTIL = 2.0


def modest(s, t, curve):
    return 1 / jnp.maximum(s, curve(UNTIL))


def modest_by_hand(tables, until):
    """Magirr and Burman's z, from a table for each stratum."""
    score = variance = 0.0
    for table in tables:
        time, event, group = (table[name].to_numpy() for name in ("time", "status", "z"))
        survival, cap = 1.0, 1.0
        for t in np.unique(time[event == 1]):
            at_risk, dying = time >= t, (time == t) & (event == 1)
            r, d, p = at_risk.sum(), dying.sum(), group[at_risk].mean()
            weight = 1 / max(survival, cap)
            score += weight * (group[dying].sum() - d * p)
            variance += weight**2 * p * (1 - p) * d * (r - d) / max(r - 1, 1)
            survival *= 1 - d / r
            if t <= until:
                cap = survival
    return score / np.sqrt(variance)


def test_the_modestly_weighted_test_in_strata_sees_an_edited_global(monkeypatch):
    strata = [table for _, table in DATA.groupby("site")]
    for until in (2.0, 3.2):  # There are deaths at the first of these times.
        monkeypatch.setitem(globals(), "UNTIL", until)
        test = js.logrank(FORMULA + " + strata(site)", DATA, time_weight=modest)
        close(test.z, modest_by_hand(strata, until), 1e-10)


@pytest.mark.thorough
def test_every_form_sees_an_edited_global(monkeypatch, x64):
    def trial(key):
        return {"z": js.core.logrank(*COLUMNS, time_weight=modest).z}

    for until in (2.0, 3.2):
        monkeypatch.setitem(globals(), "UNTIL", until)
        z = modest_by_hand([DATA], until)
        close(js.core.logrank(*COLUMNS, time_weight=modest).z, z, 1e-10)
        batch = js.logrank_many(COLUMNS[0][None], *COLUMNS[1:], time_weight=modest)
        close(batch.statistic, [z**2], 1e-10)
        close(js.simulate(trial, replicates=1, seed=1).replicates["z"], [z], 1e-10)
        combined = js.maxcombo(FORMULA, DATA, rho=[0], gamma=[0], time_weight=modest)
        close(combined.summary()["z"], [modest_by_hand([DATA], 0), z], 1e-10)


@pytest.mark.thorough
def test_a_weight_may_use_a_value_of_the_grid():
    def trial(key, until):
        def weight(s, t, curve):
            return 1 / jnp.maximum(s, curve(until))

        return {"z": js.core.logrank(*COLUMNS, time_weight=weight).z}

    results = js.simulate(trial, {"until": [2.0, 3.2]}, replicates=1, seed=1)
    close(results.replicates["z"], [modest_by_hand([DATA], u) for u in (2.0, 3.2)], 1e-10)
    assert results.info["backends"] == ["lanes"]


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{"permutations": 200}, {"weights": np.exp(DATA["x"] / 3)}])
def test_a_function_multiplies_the_exponents_weight_in_every_variant(options):
    own = js.logrank(FORMULA, DATA, rho=1, time_weight=lambda s: 1 - s, **options)
    named = js.logrank(FORMULA, DATA, rho=1, gamma=1, **options)
    close(own.statistic, named.statistic, 1e-10)
    assert own.permutation_p_value == named.permutation_p_value


@pytest.mark.parametrize(
    ("weight", "message"),
    [
        (np.ones(120), "must be a function"),
        (lambda s: np.maximum(s, 0.5), "JAX cannot trace time_weight"),
        (lambda s: 1 / max(s, 0.5), "JAX cannot trace time_weight"),
        (lambda t: jnp.exp(-t / 12), "write lambda s, t"),
        (lambda time, s: time * s, "yours is called time"),
        (lambda s: s[:3], "one weight for each time"),
        (lambda s, t, curve: curve(t), "takes one time"),
        pytest.param(lambda s: 1 / (1 - s), "finite at every event", marks=pytest.mark.thorough),
    ],
)
def test_a_bad_weight_is_named(weight, message):
    with pytest.raises(js.InputError, match=message):
        js.logrank(FORMULA, DATA, time_weight=weight)
