"""Adding events to a table of follow-up, against R's tmerge."""

import io
import warnings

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


FORGETTING = {
    "merged": lambda rows: rows.merge(pd.DataFrame({"id": ["a", "b"], "arm": [1, 0]})),
    "renamed": lambda rows: rows.rename(columns={"first": "fall"}),
    "derived": lambda rows: rows.assign(fall=rows["first"]),
    "reloaded": lambda rows: pd.read_csv(io.StringIO(rows.to_csv(index=False))),
    "shuffled": lambda rows: pd.DataFrame(rows[::-1].to_dict("list")),
}
CUTS = {
    "split": lambda rows, **event: js.split_follow_up(rows, 4, start="start", **event),
    "measured": lambda rows, **event: js.with_measurements(
        rows, {"id": ["a", "b"], "day": [4, 4], "weight": [70, 60]}, "day", **event
    ),
    "events": lambda rows, **event: with_falls(
        rows, {"id": ["a", "b"], "day": [4, 4]}, add={"visit": "event"}, **event
    ),
}


@pytest.mark.parametrize("cut", CUTS)
@pytest.mark.parametrize("how", FORGETTING)
@pytest.mark.parametrize(
    ("falls", "value"),
    [(FALLS, None), (FALLS, "kind"), (FALLS[2:], None)],
    ids=["numbers", "labels", "only at the end of follow-up"],
)
def test_a_cut_warns_of_events_that_the_table_has_forgotten(falls, value, how, cut):
    name = "first" if how in ("renamed", "derived") else "fall"
    rows = FORGETTING[how](with_falls(falls=falls, add={name: "event"}, value=value))
    with pytest.warns(UserWarning, match="'fall'.* copied into every piece"):
        CUTS[cut](rows)
    with warnings.catch_warnings(action="error"):
        pieces = CUTS[cut](rows, event=["status", "fall"])
    assert (~pieces["fall"].isin([0, "censored"])).sum() == len(falls)


def test_a_cut_that_copies_no_event_leaves_the_column_in_doubt():
    rows = FORGETTING["reloaded"](with_falls())
    with warnings.catch_warnings(action="error"):
        rows = js.with_measurements(rows, {"id": ["a"], "day": [8], "weight": [70]}, "day")
    with pytest.warns(UserWarning, match="values of 'fall' are copied"):
        CUTS["split"](rows)


def test_a_status_that_a_second_call_leaves_out_is_mentioned():
    with pytest.warns(UserWarning, match="values of 'status' are copied"):
        with_falls(with_falls(), {"id": ["a"], "day": [8]}, add={"seen": "tdc"}, event=None)


@pytest.mark.parametrize("cut", CUTS)
def test_covariates_are_not_taken_for_events(cut):
    subjects = SUBJECTS.assign(arm=[1, 0], sex=["f", "m"], notes=[[1], []])
    doses = {"id": ["a"] * 3, "day": [0, 1, 3], "dose": [1, 0, 1], "level": [2.5, 3.5, 1.5]}
    rows = js.with_measurements(with_falls(subjects, add={"fallen": "tdc"}), doses, "day")
    late_entry = subjects.assign(start=[1, 2])
    with warnings.catch_warnings(action="error"):
        CUTS[cut](rows)
        CUTS[cut](pd.DataFrame(rows.drop(columns="dose").to_dict("list")))
        js.split_follow_up(late_entry, 4, start="start")


def test_the_label_for_censoring_is_that_of_the_first_column_alone():
    """In R's coding 1 means censored, whereas in the column of falls it is a fall."""
    rows = with_falls(SUBJECTS.assign(status=[2, 1]), censored=1).to_dict("list")
    pieces = CUTS["split"](rows, event=["status", "fall"], censored=1)
    assert pieces["status"].tolist() == [1, 1, 1, 2, 1, 1]
    assert pieces["fall"].tolist() == [1, 0, 1, 0, 0, 1]
    with pytest.raises(js.InputError, match=r"'status' holds 1 and 2\. Recode it"):
        CUTS["split"](rows, event=["fall", "status"])


def test_a_remembered_column_may_be_recoded_or_replaced():
    rows = with_falls(value="kind")
    rows["fall"] = rows["fall"].map({"censored": 0, "arm": 1, "hip": 2})
    assert CUTS["split"](rows)["fall"].tolist() == [1, 0, 2, 0, 0, 1]
    with pytest.raises(js.InputError, match="censored= is a label of the column event="):
        CUTS["split"](rows, event=None, censored=0)
    replaced = with_falls(rows.drop(columns="fall"), add={"fall": "tdc"})
    assert CUTS["split"](replaced)["fall"].tolist() == [0, 1, 1, 1, 0, 0]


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
