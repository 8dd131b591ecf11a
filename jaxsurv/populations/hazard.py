"""A truth from the user's own hazard or cumulative hazard.

``panels`` integrates a hazard and inverts the integral, and ``inversion`` inverts a cumulative one.
"""

from __future__ import annotations

import inspect
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr
from jax.typing import ArrayLike

from jaxsurv.core.fingerprint import computed_by, edition
from jaxsurv.core.numerics.special import as_float, log
from jaxsurv.core.options import is_known
from jaxsurv.errors import InputError
from jaxsurv.populations import panels
from jaxsurv.populations.inversion import solve
from jaxsurv.populations.law import Law
from jaxsurv.populations.own_code import own_code
from jaxsurv.populations.panels import Outcome
from jaxsurv.populations.reporting import is_supervised, nan_where_watched
from jaxsurv.populations.settings import STATIC, Parameter, by_subject, listed, set_fields, settings
from jaxsurv.runtime.compiling import run_unpadded

_NEGATIVE = "the truth's hazard is negative or not a number"
_UNSETTLED = (
    "the integral of the hazard does not settle: it is infinite, or has too many cycles, or has "
    "jumps that should be listed in breaks="
)
_COMPARISONS = ("lt", "le", "gt", "ge", "min", "max")  # JAX's primitives that switch at a value
# What JAX raises when a function hands a traced value to NumPy, to math or to Python's ``if``.
_TRACER_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class _NotPlainJax(InputError, TypeError):
    """The user's function cannot be traced.

    It is a TypeError, as JAX's own error is. That tells a study to try again with the grid's values
    as plain numbers, which is enough if the function used NumPy only on those.
    """


def switching_times(function: Callable[[Array], Array]) -> list[Array]:
    """The values that a function compares its argument with, as in ``where(t < 4, ...)``.

    They are read from its trace, and keep their derivatives in whatever the function closes over.
    """
    traced = jax.make_jaxpr(function)(jnp.ones(()))
    jaxpr = traced.jaxpr
    (t,) = jaxpr.invars
    depends_on_t = {id(t)}  # by identity, as a literal in a trace cannot be hashed
    thresholds = []
    for equation in jaxpr.eqns:
        free_of_t = [atom for atom in equation.invars if id(atom) not in depends_on_t]
        if len(free_of_t) < len(equation.invars):
            depends_on_t.update(map(id, equation.outvars))
        if equation.primitive.name in _COMPARISONS and any(atom is t for atom in equation.invars):
            thresholds += free_of_t
    if not thresholds:
        return []
    # The same program with the thresholds as its results, run at any time at all.
    names = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    program = Jaxpr(jaxpr.constvars, [t], thresholds, jaxpr.eqns, debug_info=names)
    return jax.core.eval_jaxpr(program, traced.consts, jnp.ones(()))


@settings
class Hazard(Law):
    """Any hazard: h(t) = function(t, **parameters), and S(t) = exp(-integral of h from 0 to t).

    Covariates multiply the hazard by exp(x beta).

    The hazard is integrated adaptively, to about 1e-9. A peak is found if it is at least 1/200 as
    wide as the time at which it stands. Where the hazard is negative, or its integral does not
    settle, the result is NaN: a study counts that as a failure, and anywhere else it warns.

    Args:
        function: Takes an array of times, and works element by element. Write it with
            ``jax.numpy`` in place of NumPy, and with ``jnp.where`` in place of ``if``.
        parameters: The function's other arguments by name, by default none. Each is a number, or an
            array (n,) with a value for each subject. An effect that varies over time is a covariate
            that is passed here.
        cumulative: If true, the function is the cumulative hazard, which is exact and several times
            faster. By default it is the hazard.
        breaks: Times at which the hazard jumps, turns a corner or has a narrower peak, by default
            none. Each is a number or an array (n,). A jump that is written as a comparison with t,
            as in ``t < 4``, needs no listing. Any other is found by subdividing, which is slower
            and gives no derivative.

    >>> arm = jnp.array([0.0, 1.0])
    >>> delayed = Hazard(lambda t, arm: jnp.where(t < 4, 0.1, 0.1 * 0.5**arm), {"arm": arm})
    >>> [round(float(value), 4) for value in delayed.log_survival(10.0)]
    [-1.0, -0.7]
    """

    function: Callable[..., ArrayLike] = field(metadata=STATIC)
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    _: KW_ONLY
    cumulative: bool = field(default=False, metadata=STATIC)
    breaks: Sequence[Parameter] = ()

    def __post_init__(self) -> None:
        if not callable(self.function) or not isinstance(self.parameters, Mapping):
            raise InputError("Hazard takes a function of t, and a dict of its other arguments.")
        try:
            inspect.signature(self.function).bind(0.0, **self.parameters)
        except TypeError as error:
            names = ", ".join(["t", *self.parameters])
            raise InputError(f"The hazard's function must accept ({names}): {error}.") from None
        set_fields(
            self,
            parameters={name: by_subject(name, value) for name, value in self.parameters.items()},
            breaks=tuple(by_subject("breaks", time) for time in listed("breaks", self.breaks)),
        )

    def __repr__(self) -> str:
        # The function goes by its name, as its usual text holds an address that differs by run.
        name = getattr(self.function, "__name__", self.function)
        arguments = [f"{name}", f"{dict(sorted(self.parameters.items()))}"]
        if self.cumulative:
            arguments.append("cumulative=True")
        if self.breaks:
            arguments.append(f"breaks={list(self.breaks)}")
        return f"Hazard({', '.join(arguments)})"

    def _to_stored(self) -> dict[str, object]:
        import cloudpickle  # plain pickle refuses lambdas and a notebook's functions

        return {**vars(self), "function": cloudpickle.dumps(self.function)}

    @classmethod
    def _from_stored(cls, function: bytes, **other_fields: Any) -> Hazard:
        return cls(pickle.loads(function), **other_fields)

    def _own_code(self) -> str | None:
        """A digest of what the user's function computes now, or None if that cannot be told."""
        shapes = {
            name: jax.ShapeDtypeStruct(jnp.shape(value), float)
            for name, value in self.parameters.items()
        }
        return computed_by([(lambda t, parameters: self.function(t, **parameters), (1.0, shapes))])

    def _function_at(self, t: Array) -> Array:
        """The user's function, with a value for each time even if it is constant."""
        try:
            result = self.function(t, **self.parameters)
        except (TypeError, ValueError, IndexError) as error:
            if not isinstance(error, _TRACER_ERRORS) and not self._needs_plain_numbers():
                raise
            raise _NotPlainJax(
                "JAX cannot trace the hazard's function. Write it with jax.numpy in place of NumPy "
                "or math, as in jnp.exp(t), and with jnp.where(t < 4, a, b) in place of if."
            ) from error
        value = jnp.asarray(result, t.dtype)
        return jnp.broadcast_to(value, jnp.broadcast_shapes(value.shape, t.shape))

    def _needs_plain_numbers(self) -> bool:
        """Whether the function asks for the value of a traced time, or of a subject's parameter.

        On a whole array, ``if`` and ``math.exp`` fail with errors like any others. So this tries
        one time and one subject, for which JAX has errors of its own.
        """
        one = jax.ShapeDtypeStruct((), float)
        of_one_subject = {name: one for name, value in self.parameters.items() if jnp.ndim(value)}
        try:
            jax.eval_shape(
                lambda t, traced: self.function(t, **{**self.parameters, **traced}),
                one,
                of_one_subject,
            )
        except Exception as error:  # any other is left for the caller's own error to explain
            return isinstance(error, _TRACER_ERRORS)
        return False

    def _rate(self, t: Array) -> Array:
        """The hazard, before ``shift`` multiplies it."""
        if not self.cumulative:
            return self._function_at(t)
        _, slope = jax.jvp(self._function_at, (t,), (jnp.ones_like(t),))
        return slope

    def _kinks(self, shift: ArrayLike = 0.0) -> list[ArrayLike]:
        return [*self.breaks, *switching_times(self._function_at)]

    def _finite(self, t: Array) -> Array:
        """The hazard is taken to stop at a time that stands in for infinity."""
        return jnp.minimum(t, 1e24 if t.dtype == jnp.float64 else 1e12)

    def _checked_cumulative(self, t: Array) -> Array:
        """The user's cumulative hazard, or NaN where it is negative or falls."""
        value = self._function_at(t)
        return jnp.where((value < 0) | (self._rate(t) < 0), jnp.nan, value)

    def _cumulative_at(self, t: Array, shift: ArrayLike) -> Outcome:
        """The cumulative hazard, before ``shift`` multiplies it."""
        if self.cumulative:
            # The function need not have a value at 0 or before, so it is not asked there.
            value = self._checked_cumulative(jnp.where(t > 0, self._finite(t), 1.0))
            value = jnp.where(t > 0, value, 0.0)
            outcome = Outcome(value, jnp.isnan(value), jnp.zeros(value.shape, bool))
        else:
            time = jnp.where(t > 0, self._finite(t), 0.0)
            outcome = panels.integral(self._function_at, self._kinks(), time, shift)
        return outcome._replace(value=jnp.where(jnp.isnan(t), jnp.nan, outcome.value))

    def _time_at(self, target: Array, until: ArrayLike) -> Outcome:
        """The inverse of ``_cumulative_at``. A time past ``until`` may be given as infinite."""
        if not self.cumulative:
            return panels.inverse(self._function_at, self._kinks(), target, until)
        time = solve(self._checked_cumulative, self._rate, target)
        return Outcome(time, jnp.isnan(time) & ~jnp.isnan(target), jnp.zeros(time.shape, bool))

    def _answer(
        self,
        method: Callable[[Hazard, Array, ArrayLike], Outcome],
        question: Array,
        option: ArrayLike,
    ) -> Array:
        """The value of ``_cumulative_at`` or ``_time_at``, with its failures reported.

        Plain numbers get code that is compiled once and works in float64, whatever JAX's setting.
        """
        is_plain_call = not is_supervised() and is_known(self, question, option)
        code = own_code(self) if is_plain_call else None
        if code is not None and not code.traced:
            with edition(code):
                arguments = self, np.asarray(question, float), np.asarray(option, float)
                outcome = run_unpadded(method, arguments, {}, code)
        else:
            outcome = method(self, question, option)
        with np.errstate(over="ignore"):  # in float32, a huge cumulative hazard is infinite
            value = jnp.asarray(outcome.value, question.dtype)
        failures = {_NEGATIVE: outcome.negative, _UNSETTLED: outcome.unsettled}
        return nan_where_watched(failures, value)

    def log_survival(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        return -self._answer(Hazard._cumulative_at, as_float(t), shift) * jnp.exp(shift)

    def log_density(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        t = as_float(t)
        rate = self._rate(jnp.where(t < 0, 1.0, self._finite(t)))
        log_survival = self.log_survival(t, shift)
        is_zero = (t < 0) | (t > self._finite(t)) | (rate == 0) | (log_survival == -jnp.inf)
        log_rate = log(jnp.where(is_zero, 1.0, rate))  # the where keeps the derivative finite
        return jnp.where(is_zero, -jnp.inf, log_rate + shift + log_survival)

    def inverse_hazard(self, cumulative: Array, shift: ArrayLike = 0.0) -> Array:
        return self._landmarks(cumulative, shift)

    def _landmarks(
        self, levels: Array, shift: ArrayLike = 0.0, until: ArrayLike = jnp.inf
    ) -> Array:
        return self._answer(Hazard._time_at, as_float(levels) / jnp.exp(shift), until)
