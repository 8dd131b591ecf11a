"""A hazard that is constant between given times."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.numerics.special import as_float, log
from jaxsurv.core.options import is_known
from jaxsurv.errors import InputError
from jaxsurv.populations.law import Law
from jaxsurv.populations.reporting import nan_where
from jaxsurv.populations.settings import Parameter, by_subject, listed, set_fields, settings


class _Piece(NamedTuple):
    """A stretch of time with one rate."""

    start: Parameter
    rate: Parameter
    before: Parameter  # the cumulative hazard at its start


def _not_negative(name: str, values: object) -> tuple[Parameter, ...]:
    items = listed(name, values)
    return tuple(by_subject(name, item, positive=True, zero=True) for item in items)


@settings
class PiecewiseExponential(Law):
    """A hazard in steps: h(t) = rates[k] from breaks[k - 1] until breaks[k].

    The first rate starts at time 0, and the last runs on for ever. Covariates multiply the hazard
    by exp(x beta). Each rate or break is a number, or an array (n,) with one for each subject.

    Args:
        rates: The hazard in each piece, 0 or more. If the last is 0, some never die.
        breaks: The times at which the rate changes, in increasing order and without 0. There is
            one fewer than there are rates, and by default none.

    >>> round(float(PiecewiseExponential([0.1, 0.5], breaks=[2]).log_survival(3)), 6)
    -0.7
    """

    rates: Sequence[Parameter]
    breaks: Sequence[Parameter] = ()

    def __post_init__(self) -> None:
        set_fields(
            self,
            rates=_not_negative("rates", self.rates),
            breaks=_not_negative("breaks", self.breaks),
        )
        if len(self.rates) != len(self.breaks) + 1:
            raise InputError(
                f"There are {len(self.rates)} rates and {len(self.breaks)} breaks. Give the times "
                "at which the rate changes: one fewer than the rates, without 0."
            )
        if is_known(self.breaks) and any(np.any(a > b) for a, b in pairwise(self.breaks)):
            raise InputError(f"breaks must be in increasing order, not {list(self.breaks)}.")

    def _kinks(self, shift: ArrayLike = 0.0) -> list[ArrayLike]:
        return list(self.breaks)

    def _pieces(self) -> Iterator[_Piece]:
        """The pieces in order of time, so that in a loop the last one to apply has its way."""
        start: Parameter = 0.0
        before: Parameter = 0.0
        for rate, end in zip(self.rates[:-1], self.breaks, strict=True):
            yield _Piece(start, rate, before)
            before = before + rate * (end - start)
            start = end
        yield _Piece(start, self.rates[-1], before)

    def _nan_if_invalid(self, value: Array) -> Array:
        """Make the constructor's checks for traced rates and breaks, which it had to pass."""
        if is_known(self):
            return value
        widths = [end - start for start, end in pairwise([0.0, *self.breaks])]
        faults = sum(~(jnp.asarray(amount) >= 0) for amount in [*self.rates, *widths])
        return nan_where(faults > 0, "a rate is negative, or the breaks are out of order", value)

    def log_survival(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        t = as_float(t)
        cumulative = jnp.where(jnp.isnan(t), t, 0.0)  # a NaN is in no piece, and must stay NaN
        for start, rate, before in self._pieces():
            # An endless time at the rate 0 adds nothing, but their product would be NaN.
            exposure = jnp.where((t == jnp.inf) & (rate == 0), 0.0, t - start)
            cumulative = jnp.where(t > start, before + rate * exposure, cumulative)
        return self._nan_if_invalid(-cumulative * jnp.exp(shift))

    def log_density(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        t = as_float(t)
        hazard = jnp.zeros_like(t)
        for piece in self._pieces():
            hazard = jnp.where(t >= piece.start, piece.rate, hazard)
        value = log(jnp.where(hazard > 0, hazard, 1.0)) + shift + self.log_survival(t, shift)
        return self._nan_if_invalid(jnp.where(hazard > 0, value, -jnp.inf))

    def inverse_hazard(self, cumulative: Array, shift: ArrayLike = 0.0) -> Array:
        target = as_float(cumulative) / jnp.exp(shift)
        time = jnp.where(jnp.isnan(target), target, 0.0)
        for start, rate, before in self._pieces():
            in_piece = start + (target - before) * (1 / jnp.where(rate > 0, rate, 1.0))
            # A piece with the rate 0 never reaches the target, though a later one may.
            time = jnp.where(target > before, jnp.where(rate > 0, in_piece, jnp.inf), time)
        return self._nan_if_invalid(time)
