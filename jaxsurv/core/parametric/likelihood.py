"""A family's log-likelihood, score and Hessian under every kind of censoring.

A row depends on the parameters only through a few *scalars*: its linear predictor, and then the
family's own parameters. JAX differentiates each row in those scalars. The chain rule then gives the
score as X'd and the information as X'DX, so the cost of differentiating does not grow with the
number of covariates.

``theta`` holds the coefficients and then the family's parameters, positive ones as logarithms. In
a ``Varied`` family, the last coefficients act on those parameters and not on the linear predictor.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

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

# With more scalars than this, differentiating in each pair by itself is slow to compile.
_MOST_APART = 5


class Rows(NamedTuple):
    """Data on the family's clock, with one value for each of n rows.

    A censored lifetime lies in (time, upper], or anywhere after ``time`` if there is no ``upper``.
    """

    time: Array
    event: Array
    design: Array | None  # (coefficients, n); None for an intercept alone
    weights: Array | None = None  # sampling weights, which are squared in the sandwich's meat
    counts: Array | None = None  # how many identical rows each one stands for
    offset: Array | None = None
    entry: Array | None = None  # The row is seen only because it outlived this time.
    upper: Array | None = None

    def mass(self) -> Array:
        """The factor on each row's log-likelihood."""
        weights = jnp.ones_like(self.time) if self.weights is None else self.weights
        return weights if self.counts is None else weights * self.counts


def constrain(family: Family, free: Sequence[Array]) -> list[Array]:
    """The family's own parameters, from their unconstrained values."""
    pairs = zip(family.parameters, free, strict=True)
    return [jnp.exp(value) if name in family.positive else value for name, value in pairs]


def unconstrain(family: Family, values: Sequence[Array]) -> list[Array]:
    """The inverse of ``constrain``."""
    pairs = zip(family.parameters, values, strict=True)
    return [jnp.log(value) if name in family.positive else value for name, value in pairs]


def row_loglik(family: Family, rows: Rows, eta: Array, *parameters: Array) -> Array:
    """Each row's log-likelihood, before weighting.

    It is ln f(t) for an event, and ln[S(t) - S(upper)] for a censored row. After a delayed entry,
    ln S(entry) is subtracted.
    """
    # A family may give NaN at 0 or infinity, which would spoil the derivatives even where the value
    # is not used. Such rows are evaluated at t = 1.
    harmless_clock = 0.0 if family.log_time else 1.0

    def log_survival_where(used: Array, time: Array) -> Array:
        """ln S in the rows that are ``used``, and 0 in the others."""
        safe_time = jnp.where(used, time, harmless_clock)
        return jnp.where(used, family.log_survival(safe_time, eta, *parameters), 0.0)

    if rows.upper is None:
        if_event = family.log_density(rows.time, eta, *parameters)
        if_censored = family.log_survival(rows.time, eta, *parameters)
    else:
        event_time = jnp.where(rows.event, rows.time, harmless_clock)
        if_event = family.log_density(event_time, eta, *parameters)
        # ln[S(t) - S(upper)] = ln S(t) + ln[1 - S(upper)/S(t)], which does not underflow.
        bounded = ~rows.event & (rows.upper < jnp.inf)
        log_s = log_survival_where(rows.time > origin(family), rows.time)
        log_ratio = jnp.where(bounded, log_survival_where(bounded, rows.upper) - log_s, -1.0)
        if_censored = log_s + jnp.where(bounded, log1mexp(log_ratio), 0.0)
    loglik = jnp.where(rows.event, if_event, if_censored)
    if rows.entry is not None:
        loglik = loglik - log_survival_where(rows.entry > origin(family), rows.entry)
    return loglik


class _Run(NamedTuple):
    """Neighbouring elements of ``theta`` that all act on one scalar."""

    scalar: int  # 0 for the linear predictor, and k for the family's kth parameter
    covariates: Array | None  # (elements, n); None for one element that acts alike on every row


def _runs(family: Family, design: Array | None) -> list[_Run]:
    """All of ``theta``, in order, as runs."""
    if design is None or not family.varying:
        runs = [_Run(0, design)]
    else:
        start = len(design) - sum(family.varying)
        runs = [_Run(0, design[:start])]
        for scalar, count in enumerate(family.varying, start=1):
            if count > 0:
                runs.append(_Run(scalar, design[start : start + count]))
            start += count
    return runs + [_Run(k + 1, None) for k in range(len(family.parameters))]


def scalars(
    family: Family, theta: Array, design: Array | None, offset: Array | None
) -> list[Array]:
    """The linear predictor, and then the family's unconstrained parameters.

    Each has the shape (n,) if covariates act on it, and is otherwise one number.
    """
    totals: dict[int, Array] = {}
    start = 0
    for scalar, covariates in _runs(family, design):
        if covariates is None:
            term = theta[start]
            start += 1
        else:
            term = combine(theta[start : start + len(covariates)], covariates)
            start += len(covariates)
        totals[scalar] = totals[scalar] + term if scalar in totals else term
    eta, *parameters = (totals[k] for k in range(len(totals)))
    return [eta if offset is None else eta + offset, *parameters]


def _row_function(family: Family, rows: Rows) -> Callable[..., Array]:
    """Each row's log-likelihood as a function of the scalars."""
    return lambda eta, *free: row_loglik(family, rows, eta, *constrain(family, free))


def _sum_with(covariates: Array | None, values: Array) -> Array:
    """X'v, where covariates of None stand for a column of ones."""
    return jnp.sum(values)[None] if covariates is None else matmul(covariates, values)


def _vector(runs: list[_Run], first: list[Array]) -> Array:
    """X'd: the gradient in ``theta``, from each row's ``first`` derivatives in the scalars."""
    return jnp.concatenate([_sum_with(run.covariates, first[run.scalar]) for run in runs])


def _matrix(runs: list[_Run], lower: list[list[Array]]) -> Array:
    """X'DX, where ``lower[k][m]``, for m <= k, is each row's element of D for two scalars."""

    def submatrix(i: int, j: int) -> Array:
        if i < j:
            return submatrix(j, i).T
        left, right = runs[i], runs[j]
        values = lower[max(left.scalar, right.scalar)][min(left.scalar, right.scalar)]
        if left.covariates is None:
            return _sum_with(right.covariates, values)[None, :]
        if right.covariates is None:
            return _sum_with(left.covariates, values)[:, None]
        if i == j:
            return gram(left.covariates, values)
        return matmul(left.covariates * values[None, :], right.covariates.T)

    indices = range(len(runs))
    bands = [jnp.concatenate([submatrix(i, j) for j in indices], axis=1) for i in indices]
    return jnp.concatenate(bands)


def _score_products(runs: list[_Run], rows: Rows, mass: Array, first: list[Array]) -> Array:
    """The sandwich's meat: the sum of count weight^2 s s' over the rows' scores s."""
    factor = mass if rows.weights is None else mass * rows.weights
    products = [[factor * a * b for b in first[: k + 1]] for k, a in enumerate(first)]
    return _matrix(runs, products)


def loglik(family: Family, theta: Array, rows: Rows) -> Array:
    """The weighted log-likelihood."""
    row_scalars = scalars(family, theta, rows.design, rows.offset)
    return jnp.sum(rows.mass() * _row_function(family, rows)(*row_scalars))


def expand(family: Family, theta: Array, rows: Rows, *, meat: bool = False) -> Expansion:
    """The log-likelihood, score and information; with ``meat``, the scores' outer products too."""

    def expand_block(rows: Rows) -> Expansion:
        mass = rows.mass()
        runs = _runs(family, rows.design)
        row_scalars = scalars(family, theta, rows.design, rows.offset)
        in_one_call = family.costly or len(row_scalars) > _MOST_APART
        differentiate = taylor_together if in_one_call else taylor
        value, first, second = differentiate(_row_function(family, rows), row_scalars)

        row_information = [[-mass * derivative for derivative in line] for line in second]
        products = _score_products(runs, rows, mass, first) if meat else None
        score = _vector(runs, [mass * derivative for derivative in first])
        return Expansion(jnp.sum(mass * value), score, _matrix(runs, row_information), products)

    return sum_over_blocks(expand_block, rows)


def stack_scores(family: Family, design: Array | None, first: list[Array]) -> Array:
    """Each row's gradient in ``theta``, as (parameters, n), from its derivatives in the scalars."""
    gradients = []
    for scalar, covariates in _runs(family, design):
        slope = first[scalar][None, :]
        gradients.append(slope if covariates is None else covariates * slope)
    return jnp.concatenate(gradients)


def row_scores(family: Family, theta: Array, rows: Rows) -> Array:
    """Each row's unweighted score, as (parameters, n)."""
    row_scalars = scalars(family, theta, rows.design, rows.offset)
    first = first_derivatives(_row_function(family, rows), row_scalars)
    return stack_scores(family, rows.design, first)
