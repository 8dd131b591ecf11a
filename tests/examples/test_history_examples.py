"""The examples that draw histories give the right numbers, and run wholly in lanes."""

import runpy

import numpy as np
import pytest
from scipy import optimize

from tests.support import ROOT

pytestmark = pytest.mark.thorough

# Each mean and its Monte Carlo error, as `Rscript bench/illness_death.R` prints them. Under each
# hazard ratio: the power for progression, that at each look, and two dates.
FROM_R = [
    *[(0.0202, 0.0020), (0.0010, 0.0004), (0.0014, 0.0005), (0.0016, 0.0006)],
    *[(18.6445, 0.0089), (34.7725, 0.0139)],
    *[(0.8870, 0.0045), (0.2024, 0.0057), (0.3774, 0.0069), (0.2050, 0.0057)],
    *[(20.1216, 0.0093), (37.3829, 0.0159)],
]


def results_of(script):
    results = runpy.run_path(str(ROOT / "examples" / script), run_name="__main__")["results"]
    assert results.info["backends"] == ["lanes"]
    assert results.failures().empty
    return results


def test_the_illness_death_trial_agrees_with_a_loop_in_r(capsys):
    means = results_of("illness_death.py").means()
    assert "os[2]" in capsys.readouterr().out
    expected, error = np.transpose(FROM_R)
    np.testing.assert_array_less(
        np.abs(means["mean"] - expected), 4 * np.hypot(means["mean_mcse"], error)
    )
    null = means[means["hazard_ratio"] == 1].set_index("output")
    assert abs(null["mean"]["pfs"] - 0.025) < 3 * null["mean_mcse"]["pfs"]


def limit_of_cox(switching, method):
    """The root of the expected Cox score, from the closed forms of each group's occupancy."""
    t = (np.arange(3600) + 0.5) / 100

    def stable(ratio):
        return np.exp(-(0.1 + 0.02 * ratio) * t)

    def progressed(before, after):
        return (
            0.1
            * (np.exp(-0.08 * after * t) - stable(before))
            / (0.1 + 0.02 * before - 0.08 * after)
        )

    # The arm, the treatment, the state, the share at risk, and the hazard of death.
    groups = [
        (0, 0, 0, stable(1), 0.02),
        (1, 1, 0, stable(0.6), 0.012),
        (0, 0, 1, (1 - switching) * progressed(1, 1), 0.08),
        (0, 1, 1, switching * progressed(1, 0.6), 0.048),
        (1, 1, 1, progressed(0.6, 0.6), 0.048),
    ]
    arm, treated, state, at_risk, hazard = map(np.array, zip(*groups, strict=True))
    x = treated if method.startswith("As treated") else arm
    if method == "Censored at the switch":
        at_risk = at_risk * (arm == treated)[:, None]
    strata = [state == 0, state == 1] if "by state" in method else [state >= 0]

    def score(beta):
        total = 0
        for rows in strata:
            risk = at_risk[rows] * np.exp(beta * x[rows, None])
            mean_x = x[rows] @ risk / risk.sum(axis=0)
            total += np.sum((x[rows, None] - mean_x) * at_risk[rows] * hazard[rows, None])
        return total

    return optimize.brentq(score, -2, 2)


def test_the_bias_from_switching_is_that_of_each_models_limit(capsys):
    summary = results_of("switching.py").summary(truth=np.log(0.6))
    assert "Censored at the switch" in capsys.readouterr().out
    assert len(summary) == 12
    limits = [limit_of_cox(row.switching, row.method) for row in summary.itertuples()]
    np.testing.assert_array_less(np.abs(summary["mean"] - limits), 4 * summary["bias_mcse"])
    most = summary[summary["switching"] == 0.6].set_index("method")
    assert (most["bias"].drop("As treated, by state") > 0.2).all()
    sound = most.loc["As treated, by state"]
    assert abs(sound["coverage"] - 0.95) < 3 * sound["coverage_mcse"]
