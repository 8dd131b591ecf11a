"""What the functions for many data sets share."""

import numpy as np
import pytest

import jaxsurv as js
from tests.support import python, regression_data


def test_a_batch_does_not_wait_for_pandas():
    code = (
        "import sys, jaxsurv as js; js.fit_many, js.cox_many, js.logrank_many, js.kaplan_meier_many"
    )
    assert python("-c", code + "; print('pandas' in sys.modules)").stdout == "False\n"


def test_a_negative_time_fails_its_replicate_alone():
    d = regression_data(3)
    time = np.array([d["time"], d["time"] - 1])
    for many, more in [
        (js.cox_many, d[["x"]]),
        (js.logrank_many, d["z"]),
        (js.kaplan_meier_many, None),
    ]:
        with pytest.warns(js.ConvergenceWarning, match="out-of-range"):
            assert many(time, d["status"], more).converged.tolist() == [True, False]
