"""Read a jaxpr as one list of equations, and make jaxprs from such lists.

To follow a value through a program, the jits on its way must be opened: each is replaced by the
equations of its body. Loops and branches stay closed, as their bodies do not run exactly once.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from typing import NamedTuple, Self

from jax.extend.core import ClosedJaxpr, DebugInfo, Jaxpr, JaxprEqn, Literal, Var

from jaxsurv import lanes
from jaxsurv.core.jaxprs import Atom, jit_body


class Step(NamedTuple):
    """An equation of a flattened program, and where it came from."""

    equation: JaxprEqn
    within: tuple[JaxprEqn, ...]  # the opened jits around it, outermost first


class Flat:
    """A closed jaxpr that is read in order, with some of its jits opened.

    Iterate over it once, or call ``read``. That fills ``equations``, ``constants`` and ``outputs``.
    Every variable but the inputs is a new one, since two calls of a function share one body.

    Args:
        program: The closed jaxpr.
        opens: Whether to open a jit. It is asked when the reading gets there, so its answer may
            depend on what the reader has learnt from the earlier equations.
        dead: Whether to keep the equations that no output depends on, as most marks are.
    """

    def __init__(
        self, program: ClosedJaxpr, opens: Callable[[JaxprEqn], bool], dead: bool = False
    ) -> None:
        self._program = program
        self._opens = opens
        self._keeps_dead = dead
        self.inputs: list[Var] = list(program.jaxpr.invars)
        self.equations: list[JaxprEqn] = []
        self.constants: dict[Var, object] = {}
        self.outputs: list[Atom] = []

    def _read(
        self, program: ClosedJaxpr, args: Sequence[Atom], within: tuple[JaxprEqn, ...]
    ) -> Generator[Step, None, list[Atom]]:
        """Yield the steps of a call of ``program`` on ``args``, and return its results."""
        jaxpr = program.jaxpr
        new_names: dict[Var, Atom] = dict(zip(jaxpr.invars, args, strict=True))
        for variable, value in zip(jaxpr.constvars, program.consts, strict=True):
            constant = Var(variable.aval)
            new_names[variable] = constant
            self.constants[constant] = value

        def renamed(atoms: Sequence[Atom]) -> list[Atom]:
            return [atom if isinstance(atom, Literal) else new_names[atom] for atom in atoms]

        for original in jaxpr.eqns if self._keeps_dead else lanes.live_equations(jaxpr):
            equation = original.replace(
                invars=renamed(original.invars),
                outvars=[Var(variable.aval) for variable in original.outvars],
            )
            body = jit_body(equation)
            if body is not None and self._opens(equation):
                results = yield from self._read(body, equation.invars, (*within, original))
            else:
                results = list(equation.outvars)
                self.equations.append(equation)
                yield Step(equation, within)
            new_names.update(zip(original.outvars, results, strict=True))
        return renamed(jaxpr.outvars)

    def __iter__(self) -> Iterator[Step]:
        self.outputs = yield from self._read(self._program, self.inputs, ())

    def read(self) -> Self:
        """Read to the end."""
        list(self)
        return self

    def append(self, program: ClosedJaxpr, args: Sequence[Atom]) -> list[Atom]:
        """Add a call of another closed jaxpr at the end, and return its results."""
        steps = self._read(program, args, ())
        while True:
            try:
                next(steps)
            except StopIteration as end:  # which carries what the generator returned
                return end.value

    def part(self, equations: list[JaxprEqn], inputs: list[Var], outputs: list[Var]) -> ClosedJaxpr:
        """A program of some of the equations. Any constant that they use must be an input."""
        jaxpr = Jaxpr([], inputs, outputs, equations, debug_info=self._debug_info())
        return ClosedJaxpr(jaxpr, [])

    def program(self, outputs: Sequence[Atom]) -> ClosedJaxpr:
        """The whole program, with those outputs in place of its own."""
        effects = self._program.jaxpr.effects
        jaxpr = Jaxpr(
            list(self.constants), self.inputs, outputs, self.equations, effects, self._debug_info()
        )
        return ClosedJaxpr(jaxpr, list(self.constants.values()))

    def _debug_info(self) -> DebugInfo:
        """The original's, less the names of its arguments and results, which need not fit."""
        return self._program.jaxpr.debug_info._replace(arg_names=None, result_paths=None)
