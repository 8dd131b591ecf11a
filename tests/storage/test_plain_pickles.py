"""A pickle holds plain arrays, so it opens whatever pandas and pyarrow the reader has."""

import copy
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import jaxsurv as js
from jaxsurv.storage.plain_tables import from_plain, to_plain
from tests.support import SMALL, python

PICKLES = sorted((Path(__file__).parent.parent / "released").glob("*samples/*.pickle"))


def libraries_named(value):
    words = {str(word) for _, word, _ in pickletools.genops(pickle.dumps(value))}
    return {word.partition(".")[0] for word in words} & {"pandas", "pyarrow"}


@pytest.mark.parametrize("path", PICKLES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_no_kind_of_result_names_pandas_or_pyarrow(path):
    result = pickle.loads(path.read_bytes())
    assert libraries_named(result) == set()
    assert repr(copy.copy(result)) == repr(result)


COLUMNS = pd.DataFrame(
    {
        "float": [1.5, np.nan, 3],
        "text": ["a", None, "None"],
        "string": pd.array(["a", None, "c"], "string[pyarrow]"),
        "objects": pd.Series([1, "a", (2, 3)], dtype=object),
        "text as objects": pd.Series(["a", "b", None], dtype=object),
        "nullable": pd.array([1, None, 2**60 + 1], "Int64"),
        "flags": pd.array([True, None, False], "boolean"),
        "ordered": pd.Categorical(["low", "high", None], ["low", "middle", "high"], ordered=True),
        "bins": pd.cut([1, 2, 5], [0, 2, 6]),
        "zoned": pd.date_range("2020-03-28", periods=3, tz="Europe/Oslo"),
        "days": pd.to_timedelta([1, 2, None], "D"),
        "months": pd.period_range("2020-01", periods=3, freq="M"),
    }
)


@pytest.mark.parametrize(
    "table",
    [
        COLUMNS,
        COLUMNS.iloc[:0],
        COLUMNS.set_index("text"),
        COLUMNS.set_index(["ordered", "zoned"]),
        COLUMNS.iloc[[0, 0], [1, 1]],
        pd.DataFrame(),
    ],
)
def test_a_table_comes_back_as_it_was(table):
    back = from_plain(pickle.loads(pickle.dumps(to_plain(table))))
    pd.testing.assert_frame_equal(back, table, check_exact=True, check_freq=False)
    for _, column in table.items():
        pd.testing.assert_series_equal(from_plain(to_plain(column)), column, check_freq=False)


def test_an_arrow_column_keeps_its_values():
    column = pd.Series([1, None, 3], dtype=pd.ArrowDtype(pa.int64()))
    assert libraries_named(to_plain(column)) == set()
    assert from_plain(to_plain(column)).tolist() == [1, pd.NA, 3]


WITHOUT_PYARROW = """
import pickle, sys
sys.modules["pyarrow"] = None
for result in pickle.load(open(sys.argv[1], "rb")):
    print(result)
"""


@pytest.mark.thorough
def test_results_open_where_pyarrow_is_not_installed(tmp_path):
    table = SMALL.assign(sex=np.where(SMALL["male"], "man", "woman")).rename(index=str)
    results = [call("Surv(t, e) ~ sex", table) for call in (js.cox, js.kaplan_meier, js.logrank)]
    (tmp_path / "results.pickle").write_bytes(pickle.dumps(results))
    run = python("-c", WITHOUT_PYARROW, tmp_path / "results.pickle")
    assert run.stdout == "".join(f"{result}\n" for result in results), run.stderr
