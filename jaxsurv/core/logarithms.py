"""Do for a user's function what one would do on paper: take its powers and products on log scale.

People write ``H = (time / exp(eta)) ** shape`` and then ``log(shape * H / time)``. As it stands,
that is a chain of four slow functions for each row and iteration, and JAX's derivatives add two
more powers. Those are infinite at a time of 0, so a subject who enters at 0 would make the
information NaN. Here a value that is known to be c exp(u) is remembered in that form, so that

    log(c exp(u)) = log(c) + u,   and   (c exp(u))^y = exp(y (log(c) + u)).

The factor c keeps any sign or zero. So the function is the same but for rounding, and it overflows
later. The compiler drops the values that nothing needs any more.

JAX's normal tail gives way to ours, which is faster, and whose derivatives are right far out.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from jaxsurv.core import jaxprs
from jaxsurv.core.jaxprs import Atom
from jaxsurv.core.numerics.special import normal_log_survival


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


def _is_normal_log_cdf(equation: JaxprEqn) -> bool:
    """Whether it calls JAX's ``log_ndtr``, as ``norm.logsf`` and ``norm.logcdf`` do."""
    body = equation.params.get("call_jaxpr")
    if equation.primitive.name != "custom_jvp_call" or body is None or len(equation.invars) != 1:
        return False
    return jaxprs.is_from_jax(body) and jaxprs.source_of(body).startswith("log_ndtr ")


def _divides_all_by_one_number(equation: JaxprEqn) -> bool:
    """Such a division is done once, and its derivatives' too, if a product takes its place."""
    top, bottom = map(jaxprs.type_of, equation.invars)
    return top.shape != () and bottom.shape == ()


class _Rewriter:
    """Takes a program's equations in order, and writes the new ones."""

    def __init__(self, parameters: Sequence[Var]) -> None:
        self.equations: list[JaxprEqn] = []
        self._moving = set(parameters)  # the values that depend on the parameters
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

        if _is_normal_log_cdf(equation):
            self._write(lambda z: normal_log_survival(-z), *inputs)
            self.equations[-1] = self.equations[-1].replace(outvars=equation.outvars)
        elif name == "log" and self._has_form(*inputs):
            self._write_in_place_of(equation, lambda c, u: jnp.log(c) + u, self._form(inputs[0]))
        elif (
            name == "pow" and are_floats and self._moving.intersection(jaxprs.variables(inputs[1:]))
        ):
            form = _Form(*self._write(_power, *self._form(inputs[0]), inputs[1]))
            self._write_in_place_of(equation, lambda c, u: c * jnp.exp(u), form)
            self._forms[equation.outvars[0]] = form
        else:
            if name == "div" and are_floats and _divides_all_by_one_number(equation):
                self._write(lambda top, bottom: top * (1 / bottom), *inputs)
                self.equations[-1] = self.equations[-1].replace(outvars=equation.outvars)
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


def on_the_log_scale(program: ClosedJaxpr, parameters: slice = slice(1)) -> ClosedJaxpr:
    """The same function. ``parameters`` picks the arguments in which it will be differentiated."""
    with jaxprs.standing_aside("The rewriting of a model's powers"):
        rewriter = _Rewriter(program.jaxpr.invars[parameters])
        for equation in program.eqns:
            rewriter.take(equation)
        return program.replace(jaxpr=program.jaxpr.replace(eqns=rewriter.equations))
    return program


def with_logarithms(
    function: Callable[..., Array], positive: Sequence[bool]
) -> Callable[..., Array]:
    """The same for a family's function, whose arguments are the time and then the parameters.

    ``positive`` says which of the arguments are known to be, and so to be exponentials.
    """

    def of_exponentials(*args: Array) -> Array:
        pairs = zip(args, positive, strict=True)
        return function(*(jnp.exp(jnp.log(x)) if is_positive else x for x, is_positive in pairs))

    @jax.jit  # so that it is traced and rewritten once, however many derivatives are taken
    def rewritten(*args: Array) -> Array:
        program = on_the_log_scale(jax.make_jaxpr(of_exponentials)(*args), slice(1, None))
        (value,) = jax.core.eval_jaxpr(program.jaxpr, program.consts, *args)
        return value

    return rewritten
