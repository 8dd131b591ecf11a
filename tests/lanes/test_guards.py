"""A row skips the work that no lane needs, and no answer changes."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import erfc

from jaxsurv.lanes import instructions
from tests.lanes.support import assert_like_xla, kernel

pytestmark = pytest.mark.usefixtures("x64")

NODES = np.linspace(0, 1, 20)


def tail(x):
    return jnp.log(erfc(x))


def one_side(event, x):
    return jnp.where(event, -x * x, tail(x)).sum()


def both_sides(event, x):
    return jnp.where(event, jnp.exp(jnp.log1p(x * x)), tail(x))


def quadrature(event, x):
    area = jnp.exp(-jnp.exp(x)[None, :] * NODES[:, None]).sum(axis=0)
    return jnp.where(event, x, jnp.log(area)).sum()


def in_a_loop(event, x):
    return lax.fori_loop(0, 3, lambda _, m: jnp.where(event, x - m, tail(x - m)).mean(), 0.0)


def also_needed_in_every_row(event, x):
    return jnp.where(event, x, tail(x)).sum() + tail(x).mean()


def needed_in_another_row(event, x):
    return jnp.where(event, x, tail(x)[::-1]).sum()


def running_total(event, x):
    return jnp.where(event, x, jnp.cumsum(tail(x))).sum()


def divisor(event, x):
    whole = (9 * jnp.exp(-x * x)).astype(int) - 4
    return jnp.where(event, 0, 100 // whole + (100 // whole).max() * 0)


SKIPPING = [one_side, both_sides, quadrature, in_a_loop]
NOT_SKIPPING = [also_needed_in_every_row, needed_in_another_row, running_total]


def data():
    """In the first rows every replicate has an event, in the last none has, and between some."""
    rng = np.random.default_rng(1)
    event = np.arange(40) < rng.integers(15, 25, size=(9, 1))
    return event, rng.normal(size=event.shape)


@pytest.mark.parametrize("program", [*SKIPPING, *NOT_SKIPPING, divisor])
def test_the_answers_are_xlas(program):
    assert_like_xla(program, *data(), atol=1e-13)


@pytest.mark.parametrize("program", [*SKIPPING, *NOT_SKIPPING])
def test_only_what_a_row_alone_would_discard_is_skipped(program, monkeypatch):
    branches = []
    only_if = instructions.Assembler.only_if

    def noting(self, condition, write):
        branches.append(condition)
        return only_if(self, condition, write)

    monkeypatch.setattr(instructions.Assembler, "only_if", noting)
    kernel(program, data())
    assert bool(branches) == (program in SKIPPING)
