"""Several threads share the rows of a lone replicate."""

import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.lanes import kernel as kernels, writer
from tests.lanes.support import kernel
from tests.support import close

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture(autouse=True)
def few_rows_count_as_many(monkeypatch):
    monkeypatch.setattr(writer, "DEALT_FROM", 17)
    monkeypatch.setattr(kernels, "_ROWS_FOR_A_THREAD", 16)


def sums_in_a_loop(x, labels):
    def step(_, centre):
        return centre + jnp.tanh(x - centre).mean()

    centre = lax.fori_loop(0, 5, step, x[0])
    within = running_sum(jnp.exp(x - centre), reverse=True, segments=labels)
    return centre, x.max(), (x > 2).any(), within, jnp.cumsum(within) / within.sum()


def by_numpy(x, labels):
    centre = x[0]
    for _ in range(5):
        centre += np.tanh(x - centre).mean()
    later_and_alike = np.triu(labels[:, None] == labels[None, :])
    within = later_and_alike @ np.exp(x - centre)
    return centre, x.max(), (x > 2).any(), within, np.cumsum(within) / within.sum()


@pytest.mark.parametrize("n", [128, 131])
def test_any_number_of_threads_gives_the_same_answers(n, monkeypatch):
    rng = np.random.default_rng(n)
    args = [rng.normal(size=(2, n)), np.sort(rng.integers(4, size=(2, n)))]
    code = kernel(sums_in_a_loop, args, width=1)
    sizes, run_as_team = [], kernels.run_as_team

    def noting(run, size, most_totals):
        sizes.append(size)
        run_as_team(run, size, most_totals)

    monkeypatch.setattr(kernels, "run_as_team", noting)
    for threads in (1, 2, 3, 7, 100):
        results = code(2, args, (), threads=threads)
        for k in range(2):
            for ours, expected in zip(results, by_numpy(args[0][k], args[1][k]), strict=True):
                close(ours[k].astype(float), np.asarray(expected, float), 1e-12)
    assert sizes == [1, 2, 3, 7, 8]


@pytest.mark.parametrize(
    "program",
    [
        lambda x: jnp.sort(x) / x.sum(),
        lambda x: jnp.zeros_like(x).at[(x > 0).astype(int)].add(x),
        lambda x: lax.scan(lambda last, a: (0.5 * last + a,) * 2, x.sum(), x)[1],
    ],
    ids=["sort", "scatter", "recursion"],
)
def test_work_that_cannot_be_shared_is_left_to_one_thread(program):
    assert not kernel(program, [np.ones((1, 64))], width=1).suits_team


def test_a_loop_may_carry_a_column_and_hold_another_loop():
    def program(x):
        def smooth(_, column):
            centre = lax.fori_loop(0, 2, lambda _, m: m + jnp.tanh(column - m).mean(), 0.0)
            return 0.5 * (column + column[::-1]) * x - centre

        return lax.fori_loop(0, 3, smooth, x)

    x = np.random.default_rng(1).normal(size=(1, 131))
    code = kernel(program, [x], width=1)
    assert code.suits_team
    close(code(1, [x], (), threads=3)[0][0], program(x[0]), 1e-12, 1e-14)


INTERRUPTED_TWICE = """
import gc, os, signal, threading, time
import jax, jax.numpy as jnp, numpy as np
from tests.lanes.support import kernel

def program(x):
    return jax.lax.fori_loop(0, 150, lambda _, m: m + jnp.tanh(x - m).mean(), 0.0)

jax.config.update("jax_enable_x64", True)
code = kernel(program, [np.ones((1, 4_000_000))], width=1)
for delay in (0.2, 0.4):
    threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    code(1, [np.ones((1, 4_000_000))], (), threads=2)
    time.sleep(5)
except KeyboardInterrupt:
    pass
gc.collect()
"""


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform == "win32", reason="os.kill cannot send Ctrl-C there")
def test_the_threads_keep_their_memory_after_the_caller_is_interrupted():
    assert subprocess.run([sys.executable, "-c", INTERRUPTED_TWICE]).returncode == 0
