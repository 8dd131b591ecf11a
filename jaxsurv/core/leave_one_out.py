"""The jackknife covariance of any estimator that takes weights, as a pure function.

A row is left out by giving it a weight of 0, so that every refit has the same shapes.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.core.arguments import Covariates, per_row
from jaxsurv.core.numerics.numpy_or_jax import Values
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.routines import unless
from jaxsurv.errors import InputError


class Jackknife(NamedTuple):
    """The jackknife of k estimates.

    Attributes:
        params: The estimates from all the rows, (k,).
        cov: Their covariance, (k, k). It is NaN if any refit failed.
        failures: How many refits failed.
    """

    params: Array
    cov: Array
    failures: Array

    @property
    def se(self) -> Array:
        """The standard errors."""
        return jnp.sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))


class _Sums(NamedTuple):
    """Totals over the units that have been left out so far, of the changes in the estimates."""

    units: Array
    changes: Array
    products: Array
    failures: Array


def without_unit(
    unit: Array, units: Array, weights: Array, counts: Array | None, clustered: bool
) -> dict[str, Array]:
    """The columns that change when one subject, or one cluster, is left out.

    ``units`` has each row's label. A row that counts several subjects loses just one of them.
    """
    if counts is not None and not clustered:
        return {"weights": weights, "counts": jnp.maximum(counts - (units == unit), 0)}
    return {"weights": jnp.where(units == unit, 0.0, weights)}


def from_sums(count: Values, total: Values, products: Values) -> Values:
    """(G - 1)/G sum (t - mean)(t - mean)', from the count G and the sums of the changes t."""
    return (count - 1) / count * (products - total[:, None] * total[None, :] / count)


def jackknife(
    estimator: Callable[..., object],
    time: ArrayLike,
    *columns: Covariates,
    cluster: ArrayLike | None = None,
    **options: object,
) -> Jackknife:
    """Refit without each row, or each cluster, in turn, and give the jackknife's covariance.

    With G units, and t_g the estimate without unit g, that is (G - 1)/G sum (t_g - mean t)^2.

    Args:
        estimator: ``js.core.fit``, ``cox``, ``glm`` or the like, or a function of your own that
            takes ``weights=`` and returns numbers. If it takes ``start=``, each refit starts from
            the whole data's estimate.
        time: Its first argument, (n, ...).
        columns: Its other positional arguments.
        cluster: (n,) labels from 0 to n - 1. The rows with one label are left out together.
        options: Its keyword arguments, which may include ``weights`` and ``counts``.

    Returns:
        The ``params`` of the whole data, with their ``cov`` and ``se``, and the refits'
        ``failures``.

    >>> mean = lambda y, weights: jnp.sum(weights * y) / jnp.sum(weights)
    >>> round(float(jackknife(mean, jnp.array([1.0, 2, 6])).se[0] ** 2), 4)
    2.3333
    """
    if hasattr(estimator, "unpack") or hasattr(time, "unpack"):  # a js.Model
        raise InputError("For a Model, write jackknife(partial(js.core.solve, model), time, ...).")
    if not callable(estimator):
        raise InputError("Give the estimator first, as in jackknife(js.core.cox, time, event, x).")
    time = as_float(time)
    n, clustered = time.shape[0], cluster is not None
    ones = jnp.ones(n, time.dtype)  # the first column may have more axes, as a cluster's has
    weights, counts = per_row(ones, weights=options.get("weights"), counts=options.get("counts"))  # type: ignore[arg-type]
    if weights is None:
        weights = ones
    units = jnp.arange(n) if cluster is None else jnp.broadcast_to(jnp.asarray(cluster), (n,))

    def estimate(**changed: Array) -> Array:
        result = estimator(time, *columns, **{**options, **changed})
        return jnp.ravel(as_float(getattr(result, "params", result)))  # type: ignore[arg-type]

    whole = estimate(weights=weights)
    if "start" in inspect.signature(estimator).parameters:
        options = {**options, "start": whole}
    subjects = jnp.where(weights > 0, 1.0 if counts is None else counts, 0.0)

    def leave_out(unit: Array, sums: _Sums) -> _Sums:
        # Identical subjects give identical refits, so one is made and counted for each of them.
        copies = jnp.sum(jnp.where(units == unit, subjects, 0.0))
        if clustered:
            copies = jnp.minimum(copies, 1.0)
        change = estimate(**without_unit(unit, units, weights, counts, clustered)) - whole
        change = jnp.where(copies > 0, change, 0.0)
        return _Sums(
            sums.units + copies,
            sums.changes + copies * change,
            sums.products + copies * change[:, None] * change[None, :],
            sums.failures + ~jnp.all(jnp.isfinite(change)),
        )

    labels_are_sound = jnp.all((units >= 0) & (units < n) & (units % 1 == 0))
    can_start = labels_are_sound & jnp.all(jnp.isfinite(whole))
    refits = jnp.where(can_start, jnp.max(units) + 1, 0).astype(jnp.int32)
    zeros = jnp.zeros_like(whole)
    nothing = _Sums(jnp.zeros((), whole.dtype), zeros, jnp.outer(zeros, zeros), jnp.int32(0))
    sums = lax.fori_loop(jnp.int32(0), refits, leave_out, nothing)

    cov = from_sums(sums.units, sums.changes, sums.products)
    cov = unless(~labels_are_sound, "a cluster is not numbered from 0 to n - 1", cov)
    cov = unless(can_start & (sums.units < 2), "the jackknife needs two rows or clusters", cov)
    cov = unless(sums.failures > 0, "a fit without one row or cluster failed", cov)
    return Jackknife(whole, cov, sums.failures)
