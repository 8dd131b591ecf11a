"""A user's weight for each time in a rank test, as a function of the pooled curve."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.fingerprint import computed_by
from jaxsurv.errors import InputError

WeightFunction: TypeAlias = Callable[..., ArrayLike]

_NOT_TRACEABLE = (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError)


@dataclass(frozen=True, eq=False)
class TimeWeight:
    """A function of ``(s)``, ``(s, t)`` or ``(s, t, curve)``, as an option of compiled code."""

    function: WeightFunction
    arguments: int

    # Any callable will do, hashable or not, since what it computes is checked at each use.
    def __hash__(self) -> int:
        return id(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TimeWeight) and other.function is self.function

    def at(self, survival: Array, time: Array, curve: Callable[[ArrayLike], Array]) -> Array:
        """The weight at each time, from S(t-) there and the pooled curve as a function."""

        def at_one_time(when: ArrayLike) -> Array:
            if jnp.ndim(when) != 0:
                raise InputError("The curve that time_weight is given takes one time, such as 12.")
            return curve(when)

        try:
            weight = self.function(*(survival, time, at_one_time)[: self.arguments])
        except (TypeError, ValueError) as error:
            if not self._needs_plain_numbers():
                raise
            raise InputError(
                "JAX cannot trace time_weight. Write it with jax.numpy in place of NumPy or math, "
                "as in jnp.maximum(s, 0.5), and with jnp.where(t < 4, a, b) in place of if."
            ) from error
        if weight is None or jnp.shape(weight) not in ((), time.shape):
            raise InputError("time_weight must return one weight for each time that it is given.")
        return jnp.broadcast_to(jnp.asarray(weight, time.dtype), time.shape)

    def _needs_plain_numbers(self) -> bool:
        """Whether the function asks for the value of a traced number.

        On a whole array, ``if`` and ``max`` fail with errors like any others. So this tries one
        time, for which JAX has errors of its own.
        """
        try:
            jax.eval_shape(lambda s: self.function(*(s, s, lambda _: s)[: self.arguments]), 0.5)
        except Exception as error:  # any other is left for the caller's own error to explain
            return isinstance(error, _NOT_TRACEABLE)
        return False

    def _own_code(self) -> str | None:
        """A digest of what the function computes now, or None if that cannot be told."""

        def with_any_curve(survival: Array, time: Array) -> Array:
            return self.at(survival, time, lambda when: survival * when)

        column = jax.ShapeDtypeStruct((2,), float)
        return computed_by([(with_any_curve, (column, column))])


def _require_curve_first(function: WeightFunction) -> None:
    """Raise for ``lambda t: ...``, which would be given the curve and take it for the time."""
    first = next(iter(inspect.signature(function).parameters))
    if first.lower() in ("t", "time", "times"):
        raise InputError(
            f"The first argument of time_weight is the pooled curve, but yours is called {first}. "
            "For a weight that depends on the time, write lambda s, t: ..."
        )


def checked_time_weight(function: WeightFunction | TimeWeight | None) -> TimeWeight | None:
    """The user's argument. Its function is given as few of the three values as it needs."""
    if function is None or isinstance(function, TimeWeight):
        return function
    if callable(function):
        for count in (1, 2, 3):
            try:
                inspect.signature(function).bind(*range(count))
            except TypeError:
                continue
            _require_curve_first(function)
            return TimeWeight(function, count)
    raise InputError(
        "time_weight must be a function of (s), (s, t) or (s, t, curve), such as "
        "lambda s: 1 / jnp.maximum(s, 0.5). Give weights for the rows as weights=."
    )
