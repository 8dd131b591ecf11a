"""A one-sided test faces the way that it is told to, and says so when it has guessed harm."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsurv as js
from jaxsurv.core.catalogue import estimator_for_data, listed_words
from jaxsurv.theory.directions import side_of_longer_life
from tests.support import close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HARM = [js.Exponential(0.05), js.Exponential(0.08)]
DESIGN = js.Accrual(12, end=30)
ONE_SIDED = {"sides": 1, "alpha": 0.025}


def test_non_inferiority_of_a_harmful_drug():
    design = js.Accrual(12, events=600)
    given = {"n": 800, "estimator": "cox", "null": np.log(1.3), **ONE_SIDED}
    plan = js.power(HARM, design, **given, direction="longer")
    # Schoenfeld's formula gives 3.3e-6. It takes z's deviation to be 1, which matters so far out.
    close(stats.norm.ppf(plan.power), stats.norm.ppf(3.3e-6), 0.01)
    assert "for longer life" in repr(plan)
    assert js.power(HARM, design, **given, direction="less").power == plan.power
    with pytest.warns(UserWarning, match="power to show harm") as caught:
        guessed = js.power(HARM, design, **given)
    assert caught[0].filename == __file__
    close(guessed.power, 0.714, 0, 5e-4)
    assert js.power(HARM, design, **given, direction="shorter").power == guessed.power


OWN = js.Family(
    "own", lambda t, eta: -eta - t * jnp.exp(-eta), lambda t, eta: -t * jnp.exp(-eta), {}
)


@pytest.mark.parametrize(
    "test",
    [
        {"estimator": "logrank"},
        {"estimator": "restricted_mean", "tau": 15},
        {"estimator": "cox"},
        {"estimator": "exponential"},
        {"estimator": "weibull"},
        {"estimator": OWN},
    ],
)
@pytest.mark.sampled(4)
def test_longer_and_shorter_mean_life_in_every_test(test):
    def power(truths, **options):
        return js.power(truths, DESIGN, n=100, **test, **options).power

    longer, shorter = (power(HARM, **ONE_SIDED, direction=way) for way in ("longer", "shorter"))
    assert longer < 0.001 < 0.25 < shorter
    close(longer + shorter, power(HARM), 1e-12)
    close(power(HARM[::-1], **ONE_SIDED), shorter, 1e-8)  # a guess of benefit needs no warning
    if test["estimator"] not in ("logrank", "restricted_mean"):
        with pytest.warns(UserWarning, match="power to show harm"):
            close(power(HARM, **ONE_SIDED), shorter, 1e-12)


def test_solving_respects_the_direction():
    given = {"estimator": "cox", "power": 0.8, **ONE_SIDED}
    with pytest.raises(js.InputError, match="no effect in the test's direction"):
        js.power(HARM, DESIGN, **given, direction="longer")
    with pytest.raises(js.InputError, match="No length of follow-up"):
        js.power(HARM, DESIGN, **given, n=300, direction="longer")
    close(js.power(HARM, DESIGN, **given, n=300, direction="shorter").power, 0.8, 1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"direction": "longer"}, "Give sides=1"),
        ({"direction": "long", "sides": 1}, "Did you mean 'longer'"),
        ({"direction": "less", "sides": 1}, "log-rank test has no parameter"),
        (
            {"direction": "longer", "sides": 1, "estimator": "weibull_ph", "parameter": "shape"},
            'direction="greater" or "less"',
        ),
    ],
)
def test_a_direction_that_cannot_apply_is_refused(options, message):
    with pytest.raises(js.InputError, match=message):
        js.power(HARM, DESIGN, n=100, **options)


def test_the_cheapest_design_warns_once_of_a_harmful_guess():
    def power(n):
        return js.power(HARM, DESIGN, n=n, estimator="cox", **ONE_SIDED).power

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        best = js.cheapest(lambda n: n, power, {"n": 100}, at_least=0.8)
    assert ["power to show harm" in str(warning.message) for warning in caught] == [True]
    needed = js.power(HARM, DESIGN, power=0.8, estimator="cox", **ONE_SIDED, direction="shorter").n
    assert np.ceil(best.values["n"]) == needed


@pytest.mark.thorough
def test_a_guess_is_watched_under_jit():
    @jax.jit
    def power(rate):
        truths = [js.Exponential(0.05), js.Exponential(rate)]
        return js.power(truths, DESIGN, n=100, estimator="cox", **ONE_SIDED).power

    assert power(0.03) > 0.25
    with pytest.warns(UserWarning, match="power to show harm"):
        power(0.08), jax.effects_barrier()


def test_covariates_that_the_log_rank_test_cannot_use_are_named():
    with pytest.warns(UserWarning, match="model_x is not used"):
        js.power(HARM, DESIGN, n=100, x={"z": [0, 1]}, beta=[1], model_x=["z"])


HAZARD_MODELS = ["cox", "exponential", "gompertz", "weibull_ph", "piecewise(2)", "cure(gompertz)"]
HAZARD_MODELS += ["spline(2)", "spline([1, 2, 3], 'odds')", "spline(0, 'normal')"]


@pytest.mark.parametrize("word", sorted({*listed_words(), *HAZARD_MODELS, "cure(lognormal)"}))
def test_the_sign_of_longer_life_is_found_for_every_word(word):
    """The models that are not of the hazard, or of the chance of death, are of the time."""
    estimator = estimator_for_data(word, columns=None)
    assert side_of_longer_life(estimator) == (-1 if word in HAZARD_MODELS else 1)


def test_the_sign_comes_from_a_familys_functions_and_not_its_words():
    mislabelled = dataclasses.replace(OWN, meaning="A positive coefficient means shorter life.")
    assert side_of_longer_life(estimator_for_data(mislabelled, columns=None)) == 1


def test_a_coefficient_that_makes_curves_cross_has_no_direction_of_life():
    shape = js.Family(
        "shape",
        lambda t, eta: eta + jnp.expm1(eta) * jnp.log(t) - t ** jnp.exp(eta),
        lambda t, eta: -(t ** jnp.exp(eta)),
    )
    with pytest.raises(js.InputError, match="does not simply make life longer"):
        js.power(HARM, DESIGN, n=100, estimator=shape, **ONE_SIDED, direction="longer")


def test_the_sign_is_found_inside_a_trace_unless_the_family_holds_a_jitted_number():
    def sign_times(number, in_family):
        rate = number if in_family else 2.0
        family = js.Family(
            "scaled",
            lambda t, eta: jnp.log(rate) + eta - rate * t * jnp.exp(eta),
            lambda t, eta: -rate * t * jnp.exp(eta),
        )
        return number * side_of_longer_life(estimator_for_data(family, columns=None))

    assert jax.jit(sign_times, static_argnums=1)(1.0, False) == -1
    assert jax.grad(sign_times)(1.0, True) == -1
    assert jax.jit(sign_times, static_argnums=1)(1.0, True) == 0
