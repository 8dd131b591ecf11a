"""Cutting follow-up at random times changes no answer of any table function or its result."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.analysis import tables
from tests.analysis.tables import OF_LIFETIMES, agree, analyse, ask, outcome
from tests.support import close

SETTINGS = {
    "plain": {},
    "fractional weights": {"weights": "part"},
    "whole weights": {"weights": "whole"},
    "clusters": {"cluster": "site"},
    "permutations": {"permutations": 50},
    "censoring": {"censoring": True},
    "a family on the whole line": {"family": "normal"},
    "knots, and a varying parameter": {"family": "spline(1)", "varying": {"gamma1": "z"}},
    "Firth's penalty": {"firth": True},
}
CASES = [
    (name, setting)
    for setting, options in SETTINGS.items()
    for name in OF_LIFETIMES
    if all(tables.takes(name, option) for option in options)
]
# These have a value for each row by their nature, and those of the pieces make no subject's.
OF_ROWS = {("residuals", "normal"), ("residuals", "deviance")}


def by_subject(result, member, options, data):
    """An answer, with any value for each row made into one for each subject."""
    value = ask(result, member, **options)
    if member not in ("residuals", "fitted", "imputed"):
        return value
    if value.index.name == "time":  # one for each death; the order within a tie means nothing
        return value.reset_index().round(9).sort_values(["time", "x"])
    subject = data["row"][value.index] if "row" in data else value.index
    return value.groupby(subject).sum() if member == "residuals" else value.groupby(subject).last()


def comparisons(whole, cut, d, pieces):
    for member, options in tables.questions(whole):
        default = "normal" if hasattr(whole, "family") else "martingale"
        if member != "formula" and (member, options.get("kind", default)) not in OF_ROWS:
            expected = outcome(partial(by_subject, whole, member, options, d))
            found = outcome(partial(by_subject, cut, member, options, pieces))
            yield (member, options), expected, found


def asks_for_id(messages):
    return any("id=" in message for message in messages)


def test_every_table_function_takes_id():
    assert len(OF_LIFETIMES) >= 9
    assert [name for name in OF_LIFETIMES if not tables.takes(name, "id")] == []


def check_with_id(name, setting, seed):
    d, options = tables.subjects(seed), SETTINGS[setting]
    pieces = tables.cut_at_random(d, seed)
    # A Kaplan-Meier curve with an id has robust errors, whether or not it is cut.
    whole = analyse(name, d, **options, **({"id": "id"} if name == "kaplan_meier" else {}))
    cut, answered = analyse(name, pieces, **options, id="id"), 0
    for question, expected, found in comparisons(whole, cut, d, pieces):
        assert agree(expected, found), (question, found.refusal)
        assert not asks_for_id(found.warnings), question
        answered += found.contents is not None
    assert answered >= 5


@pytest.mark.parametrize("name", OF_LIFETIMES)
@pytest.mark.sampled(2)
def test_with_id_every_answer_is_the_same(name):
    check_with_id(name, "plain", seed=1)


@pytest.mark.parametrize(("name", "setting"), [case for case in CASES if case[1] != "plain"])
@pytest.mark.thorough
def test_with_id_every_answer_is_the_same_under_other_settings(name, setting):
    check_with_id(name, setting, seed=2)


@pytest.mark.parametrize(("name", "setting"), CASES)
@pytest.mark.sampled(8)
def test_without_id_an_answer_is_the_same_or_asks_for_it(name, setting):
    d, options = tables.subjects(3), SETTINGS[setting]
    pieces, results = tables.cut_at_random(d, 3), []
    made = outcome(lambda: results.append(analyse(name, pieces, **options)))
    if asks_for_id([made.refusal, *made.warnings]):
        return
    assert not made.refusal
    for question, expected, found in comparisons(
        analyse(name, d, **options), results[0], d, pieces
    ):
        assert agree(expected, found) or asks_for_id([found.refusal, *found.warnings]), question


def causes(data, **options):
    start = "start, " if "start" in data else ""
    return [
        model(f"Surv({start}time, cause == {k}) ~ x + z", data, **options)
        for k, model in [(1, js.cox), (2, partial(js.fit, family="lognormal"))]
    ]


def families(data, **options):
    return [analyse("fit", data, family=name, **options) for name in ("lognormal", "normal")]


# The functions that take no formula. Those that take fits get the subjects from them.
OF_FITS = {
    "compare": lambda *given, **more: js.compare(families(*given, **more)).drop(columns="formula"),
    "predict_incidence": lambda *given, **more: js.predict_incidence(
        causes(*given, **more), tables.TIMES, tables.NEW_ROWS
    ),
}
WITHOUT_START_TIMES = ["auc", "brier_score", "concordance", "impute", "life_table", "solve"]
THAT_CUT = ["split_follow_up", "with_events", "with_measurements"]


def test_the_other_functions_are_accounted_for():
    assert sorted(tables.OTHERS) == sorted([*OF_FITS, *WITHOUT_START_TIMES, *THAT_CUT])
    assert not any(tables.takes(name, "entry") for name in WITHOUT_START_TIMES)


@pytest.mark.parametrize("name", OF_FITS)
@pytest.mark.parametrize("weights", [None, "part"])
def test_functions_of_fits(name, weights):
    d = tables.subjects(4)
    call, pieces = partial(OF_FITS[name], weights=weights), tables.cut_at_random(d, 4)
    expected, anonymous = outcome(lambda: call(d)), outcome(lambda: call(pieces))
    assert expected.contents is not None
    assert agree(expected, outcome(lambda: call(pieces, id="id")))
    assert agree(expected, anonymous) or asks_for_id(anonymous.warnings)


def test_cutting_before_or_after_adding_measurements():
    d, rng = tables.subjects(5), np.random.default_rng(5)
    visits = pd.DataFrame({"id": np.repeat(d["id"], 3), "day": rng.uniform(-1, 5, 3 * len(d))})
    visits["level"] = rng.normal(size=len(visits))
    before = js.with_measurements(js.split_follow_up(d, [1, 2.2]), visits, "day")
    after = js.split_follow_up(js.with_measurements(d, visits, "day"), [1, 2.2], start="start")
    columns = ["id", "start", "time", "status", "episode", "level"]
    pd.testing.assert_frame_equal(before[columns], after[columns])


@pytest.mark.parametrize(
    "term", ["ns(x, 3)", "scale(x)", "cut(x, quantile(x) + c(-1, 0, 0, 0, 1))"]
)
def test_a_term_learns_from_subjects(term):
    d = tables.subjects(6)
    pieces, formula = tables.cut_at_random(d, 6), f"Surv(start, time, status) ~ {term}"
    expected = js.cox(f"Surv(time, status) ~ {term}", d).params
    close(js.cox(formula, pieces, id="id").params, expected)
    with pytest.warns(UserWarning, match="learns from the data.*id="):
        js.cox(formula, pieces)
