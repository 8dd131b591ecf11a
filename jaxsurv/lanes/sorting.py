"""Sort by Batcher's (1968) networks, with several of their stages held in registers.

Which entries a network compares depends only on their number, and never on their values. So every
lane makes the same comparisons, and one instruction serves all the replicates.

The bitonic network merges sorted blocks in pairs, until one block is left. The first stage of a
merge compares each entry with its mirror image in the block. That leaves the lower half below the
upper, and each further stage does the same within blocks of half the size, by comparing entries
half a block apart. Three stages in a row mix only eight entries at a time, so a *sweep* through
memory loads those, does all three stages, and stores them.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxsurv.lanes.graph import INDEX
from jaxsurv.lanes.instructions import ONE, ZERO, Assembler, Value, constant
from jaxsurv.lanes.procedures import Inliner, Procedure

_Entry = list[Value]  # a register for each of its keys
_Pairs = Iterator[tuple[int, int]]  # the places of the entries to compare, in order

LEAST_ROOM = 16  # entries; so many neighbours are sorted wholly in registers
_INFINITY = constant(0x7FF0000000000000, "uint64")  # the bits of that float


def _halving_pairs(count: int) -> _Pairs:
    """List the comparisons of the stages that halve a block of so many entries to the end."""
    distance = count // 2
    while distance:
        yield from ((k, k + distance) for k in range(count) if not k & distance)
        distance //= 2


def _merging_pairs(places: range) -> _Pairs:
    """List the comparisons that merge two sorted halves, by Batcher's odd-even method."""
    if len(places) == 2:
        yield places[0], places[1]
        return
    yield from _merging_pairs(places[::2])
    yield from _merging_pairs(places[1::2])
    yield from zip(places[1:-1:2], places[2::2], strict=True)


def _sorting_pairs(places: range) -> _Pairs:
    """List the comparisons that sort some entries, whose number is a power of two."""
    if len(places) > 1:
        half = len(places) // 2
        yield from _sorting_pairs(places[:half])
        yield from _sorting_pairs(places[half:])
        yield from _merging_pairs(places)


@dataclass(frozen=True)
class _Run:
    """The entries of one run in memory. Positions and distances in it are counted in bytes."""

    code: Assembler
    address: str
    end: Value
    keys: int
    dtype: str  # as which the keys are compared
    lanes: int
    entry_bytes: int

    def size(self, entries: int) -> Value:
        """Return the bytes in so many entries."""
        return constant(entries * self.entry_bytes, INDEX)

    def spaced(self, first: Value, gap: Value, count: int) -> list[Value]:
        """Return so many positions, each a gap after the one before."""
        emit = self.code.binary
        return [emit("add", first, emit("mul", gap, constant(k, INDEX))) for k in range(count)]

    def each(self, start: Value, step: Value, goes_on: Callable[[Value], Value]) -> Iterator[Value]:
        """Write a loop over positions, whose body is that of the Python loop that calls this."""
        turns = self.code.loop([start])
        (position,) = turns.values
        turns.test(goes_on(position))
        yield position
        turns.close([self.code.binary("add", position, step)])

    def is_before_end(self, position: Value) -> Value:
        """Return whether a position is that of a real entry, and not of padding."""
        return self.code.binary("lt", position, self.end)

    def load(self, position: Value) -> _Entry:
        """Read the entry at a position."""
        start = self.code.advanced(self.address, position)
        offsets = [constant(k * self.lanes, INDEX) for k in range(self.keys)]
        return [self.code.load(start, offset, self.dtype, self.lanes) for offset in offsets]

    def store(self, position: Value, entry: _Entry) -> None:
        """Write an entry at a position."""
        start = self.code.advanced(self.address, position)
        for k, key in enumerate(entry):
            self.code.store(
                start, constant(k * self.lanes, INDEX), self.code.splat(key, self.lanes)
            )

    def _in_order(self, a: _Entry, b: _Entry) -> tuple[_Entry, _Entry]:
        """Return the lesser of two entries and then the greater."""
        code = self.code
        if self.dtype == "float64":  # LLVM knows these as one instruction each
            (x,), (y,) = a, b
            return [code.select(code.binary("lt", x, y), x, y)], [
                code.select(code.binary("gt", y, x), y, x)
            ]
        # From the last key back, each overrules those after it unless it is a tie.
        swap = code.binary("gt", a[-1], b[-1])
        for x, y in zip(a[-2::-1], b[-2::-1], strict=True):
            swap = code.select(code.binary("eq", x, y), swap, code.binary("gt", x, y))
        lesser = [code.select(swap, y, x) for x, y in zip(a, b, strict=True)]
        greater = [code.select(swap, x, y) for x, y in zip(a, b, strict=True)]
        return lesser, greater

    def compare(self, sources: list[Value], pairs: _Pairs, destinations: list[Value]) -> None:
        """Load some entries, put those pairs of them in order, and store them."""
        entries = [self.load(position) for position in sources]
        for i, j in pairs:
            entries[i], entries[j] = self._in_order(entries[i], entries[j])
        for position, entry in zip(destinations, entries, strict=True):
            self.store(position, entry)


def _pad(run: _Run) -> None:
    """Add entries that belong last, up to a power of two."""
    emit = run.code.binary

    def is_short_of_it(position: Value) -> Value:
        # Only a power of two has no bit in common with the number before it.
        is_not_a_power = emit("ne", emit("and", position, emit("sub", position, ONE)), ZERO)
        return emit("or", is_not_a_power, emit("lt", position, run.size(LEAST_ROOM)))

    last = math.inf if run.dtype == "float64" else np.iinfo(INDEX).max
    for position in run.each(run.end, run.size(1), is_short_of_it):
        run.store(position, [constant(last, run.dtype)] * run.keys)


def _sweep_neighbours(run: _Run, count: int, pairs: _Pairs) -> None:
    """Make the same comparisons within each ``count`` neighbouring entries."""
    if count == 1:
        return
    for first in run.each(ZERO, run.size(count), run.is_before_end):
        positions = run.spaced(first, run.size(1), count)
        run.compare(positions, pairs, positions)


def _sweep(run: _Run, stages: int, block: Value, mirrored: Value) -> None:
    """Do so many stages of a merge, in each block of that size that has a real entry."""
    code, emit = run.code, run.code.binary
    half = 2 ** (stages - 1)  # of the entries that those stages mix
    gap = emit("lshr", block, constant(stages, INDEX))  # between those
    half_block = emit("lshr", block, ONE)
    # Flipping the bits of a position within a half block gives its mirror image there.
    to_mirror_image = code.select(mirrored, emit("sub", half_block, run.size(1)), ZERO)
    to_mirrored_group = emit("and", to_mirror_image, emit("sub", gap, ONE))
    gap_when_reading = code.select(mirrored, emit("sub", ZERO, gap), gap)

    for start in run.each(ZERO, block, run.is_before_end):
        end = emit("add", start, gap)
        for first in run.each(start, run.size(1), lambda position: emit("lt", position, end)):  # noqa: B023
            lower = run.spaced(first, gap, half)
            opposite = emit("add", first, half_block)
            partners = run.spaced(emit("xor", opposite, to_mirror_image), gap_when_reading, half)
            # The later stages sort the upper half, whichever way round it was read.
            upper = run.spaced(emit("xor", opposite, to_mirrored_group), gap, half)
            run.compare(lower + partners, _halving_pairs(2 * half), lower + upper)


def _sort(run: _Run, neighbours: int, most_stages: int) -> None:
    """Sort a run. So many neighbours are dealt with in registers, by the fewest comparisons."""
    code, emit = run.code, run.code.binary
    _pad(run)
    _sweep_neighbours(run, neighbours, _sorting_pairs(range(neighbours)))
    merges = code.loop([run.size(neighbours)])
    (sorted_block,) = merges.values
    merges.test(run.is_before_end(sorted_block))
    merged_block = block = emit("shl", sorted_block, ONE)
    for stages in range(most_stages, 0, -1):
        sweeps = code.loop([block])
        (block,) = sweeps.values
        following = emit("lshr", block, constant(stages, INDEX))
        sweeps.test(emit("ge", following, run.size(neighbours)))
        _sweep(run, stages, block, mirrored=emit("eq", block, merged_block))
        sweeps.close([following])
    _sweep_neighbours(run, neighbours, _halving_pairs(neighbours))
    merges.close([merged_block])


def _are_floats_in_order(run: _Run) -> Value:
    """Return whether all the keys, read as floats, lie from 0.0 to infinity."""
    code, emit = run.code, run.code.binary
    turns = code.loop([ZERO, code.splat(constant(0, "uint64"), run.lanes)])
    position, signs = turns.values
    turns.test(run.is_before_end(position))
    (key,) = run.load(position)
    key = code.convert(key, "uint64")
    # The top bit is set in a negative key, and in the difference if the key is too large.
    signs_after = emit("or", signs, emit("or", key, emit("sub", _INFINITY, key)))
    turns.close([emit("add", position, run.size(1)), signs_after])
    any_outside = code.any_lane(emit("lt", code.convert(signs, INDEX), ZERO))
    return emit("xor", any_outside, constant(True, "bool"))


@dataclass(frozen=True)
class Sort(Procedure):
    """Sort a scratch buffer of int64 in place.

    The arguments are the buffer, of shape (runs, room, stride); the number of runs, each of which
    is sorted apart; their room; and the number of entries in each. The room must reach to a power
    of two, and to ``LEAST_ROOM``, since the entries are padded so far.

    Attributes:
        keys: The number of keys in an entry, of which the first matters most.
    """

    keys: int

    @property
    def stride(self) -> int:
        """The places for keys in an entry. A power of two lets masks of bits find the entries."""
        return 1 << (self.keys - 1).bit_length()

    def write(self, code: Assembler, lanes: int, args: Sequence[Value], inline: Inliner) -> None:
        address, runs, room, count = args
        emit = code.binary
        entry_bytes = 8 * self.stride * lanes
        end = emit("mul", count, constant(entry_bytes, INDEX))
        run_bytes = emit("mul", room, constant(entry_bytes, INDEX))

        each_run = code.loop([ZERO])
        (number,) = each_run.values
        each_run.test(emit("lt", number, runs))
        start = code.advanced(address.text, emit("mul", number, run_bytes))
        run = _Run(code, start, end, self.keys, INDEX, lanes, entry_bytes)
        if self.keys > 1:
            _sort(run, neighbours=1, most_stages=2 if self.keys <= 3 else 1)
        else:
            # Floats have a quick minimum and maximum, which int64 lacks before AVX-512. The bits of
            # a time are such a key. A small key is a subnormal float, and must not count as 0.
            def as_floats() -> list[Value]:
                with code.subnormals(flushed=False):
                    _sort(replace(run, dtype="float64"), LEAST_ROOM, most_stages=3)
                return []

            def as_integers() -> list[Value]:
                _sort(run, neighbours=1, most_stages=2)
                return []

            are_floats = _are_floats_in_order(run)
            code.only_if(are_floats, as_floats)
            code.only_if(emit("xor", are_floats, constant(True, "bool")), as_integers)
        each_run.close([emit("add", number, ONE)])
