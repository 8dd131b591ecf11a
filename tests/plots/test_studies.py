"""Plots of a study's performance."""

import io

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxsurv as js
from tests.support import close


@pytest.fixture(scope="module")
def results():
    def trial(key, n, gamma):
        z = jax.random.normal(key) / n**0.5
        return {
            "first_way": {"estimate": z, "se": n**-0.5},
            "$other": {"estimate": z + gamma, "se": 0.1},
        }

    return js.simulate(trial, {"n": [10, 40, 20], "gamma": [0.0, 0.5]}, 300)


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.savefig(io.BytesIO())


def test_performance_has_monte_carlo_bars_at_the_true_places(ax):
    table = pd.DataFrame({"n": [20, 10], "replicates": 9, "bias": [0.1, 0.2], "bias_mcse": 0.01})
    (bars,) = js.plots.performance(table, ax=ax).collections
    close(bars.get_segments()[0], [[10, 0.2 - 0.0196], [10, 0.2 + 0.0196]])
    with pytest.raises(js.InputError, match="coverage"):
        js.plots.performance(table, "coverage")


def test_performance_never_joins_two_methods(results, ax):
    summary = results.summary(truth=0)
    js.plots.performance(summary, by="gamma", ax=ax)
    assert [list(bars.lines[0].get_xdata()) for bars in ax.containers] == [[10, 20, 40]] * 4
    assert (
        ax.get_legend().get_texts()[0].get_text() == "\N{GREEK SMALL LETTER GAMMA} = 0, first way"
    )
    by_hand = summary.query("gamma == 0").assign(way=lambda d: d["method"]).drop(columns="method")
    assert len(js.plots.performance(by_hand, ax=Figure().subplots()).containers) == 2
    with pytest.raises(js.InputError, match="which method"):
        js.plots.performance(by_hand.drop(columns="way"))
    across = js.plots.performance(summary, x="method", ax=Figure().subplots())
    assert {bars.lines[0].get_linestyle().lower() for bars in across.containers} == {"none"}


def test_lollipops_stand_on_the_ideal_value(results, ax):
    summary = results.summary(truth=0)
    js.plots.lollipop(summary, "coverage", ax=ax)
    stems = np.array([stem.get_segments()[0][:, 0] for stem in ax.collections])
    close(stems, np.c_[[0.95] * 12, summary["coverage"]])
    close(ax.lines[1].get_xdata(), summary["coverage"][0] - 1.96 * summary["coverage_mcse"][0])


def test_nested_loops_follow_the_order_asked_for(results, ax):
    summary = results.summary(truth=0)
    js.plots.nested_loop(summary, order=["gamma"], ax=ax)
    expected = summary.query("method == '$other'").sort_values(["gamma", "n"])["bias"]
    close(ax.patches[3].get_data().values, expected)
    assert [text.get_text() for text in ax.texts][1] == "Sample size: 10, 20, 40"


def test_a_zip_has_the_intervals_that_miss_on_top(results, ax):
    js.plots.zipper(results, truth=0, where={"n": 10, "gamma": 0, "method": "$other"}, ax=ax)
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    misses = (ends[:, 0] > 0) | (ends[:, 1] < 0)
    assert np.all(np.diff(1 * misses) >= 0)
    close(1 - misses.mean(), results.summary(truth=0)["coverage"][1])
    with pytest.raises(js.InputError, match="12 panels"):
        js.plots.zipper(results, truth=0, ax=ax)
