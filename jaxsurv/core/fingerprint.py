"""Identify a computation by its traced program, constants included.

Compiled code and checkpoints are found by such a digest. Source text would miss a changed global,
closure or helper; the trace misses none of them. A program that cannot be read in full gets a
digest that equals no other, so that it costs a compilation and never meets old code.
"""

import hashlib
import logging
import math
import os
import re
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
from jax.core import AbstractValue
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from jaxsurv.core import jaxprs
from jaxsurv.core.jaxprs import Atom, OpenOrClosed

_log = logging.getLogger("jaxsurv")

# JAX keeps the trace of a jitted function or a loop's body, with the globals that it read. The
# edition is part of the key that it keeps them under, so within ``with edition(new_value)`` it
# reads them again.
edition = jax.make_user_context(None)

# This starts the digest of a program that could not be read, and random digits follow it.
_UNREADABLE = "unreadable:"
# Signs that an object's text leaves out what it holds: an address in place of its fields, a jaxpr
# printed without its constants, or an array that NumPy has shortened.
_INCOMPLETE_TEXT = re.compile(r" at 0x|\{ lambda|\.\.\.,")
# The guess at the largest array of a program that cannot be walked. It leads to small chunks.
_ELEMENTS_IF_UNKNOWN = 1 << 15
# The file of functions such as ``boxcox``, which read no global and call no function of the user's.
_SPECIAL_FUNCTIONS = "/jaxsurv/core/numerics/special.py:"


class Traced(NamedTuple):
    """What a traced program is, and how large it gets."""

    digest: str
    elements: int  # in its largest array
    calls_python: bool  # whether it has a host callback, whose code the digest cannot see

    @property
    def is_readable(self) -> bool:
        """Whether tracing the same computation again would give the same digest."""
        return not self.digest.startswith(_UNREADABLE)


# JAX shares one jaxpr among all the calls of a jitted function, so most are met many times.
_described: "weakref.WeakKeyDictionary[OpenOrClosed, Traced]" = weakref.WeakKeyDictionary()


def _unmatched_digest() -> str:
    return _UNREADABLE + os.urandom(16).hex()


@lru_cache(maxsize=1024, typed=True)
def _type_name(kind: np.dtype | AbstractValue) -> str:
    """The name of a dtype or of an abstract value, which is slow to make."""
    return str(kind) if isinstance(kind, np.dtype) else kind.str_short()


def _constant_text(value: object) -> str:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return f"{_type_name(array.dtype)}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"


def _calls_python(equation: JaxprEqn) -> bool:
    return "callback" in equation.primitive.name


def _may_skip_functions(equation: JaxprEqn) -> bool:
    """Whether a digest may leave out the functions and other opaque objects in its parameters.

    A known holder's are rules that have not been applied. A random primitive's belong to a
    generator whose name is beside them. A callback's are reported by ``calls_python``.
    """
    is_random = equation.primitive.name.startswith("random_")
    return jaxprs.is_known_holder(equation) or is_random or _calls_python(equation)


def _parameter_text(value: object, equation: JaxprEqn, inner: list[Traced]) -> str:
    """Text that fixes a parameter of the equation. Any programs in it are added to ``inner``."""
    if jaxprs.is_program(value):
        inner.append(_describe(value))
        return inner[-1].digest
    if isinstance(value, tuple | list):
        return f"({','.join(_parameter_text(item, equation, inner) for item in value)})"
    if isinstance(value, np.ndarray | jax.Array):
        return _constant_text(value)
    if isinstance(value, Mapping):
        return _parameter_text(list(value.items()), equation, inner)
    if (expansion := jaxprs.expansion_of(value)) is not None:
        return _parameter_text(expansion, equation, inner)

    is_function = (callable(value) and not isinstance(value, type)) or hasattr(
        value, "call_wrapped"
    )
    if not is_function and not _INCOMPLETE_TEXT.search(text := str(value)):
        return text
    if _may_skip_functions(equation):
        return "" if is_function else re.sub(r"0x[0-9a-f]+", "", text)
    _log.info(
        "The digest stands aside, as %r has a parameter that it cannot read. No code is reused.",
        equation.primitive.name,
    )
    return _unmatched_digest()


def _describe(program: OpenOrClosed) -> Traced:
    if program in _described:
        return _described[program]
    jaxpr = jaxprs.without_constants(program)
    numbers: dict[Var, int] = {}

    def atom_text(atom: Atom) -> str:
        """A variable is known by its order of appearance, which is the same in every trace."""
        if isinstance(atom, Literal):
            return _constant_text(atom.val)
        return f"{numbers.setdefault(atom, len(numbers))}:{_type_name(atom.aval)}"

    words = [_constant_text(value) for value in getattr(program, "consts", ())]
    words += map(atom_text, [*jaxpr.constvars, *jaxpr.invars])
    elements = 1
    calls_python = False
    for equation in jaxpr.eqns:
        words.append(equation.primitive.name)
        words += map(atom_text, [*equation.invars, *equation.outvars])
        inner: list[Traced] = []
        for key, value in sorted(equation.params.items()):
            # Renaming a jitted function, or rewording a mark, changes no number.
            is_label = key == "name" and equation.primitive.name in ("jit", "name")
            if not is_label:
                words.append(_parameter_text(value, equation, inner))
        calls_python |= _calls_python(equation)
        dropped = jaxprs.branches_for_other_platforms(equation)
        for position, traced in enumerate(inner):
            calls_python |= traced.calls_python
            if position not in dropped:
                elements = max(elements, traced.elements)
    words += map(atom_text, jaxpr.outvars)

    for variable in numbers:
        size = math.prod(getattr(variable.aval, "shape", ()))
        if not jax.export.is_symbolic_dim(size):
            elements = max(elements, size)

    text = " ".join(words)
    if _UNREADABLE in text:  # what holds an unreadable program is unreadable too
        return Traced(_unmatched_digest(), elements, calls_python)
    _described[program] = Traced(hashlib.sha256(text.encode()).hexdigest(), elements, calls_python)
    return _described[program]


def describe(program: OpenOrClosed) -> Traced:
    """The digest and the size of a program, with all the programs inside it. It never raises."""
    with jaxprs.standing_aside("The digest by which compiled code is reused"):
        return _describe(program)
    return Traced(_unmatched_digest(), _ELEMENTS_IF_UNKNOWN, calls_python=False)


def _cannot_change(program: OpenOrClosed) -> bool:
    """Whether it is the trace of one of JAX's functions, or of a special function of ours."""
    return jaxprs.is_from_jax(program) or _SPECIAL_FUNCTIONS in jaxprs.source_of(program)


def _may_be_stale(program: ClosedJaxpr) -> bool:
    """Whether it holds a user's function whose trace JAX may have kept from an earlier call."""
    for equation in jaxprs.walk(program):
        if jaxprs.is_loop_or_branch(equation) or jaxprs.is_unknown_holder(equation):
            return True
        if not all(map(_cannot_change, jaxprs.inner_programs(equation))):
            return True
    return False


def _fresh_trace(function: Callable[..., object], args: tuple[object, ...]) -> ClosedJaxpr:
    """A trace of the function as it is now."""

    def with_slopes(*values: jax.Array) -> object:
        return jax.jvp(function, values, values)

    # A new lambda, since make_jaxpr also keeps the traces of functions that it has seen.
    program = jax.make_jaxpr(lambda *values: function(*values))(*args)
    if not _may_be_stale(program):
        return program
    # This is ten times slower. A derivative rule of the user's is code too, so it is traced.
    has_slopes = all(aval.dtype.kind == "f" for aval in program.in_avals)
    with edition(object()):
        return jax.make_jaxpr(with_slopes if has_slopes else function)(*args)


def computed_by(calls: Iterable[tuple[Callable[..., object], tuple[object, ...]]]) -> str | None:
    """A digest of what some functions compute now, or None if that cannot be told.

    Args:
        calls: Each function, with arguments of the shapes for which to trace it.
    """
    try:
        with jax.enable_x64(True):
            programs = [_fresh_trace(function, args) for function, args in calls]
    except Exception:  # a user's function may raise anything, and will do so again in its real use
        return None
    if any(isinstance(value, jax.core.Tracer) for program in programs for value in program.consts):
        return None
    descriptions = [describe(program) for program in programs]
    if not all(traced.is_readable for traced in descriptions):
        return None
    return " ".join(traced.digest for traced in descriptions)


def _digests_among(values: Iterable[object]) -> Iterator[str | None]:
    """The digest of each value that may hold a user's code, within tuples at any depth too."""
    for value in values:
        if hasattr(value, "_own_code"):
            yield value._own_code()
        elif isinstance(value, tuple):
            yield from _digests_among(value)


def edition_for(static: Iterable[object]) -> Hashable:
    """The edition in which to trace a function that has those static arguments.

    Inside a study it is the study's. Elsewhere it follows the user's code among the arguments:
    an argument such as a family gives a digest of that code from its ``_own_code()``, or "" if all
    its code is ours, or None if it cannot tell.
    """
    if edition.value is not None:
        return edition.value
    digests = list(_digests_among(static))
    if None in digests:
        return object()  # equal to no other, so that nothing old is found under it
    return " ".join(digest for digest in digests if digest) or None
