"""A large table takes other paths: it is sorted first, shares memory, and uses several cores."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.analysis.ordering import argsort, deaths_first_order
from jaxsurv.runtime import compiling, executing
from tests.support import close

COPIES = 700  # of each of 200 rows


@pytest.fixture(scope="module")
def tables():
    """A small table with whole weights, and the large one that they stand for, shuffled."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(2, 200))
    small = pd.DataFrame(
        {
            "time": np.ceil(30 * rng.exponential(np.exp(0.3 * x[0]))),
            "event": rng.integers(2, size=200),
            "a": x[0],
            "b": x[1],
            "site": rng.choice(["north", "south"], 200),
            "copies": COPIES,
        }
    )
    return small, small.loc[rng.permutation(np.repeat(small.index, COPIES))].reset_index(drop=True)


@pytest.fixture(params=[pytest.param(1, marks=pytest.mark.thorough), 3])
def cores(request, monkeypatch):
    for module in (compiling, executing):
        monkeypatch.setattr(module, "usable_cores", lambda: request.param)


@pytest.mark.usefixtures("cores")
@pytest.mark.parametrize(
    ("function", "terms", "options"),
    [
        (js.cox, "a + b + strata(site)", {"ties": "breslow"}),
        (js.fit, "a + b", {"family": "lognormal"}),
        pytest.param(js.cox, "b + offset(a)", {"ties": "breslow"}, marks=pytest.mark.thorough),
        pytest.param(
            js.cox,
            "ridge(a, b, theta=9, scale=FALSE)",
            {"ties": "breslow"},
            marks=pytest.mark.thorough,
        ),
        pytest.param(js.fit, "b + a + site", {"family": "gamma"}, marks=pytest.mark.thorough),
    ],
)
def test_a_fit_is_that_of_the_small_table_with_weights(tables, function, terms, options):
    small, large = tables
    formula = f"Surv(time, event) ~ {terms}"
    expected, fit = (
        function(formula, small, weights="copies", **options),
        function(formula, large, **options),
    )
    close(fit.params, expected.params, 1e-8)
    close(fit.cov("model"), expected.cov("model"), 1e-7)
    close(fit.loglik, expected.loglik, 1e-10)


@pytest.mark.thorough
@pytest.mark.usefixtures("cores", "x64")
@pytest.mark.parametrize("digits", [2, 15], ids=["tied", "untied"])
def test_efrons_rule_with_zero_weights_is_as_in_the_core(tables, digits):
    rng, large = np.random.default_rng(3), tables[1]
    time = (0.01 + rng.exponential(np.exp(0.3 * large["a"]))).round(digits)
    large = large.assign(time=time, w=rng.integers(3, size=len(large)))
    fit = js.cox("Surv(time, event) ~ a + b", large, weights="w")
    time, event, weights = (large[name].to_numpy() for name in ("time", "event", "w"))
    expected = js.core.cox(time, event, large[["a", "b"]].to_numpy(), weights=weights)
    close(fit.params, expected.params, 1e-8)
    close(fit.cov("model"), expected.cov_model, 1e-7)


def test_a_curve_is_that_of_the_small_table_with_weights(tables):
    small, large = tables
    expected = js.kaplan_meier("Surv(time, event) ~ 1", small, weights="copies").survival([5, 30])
    found = js.kaplan_meier("Surv(time, event) ~ 1", large).survival([5, 30])
    close(found[["estimate", "se"]], expected[["estimate", "se"]], 1e-10)


def test_a_fit_keeps_its_own_copy_of_the_table(tables):
    columns = {name: tables[1][name].to_numpy(copy=True) for name in ("time", "event", "a", "b")}
    fit = js.fit("Surv(time, event) ~ a + b", columns, "lognormal")
    before = fit.fitted().to_numpy(copy=True), fit._frame.table.copy()
    assert np.shares_memory(fit._design.x, fit._frame.table["a"].to_numpy())
    for values in columns.values():
        values[:] = 0
    close(fit.fitted(), before[0], 0)
    pd.testing.assert_frame_equal(fit._frame.table, before[1])


def test_the_order_is_exact_where_times_differ_only_in_their_last_digits():
    rng = np.random.default_rng(2)
    time = rng.integers(-3, 1000, 300_000) * (1 + 1e-12 * rng.integers(50, size=300_000)) + 0.0
    np.testing.assert_array_equal(time[argsort(time)], np.sort(time))

    died = rng.random(len(time)) < 0.5
    order, tied = deaths_first_order(time, died)
    expected = np.lexsort([~died, time.round()])
    assert tied
    np.testing.assert_array_equal(time.round()[order], time.round()[expected])
    np.testing.assert_array_equal(died[order], died[expected])
