"""The sorting networks, held to NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsurv import lanes
from tests.lanes.support import HOST, TARGETS

pytestmark = pytest.mark.usefixtures("x64")

LENGTHS = [*range(1, 70), 127, 128, 129, 200, 255, 256, 257, 500, 513, 1024, 1025, 4097]
INFINITY = np.array(np.inf).view(np.int64)


def for_every_length(function, columns, width=HOST.lanes, target=HOST):
    column = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), np.int64)
    program = jax.make_jaxpr(function)(*[column] * columns)
    kernel = lanes.build(program, [True] * columns, width, target)
    return lambda *args: kernel(len(args[0]), args, (("n", args[0].shape[1]),))


def keys_of_each_kind(rng, shape):
    """The first three are in order as floats too, and the others are not."""
    times = rng.exponential(size=shape).view(np.int64)
    yield times
    yield rng.integers(4, size=shape)  # as floats, these are 0 and subnormal
    yield np.where(rng.random(shape) < 0.3, INFINITY, times)
    yield np.where(rng.random(shape) < 0.05, INFINITY + rng.integers(3, size=shape), times)
    yield rng.integers(-2, 3, size=shape)
    yield rng.choice([np.iinfo(np.int64).min, np.iinfo(np.int64).max, 0], shape)


@pytest.mark.parametrize(
    ("width", "target"),
    # Eight lanes are what AVX-512 has, and any processor can run them in several registers.
    [(1, HOST), (8, HOST), *((target.lanes, target) for target in TARGETS.values())],
)
def test_whole_numbers_of_every_kind_and_length(width, target):
    sort = for_every_length(jnp.sort, 1, width, target)
    rng = np.random.default_rng(1)
    for n in LENGTHS:
        for keys in keys_of_each_kind(rng, (9, n)):
            np.testing.assert_array_equal(sort(keys)[0], np.sort(keys))


@pytest.mark.parametrize("keys", [1, 2, 4])
def test_several_keys_and_ties_in_their_given_order(keys):
    def order(*columns):
        return lax.sort([*columns, jnp.arange(columns[0].shape[0])], num_keys=keys)[-1]

    sort = for_every_length(order, keys)
    rng = np.random.default_rng(2)
    for n in LENGTHS:
        columns = rng.integers(-2, 3, size=(keys, 5, n))
        np.testing.assert_array_equal(sort(*columns)[0], np.lexsort(columns[::-1]))


def test_subnormal_numbers_count_as_zero_again_after_a_sort():
    def function(keys):
        return jnp.sort(keys).view(float) * 0.5

    keys = np.tile(np.arange(20, 0, -1) * 2, (3, 1))
    assert not for_every_length(function, 1)(keys)[0].view(np.int64).any()
