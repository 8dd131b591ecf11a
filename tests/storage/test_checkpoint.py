import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.simulation import resuming, study
from jaxsurv.storage import archive
from tests.support import REFERENCE, ROOT, posix_only
from tests.trials import GRID, failing_trial, rate_trial


def run(folder=None, replicates=600, trial=rate_trial, grid=GRID, **options):
    return js.simulate(
        trial, grid, replicates, checkpoint=folder, **{"seed": 1, "chunk_size": 2, **options}
    )


def assert_same(a, b):
    pd.testing.assert_frame_equal(a.replicates, b.replicates, rtol=1e-12)
    pd.testing.assert_frame_equal(a.mise(), b.mise(), rtol=1e-8)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def computed(monkeypatch):
    """The sizes of the units that were run."""
    sizes, original = [], study.run_unit
    monkeypatch.setattr(study, "run_unit", lambda *u: sizes.append(u[-2] - u[-3]) or original(*u))
    return sizes


def test_a_constant_that_nothing_uses_is_no_part_of_a_study(tmp_path, computed):
    """Whether one stays in the trace depends on when Python collects its garbage."""
    kept = []

    def keeping(key, n, rate):
        kept.append(jnp.asarray(np.arange(3)))
        return rate_trial(key, n, rate)

    assert_same(run(tmp_path, trial=keeping), run(tmp_path))
    assert sum(computed) == 1200


def test_a_rerun_resumes_and_extends(tmp_path, computed):
    run(tmp_path)
    run(tmp_path)
    assert sum(computed) == 1200
    grid = {"n": [20], "rate": [0.5, 1.0, 2.0]}
    extended = run(tmp_path, 700, grid=grid, chunk_size=5)
    assert sum(computed) == 2100
    assert_same(extended, run(None, 700, grid=grid))
    assert_same(run(tmp_path, 300), run(None, 300))
    assert js.load(tmp_path).cells["replicates"].tolist() == [700] * 3


def test_a_grid_of_ints_can_be_extended_by_a_float(tmp_path, computed):
    run(tmp_path, grid={"n": [20], "rate": [1, 2]})
    run(tmp_path, grid={"n": [20], "rate": [1, 2, 0.5]})
    assert sum(computed) == 1800


def changed(key, n, rate):
    return {**(outputs := rate_trial(key, n, rate)), "se": outputs["se"] * 1.001}


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"seed": 2}, "its seed is 1, not 2"),
        ({"precision": "float32"}, "precision"),
        ({"trial": changed}, "a constant that it uses"),
        ({"trial": changed, "grid": {"n": [20], "rate": [7.0]}}, "a constant that it uses"),
    ],
)
def test_another_study_is_refused_and_nothing_is_overwritten(tmp_path, options, reason):
    run(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(js.InputError, match=reason):
        run(tmp_path, **options)
    assert contents(tmp_path) == before


def test_version_1_studies_still_open_and_resume(tmp_path, computed, monkeypatch):
    old, fresh = (
        shutil.copytree(REFERENCE / "formats" / "checkpoint-1", tmp_path / "old"),
        run(None, 40),
    )
    assert_same(js.load(old), fresh)
    assert_same(js.load(REFERENCE / "formats" / "results-1.jaxsurv"), fresh)
    monkeypatch.setattr(resuming, "build", lambda: "a later release")
    with pytest.raises(js.InputError, match="has changed"):
        run(old, 50, changed)
    computed.clear()
    resumed = run(old, 50)
    assert sum(computed) == 20
    assert_same(resumed, run(None, 50))


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b[:900] + bytes(64) + b[964:]]
)
def test_a_damaged_unit_is_recomputed(tmp_path, damage):
    whole = run(tmp_path)
    unit = next(tmp_path.glob("*/128-256.unit"))
    unit.write_bytes(damage(unit.read_bytes()))
    with pytest.warns(UserWarning, match="damaged"):
        assert_same(run(tmp_path), whole)
    assert_same(js.load(tmp_path), whole)


def test_a_failed_write_loses_nothing(tmp_path, monkeypatch):
    original = archive.Path.replace

    def full_disk(self, target):
        if target.name == "128-256.unit":
            raise OSError(28, "No space left on device")
        return original(self, target)

    with monkeypatch.context() as patch:
        patch.setattr(archive.Path, "replace", full_disk)
        with pytest.warns(UserWarning, match="No space left"):
            assert_same(run(tmp_path), run())
    assert not list(tmp_path.rglob("*.partial"))
    assert_same(run(tmp_path), run())


def test_two_runs_share_a_folder(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        both = list(pool.map(lambda size: run(tmp_path, 3000, chunk_size=size), [2, 3]))
    for results in (*both, run(tmp_path, 3000)):
        assert_same(results, run(None, 3000))


@pytest.mark.parametrize(
    "how", ["kill", pytest.param("Ctrl-C", marks=posix_only("it takes a console"))]
)
@pytest.mark.sampled(2)
def test_an_interrupted_run_keeps_what_is_finished(tmp_path, how, computed):
    code = (
        "import signal, jaxsurv as js; from tests.trials import *\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"js.simulate(rate_trial, GRID, 10**9, 1, checkpoint={str(tmp_path)!r}, "
        "chunk_size=2, summary_only=True)"
    )
    with subprocess.Popen(
        [sys.executable, "-c", code], cwd=ROOT, stderr=subprocess.DEVNULL
    ) as process:
        try:
            while len(list(tmp_path.glob("*/*.unit"))) < 6:
                assert process.poll() is None
                time.sleep(0.01)
            if how == "kill":
                process.kill()
            else:
                process.send_signal(signal.SIGINT)
            assert process.wait(60) != 0
        finally:
            process.kill()
    resumed = run(tmp_path, 20_000)
    assert 0 < sum(computed) <= 40_000 - 6 * 128
    assert_same(resumed, run(None, 20_000))


def test_version_2_studies_keep_their_reasons(tmp_path):
    fresh, formats = js.simulate(failing_trial, {"n": [6]}, 40, 1), REFERENCE / "formats"
    assert fresh.failures()["reason"].tolist() == ["fit: there are no events"]
    for name in ("results-2.jaxsurv", "checkpoint-1-units-2"):
        pd.testing.assert_frame_equal(js.load(formats / name).failures(), fresh.failures())
        pd.testing.assert_frame_equal(js.load(formats / name).replicates, fresh.replicates)
