"""A truth from the user's own hazard or cumulative hazard."""

import inspect
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, field
from functools import cache
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr
from jax.typing import ArrayLike

from jaxsurv.core.numerics.special import as_float, log
from jaxsurv.core.routines import unless
from jaxsurv.errors import InputError
from jaxsurv.populations.inversion import solve
from jaxsurv.populations.law import Law
from jaxsurv.populations.settings import STATIC, by_subject, listed, settings
from jaxsurv.storage.pickles import pickled

_TOLERANCE = 1e-4  # for a rule of half the nodes; the full rule's error is about its square
_SPANS = (0, 1e-6, 1e-4, 3e-3, 0.06, 1)  # of the time, since a hazard may have several scales
_NEGATIVE = "the truth's hazard is negative or not a number"
_UNSETTLED = "the integral of the hazard does not settle: list its jumps and corners in breaks="


@cache
def _rule(dtype: Any) -> tuple[np.ndarray, ...]:
    """Tanh-sinh nodes on (0, 1), their weights, and those weights less a coarser rule's."""
    k = np.arange(-32 if dtype == np.float64 else -24, 25)
    nodes, rest = (1 / (1 + np.exp(sign * np.pi * np.sinh(k / 8))) for sign in (-1, 1))
    weights = np.pi / 8 * np.cosh(k / 8) * nodes * rest
    return tuple(a.astype(dtype) for a in (nodes, weights, np.where(k % 2, weights, -weights)))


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


@pickled
@settings
class Hazard(Law):
    """The hazard is ``function(t, **parameters)``. Covariates multiply it by exp(x beta).

    Args:
        function: Plain JAX that works element by element.
        parameters: Numbers, or arrays with a value for each subject. An effect that varies over
            time is a covariate that is passed here.
        cumulative: The function is the cumulative hazard, which is exact and several times faster.
        breaks: Times at which the hazard jumps or turns a corner. One that is written as a
            comparison with t, as in ``t < 4``, is found without help.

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

    def _given(self, t: Array) -> Array:
        value = jnp.asarray(self.function(t, **self.parameters), t.dtype)
        return jnp.broadcast_to(value, jnp.broadcast_shapes(value.shape, t.shape))

    def _rate(self, t: Array) -> Array:
        if self.cumulative:
            return jax.jvp(self._given, (t,), (jnp.ones_like(t),))[1]  # type: ignore[no-any-return]
        return self._given(t)

    def _kinks(self, shift: Any = 0.0) -> list[Any]:
        return [*self.breaks, *_switches(self._given)]

    def _edges(self) -> list[Any]:
        """The kinks in order, for each subject."""
        edges = self._kinks()
        for last in reversed(range(len(edges))):
            for i in range(last):
                pair = edges[i], edges[i + 1]
                edges[i], edges[i + 1] = jnp.minimum(*pair), jnp.maximum(*pair)
        return edges

    def _extend(self, start: Array, before: Array, end: Array) -> tuple[Array, Array]:
        """The cumulative hazard at ``end``, from its value at ``start``, and the error added."""
        if self.cumulative:
            value = self._given(end)
            return jnp.where((value < 0) | (self._rate(end) < 0), jnp.nan, value), 0 * before
        shape = jax.eval_shape(self._given, end).shape
        nodes, weights, gaps = (a.reshape(-1, *[1] * len(shape)) for a in _rule(end.dtype))
        total, error = before, jnp.zeros_like(before)
        for a, b in pairwise([start, *(jnp.clip(at, start, end) for at in self._edges()), end]):
            rate = self._given(jnp.where(b > a, a + (b - a) * nodes, end))
            rate = jnp.where(rate < 0, jnp.nan, rate)
            total += jnp.where(b > a, (b - a) * jnp.sum(weights * rate, axis=0), 0.0)
            error += jnp.where(b > a, (b - a) * jnp.abs(jnp.sum(gaps * rate, axis=0)), 0.0)
        return total, error

    def _inside(self, t: Array) -> Array:
        far = 1e24 if t.dtype == jnp.float64 else 1e12
        return jnp.where(t <= 0, 1.0, jnp.minimum(t, far))

    def log_survival(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        t = as_float(t)
        end = self._inside(t)
        value = error = jnp.zeros_like(end)
        for a, b in pairwise((0, 1) if self.cumulative else _SPANS):
            value, added = self._extend(a * end, value, b * end)
            error = error + added
        value, error = (jnp.where(t <= 0, 0.0, a * jnp.exp(shift)) for a in (value, error))
        return unless((error > _TOLERANCE * value) & (value - error < 200), _UNSETTLED, -value)

    def log_density(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        t = as_float(t)
        rate, log_s = self._rate(jnp.where(t == 0, t, self._inside(t))), self.log_survival(t, shift)
        none = (t < 0) | (rate == 0) | (log_s == -jnp.inf)
        return jnp.where(none, -jnp.inf, log(jnp.where(none, 1.0, rate)) + shift + log_s)

    def inverse_hazard(self, cumulative: Array, shift: ArrayLike = 0.0) -> Array:
        target = as_float(cumulative) / jnp.exp(shift)
        time, error = solve(self._extend, self._rate, target)
        time = unless((error > _TOLERANCE * target) & (time > 0), _UNSETTLED, time)
        return unless(jnp.isnan(time), _NEGATIVE, time)
