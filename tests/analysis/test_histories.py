"""Occupancy and time in state against R, and the errors for histories that do not hold together."""

import json
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jaxsurv as js
from jaxsurv.cli import main
from tests.support import REFERENCE, close, dataset, reference

R = reference("histories")
D = dataset("reversible")
STATES = ["well", "ill", "dead"]


def curves_of(data=D, terms="1", **options):
    options = {"id": "id", "state": "state"} | options
    return js.multistate(f"Surv(start, stop, to) ~ {terms}", data, **options)


def as_in_r(curves, column):
    """For each group, a row for each time and a last row for the time in each state."""
    tables = curves.occupancy(R["times"]), curves.time_in_state(R["tau"])
    shares, areas = (table[column].to_numpy() for table in tables)
    groups = len(areas) // 3
    return np.concatenate([shares.reshape(groups, -1, 3), areas.reshape(groups, 1, 3)], axis=1)


def test_an_illness_that_comes_and_goes():
    expected = reference("research")["occupancy"]
    curves = curves_of(dataset("histories"), censored="censor")
    assert curves.states == expected["states"]
    table = curves.occupancy(expected["times"])
    assert list(table) == ["time", "state", "estimate", "se", "lower", "upper"]
    close(table["estimate"], np.ravel(expected["estimate"]), 1e-8)
    close(table["se"], np.ravel(expected["se"]), 1e-8)
    close(curves.time_in_state(9)["estimate"], expected["time_in_state_to_9"], 1e-8)


@pytest.mark.parametrize(
    ("options", "expected"),
    [({}, [R["plain"]]), ({"terms": "arm", "weights": "w"}, R["weighted"])],
    ids=["plain", "weights and groups"],
)
def test_late_entry_ties_and_several_initial_states(options, expected):
    curves = curves_of(D.sample(frac=1, random_state=1), states=STATES, **options)
    for column, name in [("estimate", "estimate"), ("se", "derivative_se")]:
        close(as_in_r(curves, column), [group[name] for group in expected], 1e-7)
    # R's own error of a time in state leaves out the weights, as make_histories.R explains.
    sound = slice(-1 if "weights" in options else None)
    close(as_in_r(curves, "se")[:, sound], [group["se"][sound] for group in expected], 1e-7)
    for end in ("lower", "upper"):
        # R gives no interval for a share of 0, which here is its own interval.
        ends = np.array([group[end] for group in expected], float)
        ends[as_in_r(curves, "estimate")[:, :-1] == 0] = 0
        close(as_in_r(curves, end)[:, :-1], ends, 1e-7)
    by_site = curves_of(states=STATES, cluster="site", **options)
    close(as_in_r(by_site, "se"), [group["derivative_se_by_site"] for group in expected], 1e-7)


def test_the_counts():
    curves = curves_of()
    counts = curves.transitions().set_index(["state", "to"])["events"].unstack(fill_value=0)
    close(counts.reindex(STATES, fill_value=0)[STATES], R["transitions"])
    close(curves.summary()["events"], np.sum(R["transitions"], axis=0))
    assert curves.summary()["n"].tolist() == [90] * 3
    steps = curves.table("ill")
    ill = D[D["state"] == "ill"]
    close(
        steps["at_risk"], [((ill["start"] < t) & (t <= ill["stop"])).sum() for t in steps["time"]]
    )
    close(steps["estimate"], curves.occupancy(steps["time"], "ill")["estimate"], 1e-14)
    assert steps["left"].sum() == (ill["to"] != "censor").sum()


def test_a_cox_model_for_each_transition():
    for expected in R["cox"]:
        rows = D[D["state"] == expected["state"]]
        fit = js.cox(f"Surv(start, stop, to == '{expected['to']}') ~ arm", rows, id="id")
        errors = np.sqrt([fit.cov("sandwich").iloc[0, 0], fit.cov("model").iloc[0, 0]])
        close([*fit.params, *errors], [expected[name] for name in ("coef", "se", "model_se")])


def test_competing_risks_are_a_special_case():
    d, times = dataset("pbc")[:250], [10, 60, 200]
    expected = js.cumulative_incidence("Surv(time, cause) ~ 1", d).incidence(times, 2)
    curves = js.multistate("Surv(time, cause) ~ 1", d)
    assert curves.states == ["(start)", 1, 2]
    columns = ["estimate", "se", "lower", "upper"]
    close(curves.occupancy(times, 2)[columns], expected[columns], 1e-10)


def test_other_ways_to_say_the_same_histories():
    d = dataset("histories")[:200]
    expected = as_in_r(curves_of(d), "se")
    numbers = {"censor": -1, "well": 0, "ill": 1, "dead": 2}
    coded = d.assign(state=d["state"].map(numbers), to=d["to"].map(numbers).astype(float))
    pieces = js.split_follow_up(d, [1, 2.5], "stop", ["to"], start="start")
    for curves in (
        curves_of(coded, censored=-1),
        curves_of(pieces),
        curves_of(pieces[::-1], state=None, states=STATES),
        curves_of(d.assign(to=d["to"].mask(d["to"] == "censor", d["state"])), censored=[]),
        pickle.loads(pickle.dumps(curves_of(d))),
    ):
        close(as_in_r(curves, "se"), expected, 1e-10, 1e-15)
    backwards = d.assign(state=pd.Categorical(d["state"], STATES[::-1]))
    assert curves_of(backwards).states == ["ill", "well", "dead"]


ROWS = pd.DataFrame(
    {
        "id": ["a", "a", "b", "b", "c"],
        "start": [0, 1, 0, 2, 0],
        "stop": [1, 3, 2, 5, 4],
        "state": ["well", "ill", "well", "ill", "well"],
        "to": ["ill", "dead", "ill", "well", "censor"],
    },
    index=[10, 11, 12, 13, 14],
)


def changed(row, column, value):
    return ROWS.assign(**{column: ROWS[column].mask(ROWS.index == row, value)})


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (changed(13, "start", 3), {}, "'b' is out of sight between row 12 and row 13"),
        (changed(13, "start", 1), {}, "'b' has row 12 and row 13, which overlap"),
        (changed(13, "state", "well"), {}, "'b' is in 'ill' at the end of row 12, .* row 13"),
        (changed(12, "to", "censor"), {}, "'b' is in 'well' at the end of row 12, but in 'ill'"),
        (changed(11, "to", "daed"), {"states": STATES}, "'a' has 'daed' as its 'to' in row 11"),
        (changed(14, "state", "fit"), {"states": STATES}, "'c' has 'fit' as its 'state' in row 14"),
        (changed(14, "state", "censor"), {}, "'c' has 'censor' .* row 14. Censoring is no state"),
        (changed(12, "id", None), {}, "'id' is missing in row 12"),
        (changed(12, "state", None), {}, "missing in row 12"),
        (changed(11, "stop", 1), {}, "'start' is 1.0 in row 11"),
        (ROWS, {"id": None}, "need id="),
        (ROWS, {"state": "stat"}, "Unknown column 'stat'"),
        (ROWS, {"states": "well"}, "states must be a list"),
        (ROWS, {"states": [*STATES, "ill"]}, "each once"),
        (ROWS, {"state": None, "states": ["ill", "well", "dead"]}, "'a' .* row 10.* starts in"),
        (ROWS.replace("well", "alive"), {}, "could be a state or mean censoring"),
        (ROWS.replace("well", "alive"), {}, "as in censored='censor'"),
        (changed(12, "to", None), {"state": None, "missing": "drop"}, "'b' has lost a row"),
        (ROWS, {"terms": "id", "weights": [1, 1, 1, 1, 0]}, "group id=c has a weight of 0"),
    ],
)
def test_bad_histories_are_named(data, options, message):
    with pytest.raises(js.InputError, match=message):
        curves_of(data, **options)


def test_bad_questions_are_refused():
    curves = curves_of(ROWS)
    with pytest.raises(js.InputError, match=r"Unknown state 'il'\. Did you mean 'ill'"):
        curves.occupancy(1, "il")
    for end in (-1, np.inf):
        with pytest.raises(js.InputError, match="'times' is"):
            curves.time_in_state(end)


def test_two_spellings_of_a_state_are_mentioned():
    with pytest.warns(UserWarning, match="both 'well' and 'Well'"):
        curves_of(ROWS.assign(to=ROWS["to"].replace("well", "Well")))


def test_the_plot_shows_the_tables_numbers():
    curves = curves_of(terms="arm")
    ax = js.plots.occupancy(curves, "ill")
    time, share = ax.lines[1].get_data()
    expected = curves.occupancy(time, "ill").query("group == 'arm=1'")
    close(share, expected["estimate"], 1e-12)
    heights = ax.collections[1].get_paths()[0].vertices[:, 1]
    close([heights.min(), heights.max()], [expected["lower"].min(), expected["upper"].max()])
    assert curves.plot().get_legend().get_texts()[1].get_text() == "Well, arm=1"
    plt.close("all")


def test_the_command():
    file = str(REFERENCE / "data" / "reversible.csv")
    words = ["multistate", file, "Surv(start, stop, to) ~ 1", "--id", "id", "--state", "state"]
    words += ["--states", "dead,ill,well", "--times", str(R["tau"]), "--json"]
    for flags, key, row in [([], "curve", -2), (["--time-in-state"], "time_in_state", -1)]:
        result = CliRunner().invoke(main, words + flags, catch_exceptions=False)
        close([line["se"] for line in json.loads(result.stdout)[key]], R["plain"]["se"][row][::-1])


@pytest.mark.thorough
def test_a_hundred_thousand_subjects():
    """With no censoring, a share is a binomial one, and a time in state is a plain mean."""
    n, rng = 100_000, np.random.default_rng(1)
    ill = rng.exponential(2, n)
    dead = ill + 1e-3 + rng.exponential(3, n)
    rows = {
        "id": np.tile(np.arange(n), 2),
        "start": np.append(0 * ill, ill),
        "stop": np.append(ill, dead),
        "state": np.repeat([1, 2], n),
        "to": np.repeat([2, 3], n),
    }
    curves = curves_of(rows, censored=[])
    for table, values in [
        (curves.occupancy(3, 2), (ill <= 3) & (dead > 3)),
        (curves.time_in_state(3, 2), np.minimum(dead, 3) - np.minimum(ill, 3)),
    ]:
        close(table[["estimate", "se"]], [[values.mean(), values.std() / np.sqrt(n)]], 1e-8)
