"""Formulas whose left side is a plain response."""

import pickle

import numpy as np
import pandas as pd
import pytest

from jaxsurv.errors import InputError
from jaxsurv.formulas.design import make_design
from jaxsurv.formulas.model_frame import Frame, model_frame
from jaxsurv.formulas.trust import risky_word

RESPONSE = {"response": True}
TABLE = pd.DataFrame(
    {
        "y": [1, 4, 2, 8],
        "n": [3, 4, 2, 10],
        "x": [0.5, 1.0, 2.0, 4.0],
        "flag": [True, False, False, True],
        "said": ["TRUE", "false", "false", "TRUE"],
        "answer": ["yes", "no", "no", "yes"],
        "my answer": ["yes", "no", "no", "yes"],
        "cured": pd.Categorical(["yes", "no", "no", "yes"], ["yes", "no"]),
        "grade": pd.Categorical([1, 2, 3, 1]),
        "typo": ["1.5", "2", "3x", "4"],
        "gap": [1.0, np.nan, 3.0, 4.0],
        "day": pd.date_range("2020-01-01", periods=4),
        "who": ["b", "a", "b", "c"],
    }
)


def frame_of(formula, missing="error", **extras):
    return model_frame(formula, TABLE, missing, RESPONSE, **extras)


@pytest.mark.parametrize(
    ("left", "response", "trials", "success"),
    [
        ("y", [1, 4, 2, 8], None, None),
        ("log2(y)", [0, 2, 1, 3], None, None),
        ("y == 2", [0, 0, 1, 0], None, None),
        ("I(y - 2)", [-1, 2, 0, 6], None, None),
        ("y + n", [4, 8, 4, 18], None, None),
        ("flag", [1, 0, 0, 1], None, None),
        ("said", [1, 0, 0, 1], None, None),
        ('answer == "yes"', [1, 0, 0, 1], None, None),
        ("cured", [0, 1, 1, 0], None, "no"),
        ("factor(answer)", [1, 0, 0, 1], None, "yes"),
        ("cbind(y, n - y)", [1, 4, 2, 8], [3, 4, 2, 10], None),
        ("cbind(dead=y, alive=n - y)", [1, 4, 2, 8], [3, 4, 2, 10], None),
    ],
)
def test_left_sides(left, response, trials, success):
    frame = frame_of(f"{left} ~ x")
    rebuilt = Frame._from_stored(f"{left} ~ x", frame.table, 0, 2, coding=RESPONSE)
    for each in (frame, rebuilt, Frame._from_stored(**frame._to_stored())):
        assert each.response.dtype == float
        assert each.response.tolist() == response
        assert (None if each.trials is None else each.trials.tolist()) == trials
        assert each.success == success
        assert each.time.tolist() == [0] * 4
        assert not each.event.any()
    assert pickle.loads(pickle.dumps(frame)).response.tolist() == response
    assert risky_word(f"{left} ~ x") is None


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("answer ~ x", 'as in answer == "yes" ~'),
        ("`my answer` ~ x", 'as in `my answer` == "yes" ~'),
        ("grade ~ x", "holds 1, 2, 3.*grade == 3"),
        ("typo ~ x", "'3x' in row 2"),
        ("day ~ x", "end - start ~"),
        ("gap ~ x", "'gap' is missing in row 1"),
        ("cbind(y, gap) ~ x", "'gap' is missing in row 1"),
        ("log(y - 1) ~ x", "-inf in row 0"),
        ("cbind(y, 3 - y) ~ x", "'3 - y' is -1.0 in row 1.*negative"),
        ("cbind(y, cured) ~ x", "'cured' must hold numbers"),
        ("cbind(y) ~ x", "two columns"),
        ("poly(y, 2) ~ x", "one column"),
        ("T ~ x", "none of the table's columns"),
        ("Surv(y, flag) ~ x", "js.fit or js.cox"),
        ("~ x", '"y ~ age'),
        ("y", '"y ~ age'),
        ("y ~ .", '"y ~ age'),
        (None, '"y ~ age'),
    ],
)
def test_bad_left_sides(formula, message):
    with pytest.raises(InputError, match=message):
        frame_of(formula)


def test_a_survival_model_points_to_glm():
    with pytest.raises(InputError, match=r"must be Surv.*js\.glm"):
        model_frame("y ~ x", TABLE)


def test_right_side_and_new_rows():
    frame = frame_of("gap ~ answer + x + offset(log2(y))", "drop", weights="n")
    assert (frame.dropped, frame.response.tolist()) == (1, [1, 3, 4])
    assert (frame.offset.tolist(), frame.weights.tolist()) == ([0, 1, 3], [3, 2, 10])
    design = make_design(frame)
    assert design.x.tolist() == [[1, 0, 1], [0.5, 2, 4]]
    x, _ = design.new_rows(frame, {"answer": ["no"], "x": [7], "y": [1]})
    assert x.tolist() == [[0], [7]]


def test_rows_of_one_subject():
    frame = frame_of("y ~ x", id="who")
    assert len(frame.subjects) == 3
    assert frame.units.tolist() == [0, 1, 0, 2]
    assert frame.first_rows().tolist() == [0, 1, 3]
    assert frame.why_robust() == "repeated subjects"
    alone = frame_of("y ~ x", id="y")
    assert alone.units is None
    assert alone.why_robust() is None
    with pytest.raises(InputError, match="whole subjects"):
        frame_of("y ~ x", id="who", cluster="answer")
