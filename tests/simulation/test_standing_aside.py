"""A guard that meets something unknown, or fails by itself, logs that and lets the study run."""

import logging
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir

import jaxsurv as js
from jaxsurv.core import fingerprint, jaxprs
from jaxsurv.runtime import splitting
from jaxsurv.simulation import comparisons, diagnosis, keys, mistakes
from jaxsurv.simulation.program import Program, Settings, run_unit
from tests.support import close

N = 20


def made_up(name, compute):
    """A primitive that JAX lacks. ``compute(*args, **parameters)`` gives its list of results."""
    primitive = Primitive(name)
    primitive.multiple_results = True

    def result_types(*types, **parameters):
        return jax.make_jaxpr(lambda *args: compute(*args, **parameters))(*types).out_avals

    def under_vmap(args, axes, **parameters):
        results = jax.vmap(lambda *args: compute(*args, **parameters), tuple(axes))(*args)
        return results, [0] * len(results)

    primitive.def_abstract_eval(result_types)
    mlir.register_lowering(primitive, mlir.lower_fun(compute))
    batching.primitive_batchers[primitive] = under_vmap
    return primitive


# One keeps its program where none of JAX's would. The other holds a function and no program.
NESTING = made_up("nesting", lambda *args, steps: jaxpr_as_fun(steps[0]["body"])(*args))
OPAQUE = made_up("opaque", lambda x, *, function: [function(x)])


class Steps(dict):
    """A parameter must be hashable."""

    __hash__ = object.__hash__


def nested(function, x):
    (result,) = NESTING.bind(x, steps=(Steps(body=jax.make_jaxpr(function)(x)),))
    return result


def shifted_trial(shift):
    def trial(key):
        (y,) = OPAQUE.bind(jax.random.uniform(key), function=lambda x: x + shift)
        return {"y": jnp.floor(y)}

    return trial


def failing_trial(key):
    """The logarithm fails in about half of the replicates, and the test in all."""
    for_times, for_noise = jax.random.split(key)
    time, event = js.sample(for_times, N, js.Exponential())
    noise = jnp.sum(jax.random.normal(for_noise, (N,)))
    p = js.core.logrank(time, event, 1 + jnp.arange(N) % 2).p_value
    return {"noise": noise, "small": jnp.log(noise) < 1, "p": p}


def broken(*args, **kwargs):
    raise KeyError("a parameter has moved")


def logged(caplog):
    return [record.getMessage() for record in caplog.records if record.name == "jaxsurv"]


def test_the_walker_finds_a_program_wherever_a_primitive_keeps_it():
    program = jax.make_jaxpr(lambda x: nested(jax.jit(lambda y: jax.lax.sin(y)), x))(1.0)
    outer, inner, _ = equations = list(jaxprs.walk(program))
    assert [equation.primitive.name for equation in equations] == ["nesting", "jit", "sin"]
    assert [jaxprs.is_unknown_holder(equation) for equation in equations] == [True, False, False]

    def is_sine(equation):
        return equation.primitive.name == "sin"

    assert jaxprs.holds(outer, is_sine)
    assert not jaxprs.holds_within_jits(outer, is_sine)
    assert jaxprs.holds_within_jits(inner, is_sine)

    rearranged = inner.replace(params={"program": inner.params["jaxpr"]})
    assert jaxprs.jit_body(rearranged) is None
    assert jaxprs.is_unknown_holder(rearranged)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("backend", ["auto", "xla"])
def test_a_study_runs_through_an_unknown_primitive(backend, monkeypatch, caplog):
    monkeypatch.setenv("JAXSURV_BACKEND", backend)

    def trial(key, shift):
        total = nested(lambda key: jnp.sum(jax.random.normal(key, (N,))), key)
        return {"total": total, "moved": nested(lambda y: y + np.full(2, shift)[0], total)}

    def plain(key, shift):
        return {"total": jnp.sum(jax.random.normal(key, (N,)))}

    for shift in (1, 2):  # the second must not be given the first one's code
        rows = js.simulate(trial, {"shift": [shift]}, 5).replicates
        close(rows["moved"] - rows["total"], [shift] * 5, 1e-12)
    close(rows["total"], js.simulate(plain, {"shift": [2]}, 5).replicates["total"], 1e-12)
    assert set(logged(caplog)) == {
        f"{guard} stands aside within 'nesting', a primitive that it does not know."
        for guard in ("The diagnosis of failures", "The check on random keys")
    }


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("module", "name", "guard", "lost"),
    [
        (keys, "_derived", "The check on random keys", ()),
        (mistakes, "_reach", "The check for other random generators", ()),
        (fingerprint, "_describe", "The digest", ()),
        (splitting, "_rounds", "The cutting of the trial", ()),
        (comparisons, "_through", "The check on comparisons", ("masks",)),
        (diagnosis, "_failure_of", "The search for the reasons", ("reasons",)),
        (diagnosis, "_can_fail", "The diagnosis of failures", ("masks", "reasons")),
    ],
)
def test_a_guard_that_fails_costs_only_its_own_help(module, name, guard, lost, monkeypatch, caplog):
    def trial(key):  # with a constant of its own, so that no other case has compiled it
        return {**failing_trial(key), "case": sum(name.encode())}

    monkeypatch.setattr(module, name, broken)
    results = js.simulate(trial, None, 40)
    assert any(
        text.startswith(guard) and "a parameter has moved" in text for text in logged(caplog)
    )

    noise = results.replicates["noise"]
    failures = results.failures().set_index("outputs")
    assert 0 < (noise < 0).sum() < 40
    close(results.replicates["small"][noise > 0].astype(float), 1.0 * (noise[noise > 0] < np.e))
    assert failures["failures"].get("small", 0) == (0 if "masks" in lost else (noise < 0).sum())
    assert failures["failures"]["p"] == 40
    assert failures["reason"]["p"].startswith("it is NaN" if "reasons" in lost else "logrank: ")


def test_a_known_trial_gives_the_guards_nothing_to_log(caplog):
    def trial(key):
        time, _ = js.sample(key, N, js.Weibull(2))
        total = jax.lax.fori_loop(0, 3, lambda i, y: y + time[i], 0.0)
        more = jax.checkpoint(jax.nn.relu)(total) + jnp.searchsorted(jnp.sort(time), total)
        return {"y": jnp.linalg.solve(jnp.eye(2), time.at[0].add(more)[:2])}

    with caplog.at_level(logging.INFO, "jaxsurv"):
        program = Program(trial, {}, Settings())
        assert keys.misuse_in(program.traced) is None
    assert program.digest is not None
    assert logged(caplog) == []


def test_an_error_that_cannot_be_explained_is_raised_as_it_is(monkeypatch, caplog):
    monkeypatch.setattr(mistakes, "_advice_for", broken)
    with pytest.raises(jax.errors.TracerBoolConversionError):
        js.simulate(lambda key: {"y": 1 if jax.random.normal(key) > 0 else 0})
    assert logged(caplog)[0].startswith("The explanation of an error in the trial stands aside")


@pytest.mark.filterwarnings("error")
def test_a_warning_that_is_made_an_error_is_not_taken_for_a_fault_of_the_guard():
    with pytest.raises(UserWarning, match="a key of its own"):
        js.simulate(lambda key: {"y": jax.random.normal(jax.random.key(1))})


def test_a_trial_without_a_digest_meets_no_old_code_and_no_other_trials_units(tmp_path):
    for shift in (1.0, 2.0):
        close(js.simulate(shifted_trial(shift), None, 3).replicates["y"], [shift] * 3)
    js.simulate(shifted_trial(1.0), None, 3, checkpoint=tmp_path)
    resumed = js.simulate(shifted_trial(1.0), None, 5, checkpoint=tmp_path)
    close(resumed.replicates["y"], [1] * 5)
    with pytest.raises(js.InputError, match="has changed"):
        js.simulate(shifted_trial(2.0), None, 5, checkpoint=tmp_path)


def test_a_worker_accepts_a_trial_without_a_digest(monkeypatch):
    monkeypatch.setattr(fingerprint, "_describe", broken)
    program = Program(lambda key: {"y": 3.0}, {}, Settings())
    assert program.digest is None
    unit, _ = run_unit(pickle.loads(pickle.dumps(program)), 0, np.zeros(2, np.uint32), [], 0, 2, 0)
    close(unit["column/y"], [3, 3])


def test_what_holds_an_unreadable_program_is_unreadable():
    def function(x):
        return jax.jit(lambda y: OPAQUE.bind(y, function=jnp.sin)[0])(x)

    program = jax.make_jaxpr(function)(1.0)
    assert not fingerprint.describe(program).is_readable
    assert fingerprint.describe(program).digest != fingerprint.describe(program).digest
    assert fingerprint.computed_by([(function, (1.0,))]) is None
