"""Find a random key that a traced trial draws from twice.

Each key gets a number from how it was derived, so equal numbers mean equal draws. Drawing the same
thing twice can be meant, as common random numbers are. That passes unless the copies are combined.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations, permutations
from typing import Any, NamedTuple

import numpy as np

from jaxsurv import lanes
from jaxsurv.core.routines import SAMPLING
from jaxsurv.runtime.equations import Flat, is_from_jax, is_literal, variables
from jaxsurv.runtime.outlines import routine_call
from jaxsurv.simulation.mistakes import users_line

_MIX = np.uint64(0x9E3779B97F4A7C15)
_MOST_KEYS = 1 << 12  # in one array, that are followed
_SLICES = ("slice", "squeeze", "unstack", "dynamic_slice", "gather")


class _Draw(NamedTuple):
    equation: Any
    within: tuple[Any, ...]  # the jits around it

    def sampler(self) -> str:
        """js.sample and js.recruit count as one, and each of JAX's samplers as another."""
        if any(SAMPLING in str(e.source_info.name_stack) for e in (*self.within, self.equation)):
            return SAMPLING
        return next((e.params["name"] for e in self.within if is_from_jax(e)), "bits")

    def place(self) -> str:
        called = next((e for e in self.within if is_from_jax(e)), self.equation)
        frames = getattr(called.source_info.traceback, "frames", ())
        return users_line((frame.file_name, frame.line_num) for frame in frames)


def _child(parent: np.ndarray, index: Any) -> np.ndarray:
    """Key i of a split is the key folded with i."""
    with np.errstate(over="ignore"):
        mixed = (parent ^ (parent >> np.uint64(29))) * _MIX
        return np.asarray(mixed + np.asarray(index).astype(np.uint64) + np.uint64(1))


def _derived(equation: Any, args: list[Any]) -> list[np.ndarray] | None:
    """The numbers of an equation's keys, or its small constants, if they follow from ``args``."""
    name, given, shape = equation.primitive.name, equation.params, equation.outvars[0].aval.shape
    if name == "random_split":
        index = np.arange(np.prod(given["shape"])).reshape(given["shape"])
        return [_child(args[0].reshape(args[0].shape + (1,) * index.ndim), index)]
    if name == "random_fold_in":
        return [_child(*args)]
    if name == "slice":
        steps = given["strides"] or [1] * len(shape)
        return [args[0][tuple(map(slice, given["start_indices"], given["limit_indices"], steps))]]
    if name == "unstack":
        return [np.asarray(part) for part in np.moveaxis(args[0], given["axis"], 0)]
    if name in ("squeeze", "reshape", "convert_element_type", "copy"):
        return [args[0].reshape(shape)]
    return None


def _draws(flat: Flat) -> dict[int, list[_Draw]]:
    """The draws from each key. Whatever cannot be followed is taken to be a new key."""
    numbers: dict[Any, np.ndarray] = {}
    draws, unrelated = defaultdict[int, list[_Draw]](list), np.random.default_rng(0)

    def number(atom: Any) -> np.ndarray:
        if is_literal(atom):
            return np.asarray(atom.val)
        if atom not in numbers:
            numbers[atom] = unrelated.integers(1 << 63, size=atom.aval.shape, dtype=np.uint64)
        return numbers[atom]

    for equation, within in flat:
        if any(v.aval.size > _MOST_KEYS and lanes.is_key(v.aval) for v in equation.invars):
            continue
        keys = [v for v in equation.invars if lanes.is_key(v.aval)]
        if equation.primitive.name in ("random_bits", "random_gamma"):
            for key in np.unique(number(keys[0])).tolist():
                draws[key].append(_Draw(equation, within))
        elif keys or (equation.invars and all(map(is_literal, equation.invars))):
            small = all(v.aval.size <= _MOST_KEYS for v in (*equation.invars, *equation.outvars))
            if equation.outvars and small:
                results = _derived(equation, [number(v) for v in equation.invars])
                numbers.update(zip(equation.outvars, results or (), strict=False))
    return draws


def _joins(equation: Any) -> bool:
    """Whether it puts vectors end to end, or takes the sooner of two times."""
    if equation.primitive.name == "min":
        return True
    vectors = all(v.aval.ndim == 1 for v in (*equation.invars, *equation.outvars))
    return vectors and equation.outvars[0].aval.size == sum(v.aval.size for v in equation.invars)


def _combined(equations: list[Any], a: _Draw, b: _Draw) -> bool:
    """Whether two copies of a draw meet in one data set, other than to choose between them."""
    holds = {a.equation.outvars[0]: 1, b.equation.outvars[0]: 2}
    for equation in equations:
        parts = [holds[v] for v in variables(equation.invars) if v in holds]
        if not parts or not equation.outvars:
            continue
        name = equation.params.get("name") if is_from_jax(equation) else equation.primitive.name
        meet = (1, 2) in permutations(parts, 2) and name not in ("select_n", "_where")
        if meet and (a.sampler() != SAMPLING or _joins(equation)):
            return True
        shrinks = equation.outvars[0].aval.size < max(v.aval.size for v in equation.invars)
        if equation.primitive is not routine_call and (name in _SLICES or not shrinks):
            holds.update(dict.fromkeys(equation.outvars, int(np.bitwise_or.reduce(parts))))
    return False


def _ignores_its_key(flat: Flat) -> bool:
    """Whether nothing that it returns depends on the replicate's index, its last input."""
    varying = {flat.inputs[-1]}
    for equation in flat.equations:
        if not varying.isdisjoint(variables(equation.invars)):
            varying.update(equation.outvars)
    return varying.isdisjoint(variables(flat.outputs))


def misuses(program: Any) -> Iterator[str]:
    """At most one warning about the keys of a traced trial."""
    flat = Flat(
        program, lambda e: not is_from_jax(e) or any(lanes.is_key(v.aval) for v in e.invars)
    )
    draws = _draws(flat)
    for a, b in dict.fromkeys(pair for own in draws.values() for pair in combinations(own[:6], 2)):
        if a.sampler() != b.sampler() or _combined(flat.equations, a, b):
            yield (
                f"A key is used twice, so these draws are not independent: {a.place()}\n"
                f"and {b.place()}\nSplit it, as in `a, b = jax.random.split(key)`, then use each "
                "part once and not the key itself. js.sample splits the key that it is given."
            )
            return
    if draws and _ignores_its_key(flat):
        yield "The trial draws from a key of its own, so every replicate is the same. Use its key."
