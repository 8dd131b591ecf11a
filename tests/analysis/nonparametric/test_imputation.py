"""The transformations, the regressions built on them, and the bootstrap."""

import numpy as np
import pytest

import jaxsurv as js
from tests.support import close, regression_data

# Kaplan-Meier puts 1/5, 4/15 and 8/15 on 1, 3 and 6. Censoring has 1/4 and 3/8 on 2 and 4.
TIME, EVENT = [4, 1, 6, 3, 2], [0, 1, 1, 1, 0]
# With a uniform kernel of width 2.5: F(2) = 0.22, F(4) = 0.44, f(2) = 7/75, f(4) = 0.16, g = 1/8.
ON_PAPER = {
    "mean": [6, 1, 6, 3, 4.5],
    "buckley_james": [6, 1, 6, 3, 5],
    "ipcw": [0, 1, 16, 4, 0],
    "conditional_mean": [3.2 / 0.56, 1, 6, 3, 4 / 0.78],
    "density_ratio": [4 * 0.16 * 8 / 0.56, 1, 6, 3, 2 * 7 / 75 * 8 / 0.78],
    "pseudo": [6.5, 1, 6.5, 2, 5],
}


@pytest.mark.parametrize("method", ON_PAPER)
def test_a_case_worked_on_paper(method):
    close(js.impute(TIME, EVENT, method, kernel="uniform", bandwidth=2.5), ON_PAPER[method], 1e-12)


def area(time, event, tau):
    """The restricted mean, directly."""
    total, s, before = 0.0, 1.0, 0.0
    for t in np.unique(time[time < tau]):
        total, before = total + s * (t - before), t
        s *= 1 - np.sum(event[time == t]) / np.sum(time >= t)
    return total + s * (tau - before)


@pytest.mark.parametrize("seed", range(8))
def test_the_standard_methods_keep_the_kaplan_meier_mean(seed):
    d = regression_data(seed, 10 + 5 * seed, ties=seed % 2)
    time, event, n = d["time"].to_numpy(), d["status"].to_numpy(), len(d)
    for method in ("buckley_james", "ipcw", "pseudo"):
        close(js.impute(time, event, method).mean(), area(time, event, time.max()), 1e-12)
    for tau in (3.0, 12.0):
        without = [area(np.delete(time, i), np.delete(event, i), tau) for i in range(n)]
        expected = n * area(time, event, tau) - (n - 1) * np.array(without)
        close(js.impute(time, event, "pseudo", tau=tau), expected, 0, 1e-11)


def test_the_rules_for_ties_the_largest_time_and_a_zero_denominator():
    close(js.impute([2, 2, 3, 5], [1, 0, 1, 0], "mean"), [2, 4, 3, 5])
    close(js.impute([1, 5, 5], [1, 0, 0], "ipcw"), [1, 5, 5])
    assert np.isfinite(js.impute(TIME, EVENT, "density_ratio", bandwidth=1e-3)).all()


def test_the_bias_of_lees_mean_imputation():
    life, limit = np.random.default_rng(0).exponential(size=(2, 16_000))
    close(js.impute(np.minimum(life, limit), life <= limit, "mean").mean(), 0.75, 0, 0.025)
