"""The named distributions of lifetimes."""

from collections.abc import Mapping
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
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
from jaxsurv.core.options import is_known
from jaxsurv.core.parametric.families import BOXCOX, boxcox_residual
from jaxsurv.core.parametric.family import Family, as_family
from jaxsurv.core.parametric.prediction import finite_clock
from jaxsurv.errors import InputError, one_of
from jaxsurv.populations.law import Law
from jaxsurv.populations.settings import STATIC, by_subject, settings


@settings
class Exponential(Law):
    """A constant hazard. Covariates multiply it by exp(x beta)."""

    rate: Any = 1.0
    _positive = ("rate",)

    def _model(self) -> tuple[Any, ...]:
        return "exponential", jnp.log(self.rate)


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


@settings
class Weibull(Law):
    """S(t) = exp(-(t/scale)^shape). Covariates multiply the time by exp(x beta)."""

    shape: Any
    scale: Any = 1.0
    _positive = ("shape", "scale")

    def _model(self) -> tuple[Any, ...]:
        return "weibull", jnp.log(self.scale), 1 / self.shape


@settings
class WeibullPH(Law):
    """The hazard rate shape t^(shape - 1). Covariates multiply it by exp(x beta)."""

    shape: Any
    rate: Any = 1.0
    _positive = ("shape", "rate")

    def _model(self) -> tuple[Any, ...]:
        return "weibull_ph", jnp.log(self.rate), self.shape


@settings
class LogLogistic(Law):
    """S(t) = 1/(1 + (t/scale)^shape). Covariates multiply the time by exp(x beta)."""

    shape: Any
    scale: Any = 1.0
    _positive = ("shape", "scale")

    def _model(self) -> tuple[Any, ...]:
        return "loglogistic", jnp.log(self.scale), 1 / self.shape


@settings
class LogNormal(Law):
    """ln T is normal. Covariates add x beta to its mean."""

    mu: Any = 0.0
    sigma: Any = 1.0
    _positive = ("sigma",)

    def _model(self) -> tuple[Any, ...]:
        return "lognormal", self.mu, self.sigma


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
        sign, kept = self._kept(shift)
        y = finite_clock(BOXCOX, log(jnp.maximum(as_float(t), 0.0)))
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


@settings
class Uniform(Law):
    """Uniform on (low, high), as steady accrual makes censoring times. Covariates add x beta."""

    low: Any
    high: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        by_subject("high - low", self.high - self.low, positive=True)

    def _kinks(self, shift: Any = 0.0) -> list[Any]:
        return [self.low + shift, self.high + shift]

    def log_survival(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        gone = jnp.maximum((as_float(t) - shift - self.low) / (self.high - self.low), 0)
        return jnp.where(gone >= 1, -jnp.inf, jnp.log1p(-jnp.where(gone >= 1, 0.0, gone)))

    def log_density(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        inside = (as_float(t) - shift >= self.low) & (as_float(t) - shift <= self.high)
        return jnp.where(inside, -jnp.log(self.high - self.low), -jnp.inf)

    def inverse_hazard(self, cumulative: Array, shift: ArrayLike = 0.0) -> Array:
        return self.low + shift - (self.high - self.low) * jnp.expm1(-cumulative)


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
        if family.learn is not None:
            raise InputError(f"A truth from {family.name} needs its knots as times.")
        if set(self.parameters) != set(family.parameters):
            raise InputError(f"parameters must give exactly {list(family.parameters)}.")
        vars(self)["parameters"] = {
            name: by_subject(name, self.parameters[name], positive=name in family.positive)
            for name in family.parameters
        }
        if family.kinks and is_known(self):  # a spline may turn back between its knots
            times = np.geomspace(family.kinks[0], family.kinks[-1], 256)
            with jax.ensure_compile_time_eval():
                sound = np.all(np.asarray(self.log_density(times[:, None])) > -np.inf)
            if not sound:
                raise InputError(f"With these parameters, {family.name} has a negative hazard.")

    def _kinks(self, shift: Any = 0.0) -> list[Any]:
        return list(as_family(self.family).kinks)

    def _model(self) -> tuple[Any, ...]:
        return self.family, self.eta, *map(self.parameters.get, as_family(self.family).parameters)
