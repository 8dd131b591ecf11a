"""A quick run of the fuzzer, every sampler of JAX's, and proof that the fuzzer finds faults."""

import inspect
import itertools
import re
from dataclasses import replace

import jax
import numpy as np
import pytest

from tests.lanes.fuzz.faults import FAULTS
from tests.lanes.fuzz.judging import judged
from tests.lanes.fuzz.shrinking import shrunk
from tests.lanes.fuzz.vocabulary import EXACT, ROUNDED, SAMPLERS
from tests.lanes.fuzz.writing import Writer, blank, written
from tests.support import ROOT, python

pytestmark = pytest.mark.usefixtures("x64")
_NOT_SAMPLERS = "PRNGKey clone fold_in key key_data key_dtype key_impl split wrap_key_data"


def every_choice(template):
    """The template with each of its choices taken at least once."""
    parts = [part.split("¦") for part in re.split("[«»]", template)]
    turns = range(max(map(len, parts)))
    return ["".join(options[k % len(options)] for options in parts) for k in turns]


def written_from(templates, rounds, real="float64"):
    """The first program, by seed, that has a line from each of the templates."""
    for seed in range(40):
        writer = Writer(np.random.default_rng(seed))
        suits = writer.program.real == real and writer.program.n > 2 and writer.program.p > 1
        if suits and all(writer.add_within(20, template, rounds) for template in templates):
            return replace(writer.program, outputs=tuple(writer.program.lines))
    raise AssertionError(f"JAX accepts no program with {templates}")


@pytest.mark.parametrize("first", range(0, 30, 10))
@pytest.mark.sampled(3)
def test_random_programs_agree_with_xla(first):
    verdicts = {seed: judged(written(seed)) for seed in range(first, first + 10)}
    assert {seed: verdict for seed, verdict in verdicts.items() if verdict.is_fault} == {}
    assert sum(verdict.kind == "fallback" for verdict in verdicts.values()) <= 3


def test_the_vocabulary_has_every_public_sampler():
    public = {name for name, value in vars(jax.random).items() if inspect.isfunction(value)}
    assert {name for name in public if name[0] != "_"} - {*_NOT_SAMPLERS.split()} == {*SAMPLERS}


@pytest.mark.parametrize("name", SAMPLERS)
@pytest.mark.sampled(3)
def test_a_sampler_makes_xlas_draws(name, thorough):
    """The first choice of each template has the parameters at the ends of their range."""
    forms = [every_choice(template)[: None if thorough else 1] for template in SAMPLERS[name]]
    program = written_from([*itertools.chain(*forms)], rounds=True)
    # Many keys, since a rejection sampler may go astray in only one draw of a hundred.
    data = {
        name: values if name in program.shared else np.repeat(values, 100, axis=0)
        for name, values in program.data.items()
    }
    data["seed"] = np.arange(len(data["seed"]), dtype="uint32")
    verdict = judged(replace(program, data=data, mode="plain"))
    if name == "orthogonal":
        assert verdict == ("fallback", "lanes have no operation geqrf", "", 0)
    elif name == "poisson":  # test_hard_cases.py holds its draws in lanes to XLA's
        assert verdict.kind == "fallback"
    else:
        assert verdict.kind in ("agrees", "excused"), verdict


@pytest.mark.parametrize("group", [group for group in EXACT | ROUNDED if group != "draws"])
@pytest.mark.thorough
def test_each_expression_of_the_vocabulary_can_be_written_and_agrees(group):
    for template in (EXACT | ROUNDED)[group]:
        program = written_from(every_choice(template), rounds=group in ROUNDED)
        verdict = judged(program)
        assert not verdict.is_fault, f"{verdict}\n{program}"


def test_a_failure_is_shrunk_to_the_line_that_shows_it():
    lines = {
        "v0": "jnp.cumsum(jnp.sort(u))",
        "v1": "jnp.repeat(jnp.arange(2), 6)",
        "v2": "jnp.bincount(v1, length=2)",
        "v3": "v0.sum() + v2",
    }
    program = replace(blank(np.random.default_rng(0)), lines=lines, outputs=("v0", "v3"))
    assert judged(program).kind == "agrees"
    with FAULTS["shared-writes"]:
        small, verdict = shrunk(program, judged(program))
    assert verdict.detail == "v2[0] is np.int64(1) in lanes and np.int64(6) by XLA"
    assert (list(small.lines), list(small.data)) == (["v1", "v2"], ["seed"])


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.thorough
def test_the_fuzzer_finds_each_old_fault(fault):
    """In a process of its own, since one of them makes a kernel that never returns."""
    done = python("-m", "tests.lanes.fuzz", "--put-back", fault, "--most-faults", 1, cwd=ROOT)
    assert done.returncode == 1
    assert re.search(r"^Seed \d+ (differs|hangs)", done.stdout, re.MULTILINE), done.stderr
