"""The sandwich of any smooth statistic, from its derivative in each row's weight."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arguments import Covariates
from jaxsurv.core.delta import Wald
from jaxsurv.core.numerics.linalg import matmul
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.routines import unless
from jaxsurv.core.weight_derivatives import moves, taking_influence, zeros_stay
from jaxsurv.core.weighting import cluster_totals
from jaxsurv.errors import InputError


class Influence(NamedTuple):
    """A statistic with its influence function and sandwich. It is one number, or k of them.

    Attributes:
        estimate: The statistic of the whole data, () or (k,).
        se: Its standard error, in the same shape.
        cov: Its variance, (), or their covariance, (k, k).
        values: Each row's influence, (n,) or (n, k): about how much the estimate would fall if
            that row were left out.
    """

    estimate: Array
    se: Array
    cov: Array
    values: Array

    @property
    def z(self) -> Array:
        """The estimate over its standard error."""
        return Wald(self.estimate, self.se).z

    @property
    def p_value(self) -> Array:
        """The two-sided p-value for a true value of 0."""
        return Wald(self.estimate, self.se).p_value

    def interval(self, level: ArrayLike = 0.95) -> tuple[Array, Array]:
        """The Wald interval, estimate -+ z se.

        Args:
            level: The confidence level.

        Returns:
            The lower and the upper end.
        """
        return Wald(self.estimate, self.se).interval(level)


def _check_statistic(statistic: object) -> None:
    if not callable(statistic):
        raise InputError("Give the statistic first, as in influence(js.core.cox, time, event, x).")
    parameters = inspect.signature(statistic).parameters
    takes_any_keyword = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    if "weights" not in parameters and not takes_any_keyword:
        raise InputError(
            "The statistic must have an argument named weights, and use it in every step, as in "
            "lambda y, weights: jnp.average(y, weights=weights)."
        )


def _first_column(columns: tuple[Covariates, ...]) -> Array:
    """The column that says how many rows there are, and whose dtype the weights take."""
    try:
        first = as_float(columns[0])  # type: ignore[arg-type]
    except (IndexError, TypeError, ValueError):
        first = None
    if first is None or first.ndim == 0:
        raise InputError(
            "After the statistic, give first an array with a row for each subject. Bind anything "
            "that comes before it, as in influence(functools.partial(js.core.solve, model), y)."
        )
    return first


def _one_for_each_row(name: str, values: object, n: int) -> Array:
    try:
        column = jnp.asarray(values)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers. Code a factor as 0, 1, 2, ...") from None
    if column.shape != (n,):
        raise InputError(f"{name} has shape {column.shape}, but there are {n} rows.")
    return column


def _numbers_in(result: object) -> Array:
    """What a statistic returned, as a number or a vector. A result of ours gives its estimates."""
    numbers = getattr(result, "params", getattr(result, "estimate", result))
    advice = "The statistic must return a number, a vector or a fit, as in curve.at(5), not"
    if hasattr(numbers, "_fields"):
        raise InputError(f"{advice} a whole {type(numbers).__name__}.")
    try:
        array = as_float(numbers)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise InputError(f"{advice} this {type(numbers).__name__}.") from None
    if array.ndim > 1:
        raise InputError(f"{advice} an array of shape {array.shape}. Flatten it with ravel().")
    return array


def _requiring_a_derivative(estimate: Array) -> Array:
    """The estimate as it is. It is an error if no derivative reaches it from the weights."""
    reached = []

    @jax.custom_jvp
    def watched(value: Array) -> Array:
        return value

    @partial(watched.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        reached.append(moves(tangents))  # JAX may not call this rule at all if nothing moves
        return primals[0], tangents[0]

    estimate = watched(estimate)
    if not any(reached):
        raise InputError(
            "The statistic does not change smoothly with its weights, so its error would be 0. "
            "Pass the weights on to every step. For a step function, such as a median, use "
            "js.core.bootstrap."
        )
    return estimate


def _covariance(
    values: Array, weights: Array | None, counts: Array | None, cluster: Array | None
) -> Array:
    """The sum of the units' squared influences about their mean, from the rows' (k, n)."""
    # How many units each place stands for. A row of no weight is not one.
    copies = jnp.ones_like(values[0]) if counts is None else counts.astype(values.dtype)
    if weights is not None:
        copies = jnp.where(weights == 0, 0.0, copies)
    if cluster is not None:
        totals = cluster_totals(jnp.concatenate([values, copies[None, :]]), cluster)
        values, copies = totals[:-1], (totals[-1] != 0).astype(values.dtype)
    units = jnp.sum(copies)
    deviations = values - jnp.sum(values, axis=1, keepdims=True) / units * copies[None, :]
    # Each of c identical units has 1/c of their total, so their squares add up to 1/c of its own.
    shares = deviations / jnp.where(copies == 0, 1.0, copies)[None, :]
    cov = matmul(shares, deviations.T)
    if cluster is not None:
        cov = unless(jnp.any(jnp.isnan(cluster)), "a cluster's label is missing", cov)
    return unless((units == 0) | (units == 1), "an error needs two rows or clusters", cov)


def influence(
    statistic: Callable[..., object],
    *columns: Covariates,
    cluster: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    **options: object,
) -> Influence:
    """Give any smooth statistic of the case weights its sandwich standard error.

    The statistic may be a whole analysis, such as a propensity model and then a weighted Cox
    model. Its error allows for every step to which it passes its weights. Row i's influence is

        u_i = w_i d statistic/d w_i,

    and the covariance is the sum of u u' over the rows, or over the clusters' totals. This is the
    infinitesimal jackknife (Jaeckel, 1972; Efron, 1982), and for a fit it is the usual sandwich.
    The u's are taken about their mean. That is 0 anyway unless the statistic changes when all the
    weights are doubled, as a total does. One reverse pass gives all the u's of one number.

    Args:
        statistic: A JAX function that takes the columns and ``weights=``. It returns a number, a
            vector, or a result of ``js.core`` that has ``params`` or an ``estimate``.
        columns: Its positional arguments. The first is an array with a row for each of n subjects.
        cluster: (n,) numeric labels that are equal in rows that are not independent. By default
            each row stands alone. They are not passed to the statistic.
        weights: (n,) sampling weights of your own, at which the statistic is computed; by default
            1. They are taken as known, and each row is one subject, even if they are whole
            numbers. A row of weight 0 has no influence.
        options: The statistic's keyword arguments. If ``counts`` is among them, as for
            ``js.core.fit``, each row stands for that many identical subjects.

    Returns:
        The ``estimate``, its ``se`` and ``cov``, and each row's influence in ``values``; with
        ``z``, ``p_value`` and ``interval``. The errors are NaN if a fit within it failed.

    >>> def mean(y, weights):
    ...     return jnp.sum(weights * y) / jnp.sum(weights)
    >>> found = influence(mean, jnp.array([1.0, 2, 6]))
    >>> [round(float(3 * value), 4) for value in found.values], round(float(found.se), 4)
    ([-2.0, -1.0, 3.0], 1.2472)
    """
    _check_statistic(statistic)
    first = _first_column(columns)
    n = len(first)
    given = {"cluster": cluster, "weights": weights, "counts": options.get("counts")}
    labels, own_weights, counts = (
        None if values is None else _one_for_each_row(name, values, n)
        for name, values in given.items()
    )

    # The derivative in a factor on the weight is w d/dw, and it leaves a weight of 0 at 0.
    def with_factors(factors: Array) -> Array:
        moved = factors if own_weights is None else factors * own_weights.astype(factors.dtype)
        return _requiring_a_derivative(_numbers_in(statistic(*columns, weights=moved, **options)))

    with taking_influence(True), zeros_stay(True):
        estimate, pull_back = jax.vjp(with_factors, jnp.ones(n, first.dtype))
        if estimate.size == 1:
            values = pull_back(jnp.ones_like(estimate))[0][None, :]
        else:
            (values,) = jax.vmap(pull_back)(jnp.eye(estimate.size, dtype=estimate.dtype))

    # A failure is often a constant NaN, whose derivative of 0 would pass for no error at all.
    values = jnp.where(jnp.isfinite(estimate).reshape(-1, 1), values, jnp.nan)
    if own_weights is not None:
        is_sound = jnp.isfinite(own_weights) & (own_weights == jnp.abs(own_weights))
        values = unless(~jnp.all(is_sound), "a weight is missing or out of range", values)
    cov = _covariance(values, own_weights, counts, labels)
    return Influence(
        estimate,
        se=jnp.sqrt(jnp.diagonal(cov)).reshape(estimate.shape),
        cov=cov.reshape(2 * estimate.shape),
        values=values.T.reshape(n, *estimate.shape),
    )
