"""``id=``: answers against R, rows that cannot be one subject's, and rows that look like pieces."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.analysis import tables
from tests.analysis.tables import OF_LIFETIMES, analyse
from tests.support import close, close_cov, dataset, reference

R = reference("weights-and-subjects")
SIX = {"time": [1, 2, 3, 4, 9, 10], "status": [1, 1, 1, 1, 1, 0], "x": [1, 1, 0, 1, 0, 0]}
RELAPSES = {
    "id": [1, 1, 2, 3],
    "start": [0, 1, 0, 0],
    "stop": [1, 5, 2, 5],
    "to": ["relapse", "censor", "relapse", "censor"],
}


def test_a_standardised_curve_is_a_mean_over_subjects():
    pieces, formula = js.split_follow_up(SIX, 5), "Surv(start, time, status) ~ x"
    close(js.cox(formula, pieces, id="row").standardised_survival([4])["estimate"], 0.4071, 0, 5e-5)
    for rounding in (0, 1e-12, -1e-12):
        rows = pieces.assign(start=pieces["start"] * (1 + rounding))
        with pytest.warns(UserWarning, match=r'standardised curve would take each row.*id="row"'):
            js.cox(formula, rows).standardised_survival([4])
    close(
        js.cox(formula, pieces).standardised_survival([4], None, SIX)["estimate"], 0.4071, 0, 5e-5
    )


def test_a_standardised_curve_needs_the_other_covariates_to_stay():
    fit = js.cox("Surv(start, stop, event) ~ age + transplant", dataset("heart"), id="id")
    assert len(fit.standardised_survival(100, "transplant")) == 2
    with pytest.raises(
        js.InputError, match="Subject 3 changes its 'transplant' from row 2 to row 3"
    ):
        fit.standardised_survival(100, {"age": [0, 5]})


def test_nobody_is_at_risk_again_after_a_competing_event():
    message = "Subject 1 has an event in row 0, and is at risk again in row 1.*multi-state model"
    with pytest.raises(js.InputError, match=message):
        js.cumulative_incidence("Surv(start, stop, to) ~ 1", RELAPSES, id="id")
    first_events = pd.DataFrame(RELAPSES).drop(index=1)
    curves = js.cumulative_incidence("Surv(start, stop, to) ~ 1", first_events, id="id")
    close(curves.incidence(3)["estimate"], 2 / 3)


def test_nor_in_fits_of_each_cause():
    rows = RELAPSES | {"to": [1, 2, 1, 0]}
    fits = [js.cox(f"Surv(start, stop, to == {k}) ~ 1", rows, id="id") for k in (1, 2)]
    with pytest.raises(js.InputError, match=r"at risk again in row 1.*multi-state model"):
        js.predict_incidence(fits, 3)


def with_a_further_row(start):
    """The subject of row 0 dies, and has another row, labelled 500, that starts so long after."""
    d = tables.subjects(1).assign(start=0.0)
    d.loc[0, ["status", "cause"]] = 1
    further = d.loc[[0]].assign(start=d.loc[0, "time"] + start, time=20.0, status=0, cause=0)
    return pd.concat([d, further.set_axis([500])]), d.loc[0, "id"]


@pytest.mark.parametrize("name", OF_LIFETIMES)
def test_rows_that_overlap_are_named(name):
    d, subject = with_a_further_row(-0.25)
    with pytest.raises(js.InputError, match=f"'{subject}' has row 0 and row 500, which overlap"):
        analyse(name, d, id="id")


@pytest.mark.parametrize("name", sorted(set(OF_LIFETIMES) - {"cox", "multistate"}))
def test_rows_after_an_event_are_named(name):
    d, subject = with_a_further_row(0.0)
    with pytest.raises(js.InputError, match=f"'{subject}' has an event in row 0, .* in row 500"):
        analyse(name, d, id="id").summary()


def test_pieces_that_meet_but_for_rounding_do_not_overlap():
    rows = {"id": [1, 1, 2], "start": [0, 0.3, 0], "stop": [0.1 + 0.2, 2, 1], "event": [0, 1, 1]}
    km = js.kaplan_meier("Surv(start, stop, event) ~ 1", rows, id="id")
    assert km.table()["time"].tolist() == [1, 2]


def test_without_start_times_a_curves_id_still_names_clusters():
    kidney, formula = dataset("kidney"), "Surv(time, status) ~ 1"
    with pytest.warns(UserWarning, match="Row 0 and row 1 have one id and overlap"):
        by_id = js.kaplan_meier(formula, kidney, id="id")
    close(by_id.survival(90), js.kaplan_meier(formula, kidney, cluster="id").survival(90), 1e-14)
    with pytest.raises(js.InputError, match=r"overlap in time.*give cluster="):
        js.cox("Surv(time, status) ~ age", kidney, id="id")


@pytest.mark.parametrize(
    ("name", "terms", "n"), [("heart", "age + transplant", 103), ("bladder", "rx + number", 85)]
)
def test_cox_by_subject_against_r(name, terms, n):
    fit = js.cox(f"Surv(start, stop, event) ~ {terms}", dataset(name), id="id")
    close_cov(fit.cov(), R[name]["default"])  # robust only where events recur
    close_cov(fit.cov("sandwich"), R[name]["sandwich"])
    close(fit.test(method="score", cov="sandwich").statistic, R[name]["score"])
    assert fit.n == n
    assert f"n = {n} subjects in" in str(fit)


def test_recurrent_events_have_a_mean_number_but_no_survival_curve():
    km = js.kaplan_meier("Surv(start, stop, event) ~ 1", dataset("bladder"), id="id")
    found = km.cumulative_hazard([10, 30])
    close([found["estimate"], found["se"]], [R["recurrences"][k] for k in ("estimate", "se")])
    assert "cumulative_hazard()" in str(km)
    with pytest.raises(js.InputError, match="at risk again"):
        km.survival(10)


def test_a_subject_counts_once_when_its_weight_changes():
    rows = {"id": [1, 1, 2], "start": [0, 1, 0], "stop": [1, 3, 2], "event": [0, 1, 0]}
    km = js.kaplan_meier("Surv(start, stop, event) ~ 1", rows, id="id", weights=[1.5, 4, 2])
    assert km.summary()["n"].item() == 3.5
    assert km.table()[["time", "censored"]].to_numpy().tolist() == [[2, 2], [3, 0]]


@pytest.mark.parametrize("name", ["fine_gray", "gray_test", "linear_regression"])
@pytest.mark.parametrize(
    ("column", "value", "message"),
    [("z", 7, "changes its 'z'"), ("start", 0.1, "out of sight|enters at 0.1")],
)
def test_pieces_that_cannot_be_joined(name, column, value, message):
    pieces = js.split_follow_up(tables.subjects(1), 0.75).eval("cause = cause * status")
    for episode in (0, 1):
        changed = pieces.copy()
        row = pieces.index[pieces.duplicated("id", keep=False) & (pieces["episode"] == episode)][0]
        changed.loc[row, column] += value
        with pytest.raises(js.InputError, match=f"({message}).*row {row}"):
            analyse(name, changed, id="id")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"id": "id", "cluster": "episode"}, "A cluster must hold whole subjects"),
        ({"id": "id", "counts": "whole"}, "can have no id="),
        ({"id": "nobody"}, "nobody"),
        ({"id": [1, 2]}, "has 2 values"),
    ],
)
def test_ids_that_do_not_fit(options, message):
    with pytest.raises(js.InputError, match=message):
        analyse("fit", js.split_follow_up(tables.subjects(1), 1), **options)


def says_pieces(d):
    with warnings.catch_warnings(action="error"):  # printing has a note in place of a warning
        return "look like pieces" in str(js.kaplan_meier("Surv(start, time, status) ~ 1", d))


def late_entries(rng, n, unit):
    start = np.floor(rng.uniform(40, 70, n) / unit) * unit
    time = start + np.ceil(np.minimum(rng.exponential(12, n), 10) / unit) * unit
    return pd.DataFrame({"start": start, "time": time, "status": 1 * (time < start + 10)})


@pytest.mark.parametrize("unit", [1, 1 / 16, 1 / 256, 2.0**-30])
def test_delayed_entry_is_told_from_pieces(unit):
    rng = np.random.default_rng(7)
    for n in (50, 200, 2000):
        d = late_entries(rng, n, unit)
        assert not says_pieces(d)
        assert not says_pieces(d.sort_values("start"))
        assert says_pieces(js.split_follow_up(d, [50, 55, 60, 65], start="start"))
        from_zero = d.assign(time=d["time"] - d["start"]).drop(columns="start")
        assert says_pieces(js.split_follow_up(from_zero, [2, 5]).sample(frac=1, random_state=1))


def test_when_the_times_alone_could_be_pieces_the_answer_comes_with_a_warning():
    shuffled = js.split_follow_up(SIX, 5).iloc[[5, 0, 4, 1, 7, 2, 6, 3]]
    with pytest.warns(UserWarning, match="a standardised curve would take each row"):
        js.cox("Surv(start, time, status) ~ x", shuffled).standardised_survival(4)
    with pytest.warns(UserWarning, match="curve of censoring would take each row"):
        js.kaplan_meier("Surv(start, time, status) ~ 1", shuffled, censoring=True)


def test_a_rank_test_warns_of_recurrent_events_that_have_no_id():
    bladder = dataset("bladder").assign(arm=lambda d: d["id"] % 2)
    formula = "Surv(start, stop, event) ~ arm"
    for rows in (bladder, bladder.sample(frac=1, random_state=1)):
        with pytest.warns(UserWarning, match="go on after events, so the p-value may be far too"):
            js.logrank(formula, rows)
    first_events = js.split_follow_up(
        bladder[bladder["start"] == 0], [3, 10], "stop", ["event"], start="start"
    )
    with warnings.catch_warnings(action="error"):
        js.logrank(formula, first_events)


def test_a_guess_refuses_nothing():
    """One subject enters just as another dies. Each row of a life table counts many subjects."""
    cohort = {"a": [0, 0, 2, 1, 0, 3.5], "t": [5, 2, 6, 7, 4, 9], "s": [1, 1, 1, 0, 1, 1]}
    with pytest.warns(UserWarning, match="look like pieces"):
        censoring = js.kaplan_meier("Surv(a, t, s) ~ 1", cohort, censoring=True)
    close(censoring.survival(7)["estimate"], 0.5)
    table = {"a": [60, 61, 60], "t": [61, 62, 65], "s": [1, 1, 0], "k": [10, 12, 60]}
    with warnings.catch_warnings(action="error"):
        fit = js.fit("Surv(a, t, s) ~ 1", table, "exponential", counts="k")
        close(fit.standardised_survival([5])["estimate"], np.exp(-5 * 22 / 322))


def test_real_pieces_are_recognised_in_any_order():
    for name in ("heart", "bladder"):
        d = dataset(name).rename(columns={"stop": "time", "event": "status"})
        assert says_pieces(d)
        assert says_pieces(d.sample(frac=1, random_state=1))


def test_the_warning_points_at_the_users_line_and_only_where_it_matters():
    fit = js.cox("Surv(start, stop, event) ~ age", dataset("heart"))
    with warnings.catch_warnings(action="error"):
        assert fit.summary().notna().all(axis=None)
    with pytest.warns(UserWarning, match="sandwich covariance would take each row") as caught:
        fit.cov("sandwich")
    assert caught[0].filename == __file__
