"""Covariates as columns, strata as text, and blocks of several sizes."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import close

KEY, N = jax.random.key(1), 60
ARM, Z = np.arange(N) % 2, np.linspace(-1, 1, N)
TRUTHS, DESIGN = [js.Exponential(0.1), js.Exponential(0.07)], js.Accrual(12, end=30)
FORMS = {
    "list": ([ARM, Z], [-0.5, 1]),
    "tuple with a block": ((jnp.asarray(ARM == 1), Z[:, None]), [-0.5, 1]),
    "dict": ({"z": Z, "arm": ARM}, [1, -0.5]),
    "by name": ({"z": Z, "arm": ARM, "noise": Z**2}, {"arm": -0.5, "z": 1}),
    "table": (pd.DataFrame({"arm": ARM, "z": Z}), pd.Series({"z": 1, "arm": -0.5})),
    "rows": (np.c_[ARM, Z].tolist(), [-0.5, 1]),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.usefixtures("x64")
def test_every_form_of_covariates_gives_the_same_draws(form):
    given = dict(zip(("x", "beta"), FORMS[form], strict=True))
    effect = np.exp(Z - 0.5 * ARM)
    close(js.sample(KEY, N, TRUTHS[0], **given)[0], js.sample(KEY, N, TRUTHS[0])[0] / effect)
    plain = js.recruit(KEY, N, TRUTHS, DESIGN)
    close(js.recruit(KEY, N, TRUTHS, DESIGN, **given).lifetime, plain.lifetime / effect)
    limit = js.calibrate(TRUTHS[0], 0.3, js.FixedTime(1), **given).limit
    close(np.mean(np.exp(-0.1 * effect * limit)), 0.3, 1e-9)


@pytest.mark.usefixtures("x64")
def test_columns_and_text_in_a_trial():
    site = np.array(["north", "south", "east"])[np.arange(N) % 3]

    def trial(key):
        for_z, for_rest = jax.random.split(key)
        z = jax.random.normal(for_z, (N,))
        forms = {"list": [ARM, z], "dict": {"arm": ARM, "z": z}, "matrix": jnp.c_[ARM, z]}
        return {
            name: js.recruit(
                for_rest, N, TRUTHS, DESIGN, block=[2, 4], strata=site, x=x, beta=[-0.5, 1]
            ).time.sum()
            for name, x in forms.items()
        }

    results = js.simulate(trial, replicates=8)
    assert results.info["backends"] == ["lanes"]
    close(results.replicates[["list", "dict"]], results.replicates[["matrix", "matrix"]], 1e-12)


def test_effects_by_name_for_competing_risks():
    truth, x = js.CompetingRisks(TRUTHS), {"arm": ARM, "z": Z}
    by_name = js.sample(KEY, N, truth, x=x, beta=[{"z": 1}, {"arm": 2}])
    close(by_name, js.sample(KEY, N, truth, x=np.c_[ARM, Z], beta=[[0, 1], [2, 0]]))


@pytest.mark.parametrize("form", [list, np.array, pd.Series, pd.Categorical])
def test_text_strata_are_numbered_in_order(form):
    codes = np.random.default_rng(1).integers(3, size=N)
    text = form(np.array(["east", "north", "south"])[codes].tolist())
    arms = (js.recruit(KEY, N, TRUTHS, DESIGN, block=4, strata=own).arm for own in (text, codes))
    close(*arms, 0)


def test_each_block_takes_one_of_the_sizes_at_random():
    def imbalance(key, block):
        subjects = js.recruit(key, 12, TRUTHS, DESIGN, block=block)
        return jnp.cumsum(2 * subjects.arm[jnp.argsort(subjects.entry)] - 1)

    close(imbalance(KEY, [4]), imbalance(KEY, 4), 0)
    paths = jax.jit(jax.vmap(lambda key: imbalance(key, [2, 6])))(jax.random.split(KEY, 20000))
    assert np.abs(paths).max() == 3
    # Two subjects are balanced in a block of 2, and with chance 3/5 in a block of 6.
    close(np.mean(paths[:, 1] == 0), 0.5 + 0.5 * 0.6, 0, 4 * np.sqrt(0.16 / 20000))
    # Four are, with chance 3/5 in a first block of 6, and as above after a first block of 2.
    close(np.mean(paths[:, 3] == 0), 0.5 * 0.6 + 0.5 * 0.8, 0, 4 * np.sqrt(0.21 / 20000))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block": [4, 5]}, "split 1:1, not 5"),
        ({"block": "4"}, "block must be a whole number from 1 up, not '4'"),
        ({"block": 0}, "block must be a whole number from 1 up, not 0"),
        ({"block": []}, "at least one size"),
        ({"block": 4, "strata": ["a", None] * 30}, "no value for subject 1"),
        ({"block": 4, "strata": [0, 1, np.nan] * 20}, "no value for subject 2"),
        ({"x": [ARM, Z[:5]], "beta": [1, 1]}, "a value for each of 60 rows"),
        ({"x": {"site": ["a"] * N}, "beta": 1}, "'site' of x must hold numbers"),
        ({"x": {"arm": ARM}, "beta": {"arms": 1}}, "Did you mean 'arm'"),
        ({"x": ARM, "beta": {"arm": 1}}, "only if x is a dict"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(js.InputError, match=message):
        js.recruit(KEY, N, TRUTHS, DESIGN, **options)


def test_a_design_for_an_arm_that_has_no_truth_is_refused():
    with pytest.raises(js.InputError, match="2 truths, but the design is for 3 arms"):
        js.sample(KEY, N, TRUTHS, [js.FixedTime(k) for k in (1, 2, 3)], arm=ARM)
