"""Knots and breaks: given as times, or put at quantiles of the deaths."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from numbers import Integral
from typing import TypeAlias, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.scans import argsort_times, count_until, take
from jaxsurv.core.options import known_number, whole_number
from jaxsurv.core.parametric.family import Family, FindKnots, WithKnots, made_from
from jaxsurv.errors import InputError

MOST_KNOTS = 20  # A list may hold two more, for a spline's boundaries.

# Knots on a family's clock. They are arrays where JAX traces the data that they come from.
Knots: TypeAlias = Sequence[float | Array]


def death_quantiles(
    values: Array, event: Array, weight: Array, shares: Sequence[float]
) -> list[Array]:
    """The quantiles of the deaths' ``values`` at these ``shares``.

    They interpolate between order statistics, as R's default does, with a weight counting as that
    many repeated rows. If a weight is below 1, the lightest death counts as one row.
    """
    died = event & (weight > 0)
    order = argsort_times(jnp.where(died, values, jnp.finfo(values.dtype).max))  # Deaths go first.
    one_row = jnp.minimum(jnp.min(jnp.where(died, weight, 1.0)), 1.0)
    rows_so_far = running_sum(take(jnp.where(died, weight, 0.0), order)) / one_row
    rank = (rows_so_far[-1] - 1) * jnp.array(shares, values.dtype)  # It counts from 0.
    whole_rank = jnp.floor(rank)
    last_death = jnp.maximum(jnp.sum(died, dtype=jnp.int32) - 1, 0)

    def order_statistic(rank: Array) -> Array:
        position = jnp.minimum(count_until(rows_so_far, rank), last_death)
        return take(values, take(order, position))

    low, high = map(order_statistic, (whole_rank, whole_rank + 1))
    # Once they are chosen the knots are part of the model, so no derivative passes through them.
    return list(lax.stop_gradient(low + (rank - whole_rank) * (high - low)))


def is_count(knots: object) -> TypeGuard[int]:
    """Whether the user says how many knots there are, and not where they are.

    Only an integer does. A float such as 5.0 may well be meant as a time, so it is never a count.
    """
    return isinstance(knots, Integral)


def checked_count(name: str, count: int, least: int) -> int:
    """The number of knots that the argument ``name`` asks for."""
    return whole_number(name, count, least=least, most=MOST_KNOTS)


def checked_times(name: str, knots: object, least: int) -> tuple[float, ...]:
    """The times that the argument ``name`` lists: at least ``least``, positive and increasing."""
    complaint = (
        f"{name} must be a count up to {MOST_KNOTS}, or a list of {least} or more finite "
        f"times above 0, in increasing order, not {knots!r}."
    )
    if isinstance(knots, str) or not np.iterable(knots):
        raise InputError(complaint)
    times = tuple(known_number(f"{name}[{i}]", time) for i, time in enumerate(knots))
    if not least <= len(times) <= MOST_KNOTS + 2:
        raise InputError(complaint)
    if not all(earlier < later for earlier, later in pairwise([0, *times])):
        # Quantiles coincide where many deaths are tied.
        raise InputError(f"{complaint} If they came from the data, ask for fewer.")
    return times


def learning(
    example: Family,
    name: str,
    find: FindKnots,
    with_traced_knots: WithKnots,
    with_known_knots: Callable[..., Family],
) -> Family:
    """A family that takes its knots from the data to which it is fitted.

    Args:
        example: The family with any knots of the right number. It supplies the parameters' names.
        name: The call that makes this family again.
        find: Chooses the knots.
        with_traced_knots: Makes the family from knots that are JAX arrays, as in a batch.
        with_known_knots: Makes it from Python numbers. Those are checked, and go into its name, so
            that a fit can be saved.
    """

    def learn(knots: Knots) -> Family:
        if isinstance(knots[0], jax.Array):
            return with_traced_knots(knots)
        return with_known_knots(knots)

    return made_from(example, name, find=find, learn=learn)
