"""Do for a user's function what one would do on paper: take its powers and products on log scale.

People write ``H = (time / exp(eta)) ** shape`` and then ``log(shape * H / time)``. As it stands,
that is a chain of four slow functions for each row and iteration, and JAX's derivatives add two
more powers. Those are infinite at a time of 0, so a subject who enters at 0 would make the
information NaN. Here a value that is known to be c exp(u) is remembered in that form, so that

    log(c exp(u)) = log(c) + u,   and   (c exp(u))^y = exp(y (log(c) + u)).

The factor c keeps any sign or zero. So the function is the same but for rounding, and it overflows
later. The compiler drops the values that nothing needs any more.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from jaxsurv.core import jaxprs
from jaxsurv.core.jaxprs import Atom


class _Form(NamedTuple):
    """A value as ``factor * exp(exponent)``."""

    factor: Atom
    exponent: Atom


def _product(c: Array, u: Array, d: Array, v: Array) -> tuple[Array, Array]:
    return c * d, u + v


def _quotient(c: Array, u: Array, d: Array, v: Array) -> tuple[Array, Array]:
    return c / d, u - v


def _power(c: Array, u: Array, y: Array) -> tuple[Array, Array]:
    """A base of 0 is taken to stay at 0, as a time of 0 does whatever it is divided by."""
    factor = jnp.where(c == 0, 0.0 ** lax.stop_gradient(y), 1.0)
    return factor, jnp.where(c == 0, 0.0, y * (jnp.log(jnp.where(c == 0, 1.0, c)) + u))


class _Rewriter:
    """Takes a program's equations in order, and writes the new ones."""

    def __init__(self, parameters: Var) -> None:
        self.equations: list[JaxprEqn] = []
        self._moving = {parameters}  # the values that depend on the parameters
        self._forms: dict[Var, _Form] = {}

    def _write(self, function: Callable[..., object], *inputs: Atom) -> list[Var]:
        """Add one equation, which calls the function, and give the variables that it sets."""
        types = [jax.ShapeDtypeStruct(t.shape, t.dtype) for t in map(jaxprs.type_of, inputs)]
        (call,) = jax.make_jaxpr(jax.jit(lambda *values: function(*values)))(*types).eqns
        self.equations.append(call.replace(invars=list(inputs)))
        return list(call.outvars)

    def _write_in_place_of(
        self, equation: JaxprEqn, function: Callable[[Array, Array], Array], form: _Form
    ) -> None:
        shape = jaxprs.type_of(equation.outvars[0]).shape
        self._write(lambda c, u: jnp.broadcast_to(function(c, u), shape), *form)
        self.equations[-1] = self.equations[-1].replace(outvars=equation.outvars)

    def _has_form(self, *atoms: Atom) -> bool:
        return any(variable in self._forms for variable in jaxprs.variables(atoms))

    def _form(self, atom: Atom) -> _Form:
        """Its known form, or else itself times exp(0)."""
        return self._forms[atom] if self._has_form(atom) else _Form(atom, _constant(0, atom))  # type: ignore[index]

    def take(self, equation: JaxprEqn) -> None:
        """Write the equation, or others that give the same value."""
        name, inputs = equation.primitive.name, equation.invars
        moves = bool(self._moving.intersection(jaxprs.variables(inputs)))
        if moves:
            self._moving.update(equation.outvars)
        are_floats = all(jaxprs.type_of(atom).dtype in (np.float32, np.float64) for atom in inputs)

        if name == "log" and self._has_form(*inputs):
            self._write_in_place_of(equation, lambda c, u: jnp.log(c) + u, self._form(inputs[0]))
        elif (
            name == "pow" and are_floats and self._moving.intersection(jaxprs.variables(inputs[1:]))
        ):
            form = _Form(*self._write(_power, *self._form(inputs[0]), inputs[1]))
            self._write_in_place_of(equation, lambda c, u: c * jnp.exp(u), form)
            self._forms[equation.outvars[0]] = form
        else:
            self.equations.append(equation)
            if name == "exp" and moves and are_floats:
                self._forms[equation.outvars[0]] = _Form(_constant(1, inputs[0]), inputs[0])
            elif name in ("mul", "div") and self._has_form(*inputs):
                rule = _product if name == "mul" else _quotient
                parts = self._write(rule, *self._form(inputs[0]), *self._form(inputs[1]))
                self._forms[equation.outvars[0]] = _Form(*parts)


def _constant(value: float, like: Atom) -> Literal:
    dtype = jaxprs.type_of(like).dtype
    return Literal(np.array(value, dtype), jax.core.ShapedArray((), dtype))


def on_the_log_scale(program: ClosedJaxpr) -> ClosedJaxpr:
    """The same function of the parameters, which are its first argument."""
    with jaxprs.standing_aside("The rewriting of a model's powers"):
        rewriter = _Rewriter(program.jaxpr.invars[0])
        for equation in program.eqns:
            rewriter.take(equation)
        return program.replace(jaxpr=program.jaxpr.replace(eqns=rewriter.equations))
    return program
