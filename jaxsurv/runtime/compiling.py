"""Run a function on one data set, compiled, in float64 whatever JAX's own setting is."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax.core import ShapedArray

from jaxsurv.errors import one_of
from jaxsurv.runtime.backends import against_lanes, report
from jaxsurv.runtime.executing import usable_cores
from jaxsurv.runtime.templates import Call, call_of
from jaxsurv.runtime.xla import compiled

# Up to this many rows, XLA's optimising takes a second and saves a millisecond or two a call.
_FEW_ROWS = 1024


def computing_in(precision: str = "float64") -> AbstractContextManager[object]:
    """Set this thread's precision. Enter it outside every transform, before converting input."""
    one_of("precision", precision, ["float64", "float32"])
    return jax.enable_x64(precision == "float64")


def run(function: Callable[..., object], *args: object, **static: object) -> Any:
    """Call ``function(*args, **static)``, compiled, in float64.

    Args:
        function: A pure JAX function. It should be defined once, as its code is found by it.
        args: Arrays, numbers, or trees of them. In lanes, one compilation serves every length.
        static: Hashable options. The function is compiled again for each of their values.

    Returns:
        What the function returns, with a NumPy array in place of each JAX array. No annotation
        can say that of an arbitrary tree.
    """
    return _run(function, args, static, any_length=True)


def run_unpadded(
    function: Callable[..., object],
    args: Sequence[object],
    static: Mapping[str, object],
    code: Hashable = None,
) -> Any:
    """Like ``run``, but compiled for the shapes of these arguments alone.

    Args:
        function: A pure JAX function.
        args: A tuple of its arguments: arrays, numbers, or trees of them.
        static: Its hashable options, by name.
        code: What identifies the user's functions inside ``args``, such as a hazard, if there are
            any. Compiled code is reused only while this stays the same.
    """
    if code is None:
        return _run(function, args, static, any_length=False)
    options = {"inner": function, "code": code, **static}
    return _run(_ignoring_code, args, options, any_length=False)


def _ignoring_code(
    *args: object, inner: Callable[..., object], code: Hashable, **static: object
) -> object:
    """Call ``inner``. ``code`` is an option only so that it is part of the compiled code's key."""
    return inner(*args, **static)


@lru_cache(maxsize=256)
def _with_xla(call: Call, types: tuple[ShapedArray, ...]) -> jax.stages.Compiled:
    """XLA's code for arguments of exactly those shapes."""
    is_small = all(max(array.shape, default=0) <= _FEW_ROWS for array in types)
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in types]
    return compiled(call.template.inline, shapes, "quick" if is_small else "single")


def _run(
    function: Callable[..., object],
    args: Sequence[object],
    static: Mapping[str, object],
    any_length: bool,
) -> object:
    leaves, tree = jax.tree.flatten((args, {}))
    with computing_in():
        types = tuple(map(jax.typeof, leaves))
        call = call_of(function, static, tree, types, any_length)
        refusal = against_lanes(work=max((array.size for array in types), default=0))
        none_mapped = (False,) * len(leaves)
        choice = refusal or call.template.choose(none_mapped, call.symbols, count=1)
        report(call.template.name, choice)
        if isinstance(choice, str):
            return jax.tree.map(np.asarray, _with_xla(call, types)(*leaves))
    results = choice(1, leaves, call.symbols, threads=usable_cores())
    # A kernel's results have a first axis over the replicates, of which there is one here.
    return call.unflatten([values[0, ...] for values in results])
