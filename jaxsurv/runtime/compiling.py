"""The precision and compiler settings of the friendly functions. None of them is global."""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import cache
from typing import Any

import jax
import numpy as np

from jaxsurv.errors import one_of

# The default of 256 bits leaves half of an AVX-512 unit idle. Other processors ignore this.
_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
# A batch has a thread for each core already, so splitting each operation again only adds waiting.
_BATCH: dict[str, Any] = {**_OPTIONS, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# The older emitters, which XLA 0.10 still has, compile twice as fast and run half as fast.
_QUICK: dict[str, Any] = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
# Up to this many rows, optimising takes a second and saves a millisecond or two a call.
_FEW_ROWS = 1024


def computing_in(precision: str = "float64") -> AbstractContextManager[Any]:
    """Set this thread's precision. Enter it outside every transform, before converting input."""
    one_of("precision", precision, ["float64", "float32"])
    return jax.enable_x64(precision == "float64")


@cache
def compiler_options(purpose: str) -> dict[str, Any]:
    """The options for a "quick", "single" or "batch" program, of those that this XLA knows."""
    if jax.default_backend() != "cpu":
        return {}
    known = {}
    for name, value in {"quick": _QUICK, "single": _OPTIONS, "batch": _BATCH}[purpose].items():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None).lower().compile({name: value})
            known[name] = value
    return known


@cache
def _jitted(function: Callable[..., Any], static: tuple[str, ...], purpose: str) -> Any:
    return jax.jit(function, static_argnames=static, compiler_options=compiler_options(purpose))


def run(function: Callable[..., Any], *args: Any, **static: Any) -> Any:
    """Call ``function`` compiled, in float64, and return NumPy arrays. Keywords are static."""
    quick = all(max(np.shape(a), default=0) <= _FEW_ROWS for a in jax.tree.leaves(args))
    with computing_in():
        return jax.tree.map(
            np.asarray,
            _jitted(function, tuple(static), "quick" if quick else "single")(*args, **static),
        )
