"""Fixtures, and the settings that keep the tests' compiling short."""

import atexit
import gc
import os
import shutil
import tempfile
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import jax
import matplotlib
import pytest

import jaxsurv as js
from jaxsurv import lanes
from jaxsurv.runtime import compiling, mapping
from jaxsurv.simulation import program
from tests.support import QUICK_XLA

# The tests have a cache of their own, which their processes share. XLA does not optimise, but in
# tests/runtime/test_optimised.py. Lanes always run the code that users get.
if "JAXSURV_CACHE" not in os.environ or "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["JAXSURV_CACHE"] = tempfile.mkdtemp(prefix="jaxsurv-tests-")
    atexit.register(shutil.rmtree, os.environ["JAXSURV_CACHE"], ignore_errors=True)
os.environ["XLA_FLAGS"] = QUICK_XLA

gc.set_threshold(200_000, 50, 100)  # tracing makes millions of small objects
matplotlib.use("Agg")
_compiled, _checked = [], [0]
jax.monitoring.register_event_duration_secs_listener(
    lambda name, *_, **__: _compiled.append(name) if "backend_compile" in name else None
)


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="Run in full what is slow to run.")


def pytest_collection_modifyitems(config, items):
    """A test marked ``sampled(k)`` keeps one of each k cases, in a place that moves along.

    So one with fewer than k cases runs only with ``--thorough``, as does one marked ``thorough``.
    """
    seen, left_out = Counter(), []
    for item in () if config.getoption("--thorough") else items:
        if item.get_closest_marker("thorough"):
            left_out.append(item)
        elif marker := item.get_closest_marker("sampled"):
            i, k = seen[item.function], marker.args[0]
            seen[item.function] += 1
            left_out += [item] * bool((i + 1 + i // k) % k)
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


@pytest.fixture(autouse=True)
def _few_memory_maps():
    """Each XLA program holds memory maps, and Linux ends a process at about 65,000 of them."""
    yield
    maps = Path("/proc/self/maps")
    if len(_compiled) - _checked[0] >= 20 and maps.exists():
        _checked[0] = len(_compiled)
        if maps.read_bytes().count(b"\n") > 40_000:
            for kept in (compiling._with_xla, mapping._program, program._batched, program._staged):
                kept.cache_clear()
            jax.clear_caches()
            gc.collect()


@pytest.fixture
def thorough(request):
    """Without it, a few slow tests cover a part of their cases, so that a run stays short."""
    return request.config.getoption("--thorough")


@pytest.fixture
def heart():
    return js.datasets.stanford_heart()


@pytest.fixture
def x64():
    """Core functions follow their input, so give them float64."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations(monkeypatch):
    """``with compilations() as count`` and afterwards ``count()``, for both back ends."""
    build = lanes.build
    monkeypatch.setattr(lanes, "build", lambda *args: _compiled.append("lanes") or build(*args))

    @contextmanager
    def counting():
        before, after = len(_compiled), []
        yield lambda: after[0] - before
        after.append(len(_compiled))

    return counting
