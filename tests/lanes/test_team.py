"""Several threads share the rows of a lone replicate."""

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
