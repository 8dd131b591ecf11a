"""Cutting follow-up: the tables that real visits give."""

import datetime

import jax
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js

TWO = pd.DataFrame({"id": [1, 2], "time": [9, 8], "status": [1, 0]})
WEIGHTS = {"id": [1, 1, 2], "day": [0, 4, 0], "weight": [70, 66, 81]}


def rows(table, *columns):
    return table[["id", "start", "time", "status", *columns]].fillna(-1).to_numpy().tolist()


@pytest.mark.parametrize("start", [None, "start"])
def test_measurements_are_added_to_their_own_result(start):
    doses = {"id": [1, 1, 2], "day": [2, 4, 5], "dose": [10, 20, 30]}
    both = js.with_measurements(
        js.with_measurements(TWO, WEIGHTS, "day"), doses, "day", start=start
    )
    assert rows(both, "weight", "dose") == [
        [1, 0, 2, 0, 70, -1],
        [1, 2, 4, 0, 70, 10],
        [1, 4, 9, 1, 66, 20],
        [2, 0, 5, 0, 81, -1],
        [2, 5, 8, 0, 81, 30],
    ]


@pytest.mark.parametrize("seed", range(5))
def test_adding_two_tables_in_turn_is_adding_them_together(seed):
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"id": list("qwertyui"), "time": rng.integers(1, 9, 8), "status": 1})
    first, second = (
        pd.DataFrame(
            {"id": rng.choice(people["id"], 20), "day": rng.integers(-2, 10, 20), k: rng.random(20)}
        ).drop_duplicates(["id", "day"])
        for k in "ab"
    )
    in_turn = js.with_measurements(js.with_measurements(people, first, "day"), second, "day")
    together = js.with_measurements(people, pd.concat([first, second]), "day")
    pd.testing.assert_frame_equal(in_turn, together)


def test_a_value_that_is_measured_in_a_gap_holds_after_it():
    pieces = {"id": [1, 1], "start": [6, 0], "time": [9, 3], "status": [1, 0]}
    found = js.with_measurements(pieces, {"id": [1, 1], "day": [0, 4], "weight": [70, 66]}, "day")
    assert rows(found, "weight") == [[1, 6, 9, 1, 66], [1, 0, 3, 0, 70]]


def test_a_subject_that_is_listed_twice_is_refused():
    with pytest.raises(js.InputError, match="Subject 1 has row 0 and row 1, which overlap"):
        js.with_measurements(TWO.assign(id=1), WEIGHTS, "day")


@pytest.mark.parametrize("day", [6, None])
def test_a_visit_with_nothing_measured(day):
    visits = {"id": [1, 1, 2, 2], "day": [0, 4, 0, day], "weight": [70, 66, 81, None]}
    expected = rows(js.with_measurements(TWO, WEIGHTS, "day"), "weight")
    assert rows(js.with_measurements(TWO, visits, "day"), "weight") == expected


def test_no_visit_at_all():
    found = js.with_measurements(TWO, pd.DataFrame(WEIGHTS)[:0], "day")
    assert rows(found, "weight") == [[1, 0, 9, 1, -1], [2, 0, 8, 0, -1]]


def test_days_that_are_tied_but_for_rounding():
    days = [0.1 + 0.2 - 0.3, 0.3, 0.1 + 0.2]
    visits = {"id": [1, 1, 1], "day": days, "a": [1, 2, None], "b": [4, None, 5]}
    expected = [[1, 0, 0.3, 0, 1, 4], [1, 0.3, 9, 1, 2, 5]]
    assert rows(js.with_measurements(TWO[:1], visits, "day"), "a", "b") == expected
    with pytest.warns(UserWarning, match="The later one is kept"):
        found = js.with_measurements(TWO[:1], visits | {"b": [4, 7, 5]}, "day")
    assert rows(found, "a", "b") == expected
    assert rows(js.split_follow_up(TWO[:1], days[1:])) == [row[:4] for row in expected]


ENTRIES = pd.Series(pd.to_datetime(["2020-03-27", "2020-06-01"]))  # Paris changed its clocks
VISITS = pd.Series(pd.to_datetime(["2020-03-27", "2020-03-31", "2020-06-01"]))
WAYS = {
    "dates": lambda dates: dates,
    "text": lambda dates: dates.dt.strftime("%Y-%m-%d"),
    "date objects": lambda dates: dates.dt.date,
    "zoned": lambda dates: dates.dt.tz_localize("UTC"),
    "zoned text": lambda dates: dates.dt.strftime("%Y-%m-%dT00:00:00Z"),
}


@pytest.mark.parametrize("origin", WAYS)
@pytest.mark.parametrize("visit", WAYS)
def test_dates_as_text_or_with_a_time_zone(origin, visit):
    people, visits = TWO.assign(on=WAYS[origin](ENTRIES)), WEIGHTS | {"day": WAYS[visit](VISITS)}
    found = js.with_measurements(people, visits, "day", origin="on")
    assert rows(found, "weight") == rows(js.with_measurements(TWO, WEIGHTS, "day"), "weight")


def test_a_date_without_a_zone_is_on_the_others_clock():
    people = TWO.assign(on=ENTRIES.dt.tz_localize("Europe/Paris"))
    found = js.with_measurements(people, WEIGHTS | {"day": VISITS}, "day", origin="on")
    assert found["start"].tolist() == [0, 4, 0]


@pytest.mark.parametrize("origin", ["2020-03-27", datetime.date(2020, 3, 27), ENTRIES[0]])
def test_one_origin_for_everyone(origin):
    visits = pd.DataFrame(WEIGHTS | {"day": VISITS})[:2]
    assert js.with_measurements(TWO, visits, "day", origin=origin)["start"].tolist() == [0, 4, 0]


@pytest.mark.parametrize(
    ("on", "origin", "message"),
    [
        (["03/04/2020", "05/06/2020"], "on", "'on' is '03/04/2020' in row 0.*2020-03-31"),
        ([1, 2], "on", "both hold dates"),
        (ENTRIES, "of", "Unknown column 'of'"),
        (ENTRIES, 3, "Unknown column 3"),
    ],
)
def test_an_origin_that_cannot_be_read(on, origin, message):
    with pytest.raises(js.InputError, match=message):
        js.with_measurements(TWO.assign(on=on), WEIGHTS | {"day": VISITS}, "day", origin=origin)


@pytest.mark.parametrize(
    ("status", "censored", "expected"),
    [
        ([1, 2], [], [1, 0, 2]),
        (["relapse", "death"], [], ["relapse", "censored", "death"]),
        (pd.Categorical(["relapse", "death"]), [], ["relapse", "censored", "death"]),
        (pd.Categorical([1, 2]), [], [1, 0, 2]),
        (["moved", "death"], ["lost", "moved"], ["moved", "lost", "death"]),
    ],
)
def test_a_list_for_censored(status, censored, expected):
    pieces = js.split_follow_up({"time": [3, 8], "status": status}, 5, censored=censored)
    assert pieces["status"].tolist() == expected


def test_a_label_for_no_event_cannot_be_an_event_too():
    with pytest.raises(js.InputError, match=r"censored=\[\] makes 0"):
        js.split_follow_up(TWO, 5, censored=[])


def test_in_a_trial_the_advice_names_no_function_that_does_not_exist():
    def trial(key):
        pieces = js.split_follow_up(
            {"time": jax.random.exponential(key, (4,)), "status": [1] * 4}, 1
        )
        return {"rows": len(pieces)}

    with pytest.raises(js.InputError, match=r"js\.split_follow_up cannot use them") as caught:
        js.simulate(trial, None, 2)
    assert "js.core.split_follow_up" not in str(caught.value)
    assert "entry=" in str(caught.value)
