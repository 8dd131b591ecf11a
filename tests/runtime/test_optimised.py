"""In the other tests XLA does not optimise. This one runs the XLA code that users get."""

import json

import numpy as np
import pytest

from tests.support import close, python, reference

CODE = """
import json, numpy as np, jaxsurv as js
from tests.support import dataset
heart, lung = js.datasets.stanford_heart(), dataset("lung")
def batch(d, columns): return np.tile(d["time"], (40, 1)), d["status"], d[columns]
fits = js.fit_many(*batch(heart, ["age"])), js.cox_many(*batch(lung, ["age", "sex", "ph.ecog"]))
print(json.dumps([[fit.params.tolist(), fit.se_sandwich.tolist()] for fit in fits]))
"""


@pytest.mark.thorough
def test_optimised_batches_give_the_reference_answers():
    done = python("-c", CODE, env={"XLA_FLAGS": "", "JAXSURV_BACKEND": "xla"})
    assert done.returncode == 0, done.stderr
    (boxcox, cox), heart, lung = (
        json.loads(done.stdout),
        reference("stanford-heart")["age"],
        reference("r")["cox"][0],
    )
    close(boxcox, [[heart["params"]] * 40, [heart["se_sandwich"]] * 40])
    close(cox, [[lung["params"]] * 40, [np.sqrt(np.diag(lung["cov_sandwich"]))] * 40])
