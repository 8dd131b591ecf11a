"""Programs, seeds and stored files of version 0.1.0 keep working. Never regenerate samples/."""

import json
import pickle
import shutil

import numpy as np
import pytest

import jaxsurv as js
from tests.released import promises
from tests.released.promises import SAMPLES
from tests.support import close

DRAWS, ANSWERS, INTERFACE = (
    json.loads((SAMPLES / f"{name}.json").read_text()) for name in ("draws", "answers", "interface")
)


def assert_still_callable(old, new, name):
    """Old arguments keep their place, kind and default, and new ones are optional."""
    positional = [p for p in old if p[1].startswith("POSITIONAL")]
    assert new[: len(positional)] == positional, name
    assert [p for p in old if p not in new] == [], name
    assert [p for p in new if p not in old and p[2] is None and "VAR" not in p[1]] == [], name


def assert_same_answers(result, name):
    found = promises.answers(result)
    if isinstance(ANSWERS[name], str):
        assert found == ANSWERS[name]
        return
    for question, expected in ANSWERS[name].items():
        size = np.max(np.abs(expected), where=np.isfinite(expected), initial=0.0)
        close(found[question], expected, 1e-7, 1e-11 * size)


def test_functions_commands_and_status_codes_remain():
    now = promises.signatures()
    for name, old in INTERFACE["functions"].items():
        assert_still_callable(old or [], now["functions"][name] or [], name)
    for command, options in INTERFACE["commands"].items():
        for option, choices in options.items():
            assert set(choices) <= set(now["commands"][command][option])
    assert INTERFACE["status"].items() <= now["status"].items()


def test_results_keep_their_attributes_and_their_numbers():
    for name, result in promises.results().items():
        now = promises.members(result)
        for member, old in INTERFACE["results"][name].items():
            assert member in now, (name, member)
            assert_still_callable(old or [], now[member] or [], (name, member))
        assert_same_answers(result, name)


def test_a_seed_keeps_its_draws():
    rounding = {"simulate float64": 1e-12, "sample": 1e-12, "simulate float32": 1e-4}
    for name, values in promises.draws().items():
        close(values, DRAWS[name], rounding.get(name, 1e-8))


@pytest.mark.parametrize("name", ANSWERS)
def test_a_pickle_opens_whole(name):
    result = pickle.loads((SAMPLES / f"{name}.pickle").read_bytes())
    assert_same_answers(result, name)
    assert_same_answers(pickle.loads(pickle.dumps(result)), name)


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("*.jaxsurv")), ids=lambda path: path.stem)
def test_a_saved_file_opens_whole(path):
    family = promises.LOMAX if path.stem == "own-family" else None
    assert_same_answers(js.load(path, family=family), path.stem)


def test_a_checkpoint_opens_and_resumes(tmp_path):
    folder = shutil.copytree(SAMPLES / "checkpoint", tmp_path / "checkpoint")
    assert_same_answers(js.load(folder), "study")
    close(promises.study(30, checkpoint=folder).replicates, promises.study(30).replicates, 1e-9)
    assert len(list(folder.glob("*/24-30.unit"))) == 2
