"""The table of lowering rules for JAX's primitives, and the interpreter that applies it to a jaxpr.

The interpreter runs a jaxpr on arrays of nodes in place of arrays of numbers. So running a program
computes nothing, and leaves its graph behind.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike

from jaxsurv.lanes.arrays import Array, from_cells, read, tabulate
from jaxsurv.lanes.definitions import definition
from jaxsurv.lanes.graph import CONSTANT, Buffer, Graph, Unsupported, is_long
from jaxsurv.lanes.lengths import Length, shaped

_TYPES = {
    *("bool", "float32", "float64"),
    *("int8", "int16", "int32", "int64"),
    *("uint8", "uint16", "uint32", "uint64"),
}
KEY_WORDS = 2  # a random key is held as so many uint32, along one more axis at the end

# A rule need not name these parameters.
_HINTS = {
    # They say how XLA should compute a result,
    *("accuracy", "precision", "sharding", "out_sharding", "unique_indices", "indices_are_sorted"),
    # or they repeat what its shape and type say.
    *("shape", "new_sizes", "dtype", "new_dtype", "out_dtype", "weak_type"),
}


class Result(NamedTuple):
    """The array that a rule must build: in which graph, and with what shape and type."""

    graph: Graph
    shape: tuple[Length, ...]
    dtype: str


class Rule(NamedTuple):
    """The function that lowers a primitive, and the parameters that it understands."""

    lower: Callable[..., Array | list[Array]]
    parameters: set[str] | None  # None if it takes any


RULES: dict[str, Rule] = {}
_Lowering = TypeVar("_Lowering", bound=Callable[..., Array | list[Array]])


def rule(*names: str) -> Callable[[_Lowering], _Lowering]:
    """Register ``function(result, *arrays, **parameters)`` as the rule for those primitives.

    It is given a ``Result`` and returns an ``Array``, or a list of each if the primitive has
    several results. Its keyword-only arguments name the primitive's parameters.
    """

    def register(function: _Lowering) -> _Lowering:
        arguments = inspect.signature(function).parameters.values()
        keywords = {a.name for a in arguments if a.kind == a.KEYWORD_ONLY}
        takes_any = any(a.kind == a.VAR_KEYWORD for a in arguments)
        for name in names:
            RULES[name] = Rule(function, None if takes_any else keywords)
        return function

    return register


def is_key(aval: jax.Array | np.ndarray | jax.ShapeDtypeStruct | jax.core.AbstractValue) -> bool:
    """Return whether an array, or the abstract value of one, holds random keys."""
    return bool(jax.dtypes.issubdtype(aval.dtype, jax.dtypes.prng_key))  # type: ignore[union-attr]


def is_from_jax(program: ClosedJaxpr) -> bool:
    """Return whether a program is the trace of one of JAX's own functions, such as ``where``."""
    return "/jax/_src/" in program.jaxpr.debug_info.func_src_info.replace("\\", "/")


def live_equations(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """Return in order the equations that an output needs or that have an effect: no dead code."""
    needed = {v for v in jaxpr.outvars if not isinstance(v, Literal)}
    live = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(equation.outvars):
            needed.update(v for v in equation.invars if not isinstance(v, Literal))
            live.append(equation)
    return live[::-1]


def result_for(graph: Graph, aval: jax.core.AbstractValue) -> Result:
    """Return the shape and type in which lanes hold a value of the jaxpr."""
    shape, dtype = shaped(aval).shape, shaped(aval).dtype.name
    if dtype == "key<fry>":  # JAX's default keys, for Threefry
        return Result(graph, (*shape, KEY_WORDS), "uint32")
    if dtype not in _TYPES:
        raise Unsupported(f"lanes have no type {dtype}")
    return Result(graph, shape, dtype)


def _constant(graph: Graph, value: ArrayLike, aval: jax.core.AbstractValue) -> Array:
    """Lower a constant. It is written into the code if it is small or all alike, else passed in."""
    _, shape, dtype = result_for(graph, aval)
    holds_keys = dtype != shaped(aval).dtype.name
    numbers = np.asarray(jax.random.key_data(value) if holds_keys else value, dtype)
    first = numbers.ravel()[:1]
    # Comparing bytes tells 0.0 from -0.0, and finds NaN equal to itself.
    if numbers.size > 1 and numbers.tobytes() == first.tobytes() * numbers.size:
        return tabulate(graph, shape, lambda _: graph.const(first.item(), dtype))
    if any(map(is_long, shape)):
        info = Buffer(shape, CONSTANT, position=len(graph.constants))
        graph.constants.append(numbers.copy("C"))
        return read(graph.node("buffer", dtype, info=info))
    cells = (graph.const(number, dtype) for number in numbers.ravel().tolist())
    return from_cells(graph, shape, (None,) * len(shape), cells)


def _parameters_for(equation: JaxprEqn, understood: set[str] | None) -> dict[str, object]:
    """Return the parameters that a rule takes, and refuse an equation that sets any other.

    A parameter from a later version of JAX may change what the primitive means.
    """
    if understood is None:
        return equation.params
    in_use = {name for name, value in equation.params.items() if value is not None}
    if unknown := in_use - understood - _HINTS:
        primitive = equation.primitive.name
        raise Unsupported(f"lanes do not know the parameter {min(unknown)} of {primitive}")
    return {name: value for name, value in equation.params.items() if name in understood}


def _apply(graph: Graph, equation: JaxprEqn, args: list[Array]) -> list[Array]:
    """Lower one equation by its rule, or else through its definition in plain JAX."""
    name = equation.primitive.name
    if name not in RULES:
        return evaluate(graph, definition(equation, graph.signs_cancel), args)
    lower, understood = RULES[name]
    parameters = _parameters_for(equation, understood)
    results = [result_for(graph, variable.aval) for variable in equation.outvars]
    wanted = results if equation.primitive.multiple_results else results[0]
    lowered = lower(wanted, *args, **parameters)
    arrays = [lowered] if isinstance(lowered, Array) else lowered
    # JAX has worked out the shapes and types too, so a rule that misreads a primitive shows here.
    for array, result in zip(arrays, results, strict=True):
        if array.shape != result.shape or (array.cells.size and array.dtype != result.dtype):
            raise Unsupported(f"lanes do not know this form of {name}")
    return arrays


def open_jaxpr(program: ClosedJaxpr | Jaxpr) -> Jaxpr:
    """Return a program's equations and variables, without the values of its constants."""
    return program.jaxpr if isinstance(program, ClosedJaxpr) else program


def evaluate(graph: Graph, program: ClosedJaxpr | Jaxpr, args: Sequence[Array]) -> list[Array]:
    """Add a program to the graph, with those arguments, and return its results."""
    jaxpr = open_jaxpr(program)
    if jaxpr.effects:
        raise Unsupported("the function has a side effect, such as a callback")
    environment = dict(zip(jaxpr.invars, args, strict=True))
    for variable, array in environment.items():
        # An empty array may not know its type.
        if array.dtype not in ("", result_for(graph, variable.aval).dtype):
            raise Unsupported("a function was traced for other types than it is given")
    for variable, value in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
        environment[variable] = _constant(graph, value, variable.aval)._replace(is_literal=True)

    def value_of(atom: Var | Literal) -> Array:
        if isinstance(atom, Literal):
            array = _constant(graph, atom.val, atom.aval)._replace(is_literal=True)
        else:
            array = environment[atom]
        if array.cells.size:
            return array
        return array._replace(empty_dtype=shaped(atom.aval).dtype.name)

    for equation in live_equations(jaxpr):
        arrays = _apply(graph, equation, [value_of(atom) for atom in equation.invars])
        environment.update(zip(equation.outvars, arrays, strict=True))
    return [value_of(atom) for atom in jaxpr.outvars]
