"""A population of several kinds, some of whom may be cured."""

from __future__ import annotations

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.numerics.special import as_float, log, log1p
from jaxsurv.core.options import Scalar, is_known
from jaxsurv.core.parametric.family import as_family
from jaxsurv.errors import InputError
from jaxsurv.populations.inversion import invert
from jaxsurv.populations.law import Law, require_law
from jaxsurv.populations.reporting import nan_where
from jaxsurv.populations.settings import (
    SHARES_TOLERANCE,
    Parameter,
    by_subject,
    checked_shares,
    listed,
    set_fields,
    settings,
)


def _log(value: Array) -> Array:
    """The logarithm, with a slope of 0 at 0."""
    return jnp.where(value == 0, -jnp.inf, log(jnp.where(value == 0, 1.0, value)))


def _may_be_negative(truth: Law) -> bool:
    """Whether it is a ``Distribution`` from a family on the whole line, such as the normal."""
    family = getattr(truth, "family", None)
    return family is not None and as_family(family).support == "real"


@settings
class Mixture(Law):
    """Some never die, and the rest are of several kinds: S = cure + (1 - cure) sum shares[k] S_k.

    Covariates act within each truth, as they would on it alone, and do not change the shares.

    Args:
        truths: The distribution S_k of each kind, in a list, or one distribution. If there are
            several, their lifetimes must be positive.
        shares: Each kind's share of those who are not cured. They add up to 1, and are equal by
            default.
        cure: The share whose lifetime is infinite, which is below 1 and by default 0. For a cure
            that depends on covariates, give an array (n,) with a chance for each subject.

    >>> import jaxsurv as js
    >>> round(float(Mixture(js.Weibull(2), cure=0.3).survival(100)), 6)
    0.3
    """

    truths: Law | Sequence[Law]
    shares: Sequence[Scalar] | None = None
    cure: Parameter = 0.0

    def __post_init__(self) -> None:
        truths = (self.truths,) if isinstance(self.truths, Law) else listed("truths", self.truths)
        if not truths:
            raise InputError("truths must list at least one distribution, such as js.Weibull(2).")
        for truth in truths:
            require_law("Each of truths", truth)
            # Several truths are inverted together by a search, which looks at positive times only.
            if len(truths) > 1 and _may_be_negative(truth):
                raise InputError(f"A mixture's lifetimes must be positive, unlike {truth}'s.")
        cure = by_subject("cure", self.cure, positive=True, zero=True)
        if is_known(cure) and np.any(cure >= 1):
            raise InputError(f"cure must be a share below 1, such as 0.3, not {np.max(cure)}.")
        shares = checked_shares(self.shares, len(truths), "truths")
        set_fields(self, truths=truths, shares=shares, cure=cure)

    @property
    def _kinds(self) -> Sequence[Law]:
        assert not isinstance(self.truths, Law)  # the constructor has put a lone one in a tuple
        return self.truths

    def _kinks(self, shift: ArrayLike = 0.0) -> list[ArrayLike]:
        return [time for truth in self._kinds for time in truth._kinks(shift)]

    def _over_uncured(self, values: Sequence[Array]) -> Array:
        """(1 - cure) sum shares[k] values[k], or NaN if traced shares are not proportions."""
        assert self.shares is not None  # the constructor has filled in the default
        shares = jnp.stack(self.shares)
        invalid = (self.cure < 0) | (self.cure > 1) | jnp.any(shares < 0)
        invalid |= jnp.abs(jnp.sum(shares) - 1) > SHARES_TOLERANCE
        total = (1 - self.cure) * sum(shares[k] * value for k, value in enumerate(values))
        return nan_where(invalid, "a mixture's shares or its cure are not proportions", total)

    def log_survival(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        log_survivals = [truth.log_survival(t, shift) for truth in self._kinds]
        dead = self._over_uncured([-jnp.expm1(value) for value in log_survivals])
        alive = jnp.add(self.cure, self._over_uncured([jnp.exp(value) for value in log_survivals]))
        # The two add up to 1, and the smaller one has the more accurate digits.
        return jnp.where(dead < 0.5, log1p(-jnp.minimum(dead, 0.5)), _log(alive))

    def log_density(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        densities = [jnp.exp(truth.log_density(t, shift)) for truth in self._kinds]
        return _log(self._over_uncured(densities))

    def inverse_hazard(self, cumulative: Array, shift: ArrayLike = 0.0) -> Array:
        cumulative = as_float(cumulative)
        # This is 1 - cure, with the check of traced shares.
        uncured = self._over_uncured([jnp.ones_like(cumulative)] * len(self._kinds))
        # The shares of the uncured who are dead, and who are alive, at the time that is sought.
        dead = -jnp.expm1(-cumulative) / uncured
        alive = (jnp.exp(-cumulative) - self.cure) / uncured
        cured = alive <= 0
        if len(self._kinds) > 1:
            # The cured get a target of 0, which is found at once and does not prolong the search.
            time = invert(self, jnp.where(cured, 0.0, cumulative), shift)
        else:
            log_alive = jnp.where(
                dead < 0.5, log1p(-jnp.minimum(dead, 0.5)), log(jnp.where(cured, 0.5, alive))
            )
            time = self._kinds[0].inverse_hazard(-log_alive, shift)
        return jnp.where(cured, jnp.inf, time)
