"""Identify a computation by its traced program, constants included.

Source text would miss a changed global, closure or helper; the trace misses none of them.
"""

import hashlib
import math
import re
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxprs_in_params

# JAX keeps the trace of a jitted function or a loop's body, with the globals that it read. This is
# part of the key that it keeps them under, so a new value makes it read them again.
edition: Any = jax.make_user_context(None)


class Traced(NamedTuple):
    """What a traced program is, and how large it gets."""

    digest: str
    elements: int  # in its largest array
    calls_python: bool  # a host callback, whose code the digest cannot see


_seen: "weakref.WeakKeyDictionary[Any, Traced]" = weakref.WeakKeyDictionary()


@lru_cache(maxsize=1024, typed=True)
def _type(kind: Any) -> str:
    """The name of a dtype or of an abstract value, which is slow to make."""
    return str(kind) if isinstance(kind, np.dtype) else kind.str_short()


def _constant(value: Any) -> str:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return f"{_type(array.dtype)}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"


def _parameter(value: Any, inner: list[Traced]) -> str:
    if hasattr(value, "eqns"):
        inner.append(describe(value))
        return inner[-1].digest
    if isinstance(value, tuple | list):
        return ",".join(_parameter(item, inner) for item in value)
    if isinstance(value, np.ndarray | jax.Array):
        return _constant(value)
    if hasattr(value, "expand") and hasattr(value, "in_avals"):  # a primitive of a later JAX
        return _parameter(jax.make_jaxpr(value.expand)(*value.in_avals), inner)
    if callable(value) or hasattr(value, "call_wrapped"):  # a derivative rule, not yet traced
        return ""
    return re.sub(r"0x[0-9a-f]+", "", str(value))


def _other_platforms(equation: Any) -> list[int]:
    """The branches that XLA will drop here, counted back from the last."""
    every, here = equation.params.get("branches_platforms") or (), jax.default_backend
    taken = next((k for k, names in enumerate(every) if names is None or here() in names), None)
    return [k - len(every) for k in range(len(every)) if k != taken]


def describe(program: Any) -> Traced:
    """Walk a jaxpr and the jaxprs inside it."""
    if program in _seen:
        return _seen[program]
    jaxpr = getattr(program, "jaxpr", program)
    inner: list[Traced] = []
    number: dict[Any, int] = {}

    def name(variable: Any) -> str:
        if hasattr(variable, "val"):
            return _constant(variable.val)
        return f"{number.setdefault(variable, len(number))}:{_type(variable.aval)}"

    def words() -> Iterator[str]:
        yield from map(_constant, getattr(program, "consts", ()))
        yield from map(name, [*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            yield equation.primitive.name
            yield from map(name, [*equation.invars, *equation.outvars])
            for key, value in sorted(equation.params.items()):
                yield "" if key == "name" else _parameter(value, inner)
            for k in _other_platforms(equation):
                inner[k] = inner[k]._replace(elements=1)
        yield from map(name, jaxpr.outvars)

    digest = hashlib.sha256(" ".join(words()).encode()).hexdigest()
    shapes = (getattr(variable.aval, "shape", ()) for variable in number)
    sizes = [size for size in map(math.prod, shapes) if not jax.export.is_symbolic_dim(size)]
    calls_python = any("callback" in equation.primitive.name for equation in jaxpr.eqns)
    _seen[program] = Traced(
        digest,
        max([1, *sizes, *(part.elements for part in inner)]),
        calls_python or any(part.calls_python for part in inner),
    )
    return _seen[program]


def _may_be_stale(jaxpr: Jaxpr) -> bool:
    """Whether it holds a user's function whose trace JAX may have kept from an earlier call."""
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("scan", "while", "cond"):
            return True
        for inner in jaxprs_in_params(equation.params):
            source = inner.debug_info.func_src_info.replace("\\", "/")
            if "/jax/_src/" not in source or _may_be_stale(inner):
                return True
    return False


def _traced(function: Callable[..., object], args: tuple[object, ...]) -> ClosedJaxpr:
    """A trace of the function as it is now."""

    def with_slopes(*values: jax.Array) -> object:
        return jax.jvp(function, values, values)

    # A new lambda, since make_jaxpr also keeps the traces of functions that it has seen.
    program = jax.make_jaxpr(lambda *values: function(*values))(*args)
    if not _may_be_stale(program.jaxpr):
        return program
    # This is ten times slower. A derivative rule of the user's is code too, so it is traced.
    has_slopes = all(aval.dtype.kind == "f" for aval in program.in_avals)
    with edition(object()):
        return jax.make_jaxpr(with_slopes if has_slopes else function)(*args)


def computed_by(calls: Iterable[tuple[Callable[..., object], tuple[object, ...]]]) -> str | None:
    """A digest of what some functions compute now, each for arguments of the given shapes.

    It is None if that cannot be told.
    """
    try:
        with jax.enable_x64(True):
            programs = [_traced(function, args) for function, args in calls]
    except Exception:  # a user's function may raise anything, and will do so again in its real use
        return None
    if any(isinstance(value, jax.core.Tracer) for program in programs for value in program.consts):
        return None
    return " ".join(describe(program).digest for program in programs)


def edition_for(static: Iterable[object]) -> Hashable:
    """The edition in which to trace a function that has those static arguments.

    Inside a study it is the study's. Elsewhere it follows the user's code among the arguments.
    """
    if edition.value is not None:
        return edition.value  # type: ignore[no-any-return]
    codes = [value._own_code() for value in static if hasattr(value, "_own_code")]
    if None in codes:
        return object()  # equal to no other, so that nothing old is found under it
    return " ".join(filter(None, codes)) or None
