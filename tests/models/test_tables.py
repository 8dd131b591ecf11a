"""``js.solve`` and its kin as users call them, with their mistakes."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import close

D = pd.DataFrame(
    {"time": [2.0, 3, 5, 10, 4, 6], "event": [1, 1, 0, 1, 0, 1], "site": list("aabbcc")},
    index=list("uvwxyz"),
)
SHIFT = [0.0]


def rate_row(params, time, event):
    return event * jnp.log(params["rate"]) - params["rate"] * (time + SHIFT[0])


def rate_equation(params, time, event):
    return event - params["rate"] * time


RATE = js.Model(rate_row, start={"rate": 1.0}, positive=["rate"])
RATE_EQUATION = js.Model(equations=rate_equation, start={"rate": 1.0})
RESIDUALS = D["event"] - 4 / 30 * D["time"]


@pytest.mark.parametrize("model", [RATE, RATE_EQUATION])
def test_a_fit_has_the_closed_forms_and_comes_back_from_a_file_and_a_pickle(model, tmp_path):
    fit = js.solve(model, D)
    close(fit.params, [4 / 30])
    close(fit.cov("sandwich"), [[np.sum(RESIDUALS**2) / 900]])
    mean = fit.derived(lambda params: 1 / params["rate"]).loc["value"]
    close(mean[["estimate", "se"]], [7.5, fit.summary()["se"].item() * 7.5**2])
    assert hasattr(fit, "profile") == hasattr(fit, "aic") == (model is RATE)

    fit.save(tmp_path / "fit.jaxsurv")
    for copy in (js.load(tmp_path / "fit.jaxsurv", model=model), pickle.loads(pickle.dumps(fit))):
        assert repr(copy) == repr(fit)
        assert copy.test({"rate": 0.2}) == fit.test({"rate": 0.2})
    with pytest.raises(js.InputError, match="as model="):
        js.load(tmp_path / "fit.jaxsurv")
    with pytest.raises(js.InputError, match="not by that model"):
        js.load(tmp_path / "fit.jaxsurv", model=RATE if model is RATE_EQUATION else RATE_EQUATION)


@pytest.mark.thorough
def test_clusters_counts_and_weights_agree_between_a_table_a_batch_and_the_core(x64):
    counts, time, event = np.array([1, 3, 0, 2, 1, 1]), D["time"].to_numpy(), D["event"].to_numpy()
    by_site = js.solve(RATE_EQUATION, D, cluster="site").cov()
    close(by_site, [[np.sum(RESIDUALS.groupby(D["site"]).sum() ** 2) / 900]])
    repeated = js.solve(RATE_EQUATION, D.loc[D.index.repeat(counts)])
    close(js.solve(RATE_EQUATION, D, counts=counts).cov(), repeated.cov())
    for options in ({"counts": counts}, {"weights": counts / 2}, {"cluster": np.arange(6) // 2}):
        table = js.solve(RATE, D, **options)
        batch = js.solve_many(RATE, time[None], event=event, jackknife=True, **options)
        core = js.core.solve(RATE, time, event=event, **options)
        close(core.se, table.summary()["se"])
        for kind in ("model", "sandwich", "jackknife"):
            close(getattr(batch, f"cov_{kind}")[0], table.cov(kind))


@pytest.mark.thorough
def test_arguments_may_be_renamed_arrays_numbers_or_words_of_our_own():
    def row(params, start, stop, counts, scale=1.0):
        return jnp.sum(counts) - params["rate"] * scale * (stop - start)

    model = js.Model(equations=row, start={"rate": 1.0})
    data = {"begin": [0, 1, 2], "stop": [4, 2, 7], "n": np.array([[1, 0], [2, 2], [0, 3]])}
    close(js.solve(model, data, start="begin", counts="n").params, [0.8])
    close(js.solve(model, data | {"scale": [2] * 3}, start="begin", counts="n").params, [0.4])
    close(js.solve(model, data, start="begin", counts=data["n"], scale=4).params, [0.2])
    held = js.solve(model, data | {"start": data["begin"]}, counts="n", fixed={"rate": 2})
    close(held.summary().loc["rate", ["estimate", "se"]], [2, 0])


def test_missing_values_are_refused_by_row_or_dropped():
    gappy = D.assign(time=D["time"].mask(D.index == "w"))
    with pytest.raises(js.InputError, match=r"'time'.*row w.*missing=\"drop\""):
        js.solve(RATE, gappy)
    fit = js.solve(RATE, gappy, missing="drop")
    assert (fit.n, fit.dropped) == (5, 1)
    close(fit.params, [4 / 25])


@pytest.mark.thorough
def test_an_edited_global_changes_a_new_fit_and_stops_an_old_ones_refits(monkeypatch):
    before = js.solve(RATE, D)
    monkeypatch.setitem(globals(), "SHIFT", [1.0])
    close(js.solve(RATE, D).params, [4 / 36])
    with pytest.raises(js.InputError, match="no longer gives this fit"):
        before.bootstrap(8)


@pytest.mark.thorough
def test_a_start_that_cannot_be_evaluated_names_its_row():
    model = js.Model(lambda p, time: jnp.log(time - p["a"]) + p["a"], start={"a": 2.5})
    with pytest.raises(js.InputError, match=r"change start.*not finite in row u\."):
        js.solve(model, D)


@pytest.mark.thorough
def test_a_study_counts_a_replicate_with_no_root():
    model = js.Model(equations=rate_equation, start={"rate": 1.0}, positive=["rate"])

    def trial(key):
        time, event = js.sample(key, 5, js.Exponential(1.0), js.FixedTime(0.3))
        return {"fit": js.core.solve(model, time, event), "events": jnp.sum(event)}

    results = js.simulate(trial, replicates=64, seed=1)
    rows = results.replicates
    assert "solve: the equations have no root" in repr(results)
    assert (rows["fit.converged"] == (rows["events"] > 0)).all()


def with_row(row, **options):
    return js.solve(js.Model(**{"loglik": row, "start": {"a": 1.0}} | options), D)


MISTAKES = {
    "either loglik= or equations=": lambda: js.Model(rate_row, equations=rate_row, start={"a": 1}),
    "start must be a dict": lambda: js.Model(rate_row, start=jnp.zeros(2)),
    r"start\['a'\] must be positive": lambda: with_row(rate_row, start={"a": 0}, positive=["a"]),
    r"start\['a\[1\]'\] must be finite": lambda: with_row(rate_row, start={"a": [1, np.nan]}),
    "Did you mean 'rate'": lambda: js.Model(rate_row, start={"rate": 1}, positive=["rat"]),
    "each column by its name": lambda: with_row(lambda params, *columns: 0.0),
    "must be a js.Model": lambda: js.solve(rate_row, D),
    "column 'age'": lambda: with_row(lambda params, age: age),
    "'site'": lambda: with_row(lambda params, site: site),
    "written in JAX": lambda: with_row(lambda p, event: p["a"] if event else 0.0),
    "in place of NumPy": lambda: with_row(lambda p, time: np.log(p["a"] * time)),
    "KeyError: 'b'": lambda: with_row(lambda p, time: p["b"]),
    "must return numbers": lambda: with_row(lambda p, time: None),
    r"one number, not shape \(2,\)": lambda: with_row(lambda p, time: time * jnp.ones(2)),
    "Write 1 - event": lambda: with_row(lambda p, event: jnp.where(~event, p["a"], 0.0)),
    "needs 1 equations, and not 2": lambda: with_row(None, equations=lambda p, time: [time, time]),
    r"keys \['a'\], not \['b'\]": lambda: with_row(None, equations=lambda p, time: {"b": time}),
    "argument of rate_row.*'wieghts'": lambda: js.solve(RATE, D, wieghts="time"),
    "parameter in fixed": lambda: js.solve(RATE, D, fixed={"shape": 1}),
    "Name what to test": lambda: js.solve(RATE, D).test(),
    "needs a column for event": lambda: js.core.solve(RATE, np.ones(3)),
    "given twice": lambda: js.core.solve(RATE, np.ones(3), time=np.ones(3)),
    r"time \(3,\), event \(4,\)": lambda: js.core.solve(RATE, np.ones(3), np.ones(4)),
    r"weights must have shape \(3,\)": lambda: js.core.solve(RATE, np.ones(3), 1, weights=[1, 2]),
    r"begin with \(2, 3\)": lambda: js.solve_many(RATE, np.ones((2, 3)), np.ones((2, 4))),
    "asks for age": lambda: js.asymptotics(
        js.Exponential(), estimator=js.Model(lambda p, age: age, start={"a": 1})
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(js.InputError, match=message):
        MISTAKES[message]()
