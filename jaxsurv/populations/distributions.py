"""Distributions to draw lifetimes from. Each is a pytree, so its numbers may be traced."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, ClassVar, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.numerics.special import (
    as_float,
    inverse_exprel,
    log,
    log1mexp,
    normal_inverse_log_survival,
    normal_log_survival,
)
from jaxsurv.core.parametric.families import BOXCOX, boxcox_residual
from jaxsurv.core.parametric.family import Family, as_family, to_clock
from jaxsurv.core.parametric.prediction import draw, finite_clock
from jaxsurv.errors import InputError, one_of
from jaxsurv.storage.pickles import pickled

T = TypeVar("T")
STATIC = {"static": True}


@dataclass_transform(frozen_default=True)
def settings(cls: type[T]) -> type[T]:
    """A frozen dataclass that is a pytree. JAX rebuilds it without repeating its checks."""
    cls = dataclass(frozen=True)(cls)
    static = [f.name for f in fields(cls) if f.metadata.get("static")]  # type: ignore[arg-type]
    traced = [f.name for f in fields(cls) if f.name not in static]  # type: ignore[arg-type]

    def flatten(self: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(self, name) for name in traced], tuple(getattr(self, n) for n in static)

    def unflatten(fixed: tuple[Any, ...], children: Any) -> T:
        self = object.__new__(cls)
        self.__dict__.update(zip([*static, *traced], [*fixed, *children], strict=True))
        return self

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


def number(name: str, value: Any, *, positive: bool = False, infinite: bool = False) -> Any:
    """A checked float. A traced value passes through, since it cannot be checked."""
    if isinstance(value, jax.core.Tracer):
        return value
    if getattr(value, "shape", None) == ():
        value = value.item()
    if not isinstance(value, Real) or isinstance(value, bool):
        raise InputError(f"{name} must be a number, not {value!r}.")
    value = float(value)
    if math.isnan(value) or (math.isinf(value) and not infinite) or (positive and value <= 0):
        raise InputError(f"{name} must be {'positive' if positive else 'finite'}, not {value}.")
    return value


def standard_exponential(key: Array, n: int) -> Array:
    """n draws, none of them 0 or infinite."""
    if not isinstance(n, Integral) or int(n) < 1:
        raise InputError(f"The sample size n must be a positive int, not {n!r}.")
    uniform = jax.random.uniform(key, (n,))
    return -log(uniform + jnp.finfo(uniform.dtype).eps / 2)


class Law:
    """What every distribution offers. ``shift`` is added to its family's linear predictor."""

    _positive: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if name not in ("outside", "family", "parameters"):
                vars(self)[name] = number(name, value, positive=name in self._positive)

    def _model(self) -> tuple[Any, ...]:
        """The family, the linear predictor, and the family's parameters."""
        raise NotImplementedError

    def _evaluate(self, function: str, t: ArrayLike, shift: ArrayLike, before: float) -> Array:
        name, eta, *given = self._model()
        family, t = as_family(name), as_float(t)
        inside = t if family.support == "real" else jnp.maximum(t, 0.0)
        clock = finite_clock(family, to_clock(family, inside))
        return jnp.where(t < inside, before, getattr(family, function)(clock, eta + shift, *given))

    def log_survival(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        """ln P(T > t)."""
        return self._evaluate("log_survival", t, shift, 0.0)

    def log_density(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        """ln f(t)."""
        return self._evaluate("log_density", t, shift, -jnp.inf)

    def inverse_hazard(self, cumulative: Array, shift: ArrayLike = 0.0) -> Array:
        """The time at which the cumulative hazard reaches that value."""
        name, eta, *given = self._model()
        return draw(as_family(name), cumulative, eta + shift, *given)

    def survival(self, t: ArrayLike) -> Array:
        """P(T > t)."""
        return jnp.exp(self.log_survival(t))

    def quantile(self, probability: ArrayLike) -> Array:
        """The time by which that share has died."""
        return self.inverse_hazard(-jnp.log1p(-as_float(probability)))


@pickled
@settings
class Exponential(Law):
    """A constant hazard. Covariates multiply it by exp(x beta)."""

    rate: Any = 1.0
    _positive = ("rate",)

    def _model(self) -> tuple[Any, ...]:
        return "exponential", jnp.log(self.rate)


@pickled
@settings
class Gompertz(Law):
    """The hazard rate exp(alpha t). Covariates multiply it by exp(x beta).

    For alpha < 0 a share exp(rate/alpha) never dies: those lifetimes are infinite.
    """

    rate: Any
    alpha: Any
    _positive = ("rate",)

    def _model(self) -> tuple[Any, ...]:
        return "gompertz", jnp.log(self.rate), self.alpha


@pickled
@settings
class Weibull(Law):
    """S(t) = exp(-(t/scale)^shape). Covariates multiply the time by exp(x beta)."""

    shape: Any
    scale: Any = 1.0
    _positive = ("shape", "scale")

    def _model(self) -> tuple[Any, ...]:
        return "weibull", jnp.log(self.scale), 1 / self.shape


@pickled
@settings
class LogLogistic(Law):
    """S(t) = 1/(1 + (t/scale)^shape). Covariates multiply the time by exp(x beta)."""

    shape: Any
    scale: Any = 1.0
    _positive = ("shape", "scale")

    def _model(self) -> tuple[Any, ...]:
        return "loglogistic", jnp.log(self.scale), 1 / self.shape


@pickled
@settings
class LogNormal(Law):
    """ln T is normal. Covariates add x beta to its mean."""

    mu: Any = 0.0
    sigma: Any = 1.0
    _positive = ("sigma",)

    def _model(self) -> tuple[Any, ...]:
        return "lognormal", self.mu, self.sigma


@pickled
@settings
class BoxCoxNormal(Law):
    """(T^lam - 1)/lam is normal. Covariates add x beta to its mean.

    Unless lam is 0, some of the normal lies outside the transform's range. By default that part is
    cut off and the rest rescaled, so the model is only nearly true. With ``outside="keep"`` it
    gives lifetimes of 0 (lam > 0) or infinity (lam < 0), and the model is exactly true.
    """

    lam: Any
    mu: Any = 0.0
    sigma: Any = 1.0
    outside: str = field(default="truncate", metadata=STATIC)
    _positive = ("sigma",)

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("rule for `outside`", self.outside, ["truncate", "keep"])

    def _model(self) -> tuple[Any, ...]:
        return "boxcox", self.mu, self.lam, self.sigma

    def _kept(self, shift: ArrayLike) -> tuple[Any, Any]:
        """The sign of lam, and ln P(sign Z > its edge): on that side the normal is cut off."""
        sign, lam = jnp.where(self.lam < 0, -1.0, 1.0), jnp.where(self.lam == 0, 1.0, self.lam)
        edge = sign * (-1 / lam - self.mu - shift) / self.sigma
        return sign, jnp.where(self.lam == 0, 0.0, normal_log_survival(edge))

    def log_survival(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        if self.outside == "keep":
            return Law.log_survival(self, t, shift)
        (sign, kept), y = (
            self._kept(shift),
            finite_clock(BOXCOX, log(jnp.maximum(as_float(t), 0.0))),
        )
        z = boxcox_residual(y, self.mu + shift, self.lam, self.sigma)
        tail = jnp.minimum(normal_log_survival(sign * z) - kept, 0.0)
        return jnp.where(sign < 0, log1mexp(tail), tail)

    def log_density(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        density = Law.log_density(self, t, shift)
        return density if self.outside == "keep" else density - self._kept(shift)[1]

    def inverse_hazard(self, cumulative: Array, shift: ArrayLike = 0.0) -> Array:
        if self.outside == "keep":
            return Law.inverse_hazard(self, cumulative, shift)
        sign, kept = self._kept(shift)
        tail = kept + jnp.where(sign < 0, log1mexp(-cumulative), -cumulative)
        z = sign * normal_inverse_log_survival(tail)
        return jnp.exp(inverse_exprel(self.mu + shift + self.sigma * z, self.lam))


@pickled
@settings
class Uniform(Law):
    """Uniform on (low, high), as steady accrual makes censoring times. Covariates add x beta."""

    low: Any
    high: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        number("high - low", self.high - self.low, positive=True)

    def log_survival(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        return jnp.log1p(-jnp.clip((as_float(t) - shift - self.low) / (self.high - self.low), 0, 1))

    def log_density(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        inside = (as_float(t) - shift >= self.low) & (as_float(t) - shift <= self.high)
        return jnp.where(inside, -jnp.log(self.high - self.low), -jnp.inf)

    def inverse_hazard(self, cumulative: Array, shift: ArrayLike = 0.0) -> Array:
        return self.low + shift - (self.high - self.low) * jnp.expm1(-cumulative)


@pickled
@settings
class Distribution(Law):
    """A member of any family, built in or your own. Covariates add x beta to ``eta``.

    >>> round(float(Distribution("normal", eta=10, parameters={"sigma": 2}).quantile(0.975)), 2)
    13.92
    """

    family: str | Family = field(metadata=STATIC)
    eta: Any = 0.0
    parameters: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        family = as_family(self.family)
        if set(self.parameters) != set(family.parameters):
            raise InputError(f"parameters must give exactly {list(family.parameters)}.")
        vars(self)["parameters"] = {
            name: number(name, self.parameters[name], positive=name in family.positive)
            for name in family.parameters
        }

    def _model(self) -> tuple[Any, ...]:
        return self.family, self.eta, *map(self.parameters.get, as_family(self.family).parameters)


def require_law(name: str, value: Any) -> None:
    """Raise unless ``value`` is one of these distributions."""
    if not isinstance(value, Law):
        raise InputError(f"{name} must be a distribution such as js.Weibull(2), not {value!r}.")
