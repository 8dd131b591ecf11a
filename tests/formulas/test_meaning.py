"""A formula means what it does in R."""

import random
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.formulas import tokens
from jaxsurv.formulas.design import make_design
from jaxsurv.formulas.model_frame import model_frame
from tests.support import SMALL, close, dataset, reference

TABLE = dataset("formula-table")


def assert_as_in_r(case, **options):
    fit = js.cox(case["formula"], TABLE, **options)
    assert (fit.n, fit.events) == (case["n"], case["events"]), case["formula"]
    try:
        close(fit.loglik, case["loglik"], 1e-8)
        close(fit.params, case["params"], 1e-6, 1e-11)
    except AssertionError as failure:
        failure.add_note(case["formula"])
        raise


@pytest.mark.parametrize("case", reference("formulas"), ids=lambda case: case["formula"])
def test_formulas_as_r_users_type_them(case):
    assert_as_in_r(case)


@pytest.mark.parametrize("part", range(8))
@pytest.mark.filterwarnings("ignore:.*complete rows are dropped")
@pytest.mark.thorough
def test_formulas_drawn_from_the_grammar(part):
    for case in reference("generated-formulas")[part::8]:
        assert_as_in_r(case, missing="drop")


def x_of(terms, table=SMALL, **options):
    return make_design(model_frame(f"Surv(t, e) ~ {terms}", table, **options)).x


def test_conditions_add_up_and_bind_looser_than_comparisons():
    assert js.cox("Surv(pmin(t, 10), e & t <= 10) ~ age", SMALL).events == 6
    close(js.cox("Surv(t, e) ~ I((age > 60) + (male == 1))", SMALL).params, [0.2276], 0, 5e-5)
    close(
        x_of("pmin(t, age / 6, 4 * stage)"),
        [np.min([SMALL["t"], SMALL["age"] / 6, 4 * SMALL["stage"]], 0)],
    )
    close(x_of("age > 60"), x_of("(age > 60)"))


@pytest.mark.parametrize("end", ["30", "to=90"])
def test_seq_takes_a_step_and_a_length(end):
    close(x_of(f"cut(age, seq({end}, by=20, length.out=4))"), x_of("cut(age, c(30, 50, 70, 90))"))


def test_a_row_goes_only_if_a_result_is_missing():
    d = SMALL.assign(a=SMALL["age"].where(SMALL.index > 2))
    for terms, rows in [
        ("ifelse(is.na(a), t, a)", 12),
        ("I(a > 0 | t > 0)", 12),
        ("I(a - mean(a))", 9),
    ]:
        assert x_of(terms, d, missing="drop").shape == (1, rows)
    close(x_of("I(a - mean(a))", d, missing="drop").sum(), 0, 0, 1e-12)
    close(x_of("ifelse(is.na(a), mean(a, na.rm = TRUE), a)", d)[0, :3], [d["a"].mean()] * 3)
    assert x_of(
        "np.where(a > 60, 1, 0) + np.maximum(a, 1) + poly(a, 2)", d, missing="drop"
    ).shape == (4, 9)
    with pytest.warns(UserWarning, match="2 complete rows are dropped"):
        x_of("cut(age, c(44, 60, 90))", missing="drop")


def test_a_condition_that_r_would_code_twice_warns():
    for terms in ("age:I(stage > 1)", "I(stage > 1) - 1"):
        with pytest.warns(UserWarning, match="Write factor"):
            assert len(x_of(terms)) == 1
    assert len(x_of("age * I(stage > 1)")) == 3
    fit = js.cox("Surv(t, e) ~ age:factor(stage > 1)", TABLE)
    close(fit.params, [-0.009503084, -0.006109961])  # from R


def test_an_assignment_in_place_of_a_comparison_warns():
    with pytest.warns(UserWarning, match="stage = 1 is just the value on its right") as caught:
        close(x_of("I(age * (stage = 1))"), [SMALL["age"]])
    assert caught[0].filename == __file__


def test_a_column_may_have_the_name_of_another_librarys_attribute():
    close(x_of("age", SMALL.assign(column_names="a", columns=1, dtype=2)), [SMALL["age"]])


def test_dates_compute_in_days():
    born = pd.Timestamp("1950-01-01")
    start = born + pd.to_timedelta(SMALL["age"] * 365.25, "D")
    d = SMALL.assign(born=born, start=start, end=start + pd.to_timedelta(SMALL["t"], "D"))
    expected = js.fit("Surv(t + 1, e) ~ age", SMALL, "weibull").params
    for days in (
        "pmax(end - start, 0.5) + 1",
        "end - start + 1",
        "end + 1 - start",
        "difftime(end, start) + 1",
    ):
        close(
            js.fit(f"Surv({days}, e) ~ I((start - born)/365.25)", d, "weibull").params,
            expected,
            1e-9,
        )
    close(
        x_of("I(pmin(end, as.Date('2000-01-01')) - born)", d),
        [np.minimum(SMALL["age"] * 365.25 + SMALL["t"], 18262)],
    )
    close(
        x_of("I(start > '2010-06-01') + as.numeric(end - start, units = 'weeks')", d),
        [SMALL["age"] > 60, SMALL["t"] / 7],
    )


@pytest.mark.parametrize(
    ("python", "names", "expected"),
    [
        ("I(age**2 // 7 % 5)", ["I(age ** 2 // 7 % 5)"], lambda d: [d.age**2 // 7 % 5]),
        ("I(age^2)", ["I(age ** 2)"], lambda d: [d.age**2]),
        ("{age+t}", ["age + t"], lambda d: [d.age + d.t]),
        ("np.log( age )", ["np.log(age)"], lambda d: [np.log(d.age)]),
        ("I(~(age > 60))", ["I(~(age > 60))"], lambda d: [d.age <= 60]),
        ("stage.isin([1, 3])", ["stage.isin([1, 3])"], lambda d: [d.stage != 2]),
        (
            "I((age - 60).abs().clip(upper=9))",
            ["I((age - 60).abs().clip(upper=9))"],
            lambda d: [abs(d.age - 60).clip(0, 9)],
        ),
        ("I(age / age.max())", ["I(age / age.max())"], lambda d: [d.age / 82]),
        (
            "factor(stage + 1)",
            ["C(stage + 1)[T.3]", "C(stage + 1)[T.4]"],
            lambda d: [d.stage == 2, d.stage == 3],
        ),
        ("C(male, Treatment(1))", ["C(male, Treatment(1))[T.0]"], lambda d: [1 - d.male]),
        ("C(male, levels=[1, 0])", ["C(male, levels=[1, 0])[T.0]"], lambda d: [1 - d.male]),
        ("C(male, contr.sum)", ["C(male, contr.sum)[S.0]"], lambda d: [1 - 2 * d.male]),
        ("C(male, Sum)", ["C(male, Sum)[S.0]"], lambda d: [1 - 2 * d.male]),
        ("C(male, {'k': [2, 5]})", ["C(male, {'k': [2, 5]})[k]"], lambda d: [2 + 3 * d.male]),
        ("I(age - age[0])", ["I(age - age[0])"], lambda d: [d.age - 61]),
        ("I(t + np.arange(12))", ["I(t + np.arange(12))"], lambda d: [d.t + d.index]),
        ("sum([age, t])", ["sum([age, t])"], lambda d: [d.age + d.t]),
        ("I(t if age.max() > 90 else e)", ["I(t if age.max() > 90 else e)"], lambda d: [d.e]),
        ("np.array([4, 2])[male]", ["np.array([4, 2])[male]"], lambda d: [4 - 2 * d.male]),
        ("center(age)", ["center(age)"], lambda d: [d.age - d.age.mean()]),
    ],
)
def test_python_spellings_keep_their_meaning_and_their_names(python, names, expected):
    design = make_design(model_frame(f"Surv(t, e) ~ {python}", SMALL))
    assert design.names == names
    close(design.x, expected(SMALL), 1e-12)


def test_t_and_f_are_columns_only_if_the_table_has_them():
    expected = js.cox("Surv(t, e) ~ age", SMALL).params
    close(js.cox("Surv(T, E) ~ age", SMALL).params, expected)
    close(js.cox("Surv(T, e) ~ F", SMALL.rename(columns={"t": "T", "age": "F"})).params, expected)
    close(js.cox("Surv(t, e == T) ~ age", SMALL).params, expected)


def test_a_term_is_known_as_it_was_typed():
    fit = js.cox("Surv(t, e) ~ factor(stage) + age * male + I(age^2)", TABLE)
    assert fit.test("factor(stage)") == fit.test("C(stage)")
    assert fit.test("male:age") == fit.test("age:male")
    assert fit.test({"I(age^2)": 0}) == fit.test("I(age ** 2)")
    assert js.fit("Surv(t, e) ~ age", TABLE, family="gaussian").family.name == "normal"


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("lg(age)", "Did you mean 'log'"),
        ("rcs(age)", r"Use ns\(x, df=4\)"),
        ("I(stage == c(1, 3))", "use %in%"),
        ("I(stage = 1)", "unexpected|missing"),
        ("I(age > 50 and male)", "Write &"),
        ("I(40 < age < 60)", "Join two comparisons"),
        ("male + age > 60", r"write I\(age > 60\)"),
        ("age^0.5", r"I\(x\^0.5\)"),
        ("log(factor(stage))", "a factor is not a number"),
        ("relevel(factor(stage), ref = 'IV')", "Unknown level 'IV'"),
        ("age:offset(t)", r"between \+ signs"),
        ("I(age[1])", "counts from 1"),
        ("'age'", "backticks"),
        ("bs(age, df=20000)", "20,000 columns"),
        ("poly(age, 9999)", "degree"),
        ("cut(age, seq(30, 90, by=20, length.out=3))", "only three of"),
        ("cut(age, 1:1e9)", "a range must hold"),
        ("(" + " + ".join(f"I(age + {k})" for k in range(30)) + ")^9", "too many interactions"),
        ("I(" * 31 + "age" + ")" * 31, "more than 30 deep"),
        ("I(" + "-" * 999 + "age)", "150 operations"),
        ("I(age" + " + 1" * 999 + ")", "150 operations"),
        ("age" + " " * tokens.LONGEST, "50,000 is the limit"),
    ],
    ids=lambda text: text[:30],
)
def test_what_is_refused_says_what_would_work(terms, message):
    with pytest.raises(js.InputError, match=message):
        x_of(terms)


def test_any_text_gives_a_result_or_an_input_error():
    rng, outcomes = random.Random(2), []
    sound = [case["formula"] for case in reference("generated-formulas")]
    words = [
        *"()[]{}~+-*/^,`'\"=.:|&!%$#@\\ \né",
        "%in%",
        "1e999",
        "0",
        "NA",
        "c(",
        "np.",
        "jaxsurv_9_",
        "::",
        "lambda",
        "''",
    ]
    words += [
        "strata(",
        "C(",
        "None",
        "Sum",
        "Inf",
        "9" * 30,
        "_",
        "arm",
        "relapse",
        "factor_0_",
        "\x00",
    ]
    for turn in range(1500):
        text = [word[0] for word in tokens.WORD.finditer(rng.choice(sound))] if turn % 5 else []
        for _ in range(rng.randint(1, 3 if text else 30)):
            at = rng.randint(0, len(text))
            text[at : at + rng.randint(0, 1)] = [rng.choice(rng.choice([words, text or words]))]
        with warnings.catch_warnings(action="ignore"):
            try:
                frame = model_frame("".join(text), TABLE, "drop")
                outcomes.append(np.isfinite(make_design(frame).x).all())
            except js.InputError:
                outcomes.append("refused")
    assert set(outcomes) == {True, "refused"}
