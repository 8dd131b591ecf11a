"""Censoring designs. Each is a set of cohorts with time limits, and perhaps random loss as well.

``Accrual``, the design of a trial with a calendar, has a file of its own.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.options import Scalar, number
from jaxsurv.errors import InputError
from jaxsurv.populations.law import Law, require_law, standard_exponential
from jaxsurv.populations.settings import STATIC, checked_shares, set_fields, settings


class Cohorts(NamedTuple):
    """The one form of every design that the integrals work with.

    A share ``shares[i]`` of the subjects is in cohort i. They are censored at ``limits[i]``, or at
    ``scale`` times a draw from ``loss`` if that is sooner.
    """

    limits: Sequence[Scalar]
    shares: Sequence[Scalar]
    loss: Law | None = None
    scale: Scalar = 1.0


class Censoring:
    """A design: the distribution of a censoring time C, which is independent of the lifetime."""

    def cohorts(self) -> Cohorts:
        """The design in the general form that the integrals work with.

        Returns:
            Each cohort's limit of follow-up and share of the subjects, and any random loss.
        """
        raise NotImplementedError

    def stretched(self, factor: float) -> Censoring:
        """Lengthen or shorten follow-up.

        Args:
            factor: A positive number, by which every censoring time is multiplied.

        Returns:
            A new design of the same kind.
        """
        raise NotImplementedError

    def draw(self, key: Array, n: int) -> Array:
        """Draw censoring times.

        Args:
            key: A JAX random key.
            n: The number of subjects.

        Returns:
            The times, of shape (n,). One who is never censored has an infinite time.
        """
        raise NotImplementedError


@settings
class FixedTime(Censoring):
    """Everyone is followed for the same time: C = limit. This is Type I censoring.

    Args:
        limit: The length of follow-up, which is positive and may be infinite.
    """

    limit: Scalar

    def __post_init__(self) -> None:
        set_fields(self, limit=number("limit", self.limit, positive=True, infinite=True))

    def cohorts(self) -> Cohorts:
        return Cohorts([self.limit], [1.0])

    def stretched(self, factor: float) -> Censoring:
        return FixedTime(self.limit * factor)

    def draw(self, key: Array, n: int) -> Array:
        return jnp.full(n, self.limit)


@settings
class StaggeredEntry(Censoring):
    """Johnson's design of cohorts that enter at different times: P(C = limits[i]) = shares[i].

    Args:
        limits: For each cohort, the time that the study has left to run when it enters. Each is
            positive, and may be infinite.
        shares: Each cohort's share of the subjects. They add up to 1, and are equal by default.
        fixed_sizes: By default each subject's cohort is drawn at random, which is the case that
            Theorem 1's W describes. If true, the cohorts take their shares of the n subjects in
            order, and nothing is random.
    """

    limits: Sequence[Scalar]
    shares: Sequence[Scalar] | None = None
    fixed_sizes: bool = field(default=False, metadata=STATIC)

    def __post_init__(self) -> None:
        if not hasattr(self.limits, "__len__") or len(self.limits) == 0:
            raise InputError(f"limits must list at least one time, not {self.limits!r}.")
        limits = tuple(number("limits", time, positive=True, infinite=True) for time in self.limits)
        set_fields(self, limits=limits, shares=checked_shares(self.shares, len(limits), "limits"))

    def cohorts(self) -> Cohorts:
        assert self.shares is not None  # the constructor has filled in the default
        return Cohorts(self.limits, self.shares)

    def stretched(self, factor: float) -> Censoring:
        limits = [limit * factor for limit in self.limits]
        return StaggeredEntry(limits, self.shares, self.fixed_sizes)

    def draw(self, key: Array, n: int) -> Array:
        # The cohorts divide the interval from 0 to 1 by their shares. Each subject has a place on
        # it, and belongs to the last cohort that starts at or before that place.
        place = (jnp.arange(n) + 0.5) / n if self.fixed_sizes else jax.random.uniform(key, (n,))
        times = jnp.full(n, self.limits[0])
        cohort_start: Scalar = 0.0
        for previous_share, limit in zip(self.cohorts().shares[:-1], self.limits[1:], strict=True):
            cohort_start = cohort_start + previous_share
            times = jnp.where(place >= cohort_start, limit, times)
        return times


@settings
class RandomCensoring(Censoring):
    """Each subject is censored at a random time: C = min(scale * L, limit).

    Args:
        distribution: The distribution of L, such as ``js.Exponential(0.1)`` or
            ``js.Uniform(2, 5)``. Covariates do not act on it.
        limit: The longest follow-up. By default there is none.
        scale: A positive factor on L, by default 1. ``js.calibrate`` sets it.
    """

    distribution: Law
    limit: Scalar = math.inf
    scale: Scalar = 1.0

    def __post_init__(self) -> None:
        require_law("distribution", self.distribution)
        set_fields(
            self,
            limit=number("limit", self.limit, positive=True, infinite=True),
            scale=number("scale", self.scale, positive=True),
        )

    def cohorts(self) -> Cohorts:
        return Cohorts([self.limit], [1.0], self.distribution, self.scale)

    def stretched(self, factor: float) -> Censoring:
        return RandomCensoring(self.distribution, self.limit * factor, self.scale * factor)

    def draw(self, key: Array, n: int) -> Array:
        times = self.scale * self.distribution.inverse_hazard(standard_exponential(key, n))
        return jnp.minimum(times, self.limit)


def as_design(design: object) -> Censoring:
    """What the user gave as a design, checked. None means that no one is censored."""
    if design is None:
        return FixedTime(math.inf)
    if not isinstance(design, Censoring):
        raise InputError(
            "The design must be None, js.FixedTime(...), js.Accrual(...), js.StaggeredEntry(...) "
            f"or js.RandomCensoring(...), not {design!r}."
        )
    return design
