"""The precision and compiler settings of the friendly functions. None of them is global."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import jax
import numpy as np

from jaxsurv.errors import one_of

# XLA's default of 256 bits leaves half of an AVX-512 unit idle. Other processors ignore this.
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}


def computing_in(precision: str = "float64") -> AbstractContextManager[Any]:
    """Set this thread's precision. Enter it outside every transform, before converting input."""
    one_of("precision", precision, ["float64", "float32"])
    return jax.enable_x64(precision == "float64")


@cache
def compiler_options() -> dict[str, Any]:
    """The options to compile with, if this version of XLA knows them."""
    try:
        jax.jit(lambda: None).lower().compile(dict(_WIDE_VECTORS))
    except jax.errors.JaxRuntimeError:
        return {}
    return _WIDE_VECTORS


@cache
def _jitted(function: Callable[..., Any], static: tuple[str, ...]) -> Callable[..., Any]:
    return jax.jit(function, static_argnames=static, compiler_options=compiler_options())


def run(function: Callable[..., Any], *args: Any, **static: Any) -> Any:
    """Call ``function`` compiled, in float64, and return NumPy arrays. Keywords are static."""
    with computing_in():
        return jax.tree.map(np.asarray, _jitted(function, tuple(static))(*args, **static))
