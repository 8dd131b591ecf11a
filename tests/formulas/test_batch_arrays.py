"""The plain arrays of the batched functions."""

import numpy as np
import pandas as pd
import pytest

from jaxsurv.errors import InputError
from jaxsurv.formulas.batch_arrays import batch_arrays, label_codes


def test_the_first_array_of_a_batch_sets_its_shape():
    y = np.ones((2, 3))
    arrays = batch_arrays(y=y, x=np.arange(3), weights=None)
    assert {name: array.shape for name, array in arrays.items()} == {"y": (2, 3), "x": (2, 3, 1)}
    assert list(batch_arrays(y, event=y)) == ["time", "event"]
    with pytest.raises(InputError, match=r"y must have shape \(replicates, n\)"):
        batch_arrays(y=y[0], x=y)
    with pytest.raises(InputError, match="time must be an array of numbers"):
        batch_arrays(None, event=y)


@pytest.mark.parametrize("gap", [None, np.nan, pd.NA])
def test_a_missing_label_in_a_batch_is_refused(gap):
    for labels in (["a", gap, "b"], [1.0, gap, 2.0]):
        with pytest.raises(InputError, match="strata holds a missing value"):
            label_codes(np.array(labels, object))
