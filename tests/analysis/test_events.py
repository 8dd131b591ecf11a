"""Adding events to a table of follow-up, against R's tmerge."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import close, reference

R = reference("histories")["tmerge"]
KINDS = ["event", "cumevent", "tdc", "cumtdc"]
SUBJECTS = pd.DataFrame({"id": ["a", "b"], "time": [9, 5], "status": [1, 0]})
FALLS = pd.DataFrame({"id": ["a", "a", "b"], "day": [6, 2, 5], "kind": ["hip", "arm", "arm"]})


def with_falls(subjects=SUBJECTS, falls=FALLS, **options):
    return js.with_events(subjects, falls, "day", **{"add": {"fall": "event"}} | options)


def test_each_kind_with_and_without_values_and_a_fit_of_the_recurrent_events():
    rows = R["subjects"]
    for suffix, value in [("", None), ("_of", "size")]:
        add = {kind + suffix: kind for kind in KINDS}
        with pytest.warns(UserWarning, match="outside its subject's follow-up|tied with") as caught:
            rows = js.with_events(rows, R["events"], "day", start="entry", add=add, value=value)
        assert len(caught) == 2
    expected = pd.DataFrame(R["rows"]).rename(columns={"tstart": "entry", "tstop": "time"})
    close(rows[list(expected)], expected, 0, nan=True)  # a value is missing before the first event
    fit = js.cox("Surv(entry, time, event) ~ arm + cumtdc", rows, id="id")
    close(fit.params, R["coef"])
    close(np.sqrt(np.diag(fit.cov())), R["se"])


def test_a_later_cut_does_not_copy_the_events_that_were_added():
    rows = with_falls(add={"fall": "event", "earlier": "cumtdc"}, value=None)
    rows = with_falls(rows, add={"broke": "event"}, value="kind")
    rows = js.with_measurements(rows, {"id": ["a"], "day": [1], "weight": [70]}, "day")
    rows = js.split_follow_up(rows, 4, start="start")
    assert rows["time"].tolist() == [1, 2, 4, 6, 9, 4, 5]
    assert rows["fall"].tolist() == [0, 1, 0, 1, 0, 0, 1]
    assert rows["status"].tolist() == [0, 0, 0, 0, 1, 0, 0]
    assert rows["earlier"].tolist() == [0, 0, 1, 1, 2, 0, 0]
    assert rows["broke"][rows["broke"] != "censored"].tolist() == ["arm", "hip", "arm"]


def test_a_table_that_has_forgotten_its_events_is_told_them():
    rows = with_falls().to_dict("list")
    pieces = js.split_follow_up(rows, 4, event=["status", "fall"], start="start")
    assert pieces["fall"].tolist() == [1, 0, 1, 0, 0, 1]


@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_labels_make_a_history(dtype):
    falls = FALLS.astype({"kind": dtype})
    add = {"state": "tdc", "to": "event"}
    rows = with_falls(SUBJECTS[["id", "time"]], falls, event=None, add=add, value="kind", initial=0)
    assert rows["state"].tolist() == [0, "arm", "hip", 0]
    assert rows["to"].tolist() == ["arm", "hip", "censored", "arm"]


def test_dates_in_the_subjects_own_table_of_which_some_are_missing():
    subjects = SUBJECTS.assign(entered="2020-03-01", day=["2020-03-04", None])
    rows = with_falls(subjects, subjects, origin="entered", add={"treated": "tdc"})
    assert rows[["start", "time", "treated"]].to_numpy().tolist() == [
        [0, 3, 0],
        [3, 9, 1],
        [0, 5, 0],
    ]


def test_no_events_at_all():
    rows = with_falls(falls=FALLS.assign(day=np.nan), add={kind: kind for kind in KINDS})
    assert rows[KINDS].to_numpy().tolist() == [[0] * 4] * 2


def test_an_event_that_is_off_by_rounding_ends_the_row():
    falls = {"id": ["a"], "day": [0.1 + 0.2]}
    assert with_falls(SUBJECTS.assign(time=0.3), falls)["fall"].tolist() == [1, 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"add": "fall"}, "add must give each new column's name and kind"),
        ({"add": {"fall": "count"}}, "Unknown kind of column in add 'count'"),
        ({"add": {"status": "event"}}, "has a column 'status' already"),
        ({"add": {"cost": "cumtdc"}, "value": "kind"}, "'kind' is 'arm' in row 1.*a number"),
        ({"initial": 0}, "initial= is for"),
        ({"event": None, "censored": 0}, "censored= is a label of the column event="),
        ({"falls": FALLS.assign(id=["a", "z", "b"])}, "'id' is 'z' in row 1: no subject has it"),
        ({"falls": FALLS.assign(day=2), "value": "kind"}, "in row 0.*another value at that time"),
        ({"falls": FALLS.assign(kind=[1, None, 2]), "value": "kind"}, "'kind' is missing in row 1"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(js.InputError, match=message):
        with_falls(**options)
