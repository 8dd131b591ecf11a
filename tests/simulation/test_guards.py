"""The mistakes that gave a confident wrong answer, and their sound neighbours."""

import pickle
import random
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsurv as js
from jaxsurv import memory
from jaxsurv.simulation.grid import make_cells
from jaxsurv.simulation.program import Settings
from jaxsurv.simulation.tracing import trace_cells
from tests.support import REFERENCE, close

N, LIVES, SHIFT = 30, js.Exponential(), 0.0
GENERATOR = np.random.default_rng(1)


def warnings_of(trial):
    with warnings.catch_warnings(record=True, action="always") as caught:
        trace_cells(trial, make_cells(None), Settings())
    assert all(warning.filename == __file__ for warning in caught)
    return [str(warning.message) for warning in caught]


def compared(arm, time, event):
    return {"p": js.core.logrank(time, event, arm).p_value}


def coin(key):
    return jax.random.bernoulli(key, 0.5, (N,))


def normal(key):
    return jax.random.normal(key, (N,))


def split(key):
    return jax.random.split(key)


def joined(a, b):
    return map(jnp.concatenate, zip(a, b, strict=True))


REUSED = {
    "a part and the whole": lambda k: compared(coin(split(k)[0]), *js.sample(k, N, LIVES)),
    "a folded key": lambda k: compared(coin(jax.random.fold_in(k, 0)), *js.sample(k, N, LIVES)),
    "under jit": jax.jit(lambda k: compared(coin(split(k)[0]), *js.sample(k, N, LIVES))),
    "two samplers": lambda k: compared(coin(k), jnp.exp(normal(k)), 1),
    "two covariates": lambda k: {"r": jnp.mean(normal(k) * normal(k))},
    "two arms": lambda k: compared(
        jnp.arange(2 * N) < N, *joined(js.sample(k, N, LIVES), js.sample(k, N, js.Weibull(2)))
    ),
    "lives and losses": lambda k: {
        "y": jnp.minimum(js.sample(k, N, LIVES)[0], js.sample(k, N, js.Weibull(2))[0]).sum()
    },
}
SOUND = {
    "split": lambda k: compared(coin(split(k)[0]), *js.sample(split(k)[1], N, LIVES)),
    "the complete times": lambda k: {
        "lost": jnp.mean(js.sample(k, N, LIVES)[0] - js.sample(k, N, LIVES, js.FixedTime(1))[0])
    },
    "common random numbers": lambda k: {
        "gain": jnp.mean(normal(k) + 1) - jnp.mean(jnp.exp(normal(k)))
    },
    "potential outcomes": lambda k: {
        "y": jnp.where(coin(split(k)[0]), normal(split(k)[1]), 2 * normal(split(k)[1])).sum()
    },
    "a loop of keys": lambda k: {
        "y": sum(normal(jax.random.fold_in(k, i)) for i in range(3)).sum()
    },
    "a batch of keys": lambda k: {"y": jax.vmap(normal)(jax.random.split(k, 5)).sum()},
    "a fixed design": lambda k: compared(coin(jax.random.key(1)), *js.sample(k, N, LIVES)),
    "recruiting": lambda k: {"y": js.recruit(k, N, [LIVES] * 2, js.Accrual(1), block=2).time.sum()},
}


@pytest.mark.parametrize("name", REUSED)
def test_a_key_that_is_used_twice(name):
    (message,) = warnings_of(REUSED[name])
    assert "A key is used twice" in message
    assert message.count("test_guards.py, line") == 2


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_trial_is_quiet(name):
    assert warnings_of(SOUND[name]) == []


@pytest.mark.parametrize(
    "draw",
    [
        lambda: np.random.normal(),
        lambda: GENERATOR.normal(),
        lambda: np.random.default_rng(1).normal(),
        lambda: stats.norm.rvs(),
        lambda: random.random(),
        lambda: jax.random.normal(jax.random.key(1)),
    ],
)
def test_numbers_that_are_drawn_once_for_all_replicates(draw):
    (message,) = warnings_of(lambda key: {"y": draw()})
    assert "replicate" in message


@pytest.mark.parametrize("backend", ["auto", "xla"])
def test_a_comparison_cannot_hide_a_failure(backend, monkeypatch):
    monkeypatch.setenv("JAXSURV_BACKEND", backend)

    def trial(key, first):
        time, event = js.sample(key, N, LIVES)
        p = js.core.logrank(time, event, first + jnp.arange(N) % 2).p_value
        return {
            "reject": p < 0.05,
            "chosen": jnp.where(p < 0.05, 1.0, 0.0),
            "any": jnp.any(jnp.stack([p, 2 * p]) < 0.05),
            "jitted": jax.jit(lambda p: p < 0.05)(p),
            "entries": jnp.stack([p, time[0]]) < 0.05,
            "handled": jnp.where(jnp.isnan(p), False, p < 0.05),
            "decided": (time[0] > 0) | (p < 0.05),
        }

    results = js.simulate(trial, {"first": [0, 1]}, 200)
    failures = results.means().pivot(index="output", columns="first", values="failures")
    assert not failures[0].any()
    assert set(failures.index[failures[1] == 0]) == {"handled", "decided", "entries[1]"}
    (row,) = results.failures().itertuples()
    assert (row.failures, row.outputs) == (200, "reject, chosen, any, jitted, entries[0]")
    assert row.reason.startswith("logrank: a group is not numbered from 0 to 1")
    assert row.reason in repr(results)


def hard_trial(key, n):
    for_x, for_times = jax.random.split(key)
    x = jax.random.bernoulli(for_x, 0.5, (n,))
    time, event = js.sample(for_times, n, LIVES, js.FixedTime(0.2))
    fit, median = js.core.cox(time, event, x), js.core.kaplan_meier(time, event).quantile()
    return {"estimate": fit.params[0], "status": fit.status, "short": median < 1}


def test_results_say_why_and_give_back_the_data(tmp_path):
    results = js.simulate(hard_trial, {"n": [8, 12]}, 300, seed=1, checkpoint=tmp_path / "work")
    table, rows = results.failures(), results.replicates.query("n == 8")
    own = table.query("n == 8 and outputs == 'estimate'").set_index("reason")
    for status, failed in rows.query("status > 0").groupby("status"):
        row = own.loc[f"cox: {js.core.Status(status).message}"]
        assert (row["failures"], row["first"]) == (len(failed), failed["replicate"].min())
    assert set(table.query("outputs == 'short'")["reason"]) == {"it rests on a comparison with NaN"}

    good = rows.dropna(subset="estimate").iloc[0]
    data = results.data(int(good["replicate"]), n=8)
    assert list(data) == ["time", "event", "x0"]
    close(js.cox("Surv(time, event) ~ x0", data).params, [good["estimate"]], 1e-8, 1e-10)
    assert not results.data(own.loc["cox: there are no events", "first"], n=8)["event"].any()

    results.save(tmp_path / "saved")
    for copy in (
        js.load(tmp_path / "saved"),
        js.load(tmp_path / "work"),
        pickle.loads(pickle.dumps(results)),
    ):
        pd.testing.assert_frame_equal(copy.failures(), table)
        pd.testing.assert_frame_equal(copy.data(int(good["replicate"]), hard_trial, n=8), data)
    for args, cell, message in [
        ((0,), {"n": 8}, "do not hold their trial"),
        ((0, hard_trial), {}, "giving its n"),
        ((300, hard_trial), {"n": 8}, "from 0 to 299"),
        (
            (0, lambda key, n: {"status": js.sample(key, n, LIVES)[0][0]}),
            {"n": 8},
            "not the study's",
        ),
    ]:
        with pytest.raises(js.InputError, match=message):
            copy.data(*args, **cell)
    assert js.load(REFERENCE / "formats" / "results-1.jaxsurv").failures().empty


def test_the_data_of_several_looks_and_of_a_trial_with_no_estimator():
    def looks(key):
        subjects = js.recruit(key, N, [LIVES] * 2, js.Accrual(1))
        seen = [subjects.look(events=events) for events in (5, 20)]
        return {"z": [js.core.logrank(s.time, s.event, s.arm).z for s in seen]}

    data = js.simulate(looks, replicates=4).data(3)
    assert data.groupby("analysis")["event"].sum().tolist() == [5, 20]
    results = js.simulate(lambda key: {"total": js.sample(key, N, LIVES)[0].sum()}, replicates=4)
    close(results.data(2)["time"].sum(), results.replicates["total"][2], 1e-13)


def assigned(y):
    y[0] = 1.0


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        (lambda y: 1 if y[0] > 1 else 0, "jnp.where"),
        (lambda y: y[y > 1].mean(), "weights=mask"),
        (lambda y: np.median(y), "jnp.median"),
        (lambda y: js.fit("Surv(t, e) ~ 1", {"t": y, "e": y > 0}), "js.core.fit"),
        (lambda y: js.cox("Surv(t, e) ~ t", pd.DataFrame({"t": y, "e": y > 0})), "js.core"),
        (lambda y: float(y[0]), "Leave out float"),
        (lambda y: [1, 2][(y[0] > 1).astype(int)], "jnp.array"),
        (assigned, "in place"),
    ],
)
def test_a_habit_from_numpy_gets_the_line_and_what_to_write(mistake, advice):
    with pytest.raises(js.InputError, match=advice) as caught:
        js.simulate(
            lambda key, rate: {"y": mistake(js.sample(key, N, js.Exponential(rate))[0])},
            {"rate": [1.0]},
        )
    line = mistake.__code__.co_firstlineno + (mistake is assigned)
    assert f"test_guards.py, line {line}:" in str(caught.value)
    assert len(caught.traceback) < 5


@jax.jit
def helper(y):
    return y + SHIFT


def body(total, y):
    return total + y + SHIFT, None


OWN = js.Family(
    "own",
    lambda t, eta: eta + SHIFT - t * jnp.exp(eta + SHIFT),
    lambda t, eta: -t * jnp.exp(eta + SHIFT),
)


@pytest.mark.parametrize("backend", ["auto", "xla"])
@pytest.mark.sampled(2)
def test_an_edited_global_is_seen_through_jit_scan_and_a_family(backend, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSURV_BACKEND", backend)

    def trial(key):
        time, event = js.sample(key, 4, LIVES)
        fit = js.core.fit(time, event, family=OWN)
        return {"a": helper(time[0]), "b": jax.lax.scan(body, 0.0, time)[0], "c": fit.params[0]}

    before = js.simulate(trial, None, 3, checkpoint=tmp_path).replicates
    monkeypatch.setitem(globals(), "SHIFT", 1.0)
    close(js.simulate(trial, None, 3).replicates - before, [[0, 1, 4, -1]] * 3, 1e-7)
    with pytest.raises(js.InputError, match="has changed"):
        js.simulate(trial, None, 3, checkpoint=tmp_path)


def test_two_closures_of_one_name_are_two_programs():
    def adding(amount):
        def add(y):
            return y + amount

        return add

    def trial(key, label, f):
        return {"y": f(0 * jax.random.normal(key))}

    grid = [{"label": 1.0 * k, "f": adding(k)} for k in (1, 2)]
    close(js.simulate(trial, grid, 2).means()["mean"], [1, 2])


@pytest.mark.parametrize("backend", ["auto", "xla"])
def test_draws_do_not_depend_on_jaxs_layout_of_bits(backend, monkeypatch):
    monkeypatch.setenv("JAXSURV_BACKEND", backend)
    expected = js.simulate(SOUND["split"], None, 5).replicates
    jax.config.update("jax_threefry_partitionable", False)
    try:
        close(
            js.simulate(lambda key: {**SOUND["split"](key), "new": 0}, None, 5).replicates["p"],
            expected["p"],
            1e-12,
        )
    finally:
        jax.config.update("jax_threefry_partitionable", True)


def test_ints_share_a_program_unless_they_are_lengths_or_labels(tmp_path):
    def trial(key, n, effect, pick, power):
        y = js.sample(key, n, LIVES)[0]
        return {"y": y.mean() + effect + [10, 20][pick] + 2**-power}

    grid = {"n": [5, 6], "effect": [0, 1], "pick": [0, 1], "power": [1, 2]}
    assert len(set(trace_cells(trial, make_cells(grid), Settings()))) == 4
    whole = js.simulate(trial, grid, 3, checkpoint=tmp_path).replicates
    last = {name: values[-1:] for name, values in grid.items()}
    for options in ({}, {"checkpoint": tmp_path}):
        close(js.simulate(trial, last, 3, **options).replicates, whole[-3:], 1e-14)
    assert whole["effect"].dtype.kind == "i"


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/memory.max": 900,
                "job/memory.current": 500,
                "job/step/memory.max": "max",
                "job/memory.stat": "anon 9\ninactive_file 100",
            },
        ),
        (
            "7:cpu:/\n4:memory:/slurm/job",
            {
                "memory/slurm/job/memory.limit_in_bytes": 600,
                "memory/slurm/job/memory.usage_in_bytes": 100,
            },
        ),
        ("4:memory:/not/mounted", {"memory/memory.limit_in_bytes": 500}),
    ],
)
def test_a_limit_on_any_enclosing_control_group_is_seen(membership, files, tmp_path, monkeypatch):
    for name, content in {**files, "cgroup": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.available_memory() == 500
