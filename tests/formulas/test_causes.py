"""What ``censored=`` may name."""

import warnings

import pandas as pd
import pytest

import jaxsurv as js
from tests.support import close

FORMULA, TIME = "Surv(time, cause) ~ 1", [1, 2, 3, 4]
WORDS = ["relapse", "death", "relapse", "relapse"]


@pytest.mark.parametrize(
    ("cause", "censored"),
    [
        ([2, 1, 2, 2], 0),
        ([2, 1, 2, 2], ["0"]),
        (pd.Categorical(WORDS, ["lost", "death", "relapse"]), "lost"),
    ],
)
def test_a_label_for_censoring_when_no_row_is_censored(cause, censored):
    with warnings.catch_warnings(action="error"):
        curves = js.cumulative_incidence(FORMULA, {"time": TIME, "cause": cause}, censored=censored)
    close(curves.incidence(3)["estimate"], [0.25, 0.5])


def test_in_a_regression_and_a_test_too():
    table = {"time": range(1, 7), "cause": [1, 2, 1, 1, 2, 1], "x": [0, 1, 0, 1, 0, 1]}
    for method in (js.fine_gray, js.gray_test):
        found, expected = (method("Surv(time, cause) ~ x", table, censored=c) for c in (0, []))
        pd.testing.assert_frame_equal(found.summary(), expected.summary())


@pytest.mark.parametrize(("other", "censored"), [("withdrawn", "withdrawm"), ("alive", 0)])
def test_a_slip_is_still_refused(other, censored):
    with pytest.raises(js.InputError, match="Unknown label for censoring"):
        js.cumulative_incidence(
            FORMULA, {"time": TIME, "cause": [*WORDS[:3], other]}, censored=censored
        )


@pytest.mark.parametrize(
    ("cause", "censored", "causes"),
    [
        ([2, 1, 2, 2], 9, "1, 2"),
        ([9, 1, 2, 1], 0, "1, 2, 9"),
        (WORDS, "censored", "death, relapse"),
    ],
)
def test_a_doubtful_label_that_no_row_has_is_mentioned(cause, censored, causes):
    with pytest.warns(UserWarning, match=f"No row of 'cause' holds .* all of {causes} are taken"):
        js.cumulative_incidence(FORMULA, {"time": TIME, "cause": cause}, censored=censored)
