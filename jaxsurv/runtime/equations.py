"""Read a jaxpr as one list of equations, and make jaxprs from such lists."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, Var

from jaxsurv import lanes


def is_literal(variable: Any) -> bool:
    """Whether it is a number written in the jaxpr."""
    return hasattr(variable, "val")


def variables(atoms: Sequence[Any]) -> list[Any]:
    """Those that are not literals."""
    return [atom for atom in atoms if not is_literal(atom)]


def is_from_jax(equation: Any) -> bool:
    """Whether it is a jit of one of JAX's own functions, such as ``where``."""
    return equation.primitive.name == "jit" and lanes.is_from_jax(equation.params["jaxpr"])


class Flat:
    """A closed jaxpr whose live equations are read in order, with some jits opened.

    ``opens(equation)`` is asked just before that equation would be read. Every variable is new.
    """

    def __init__(self, program: Any, opens: Callable[[Any], bool], dead: bool = False) -> None:
        self._program, self._opens, self._dead = program, opens, dead
        self.inputs = list(program.jaxpr.invars)
        self.equations: list[Any] = []
        self.constants: dict[Any, Any] = {}
        self.outputs: list[Any] = []

    def _read(self, program: Any, args: Sequence[Any], within: tuple[Any, ...]) -> Any:
        jaxpr = program.jaxpr
        names = dict(zip(jaxpr.invars, args, strict=True))
        for variable, value in zip(jaxpr.constvars, program.consts, strict=True):
            names[variable] = Var(variable.aval)
            self.constants[names[variable]] = value

        def renamed(atoms: Any) -> list[Any]:
            return [v if is_literal(v) else names[v] for v in atoms]

        for old in jaxpr.eqns if self._dead else lanes.live_equations(jaxpr):
            new = old.replace(
                invars=renamed(old.invars), outvars=[Var(v.aval) for v in old.outvars]
            )
            if old.primitive.name == "jit" and self._opens(new):
                results = yield from self._read(old.params["jaxpr"], new.invars, (*within, old))
            else:
                results = new.outvars
                self.equations.append(new)
                yield new, within
            names.update(zip(old.outvars, results, strict=True))
        return renamed(jaxpr.outvars)

    def __iter__(self) -> Iterator[tuple[Any, tuple[Any, ...]]]:
        """Each equation, with the opened jits around it. ``outputs`` is set at the end."""
        self.outputs = yield from self._read(self._program, self.inputs, ())

    def read(self) -> "Flat":
        """Read to the end."""
        list(self)
        return self

    def append(self, program: Any, args: Sequence[Any]) -> list[Any]:
        """Add a call of another closed jaxpr, and return its outputs."""
        reading = self._read(program, args, ())
        while True:
            try:
                next(reading)
            except StopIteration as end:
                return end.value  # type: ignore[no-any-return]

    def jaxpr(self, equations: list[Any], inputs: list[Any], outputs: list[Any]) -> Any:
        """A jaxpr, without constants, of some of the equations."""
        return Jaxpr([], inputs, outputs, equations, debug_info=self._debug_info())

    def program(self, outputs: Sequence[Any]) -> Any:
        """The whole closed jaxpr, with those outputs."""
        effects, names = self._program.jaxpr.effects, self._debug_info()
        jaxpr = Jaxpr([*self.constants], self.inputs, outputs, self.equations, effects, names)
        return ClosedJaxpr(jaxpr, [*self.constants.values()])

    def _debug_info(self) -> Any:
        return self._program.jaxpr.debug_info._replace(arg_names=None, result_paths=None)
