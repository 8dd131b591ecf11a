"""Comparing methods, and two published studies."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import ROOT, close

Z = 1.959963984540054


def trial(key, mu):
    a, b, u = jax.random.normal(key, (3,))
    return {
        "plain": {"estimate": mu + a, "se": 1 + 0.1 * a},
        "better": {"estimate": mu + 0.3 + 0.6 * a + 0.3 * b**3 / 4, "se": 0.5, "converged": u < 2},
        "test": {"p_value": jax.scipy.stats.norm.sf(mu + a)},
    }


def test_a_row_for_each_cell_and_method_against_direct_formulas():
    results = js.simulate(trial, {"mu": [0.0, 2.0]}, 5000, seed=1)
    summary, rows = results.summary(truth="mu"), results.replicates.query("mu == 2")
    assert summary["method"].tolist() == ["plain", "better", "test"] * 2
    row, both = summary.iloc[4], rows[rows["better.converged"]]
    own, other = both["better.estimate"], both["plain.estimate"]
    assert summary["failures"][3:].tolist() == [0, 5000 - len(both), 0]
    expected = {
        "relative_precision": 100 * (other.var() / own.var() - 1),
        "model_se_error": 100 * (0.5 / own.std() - 1),
        "bias_eliminated_coverage": np.mean(np.abs(own - own.mean()) <= Z / 2),
        "width": Z,
        "power_difference": np.mean(own.abs() > Z / 2)
        - np.mean(other.abs() > Z * both["plain.se"]),
    }
    close(row[list(expected)], list(expected.values()), 1e-9)
    assert summary.iloc[5][["bias", "coverage"]].isna().all()
    assert results.summary(truth="mu", reference="better")["relative_precision"][4] == 0
    aims = results.summary(truth={"plain": "mu", "better": [0.3, 2.3]})
    assert np.isnan(aims["relative_precision"][1])
    assert abs(aims["bias"][4]) < 4 * aims["bias_mcse"][4]

    streamed = js.simulate(
        trial, {"mu": [0.0, 2.0]}, 5000, 1, summary_only={"truth": "mu"}, chunk_size=8
    )
    kept = summary.drop(columns=summary.filter(like="bias_eliminated"))
    pd.testing.assert_frame_equal(streamed.summary().drop(columns="output"), kept, atol=1e-6)
    alone = results.summary("plain.estimate", "mu", se="plain.se", full=True)
    close(alone["model_se_error"], summary["model_se_error"][::3], 1e-12)
    for options, message in [({"reference": "best"}, "Unknown method"), ({"se": "sd"}, "plain.sd")]:
        with pytest.raises(js.InputError, match=message):
            results.summary(**options)


def test_monte_carlo_errors_match_the_spread_between_independent_studies():
    grid = {"study": np.arange(300.0)}
    summary = js.simulate(lambda key, study: trial(key, 1.0), grid, 500).summary(truth=1.0)
    for method, measure in [
        ("better", "relative_precision"),
        ("better", "model_se_error"),
        ("plain", "model_se_error"),
        ("better", "power_difference"),
        ("plain", "width"),
    ]:
        rows = summary[summary["method"] == method]
        close(np.sqrt(np.mean(rows[f"{measure}_mcse"] ** 2)), rows[measure].std(), 0.15)


def test_the_replicates_needed_give_the_error_asked_for():
    def one(key):
        return {"estimate": 2 * jax.random.normal(key), "se": jnp.array(2.0)}

    pilot = js.simulate(one, replicates=2000).summary(truth=0)
    close(js.replicates_needed(pilot, bias=0.01), 2**2 / 0.01**2, 0.1)
    close(js.replicates_needed(pilot, bias=0.1, coverage=0.005), 0.95 * 0.05 / 0.005**2, 0.3)


def script(name, capsys, replicates=None):
    source, scope = (ROOT / "bench" / name).read_text(), {}
    exec(source.replace("100_000", str(replicates)), scope)
    capsys.readouterr()
    return scope


def test_morris_white_and_crowthers_study(capsys):
    summary = script("morris.py", capsys)["summary"]
    published = {
        "bias": [-0.003, -0.003, -0.002, 0.049, 0.005, 0.006],
        "empirical_se": [0.209, 0.209, 0.209, 0.138, 0.152, 0.151],
        "model_se": [0.208, 0.208, 0.208, 0.154, 0.154, 0.154],
        "coverage": [0.954, 0.954, 0.954, 0.960, 0.956, 0.958],
    }
    for measure, values in published.items():  # their errors are as large as ours, and rounded
        assert np.all(
            np.abs(summary[measure] - values) < 3 * 2**0.5 * summary[f"{measure}_mcse"] + 5e-4
        )


def test_a_trial_with_three_looks_against_rpact(capsys):
    scope = script("looks.py", capsys, 10_000)
    means = scope["means"]
    assert np.all(np.abs(means["mean"] - [0.104, 0.379, 0.372]) < 3 * 2**0.5 * means["mean_mcse"])

    def dates(key):
        subjects = js.recruit(key, 500, scope["TRUTHS"], scope["DESIGN"])
        return {"date": [subjects.look(events=events).date for events in scope["EVENTS"]]}

    close(js.simulate(dates, replicates=2000).means()["mean"], [23.8, 30.8, 39.9], 0, 0.15)
