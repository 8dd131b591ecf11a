"""Compile a traced function of one replicate to vector machine code, with a replicate in each lane.

It is ``vmap`` done in the vector unit, and knows no statistics. docs/back-ends.md has the design.
"""

from jaxsurv.lanes import arithmetic, control, indexing, shapes, sums, threefry  # noqa: F401
from jaxsurv.lanes.definitions import define
from jaxsurv.lanes.graph import Unsupported
from jaxsurv.lanes.kernel import Kernel, Symbols, build, length
from jaxsurv.lanes.machine import Target, host
from jaxsurv.lanes.rules import is_from_jax, is_key, live_equations
from jaxsurv.lanes.self_check import self_check

__all__ = [
    "Kernel",
    "Symbols",
    "Target",
    "Unsupported",
    "build",
    "define",
    "host",
    "is_from_jax",
    "is_key",
    "length",
    "live_equations",
    "self_check",
]
