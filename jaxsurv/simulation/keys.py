"""Find a random key that a traced trial draws from twice.

The trace holds no keys, only the steps that derive them. So each key gets a *tag*: a number that
is computed from how it was derived, such that equal tags mean equal draws. Drawing the same thing
twice can be meant, as common random numbers are. That passes unless the copies are combined.

Whatever cannot be followed is taken to be a new key. So a misuse may be missed, as within a loop,
but a key is not taken for another.
"""

from collections import defaultdict
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from jaxsurv import lanes
from jaxsurv.core import jaxprs
from jaxsurv.core.jaxprs import Atom, jax_function_of, type_of, variables
from jaxsurv.core.routines import SAMPLING
from jaxsurv.runtime.equations import Flat
from jaxsurv.runtime.outlines import calls_estimator
from jaxsurv.simulation.mistakes import users_line

_GUARD = "The check on random keys"
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio, which scatters bits well
_MOST_KEYS = 1 << 12  # in one array, that are followed
_MOST_DRAWS = 6  # from one key, that are compared in pairs

_DRAWS = ("random_bits", "random_gamma")
_SLICES = ("slice", "squeeze", "unstack", "dynamic_slice", "gather")
_CHOICES = ("select_n", "_where")


class _Draw(NamedTuple):
    """An equation that turns a key into random numbers."""

    equation: JaxprEqn
    within: tuple[JaxprEqn, ...]  # the jits around it, outermost first

    def _sampler_call(self) -> JaxprEqn | None:
        """The call of a function of JAX's, such as ``normal``, that led to the draw."""
        return next((jit for jit in self.within if jax_function_of(jit)), None)

    def sampler(self) -> str | None:
        """What draws. js.sample and js.recruit count as one, and each of JAX's as another."""
        scopes = (str(step.source_info.name_stack) for step in (*self.within, self.equation))
        if any(SAMPLING in scope for scope in scopes):
            return SAMPLING
        return jax_function_of(self._sampler_call() or self.equation)

    def place(self) -> str:
        """The user's line that asked for the draw."""
        # JAX shares a sampler's trace among its calls, so only the call knows its own line.
        call = self._sampler_call() or self.equation
        frames = getattr(call.source_info.traceback, "frames", ())
        return users_line((frame.file_name, frame.line_num) for frame in frames)


def _child(parent: np.ndarray, index: np.ndarray) -> np.ndarray:
    """The tag of a key folded with ``index``. In JAX, that is also key ``index`` of its split."""
    with np.errstate(over="ignore"):
        scattered = (parent ^ (parent >> np.uint64(29))) * _MULTIPLIER
        return np.asarray(scattered + np.asarray(index).astype(np.uint64) + np.uint64(1))


def _derived(equation: JaxprEqn, args: list[np.ndarray]) -> list[np.ndarray] | None:
    """The tags of an equation's results, from those of its arguments, if it can be followed.

    A constant serves as its own tag, so that ``fold_in(key, 0)`` is known for what it is.
    """
    name, parameters = equation.primitive.name, equation.params
    shape = type_of(equation.outvars[0]).shape
    source = args[0]
    if name == "random_split":
        index = np.arange(np.prod(parameters["shape"])).reshape(parameters["shape"])
        return [_child(source.reshape(source.shape + (1,) * index.ndim), index)]
    if name == "random_fold_in":
        return [_child(*args)]
    if name == "slice":
        strides = parameters["strides"] or [1] * len(shape)
        slices = map(slice, parameters["start_indices"], parameters["limit_indices"], strides)
        return [source[tuple(slices)]]
    if name == "unstack":
        return [np.asarray(tags) for tags in np.moveaxis(source, parameters["axis"], 0)]
    if name in ("squeeze", "reshape", "convert_element_type", "copy"):
        return [source.reshape(shape)]
    return None


def _keys_of(equation: JaxprEqn) -> list[Atom]:
    return [atom for atom in equation.invars if lanes.is_key(atom.aval)]


def _is_worth_following(equation: JaxprEqn) -> bool:
    """Whether it makes a few keys from a few keys, or a small constant from literals."""
    if not equation.invars or not equation.outvars:
        return False
    if not _keys_of(equation) and variables(equation.invars):
        return False
    return all(type_of(atom).size <= _MOST_KEYS for atom in (*equation.invars, *equation.outvars))


def _draws_by_tag(flat: Flat) -> dict[int, list[_Draw]]:
    """Read the program, and list the draws from each key."""
    tags: dict[Var, np.ndarray] = {}
    new_tags = np.random.default_rng(0)

    def tags_of(atom: Atom) -> np.ndarray:
        if isinstance(atom, Literal):
            return np.asarray(atom.val)
        if atom not in tags:
            tags[atom] = new_tags.integers(1 << 63, size=type_of(atom).shape, dtype=np.uint64)
        return tags[atom]

    draws: defaultdict[int, list[_Draw]] = defaultdict(list)
    for equation, within in flat:
        if equation.primitive.name in _DRAWS:
            keys = _keys_of(equation)[0]
            if type_of(keys).size <= _MOST_KEYS:
                for tag in np.unique(tags_of(keys)).tolist():
                    draws[tag].append(_Draw(equation, within))
        elif _is_worth_following(equation):
            results = _derived(equation, [tags_of(atom) for atom in equation.invars])
            if results is not None:
                tags.update(zip(equation.outvars, results, strict=True))
    return draws


def _joins(equation: JaxprEqn) -> bool:
    """Whether it puts vectors end to end, or takes the sooner of two times."""
    if equation.primitive.name == "min":
        return True
    if any(type_of(atom).ndim != 1 for atom in (*equation.invars, *equation.outvars)):
        return False
    return type_of(equation.outvars[0]).size == sum(type_of(atom).size for atom in equation.invars)


def _summarises(equation: JaxprEqn, name: str) -> bool:
    """Whether its result is a statistic of the data, and is not data itself."""
    if calls_estimator(equation):
        return True
    largest_argument = max(type_of(atom).size for atom in equation.invars)
    return type_of(equation.outvars[0]).size < largest_argument and name not in _SLICES


def _are_combined(equations: list[JaxprEqn], first: _Draw, second: _Draw) -> bool:
    """Whether two copies of a draw meet in one data set, other than to choose between them.

    Two calls of js.sample on one key give the same subjects under two designs, and it is sound to
    compare those row by row. So they count as combined only if they are joined.
    """
    only_first, only_second = frozenset({"first"}), frozenset({"second"})
    # For each variable that holds data from either draw: which of the two.
    made_from = {first.equation.outvars[0]: only_first, second.equation.outvars[0]: only_second}
    for equation in equations:
        sources = [made_from[v] for v in variables(equation.invars) if v in made_from]
        if not sources or not equation.outvars or jaxprs.is_unknown_holder(equation):
            continue
        name = jax_function_of(equation) or equation.primitive.name
        meet = only_first in sources and only_second in sources and name not in _CHOICES
        if meet and (first.sampler() != SAMPLING or _joins(equation)):
            return True
        if not _summarises(equation, name):
            made_from.update(dict.fromkeys(equation.outvars, frozenset().union(*sources)))
    return False


def _ignores_its_key(flat: Flat) -> bool:
    """Whether nothing that it returns depends on the replicate's index, its last input."""
    varying = {flat.inputs[-1]}
    for equation in flat.equations:
        if not varying.isdisjoint(variables(equation.invars)):
            varying.update(equation.outvars)
    return varying.isdisjoint(variables(flat.outputs))


def _misuse_in(program: ClosedJaxpr) -> str | None:
    # A function of JAX's own is opened only if it takes a key, which keeps the reading short.
    flat = Flat(program, opens=lambda jit: not jax_function_of(jit) or bool(_keys_of(jit)))
    draws = _draws_by_tag(flat)
    jaxprs.log_unknown_holders(_GUARD, flat.equations)
    pairs = (pair for alike in draws.values() for pair in combinations(alike[:_MOST_DRAWS], 2))
    for first, second in dict.fromkeys(pairs):
        if first.sampler() != second.sampler() or _are_combined(flat.equations, first, second):
            return (
                f"A key is used twice, so these draws are not independent: {first.place()}\n"
                f"and {second.place()}\nSplit it, as in `a, b = jax.random.split(key)`, then use "
                "each part once and not the key itself. js.sample splits the key that it is given."
            )
    if draws and _ignores_its_key(flat):
        return "The trial draws from a key of its own, so every replicate is the same. Use its key."
    return None


def misuse_in(program: ClosedJaxpr) -> str | None:
    """A warning about the keys of a traced trial, or None if no misuse is found."""
    with jaxprs.standing_aside(_GUARD):
        return _misuse_in(program)
    return None
