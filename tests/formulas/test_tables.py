"""Formulas, and the tables that people bring."""

import random

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxsurv as js
from jaxsurv.formulas.parsing import parse
from jaxsurv.formulas.trust import risky_word
from tests.support import close, regression_data

XZ = "Surv(time, status) ~ x + z"
D = regression_data(9)
ARMS = D.assign(arm=np.array(["a", "b", "c"])[D.index % 3])


def params(formula=XZ, data=D, **options):
    return js.cox(formula, data, **options).params.to_numpy()


@pytest.mark.parametrize(
    "data",
    [
        D.astype({"status": bool}),
        D.assign(status=np.where(D["status"], "TRUE", "false ")),
        D.convert_dtypes(),
        D.astype(object),
        D.assign(unused=np.nan),
        D.rename(columns={"time": " Time", "x": "X"}),
        D.to_dict("list"),
        D.to_records(),
        pl.DataFrame(D.to_dict("list")),
    ],
    ids=range(9),
)
def test_the_same_data_in_another_form(data):
    close(params(data=data), params(), 1e-12)


@pytest.mark.parametrize(
    ("codes", "shown"),
    [([1, 2], "status == 2"), (["alive", "dead"], "status == 'dead'"), ([0, 2], "status == 2")],
)
def test_other_event_codes_are_never_guessed(codes, shown):
    d = D.assign(status=np.array(codes)[D["status"]])
    if codes == [0, 2]:
        d.loc[d.index[d["status"] == 0][:5], "status"] = 1
    with pytest.raises(js.InputError, match=rf"Surv\(time, {shown}\)"):
        params(data=d)
    close(params(f"Surv(time, {shown}) ~ x + z", d), params(), 1e-12)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("time", -1.0, "'time' is -1.0 in row 4"),
        ("time", np.inf, "'time' is inf in row 4"),
        ("x", np.inf, "'x' is inf in row 4"),
        ("x", np.nan, "'x' is missing in row 4"),
        ("status", np.nan, "'status' is missing in row 4"),
        ("time", "12 days", "'time' is '12 days' in row 4"),
        ("x", "<5", "'x' looks numeric.*'<5' in row 4"),
    ],
)
def test_a_bad_cell_is_named(column, value, message):
    d = D.astype({column: object})
    d.loc[4, column] = value
    with pytest.raises(js.InputError, match=message):
        params(data=d)


def test_missing_rows_are_dropped_and_counted_on_request():
    d = D.assign(status=(D["status"] + 1).where(D.index != 4), x=D["x"].where(D.index != 9))
    fit = js.cox("Surv(time, status == 2) ~ x + z", d, missing="drop")
    assert (fit.n, fit.dropped) == (118, 2)
    assert "dropped for missing values = 2" in str(fit)
    close(fit.params, params(data=D.drop([4, 9])), 1e-12)


def test_weights_stay_with_their_rows():
    d = D.assign(w=1 + D.index % 4)
    expected, shuffled = params(data=d, weights="w"), d.sample(frac=1, random_state=0)
    repeated = shuffled.set_axis(np.arange(120) % 5)
    for data, weights in [
        (shuffled, d["w"]),
        (repeated, repeated["w"]),
        (repeated, repeated["w"].to_numpy()),
    ]:
        close(params("Surv(time, status) ~ x + C(z)", data, weights=weights), expected, 1e-10)
    with pytest.raises(js.InputError, match="index"):
        params(data=d, weights=repeated["w"])
    with pytest.raises(js.InputError, match=r"'w' is -1\.0 in row 0"):
        params(data=d.assign(w=d["w"] - 2), weights="w")


@pytest.mark.parametrize("kind", [str, "category"])
def test_predicting_one_level_and_an_unseen_one(kind):
    d = ARMS.astype({"arm": kind})
    fit = js.cox("Surv(time, status) ~ arm * center(x)", d)
    batch = fit.survival([2], d[:3])
    close(fit.survival([2], d[2:3]).iloc[0, 1:], batch.iloc[2, 1:], 1e-12)
    assert fit.test("arm").df == 2
    with pytest.raises(js.InputError, match="'arm' is 'd' in row 0"):
        fit.survival([2], {"arm": ["d"], "x": [0]})


def test_names_with_spaces_dots_and_accents_and_durations_from_dates():
    start = pd.Timestamp("2020-01-01")
    d = D.rename(columns={"x": "âge (ans)", "z": "ph.ecog"})
    d = d.assign(start=start, end=start + pd.to_timedelta(d["time"], "D"))
    fit = js.cox("Surv(end - start, status) ~ I(`âge (ans)`^1) + ph.ecog", d)
    close(fit.params, params(), 1e-10)
    assert fit.params.index[1] == "ph.ecog"


def test_text_from_a_table_is_escaped_and_never_run():
    d = D.assign(g=np.where(D["z"], "<script>1/0</script>", "0 + exit()"))
    for analysis in (js.cox, js.kaplan_meier, js.logrank):
        html = analysis("Surv(time, status) ~ g", d)._repr_html_()
        assert "<script>" not in html
        assert "&lt;script&gt;" in html
    with pytest.raises(js.InputError, match="two underscores"):
        js.cox("Surv(time, status) ~ g", d.replace("0 + exit()", "__a"))


def test_labels_that_differ_only_in_case_are_pointed_out():
    with pytest.warns(UserWarning, match="both 'a' and 'A'"):
        js.kaplan_meier("Surv(t) ~ g", {"t": [1, 2, 3], "g": ["a", "A", "b"]})


def test_an_identifier_as_a_factor_is_refused():
    d = pd.DataFrame({"t": np.arange(1, 100_001), "id": [f"P{i}" for i in range(100_000)]})
    for analysis, terms in [(js.fit, "id"), (js.cox, "C(t)"), (js.kaplan_meier, "id")]:
        with pytest.raises(js.InputError, match="100,000"):
            analysis(f"Surv(t) ~ {terms}", d)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.fit("Surv(time, statu) ~ x", D), "Did you mean 'status'"),
        (lambda: js.fit("time ~ x", D), "must be Surv"),
        (lambda: js.fit("Surv(time, status)", D), "exactly one ~"),
        (lambda: js.fit(XZ, D, "weibul"), "Did you mean 'weibull'"),
        (lambda: js.fit(XZ, D, fixed={"lamda": 0}), "Did you mean 'lambda'"),
        (lambda: js.fit(XZ, D, fixed={"sigma": -1}), "positive"),
        (lambda: js.fit(XZ + " + strata(z)", D, "gompertz"), "its own sigma"),
        (lambda: js.fit("Surv(time, status) ~ log(x)", D), r"'log\(x\)' is missing in row"),
        (lambda: js.fit("Surv(time, status) ~ nope(x)", D), "nope"),
        (
            lambda: js.fit("Surv(time, status) ~ sigma", D.assign(sigma=D["x"])),
            "column and a parameter",
        ),
        (lambda: js.fit(XZ, D[:0]), "no rows"),
        (lambda: js.fit(XZ, "file.csv"), "read_table"),
        (lambda: js.cox("Surv(time, time, status) ~ x", D), "must come before"),
        (lambda: js.cox(XZ, D).survival([1], level=95), "level"),
        (lambda: js.logrank("Surv(time, status) ~ 1", D), "two groups"),
        (lambda: js.impute([1, 2], [1]), "'event' has 1 values"),
        (lambda: js.concordance([1, 2], [1, 1]), "exactly one"),
        (lambda: js.fit_many(np.ones(5), np.ones(5)), "replicates, n"),
        (lambda: js.fit_many(np.ones((2, 5)), np.full((2, 5), 2)), "events must be 0/1"),
    ],
)
def test_mistakes_get_a_clear_error(call, message):
    with pytest.raises(js.InputError, match=message):
        call()


def test_the_parser_keeps_any_quoted_name():
    rng = random.Random(0)
    for _ in range(300):
        names = list(
            {"".join(rng.choices("ab ~+(),='\"^é한$.1", k=rng.randint(1, 8))) for _ in range(9)}
        )[:4]
        gap = rng.choice(["", " ", "\n "])
        formula = parse(
            "Surv({4}`{0}`,{4}event = `{1}`){4}~`{2}`{4}+ strata(`{3}`)".format(*names, gap)
        )
        parts = formula.outcome.time, formula.outcome.event, *formula.terms, *formula.strata
        assert [formula.shown(part) for part in parts] == names


def test_mangled_formulas_fail_only_with_input_errors():
    from jaxsurv.formulas.design import make_design
    from jaxsurv.formulas.model_frame import model_frame

    rng, outcomes = random.Random(1), set()
    for _ in range(500):
        text = list("Surv(time, status == 1) ~ log(time) * arm + strata(z)")
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(len(text))
            text[at : at + rng.randint(0, 3)] = rng.choice(["", *"()~+,`'=.:|{ 1x-"])
        try:
            outcomes.add(make_design(model_frame("".join(text), ARMS)).x.shape[1])
        except js.InputError:
            outcomes.add("refused")
    assert outcomes == {120, "refused"}


def test_only_plain_formulas_count_as_harmless():
    assert (
        risky_word("Surv(a, b == 'dead') ~ bs(`c d`, df=4) + C(e, Treatment('x')) + I(f > .5)")
        is None
    )
    for code in (
        "open('f')",
        "x.to_pickle('f')",
        "np.load('f')",
        "I(x).T",
        "I(f'{1}')",
        "I(x #'\n.T #')",
        "I(x) .`y`",
    ):
        assert risky_word(f"Surv(t) ~ {code}"), code
