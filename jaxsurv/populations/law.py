"""What a distribution of lifetimes must offer, and how one from a family does it."""

from numbers import Integral
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.numerics.special import as_float, log
from jaxsurv.core.options import is_known
from jaxsurv.core.parametric.family import as_family, to_clock
from jaxsurv.core.parametric.prediction import draw, finite_clock
from jaxsurv.errors import InputError
from jaxsurv.populations.settings import by_subject


def standard_exponential(key: Array, n: int) -> Array:
    """n draws, none of them 0 or infinite."""
    if not isinstance(n, Integral) or int(n) < 1:
        raise InputError(f"The sample size n must be a positive int, not {n!r}.")
    uniform = jax.random.uniform(key, (n,))
    return -log(uniform + jnp.finfo(uniform.dtype).eps / 2)


class Law:
    """What every distribution offers. ``shift`` is added to its family's linear predictor.

    A parameter may be an array with a value for each subject, along the last axis.
    """

    _positive: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if name not in ("outside", "family", "parameters"):
                vars(self)[name] = by_subject(name, value, positive=name in self._positive)

    def _model(self) -> tuple[Any, ...]:
        """The family, the linear predictor, and the family's parameters."""
        raise NotImplementedError

    def _kinks(self, shift: Any = 0.0) -> list[Any]:
        """The times at which the hazard is not smooth."""
        return []

    def _landmarks(
        self, levels: Array, shift: ArrayLike = 0.0, until: ArrayLike = jnp.inf
    ) -> Array:
        """Times that show its scale, near where the cumulative hazard has those values.

        One that is later than ``until`` is of no interest, and may be given as infinite.
        """
        return self.inverse_hazard(levels, shift)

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
        """The time by which that share has died.

        It has the precision of ``probability``. But a plain number whose quantile would underflow
        or overflow in JAX's default float32 gives a NumPy float64.
        """
        time = self.inverse_hazard(-jnp.log1p(-as_float(probability)))
        if time.dtype == np.float64 or not is_known(time):
            return time
        shares, lost = np.asarray(probability, float), np.isin(time, (0, np.inf))
        if not np.any(lost & (shares > 0) & (shares < 1)):
            return time
        with jax.enable_x64(True):
            exact = np.asarray(self.inverse_hazard(-jnp.log1p(-shares)))
        return exact[()] if np.any(lost & ~np.isin(exact, (0, np.inf))) else time  # type: ignore[return-value]


def require_law(name: str, value: Any) -> None:
    """Raise unless ``value`` is one of these distributions."""
    if not isinstance(value, Law):
        raise InputError(f"{name} must be a distribution such as js.Weibull(2), not {value!r}.")
