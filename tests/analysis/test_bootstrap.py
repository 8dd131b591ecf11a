"""The bootstrap."""

import numpy as np
import pytest

import jaxsurv as js
from tests.support import close, dataset, regression_data


@pytest.mark.parametrize("cluster", [None, "id"])
def test_the_bootstrap_refits_its_resamples(cluster):
    d, formula = dataset("kidney"), "Surv(time, status) ~ age + sex"
    bootstrap = js.cox(formula, d, cluster=cluster).bootstrap(40, seed=7)
    rng = np.random.default_rng([7, 3])
    rows = (
        rng.integers(76, size=76)
        if cluster is None
        else (2 * rng.integers(38, size=38)[:, None] + [0, 1]).ravel()
    )
    close(bootstrap.replicates.iloc[3], js.cox(formula, d.iloc[rows]).params, 1e-8)
    assert bootstrap.failures == {}


def test_failed_bootstrap_replicates_are_counted():
    d = regression_data(1, 76).assign(
        z=lambda d: (d.index == d["time"].where(d["status"] == 1).sort_values().index[20]) * 1
    )
    with pytest.warns(js.ConvergenceWarning, match="of 40 replicates failed"):
        bootstrap = js.cox("Surv(time, status) ~ x + z", d).bootstrap(40)
    assert 0 < sum(bootstrap.failures.values()) == bootstrap.replicates["z"].isna().sum()
