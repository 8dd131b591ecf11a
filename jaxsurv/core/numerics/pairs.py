"""Sums over all pairs of rows, in the order of work that suits each back end."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def _at_once(term: Callable[..., Any], *columns: Array) -> Any:
    return jax.tree.map(lambda a: a.sum(axis=-1), jax.vmap(term, out_axes=-1)(*columns))


def _in_groups(term: Callable[..., Any], group: int, *columns: Array) -> Any:
    def add(total: Any, rows: list[Array]) -> tuple[Any, None]:
        terms = [term(*row) for row in zip(*rows, strict=True)]
        return jax.tree.map(lambda *parts: sum(parts[1:], parts[0]), total, *terms), None

    groups = [jnp.pad(a, (0, -len(a) % group)).reshape(-1, group) for a in columns]
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, *(a[0] for a in columns)))
    return lax.scan(add, zeros, groups)[0]


def sum_over_rows(term: Callable[..., Any], *columns: Array, group: int) -> Any:
    """The sum of ``term(*row)``, a pytree, over the rows. A row of zeros must add nothing.

    On a CPU, XLA would store every pair and then reduce them, which takes up to five times as
    long as adding a ``group`` of rows at a time to the total.
    """
    at_once, in_groups = partial(_at_once, term), partial(_in_groups, term, group)
    return lax.platform_dependent(*columns, lanes=at_once, cpu=in_groups, default=at_once)
