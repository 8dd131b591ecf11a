"""Run a function once, compiled, at the precision of the friendly functions."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from jaxsurv.errors import one_of
from jaxsurv.runtime.backends import against_lanes, report
from jaxsurv.runtime.templates import Call, call_of
from jaxsurv.runtime.xla import compiled

# Up to this many rows, XLA's optimising takes a second and saves a millisecond or two a call.
_FEW_ROWS = 1024


def computing_in(precision: str = "float64") -> AbstractContextManager[Any]:
    """Set this thread's precision. Enter it outside every transform, before converting input."""
    one_of("precision", precision, ["float64", "float32"])
    return jax.enable_x64(precision == "float64")


@lru_cache(maxsize=256)
def _with_xla(call: Call, avals: tuple[Any, ...]) -> Any:
    quick = all(max(aval.shape, default=0) <= _FEW_ROWS for aval in avals)
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
    return compiled(call.template.inline, shapes, "quick" if quick else "single")


def run(function: Callable[..., Any], *args: Any, **static: Any) -> Any:
    """Call ``function`` compiled, in float64, and return NumPy arrays. Keywords are static."""
    return _run(function, args, static)


def run_unpadded(function: Callable[..., Any], args: Any, static: Any, code: Any = None) -> Any:
    """The same, compiled for these shapes alone. ``code`` identifies any functions in ``args``."""
    if code is None:
        return _run(function, args, static, any_length=False)
    return _run(_ignoring_code, args, {"inner": function, "code": code, **static}, any_length=False)


def _ignoring_code(*args: Any, inner: Callable[..., Any], code: Any, **static: Any) -> Any:
    return inner(*args, **static)


def _run(function: Callable[..., Any], args: Any, static: Any, any_length: bool = True) -> Any:
    leaves, tree = jax.tree.flatten((args, {}))
    with computing_in():
        avals = tuple(map(jax.typeof, leaves))
        call = call_of(function, static, tree, avals, any_length)
        refusal = against_lanes(work=max((aval.size for aval in avals), default=0))
        choice = refusal or call.template.choose((False,) * len(leaves), call.symbols, 1)
        report(call.template.name, choice)
        if isinstance(choice, str):
            return jax.tree.map(np.asarray, _with_xla(call, avals)(*leaves))
    return call.unflatten([values[0, ...] for values in choice(1, leaves, call.symbols)])
