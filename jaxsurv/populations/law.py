"""What a distribution of lifetimes must offer, and how one from a family does it.

Everything is drawn by inversion. If T has the cumulative hazard H, then H(T) is a standard
exponential. So a lifetime is ``inverse_hazard`` of a standard exponential draw.
"""

from __future__ import annotations

from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.numerics.special import as_float, log
from jaxsurv.core.options import is_known, whole_number
from jaxsurv.core.parametric.family import Family, as_family, to_clock
from jaxsurv.core.parametric.prediction import draw, finite_clock
from jaxsurv.errors import InputError
from jaxsurv.populations.settings import Parameter, by_subject, set_fields

# A member of a parametric family: the family, the linear predictor eta of a subject whose
# covariates are all 0, and then the family's own parameters in its order.
Model: TypeAlias = tuple[str | Family, Parameter, *tuple[Parameter, ...]]

# The fields of the named distributions that do not hold a number or an array.
_NOT_NUMBERS = ("outside", "family", "parameters")


def standard_exponential(key: Array, n: int) -> Array:
    """n draws from the exponential distribution of rate 1, none of them 0 or infinite."""
    uniform = jax.random.uniform(key, (whole_number("n", n),))
    # JAX's uniform numbers are multiples of eps from 0 to 1 - eps. Half a step avoids both ends.
    return -log(uniform + jnp.finfo(uniform.dtype).eps / 2)


class Law:
    """A distribution of lifetimes. Every truth is one, but ``CompetingRisks`` and ``MultiState``.

    A parameter may be an array with a value for each subject, which is matched with the last axis
    of the times. Covariates enter as ``shift``, which is x beta; each subclass says how that acts.

    A subclass that belongs to a parametric family defines ``_model``. Any other defines
    ``log_survival``, ``log_density`` and ``inverse_hazard``.
    """

    _positive: ClassVar[tuple[str, ...]] = ()  # the fields that must be above 0

    def __post_init__(self) -> None:
        checked = {
            name: by_subject(name, value, positive=name in self._positive)
            for name, value in vars(self).items()
            if name not in _NOT_NUMBERS
        }
        set_fields(self, **checked)

    def _model(self) -> Model:
        """Which member of which family this is."""
        raise NotImplementedError

    def _kinks(self, shift: ArrayLike = 0.0) -> list[ArrayLike]:
        """The times at which the hazard is not smooth. A quadrature must split there."""
        return []

    def _landmarks(
        self, levels: Array, shift: ArrayLike = 0.0, until: ArrayLike = jnp.inf
    ) -> Array:
        """Times that show the law's scale, near where its cumulative hazard reaches ``levels``.

        One that is later than ``until`` is of no interest, and may be given as infinite.
        """
        return self.inverse_hazard(levels, shift)

    def _from_family(
        self, function_name: str, t: ArrayLike, shift: ArrayLike, before_zero: float
    ) -> Array:
        """The family's function of that name, or ``before_zero`` at a time outside its support."""
        family_or_name, eta, *parameters = self._model()
        family = as_family(family_or_name)
        t = as_float(t)
        in_support = t if family.support == "real" else jnp.maximum(t, 0.0)
        clock = finite_clock(family, to_clock(family, in_support))
        too_early = t < in_support
        value = getattr(family, function_name)(clock, eta + shift, *parameters)
        return jnp.where(too_early, before_zero, value)

    def log_survival(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        """The logarithm of the survival function, which is minus the cumulative hazard.

        Args:
            t: Times, of any shape.
            shift: The covariates' effect x beta, which broadcasts with ``t``. The default is 0.

        Returns:
            ln P(T > t), in the shape that ``t``, ``shift`` and the parameters broadcast to.
        """
        return self._from_family("log_survival", t, shift, before_zero=0.0)

    def log_density(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        """The logarithm of the density.

        Args:
            t: Times, of any shape.
            shift: The covariates' effect x beta, which broadcasts with ``t``. The default is 0.

        Returns:
            ln f(t), in the shape that ``t``, ``shift`` and the parameters broadcast to.
        """
        return self._from_family("log_density", t, shift, before_zero=-jnp.inf)

    def inverse_hazard(self, cumulative: Array, shift: ArrayLike = 0.0) -> Array:
        """The time at which the cumulative hazard reaches a value.

        Args:
            cumulative: An array of cumulative hazards, each 0 or more.
            shift: The covariates' effect x beta, which broadcasts with them. The default is 0.

        Returns:
            A time for each value. It is infinite if the cumulative hazard never gets that far.
        """
        family, eta, *parameters = self._model()
        return draw(as_family(family), cumulative, eta + shift, *parameters)

    def survival(self, t: ArrayLike) -> Array:
        """The survival function of a subject whose covariates are all 0.

        Args:
            t: Times, of any shape.

        Returns:
            P(T > t), in the shape that ``t`` and the parameters broadcast to.
        """
        return jnp.exp(self.log_survival(t))

    def quantile(self, probability: ArrayLike) -> Array:
        """The time by which a given share has died, of subjects whose covariates are all 0.

        Args:
            probability: Shares from 0 to 1, of any shape. The median is at 0.5.

        Returns:
            A time for each share, which is infinite if so many never die. It has the precision of
            ``probability``. But a plain number whose quantile would underflow or overflow in JAX's
            default float32 gives a NumPy float64.
        """
        time = self.inverse_hazard(-jnp.log1p(-as_float(probability)))
        if time.dtype == np.float64 or not is_known(time):
            return time
        shares = np.asarray(probability, float)
        at_an_extreme = np.isin(time, (0, np.inf))
        if not np.any(at_an_extreme & (shares > 0) & (shares < 1)):
            return time
        with jax.enable_x64(True):
            in_float64 = np.asarray(self.inverse_hazard(-jnp.log1p(-shares)))
        # A time that is 0 or infinite in float64 too is truly so, as it is for the cured.
        if np.any(at_an_extreme & ~np.isin(in_float64, (0, np.inf))):
            return in_float64[()]  # type: ignore[return-value]
        return time


def require_law(name: str, value: object) -> Law:
    """``value`` if it is one of these distributions, and otherwise an error that names it."""
    if hasattr(value, "_why_not_a_law"):
        raise InputError(
            f"{name} must be a distribution such as js.Weibull(2). {value._why_not_a_law()}"
        )
    if not isinstance(value, Law):
        raise InputError(f"{name} must be a distribution such as js.Weibull(2), not {value!r}.")
    return value
