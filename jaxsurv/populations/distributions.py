"""The named distributions of lifetimes.

Most are members of a built-in family, and only translate their usual parameters into that family's.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import field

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
from jaxsurv.populations.law import Law, Model
from jaxsurv.populations.settings import STATIC, Parameter, by_subject, set_fields, settings

_CHECKED_TIMES = 256  # between a spline's first and last knots, in the search for a negative hazard


@settings
class Exponential(Law):
    """A constant hazard: h(t) = rate, and S(t) = exp(-rate t).

    Covariates multiply the hazard by exp(x beta).

    Args:
        rate: The hazard, which is 1 over the mean lifetime. It is a positive number, by default 1,
            or an array (n,) with one for each subject.
    """

    rate: Parameter = 1.0
    _positive = ("rate",)

    def _model(self) -> Model:
        return "exponential", jnp.log(self.rate)


@settings
class Gompertz(Law):
    """A hazard that grows or decays exponentially: h(t) = rate exp(alpha t).

    Covariates multiply the hazard by exp(x beta). Each argument is a number, or an array (n,) with
    one for each subject.

    Args:
        rate: The hazard at time 0, which is positive.
        alpha: The growth of the log hazard in a unit of time. If it is negative, a share
            exp(rate / alpha) never dies, and those lifetimes are infinite.
    """

    rate: Parameter
    alpha: Parameter
    _positive = ("rate",)

    def _model(self) -> Model:
        return "gompertz", jnp.log(self.rate), self.alpha


@settings
class Weibull(Law):
    """Weibull's distribution as an accelerated failure time: S(t) = exp(-(t / scale)^shape).

    Covariates multiply the time by exp(x beta); for hazard ratios, use ``WeibullPH``. Each argument
    is a positive number, or an array (n,) with one for each subject.

    Args:
        shape: The hazard rises if this is above 1, and falls if it is below.
        scale: The time by which 1 - 1/e, or 63%, have died. The default is 1.
    """

    shape: Parameter
    scale: Parameter = 1.0
    _positive = ("shape", "scale")

    def _model(self) -> Model:
        return "weibull", jnp.log(self.scale), 1 / self.shape


@settings
class WeibullPH(Law):
    """Weibull's distribution with proportional hazards: S(t) = exp(-rate t^shape).

    The hazard is h(t) = rate shape t^(shape - 1), and covariates multiply it by exp(x beta). Each
    argument is a positive number, or an array (n,) with one for each subject.

    Args:
        shape: The hazard rises if this is above 1, and falls if it is below.
        rate: The cumulative hazard at time 1. The default is 1.
    """

    shape: Parameter
    rate: Parameter = 1.0
    _positive = ("shape", "rate")

    def _model(self) -> Model:
        return "weibull_ph", jnp.log(self.rate), self.shape


@settings
class LogLogistic(Law):
    """The log-logistic distribution: S(t) = 1 / (1 + (t / scale)^shape).

    Covariates multiply the time by exp(x beta). Each argument is a positive number, or an array
    (n,) with one for each subject.

    Args:
        shape: If this is above 1, the hazard rises to a peak and then falls. Otherwise it falls.
        scale: The median. The default is 1.
    """

    shape: Parameter
    scale: Parameter = 1.0
    _positive = ("shape", "scale")

    def _model(self) -> Model:
        return "loglogistic", jnp.log(self.scale), 1 / self.shape


@settings
class LogNormal(Law):
    """ln T is normal: S(t) = 1 - Phi((ln t - mu) / sigma).

    Covariates add x beta to mu, and so multiply the time by exp(x beta). Each argument is a number,
    or an array (n,) with one for each subject.

    Args:
        mu: The mean of ln T. The default is 0.
        sigma: The standard deviation of ln T, which is positive. The default is 1.
    """

    mu: Parameter = 0.0
    sigma: Parameter = 1.0
    _positive = ("sigma",)

    def _model(self) -> Model:
        return "lognormal", self.mu, self.sigma


@settings
class BoxCoxNormal(Law):
    """Box and Cox's transform of T is normal: (T^lam - 1) / lam = mu + sigma Z.

    Covariates add x beta to mu. Each of the three parameters is a number, or an array (n,) with
    one for each subject.

    Args:
        lam: The power of the transform. With 0 the transform is ln T, and T is lognormal.
        mu: The mean of the normal. The default is 0.
        sigma: Its standard deviation, which is positive. The default is 1.
        outside: Unless lam is 0, the transform never passes -1 / lam, but some of the normal does.
            With "truncate", the default, that part is cut off and the rest rescaled, so the
            Box-Cox model is only nearly true. With "keep" it gives lifetimes of 0 (lam > 0) or
            infinity (lam < 0), and the model is exactly true.
    """

    lam: Parameter
    mu: Parameter = 0.0
    sigma: Parameter = 1.0
    outside: str = field(default="truncate", metadata=STATIC)
    _positive = ("sigma",)

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("rule for `outside`", self.outside, ["truncate", "keep"])

    def _model(self) -> Model:
        return "boxcox", self.mu, self.lam, self.sigma

    def _truncation(self, shift: ArrayLike) -> tuple[Array, Array]:
        """The sign of lam, and the logarithm of the normal's mass that is kept.

        Z is cut off below if lam > 0, and above if lam < 0. So sign * Z is always cut off below,
        and one formula in its upper tail serves both cases.
        """
        sign = jnp.where(self.lam < 0, -1.0, 1.0)
        nonzero_lam = jnp.where(self.lam == 0, 1.0, self.lam)
        edge = sign * (-1 / nonzero_lam - self.mu - shift) / self.sigma
        return sign, jnp.where(self.lam == 0, 0.0, normal_log_survival(edge))

    def log_survival(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        if self.outside == "keep":
            return super().log_survival(t, shift)
        sign, log_kept = self._truncation(shift)
        log_time = finite_clock(BOXCOX, log(jnp.maximum(as_float(t), 0.0)))
        z = boxcox_residual(log_time, self.mu + shift, self.lam, self.sigma)  # type: ignore[arg-type]
        log_tail = jnp.minimum(normal_log_survival(sign * z) - log_kept, 0.0)
        # If lam < 0, the upper tail of sign * Z holds the dead and not the living.
        return jnp.where(sign < 0, log1mexp(log_tail), log_tail)

    def log_density(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        untruncated = super().log_density(t, shift)
        if self.outside == "keep":
            return untruncated
        _, log_kept = self._truncation(shift)
        return untruncated - log_kept

    def inverse_hazard(self, cumulative: Array, shift: ArrayLike = 0.0) -> Array:
        if self.outside == "keep":
            return super().inverse_hazard(cumulative, shift)
        sign, log_kept = self._truncation(shift)
        log_tail = log_kept + jnp.where(sign < 0, log1mexp(-cumulative), -cumulative)
        z = sign * normal_inverse_log_survival(log_tail)
        return jnp.exp(inverse_exprel(self.mu + shift + self.sigma * z, self.lam))  # type: ignore[arg-type]


@settings
class Uniform(Law):
    """Uniform between two times: S(t) = (high - t) / (high - low) there.

    Steady accrual gives such censoring times. Covariates add x beta to the time. Each argument is a
    number, or an array (n,) with one for each subject.

    Args:
        low: The least time.
        high: The greatest time, which is above ``low``.
    """

    low: Parameter
    high: Parameter

    def __post_init__(self) -> None:
        super().__post_init__()
        by_subject("high - low", self.high - self.low, positive=True)

    def _kinks(self, shift: ArrayLike = 0.0) -> list[ArrayLike]:
        return [self.low + shift, self.high + shift]

    def log_survival(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        dead = jnp.maximum((as_float(t) - shift - self.low) / (self.high - self.low), 0)
        # The inner where keeps the derivative finite once all are dead.
        return jnp.where(dead >= 1, -jnp.inf, jnp.log1p(-jnp.where(dead >= 1, 0.0, dead)))

    def log_density(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        inside = (as_float(t) - shift >= self.low) & (as_float(t) - shift <= self.high)
        return jnp.where(inside, -jnp.log(self.high - self.low), -jnp.inf)

    def inverse_hazard(self, cumulative: Array, shift: ArrayLike = 0.0) -> Array:
        return jnp.subtract(self.low + shift, (self.high - self.low) * jnp.expm1(-cumulative))


@settings
class Distribution(Law):
    """A member of any family: ln S(t) is the family's, at the linear predictor eta + x beta.

    So covariates act just as they do when that family is fitted. ``eta`` and each parameter is a
    number, or an array (n,) with one for each subject.

    Args:
        family: A built-in family's name, or a ``Family``. One with knots needs them as times.
        eta: The linear predictor when the covariates are 0, which a fit calls the intercept. The
            default is 0.
        parameters: A value for each of the family's own parameters, by name. It may be left out if
            the family has none.

    >>> round(float(Distribution("normal", eta=10, parameters={"sigma": 2}).quantile(0.975)), 2)
    13.92
    """

    family: str | Family = field(metadata=STATIC)
    eta: Parameter = 0.0
    parameters: Mapping[str, Parameter] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        family = as_family(self.family)
        if family.learn is not None:
            raise InputError(f"A truth from {family.name} needs its knots as times.")
        if set(self.parameters) != set(family.parameters):
            raise InputError(f"parameters must give exactly {list(family.parameters)}.")
        checked = {
            name: by_subject(name, self.parameters[name], positive=name in family.positive)
            for name in family.parameters
        }
        set_fields(self, parameters=checked)
        if family.kinks and is_known(self):
            self._require_positive_hazard(family)

    def _require_positive_hazard(self, family: Family) -> None:
        """A spline for the cumulative hazard may turn back between its knots."""
        times = np.geomspace(family.kinks[0], family.kinks[-1], _CHECKED_TIMES)
        with jax.ensure_compile_time_eval():  # the truth may be made inside a traced trial
            log_density = np.asarray(self.log_density(times[:, None]))
        if not np.all(log_density > -np.inf):
            raise InputError(f"With these parameters, {family.name} has a negative hazard.")

    def _kinks(self, shift: ArrayLike = 0.0) -> list[ArrayLike]:
        return list(as_family(self.family).kinks)

    def _model(self) -> Model:
        in_order = [self.parameters[name] for name in as_family(self.family).parameters]
        return self.family, self.eta, *in_order
