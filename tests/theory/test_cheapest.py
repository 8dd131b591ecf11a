"""The cheapest design, against optima that are known in closed form."""

import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from scipy import stats

import jaxsurv as js
from tests.support import close


def cost(a, b):
    return a + 4 * b


def variance(a, b):
    return 1 / a + 1 / b


def precision(a, b):
    return 1 / variance(a, b)


def test_the_cheapest_design_is_neymans_allocation():
    truths, design, prices = [js.Exponential(0.2), js.Exponential(0.05)], js.FixedTime(3), (1, 9)

    def error(n, share):
        limit = js.asymptotics(truths, design, "exponential", ratio=[1 - share, share])
        return limit.se_sandwich[1] / n**0.5

    def cost(n, share):
        return n * ((1 - share) * prices[0] + share * prices[1])

    best = js.cheapest(cost, error, {"n": 50, "share": 0.9}, at_most=0.1, bounds={"share": (0, 1)})
    sd = (-np.expm1([-0.6, -0.15])) ** -0.5
    sizes = sd / np.sqrt(prices) * (sd @ np.sqrt(prices)) / 0.1**2
    assert best.converged
    close([*best.values.values(), best.achieved], [sizes.sum(), sizes[1] / sizes.sum(), 0.1], 1e-5)
    close(best.cost, sizes @ prices, 1e-7)


@pytest.mark.parametrize(("n", "share"), [(500, 0.5), (0.5, 0.999), (1e7, 0.01)])
def test_a_start_far_away_where_the_power_is_flat(n, share):
    """An arm that costs 9 times as much gets a third as many subjects."""

    def power(n, share):
        return ndtr(0.3 / jnp.sqrt(variance(n * share, n * (1 - share))) - 1.96)

    start, bounds = {"n": n, "share": share}, {"share": (0, 1)}
    best = js.cheapest(
        lambda n, share: n * (1 + 8 * share), power, start, at_least=0.9, bounds=bounds
    )
    needed = ((1.96 + stats.norm.ppf(0.9)) / 0.3) ** 2 / (0.25 * 0.75)
    assert best.converged
    close([*best.values.values(), best.achieved], [needed, 0.25, 0.9], 1e-5)
    close(best.cost, 3 * needed, 1e-7)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    start = {"a": 9 * unit, "b": 9}
    best = js.cheapest(
        lambda a, b: unit * cost(a / unit, b),
        lambda a, b: variance(a / unit, b) / unit,
        start,
        at_most=0.1 / unit,
    )
    close([best.values["a"] / unit, best.values["b"], best.cost / unit], [30, 15, 90], 1e-6)


@pytest.mark.parametrize(
    ("start", "bounds"),
    [({"a": 9, "b": 9}, {"a": (0, 20)}), ({"a": 9, "b": 900}, {"b": (20, np.inf)})],
)
def test_an_optimum_on_a_bound(start, bounds):
    best = js.cheapest(cost, precision, start, at_least=10, bounds=bounds)
    assert best.converged
    close([*best.values.values(), best.cost], [20, 20, 100], 1e-5)


def test_a_target_that_does_not_bind():
    best = js.cheapest(
        lambda a, b: a + 900 / a + b + 1600 / b, variance, {"a": 1, "b": 1}, at_most=0.1
    )
    assert best.converged
    close([*best.values.values(), best.achieved], [30, 40, 7 / 120], 1e-5)


def test_a_cost_that_falls_to_nothing():
    best = js.cheapest(lambda a: a, lambda a: variance(a + 40, 40), {"a": 3}, at_most=0.1)
    assert best.converged
    assert 0 < best.cost < 1e-6


def test_the_search_steps_back_from_designs_that_have_no_value():
    def undefined_if_small(a, b):
        return jnp.where(b < 13, jnp.nan, variance(a, b))

    best = js.cheapest(cost, undefined_if_small, {"a": 500, "b": 500}, at_most=0.1)
    close(list(best.values.values()), [30, 15], 1e-5)


def test_a_target_that_cannot_be_met():
    with pytest.warns(js.ConvergenceWarning, match="meets the target"):
        best = js.cheapest(cost, precision, {"a": 1, "b": 1}, at_least=10, bounds={"a": (0, 5)})
    assert not best.converged
    assert best.achieved <= 5


def test_a_cost_that_has_no_least_value():
    with pytest.warns(js.ConvergenceWarning, match="still falling"):
        best = js.cheapest(lambda a, b: a - b, variance, {"a": 30, "b": 10}, at_most=0.1)
    assert not best.converged


def test_scipy_is_not_imported_until_the_search():
    program = "import sys, jaxsurv as js; js.cheapest; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
