"""A hazard that is constant between given times."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.numerics.special import as_float, log
from jaxsurv.core.options import is_known
from jaxsurv.errors import InputError
from jaxsurv.populations.law import Law
from jaxsurv.populations.reporting import nan_where
from jaxsurv.populations.settings import by_subject, listed, settings


@settings
class PiecewiseExponential(Law):
    """The hazard is ``rates[0]`` until ``breaks[0]``, and so on; the last rate runs on.

    Covariates multiply it by exp(x beta). If the last rate is 0, some never die.

    >>> round(float(PiecewiseExponential([0.1, 0.5], breaks=[2]).log_survival(3)), 6)
    -0.7
    """

    rates: Sequence[Any]
    breaks: Sequence[Any] = ()

    def __post_init__(self) -> None:
        for name in ("rates", "breaks"):
            given = listed(name, getattr(self, name))
            vars(self)[name] = tuple(by_subject(name, a, positive=True, zero=True) for a in given)
        if len(self.rates) != len(self.breaks) + 1:
            raise InputError(
                f"There are {len(self.rates)} rates and {len(self.breaks)} breaks. Give the times "
                "at which the rate changes: one fewer than the rates, without 0."
            )
        if is_known(self.breaks) and any(np.any(a > b) for a, b in pairwise(self.breaks)):
            raise InputError(f"breaks must be in increasing order, not {list(self.breaks)}.")

    def _kinks(self, shift: Any = 0.0) -> list[Any]:
        return list(self.breaks)

    def _pieces(self) -> Iterator[tuple[Any, Any, Any]]:
        """Each piece's start, its rate, and the cumulative hazard at its start."""
        start, before = 0.0, 0.0
        for rate, end in zip(self.rates, self.breaks, strict=False):
            yield start, rate, before
            start, before = end, before + rate * (end - start)
        yield start, self.rates[-1], before

    def _checked(self, value: Array) -> Array:
        if is_known(self):
            return value
        gaps = [*self.rates, *(b - a for a, b in pairwise([0.0, *self.breaks]))]
        wrong = sum(~(jnp.asarray(gap) >= 0) for gap in gaps) > 0
        return nan_where(wrong, "a rate is negative, or the breaks are out of order", value)

    def log_survival(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        t = as_float(t)
        cumulative = jnp.where(jnp.isnan(t), t, 0.0)
        for start, rate, before in self._pieces():
            spent = jnp.where((t == jnp.inf) & (rate == 0), 0.0, t - start)
            cumulative = jnp.where(t > start, before + rate * spent, cumulative)
        return self._checked(-cumulative * jnp.exp(shift))

    def log_density(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        t = as_float(t)
        hazard = jnp.zeros_like(t)
        for start, rate, _ in self._pieces():
            hazard = jnp.where(t >= start, rate, hazard)
        value = log(jnp.where(hazard > 0, hazard, 1.0)) + shift + self.log_survival(t, shift)
        return self._checked(jnp.where(hazard > 0, value, -jnp.inf))

    def inverse_hazard(self, cumulative: Array, shift: ArrayLike = 0.0) -> Array:
        target = as_float(cumulative) / jnp.exp(shift)
        time = jnp.where(jnp.isnan(target), target, 0.0)
        for start, rate, before in self._pieces():
            within = start + (target - before) * (1 / jnp.where(rate > 0, rate, 1.0))
            time = jnp.where(target > before, jnp.where(rate > 0, within, jnp.inf), time)
        return self._checked(time)
