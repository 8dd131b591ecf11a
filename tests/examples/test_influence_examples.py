"""The examples of ``core.influence`` run wholly in lanes, and their intervals cover."""

import runpy

import numpy as np
import pytest
from scipy.integrate import dblquad

from tests.support import ROOT, close

pytestmark = pytest.mark.thorough


def run(name, label):
    script = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert script["results"].info["backends"] == ["lanes"]
    assert not script["summary"]["failures"].any()
    return script, script["summary"].set_index(label)


def test_estimated_propensity_weights_cover_and_the_usual_error_is_too_large():
    _, summary = run("propensity_weights", "method")
    assert 0.93 <= summary.loc["Influence", "coverage"] <= 0.97
    assert summary.loc["Weights taken as known", "coverage"] > 0.98


def test_the_doubly_robust_difference_survives_either_model_being_wrong():
    script, summary = run("doubly_robust", "wrong")

    def gap_in_survival(t, z):
        rate = 0.1 * np.exp(0.7 * z)
        return (np.exp(-t * rate * np.exp(-0.5)) - np.exp(-t * rate)) / 4

    close(script["truth"], dblquad(gap_in_survival, -2, 2, 0, 8)[0], 1e-5)
    assert summary.loc[["neither", "propensity", "outcome"], "coverage"].between(0.93, 0.97).all()
    assert summary.loc["both", "coverage"] < 0.5
