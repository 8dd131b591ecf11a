"""A trial is cut into stages between which little passes, and gives XLA's numbers."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import pytest

import jaxsurv as js
from jaxsurv.lanes import machine
from jaxsurv.runtime.outlines import outlining
from jaxsurv.runtime.splitting import split
from tests.lanes.support import HOST
from tests.support import close


def trial(key, n, draw=jax.random.normal):
    """It has two rounds of estimators, and code written early that only the second needs."""
    first, second = jax.random.split(key)
    time, event = js.sample(first, n, js.Weibull(2), js.FixedTime(1.5))
    noise, ranks, gaps = draw(second, shape=(n,)), jnp.arange(n), time[:, None] - time
    median = js.core.kaplan_meier(time, event).quantile()
    risk = noise + ranks / n + jnp.mean(jnp.abs(gaps - median), axis=1)
    c = js.core.concordance(time, event, risk).estimate
    return {"c": c, "late": jnp.mean(gaps**2 * c), "early": time.sum()}


def test_what_is_needed_late_is_computed_late(x64):
    with outlining():
        program = jax.make_jaxpr(lambda key: trial(key, 20))(jax.random.key(1))
    first, curve, *_ = split(program).pieces
    assert first.site is None
    assert curve.site is not None
    shapes = [v.aval.shape for v in first.writes.values()]
    assert (20, 20) not in shapes
    assert shapes.count((20,)) == 2  # the times and the events; the noise goes as its key


def spectrum(key, shape):
    """Lanes have no Fourier transform."""
    return jnp.abs(jnp.fft.fft(jax.random.normal(key, shape)))


@pytest.mark.parametrize(("draw", "backends"), [(spectrum, 2), (jax.random.normal, 1)])
@pytest.mark.sampled(2)
def test_the_stages_give_the_numbers_of_the_whole(draw, backends, monkeypatch):
    study = partial(js.simulate, partial(trial, draw=draw), {"n": [20]}, 11, seed=1)
    staged = study()
    monkeypatch.setenv("JAXSURV_BACKEND", "xla")
    whole = study()
    assert "lanes" in staged.info["backends"]
    assert len(staged.info["backends"]) == backends
    for name in ("c", "late", "early"):
        close(staged.replicates[name], whole.replicates[name], 1e-9)


def test_threads_that_want_the_same_code_compile_it_once():
    text = "define void @run(i8* %table) {\nentry:\nret void\n}\n; for threads"
    with ThreadPoolExecutor(4) as pool:
        codes = list(pool.map(machine.object_code, [text] * 8, [HOST] * 8))
    assert all(code is codes[0] for code in codes)
