"""Censoring designs. Each is a set of cohorts with time limits, and perhaps random loss as well."""

import math
from collections.abc import Sequence
from dataclasses import field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.options import number
from jaxsurv.errors import InputError
from jaxsurv.populations.law import Law, require_law, standard_exponential
from jaxsurv.populations.settings import STATIC, settings, shares_of


class Cohorts(NamedTuple):
    """Cohort i is censored at the smaller of limits[i] and ``scale`` times a draw from ``loss``."""

    limits: Sequence[Any]
    shares: Sequence[Any]
    loss: Law | None = None
    scale: Any = 1.0


class Censoring:
    """What every design offers."""

    def cohorts(self) -> Cohorts:
        """The design in its general form."""
        raise NotImplementedError

    def stretched(self, factor: float) -> "Censoring":
        """The same design with every censoring time multiplied by ``factor``."""
        raise NotImplementedError

    def draw(self, key: Array, n: int) -> Array:
        """n censoring times."""
        raise NotImplementedError


@settings
class FixedTime(Censoring):
    """Everyone is followed until ``limit``."""

    limit: Any

    def __post_init__(self) -> None:
        vars(self)["limit"] = number("limit", self.limit, positive=True, infinite=True)

    def cohorts(self) -> Cohorts:
        return Cohorts([self.limit], [1.0])

    def stretched(self, factor: float) -> Censoring:
        return FixedTime(self.limit * factor)

    def draw(self, key: Array, n: int) -> Array:
        return jnp.full(n, self.limit)


@settings
class StaggeredEntry(Censoring):
    """Johnson's design: a share ``shares[i]`` enters with ``limits[i]`` left to run.

    Shares are equal by default. Each subject's cohort is drawn at random, which is the case that
    Theorem 1's W describes. With ``fixed_sizes`` the cohorts take their shares of n in order.
    """

    limits: Sequence[Any]
    shares: Any = None
    fixed_sizes: bool = field(default=False, metadata=STATIC)

    def __post_init__(self) -> None:
        if not hasattr(self.limits, "__len__") or len(self.limits) == 0:
            raise InputError(f"limits must list at least one time, not {self.limits!r}.")
        limits = tuple(number("limits", a, positive=True, infinite=True) for a in self.limits)
        shares = shares_of("shares", self.shares, len(limits), "limits")
        vars(self).update(limits=limits, shares=shares)

    def cohorts(self) -> Cohorts:
        return Cohorts(self.limits, self.shares)

    def stretched(self, factor: float) -> Censoring:
        return replace(self, limits=[limit * factor for limit in self.limits])  # type: ignore

    def draw(self, key: Array, n: int) -> Array:
        place = (jnp.arange(n) + 0.5) / n if self.fixed_sizes else jax.random.uniform(key, (n,))
        times, passed = jnp.full(n, self.limits[0]), 0.0
        for share, limit in zip(self.shares, self.limits[1:], strict=False):
            passed = passed + share
            times = jnp.where(place >= passed, limit, times)
        return times


@settings
class RandomCensoring(Censoring):
    """Censoring at ``scale`` times a draw from ``distribution``, or at ``limit`` if sooner."""

    distribution: Law
    limit: Any = math.inf
    scale: Any = 1.0

    def __post_init__(self) -> None:
        require_law("distribution", self.distribution)
        vars(self)["limit"] = number("limit", self.limit, positive=True, infinite=True)
        vars(self)["scale"] = number("scale", self.scale, positive=True)

    def cohorts(self) -> Cohorts:
        return Cohorts([self.limit], [1.0], self.distribution, self.scale)

    def stretched(self, factor: float) -> Censoring:
        return RandomCensoring(self.distribution, self.limit * factor, self.scale * factor)

    def draw(self, key: Array, n: int) -> Array:
        times = self.scale * self.distribution.inverse_hazard(standard_exponential(key, n))
        return jnp.minimum(times, self.limit)


def as_design(censoring: Any) -> Censoring:
    """None means no censoring."""
    if censoring is None:
        return FixedTime(math.inf)
    if not isinstance(censoring, Censoring):
        raise InputError(
            "censoring must be None, js.FixedTime(...), js.Accrual(...), js.StaggeredEntry(...) or "
            f"js.RandomCensoring(...), not {censoring!r}."
        )
    return censoring
