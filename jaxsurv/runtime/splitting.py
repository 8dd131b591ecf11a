"""Cut a trial's jaxpr into its calls of estimators and the code between them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, Var

from jaxsurv import lanes
from jaxsurv.runtime.backends import Compilable
from jaxsurv.runtime.fingerprint import describe
from jaxsurv.runtime.outlines import Site, routine_call


def is_literal(variable: Any) -> bool:
    """Whether it is a number written in the jaxpr."""
    return hasattr(variable, "val")


def _calls_routine(equation: Any) -> bool:
    inner = equation.params["jaxpr"].eqns if equation.primitive.name == "jit" else ()
    return equation.primitive is routine_call or any(map(_calls_routine, inner))


def _flattened(
    program: Any, args: Sequence[Any], equations: list[Any], known: dict[Any, Any]
) -> Any:
    """Add the equations, opening each jit that hides an estimator, and return the outputs."""
    jaxpr = program.jaxpr
    names = dict(zip(jaxpr.invars, args, strict=True))
    for variable, value in zip(jaxpr.constvars, program.consts, strict=True):
        names[variable] = Var(variable.aval)
        known[names[variable]] = value

    def renamed(variables: Any) -> list[Any]:
        return [v if is_literal(v) else names[v] for v in variables]

    for equation in lanes.live_equations(jaxpr):
        if equation.primitive is not routine_call and _calls_routine(equation):
            results = _flattened(
                equation.params["jaxpr"], renamed(equation.invars), equations, known
            )
        else:
            results = [Var(v.aval) for v in equation.outvars]
            equations.append(equation.replace(invars=renamed(equation.invars), outvars=results))
        names.update(zip(equation.outvars, results, strict=True))
    return renamed(jaxpr.outvars)


class _Between(Compilable):
    """Equations that call no estimator."""

    name = "trial"

    def __init__(self, jaxpr: Any) -> None:
        super().__init__()
        self._program = ClosedJaxpr(jaxpr, [])

    def identity(self) -> str:
        partitionable = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
        return f"{describe(self._program).digest} {partitionable}"

    def program(self) -> Any:
        return self._program

    def inline(self, *args: Any) -> Any:
        """The equations as plain JAX, with keys as their data."""
        pairs = zip(args, self._program.in_avals, strict=True)
        keys = (
            jax.random.wrap_key_data(a, impl=aval.dtype._impl) if lanes.is_key(aval) else a
            for a, aval in pairs
        )
        results = jax.core.eval_jaxpr(self._program.jaxpr, [], *keys)
        return [jax.random.key_data(a) if lanes.is_key(a) else a for a in results]


class Piece(NamedTuple):
    """A function from some of the trial's variables to others."""

    code: Any  # a Compilable that can also be called ``inline``
    site: Site | None  # of an estimator's call
    reads: list[Any]
    writes: dict[int, Any]  # those of its results that are used, by position


class Split(NamedTuple):
    """The pieces in an order in which they can run."""

    pieces: list[Piece]
    constants: dict[Any, Any]
    outputs: list[Any]


def _groups(equations: list[Any]) -> Iterator[list[Any]]:
    """All that waits for no further estimator, then each estimator that is ready, and so on."""
    level: dict[Any, int] = {}
    between, calls = defaultdict[int, list[Any]](list), defaultdict[int, list[Any]](list)
    for equation in equations:
        ready = max((level.get(v, 0) for v in equation.invars if not is_literal(v)), default=0)
        is_call = equation.primitive is routine_call
        (calls if is_call else between)[ready].append(equation)
        level.update(dict.fromkeys(equation.outvars, ready + is_call))
    for k in sorted({*between, *calls}):
        yield from filter(None, [between[k]])
        yield from ([equation] for equation in calls[k])


def _piece(group: list[Any], wanted: set[Any], debug_info: Any) -> Piece:
    made = dict.fromkeys(v for equation in group for v in equation.outvars)
    if site := group[0].primitive is routine_call and group[0].params["site"]:
        writes = {k: v for k, v in enumerate(made) if v in wanted}
        return Piece(site.call.template, site, group[0].invars, writes)
    used = dict.fromkeys(v for equation in group for v in equation.invars if not is_literal(v))
    reads, results = [v for v in used if v not in made], [v for v in made if v in wanted]
    code = _Between(Jaxpr([], reads, results, group, debug_info=debug_info))
    return Piece(code, None, reads, dict(enumerate(results)))


def split(program: Any) -> Split:
    """Cut a closed jaxpr that was traced while ``outlining``."""
    equations, constants, pieces = list[Any](), dict[Any, Any](), []
    outputs = _flattened(program, program.jaxpr.invars, equations, constants)
    wanted = {v for v in outputs if not is_literal(v)}
    debug_info = program.jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    for group in reversed(list(_groups(equations))):
        if any(v in wanted for equation in group for v in equation.outvars):
            pieces.append(_piece(group, wanted, debug_info))
            wanted.update(v for v in pieces[-1].reads if not is_literal(v))
    return Split(pieces[::-1], constants, outputs)
