"""Which back end is chosen: on a machine that fails its check, and beside a GPU."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv import lanes
from jaxsurv.lanes import instructions
from jaxsurv.runtime import backends, xla
from jaxsurv.runtime.batching import Batched, Plan, make_plan
from jaxsurv.simulation.grid import make_cells
from jaxsurv.simulation.program import Settings
from jaxsurv.simulation.tracing import trace_cells
from tests.lanes.support import HOST
from tests.support import close, python
from tests.trials import fit_trial, rate_trial

GRID = {"n": [20], "rate": [1.0]}


@pytest.fixture
def new_machine(tmp_path, monkeypatch):
    """One that has not been checked yet."""
    monkeypatch.setenv("JAXSURV_CACHE", str(tmp_path))
    backends._fault_of.cache_clear()
    yield
    backends._fault_of.cache_clear()


@pytest.mark.usefixtures("new_machine")
def test_a_machine_is_checked_once(monkeypatch):
    assert backends.against_lanes() is None
    backends._fault_of.cache_clear()  # as in a later process
    monkeypatch.delattr(lanes, "self_check")
    assert backends.against_lanes() is None


@pytest.mark.usefixtures("new_machine")
def test_xla_is_used_where_the_check_gets_a_wrong_answer(monkeypatch):
    monkeypatch.setattr(instructions, "_FLUSH_X86", 0)
    monkeypatch.setattr(instructions, "_FLUSH_ARM", 0)
    reason = "lanes failed their check on this machine: the answer for a subnormal number was wrong"
    assert js.simulate(rate_trial, GRID, 5).info["backends"] == [f"XLA, because {reason}"]
    monkeypatch.setenv("JAXSURV_BACKEND", "lanes")
    with pytest.raises(js.InputError, match=f"JAXSURV_BACKEND is lanes, but {reason}"):
        js.simulate(rate_trial, GRID, 5)


@pytest.mark.usefixtures("new_machine")
def test_a_check_that_ends_the_process_is_not_made_again(monkeypatch):
    code = "import os; from jaxsurv import lanes; from jaxsurv.runtime import backends\n"
    code += "lanes.self_check = lambda target: lambda: os._exit(9)\nbackends.against_lanes()"
    assert python("-c", code).returncode == 9
    monkeypatch.setattr(backends, "_PATIENCE", 1)
    assert "it ended the process" in backends.against_lanes()


@pytest.mark.usefixtures("new_machine")
def test_a_check_that_is_interrupted_is_made_again(monkeypatch):
    def interrupted():
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(lanes, "self_check", lambda target: interrupted)
        with pytest.raises(KeyboardInterrupt):
            backends.against_lanes()
    assert backends.against_lanes() is None


@pytest.fixture
def gpu(monkeypatch):
    """JAX says that it has a GPU, with ``gpu.memory`` bytes."""
    device = SimpleNamespace(device_kind="GPU", memory=16 << 30)
    device.memory_stats = lambda: {"bytes_limit": device.memory}
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", lambda: [device])
    return device


@pytest.mark.usefixtures("gpu")
def test_beside_a_gpu_only_a_large_job_leaves_the_lanes(monkeypatch):
    def backend(replicates):
        program = trace_cells(fit_trial, make_cells(GRID), Settings(replicates=replicates))[0]
        return "GPU" if program.plan.accelerated else "lanes"

    assert js.simulate(fit_trial, GRID, 50).info["backends"] == ["lanes"]
    assert [backend(10**4), backend(10**9)] == ["lanes", "GPU"]
    assert backends.against_lanes(10**12) == "JAX has 1 x GPU, and the job is large"
    monkeypatch.setenv("JAXSURV_BACKEND", "lanes")
    assert backend(10**9) == "lanes"
    monkeypatch.setenv("JAXSURV_BACKEND", "xla")
    assert backend(10) == "GPU"


@pytest.mark.parametrize("memory", [1 << 30, 16 << 30, 80 << 30])
@pytest.mark.parametrize("count", [1, 100, 1025, 90_000, 10**7])
def test_a_call_on_a_gpu_is_sized_to_its_memory_and_to_the_work(gpu, memory, count):
    gpu.memory = memory
    capacity = make_plan(200, count=count).capacity
    assert 8 * 200 * capacity <= min(memory / 64, 128 << 20)
    assert -(-count // capacity) * capacity <= 1.07 * count
    assert capacity >= min(count, 5000)


def test_a_gpu_is_sent_two_calls_at_a_time():
    batched = Batched(Plan(4, 1, 1, accelerated=True), "float64")
    running, most = set(), []

    def device(used, shared, mapped):
        running.add(threading.get_ident())
        time.sleep(0.02)
        most.append(len(running))
        running.remove(threading.get_ident())
        return mapped, np.zeros(1)

    batched._compiled = device
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(lambda k: batched(None, (), np.full(3, k))[0], range(16)))
    close(results, np.repeat(range(16), 3).reshape(16, 3))
    assert max(most) <= 2


@pytest.mark.parametrize("has_llvm", [True, False])
def test_xlas_cache_knows_the_processor_and_not_the_computers_name(has_llvm, monkeypatch):
    def missing(*_):
        raise FileNotFoundError

    monkeypatch.setattr(xla.Path, "read_text", missing)  # as on macOS and Windows
    monkeypatch.setattr(xla.platform, "node", lambda: "laptop.cafe")
    if not has_llvm:
        monkeypatch.setattr(lanes.machine, "_host", lambda: "llvmlite did not load")
    key = xla._processor.__wrapped__()
    assert "laptop.cafe" not in key
    assert key == HOST if has_llvm else len(key) > 3
