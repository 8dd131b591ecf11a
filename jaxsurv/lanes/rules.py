"""The table of JAX primitives that lanes know, and the interpreter that applies it to a jaxpr."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsurv.lanes.arrays import Array, from_cells, read, tabulate
from jaxsurv.lanes.definitions import definition
from jaxsurv.lanes.graph import Buffer, Graph, Unsupported

_TYPES = {"bool", "float32", "float64", *(f"{u}int{b}" for u in ("", "u") for b in (8, 16, 32, 64))}
# Parameters that say how XLA should compute a result, or repeat what its shape and type say.
_HINTS = {"accuracy", "precision", "sharding", "out_sharding", "weak_type", "unique_indices"}
_HINTS |= {"indices_are_sorted", "shape", "new_sizes", "dtype", "new_dtype", "out_dtype"}


class Result(NamedTuple):
    """What a rule must build. A random key is two uint32 along one more axis."""

    graph: Graph
    shape: tuple[Any, ...]
    dtype: str


Rule = Callable[..., Any]
RULES: dict[str, tuple[Rule, set[str] | None]] = {}


def rule(*names: str) -> Callable[[Rule], Rule]:
    """Register ``function(result, *arrays, **parameters)`` for those primitives."""

    def register(function: Rule) -> Rule:
        given = inspect.signature(function).parameters.values()
        keywords = {p.name for p in given if p.kind == p.KEYWORD_ONLY}
        takes_any = any(p.kind == p.VAR_KEYWORD for p in given)
        RULES.update(dict.fromkeys(names, (function, None if takes_any else keywords)))
        return function

    return register


def is_key(aval: Any) -> bool:
    """Whether it holds random keys."""
    return bool(jax.dtypes.issubdtype(aval.dtype, jax.dtypes.prng_key))


def is_from_jax(program: Any) -> bool:
    """Whether a closed jaxpr is the trace of one of JAX's own functions, such as ``where``."""
    return "/jax/_src/" in program.jaxpr.debug_info.func_src_info.replace("\\", "/")


def result_for(graph: Graph, aval: Any) -> Result:
    """The shape and type in which lanes hold a value."""
    name = aval.dtype.name
    if name == "key<fry>":
        return Result(graph, (*aval.shape, 2), "uint32")
    if name not in _TYPES:
        raise Unsupported(f"lanes have no type {name}")
    return Result(graph, aval.shape, name)


def constant(graph: Graph, value: Any, aval: Any) -> Array:
    """A constant is written into the code if it is small or all alike, and else is passed in."""
    _, shape, dtype = result_for(graph, aval)
    value = np.asarray(jax.random.key_data(value) if dtype != aval.dtype.name else value, dtype)
    first = value.ravel()[:1]
    if value.size > 1 and value.tobytes() == first.tobytes() * value.size:
        return tabulate(graph, shape, lambda _: graph.const(first.item(), dtype))
    if any(map(graph.is_long, shape)):
        graph.constants.append(value.copy("C"))
        info = Buffer(shape, "constant", len(graph.constants) - 1)
        return read(graph.node("buffer", dtype, info=info))
    cells = (graph.const(number, dtype) for number in value.ravel().tolist())
    return from_cells(graph, shape, [None] * len(shape), cells)


def _apply(graph: Graph, equation: Any, args: list[Array]) -> Sequence[Array]:
    name, parameters = equation.primitive.name, equation.params
    if name not in RULES:
        return evaluate(graph, definition(equation, graph.signs_cancel), args)
    function, known = RULES[name]
    if known is not None:  # a parameter from a later JAX may change the meaning
        if unknown := {k for k, v in parameters.items() if v is not None} - known - _HINTS:
            raise Unsupported(f"lanes do not know the parameter {min(unknown)} of {name}")
        parameters = {key: value for key, value in parameters.items() if key in known}
    results = [result_for(graph, variable.aval) for variable in equation.outvars]
    many = equation.primitive.multiple_results
    built = function(results if many else results[0], *args, **parameters)
    built = built if many else [built]
    for array, (_, shape, dtype) in zip(built, results, strict=True):
        if array.shape != shape or (array.cells.size and array.dtype != dtype):
            raise Unsupported(f"lanes do not know this form of {name}")
    return built  # type: ignore[no-any-return]


def live_equations(jaxpr: Any) -> list[Any]:
    """Those that an output depends on, or that have an effect."""
    needed, live = {v for v in jaxpr.outvars if not hasattr(v, "val")}, []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(equation.outvars):
            needed.update(v for v in equation.invars if not hasattr(v, "val"))
            live.append(equation)
    return live[::-1]


def evaluate(graph: Graph, program: Any, args: Sequence[Array]) -> list[Array]:
    """Add a closed jaxpr to the graph."""
    jaxpr = getattr(program, "jaxpr", program)
    if jaxpr.effects:
        raise Unsupported("the function has a side effect, such as a callback")
    values = dict(zip(jaxpr.invars, args, strict=True))
    if any(x.dtype not in ("", result_for(graph, v.aval).dtype) for v, x in values.items()):
        raise Unsupported("a function was traced for other types than it is given")
    for variable, value in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
        values[variable] = constant(graph, value, variable.aval)

    def value_of(v: Any) -> Array:
        array = constant(graph, v.val, v.aval) if hasattr(v, "val") else values[v]
        return array if array.cells.size else array._replace(empty_dtype=v.aval.dtype.name)

    for equation in live_equations(jaxpr):
        built = _apply(graph, equation, [value_of(v) for v in equation.invars])
        values.update(zip(equation.outvars, built, strict=True))
    return [value_of(v) for v in jaxpr.outvars]
