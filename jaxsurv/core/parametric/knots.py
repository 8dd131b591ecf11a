"""Knots and breaks: given as times, or put at quantiles of the deaths."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from numbers import Integral, Real
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.scans import argsort_times, count_until, take
from jaxsurv.core.parametric.family import Family, made_from
from jaxsurv.errors import InputError

_MOST_KNOTS = 20


def death_quantiles(
    values: Array, event: Array, weight: Array, shares: Sequence[float]
) -> list[Array]:
    """Of the deaths, as R's default gives them if weights count repeated rows."""
    counted = event & (weight > 0)
    order = argsort_times(jnp.where(counted, values, jnp.finfo(values.dtype).max))
    unit = jnp.minimum(jnp.min(jnp.where(counted, weight, 1.0)), 1.0)
    ranks = running_sum(take(jnp.where(counted, weight, 0.0), order)) / unit
    place = (ranks[-1] - 1) * jnp.array(shares, values.dtype)
    whole, last = jnp.floor(place), jnp.maximum(jnp.sum(counted, dtype=jnp.int32) - 1, 0)
    low, high = (
        take(values, take(order, jnp.minimum(count_until(ranks, at), last)))
        for at in (whole, whole + 1)
    )
    return list(lax.stop_gradient(low + (place - whole) * (high - low)))


def checked_times(name: str, given: Any, least: int) -> tuple[float, ...]:
    """At least so many, in increasing order."""
    listed = hasattr(given, "__iter__") and not isinstance(given, str)
    times: list[Any] = list(given) if listed else [None]
    sound = all(isinstance(t, Real) for t in times) and least <= len(times) <= _MOST_KNOTS + 2
    if not sound or not all(a < b for a, b in pairwise([0, *times, math.inf])):
        raise InputError(
            f"{name} must be a count up to {_MOST_KNOTS}, or a list of {least} or more finite "
            f"times above 0, in increasing order, not {given!r}. "
            "If they came from the data, ask for fewer."
        )
    return tuple(float(t) for t in times)


def is_count(given: Any) -> bool:
    """Whether it says how many there are, and not where."""
    return isinstance(given, Integral) and 0 <= int(given) <= _MOST_KNOTS


def learning(
    example: Family, name: str, find: Any, at: Callable[[Any], Family], named: Any
) -> Family:
    """One that takes its knots from the data: traced ones go to ``at``, others to ``named``."""
    return made_from(
        example,
        name,
        find=find,
        learn=lambda knots: (at if isinstance(knots[0], jax.Array) else named)(knots),
    )
