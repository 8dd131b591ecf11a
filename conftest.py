"""Fixtures, and the settings that keep the tests' compiling short."""

import atexit
import os
import shutil
import tempfile
from contextlib import contextmanager

import jax
import matplotlib
import pytest

import jaxsurv as js

# Compiling is most of the run, so it is unoptimised and shared between the test processes.
# tests/runtime/test_optimised.py runs the optimised code that users get.
if "JAXSURV_CACHE" not in os.environ or "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["JAXSURV_CACHE"] = tempfile.mkdtemp(prefix="jaxsurv-tests-")
    atexit.register(shutil.rmtree, os.environ["JAXSURV_CACHE"], ignore_errors=True)
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
if jax.__version__.startswith("0.10."):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
for _name, _value in {
    "jax_compilation_cache_dir": os.path.join(os.environ["JAXSURV_CACHE"], "compiled"),
    "jax_compilation_cache_max_size": 1 << 30,
    "jax_persistent_cache_min_compile_time_secs": 0.4,
}.items():
    os.environ[_name.upper()] = str(_value)
    jax.config.update(_name, _value)

matplotlib.use("Agg")
_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda name, *_, **__: _compiled.append(name) if "backend_compile" in name else None
)


@pytest.fixture
def heart():
    return js.datasets.stanford_heart()


@pytest.fixture
def x64():
    """Core functions follow their input, so give them float64."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """``with compilations() as count`` and afterwards ``count()``."""

    @contextmanager
    def counting():
        before, after = len(_compiled), []
        yield lambda: after[0] - before
        after.append(len(_compiled))

    return counting
