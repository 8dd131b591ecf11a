"""Old coefficients are never paired with a new design."""

import json
import pickle
import warnings

import pytest

import jaxsurv as js
from tests.released.first_meaning import FAULTY, MISREAD, SOUND, predictions
from tests.support import close

EXPECTED = json.loads((MISREAD / "predictions.json").read_text())


@pytest.mark.parametrize("name", FAULTY | SOUND)
def test_a_fit_predicts_as_it_did_and_warns_if_its_formula_was_misread(name, tmp_path):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fits = [
            js.load(MISREAD / f"{name}.jaxsurv"),
            pickle.loads((MISREAD / f"{name}.pickle").read_bytes()),
        ]
        fits[0].save(tmp_path / "again")
        fits += [js.load(tmp_path / "again"), pickle.loads(pickle.dumps(fits[1]))]
    assert ["Fit it again" in str(warning.message) for warning in caught] == [True] * 4 * (
        name in FAULTY
    )
    for fit in fits:
        close(predictions(fit), EXPECTED[name], 1e-6 if name == "float32" else 1e-10)
