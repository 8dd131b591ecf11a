"""Buckley and James's regression, and Koul, Susarla and Van Ryzin's."""

import numpy as np

import jaxsurv as js
from tests.support import close, regression_data


def test_regressions_against_direct_numpy():
    d = regression_data(8)
    y, died, x = (
        np.log(d["time"].to_numpy()),
        d["status"].to_numpy() == 1,
        np.c_[np.ones(120), d["x"]],
    )

    def solve(values):
        return np.linalg.lstsq(x, values, rcond=None)[0]

    def steps(values, flags):
        order = np.argsort(values)
        return order, np.cumprod(1 - flags[order] / np.arange(120, 0, -1))

    order, uncensored = steps(y, ~died)
    weights = np.empty(120)
    weights[order] = (died | (y == y.max()))[order] / np.append(1, uncensored[:-1])
    koul = js.linear_regression("Surv(time, status) ~ x", d, "ipcw", replicates=20)
    close(koul.params, solve(weights * y), 1e-10)

    path = [solve(y)]
    for _ in range(200):
        r = y - x @ path[-1]
        known = died | (r == r.max())
        order, s = steps(r, known)
        jumps, later = -np.diff(s, prepend=1), r[order] > r[:, None]
        expected = later @ (jumps * r[order]) / np.maximum(later @ jumps, 1e-300)
        path.append(solve(y - r + np.where(known, r, expected)))
    fit = js.linear_regression("Surv(time, status) ~ x", d, replicates=100)
    close(fit.params, np.mean(path[-120:], axis=0), 1e-7)
    assert abs(fit.params["x"] - 0.4) < 3 * fit.summary().loc["x", "se"] < 0.4
