"""A truth from the user's own hazard or cumulative hazard."""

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
from jaxsurv.populations.settings import STATIC, by_subject, listed, settings
from jaxsurv.runtime.compiling import run_unpadded

_NEGATIVE = "the truth's hazard is negative or not a number"
_UNSETTLED = (
    "the integral of the hazard does not settle: it is infinite, or has too many cycles, or has "
    "jumps that should be listed in breaks="
)


def _switches(function: Callable[[Array], Any]) -> list[Any]:
    """The values that a function compares its argument with, as in ``where(t < 4, ...)``."""
    traced = jax.make_jaxpr(function)(jnp.ones(()))
    jaxpr = traced.jaxpr
    (t,), varying, found = jaxpr.invars, {id(jaxpr.invars[0])}, []
    for equation in jaxpr.eqns:
        fixed = [v for v in equation.invars if id(v) not in varying]
        if len(fixed) < len(equation.invars):
            varying.update(map(id, equation.outvars))
        compares = equation.primitive.name in ("lt", "le", "gt", "ge", "min", "max")
        if compares and any(v is t for v in equation.invars):
            found += fixed
    if not found:
        return []
    names = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    values = Jaxpr(jaxpr.constvars, [t], found, jaxpr.eqns, debug_info=names)
    return jax.core.eval_jaxpr(values, traced.consts, jnp.ones(()))  # type: ignore[no-any-return]


@settings
class Hazard(Law):
    """The hazard is ``function(t, **parameters)``. Covariates multiply it by exp(x beta).

    The hazard is integrated adaptively, to about 1e-9. A peak is found if it is at least 1/200 as
    wide as the time at which it stands. Where the hazard is negative, or its integral does not
    settle, the result is NaN: a study counts that as a failure, and anywhere else it warns.

    Args:
        function: Plain JAX that works element by element.
        parameters: Numbers, or arrays with a value for each subject. An effect that varies over
            time is a covariate that is passed here.
        cumulative: The function is the cumulative hazard, which is exact and several times faster.
        breaks: Times at which the hazard jumps, turns a corner or has a narrower peak. A jump that
            is written as a comparison with t, as in ``t < 4``, needs no listing. Any other is found
            by subdividing, which is slower and gives no derivative.

    >>> arm = jnp.array([0.0, 1.0])
    >>> delayed = Hazard(lambda t, arm: jnp.where(t < 4, 0.1, 0.1 * 0.5**arm), {"arm": arm})
    >>> [round(float(value), 4) for value in delayed.log_survival(10.0)]
    [-1.0, -0.7]
    """

    function: Callable[..., Any] = field(metadata=STATIC)
    parameters: Mapping[str, Any] = field(default_factory=dict)
    _: KW_ONLY
    cumulative: bool = field(default=False, metadata=STATIC)
    breaks: Sequence[Any] = ()

    def __post_init__(self) -> None:
        if not callable(self.function) or not isinstance(self.parameters, Mapping):
            raise InputError("Hazard takes a function of t, and a dict of its other arguments.")
        try:
            inspect.signature(self.function).bind(0.0, **self.parameters)
        except TypeError as error:
            names = ", ".join(["t", *self.parameters])
            raise InputError(f"The hazard's function must accept ({names}): {error}.") from None
        vars(self).update(
            parameters={name: by_subject(name, a) for name, a in self.parameters.items()},
            breaks=tuple(by_subject("breaks", a) for a in listed("breaks", self.breaks)),
        )

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", self.function)
        options = ", cumulative=True" * self.cumulative
        options += f", breaks={list(self.breaks)}" * bool(self.breaks)
        return f"Hazard({name}, {dict(sorted(self.parameters.items()))}{options})"

    def _to_stored(self) -> dict[str, Any]:
        import cloudpickle  # plain pickle refuses lambdas and a notebook's functions

        return {**vars(self), "function": cloudpickle.dumps(self.function)}

    @classmethod
    def _from_stored(cls, function: bytes, **rest: Any) -> "Hazard":
        return cls(pickle.loads(function), **rest)

    def _own_code(self) -> str | None:
        """What the user's function computes now, or None if that cannot be told."""
        shapes = {k: jax.ShapeDtypeStruct(jnp.shape(a), float) for k, a in self.parameters.items()}
        return computed_by([(lambda t, parameters: self.function(t, **parameters), (1.0, shapes))])

    def _given(self, t: Array) -> Array:
        value = jnp.asarray(self.function(t, **self.parameters), t.dtype)
        return jnp.broadcast_to(value, jnp.broadcast_shapes(value.shape, t.shape))

    def _rate(self, t: Array) -> Array:
        if self.cumulative:
            return jax.jvp(self._given, (t,), (jnp.ones_like(t),))[1]  # type: ignore[no-any-return]
        return self._given(t)

    def _kinks(self, shift: Any = 0.0) -> list[Any]:
        return [*self.breaks, *_switches(self._given)]

    def _finite(self, t: Array) -> Array:
        """The hazard is taken to stop at a time that stands in for infinity."""
        return jnp.minimum(t, 1e24 if t.dtype == jnp.float64 else 1e12)

    def _given_cumulative(self, t: Array) -> Array:
        """The user's cumulative hazard, or NaN where it is negative or falls."""
        value = self._given(t)
        return jnp.where((value < 0) | (self._rate(t) < 0), jnp.nan, value)

    def _cumulative_at(self, t: Array, shift: ArrayLike) -> Outcome:
        """The cumulative hazard, before ``shift`` multiplies it."""
        if self.cumulative:
            value = self._given_cumulative(jnp.where(t > 0, self._finite(t), 1.0))
            value = jnp.where(t > 0, value, 0.0)
            outcome = Outcome(value, jnp.isnan(value), jnp.zeros(value.shape, bool))
        else:
            time = jnp.where(t > 0, self._finite(t), 0.0)
            outcome = panels.integral(self._given, self._kinks(), time, shift)
        return outcome._replace(value=jnp.where(jnp.isnan(t), jnp.nan, outcome.value))

    def _time_at(self, target: Array, until: ArrayLike) -> Outcome:
        """The inverse of ``_cumulative_at``."""
        if not self.cumulative:
            return panels.inverse(self._given, self._kinks(), target, until)
        time = solve(self._given_cumulative, self._rate, target)
        return Outcome(time, jnp.isnan(time) & ~jnp.isnan(target), jnp.zeros(time.shape, bool))

    def _answer(self, method: Callable[..., Outcome], question: Array, option: ArrayLike) -> Array:
        """The value of one of those two methods, with its failures reported.

        Plain numbers get code that is compiled once and works in float64, whatever JAX's setting.
        """
        plain = not is_supervised() and is_known(self, question, option)
        if plain and (code := own_code(self)) and not code.traced:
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
        rate, log_s = (
            self._rate(jnp.where(t < 0, 1.0, self._finite(t))),
            self.log_survival(t, shift),
        )
        none = (t < 0) | (t > self._finite(t)) | (rate == 0) | (log_s == -jnp.inf)
        return jnp.where(none, -jnp.inf, log(jnp.where(none, 1.0, rate)) + shift + log_s)

    def inverse_hazard(self, cumulative: Array, shift: ArrayLike = 0.0) -> Array:
        return self._landmarks(cumulative, shift)

    def _landmarks(
        self, levels: Array, shift: ArrayLike = 0.0, until: ArrayLike = jnp.inf
    ) -> Array:
        return self._answer(Hazard._time_at, as_float(levels) / jnp.exp(shift), until)
