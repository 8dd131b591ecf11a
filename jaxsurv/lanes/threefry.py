"""JAX's default random numbers: Threefry-2x32 with 20 rounds (Salmon and others, 2011).

Element i of a draw, or key i of a split, is the key's hash of the 64-bit counter i.
"""

from typing import Any

import jax

from jaxsurv.lanes.arrays import Array, Place, tabulate
from jaxsurv.lanes.graph import Node, Unsupported, flat_offset
from jaxsurv.lanes.rules import Result, rule
from jaxsurv.lanes.subroutines import subroutine

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


def _halves(number: Node) -> tuple[Node, Node]:
    number = number.cast("uint64")
    return (number >> 32).cast("uint32"), number.cast("uint32")


def _joined(high: Node, low: Node) -> Node:
    return high.cast("uint64") << 32 | low.cast("uint64")


@subroutine(copies=6)
def _threefry(counter: Node, first: Node, second: Node) -> Node:
    """The 64-bit hash of a 64-bit counter, under the two words of a key."""
    key = [first, second, first ^ second ^ 0x1BD11BDA]
    a, b = (word + part for word, part in zip(_halves(counter), key, strict=False))
    for block in range(1, 6):
        for bits in _ROTATIONS[1 - block % 2]:
            a = (a + b).apply("freeze")  # or LLVM analyses the whole chain as a loop counter
            b = a ^ b.graph.binary("rotl", b, bits)
        a, b = a + key[block % 3], b + (key[(block + 1) % 3] + block)
    return _joined(a, b)


def _hash(keys: Array, at: Place, counter: Node) -> Node:
    words = (keys.at((*at[: len(keys.shape) - 1], half)) for half in (0, 1))
    return _threefry(counter.cast("uint64"), *words)


def _counted(keys: Array, shape: Any, at: Place) -> Node:
    if not jax.config.jax_threefry_partitionable:  # type: ignore[attr-defined]
        raise Unsupported("jax_threefry_partitionable is off")
    own = slice(len(keys.shape) - 1, len(shape))
    return _hash(keys, at, flat_offset(keys.graph, shape[own], at[own]))


@rule("random_bits")
def _bits(result: Any, keys: Array, *, bit_width: int, num_streams: int = 1) -> Any:
    if num_streams != 1:
        raise Unsupported("lanes draw one stream of bits at a time")
    if isinstance(result, list):  # later versions of JAX return a list of streams
        return [_bits(result[0], keys, bit_width=bit_width)]
    g, shape, dtype = result

    def element(at: Place) -> Node:
        hashed = _counted(keys, shape, at)
        if bit_width == 64:
            return hashed
        high, low = _halves(hashed)
        return (high ^ low).cast(dtype)

    return tabulate(g, shape, element, loop=True)


@rule("random_split")
def _split(result: Result, keys: Array) -> Array:
    return tabulate(
        keys.graph,
        result.shape,
        lambda at: _halves(_counted(keys, result.shape[:-1], at))[at[-1]],
        unroll=True,
    )


@rule("random_fold_in")
def _fold_in(result: Result, keys: Array, data: Array) -> Array:
    def element(at: Place) -> Node:
        counter = data.at(at[: len(data.shape)]).cast("uint32")
        return _halves(_hash(keys, at, counter))[at[-1]]

    return tabulate(keys.graph, result.shape, element, unroll=True)


@rule("random_seed")
def _seed(result: Result, seeds: Array, *, impl: Any) -> Array:
    def element(at: Place) -> Node:
        seed = seeds.at(at[:-1])
        return _halves(seed if seed.dtype.endswith("64") else seed.cast("uint32"))[at[-1]]

    return tabulate(seeds.graph, result.shape, element, unroll=True)
