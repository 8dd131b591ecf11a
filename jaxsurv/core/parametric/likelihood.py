"""A family's log-likelihood, score and Hessian under every kind of censoring.

A row depends on the parameters through a few scalars: its linear predictor and the family's own
parameters. Those derivatives are automatic; the chain rule then assembles X'DX.
``theta`` holds the coefficients, then the family's parameters, positive ones as logarithms. The
last coefficients may act on those parameters in place of the linear predictor.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.numerics.derivatives import (
    first_derivatives,
    sum_over_blocks,
    taylor,
    taylor_together,
)
from jaxsurv.core.numerics.linalg import combine, gram, matmul
from jaxsurv.core.numerics.newton import Expansion
from jaxsurv.core.numerics.special import log1mexp
from jaxsurv.core.parametric.family import Family, origin

_MOST_APART = 5  # scalars; with more, differentiating each pair by itself is slow to compile


class Rows(NamedTuple):
    """Data on the family's clock. A censored lifetime lies in (time, upper]."""

    time: Array
    event: Array
    design: Array | None  # (coefficients, n); None for an intercept alone
    weights: Array | None = None
    counts: Array | None = None
    offset: Array | None = None
    entry: Array | None = None
    upper: Array | None = None

    def mass(self) -> Array:
        """The factor on each row's log-likelihood."""
        mass = jnp.ones_like(self.time) if self.weights is None else self.weights
        return mass if self.counts is None else mass * self.counts


def constrain(family: Family, free: Sequence[Array]) -> list[Array]:
    """The family's own parameters, from their unconstrained values."""
    pairs = zip(family.parameters, free, strict=True)
    return [jnp.exp(value) if name in family.positive else value for name, value in pairs]


def unconstrain(family: Family, values: Sequence[Array]) -> list[Array]:
    """The inverse of ``constrain``."""
    pairs = zip(family.parameters, values, strict=True)
    return [jnp.log(value) if name in family.positive else value for name, value in pairs]


def row_loglik(family: Family, rows: Rows, eta: Array, *parameters: Array) -> Array:
    """ln f(t) for an event, else ln[S(t) - S(upper)]; less ln S(entry) after a delayed entry."""

    def log_survival(time: Array, used: Array) -> Array:
        at = jnp.where(used, time, 0.0 if family.log_time else 1.0)
        return jnp.where(used, family.log_survival(at, eta, *parameters), 0.0)

    if rows.upper is None:
        exact = family.log_density(rows.time, eta, *parameters)
        censored = family.log_survival(rows.time, eta, *parameters)
    else:
        at = jnp.where(rows.event, rows.time, 0.0 if family.log_time else 1.0)
        exact = family.log_density(at, eta, *parameters)
        bounded = ~rows.event & (rows.upper < jnp.inf)
        low = log_survival(rows.time, rows.time > origin(family))
        gap = jnp.where(bounded, log_survival(rows.upper, bounded) - low, -1.0)
        censored = low + jnp.where(bounded, log1mexp(gap), 0.0)
    loglik = jnp.where(rows.event, exact, censored)
    if rows.entry is not None:
        loglik = loglik - log_survival(rows.entry, rows.entry > origin(family))
    return loglik


def _blocks(family: Family, design: Array | None) -> list[tuple[int, Array | None]]:
    """For each run of ``theta``: which scalar it moves, and by what columns. None is a constant."""
    blocks: list[tuple[int, Array | None]] = [(0, design)]
    if design is not None and family.varying:
        start = len(design) - sum(family.varying)
        blocks = [(0, design[:start])]
        for k, count in enumerate(family.varying, 1):
            blocks += [(k, design[start : start + count])] * (count > 0)
            start += count
    return blocks + [(k + 1, None) for k in range(len(family.parameters))]


def scalars(
    family: Family, theta: Array, design: Array | None, offset: Array | None
) -> list[Array]:
    """The linear predictor, then the family's unconstrained parameters."""
    values: dict[int, Array] = {}
    start = 0
    for k, block in _blocks(family, design):
        term = theta[start] if block is None else combine(theta[start : start + len(block)], block)
        values[k] = values[k] + term if k in values else term
        start += 1 if block is None else len(block)
    eta, *own = (values[k] for k in range(len(values)))
    return [eta if offset is None else eta + offset, *own]


def _row_function(family: Family, rows: Rows) -> Callable[..., Array]:
    return lambda eta, *free: row_loglik(family, rows, eta, *constrain(family, free))


def _along(block: Array | None, values: Array) -> Array:
    return jnp.sum(values)[None] if block is None else matmul(block, values)


def _vector(blocks: Any, first: list[Array]) -> Array:
    return jnp.concatenate([_along(block, first[k]) for k, block in blocks])


def _matrix(blocks: Any, lower: list[list[Array]]) -> Array:
    def part(i: int, j: int) -> Array:
        if i < j:
            return part(j, i).T
        (k, a), (m, b) = blocks[i], blocks[j]
        values = lower[max(k, m)][min(k, m)]
        if a is None or b is None:
            return _along(b, values)[None, :] if a is None else _along(a, values)[:, None]
        return gram(a, values) if i == j else matmul(a * values[None, :], b.T)

    places = range(len(blocks))
    return jnp.concatenate([jnp.concatenate([part(i, j) for j in places], axis=1) for i in places])


def loglik(family: Family, theta: Array, rows: Rows) -> Array:
    """The weighted log-likelihood."""
    at = scalars(family, theta, rows.design, rows.offset)
    return jnp.sum(rows.mass() * _row_function(family, rows)(*at))


def expand(family: Family, theta: Array, rows: Rows, *, meat: bool = False) -> Expansion:
    """The log-likelihood, score and information; on request the scores' outer product too."""

    def block(rows: Rows) -> Expansion:
        row, mass, blocks = _row_function(family, rows), rows.mass(), _blocks(family, rows.design)
        at = scalars(family, theta, rows.design, rows.offset)
        together = family.costly or len(at) > _MOST_APART
        value, first, second = (taylor_together if together else taylor)(row, at)
        second = [[-mass * d for d in line] for line in second]
        outer = None
        if meat:
            square = mass if rows.weights is None else mass * rows.weights
            products = [[square * a * b for b in first[: i + 1]] for i, a in enumerate(first)]
            outer = _matrix(blocks, products)
        score = _vector(blocks, [mass * d for d in first])
        return Expansion(jnp.sum(mass * value), score, _matrix(blocks, second), outer)

    return sum_over_blocks(block, rows)


def stack_scores(family: Family, design: Array | None, first: list[Array]) -> Array:
    """Each row's gradient in ``theta``, as (parameters, n), from its derivatives in the scalars."""
    rows = [(first[k][None, :], block) for k, block in _blocks(family, design)]
    return jnp.concatenate([slope if block is None else block * slope for slope, block in rows])


def row_scores(family: Family, theta: Array, rows: Rows) -> Array:
    """Each row's unweighted score, as (parameters, n)."""
    at = scalars(family, theta, rows.design, rows.offset)
    return stack_scores(family, rows.design, first_derivatives(_row_function(family, rows), at))
