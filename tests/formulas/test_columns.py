"""The answer does not depend on how a column is held, and new rows get their own predictions."""

import datetime
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxsurv as js
from tests.support import SMALL, close, dataset

TABLE = dataset("formula-table")
WIDTHS = ["int8", "uint8", "int16", "uint16", "int32", "uint32", "uint64", "float16", "float32"]
WIDTHS += ["Int8", "UInt16", "Float32", "int8[pyarrow]", "float[pyarrow]", object]
WHOLE = [lambda c, dtype=dtype: c.astype(dtype) for dtype in WIDTHS]
WHOLE += [
    lambda c: c.map(Decimal),
    lambda c: pl.Series(c.to_numpy("int8")),
    lambda c: pa.array(c, "uint8"),
]
WHOLE += [list, lambda c: np.ma.masked_array(c.to_numpy("int8"))]
CONDITIONS = [
    lambda c, dtype=dtype: (c > 0).astype(dtype)
    for dtype in (bool, "boolean", "bool[pyarrow]", object)
]
CONDITIONS += [lambda c: pl.Series(c.to_numpy() > 0), *WHOLE[:3]]
FRACTIONS = [
    lambda c, dtype=dtype: c.astype(dtype)
    for dtype in ("float32", "Float32", "Float64", "float[pyarrow]", object)
]
FRACTIONS += [
    lambda c: c.map(lambda v: pd.NA if pd.isna(v) else Decimal(str(v))),
    lambda c: pl.Series(c.to_numpy("float32"), nan_to_null=True),
]
TEXT = [
    lambda c, dtype=dtype: c.astype(dtype)
    for dtype in (object, "string", "category", "string[pyarrow]")
]
TEXT += [
    lambda c: pl.Series(list(c), dtype=pl.Categorical),
    lambda c: pa.array(list(c)),
    lambda c: np.array(list(c)),
]
HOLDERS = {"age": WHOLE, "stage": WHOLE, "e": CONDITIONS, "male": CONDITIONS, "arm": TEXT}
HOLDERS |= dict.fromkeys(("t", "relapse", "lambda"), FRACTIONS)
EVERYTHING = (
    "Surv(pmin(t, relapse, na.rm=TRUE), e & t <= 21.5) ~ I(age^2) + I(stage - age)"
    " + I((male + e) %% 2) + arm + factor(stage) + I(lambda > 1.24)"
    " + I(age * stage %% 2) + strata(male)"
)


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.sampled(2)
def test_every_way_of_holding_a_column(seed):
    rng, expected = np.random.default_rng(seed), js.cox(EVERYTHING, TABLE)
    held = {
        name: ways[(seed + k) % len(ways)](TABLE[name])
        for k, (name, ways) in enumerate(HOLDERS.items())
    }
    fit = js.cox(EVERYTHING, held)
    close(fit.params, expected.params, 1e-12)
    new = {name: ways[rng.integers(len(ways))](TABLE[name]) for name, ways in HOLDERS.items()}
    close(fit.survival([5.0], new), expected.survival([5.0]), 1e-12)


@pytest.mark.parametrize("table", [pl.DataFrame, pl.LazyFrame, pa.table])
def test_other_kinds_of_table(table):
    data = table({name: column.tolist() for name, column in SMALL.items()})
    close(
        js.cox("Surv(t, e) ~ age", data, weights="stage").params,
        js.cox("Surv(t, e) ~ age", SMALL, weights="stage").params,
    )


def test_narrow_whole_numbers_do_not_wrap():
    close(
        js.cox("Surv(t, e) ~ age + I(age^2)", SMALL.astype("int8")).params, [-0.1477, 0.00158], 4e-3
    )
    with pytest.raises(js.InputError, match="a time cannot be negative"):
        js.kaplan_meier("Surv(t - stage - 1, e) ~ 1", SMALL.astype("uint8"))


def test_levels_are_matched_by_value():
    def survival(terms, table, new):
        return js.cox(f"Surv(t, e) ~ {terms}", table).survival([8], new)["estimate"]

    close(
        survival("stage", SMALL.astype({"stage": "category"}), {"stage": [1, 2, 3]}),
        [0.664, 0.700, 0.349],
        0,
        5e-4,
    )
    close(survival("C(male)", SMALL, {"male": [False, True]}), [0.5871, 0.5939], 0, 5e-5)
    close(
        survival("C(male)", SMALL.astype({"male": bool}), {"male": [0.0, 1.0]}),
        [0.5871, 0.5939],
        0,
        5e-5,
    )


def test_the_order_of_levels_is_kept():
    codes, levels = SMALL["male"].to_numpy(), ["placebo", "drug"]
    dictionary = pa.DictionaryArray.from_arrays(codes, levels, ordered=True)
    for arm in (
        pl.Series([levels[k] for k in codes], dtype=pl.Enum(levels)),
        dictionary,
        pd.arrays.ArrowExtensionArray(dictionary),
    ):
        assert list(js.cox("Surv(t, e) ~ arm", {**SMALL, "arm": arm}).params.index) == [
            "arm[T.drug]"
        ]


def test_labels_that_look_alike_lose_no_row():
    for groups in (pd.Series([1, "1", 2, "2"] * 3), pd.Categorical([1, "1", 2, "2"] * 3)):
        assert js.kaplan_meier("Surv(t, e) ~ g", SMALL.assign(g=groups)).summary()[
            "n"
        ].tolist() == [6, 6]
    with pytest.raises(js.InputError, match="two different groups"):
        js.kaplan_meier(
            "Surv(t) ~ a + b", {"t": [1, 2], "a": ["x, b=y", "x"], "b": ["z", "y, b=z"]}
        )


def test_float32_times_are_the_decimals_that_were_typed():
    time, at = np.float32([0.1, 0.2, 0.3, 0.6, 0.7, 1.2]), [0.1, 0.3, 0.6]
    for times in (at, np.float32(at)):
        close(
            js.kaplan_meier("Surv(t) ~ 1", {"t": time}).survival(times)["estimate"],
            [5 / 6, 1 / 2, 1 / 3],
        )
    close(js.kaplan_meier_many(time[None], np.ones(6), at).survival, [[5 / 6, 1 / 2, 1 / 3]])


def test_conditions_with_a_blank_are_numbers():
    d = SMALL.assign(flag=[None, *(SMALL["male"][1:] > 0)], dose=[pd.NA, *SMALL["age"][1:]])
    fit = js.cox("Surv(t, e) ~ flag + I(dose / 2)", d, missing="drop")
    close(fit.params, js.cox("Surv(t, e) ~ male + I(age / 2)", SMALL[1:]).params)


START = pd.Series(pd.Timestamp("2020-03-01", tz="Europe/Paris") + pd.to_timedelta(TABLE.index, "D"))
RICH = TABLE.assign(
    grade=pd.Categorical.from_codes(TABLE["stage"] - 1, ["low", "mid", "high"], ordered=True),
    band=pd.cut(TABLE["age"], [0, 50, 70, 100]),
    kind=TABLE["stage"].astype("category"),
    wait=pd.to_timedelta(TABLE["lambda"], "D"),
    start=START,
    end=START + pd.to_timedelta(TABLE["t"], "D"),
    born=[datetime.date(2020 - age, 1, 1) for age in TABLE["age"]],
)
LEARNING = [
    "I(age - np.mean(age)) + I(lambda / lambda.std()) + I(age > np.quantile(age, 0.4))",
    "I(grade > 'low') + band + offset(lambda - mean(lambda))",
    "kind + as.numeric(factor(arm)) + I(age - mean(age[male == 1]))",
    "cut(age, quantile(age, 0:3/3), include.lowest=TRUE) + cut(lambda, 2)",
    "relevel(factor(arm), 'placebo') + cr(wait, df=3, constraints='center')",
    "poly(age, 2) + ns(lambda, 2) + interaction(male, smoker) + strata(age > median(age))",
    "bs(age, df=4) + scale(t %% 1) + C(arm, Sum) + lambda:strata(male)",
    "wait + I((as.Date('2020-01-01') - born) / 365.25)",
    "I(start - min(start)) + I((end).dt.hour > 11)",
    "ifelse(is.na(relapse), median(relapse, na.rm=TRUE), relapse) + as.numeric(grade)",
]


@pytest.mark.parametrize("terms", LEARNING)
@pytest.mark.sampled(2)
def test_any_rows_get_their_own_predictions_before_and_after_saving(terms, tmp_path):
    model = js.cox if "strata" in terms else lambda *args: js.fit(*args, "weibull")
    fit, rng = model(f"Surv(end - start, e) ~ {terms}", RICH), np.random.default_rng(0)
    fit.save(tmp_path / "fit")
    whole = fit.survival([6.0]).iloc[:, 1:].to_numpy()
    for again in (fit, js.load(tmp_path / "fit", trust=True), pickle.loads(pickle.dumps(fit))):
        for size in (1, 1, 2, 9, 60):
            rows = rng.choice(60, size)
            close(again.survival([6.0], RICH.iloc[rows]).iloc[:, 1:], whole[rows], 1e-9)


def test_a_spline_warns_beyond_its_data():
    fit = js.cox("Surv(t, e) ~ bs(age, df=4)", SMALL)
    with pytest.warns(UserWarning, match="outside 38 to 82"):
        assert 0 <= fit.survival([8], {"age": [83]})["estimate"][0] < 1


def test_a_term_that_looks_across_rows_is_not_predicted():
    with pytest.raises(js.InputError, match="depends on the other rows"):
        js.cox("Surv(t, e) ~ age.rank()", SMALL).survival([8], {"age": [61]})
