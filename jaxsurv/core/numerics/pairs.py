"""Sums over all pairs of rows, in the order of work that suits each back end."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Sums = TypeVar("Sums")  # a pytree of arrays


def _at_once(term: Callable[..., Sums], *columns: Array) -> Sums:
    """Make every row's term, and then sum them. The lanes fuse the two steps."""
    terms = jax.vmap(term, out_axes=-1)(*columns)
    return jax.tree.map(lambda leaf: leaf.sum(axis=-1), terms)


def _in_groups(term: Callable[..., Sums], group: int, *columns: Array) -> Sums:
    """Add the terms of ``group`` rows to the total in each pass of a loop."""

    def add_group(total: Sums, group_columns: list[Array]) -> tuple[Sums, None]:
        terms = [term(*row) for row in zip(*group_columns, strict=True)]
        return jax.tree.map(lambda so_far, *leaves: sum(leaves, so_far), total, *terms), None

    # Rows of zeros fill up the last group.
    groups = [jnp.pad(column, (0, -len(column) % group)).reshape(-1, group) for column in columns]
    first_row = [column[0] for column in columns]
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, *first_row))
    total, _ = lax.scan(add_group, zeros, groups)
    return total


def sum_over_rows(term: Callable[..., Sums], *columns: Array, group: int) -> Sums:
    """The sum of ``term(*row)`` over the rows.

    On a CPU, XLA would store every pair and then reduce them, which takes up to five times as
    long as adding a few rows at a time to the total.

    Args:
        term: Takes one row's value of each column, and sets it against all the other rows. It
            gives a pytree of arrays. A row of zeros must add nothing.
        columns: Arrays whose first axis runs over the rows.
        group: How many rows XLA adds at a time on a CPU.
    """
    at_once = partial(_at_once, term)
    in_groups = partial(_in_groups, term, group)
    return lax.platform_dependent(*columns, lanes=at_once, cpu=in_groups, default=at_once)
