"""One study, run in every way."""

import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import psutil
import pytest
from click.testing import CliRunner
from distributed import Client, Future, LocalCluster

import jaxsurv as js
from jaxsurv.cli import main
from jaxsurv.runtime.backends import Compilable
from jaxsurv.runtime.batching import Plan, chunked
from jaxsurv.runtime.executing import run_units
from jaxsurv.simulation.program import Program, Settings
from tests.support import ROOT, close, python
from tests.trials import GRID, fit_trial, rate_trial


@pytest.fixture(scope="module")
def expected():
    return js.simulate(fit_trial, GRID, 700, seed=1).replicates


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "env": {"PYTHONPATH": str(ROOT)}}
    settings.update(scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False})
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        yield client


def assert_same(results, expected):
    assert results.replicates["draw"].equals(expected["draw"])
    close(results.replicates[["estimate", "se"]], expected[["estimate", "se"]], 0, 1e-10)


@pytest.mark.parametrize(("threads", "chunk_size"), [(1, 1), (2, 7)])
def test_threads_and_chunk_sizes(expected, threads, chunk_size):
    with ThreadPoolExecutor(threads) as pool:
        assert_same(
            js.simulate(fit_trial, GRID, 700, 1, executor=pool, chunk_size=chunk_size), expected
        )


@pytest.mark.thorough
def test_four_devices(expected, tmp_path):
    code = "import jaxsurv as js; from tests.trials import *\n"
    code += "js.simulate(fit_trial, GRID, 700, 1, chunk_size=2).save('results')"
    done = python("-c", code, cwd=tmp_path, env={"JAX_NUM_CPU_DEVICES": "4"})
    assert done.returncode == 0, done.stderr
    results = js.load(tmp_path / "results")
    assert results.info["device"].startswith("4 x")
    assert_same(results, expected)


def test_dask_with_a_trial_that_no_module_holds(client, expected):
    notebook = {"fit_trial": fit_trial, "__name__": "__main__"}
    exec("def trial(key, n, rate): return fit_trial(key, n, rate)", notebook)

    def listen(dask_worker):
        dask_worker.compiled, choose = [], Compilable.choose
        Compilable.choose = lambda self, *a, **k: (
            dask_worker.compiled.append(self.name) or choose(self, *a, **k)
        )

    client.run(listen)
    assert_same(
        js.simulate(notebook["trial"], GRID, 700, 1, executor=client.get_executor(), chunk_size=1),
        expected,
    )
    counts = client.run(
        lambda dask_worker: dask_worker.compiled.count("jaxsurv.core.estimator.fit.estimate")
    )
    assert max(counts.values()) == 1


def test_the_command_uses_a_scheduler(client, tmp_path):
    study = 'n = 20\nestimators = "kaplan_meier"\n[truth]\ndistribution = "exponential"'
    (tmp_path / "study.toml").write_text(study)
    arguments = ["simulate", str(tmp_path / "study.toml")]
    remote = CliRunner().invoke(main, [*arguments, "--scheduler", client.scheduler.address])
    assert remote.exit_code == 0, remote.output
    assert remote.stdout == CliRunner().invoke(main, arguments).stdout


@pytest.mark.thorough
def test_a_killed_dask_worker_changes_nothing(client, tmp_path):
    victim, finished = next(iter(client.run(os.getpid).values())), []

    def kill():
        deadline = time.monotonic() + 120
        while len(list(tmp_path.glob("*/*.unit"))) < 3 and time.monotonic() < deadline:
            time.sleep(0.005)
        psutil.Process(victim).kill()
        finished.append(len(list(tmp_path.glob("*/*.unit"))))

    killer = threading.Thread(target=kill)
    killer.start()
    options = {"executor": client.get_executor(), "checkpoint": tmp_path, "chunk_size": 1}
    results = js.simulate(rate_trial, GRID, 9600, 1, **options)
    killer.join()
    assert finished[0] < 300
    close(
        results.replicates, js.simulate(rate_trial, GRID, 9600, 1, chunk_size=1).replicates, 1e-12
    )


@pytest.mark.parametrize("value", [None, (1, 2), (1, 2, 3)])
def test_a_dask_worker_that_dies_just_after_sending_a_result(client, monkeypatch, value):
    gather, losses, done = Future._result, [1], []

    async def gather_and_lose(future, **options):
        result = await gather(future, **options)
        if losses:
            losses.pop()
            future._state.lose()
        return result

    def run():
        executor = client.get_executor(pure=False)
        run_units(lambda a: a, [(value,)], lambda _, result: done.append(result), executor)

    monkeypatch.setattr(Future, "_result", gather_and_lose)
    run()
    assert done == [value]
    losses += [1, 1]  # a unit is not tried for ever
    with pytest.raises((TypeError, ValueError, AttributeError)):
        run()
    assert done == [value]


@pytest.mark.usefixtures("x64")
@pytest.mark.thorough
def test_curves_and_rank_tests_run_under_a_users_shard_map():
    def estimates(time):
        event, index = time < 2, np.arange(len(time))
        test = js.core.logrank(time, event, index % 2, strata=index % 3)
        return js.core.kaplan_meier(time, event).at(1.0), test.statistic

    times = np.random.default_rng(0).exponential(size=(2, 40))
    mesh, split = jax.sharding.Mesh(jax.devices()[:1], ("r",)), jax.sharding.PartitionSpec("r")
    sharded = jax.shard_map(jax.vmap(estimates), mesh=mesh, in_specs=split, out_specs=split)
    close(jax.jit(sharded)(times), jax.vmap(estimates)(times), 1e-12)


@pytest.mark.usefixtures("x64")
@pytest.mark.thorough
def test_the_hot_path_lowers_for_cuda_with_no_callback():
    def trial(key, n):
        for_x, key = jax.random.split(key)
        x = jax.random.normal(for_x, (n, 2))
        time, event = js.sample(key, n, js.Weibull(2), js.StaggeredEntry([2, 1]), x=x, beta=[1, 0])
        fits = {"boxcox": js.core.fit(time, event, x), "cox": js.core.cox(time, event, x)}
        fits["fine_gray"] = js.core.fine_gray(time, event, x)
        fits["gamma"] = js.core.fit(time, event, family="gamma")
        tests = {
            "p": js.core.logrank(time, event, x[:, 0] > 0).p_value,
            "y": js.core.impute(time, event, "density_ratio"),
            "c": js.core.concordance(time, event, x[:, 0]).estimate,
        }
        return {**tests, **{name: fit.cov_sandwich for name, fit in fits.items()}}

    program = Program(trial, {"n": 50}, Settings())
    words = np.zeros(2, np.uint32)
    arguments = np.ones(1, np.int32), (words, words, []), np.zeros((2, 4096), np.uint32)
    function = jax.jit(chunked(program.replicate, Plan(4096, 2, 1)))
    text = jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in "".join(line for line in text.splitlines() if "custom_call" in line)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_ctrl_c_that_lands_in_a_destructor_still_stops_the_run():
    class Deaf:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    before, done = signal.signal(signal.SIGINT, signal.default_int_handler), []
    try:
        with pytest.raises(KeyboardInterrupt):
            run_units(abs, zip(range(1000)), lambda _, k: done.append(k == 0 and not Deaf()))
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(done) < 1000


@pytest.mark.thorough
def test_dask_is_sent_a_large_constant_once(client, monkeypatch):
    table, sent, reduce = np.arange(100_000.0), [], Program.__reduce__
    monkeypatch.setattr(Program, "__reduce__", lambda self: sent.append(1) or reduce(self))

    def trial(key):
        return {"y": jax.numpy.asarray(table)[jax.random.randint(key, (), 0, len(table))]}

    results = js.simulate(trial, None, 2000, executor=client.get_executor(), chunk_size=1)
    assert len(sent) <= 3  # for 32 units
    close(results.replicates, js.simulate(trial, None, 2000).replicates, 0)
