"""Draw one censored data set."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.numerics.linalg import matmul
from jaxsurv.core.numerics.special import as_float
from jaxsurv.errors import InputError
from jaxsurv.populations.censoring import Censoring, as_design
from jaxsurv.populations.distributions import Law, require_law, standard_exponential


def covariate_effect(x: ArrayLike | None, beta: Any) -> Array | float:
    """x beta, or 0 if there are no covariates."""
    if x is None and beta is None:
        return 0.0
    if x is None or beta is None:
        raise InputError("Give both x and beta, or neither.")
    x = as_float(x)
    x, beta = x.reshape(x.shape[0], -1), jnp.atleast_1d(jnp.asarray(beta, x.dtype))
    if beta.shape != x.shape[1:]:
        raise InputError(f"x has {x.shape[1]} columns, but beta has shape {beta.shape}.")
    return matmul(x, beta)


def sample(
    key: Array,
    n: int,
    truth: Law,
    censoring: Censoring | None = None,
    *,
    x: ArrayLike | None = None,
    beta: Any = None,
) -> tuple[Array, Array]:
    """Draw ``(time, event)`` for n subjects. A pure JAX function, for use in a trial.

    Covariates ``x``, of shape (n, p), act through ``beta`` as they do in the family of the same
    name, so fitting that family recovers ``beta``. The lifetimes depend on the key but not on the
    censoring: call again without ``censoring`` to get the complete ones.

    >>> import jaxsurv as js
    >>> time, event = js.sample(jax.random.key(1), 100, js.Weibull(2), js.FixedTime(1.5))
    >>> float(time.max())
    1.5
    """
    require_law("truth", truth)
    if x is not None and jnp.shape(x)[:1] != (n,):
        raise InputError(f"x must have n = {n} rows, not shape {jnp.shape(x)}.")
    for_lives, for_limits = jax.random.split(key)
    lifetime = truth.inverse_hazard(standard_exponential(for_lives, n), covariate_effect(x, beta))
    limit = as_design(censoring).draw(for_limits, n)
    return jnp.minimum(lifetime, limit), (lifetime <= limit) & (lifetime < jnp.inf)
