"""Cut a trial's jaxpr into its calls of estimators and the code between them.

An estimator's code is then compiled once, for every trial that calls it. Only the code between,
which draws the data and works on the estimates, is the trial's own.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var
from jax.typing import ArrayLike

from jaxsurv import lanes
from jaxsurv.core.fingerprint import describe
from jaxsurv.core.jaxprs import Atom, holds_within_jits, standing_aside, type_of, variables
from jaxsurv.runtime.backends import Compilable
from jaxsurv.runtime.equations import Flat
from jaxsurv.runtime.outlines import Site, calls_estimator, site_of


class _Between(Compilable):
    """Some of the trial's own equations."""

    name = "trial"

    def __init__(self, program: ClosedJaxpr) -> None:
        super().__init__()
        self._program = program

    def identity(self) -> str:
        return describe(self._program).digest

    def program(self) -> ClosedJaxpr:
        return self._program

    def inline(self, *leaves: ArrayLike) -> list[Array]:
        """The equations as plain JAX. Random keys come and go as their data, as NumPy has none."""
        args = []
        for leaf, aval in zip(leaves, self._program.in_avals, strict=True):
            if lanes.is_key(aval):
                leaf = jax.random.wrap_key_data(jax.numpy.asarray(leaf), impl=aval.dtype._impl)
            args.append(leaf)
        results = jax.core.eval_jaxpr(self._program.jaxpr, self._program.consts, *args)
        return [jax.random.key_data(value) if lanes.is_key(value) else value for value in results]


class Piece(NamedTuple):
    """A function from some of the trial's variables to others."""

    code: Compilable
    site: Site | None  # if it is an estimator's call
    reads: Sequence[Atom]
    writes: dict[int, Var]  # those of its results that are used, by position


class Split(NamedTuple):
    """A trial in pieces, which are in an order in which they can run."""

    pieces: list[Piece]
    constants: dict[Var, object]
    outputs: Sequence[Atom]


def _shrinks(equation: JaxprEqn) -> bool:
    """Whether its results are smaller than one of its arguments, as a sum's are."""
    size_of_results = sum(type_of(result).size for result in equation.outvars)
    return any(size_of_results < type_of(argument).size for argument in equation.invars)


def _earliest_rounds(equations: list[JaxprEqn]) -> list[int]:
    """For each equation, how many rounds of estimators must come before it."""
    ready_in: dict[Var, int] = {}
    rounds = []
    for equation in equations:
        earliest = max((ready_in.get(v, 0) for v in variables(equation.invars)), default=0)
        rounds.append(earliest)
        for result in equation.outvars:
            ready_in[result] = earliest + 1 if calls_estimator(equation) else earliest
    return rounds


def _rounds(equations: list[JaxprEqn]) -> list[int]:
    """The round in which to run each equation. A round is some code, and then some estimators.

    What passes between pieces costs code and memory. So an estimator or a sum is computed as soon
    as it can be, and anything else only when it is needed.
    """
    rounds = _earliest_rounds(equations)
    first_needed_in: dict[Var, int] = {}
    for k, equation in reversed(list(enumerate(equations))):
        if not calls_estimator(equation) and not _shrinks(equation):
            uses = [first_needed_in[v] for v in equation.outvars if v in first_needed_in]
            rounds[k] = min(uses, default=rounds[k])
        for argument in variables(equation.invars):
            first_needed_in[argument] = min(rounds[k], first_needed_in.get(argument, rounds[k]))
    return rounds


def _groups(equations: list[JaxprEqn]) -> Iterator[list[JaxprEqn]]:
    """Each piece's equations: the code before the first estimators, each of those, and so on."""
    between: defaultdict[int, list[JaxprEqn]] = defaultdict(list)
    calls: defaultdict[int, list[JaxprEqn]] = defaultdict(list)
    rounds = _rounds(equations)
    for equation, round_ in zip(equations, rounds, strict=True):
        if calls_estimator(equation):
            calls[round_].append(equation)
        else:
            between[round_].append(equation)
    for round_ in sorted(set(rounds)):
        if between[round_]:
            yield between[round_]
        for call in calls[round_]:
            yield [call]


def _piece(group: list[JaxprEqn], wanted: set[Var], flat: Flat) -> Piece:
    """A group of equations as a function that returns those of its variables that are wanted."""
    # Dicts serve as sets that keep their order, so that a trial is always cut into the same code.
    made = dict.fromkeys(result for equation in group for result in equation.outvars)
    if calls_estimator(group[0]):
        site = site_of(group[0])
        writes = {position: result for position, result in enumerate(made) if result in wanted}
        return Piece(site.call.template, site, group[0].invars, writes)
    used = dict.fromkeys(argument for equation in group for argument in variables(equation.invars))
    reads = [variable for variable in used if variable not in made]
    results = [variable for variable in made if variable in wanted]
    return Piece(_Between(flat.part(group, reads, results)), None, reads, dict(enumerate(results)))


def _cut(program: ClosedJaxpr) -> Split:
    flat = Flat(program, opens=lambda jit: holds_within_jits(jit, calls_estimator)).read()
    # From the last group to the first, so that it is known which of a group's results are used.
    pieces = []
    wanted = set(variables(flat.outputs))
    for group in reversed(list(_groups(flat.equations))):
        if any(result in wanted for equation in group for result in equation.outvars):
            piece = _piece(group, wanted, flat)
            pieces.append(piece)
            wanted.update(variables(piece.reads))
    return Split(pieces[::-1], flat.constants, flat.outputs)


def _in_one_piece(program: ClosedJaxpr) -> Split:
    results = [Var(aval) for aval in program.out_avals]
    piece = Piece(_Between(program), None, program.jaxpr.invars, dict(enumerate(results)))
    return Split([piece], {}, results)


def split(program: ClosedJaxpr) -> Split:
    """Cut a program that was traced while ``outlining``.

    One that cannot be cut is left whole, which gives the same numbers after a longer compilation.
    """
    with standing_aside("The cutting of the trial into stages"):
        return _cut(program)
    return _in_one_piece(program)
