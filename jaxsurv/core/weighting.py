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

# Whether errors are robust. A plain bool is known while tracing, so only the variance that is
# wanted is computed. An array depends on the data, so both are.
Robust = bool | Array

# A derivative smaller than this many machine epsilons is taken to be rounding error.
_ROUNDING_EPSILONS = 64


def are_fractional(weights: ArrayLike | None) -> Robust:
    """Whether these are sampling weights. Integers and booleans are known not to be."""
    if weights is None:
        return False
    weights = jnp.asarray(weights)
    if not jnp.issubdtype(weights.dtype, jnp.floating):
        return False
    return jnp.any(weights != jnp.floor(weights))


def either(robust: Robust, find_robust: Callable[[], Array], model: Array) -> Array:
    """The robust variance if it is wanted, and otherwise the ``model`` variance.

    The robust one comes as a function, so that it is never traced when ``robust`` is plain False.
    """
    if isinstance(robust, bool):
        return find_robust() if robust else model
    return jnp.where(robust, find_robust(), model)


def cluster_totals(values: Array, cluster: Array) -> Array:
    """The total of ``values`` (k, n) in each cluster, as (k, n), for any numeric labels.

    The number of clusters is not known while tracing. So each one's total is kept in the place of
    its last row in order of label, and the other places hold 0.
    """
    order = jnp.argsort(cluster).astype(jnp.int32)
    labels = take(cluster, order)
    is_first = labels != shifted(labels, 0)
    is_last = shifted(is_first, True, left=True)
    totals = running_sum(take(values, order), segments=labels)
    return jnp.where(is_last[None, :], totals, 0.0)


def sum_of_products(influence: Array, cluster: Array | None) -> Array:
    """The (k, k) covariance of k statistics, from each row's influence on them, as (k, n).

    It is the sum of u u' over the clusters, where u is the total influence of a cluster's rows.
    With no ``cluster`` labels, each row stands alone.
    """
    if cluster is not None:
        influence = cluster_totals(influence, cluster)
    return matmul(influence, influence.T)


def score_covariance(
    excess: Callable[[Array], Array], weights: Array, cluster: Array | None, factors: Array
) -> Array:
    """The robust (k, k) covariance of k rank statistics, each a sum of factors times the excess.

    Args:
        excess: Gives the observed less the expected events, as (groups, times), for any weights.
        weights: The case weights, (n,).
        cluster: Each row's cluster, (n,), or None if the rows are independent.
        factors: What multiplies the excess in each statistic, (k, groups, times). They are held
            fixed: their own error multiplies an excess whose mean is 0 under the hypothesis.
    """
    # One reverse pass for each statistic gives its derivative in every row's weight.
    _, pull_back = jax.vjp(excess, weights)
    (slopes,) = jax.vmap(pull_back)(factors)
    # Where one group is at risk alone the slope is 0, and rounding must not pass for information.
    rounding = _ROUNDING_EPSILONS * jnp.finfo(slopes.dtype).eps
    slopes = jnp.where(jnp.abs(slopes) < rounding, 0.0, slopes)
    return sum_of_products(slopes * weights[None, :], cluster)
