"""Explain the mistakes that habits from R or NumPy lead to in a trial."""

import inspect
import linecache
import random
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import jax
import numpy as np

from jaxsurv import core
from jaxsurv.errors import InputError

_PACKAGE = Path(__file__).parent.parent
_LIBRARIES = (
    *(str(Path(module.__file__).parent.parent) for module in (jax, np)),  # type: ignore[arg-type]
    sysconfig.get_path("stdlib"),
    str(_PACKAGE),
    "<frozen",
    "pandas/",
)
_ONCE = "A trial is run once with placeholders for its random values, and then compiled."
_ADVICE = {
    jax.errors.TracerBoolConversionError: "So `if`, `while`, `and`, `or`, `not`, `min` and `max` "
    "cannot look at them. Write jnp.where(condition, a, b), &, |, ~, jnp.minimum or jnp.maximum.",
    jax.errors.NonConcreteBooleanIndexError: "So an array's length cannot depend on them, as that "
    "of y[mask] does. Keep every row: pass weights=mask to a js.core function, or write "
    "jnp.mean(y, where=mask) or jnp.nanmedian(jnp.where(mask, y, jnp.nan)).",
    jax.errors.TracerArrayConversionError: "So NumPy, SciPy and pandas cannot use them. Write jnp "
    "(jax.numpy) in place of np, as in jnp.median(y), or use jax.scipy.",
    jax.errors.TracerIntegerConversionError: "So they cannot be a length or a place in a list. "
    "Index a jnp.array, or choose with jnp.where.",
    jax.errors.ConcretizationTypeError: "So they cannot become Python numbers or lengths. Leave "
    "out float(), int() and .item(), write jnp for math, and keep every row.",
}


def users_line(frames: Iterable[tuple[str, int]]) -> str:
    """The first of the (file, line) pairs that is not in a library, with its text."""
    for file, line in frames:
        if not file.startswith(_LIBRARIES):
            text = linecache.getline(file, line).strip()
            return f"{Path(file).name}, line {line}" + f":\n    {text}" * bool(text)
    return "the trial"


def _by_table(error: BaseException) -> str | None:
    """The name of the function for tables that was given placeholders, if one was."""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        if frame.f_code.co_filename.startswith(str(_PACKAGE / "analysis")):
            given = [a for a in frame.f_locals.values() for a in _items(a)]
            traced = any(isinstance(a, jax.core.Tracer) for a in given)
            return frame.f_code.co_name if traced or type(error) in _ADVICE else None
    return None


def _items(value: Any) -> Iterable[Any]:
    return value.values() if isinstance(value, dict) else [value]


def explained(error: Exception) -> InputError | None:
    """An error with the user's line and what to write, if the mistake is a known one."""
    advice = _ADVICE.get(type(error))  # type: ignore[call-overload]
    if name := _by_table(error):
        pure = name.removesuffix("_many")
        advice = f"So js.{name} cannot use them. "
        if pure in core.__all__:
            advice += f"Call js.core.{pure} with arrays, such as (time, event, x), in place of a "
            advice += "formula and a table."
        else:
            advice += "A trial has no tables. Build the rows as arrays of a fixed length, and give "
            advice += "them to a function of js.core, with entry= and a weight of 0 for any unused."
    elif isinstance(error, TypeError) and "immutable" in str(error):
        advice = "Its arrays cannot be changed in place. Write y = jnp.where(mask, new, y)."
    elif isinstance(error, TypeError) and "concrete values of integer type" in str(error):
        advice = "So a length cannot be random or a float. Draw n rows, and give some no weight."
    if advice is None:
        return None
    frames = traceback.walk_tb(error.__traceback__)
    place = users_line([(frame.f_code.co_filename, line) for frame, line in frames][::-1])
    return InputError(f"In {place}\n{_ONCE} {advice}")


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(c) for c in code.co_consts if type(c) is CodeType))


def reach(trial: Any) -> tuple[set[str], list[Any]]:
    """The names that a trial and the user's helpers mention, and the objects that they refer to."""
    names, found, waiting = set[str](), dict[int, Any](), [trial]
    while waiting:
        value = waiting.pop()
        if id(value) in found:
            continue
        found[id(value)] = value
        if isinstance(value, partial):
            waiting += [value.func, *value.args, *value.keywords.values()]
        elif type(value).__name__ == "PjitFunction":
            waiting.append(value.__wrapped__)
        elif type(value) is FunctionType and not value.__code__.co_filename.startswith(_LIBRARIES):
            own = _names(value.__code__)
            names |= own
            waiting += [value.__globals__[name] for name in own & value.__globals__.keys()]
            waiting += [cell.cell_contents for cell in value.__closure__ or () if _is_set(cell)]
            waiting += value.__defaults__ or ()
    return names, list(found.values())


def _is_set(cell: Any) -> bool:
    return bool(cell != type(cell)())


def _states(objects: list[Any]) -> str:
    # Dask's own threads draw from Python's generator, so beside them it counts only if it is named.
    named = any(
        a is random or isinstance(getattr(a, "__self__", None), random.Random) for a in objects
    )
    states: list[Any] = [random.getstate()] if named or "distributed" not in sys.modules else []
    for value in [np.random, *objects]:
        if isinstance(value, np.random.Generator):
            states.append(value.bit_generator.state)
        elif value is np.random or isinstance(value, np.random.RandomState):
            states.append(value.get_state())
        elif isinstance(value, random.Random):
            states.append(value.getstate())
    return repr(states)


def warn(message: str) -> None:
    """A warning at the user's call."""
    frames = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe())]
    inside = next((i for i, file in enumerate(frames) if not file.startswith(_LIBRARIES)), 0)
    warnings.warn(message, stacklevel=inside + 1)


@contextmanager
def watching_other_generators(trial: Any) -> Iterator[None]:
    """Warn if the trial draws from NumPy's, SciPy's or Python's random numbers."""
    names, objects = reach(trial)
    before = _states(objects)
    yield
    if _states(objects) != before or names & {"default_rng", "RandomState", "rvs"}:
        warn(
            "The trial uses np.random, or another generator that is not JAX's. Those numbers are "
            "drawn once and are the same in every replicate. Draw from the key, as in "
            "jax.random.normal(key, (n,)). Numbers that are meant to be fixed go outside the trial."
        )
