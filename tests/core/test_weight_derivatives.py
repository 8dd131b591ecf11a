"""Every weighted function of the core has the right derivative in its weights, or refuses."""

import inspect
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv import core
from tests.support import close

pytestmark = pytest.mark.usefixtures("x64")

N = 48
rng = np.random.default_rng(5)
TIME = rng.integers(2, 17, N) / 2  # with many ties
CAUSE = rng.choice([0, 1, 2], N, p=[0.25, 0.5, 0.25])
ARM, STRATA = np.arange(N) % 2, np.arange(N) // 2 % 2
X = np.column_stack([ARM, rng.normal(size=N)])
# Each arm and stratum ends with a death, so that every curve reaches 0.
TIME[:4], CAUSE[:4] = [9, 9.5, 10, 10], 1
# These rows have no weight: a death before any other, a death at a time of its own, one that is
# tied with a censoring, a competing event, and a censoring that is tied with a death. The last is
# censored after every other row has died.
IDLE = np.arange(4, 10)
TIME[IDLE], CAUSE[IDLE] = [0.7, 3.2, 4.2, 2.3, 3, 12], [1, 1, 1, 2, 0, 0]
TIME[10:12], CAUSE[10:12] = [4.2, 3], [0, 1]
X[5, 1] = 4.0  # beyond the covariate's range in the other rows
EVENT = (CAUSE > 0) * 1
ENTRY = np.where(np.arange(N) % 3 == 2, np.floor(TIME) / 2, 0.0)
WEIGHTS = rng.uniform(0.5, 2, N)
WEIGHTS[IDLE] = 0
AT = jnp.array([2.0, 5, 9.7, 11])


def of_fit(function, *columns, **options):
    return lambda w: function(*columns, weights=w, **options).params


def with_errors(w):
    fit = core.cox(TIME, EVENT, X, ties="breslow", weights=w)
    return [fit.params, fit.se_sandwich, fit.se_model, fit.loglik]


def of_curve(w, **options):
    curve = core.kaplan_meier(TIME, EVENT, weights=w, **options)
    return [curve.at(AT), curve.restricted_mean(11.0)[0], curve.cumulative_hazard[-1]]


def of_test(function, status, w, **options):
    test = function(TIME, status, ARM, weights=w, **options)
    return [test.observed - test.expected, test.z, test.p_value]


def smoothed(w, kernel):
    curve = core.kaplan_meier(TIME, EVENT, weights=w)
    return core.smooth(AT - 1.6, curve.time, curve.jumps(), 0.55, kernel=kernel)


def bandwidth(w):
    return core.plug_in_bandwidth(X[:, 1].clip(max=X[10:, 1].max()), w)


def of_difference(function, at, w):
    found = function(TIME, EVENT, ARM, at, weights=w, entry=ENTRY)
    return [found.estimate, found.z]


# Each case is named for its function, and gives some numbers from the weights.
CASES = {
    "cox efron": of_fit(core.cox, TIME, EVENT, X, entry=ENTRY, strata=STRATA),
    "cox breslow, with its errors": with_errors,
    "cox predictions": lambda w: core.cox(TIME, EVENT, X, weights=w).survival(AT, X[:3]),
    "cox with a covariate that is made from the weights": lambda w: (
        core.cox(TIME, EVENT, (X[:, 1] - jnp.average(X[:, 1], weights=w)) ** 2, weights=w).params
    ),
    "fine_gray": of_fit(core.fine_gray, TIME, CAUSE, X, strata=STRATA),
    "fit": of_fit(core.fit, TIME, EVENT, X, family="weibull", entry=ENTRY),
    "glm": of_fit(core.glm, EVENT, X, "binomial", link="probit"),
    "linear_regression": of_fit(core.linear_regression, TIME, EVENT, X, method="ipcw"),
    "kaplan_meier": of_curve,
    "kaplan_meier entry": partial(of_curve, entry=ENTRY),
    "kaplan_meier censoring": lambda w: core.kaplan_meier(
        TIME, EVENT, weights=w, censoring=True
    ).at(AT),
    "cumulative_incidence": lambda w: core.cumulative_incidence(
        TIME, CAUSE, weights=w, entry=ENTRY
    ).at(AT),
    "logrank": partial(of_test, core.logrank, EVENT, entry=ENTRY, strata=STRATA),
    "logrank weighted": partial(of_test, core.logrank, EVENT, rho=0.5, gamma=1.0),
    "logrank with a user's weight": partial(of_test, core.logrank, EVENT, time_weight=jnp.sqrt),
    "gray_test": partial(of_test, core.gray_test, CAUSE, rho=1.0),
    "maxcombo": lambda w: core.maxcombo(TIME, EVENT, ARM, weights=w).z,
    "concordance": lambda w: core.concordance(
        TIME, EVENT, X[:, 1], weights=w, entry=ENTRY, strata=STRATA
    )[:2],
    "concordance uno": lambda w: core.concordance(TIME, EVENT, X[:, 1], weights=w, method="uno")[0],
    "survival_difference": partial(of_difference, core.survival_difference, 5.0),
    "restricted_mean_difference": partial(of_difference, core.restricted_mean_difference, 9.7),
    "standardised_survival": lambda w: (
        core.standardised_survival(TIME, EVENT, X, 5.0, weights=w).survival
    ),
    "predict_incidence": lambda w: (
        core.predict_incidence(TIME, CAUSE, X, X[0], 5.0, weights=w).estimate
    ),
    "smooth": partial(smoothed, kernel="epanechnikov"),
    "plug_in_bandwidth": bandwidth,
}
# In these the estimate jumps when a row that outlives all the others gets any weight at all.
JUMP_AT_THE_END = {"linear_regression", "gray_test", "kaplan_meier censoring"}
# ``influence`` is that same reverse pass, but for fits. These cases take each of its ways.
BY_INFLUENCE_TOO = {
    "kaplan_meier entry",
    "cox breslow, with its errors",
    "cox predictions",
    "cox with a covariate that is made from the weights",
    "glm",
}

REFUSED = {
    "kaplan_meier quantile": lambda w: core.kaplan_meier(TIME, EVENT, weights=w).quantile(),
    "cross_validated_bandwidth": lambda w: core.cross_validated_bandwidth(
        core.kaplan_meier(TIME, EVENT, weights=w)
    ),
    "linear_regression": lambda w: core.linear_regression(TIME, EVENT, X, weights=w).params[0],
}
# Their own tests check these.
CHECKED_ELSEWHERE = {"auc", "brier_score", "influence", "multistate", "solve"}


def test_no_weighted_function_is_missed():
    functions = {name: getattr(core, name) for name in core.__all__}
    weighted = {
        name
        for name, function in functions.items()
        if inspect.isfunction(function)
        and {"weights", "mass", "curve"} & set(inspect.signature(function).parameters)
    }
    assert weighted == {case.split()[0] for case in (*CASES, *REFUSED)} | CHECKED_ELSEWHERE


@pytest.mark.parametrize(
    "case",
    [
        case if case == "kaplan_meier entry" else pytest.param(case, marks=pytest.mark.thorough)
        for case in CASES
    ],
)
def test_derivatives_and_influences_agree_with_finite_differences(case):
    def mixture(weights):  # of all the case's numbers, so that one reverse pass tests them all
        parts = jax.tree.leaves(CASES[case](weights))
        numbers = jnp.concatenate([jnp.ravel(part) for part in parts])
        return numbers @ jnp.cos(jnp.arange(len(numbers)))

    with_slopes, step = jax.jit(jax.value_and_grad(mixture)), 1e-5
    value, slopes = jax.device_get(with_slopes(WEIGHTS))

    def slope_in(row):  # from one side, as a weight cannot fall below 0
        one, two = (float(with_slopes(WEIGHTS + k * step * np.eye(N)[row])[0]) for k in (1, 2))
        return (4 * one - two - 3 * value) / (2 * step)

    expected = np.array([slope_in(row) for row in range(N)])
    rows = np.arange(N) != IDLE[-1] if case in JUMP_AT_THE_END else np.full(N, True)
    assert np.all(np.abs(expected[IDLE[1:4]]) > 1e-6)
    close(slopes[rows], expected[rows], 1e-5, 1e-7)
    if case in BY_INFLUENCE_TOO:
        found = jax.jit(partial(core.influence, lambda _, weights: mixture(weights)))
        close(found(TIME, weights=WEIGHTS).values, WEIGHTS * expected, 1e-5, 1e-7)


@pytest.mark.parametrize("case", REFUSED)
def test_a_step_function_of_the_weights_refuses(case):
    with pytest.raises(js.InputError, match="moves in steps"):
        jax.eval_shape(jax.grad(REFUSED[case]), WEIGHTS)


@pytest.mark.thorough
def test_a_quantile_keeps_its_derivative_in_the_times():
    def median(scale):
        return core.kaplan_meier(scale * TIME, EVENT, weights=WEIGHTS).quantile()

    value, slope = jax.jit(jax.value_and_grad(median))(1.0)
    close(slope, value)


@pytest.mark.thorough
@pytest.mark.parametrize("function", [core.cox, partial(core.fit, family="exponential")])
def test_a_weightless_row_of_nonsense_has_no_effect_and_a_failed_fit_no_derivative(function):
    time, x = TIME.copy(), X.copy()
    time[IDLE[0]], x[IDLE[1], 1], x[IDLE[2], 1] = np.nan, np.nan, 99999.0
    slopes = jax.jit(jax.grad(lambda w, time, x: function(time, EVENT, x, weights=w).params[-1]))
    expected = np.array(slopes(WEIGHTS, TIME, X))
    expected[IDLE[:3]] = 0
    close(slopes(WEIGHTS, time, x), expected, 1e-6, 1e-10)
    assert np.isnan(slopes(WEIGHTS, TIME, X * [1, 0])[WEIGHTS > 0]).all()


@pytest.mark.thorough
def test_a_weightless_row_beyond_the_covariates_range_leaves_a_prediction_alone():
    within = np.where(WEIGHTS[:, None] > 0, X, X[0])
    found, alone = (
        core.standardised_survival(TIME, EVENT, x, 5.0, weights=WEIGHTS) for x in (X, within)
    )
    close(found.survival, alone.survival, 1e-9)
    close(found.cov, alone.cov, 1e-6)
