"""A model's function for columns of known types: traced once, checked, and applied to every row."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.typing import DTypeLike

from jaxsurv.core import jaxprs
from jaxsurv.core.fingerprint import computed_by
from jaxsurv.core.logarithms import on_the_log_scale
from jaxsurv.core.models.model import Layout, Model
from jaxsurv.core.models.pitfalls import with_checked_indices, with_whole_slopes
from jaxsurv.errors import InputError

_TYPES: dict[str, type] = {"f": float, "i": int, "u": int, "b": bool}
_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Argument(NamedTuple):
    """What the function gets of one column, for one row."""

    name: str
    shape: tuple[int, ...]
    kind: str  # NumPy's letter for a float, an integer or a bool

    @property
    def key(self) -> str:
        """Its name among an estimator's columns, where it cannot be mistaken for one of ours."""
        return f"row:{self.name}"

    def dtype(self, float_type: DTypeLike) -> DTypeLike:
        """Integers get JAX's widest type, since the logarithm of a narrow one is a float32."""
        if self.kind == "f":
            return float_type
        return jax.dtypes.canonicalize_dtype(_TYPES[self.kind])


@dataclass(frozen=True)
class RowFunction:
    """All of a model that its compiled code depends on. The starting values are data."""

    function: Callable[..., object] = field(hash=False)  # a callable object may have no hash
    kind: str  # "loglik" or "equations"
    layout: Layout
    is_positive: tuple[bool, ...]
    arguments: tuple[Argument, ...]

    @classmethod
    def of(cls, model: Model, arguments: Sequence[Argument]) -> "RowFunction":
        """The model's function, when it is given those arguments."""
        positive = model._positive_names()
        is_positive = tuple(name in positive for name in model.names)
        return cls(model._function(), model._kind(), model._layout(), is_positive, tuple(arguments))

    @property
    def has_likelihood(self) -> bool:
        """Whether it gives a log-likelihood, and not equations."""
        return self.kind == "loglik"

    def __call__(self, params: Array, *row: Array) -> Array:
        """One row's log-likelihood (), or its equations (k,), at the flat ``params`` (k,)."""
        named = {argument.name: value for argument, value in zip(self.arguments, row, strict=True)}
        try:
            result = self.function(self.layout.unpack(params), **named)
        except InputError:
            raise
        except Exception as error:
            raise InputError(self._about(error)) from error
        values = self._one_number(result) if self.has_likelihood else self._equations(result)
        return values.astype(params.dtype)

    def _what_it_gets(self) -> str:
        shapes = ", ".join(f"{argument.name} {argument.shape}" for argument in self.arguments)
        return f"It gets one row at a time, with the shapes {shapes}"

    def _about(self, error: Exception) -> str:
        """The message for an error inside the user's function."""
        if isinstance(error, _NEEDS_A_VALUE):
            return (
                f"The model's {self.kind} must be written in JAX. Use jax.numpy in place of NumPy, "
                "SciPy and math, and jnp.where in place of `if` or of indexing by a condition."
            )
        parameters = dict(zip(*self.layout, strict=True))
        first_line, _, _ = str(error).partition("\n")
        return (
            f"The model's {self.kind} raised {type(error).__name__}: {first_line}\n"
            f"{self._what_it_gets()}, after a dict of parameters with the shapes {parameters}."
        )

    def _as_array(self, result: object) -> Array:
        if result is None or isinstance(result, Mapping | str):
            raise InputError(f"The model's {self.kind} must return numbers, not {result!r:.60}.")
        if isinstance(result, list | tuple) and result:  # its parts may differ in length
            return jnp.concatenate([jnp.ravel(self._as_array(part)) for part in result])
        return jnp.asarray(result)

    def _one_number(self, result: object) -> Array:
        values = self._as_array(result)
        if values.size != 1:
            raise InputError(
                f"The model's loglik must return one number, not shape {values.shape}. "
                f"{self._what_it_gets()}. Write x @ beta for a linear predictor, and add up the "
                "members of a cluster."
            )
        return values.reshape(())

    def _equations(self, result: object) -> Array:
        keys, shapes = self.layout
        if isinstance(result, Mapping):
            if set(result) != set(keys):
                raise InputError(
                    f"The model's equations must have the keys {list(keys)}, not {list(result)}."
                )
            for key, shape in zip(keys, shapes, strict=True):
                part = self._as_array(result[key])
                if part.size != len(self.layout.names_of(key)):
                    raise InputError(
                        f"The equations for {key!r} must have its shape {shape}, not {part.shape}."
                    )
            result = [result[key] for key in keys]
        values, wanted = jnp.ravel(self._as_array(result)), len(self.is_positive)
        if values.size != wanted:
            raise InputError(
                f"The model has {wanted} parameters, so it needs {wanted} equations, and not "
                f"{values.size}. {self._what_it_gets()}."
            )
        return values

    def _own_code(self) -> str | None:
        """A digest of what the function computes at this moment, or None if that cannot be told."""

        def of_floats(params: Array, *row: Array) -> Array:
            """With floats alone for arguments, the user's rules for derivatives are read too."""
            pairs = zip(self.arguments, row, strict=True)
            return self(params, *(value.astype(argument.dtype(float)) for argument, value in pairs))

        shapes = [(len(self.is_positive),), *(argument.shape for argument in self.arguments)]
        return computed_by([(of_floats, tuple(jax.ShapeDtypeStruct(s, float) for s in shapes))])

    def traced(self, dtype: DTypeLike) -> ClosedJaxpr:
        """The function's program for parameters of that type. Raise if it has a plain mistake."""
        params = jax.ShapeDtypeStruct((len(self.is_positive),), dtype)
        row = [jax.ShapeDtypeStruct(a.shape, a.dtype(dtype)) for a in self.arguments]
        program = jax.make_jaxpr(lambda *values: self(*values))(params, *row)
        self._refuse_inverted_integers(program)
        if not self.has_likelihood:
            program = with_whole_slopes(program)
        return on_the_log_scale(with_checked_indices(program))

    def _refuse_inverted_integers(self, program: ClosedJaxpr) -> None:
        """``~event`` is right for the bools of a trial, and -1 or -2 for the 0 and 1 of a table."""
        columns = dict(zip(program.jaxpr.invars[1:], self.arguments, strict=True))
        for equation in program.eqns:
            if equation.primitive.name != "not":
                continue
            for variable in jaxprs.variables(equation.invars):
                if variable in columns and columns[variable].kind != "b":
                    name = columns[variable].name
                    raise InputError(
                        f"{name} holds integers, so ~{name} is -1 or -2, which both count as true. "
                        f"Write 1 - {name}, or {name} == 0."
                    )


class Rows(NamedTuple):
    """Everything that a fit may be differentiated in."""

    columns: tuple[Array, ...]  # the last axis of each runs over the rows
    mass: Array  # the factor on each row's log-likelihood or equations
    unit: Array  # a parameter is this times its working value, or else the exponential of that
    outside: tuple[Array, ...]  # traced values that the function uses without being given them


def outside_values(program: ClosedJaxpr) -> tuple[Array, ...]:
    """The traced values that the function closes over, such as a first stage's estimates."""
    return tuple(value for value in program.consts if isinstance(value, jax.core.Tracer))


def each_row(
    program: ClosedJaxpr, params: Array, columns: Sequence[Array], outside: Sequence[Array]
) -> Array:
    """The log-likelihoods (n,), or equations (k, n), with ``outside`` for ``outside_values``."""
    remaining = iter(outside)
    constants = [
        next(remaining) if isinstance(value, jax.core.Tracer) else value for value in program.consts
    ]

    def one_row(*row: Array) -> Array:
        (values,) = jax.core.eval_jaxpr(program.jaxpr, constants, params, *row)
        return values

    return jax.vmap(one_row, in_axes=-1, out_axes=-1)(*columns)
