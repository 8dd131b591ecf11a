"""The formulas that tables and traces share give the right numbers on either kind of array."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxsurv.core.delta import Wald
from jaxsurv.core.nonparametric import intervals
from jaxsurv.core.nonparametric.differences import difference_between
from jaxsurv.core.nonparametric.kaplan_meier import survival_se
from jaxsurv.core.nonparametric.steps import at_risk_at, step_values
from jaxsurv.core.numerics.numpy_or_jax import two_sided_p_value, upper_p_value
from tests.support import close

# Each scale's function, derivative and inverse.
SCALES = {
    "log": (np.log, lambda p: 1 / p, np.exp),
    "log-log": (
        lambda p: np.log(-np.log(p)),
        lambda p: 1 / (p * np.log(p)),
        lambda g: np.exp(-np.exp(g)),
    ),
    "plain": (lambda p: p, np.ones_like, lambda g: g),
    "logit": (special.logit, lambda p: 1 / (p * (1 - p)), special.expit),
    "arcsin": (
        lambda p: np.arcsin(np.sqrt(p)),
        lambda p: 0.5 / np.sqrt(p * (1 - p)),
        lambda g: np.sin(g) ** 2,
    ),
}


@pytest.fixture(params=[np, jnp], ids=["numpy", "jax"])
def xp(request):
    with jax.enable_x64(True):
        yield request.param


def is_of(xp, result):
    return isinstance(result, jax.Array if xp is jnp else np.ndarray)


def test_a_step_function_is_right_continuous_and_allows_for_rounding(xp):
    times, values = xp.array([0.1 + 0.2, 1.0]), xp.array([0.8, 0.4])
    result = step_values(times, values, [-np.inf, 0.29, 0.3, 1.0, np.inf], 1.0)
    assert is_of(xp, result)
    assert result.tolist() == [1.0, 1.0, 0.8, 0.4, 0.4]


def test_those_who_enter_are_at_risk_at_a_time_when_nobody_leaves(xp):
    # Two rows, (1, 3] and (2, 4].
    times, at_risk = xp.array([1.0, 2, 3, 4]), xp.array([0.0, 1, 2, 1])
    only_entries = xp.array([True, True, False, False])
    result = at_risk_at(times, at_risk, only_entries, xp.array([0.5, 1, 1.5, 2, 3, 3.5, 5]))
    assert result.tolist() == [0, 1, 1, 2, 2, 1, 0]


@pytest.mark.parametrize("scale", intervals.SCALES)
def test_an_interval_is_the_delta_method_on_its_scale(xp, scale):
    forward, slope, back = SCALES[scale]
    p, se = np.array([0.2, 0.7]), np.array([0.03, 0.05])
    ends = intervals.probability_interval(xp.array(p), xp.array(se), 1.96, scale)
    assert is_of(xp, ends[0])
    close(ends, [back(forward(p) + z * slope(p) * se) for z in (-1.96, 1.96)], 1e-12)


def test_the_error_of_a_curve_is_unknown_once_it_is_zero(xp):
    se = survival_se(xp.array([0.5, 0.0]), xp.array([0.04, np.inf]))
    close(se, [0.1, np.nan], 1e-15, nan=True)


def test_a_difference_adds_the_variances(xp):
    first, second = Wald(xp.array([1.0]), xp.array([3.0])), Wald(xp.array([11.0]), xp.array([4.0]))
    difference = difference_between(first, second)
    assert is_of(xp, difference.p_longer)
    close([*difference, difference.p_longer], [[10], [5], [stats.norm.sf(2)]], 1e-12)


def test_p_values_keep_their_digits_far_in_the_tail(xp):
    z = np.array([-20.0, -1.0, 0.0, 2.0, 20.0])
    close(upper_p_value(xp.array(z)), stats.norm.sf(z), 1e-12)
    close(two_sided_p_value(xp.array(z)), 2 * stats.norm.sf(abs(z)), 1e-12)
