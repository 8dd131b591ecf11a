"""The one rule for case weights, and the robust variances that it calls for.

An estimate is always that of repeated rows. If every weight is whole, each counts subjects, and the
errors are the model's. If any is fractional they are sampling weights: a row is one subject, and
the errors are robust. A robust variance is the infinitesimal jackknife, the sum over subjects of
(w d estimate/dw)^2, so it does not change when all the weights are multiplied by one number.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.numerics.linalg import matmul
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.scans import shifted, take

# Whether errors are robust. A plain bool is known while tracing, so the other kind costs nothing.
Robust = bool | Array


def are_fractional(weights: ArrayLike | None) -> Robust:
    """Whether these are sampling weights. Integers and booleans are known not to be."""
    if weights is None:
        return False
    weights = jnp.asarray(weights)
    if not jnp.issubdtype(weights.dtype, jnp.floating):
        return False
    return jnp.any(weights != jnp.floor(weights))


def either(robust: Robust, find_robust: Callable[[], Array], model: Array) -> Array:
    """The robust variance if it is wanted, and otherwise the model's."""
    if isinstance(robust, bool):
        return find_robust() if robust else model
    return jnp.where(robust, find_robust(), model)


def sum_of_products(influence: Array, cluster: Array | None) -> Array:
    """The covariance from the rows' influences (k, n), which are added within clusters first."""
    if cluster is not None:
        order = jnp.argsort(cluster).astype(jnp.int32)
        labels = take(cluster, order)
        is_last = shifted(labels != shifted(labels, 0), True, left=True)
        totals = running_sum(take(influence, order), segments=labels)
        influence = jnp.where(is_last[None, :], totals, 0.0)
    return matmul(influence, influence.T)


def score_covariance(
    excess: Callable[[Array], Array], weights: Array, cluster: Array | None, factors: Array
) -> Array:
    """The robust covariance of k rank statistics, each a sum of its factors times the excess.

    ``excess(weights)`` gives the observed less the expected events, as (groups, times), and
    ``factors`` is (k, groups, times). The factors are held fixed: their own error multiplies an
    excess whose mean is 0 under the hypothesis.
    """
    pull_back = jax.vjp(excess, weights)[1]
    (slopes,) = jax.vmap(pull_back)(factors)
    # Where one group is at risk alone the slope is 0, and rounding must not pass for information.
    slopes = jnp.where(jnp.abs(slopes) < 64 * jnp.finfo(slopes.dtype).eps, 0.0, slopes)
    return sum_of_products(slopes * weights[None, :], cluster)
