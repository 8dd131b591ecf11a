"""Rules for JAX's default random numbers: Threefry-2x32 with 20 rounds (Salmon and others, 2011).

The generator has no state. Element i of a draw, or key i of a split, is the key's hash of the
64-bit counter i. So a draw is an elementwise function of its place, and fuses with what uses it.
"""

import jax

from jaxsurv.lanes.arrays import Array, tabulate
from jaxsurv.lanes.graph import Buffer, Coordinate, Node, Place, Unsupported, is_long
from jaxsurv.lanes.lengths import Shape
from jaxsurv.lanes.procedures import Tabulate
from jaxsurv.lanes.rules import KEY_WORDS, Result, rule
from jaxsurv.lanes.subroutines import subroutine

# Threefry's own constants. The rounds come in blocks of four, which take these rotations in turn.
_BLOCKS = 5
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_KEY_PARITY = 0x1BD11BDA


def _halves(number: Node) -> tuple[Node, Node]:
    """Return the high and the low 32 bits."""
    number = number.cast("uint64")
    return (number >> 32).cast("uint32"), number.cast("uint32")


def _key_word(number: Node, word: Coordinate) -> Node:
    """Return one word of the key that 64 bits make. A rule must unroll that axis of its keys."""
    assert isinstance(word, int)
    return _halves(number)[word]


@subroutine(copies=6)
def _threefry(counter: Node, first_word: Node, second_word: Node) -> Node:
    """Return the 64-bit hash of a 64-bit counter, under the two words of a key."""
    key = [first_word, second_word, first_word ^ second_word ^ _KEY_PARITY]
    high, low = _halves(counter)
    a, b = high + key[0], low + key[1]
    for block in range(1, _BLOCKS + 1):
        for distance in _ROTATIONS[(block - 1) % 2]:
            a = (a + b).apply("freeze")  # or LLVM analyses the whole chain as a loop counter
            b = a ^ b.graph.binary("rotl", b, distance)
        a = a + key[block % 3]
        b = b + (key[(block + 1) % 3] + block)
    return (a.cast("uint64") << 32) | b.cast("uint64")


def _hash(keys: Array, place: Place, counter: Node) -> Node:
    """Hash a counter under the key that the leading coordinates of a place pick out."""
    which_key = place[: keys.ndim - 1]
    counter = counter.cast("uint64")
    return _threefry(counter, *(keys.at((*which_key, word)) for word in range(KEY_WORDS)))


def _require_offsets_as_counters() -> None:
    if not jax.config.jax_threefry_partitionable:  # type: ignore[attr-defined]
        # JAX then forms its counters in another way.
        raise Unsupported("jax_threefry_partitionable is off")


def _hash_of_place(keys: Array, shape: Shape, place: Place) -> Node:
    """Hash a place's offset among the values that its key makes, in a result of that shape."""
    _require_offsets_as_counters()
    drawn_axes = slice(keys.ndim - 1, len(shape))
    return _hash(keys, place, keys.graph.offset(shape[drawn_axes], place[drawn_axes]))


def _all_hashes(key: Array, shape: Shape) -> Node:
    """Return a pointer to one key's hash of each offset in an array of that shape.

    A hash works on words of 32 bits, so the lanes of one row would fill only half a register.
    """
    _require_offsets_as_counters()
    graph = key.graph
    words = [key.at((word,)) for word in range(KEY_WORDS)]
    info = Buffer(tuple(shape), identity=(_threefry, *words))
    buffer = graph.node("buffer", "uint64", info=info, wide=True)
    return graph.procedure(Tabulate(_threefry), buffer, graph.count(shape), *words)


def _draw_bits(result: Result, keys: Array, bit_width: int) -> Array:
    # With two long axes the bits could fill the memory, so each is made where it is used.
    all_at_once = keys.ndim == 1 and sum(map(is_long, result.shape)) == 1
    hashes = _all_hashes(keys, result.shape) if all_at_once else None

    def element(place: Place) -> Node:
        if hashes is None:
            hashed = _hash_of_place(keys, result.shape, place)
        else:
            hashed = result.graph.element(hashes, place)
        if bit_width == 64:
            return hashed
        high, low = _halves(hashed)
        return (high ^ low).cast(result.dtype)

    # A hash is long code, so even a short draw is a loop.
    return tabulate(result.graph, result.shape, element, loop=True)


@rule("random_bits")
def _bits(
    result: Result | list[Result], keys: Array, *, bit_width: int, num_streams: int = 1
) -> Array | list[Array]:
    if num_streams != 1:
        raise Unsupported("lanes draw one stream of bits at a time")
    if isinstance(result, list):  # later versions of JAX return a list of streams
        return [_draw_bits(result[0], keys, bit_width)]
    return _draw_bits(result, keys, bit_width)


@rule("random_split")
def _split(result: Result, keys: Array) -> Array:
    def element(place: Place) -> Node:
        return _key_word(_hash_of_place(keys, result.shape[:-1], place), place[-1])

    return tabulate(keys.graph, result.shape, element, unroll=True)


@rule("random_fold_in")
def _fold_in(result: Result, keys: Array, data: Array) -> Array:
    def element(place: Place) -> Node:
        counter = data.at(place[: data.ndim]).cast("uint32")
        return _key_word(_hash(keys, place, counter), place[-1])

    return tabulate(keys.graph, result.shape, element, unroll=True)


@rule("random_seed")
def _seed(result: Result, seeds: Array, *, impl: object) -> Array:
    def element(place: Place) -> Node:
        seed = seeds.at(place[:-1])
        if not seed.dtype.endswith("64"):  # the high word is then 0, even for a negative seed
            seed = seed.cast("uint32")
        return _key_word(seed, place[-1])

    return tabulate(seeds.graph, result.shape, element, unroll=True)
