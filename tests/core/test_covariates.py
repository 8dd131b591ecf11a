"""Covariates may be a list or a dict of columns, in a trial or out of one."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv import core
from tests.support import close

KEY = jax.random.key(3)
ESTIMATORS = {
    "fit": lambda t, e, x: core.fit(t, e, x, family="exponential").params,
    "varying": lambda t, e, x: core.fit(t, e, family="lognormal", varying={"sigma": x}).params,
    "cox": lambda t, e, x: core.cox(t, e, x).params,
    "fine_gray": lambda t, e, x: core.fine_gray(t, e, x).params,
    "linear_regression": lambda t, e, x: core.linear_regression(t, e, x, method="ipcw").params,
    "standardised_survival": lambda t, e, x: core.standardised_survival(t, e, x, 1.0).survival,
    "predict_incidence": lambda t, e, x: core.predict_incidence(t, e, x, [1, 0], 1.0, causes=1)[0],
    "jackknife": lambda t, e, x: core.jackknife(core.cox, t, e, x).se,
    "bootstrap": lambda t, e, x: (
        core.bootstrap(KEY, lambda *rows: core.cox(*rows).params, t, e, x, replicates=3).se
    ),
}


def draw(key, n=40):
    for_z, for_times = jax.random.split(key)
    arm, z = jnp.arange(n) % 2 == 0, jax.random.normal(for_z, (n,))
    return *js.sample(for_times, n, js.Exponential(), js.FixedTime(2), x=z, beta=0.5), arm, z


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.sampled(2)
def test_columns_keep_the_order_in_which_they_were_written(name, thorough):
    def trial(key):
        time, event, arm, z = draw(key)
        forms = {"matrix": jnp.column_stack([arm, z]), "list": [arm, z]}
        forms["dict"] = {"treated": arm, "age": z}  # against the alphabet
        if thorough:
            forms["blocks"] = (arm, z[:, None])
        found = {form: ESTIMATORS[name](time, event, x) for form, x in forms.items()}
        return {form: jnp.max(jnp.abs(values - found["matrix"])) for form, values in found.items()}

    gaps = js.simulate(trial, None, 2).replicates
    close(gaps[["list", "dict", *["blocks"] * thorough]], 0, 0, 1e-12)


@pytest.mark.usefixtures("x64")
@pytest.mark.thorough
def test_a_dicts_names_serve_fixed_and_the_new_row():
    time, event, arm, z = draw(KEY)
    x = {"treated": arm, "age": z}
    close(core.cox(time, event, x, fixed={"age": 0.25}).params[1], 0.25)
    by_name, by_place = (
        core.predict_incidence(time, event, x, row, 1.0, causes=1)
        for row in ({"age": 0.5, "treated": 1}, [1, 0.5])
    )
    close(by_name, by_place, 0)


@pytest.mark.usefixtures("x64")
def test_a_list_of_rows_is_still_a_matrix():
    time, event, arm, z = draw(KEY)
    matrix = np.column_stack([arm, z])
    close(core.cox(time, event, matrix.tolist()).params, core.cox(time, event, matrix).params, 0)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([np.ones(4), np.ones(3)], r"x\[1\] must have a value for each of 4 rows"),
        ({"arm": np.array(list("abab"))}, r"x\['arm'\] must hold numbers"),
        ([1.0, 2.0], r"must have shape \(4, p\)"),
    ],
)
def test_a_bad_column_is_named(x, message):
    with pytest.raises(js.InputError, match=message):
        core.cox(np.arange(1.0, 5), np.ones(4), x)


def test_a_binary_outcome_is_no_logistic_regression():
    y, x = np.array([0.0, 1, 0, 1, 1, 0, 1, 1]), np.arange(8.0)

    def fit(y):
        return core.fit(y, np.ones(8), x, family="logistic").params

    for call in (lambda: fit(y), lambda: jax.eval_shape(fit, y > 0)):
        with pytest.warns(UserWarning, match=r"not logistic regression.*js\.core\.glm"):
            call()
    with warnings.catch_warnings(action="error"):
        fit(y + x % 3)
