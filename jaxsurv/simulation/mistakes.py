"""Explain the mistakes that habits from R or NumPy lead to in a trial.

Most of them make JAX raise an error in its own terms, which ``explained`` rewrites. Drawing from
NumPy's generator raises none and gives a wrong study, so ``watching_other_generators`` warns of it.
"""

import linecache
import random
import sys
import sysconfig
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from types import CodeType, FrameType, FunctionType
from typing import NamedTuple

import jax
import numpy as np

from jaxsurv import core, errors
from jaxsurv.core.jaxprs import standing_aside
from jaxsurv.errors import InputError

_PACKAGE = Path(__file__).parent.parent
# How the names of files that are not the user's begin.
_LIBRARIES = (
    str(Path(jax.__file__).parent.parent),  # the folders of installed packages
    str(Path(np.__file__).parent.parent),
    sysconfig.get_path("stdlib"),
    str(_PACKAGE),
    "<frozen",
    "pandas/",  # its compiled modules give a relative path
)

_ONCE = "A trial is run once with placeholders for its random values, and then compiled."
# What follows from that, for each of JAX's errors.
_ADVICE: dict[type[Exception], str] = {
    jax.errors.TracerBoolConversionError: (
        "So `if`, `while`, `and`, `or`, `not`, `min` and `max` cannot look at them. Write "
        "jnp.where(condition, a, b), &, |, ~, jnp.minimum or jnp.maximum."
    ),
    jax.errors.NonConcreteBooleanIndexError: (
        "So an array's length cannot depend on them, as that of y[mask] does. Keep every row: pass "
        "weights=mask to a js.core function, or write jnp.mean(y, where=mask) or "
        "jnp.nanmedian(jnp.where(mask, y, jnp.nan))."
    ),
    jax.errors.TracerArrayConversionError: (
        "So NumPy, SciPy and pandas cannot use them. Write jnp (jax.numpy) in place of np, as in "
        "jnp.median(y), or use jax.scipy."
    ),
    jax.errors.TracerIntegerConversionError: (
        "So they cannot be a length or a place in a list. Index a jnp.array, or choose with "
        "jnp.where."
    ),
    jax.errors.ConcretizationTypeError: (
        "So they cannot become Python numbers or lengths. Leave out float(), int() and .item(), "
        "write jnp for math, and keep every row."
    ),
}

_GENERATORS_GUARD = "The check for other random generators"
# A trial that mentions one of these may make a generator of its own, whose state cannot be watched.
_NAMES_OF_GENERATORS = {"default_rng", "RandomState", "rvs"}


def _is_users(file: str) -> bool:
    return not file.startswith(_LIBRARIES)


def users_line(frames: Iterable[tuple[str, int]]) -> str:
    """The first of the (file, line) pairs that is not in a library, with its text."""
    for file, line in frames:
        if _is_users(file):
            place = f"{Path(file).name}, line {line}"
            text = linecache.getline(file, line).strip()
            return f"{place}:\n    {text}" if text else place
    return "the trial"


def warn(message: str) -> None:
    """Give a warning that points to the user's own line."""
    errors.warn(message, is_users=_is_users)


def _holds_placeholders(frame: FrameType) -> bool:
    """Whether a variable of the running function is traced, or is a dict with a traced column."""
    for variable in frame.f_locals.values():
        values = variable.values() if isinstance(variable, dict) else [variable]
        if any(isinstance(value, jax.core.Tracer) for value in values):
            return True
    return False


def _function_for_tables(error: Exception) -> str | None:
    """The name of the function for tables, such as ``cox``, that was given placeholders, if any."""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        if frame.f_code.co_filename.startswith(str(_PACKAGE / "analysis")):
            is_cause = _holds_placeholders(frame) or type(error) in _ADVICE
            return frame.f_code.co_name if is_cause else None
    return None


def _advice_for(error: Exception) -> str | None:
    if name := _function_for_tables(error):
        in_core = name.removesuffix("_many")
        if in_core in core.__all__:
            return (
                f"So js.{name} cannot use them. Call js.core.{in_core} with arrays, such as "
                "(time, event, x), in place of a formula and a table."
            )
        return (
            f"So js.{name} cannot use them. A trial has no tables. Build the rows as arrays of a "
            "fixed length, and give them to a function of js.core, with entry= and a weight of 0 "
            "for any unused."
        )
    # For these two, JAX raises a plain TypeError.
    if isinstance(error, TypeError) and "immutable" in str(error):
        return "Its arrays cannot be changed in place. Write y = jnp.where(mask, new, y)."
    if isinstance(error, TypeError) and "concrete values of integer type" in str(error):
        return "So a length cannot be random or a float. Draw n rows, and give some no weight."
    return _ADVICE.get(type(error))


def explained(error: Exception) -> InputError | None:
    """An error with the user's line and what to write, if the mistake is a known one."""
    with standing_aside("The explanation of an error in the trial"):
        advice = _advice_for(error)
        if advice is not None:
            frames = traceback.walk_tb(error.__traceback__)
            lines = [(frame.f_code.co_filename, line) for frame, line in frames]
            return InputError(f"In {users_line(reversed(lines))}\n{_ONCE} {advice}")
    return None


class _Reach(NamedTuple):
    """What a trial, and the user's functions that it calls, can get at."""

    names: set[str]  # of the globals and attributes that their code mentions
    objects: list[object]  # their globals, closures and defaults


def _names_in(code: CodeType) -> set[str]:
    """The globals and attributes that a function, or one that is defined in it, mentions."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names |= _names_in(constant)
    return names


def _objects_of(function: FunctionType, names: set[str]) -> list[object]:
    """Its globals of those names, the variables that it closes over, and its defaults."""
    objects = [function.__globals__[name] for name in names & function.__globals__.keys()]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # the variable has no value yet
            objects.append(cell.cell_contents)
    return [*objects, *(function.__defaults__ or ())]


def _reach(trial: object) -> _Reach:
    names: set[str] = set()
    reached: dict[int, object] = {}  # by identity, as arrays and lists cannot be in a set
    waiting = [trial]
    while waiting:
        value = waiting.pop()
        if id(value) in reached:
            continue
        reached[id(value)] = value
        if isinstance(value, partial):
            waiting += [value.func, *value.args, *value.keywords.values()]
        elif type(value).__name__ == "PjitFunction":  # what jax.jit returns
            waiting.append(getattr(value, "__wrapped__", None))
        elif type(value) is FunctionType and _is_users(value.__code__.co_filename):
            mentioned = _names_in(value.__code__)
            names |= mentioned
            waiting += _objects_of(value, mentioned)
    return _Reach(names, list(reached.values()))


def may_look_at_types(trial: object) -> bool:
    """Whether the trial, or a function of the user's that it calls, may ask for a value's type."""
    with standing_aside("The search for ints that cells can share"):
        return not _reach(trial).names.isdisjoint({"isinstance", "type"})
    return True


def _is_pythons_generator(value: object) -> bool:
    """Whether it is the module ``random``, or a function that was imported from it."""
    return value is random or isinstance(getattr(value, "__self__", None), random.Random)


def _generator_states(objects: list[object]) -> str:
    """The states of the global generators and of those among the objects, as text to compare."""
    states: list[object] = [np.random.get_state()]
    # Dask's own threads draw from Python's generator, so beside them it counts only if it is named.
    if "distributed" not in sys.modules or any(map(_is_pythons_generator, objects)):
        states.append(random.getstate())
    for value in objects:
        if isinstance(value, np.random.Generator):
            states.append(value.bit_generator.state)
        elif isinstance(value, np.random.RandomState):
            states.append(value.get_state())
        elif isinstance(value, random.Random):
            states.append(value.getstate())
    return repr(states)


@contextmanager
def watching_other_generators(trial: object) -> Iterator[None]:
    """Warn if the trial, which is traced in the block, draws from NumPy, SciPy or ``random``."""
    states_before = None
    with standing_aside(_GENERATORS_GUARD):
        names, objects = _reach(trial)
        states_before = _generator_states(objects)
    yield
    if states_before is None:
        return
    has_drawn = False
    with standing_aside(_GENERATORS_GUARD):
        has_drawn = _generator_states(objects) != states_before
    if has_drawn or names & _NAMES_OF_GENERATORS:
        warn(
            "The trial uses np.random, or another generator that is not JAX's. Those numbers are "
            "drawn once and are the same in every replicate. Draw from the key, as in "
            "jax.random.normal(key, (n,)). Numbers that are meant to be fixed go outside the trial."
        )
