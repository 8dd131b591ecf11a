"""Walk a traced program. This file alone knows how JAX nests one program in another.

A *jaxpr* is JAX's record of a function: a list of equations, each of which applies a primitive,
such as ``add``, to some variables. A few primitives, such as ``jit``, ``scan`` and ``cond``, hold
whole programs among their parameters. A *closed* jaxpr also carries the values of its constants.

>>> def doubled_three_times(x):
...     return jax.lax.fori_loop(0, 3, lambda _, y: jax.lax.mul(y, 2.0), x)
>>> program = jax.make_jaxpr(doubled_three_times)(1.0)
>>> [equation.primitive.name for equation in walk(program)]
['scan', 'add', 'mul']

None of this is a stable part of JAX. So a program is recognised by what it has, not by its class
or by the parameter's name, and a guard that reads programs does so under ``standing_aside``.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TypeAlias, TypeGuard, cast

import jax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

# An equation's argument: a variable, or a number that is written in the program.
Atom: TypeAlias = Var | Literal
OpenOrClosed: TypeAlias = Jaxpr | ClosedJaxpr

_log = logging.getLogger("jaxsurv")

_LOOPS_AND_BRANCHES = {"scan", "while", "cond"}
# The primitives of JAX 0.10 to 0.12 that hold programs. Any function that one of them holds beside
# its program is that program's source or a rule for transforming it, so the program says it all.
_KNOWN_HOLDERS = {
    *_LOOPS_AND_BRANCHES,
    *("jit", "closed_call", "call", "eval_jaxpr", "remat2", "remat_opt", "shard_map"),
    *("custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "custom_lin", "linear_call"),
    *("custom_linear_solve", "reduce", "reduce_window", "select_and_scatter"),
    *("scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max"),
}


def type_of(atom: Atom) -> ShapedArray:
    """The shape and dtype of a variable or a literal."""
    return cast(ShapedArray, atom.aval)


def variables(atoms: Iterable[Atom]) -> list[Var]:
    """Those of the atoms that are not literals."""
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def is_program(value: object) -> TypeGuard[OpenOrClosed]:
    """Whether it is a jaxpr, open or closed."""
    return hasattr(value, "eqns")


def without_constants(program: OpenOrClosed) -> Jaxpr:
    """The open jaxpr of a program that may be closed."""
    return cast(Jaxpr, getattr(program, "jaxpr", program))


def without_unused_constants(program: ClosedJaxpr) -> ClosedJaxpr:
    """The same program, with only the constants that its equations or its results read.

    JAX keeps any other in a trace only if Python has not yet collected it, so two traces of one
    function can differ in those.
    """
    jaxpr = program.jaxpr
    used = set(variables([*jaxpr.outvars, *(atom for e in jaxpr.eqns for atom in e.invars)]))
    pairs = zip(jaxpr.constvars, program.consts, strict=True)
    kept = {variable: value for variable, value in pairs if variable in used}
    effects, names = jaxpr.effects, jaxpr.debug_info
    inner = Jaxpr(list(kept), jaxpr.invars, jaxpr.outvars, jaxpr.eqns, effects, names)
    return ClosedJaxpr(inner, list(kept.values()))


def _programs_in(parameter: object) -> Iterator[OpenOrClosed]:
    if is_program(parameter):
        yield parameter
    elif isinstance(parameter, tuple | list):
        for item in parameter:
            yield from _programs_in(item)
    elif isinstance(parameter, Mapping):
        yield from _programs_in(list(parameter.values()))


def inner_programs(equation: JaxprEqn) -> list[OpenOrClosed]:
    """The programs among an equation's parameters, such as a loop's test and its body."""
    return [program for value in equation.params.values() for program in _programs_in(value)]


def expansion_of(parameter: object) -> ClosedJaxpr | None:
    """The program that a parameter stands for, if it is an operation that JAX has yet to expand.

    After 0.10, JAX records some functions, such as ``searchsorted``, as one such object. Expanding
    it means tracing it, so ``walk`` does not.
    """
    if hasattr(parameter, "expand") and hasattr(parameter, "in_avals"):
        return jax.make_jaxpr(parameter.expand)(*parameter.in_avals)
    return None


def jit_body(equation: JaxprEqn) -> ClosedJaxpr | None:
    """The program that a ``jit`` calls, whose equations could stand in the call's place.

    It is None for any other equation, and for a ``jit`` that is not laid out as expected.
    """
    if equation.primitive.name != "jit":
        return None
    body = equation.params.get("jaxpr")
    if not is_program(body) or not hasattr(body, "consts"):
        return None
    inner = without_constants(body)
    if len(inner.invars) != len(equation.invars) or len(inner.outvars) != len(equation.outvars):
        return None
    return cast(ClosedJaxpr, body)


def walk(program: OpenOrClosed) -> Iterator[JaxprEqn]:
    """Every equation at every depth. Each comes before the equations that it holds."""
    for equation in program.eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from walk(inner)


def holds(equation: JaxprEqn, is_wanted: Callable[[JaxprEqn], bool]) -> bool:
    """Whether the equation is a wanted one, or has one inside it at any depth."""
    if is_wanted(equation):
        return True
    return any(is_wanted(inner) for program in inner_programs(equation) for inner in walk(program))


def holds_within_jits(equation: JaxprEqn, is_wanted: Callable[[JaxprEqn], bool]) -> bool:
    """Like ``holds``, but for a wanted equation that opening jits alone would bring to the top."""
    if is_wanted(equation):
        return True
    body = jit_body(equation)
    return body is not None and any(holds_within_jits(inner, is_wanted) for inner in body.eqns)


def is_loop_or_branch(equation: JaxprEqn) -> bool:
    """Whether it is a ``scan``, a ``while_loop`` or a ``cond``."""
    return equation.primitive.name in _LOOPS_AND_BRANCHES


def is_known_holder(equation: JaxprEqn) -> bool:
    """Whether it is one of JAX's primitives that hold programs, laid out as we know it."""
    if equation.primitive.name == "jit":
        return jit_body(equation) is not None
    return equation.primitive.name in _KNOWN_HOLDERS


def is_unknown_holder(equation: JaxprEqn) -> bool:
    """Whether it holds a program, and we cannot tell what it does with that."""
    return not is_known_holder(equation) and bool(inner_programs(equation))


def branches_for_other_platforms(equation: JaxprEqn) -> set[int]:
    """The positions of the branches of a ``lax.platform_dependent`` that XLA will drop here."""
    platforms = equation.params.get("branches_platforms") or ()
    dropped = set(range(len(platforms)))
    for position, names in enumerate(platforms):
        if names is None or jax.default_backend() in names:  # None marks the default branch
            return dropped - {position}
    return dropped


def source_of(program: OpenOrClosed) -> str:
    """The name and the file of the function that was traced, with forward slashes."""
    return (without_constants(program).debug_info.func_src_info or "").replace("\\", "/")


def is_from_jax(program: OpenOrClosed) -> bool:
    """Whether it is the trace of one of JAX's own functions, such as ``jnp.where``."""
    return "/jax/_src/" in source_of(program)


def jax_function_of(equation: JaxprEqn) -> str | None:
    """The name of the function of JAX's own that an equation calls, such as "_where", or None."""
    body = jit_body(equation)
    if body is None or not is_from_jax(body):
        return None
    return str(equation.params["name"])


def mark_of(equation: JaxprEqn, prefix: str) -> str | None:
    """What follows ``prefix`` in a name that ``checkpoint_name`` left in the trace, or None."""
    if equation.primitive.name == "name" and equation.params["name"].startswith(prefix):
        return str(equation.params["name"]).removeprefix(prefix)
    return None


@contextmanager
def standing_aside(guard: str) -> Iterator[None]:
    """Log any error in the block, and go on after it.

    A guard looks for the user's mistakes, so a fault of its own must not stop a study that may be
    sound. Give its warnings outside the block, since the user may have turned them into errors.

    Args:
        guard: What is given up, as the subject of a sentence: "The check on random keys".
    """
    try:
        yield
    except Exception as error:
        _log.warning("%s stands aside, after %.200r with JAX %s.", guard, error, jax.__version__)
        _log.debug("This is where it failed.", exc_info=True)


def log_unknown_holders(guard: str, equations: Iterable[JaxprEqn]) -> None:
    """Log that a guard has passed over those of the equations that are unknown holders."""
    names = {equation.primitive.name for equation in equations if is_unknown_holder(equation)}
    for name in sorted(names):
        _log.warning("%s stands aside within %r, a primitive that it does not know.", guard, name)
