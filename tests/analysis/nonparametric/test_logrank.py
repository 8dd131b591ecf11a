"""The log-rank test."""

from itertools import combinations

import numpy as np

import jaxsurv as js
from tests.support import close


def test_fleming_harrington_weights_and_the_permutation_p_value():
    time, event = np.array([1, 2, 3, 4, 5, 6, 7, 8.0]), np.array([1, 1, 0, 1, 1, 1, 0, 1])

    def statistic(first):
        at_risk = 8 - np.arange(8)
        share = np.cumsum(first[::-1])[::-1] / at_risk
        before = np.append(1, np.cumprod(1 - event / at_risk)[:-1])
        weight = event * before * (1 - before) ** 0.5
        return (weight @ (first - share)) ** 2 / (weight**2 @ (share * (1 - share)))

    group = np.array([1, 1, 0, 1, 0, 1, 0, 0])
    data = {"t": time, "e": event, "g": group}
    test = js.logrank("Surv(t, e) ~ g", data, rho=1, gamma=0.5, permutations=4000, seed=3)
    close(test.statistic, statistic(group), 1e-12)
    every = [statistic(np.isin(range(8), chosen)) for chosen in combinations(range(8), 4)]
    exact = np.mean(np.array(every) >= test.statistic - 1e-9)
    assert abs(test.permutation_p_value - exact) < 4 * np.sqrt(exact * (1 - exact) / 4000)
