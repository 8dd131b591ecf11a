"""The jackknife covariance of any estimator that takes weights, as a pure function."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.core.arguments import per_row
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.routines import unless
from jaxsurv.errors import InputError


class Jackknife(NamedTuple):
    """``cov`` is NaN if any refit failed, and ``failures`` counts those that did."""

    params: Array
    cov: Array
    failures: Array

    @property
    def se(self) -> Array:
        """The standard errors."""
        return jnp.sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))


def without_unit(
    unit: Any, units: Any, weights: Any, counts: Any, clustered: bool
) -> dict[str, Any]:
    """The columns that change when one subject, or one cluster, is left out."""
    if counts is not None and not clustered:
        return {"weights": weights, "counts": jnp.maximum(counts - (units == unit), 0)}
    return {"weights": jnp.where(units == unit, 0.0, weights)}


def from_sums(count: Any, total: Any, products: Any) -> Any:
    """(G - 1)/G sum (t - mean)(t - mean)', from sums of the changes t. Takes NumPy arrays too."""
    return (count - 1) / count * (products - total[:, None] * total[None, :] / count)


def jackknife(
    estimator: Callable[..., Any],
    time: ArrayLike,
    *columns: Any,
    cluster: ArrayLike | None = None,
    **options: Any,
) -> Jackknife:
    """Refit ``estimator(time, *columns, **options)`` without each row, or each cluster, in turn.

    The estimator is ``fit``, ``cox``, or a function of your own that takes ``weights=`` and
    returns numbers. ``cluster`` holds labels from 0 to n - 1.

    >>> mean = lambda y, weights: jnp.sum(weights * y) / jnp.sum(weights)
    >>> round(float(jackknife(mean, jnp.array([1.0, 2, 6])).se[0] ** 2), 4)
    2.3333
    """
    if not callable(estimator):
        raise InputError("Give the estimator first, as in jackknife(js.core.cox, time, event, x).")
    time = as_float(time)
    n = time.shape[0]
    weights, counts = per_row(time, weights=options.get("weights"), counts=options.get("counts"))
    weights = jnp.ones_like(time) if weights is None else weights
    units = jnp.arange(n) if cluster is None else jnp.broadcast_to(jnp.asarray(cluster), time.shape)

    def estimate(**changed: Any) -> Array:
        found = estimator(time, *columns, **{**options, **changed})
        return jnp.ravel(as_float(getattr(found, "params", found)))

    whole = estimate(weights=weights)
    if "start" in inspect.signature(estimator).parameters:
        options = {**options, "start": whole}
    subjects = jnp.where(weights > 0, 1.0 if counts is None else counts, 0.0)

    def add(unit: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        copies = jnp.sum(jnp.where(units == unit, subjects, 0.0))
        copies = copies if cluster is None else jnp.minimum(copies, 1.0)
        change = estimate(**without_unit(unit, units, weights, counts, cluster is not None)) - whole
        change = jnp.where(copies > 0, change, 0.0)
        failed = ~jnp.all(jnp.isfinite(change))
        terms = copies, copies * change, copies * change[:, None] * change[None, :], failed
        return tuple(a + b for a, b in zip(sums, terms, strict=True))

    known, zero = jnp.all((units >= 0) & (units < n) & (units % 1 == 0)), jnp.zeros_like(whole)
    sound = known & jnp.all(jnp.isfinite(whole))
    last = jnp.where(sound, jnp.max(units) + 1, 0).astype(jnp.int32)
    first = jnp.zeros((), whole.dtype), zero, zero[:, None] * zero[None, :], jnp.int32(0)
    *sums, failures = lax.fori_loop(jnp.int32(0), last, add, first)
    cov = unless(~known, "a cluster is not numbered from 0 to n - 1", from_sums(*sums))
    cov = unless(sound & (sums[0] < 2), "the jackknife needs two rows or clusters", cov)
    return Jackknife(
        whole, unless(failures > 0, "a fit without one row or cluster failed", cov), failures
    )
