"""A drawn history's rows, looks, tables and errors. Its law is held to in test_history_laws."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js

pytestmark = pytest.mark.usefixtures("x64")

N = 300
KEY = jax.random.key(1)
RATE = js.Exponential(0.25)
MOVES = {("well", "ill"): RATE, ("well", "dead"): js.Exponential(0.1), ("ill", "dead"): RATE}
TRUTH = js.MultiState(MOVES)
Z = np.linspace(-1, 1, N)
COLUMNS = ("id", "start", "stop", "state", "to", "event", "weights", "entered", "earlier")


def recurrent(rows=None):
    return js.MultiState({("well", "well"): RATE}, rows=rows)


@pytest.fixture(scope="module")
def trial():
    def covariates(arm):
        return {"z": Z, "treated": js.Changing([arm, 1], after="ill")}

    design = js.Accrual(6, end=12, dropout=js.Exponential(0.05))
    beta = {("well", "ill"): {"z": 0.5}, ("ill", "dead"): [0.2, -0.5]}
    with jax.enable_x64(True):
        return js.recruit(KEY, N, [TRUTH, TRUTH], design, block=2, x=covariates, beta=beta)


def assert_rows_join_up(table):
    previous = table.groupby("id").shift()
    first = previous["stop"].isna()
    assert (table["stop"] > table["start"]).all()
    assert (table["start"] == previous["stop"].fillna(0)).all()
    assert (table["state"][first] == table["state"].cat.categories[0]).all()
    moved = previous["event"] == 1
    held = previous["to"].astype(object).where(moved, previous["state"].astype(object))
    assert (table["state"].astype(object) == held)[~first].all()
    assert (table["earlier"] == table.groupby("id")["event"].cumsum() - table["event"]).all()
    entered = previous["stop"].where(moved).groupby(table["id"]).ffill().fillna(0)
    assert (table["entered"] == entered).all()


def test_rows_join_up_and_carry_their_covariates(trial):
    table = trial.table()
    assert trial.states == ("well", "ill", "dead")
    assert {getattr(trial, name).shape for name in COLUMNS} == {(2 * N,)}
    assert list(trial.x) == ["z", "treated"]
    assert_rows_join_up(table)
    assert list(table["to"].cat.categories) == ["censor", "ill", "dead"]
    assert (table["z"] == Z[table["id"]]).all()
    assert (table["treated"] == ((table["arm"] == 1) | (table["state"] == "ill"))).all()
    unused = ~np.asarray(trial.weights)
    assert 0 < unused.sum() == 2 * N - len(table)
    assert not np.asarray(trial.event)[unused].any()


def test_a_look_is_the_final_table_cut_at_its_date(trial):
    entry = np.asarray(trial.time_to("dead").entry)
    final, early = trial.table(), trial.look(4).table()
    limit = 4 - entry[final["id"]]
    cut = final.assign(stop=np.minimum(final["stop"], limit))
    cut["event"] *= final["stop"] <= limit
    cut = cut[cut["start"] < limit].reset_index(drop=True)
    assert early["id"].nunique() == (entry < 4).sum() < N
    names = ["id", "start", "stop", "event", "state", "treated"]
    pd.testing.assert_frame_equal(early[names], cut[names])


def test_both_end_points_come_from_one_trial(trial):
    by_subject = trial.table().groupby("id")
    pfs, survival = trial.time_to("ill", "dead"), trial.time_to("dead")
    np.testing.assert_array_equal(pfs.time, by_subject["stop"].first())
    np.testing.assert_array_equal(pfs.status, by_subject["to"].first().cat.codes)
    np.testing.assert_array_equal(survival.time, by_subject["stop"].last())
    np.testing.assert_array_equal(survival.event, by_subject["to"].last() == "dead")
    # Death ends the follow-up for illness.
    np.testing.assert_array_equal(trial.time_to("ill").time, pfs.time)
    np.testing.assert_array_equal(trial.time_to("ill").event, pfs.status == 1)

    for states, look in [
        (["ill", "dead"], trial.look(events=70, of=["ill", "dead"])),
        (["dead"], trial.look(events=70, of="dead")),
        (["dead"], trial.look(events=70)),
    ]:
        assert look.time_to(states).event.sum() == 70
        assert look.date == trial.time_to(*states).look(events=70).date
        assert_rows_join_up(look.table())
    assert trial.look(events=70).enters("dead").sum() == 70


@pytest.mark.parametrize(
    "call",
    [
        lambda h: js.sample(KEY, N, TRUTH, x=Z, beta={("ill", "dead"): 1.0}),
        lambda h: h.look(5),
    ],
    ids=["sampled", "recruited"],
)
def test_a_history_pickles(trial, call):
    history = call(trial)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(history)).table(), history.table())


def test_truths_keep_their_order_through_pickle_and_jax():
    changing = js.Changing([0, 1], [RATE], after="ill")
    for value in (js.MultiState(MOVES, clock="reset", rows=3), changing):
        assert b"restore" in pickle.dumps(value)
        assert pickle.loads(pickle.dumps(value)) == value == jax.tree.map(lambda x: x, value)
    assert jax.tree.map(lambda x: x, TRUTH).states == ("well", "ill", "dead")
    assert repr(recurrent(4)) == (
        "MultiState({('well', 'well'): Exponential(rate=0.25)}, clock='forward', rows=4)"
    )


def test_a_plain_call_that_outgrows_its_rows_is_an_error():
    remedy = "outgrown its rows=2: give js.MultiState more rows"
    with pytest.raises(js.InputError, match=remedy):
        js.sample(KEY, N, recurrent(2), js.FixedTime(8))
    # With no end, the rows need last only until the look that is read.
    endless = js.recruit(KEY, N, recurrent(2), js.Accrual(6))
    assert endless.look(events=5).event.sum() == 5
    assert endless.time_to("well").event.all()
    with pytest.raises(js.InputError, match=remedy):
        endless.table()


def test_a_study_counts_the_histories_that_outgrow_their_rows():
    def counts(key):
        few, many = (js.sample(key, 20, recurrent(rows), js.FixedTime(4)) for rows in (4, 16))
        needed = jnp.max(jnp.where(many.weights, many.earlier, 0)) + 1
        return {"few": few.event.sum(), "many": many.event.sum(), "needed": needed}

    results = js.simulate(counts, replicates=200, seed=1)
    table, (failure,) = results.replicates, results.failures().to_dict("records")
    outgrown = table["needed"] > 4
    assert 20 < failure["failures"] == outgrown.sum() < 180
    assert failure["outputs"] == "few"
    assert "outgrown its rows=4: give js.MultiState more rows" in failure["reason"]
    assert (table["few"] == table["many"])[~outgrown].all()
    assert results.info["backends"] == ["lanes"]


def draw(truth=TRUTH, **arguments):
    return js.sample(KEY, N, truth, **arguments)


ARM = np.arange(N) % 2
STEP = js.Changing([0, 1], [2])
BAD_INPUT = {
    "must be a dict such as": lambda h: js.MultiState([RATE]),
    r"pair of names in quotes.* not \(1, 2\)": lambda h: js.MultiState({(1, 2): RATE}),
    r"\('a', 'b'\) must be a distribution": lambda h: js.MultiState({("a", "b"): 0.2}),
    r"\('il', 'dead'\) cannot happen, since 'il' cannot be reached": lambda h: js.MultiState(
        {("well", "ill"): RATE, ("il", "dead"): RATE}
    ),
    "Everyone starts in 'ill'": lambda h: js.MultiState(dict(reversed(MOVES.items()))),
    "Unknown clock 'rest'. Did you mean 'reset'": lambda h: js.MultiState(MOVES, clock="rest"),
    "rows must be a whole number": lambda h: recurrent(0),
    "3 values and 1 breaks": lambda h: js.Changing([0, 1, 2], [1]),
    "breaks must be a list": lambda h: js.Changing([0, 1], 3),
    "breaks must rise, but 2 follows 2": lambda h: js.Changing([0, 1, 2], [2, 2]),
    "for subject 1, 2 follows 3": lambda h: js.Changing([0, 1, 2], [np.array([1, 3]), 2]),
    "breaks must be 0 or more": lambda h: js.Changing([0, 1], [-1]),
    "breaks must be a number, not nan": lambda h: js.Changing([0, 1], [np.array([1, np.nan])]),
    r"'dose' of x has values or breaks of shape \(5,\)": lambda h: draw(
        x={"dose": js.Changing([0, 1], [np.ones(5)])}, beta=1
    ),
    "column 1 of x must have n = 300 rows": lambda h: draw(x=[STEP, Z[:5]], beta=[1, 1]),
    "Unknown state in after= 'il'": lambda h: draw(x=js.Changing([0, 1], after="il"), beta=1),
    "after 'dead', which ends": lambda h: draw(x=js.Changing([0, 1], after="dead"), beta=1),
    r"Unknown transition in beta \"\('ill', 'well'\)": lambda h: draw(
        x=Z, beta={("ill", "well"): 1}
    ),
    "Unknown covariate in beta 'age'": lambda h: draw(x={"z": Z}, beta={"age": 1}),
    r"x has 1 columns, but beta has shape \(3,\)": lambda h: draw(x=Z, beta=[1, 2, 3]),
    "Give both x and beta": lambda h: draw(RATE, x=STEP),
    "a row for each of the 2 causes": lambda h: draw(js.CompetingRisks([RATE] * 2), x=STEP, beta=1),
    r"parameter of shape \(5,\)": lambda h: draw(
        js.MultiState({("a", "b"): js.Exponential(np.ones(5))})
    ),
    "every arm's must be": lambda h: draw([TRUTH, RATE], arm=ARM),
    "arm= must give each subject's arm": lambda h: draw([TRUTH, TRUTH]),
    "arm= needs a list": lambda h: draw(arm=ARM),
    "is in only one of arms 0 and 1": lambda h: draw([TRUTH, recurrent()], arm=ARM),
    "must share one": lambda h: draw([TRUTH, js.MultiState(MOVES, clock="reset")], arm=ARM),
    r"not a pair \(time, event\)": tuple,
    "Unknown state in time_to 'died'. Did you mean 'dead'": lambda h: h.time_to("died"),
    "'well', which no transition enters": lambda h: h.enters("well"),
    "No row is in 'dead'": lambda h: h.is_in("dead"),
    "time_to needs the name of a state": lambda h: h.time_to(),
    "so it needs events=": lambda h: h.look(3, of="dead"),
    "A look needs a date": lambda h: h.look(),
    "300 subjects cannot have 301 events": lambda h: h.look(events=301),
    "column 'stop' of its own": lambda h: draw(x={"stop": Z}, beta=0).table(),
    "nor a table": lambda h: h["stop"],
    "use after='ill'": lambda h: js.Changing([0, 1], ["ill"]),
    "only in js.recruit": lambda h: draw(x=lambda arm: arm, beta=1),
    "stacked by vmap": lambda h: jax.tree.map(lambda array: np.stack([array] * 2), h).stop,
    "outside a trial": lambda h: jax.eval_shape(lambda history: history.table(), h),
}


@pytest.mark.parametrize("message", BAD_INPUT)
def test_bad_input_is_named(trial, message):
    with pytest.raises(js.InputError, match=message):
        BAD_INPUT[message](trial)


@pytest.mark.parametrize(
    ("truth", "covariates", "name"),
    [(TRUTH, {}, "A MultiState"), (RATE, {"x": {"dose": STEP}, "beta": 1}, "A Changing covariate")],
)
def test_integrals_refuse_histories_and_point_to_simulation(truth, covariates, name):
    design = js.FixedTime(5)
    for call in (
        lambda: js.calibrate(truth, 0.3, design, **covariates),
        lambda: js.asymptotics(truth, design, "exponential", **covariates),
        lambda: js.power([truth, truth], design, n=100, **covariates),
    ):
        with pytest.raises(js.InputError, match=f"{name} can only be drawn.*js.simulate"):
            call()


def test_recruit_takes_covariates_that_depend_on_the_arm_with_any_truth():
    by_function = js.recruit(KEY, N, [RATE, RATE], block=2, x=lambda arm: arm, beta=np.log(2))
    by_truths = js.recruit(KEY, N, [RATE, js.Exponential(0.5)], block=2)
    np.testing.assert_allclose(by_function.time, by_truths.time, rtol=1e-12)


@pytest.mark.thorough
def test_the_estimators_take_the_rows_as_they_are(trial):
    """Each agrees with the same analysis of the table, which has no unused rows."""
    table = trial.table().assign(dead=lambda rows: rows["to"] == "dead")
    outcome = "Surv(start, stop, dead)"

    @jax.jit
    def analyses(history, weights):
        rows = history.stop, history.enters("dead")
        common = {"entry": history.start, "weights": weights}
        cox = js.core.cox(*rows, history.x, cluster=history.id, **common)
        return (
            jnp.stack([cox.params, cox.se_sandwich]),
            js.core.fit(*rows, history.x, family="gompertz", **common).params,
            js.core.kaplan_meier(*rows, **common).at(3.0),
            js.core.logrank(*rows, history.arm, **common).statistic,
        )

    cox = js.cox(f"{outcome} ~ z + treated", table, cluster="id")
    expected = (
        [cox.params, np.sqrt(np.diag(cox.cov("sandwich")))],
        js.fit(f"{outcome} ~ z + treated", table, "gompertz").params,
        np.ravel(js.kaplan_meier(f"{outcome} ~ 1", table).survival([3.0])["estimate"]),
        js.logrank(f"{outcome} ~ arm", table).statistic,
    )
    # An unused row is harmless even to one who forgets the weights.
    for weights in (trial.weights, jnp.ones_like(trial.weights)):
        for found, wanted in zip(analyses(trial, weights), expected, strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-6, equal_nan=False)

    first = trial.time_to("ill", "dead")
    subjects = table.groupby("id").first().assign(status=lambda rows: rows["to"].cat.codes)
    np.testing.assert_allclose(
        jax.jit(js.core.fine_gray)(first.time, first.status, Z).params,
        js.fine_gray("Surv(stop, status) ~ z", subjects, cause=1).params,
        rtol=1e-6,
    )


@pytest.mark.thorough
@pytest.mark.parametrize(
    "design",
    [
        js.FixedTime(3),
        js.RandomCensoring(js.Uniform(1, 5), limit=4),
        js.StaggeredEntry([2, 4]),
        js.Accrual(4, end=3, dropout=[RATE, None]),
        [js.FixedTime(2), js.RandomCensoring(RATE)],
    ],
    ids=lambda design: type(design).__name__,
)
def test_every_design_censors_a_history_as_it_does_a_lifetime(design):
    never = js.PiecewiseExponential([0])
    limit, _ = js.sample(KEY, N, [never, never], design, arm=ARM)
    whole = draw([TRUTH, TRUTH], arm=ARM).time_to("dead")
    seen = draw([TRUTH, TRUTH], arm=ARM, design=design)
    np.testing.assert_array_equal(seen.time_to("dead").time, np.minimum(whole.time, limit))
    np.testing.assert_array_equal(
        seen.table().groupby("id")["stop"].last(), np.minimum(whole.time, limit)[limit > 0]
    )
    assert_rows_join_up(seen.table())


@pytest.mark.thorough
def test_an_accruals_events_are_deaths_or_else_every_transition():
    design = js.Accrual(6, events=120)
    assert draw(design=design).enters("dead").sum() == 120
    assert draw(recurrent(), design=design).event.sum() == 120
    with pytest.warns(js.ConvergenceWarning, match="events were never reached"):
        failed = draw(design=js.Accrual(6, events=N, dropout=RATE))
    assert np.isnan(failed.stop[failed.weights]).all()
    assert failed.weights.any()


@pytest.mark.thorough
@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_more_rows_change_no_draw(clock):
    moves = {**MOVES, ("ill", "dead"): js.Weibull(1.5, 4)}
    few, many = (
        draw(js.MultiState(moves, clock=clock, rows=rows), x=STEP, beta=0.5).table()
        for rows in (None, 6)
    )
    assert_rows_join_up(few)
    assert few["earlier"].max() == 1
    assert few.groupby("id").size().max() == 3
    pd.testing.assert_frame_equal(few, many, rtol=1e-12)


@pytest.mark.thorough
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_no_row_is_too_short_for_an_estimator(precision):
    """Most waits here are lost in rounding, and changes fall on transitions and on the limit."""
    moves = {("well", "ill"): js.Uniform(1, 2), ("ill", "dead"): js.Weibull(0.02, 1e-9)}
    x = [js.Changing([0, 1, 2], [1e-12, 1.5]), js.Changing([0, 1], [1e-13], after="ill")]

    def curve(key):
        truth = js.MultiState(moves, clock="reset")
        rows = js.sample(key, 50, truth, js.FixedTime(1.5), x=x, beta=[0, 0])
        fitted = js.core.kaplan_meier(
            rows.stop, rows.enters("ill"), entry=rows.start, weights=rows.weights
        )
        return {"well": fitted.at(1.25)}

    results = js.simulate(curve, replicates=200, seed=1, precision=precision)
    assert results.failures().empty
    assert 0.7 < results.replicates["well"].mean() < 0.8


@pytest.mark.thorough
def test_a_bad_value_that_was_traced_fails_the_replicate_with_its_reason():
    def deaths(key, second, low):
        truth = js.MultiState({**MOVES, ("well", "ill"): js.Uniform(low, 9)})
        x = js.Changing([0, 1, 0], [2, second])
        rows = js.sample(key, 50, truth, js.FixedTime(8), x=x, beta=0.1)
        ill = js.core.kaplan_meier(
            rows.stop, rows.event, entry=rows.start, weights=rows.is_in("ill")
        )
        return {"alive": ill.at(5.0), "deaths": rows.enters("dead").sum()}

    cells = [{"second": b, "low": low} for b, low in [(3.0, 0.0), (1.0, 0.0), (3.0, -9.0)]]
    failures = js.simulate(deaths, cells, replicates=8, seed=1).failures()
    assert failures[["second", "low", "failures"]].values.tolist() == [[1, 0, 8], [3, -9, 8]]
    assert set(failures["outputs"]) == {"alive, deaths"}
    assert "breaks are negative, missing or out of order" in failures["reason"][0]
    assert "a transition's time is negative" in failures["reason"][1]


@pytest.mark.thorough
def test_under_jit_a_history_that_outgrows_its_rows_warns():
    stops = jax.jit(lambda key: js.sample(key, N, recurrent(2), js.FixedTime(8)).stop)
    with pytest.warns(js.ConvergenceWarning, match="give js.MultiState more rows"):
        assert np.isnan(stops(KEY)).any()


@pytest.mark.thorough
def test_a_history_has_derivatives_in_its_truth():
    def mean_life(scale):
        moves = {("well", "ill"): js.Weibull(2, scale), ("ill", "dead"): js.Weibull(1.5, scale)}
        return draw(js.MultiState(moves, rows=3)).time_to("dead").time.mean()

    value, slope = jax.jit(jax.value_and_grad(mean_life))(2.0)
    np.testing.assert_allclose(slope, value / 2, equal_nan=False)  # times go with the scale


@pytest.mark.thorough
def test_a_study_gives_back_a_replicates_rows():
    def count(key):
        return {"deaths": js.sample(key, 20, TRUTH, js.FixedTime(5)).enters("dead").sum()}

    results = js.simulate(count, replicates=4, seed=1)
    assert (results.data(2)["to"] == 3).sum() == results.replicates["deaths"][2]


@pytest.mark.thorough
@pytest.mark.parametrize("moves", [MOVES, {**MOVES, ("ill", "ill"): RATE, ("ill", "well"): RATE}])
def test_a_table_and_its_rows_give_the_same_occupancy(moves):
    rows = draw(js.MultiState(moves), design=js.RandomCensoring(RATE, limit=6))
    curves = js.multistate(
        "Surv(start, stop, to) ~ 1", rows.table(), id="id", state="state", censored="censor"
    )
    from_table = curves.occupancy([3]).set_index("state").loc[list(rows.states)]

    @jax.jit
    def in_the_core(rows):
        common = {"entry": rows.start, "weights": rows.weights, "cluster": rows.id}
        curves = js.core.multistate(rows.stop, rows.to, rows.state, states=3, **common)
        return jnp.stack([curves.at(3.0), curves.se_at(3.0)], axis=1)

    np.testing.assert_allclose(in_the_core(rows), from_table[["estimate", "se"]], equal_nan=False)
