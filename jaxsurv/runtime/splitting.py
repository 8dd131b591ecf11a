"""Cut a trial's jaxpr into its calls of estimators and the code between them."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr

from jaxsurv import lanes
from jaxsurv.core.fingerprint import describe
from jaxsurv.runtime.backends import Compilable
from jaxsurv.runtime.equations import Flat, variables
from jaxsurv.runtime.outlines import Site, routine_call


def _calls_routine(equation: Any) -> bool:
    inner = equation.params["jaxpr"].eqns if equation.primitive.name == "jit" else ()
    return equation.primitive is routine_call or any(map(_calls_routine, inner))


class _Between(Compilable):
    """Equations that call no estimator."""

    name = "trial"

    def __init__(self, jaxpr: Any) -> None:
        super().__init__()
        self._program = ClosedJaxpr(jaxpr, [])

    def identity(self) -> str:
        return describe(self._program).digest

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


def _shrinks(equation: Any) -> bool:
    """Whether its results are smaller than one of its arguments, as a sum's are."""
    return any(sum(v.aval.size for v in equation.outvars) < a.aval.size for a in equation.invars)


def _levels(equations: list[Any]) -> list[int]:
    """How many rounds of estimators come before each equation.

    What passes between pieces costs code and memory. So an estimator or a sum is computed as soon
    as it can be, and anything else only when it is needed.
    """
    ready: dict[Any, int] = {}
    levels = []
    for equation in equations:
        levels.append(max((ready.get(v, 0) for v in variables(equation.invars)), default=0))
        ready |= dict.fromkeys(equation.outvars, levels[-1] + (equation.primitive is routine_call))
    needed: dict[Any, int] = {}
    for k, equation in reversed(list(enumerate(equations))):
        if equation.primitive is not routine_call and not _shrinks(equation):
            levels[k] = min((needed[v] for v in equation.outvars if v in needed), default=levels[k])
        needed |= {v: min(levels[k], needed.get(v, levels[k])) for v in variables(equation.invars)}
    return levels


def _groups(equations: list[Any]) -> Iterator[list[Any]]:
    """The code before the first estimators, then each of those, and so on."""
    between, calls = defaultdict[int, list[Any]](list), defaultdict[int, list[Any]](list)
    for equation, level in zip(equations, _levels(equations), strict=True):
        (calls if equation.primitive is routine_call else between)[level].append(equation)
    for k in sorted({*between, *calls}):
        yield from filter(None, [between[k]])
        yield from ([equation] for equation in calls[k])


def _piece(group: list[Any], wanted: set[Any], flat: Flat) -> Piece:
    made = dict.fromkeys(v for equation in group for v in equation.outvars)
    if site := group[0].primitive is routine_call and group[0].params["site"]:
        writes = {k: v for k, v in enumerate(made) if v in wanted}
        return Piece(site.call.template, site, group[0].invars, writes)
    used = dict.fromkeys(v for equation in group for v in variables(equation.invars))
    reads, results = [v for v in used if v not in made], [v for v in made if v in wanted]
    code = _Between(flat.jaxpr(group, reads, results))
    return Piece(code, None, reads, dict(enumerate(results)))


def split(program: Any) -> Split:
    """Cut a closed jaxpr that was traced while ``outlining``."""
    flat, pieces = Flat(program, _calls_routine).read(), []
    wanted = set(variables(flat.outputs))
    for group in reversed(list(_groups(flat.equations))):
        if any(v in wanted for equation in group for v in equation.outvars):
            pieces.append(_piece(group, wanted, flat))
            wanted.update(variables(pieces[-1].reads))
    return Split(pieces[::-1], flat.constants, flat.outputs)
