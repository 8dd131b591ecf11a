from contextlib import contextmanager

import jax
import matplotlib
import pytest

import jaxsurv as js

matplotlib.use("Agg")
_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda name, *_, **__: _compiled.append(name) if "backend_compile" in name else None
)


@pytest.fixture(autouse=True)
def private_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("JAXSURV_CACHE", str(tmp_path_factory.getbasetemp() / "cache"))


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
