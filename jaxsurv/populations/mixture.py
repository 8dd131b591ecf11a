"""A population of several kinds, some of whom may be cured."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.numerics.special import as_float, log, log1p
from jaxsurv.core.options import is_known
from jaxsurv.core.parametric.family import as_family
from jaxsurv.errors import InputError
from jaxsurv.populations.inversion import invert
from jaxsurv.populations.law import Law, require_law
from jaxsurv.populations.reporting import nan_where
from jaxsurv.populations.settings import by_subject, listed, settings, shares_of


def _log(value: Array) -> Array:
    """The logarithm, with a slope of 0 at 0."""
    return jnp.where(value == 0, -jnp.inf, log(jnp.where(value == 0, 1.0, value)))


@settings
class Mixture(Law):
    """A share ``cure`` never dies. The rest follow ``truths``, in those ``shares``.

    S = cure + (1 - cure) sum shares[k] S_k. Covariates act within each truth. For a cure that
    depends on them, give ``cure`` for each subject.

    >>> import jaxsurv as js
    >>> round(float(Mixture(js.Weibull(2), cure=0.3).survival(100)), 6)
    0.3
    """

    truths: Any
    shares: Sequence[Any] | None = None
    cure: Any = 0.0

    def __post_init__(self) -> None:
        truths = (self.truths,) if isinstance(self.truths, Law) else listed("truths", self.truths)
        for truth in truths or [None]:
            require_law("Each of truths", truth)
            if len(truths) > 1 and as_family(getattr(truth, "family", "weibull")).support == "real":
                raise InputError(f"A mixture's lifetimes must be positive, unlike {truth}'s.")
        cure = by_subject("cure", self.cure, positive=True, zero=True)
        if is_known(cure) and np.any(cure >= 1):
            raise InputError(f"cure must be a share below 1, such as 0.3, not {np.max(cure)}.")
        shares = shares_of("shares", self.shares, len(truths), "truths")
        vars(self).update(truths=truths, shares=shares, cure=cure)

    def _kinks(self, shift: Any = 0.0) -> list[Any]:
        return [time for truth in self.truths for time in truth._kinks(shift)]

    def _uncured(self, values: Sequence[Array]) -> Array:
        shares = jnp.stack(self.shares)  # type: ignore[arg-type]
        wrong = (self.cure < 0) | (self.cure > 1) | jnp.any(shares < 0)
        wrong |= jnp.abs(jnp.sum(shares) - 1) > 1e-6
        total = (1 - self.cure) * sum(shares[k] * value for k, value in enumerate(values))
        return nan_where(wrong, "a mixture's shares or its cure are not proportions", total)

    def log_survival(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        each = [truth.log_survival(t, shift) for truth in self.truths]
        dead = self._uncured([-jnp.expm1(value) for value in each])
        alive = self.cure + self._uncured([jnp.exp(value) for value in each])
        return jnp.where(dead < 0.5, log1p(-jnp.minimum(dead, 0.5)), _log(alive))

    def log_density(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        return _log(self._uncured([jnp.exp(truth.log_density(t, shift)) for truth in self.truths]))

    def inverse_hazard(self, cumulative: Array, shift: ArrayLike = 0.0) -> Array:
        cumulative = as_float(cumulative)
        uncured = self._uncured([jnp.ones_like(cumulative)] * len(self.truths))
        dead = -jnp.expm1(-cumulative) / uncured
        alive = (jnp.exp(-cumulative) - self.cure) / uncured
        cured = alive <= 0
        if len(self.truths) > 1:
            time = invert(self, jnp.where(cured, 0.0, cumulative), shift)
        else:
            within = jnp.where(
                dead < 0.5, log1p(-jnp.minimum(dead, 0.5)), log(jnp.where(cured, 0.5, alive))
            )
            time = self.truths[0].inverse_hazard(-within, shift)
        return jnp.where(cured, jnp.inf, time)
