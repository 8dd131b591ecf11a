"""Programs, seeds and stored files of each release keep working. Never regenerate the samples."""

import json
import pickle
import shutil
import warnings
from functools import cache

import numpy as np
import pytest

import jaxsurv as js
from tests.released import promises, second_promises
from tests.support import close

RELEASES = {"0.1.0": promises, "0.2.0": second_promises}
each_release = pytest.mark.parametrize("version", RELEASES)


@cache
def frozen(version, record):
    return json.loads((RELEASES[version].SAMPLES / f"{record}.json").read_text())


def each_file(suffix):
    cases = [
        pytest.param(version, path, id=f"{version}-{path.stem}")
        for version, release in RELEASES.items()
        for path in sorted(release.SAMPLES.glob(f"*.{suffix}"))
    ]
    return pytest.mark.parametrize(("version", "path"), cases)


def assert_still_callable(old, new, name):
    """Old arguments keep their place, kind and default, and new ones are optional."""
    positional = [p for p in old if p[1].startswith("POSITIONAL")]
    assert new[: len(positional)] == positional, name
    assert [p for p in old if p not in new] == [], name
    assert [p for p in new if p not in old and p[2] is None and "VAR" not in p[1]] == [], name


def assert_same_answers(version, result, name):
    found, answers = RELEASES[version].answers(result), frozen(version, "answers")[name]
    if isinstance(answers, str):
        assert found == answers
        return
    for question, expected in answers.items():
        size = np.max(np.abs(expected), where=np.isfinite(expected), initial=0.0)
        # A summary has NaN where a column does not apply, as the p-value of a scale does not.
        # So has a curve for its error, once it has reached 0.
        has_gaps = question.startswith("summary") or name.startswith("curves")
        close(found[question], expected, 1e-7, 1e-11 * size, nan=has_gaps)


@each_release
def test_functions_commands_and_status_codes_remain(version):
    now, interface = second_promises.signatures(), frozen(version, "interface")
    for name, old in interface["functions"].items():
        assert_still_callable(old or [], now["functions"][name] or [], name)
    for command, options in interface["commands"].items():
        for option, choices in options.items():
            assert set(choices) <= set(now["commands"][command][option])
    assert interface["status"].items() <= now["status"].items()


@each_release
def test_results_keep_their_attributes_and_their_numbers(version):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "2 of 20 replicates failed")  # in one Q-Q test
        examples = RELEASES[version].results()
    members = second_promises.members({"truths": [], "designs": [], **examples})
    for name, old_members in frozen(version, "interface")["results"].items():
        for member, old in old_members.items():
            assert member in members[name], (name, member)
            assert_still_callable(old or [], members[name][member] or [], (name, member))
    for name, result in examples.items():
        assert_same_answers(version, result, name)


@each_release
def test_a_seed_keeps_its_draws(version):
    rounding = dict.fromkeys(["simulate float64", "sample", "samplers", "exact"], 1e-12)
    rounding["simulate float32"] = 1e-4
    for name, values in RELEASES[version].draws().items():
        close(values, frozen(version, "draws")[name], rounding.get(name, 1e-8))


@each_file("pickle")
def test_a_pickle_opens_whole(version, path):
    result = pickle.loads(path.read_bytes())
    assert_same_answers(version, result, path.stem)
    assert_same_answers(version, pickle.loads(pickle.dumps(result)), path.stem)


@each_file("jaxsurv")
def test_a_saved_file_opens_whole(version, path):
    family = promises.LOMAX if path.stem == "own-family" else None
    assert_same_answers(version, js.load(path, family=family), path.stem)


@each_release
def test_a_checkpoint_opens_and_resumes(version, tmp_path):
    release = RELEASES[version]
    folder = shutil.copytree(release.SAMPLES / "checkpoint", tmp_path / "checkpoint")
    assert_same_answers(version, js.load(folder), "study")
    resumed, afresh = release.study(30, checkpoint=folder), release.study(30)
    # Some of the second study's Cox fits fail on purpose, so that it stores their reasons.
    close(resumed.replicates, afresh.replicates, 1e-9, nan=release is second_promises)
    assert len(list(folder.glob("*/24-30.unit"))) == len(afresh.cells)
