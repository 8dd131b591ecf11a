"""The delta method, and what follows from any estimate with a standard error."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arguments import two_sided_z
from jaxsurv.core.numerics.linalg import matmul
from jaxsurv.core.numerics.special import as_float, normal_tail
from jaxsurv.errors import InputError


class Wald(NamedTuple):
    """An estimate that is taken to be normal."""

    estimate: Array
    se: Array

    @property
    def z(self) -> Array:
        """estimate/se."""
        return self.estimate / self.se

    @property
    def p_value(self) -> Array:
        """The two-sided p-value for a true value of 0."""
        return 2 * normal_tail(jnp.abs(self.z))

    def interval(self, level: Any = 0.95) -> tuple[Array, Array]:
        """estimate -+ z se."""
        half = two_sided_z(level, self.se.dtype) * self.se
        return self.estimate - half, self.estimate + half


def delta_method(function: Callable[[Array], Any], params: ArrayLike, cov: ArrayLike) -> Wald:
    """``function(params)`` with its standard error, sqrt(g' cov g) for its gradient g.

    ``cov`` is a fit's ``cov_model`` or ``cov_sandwich``. The function may return an array.

    >>> ratio = delta_method(lambda p: jnp.exp(p[0]), jnp.array([0.0]), jnp.array([[0.04]]))
    >>> float(ratio.estimate), round(float(ratio.se), 6)
    (1.0, 0.2)
    """
    params, cov = as_float(params), as_float(cov)
    if params.ndim != 1 or cov.shape != 2 * params.shape:
        raise InputError(f"params has shape {params.shape}, so cov cannot have {cov.shape}.")

    def twice(values: Array) -> tuple[Array, Array]:
        value = as_float(function(values))
        return value, value

    gradient, estimate = jax.jacfwd(twice, has_aux=True)(params)
    variance = jnp.sum(matmul(gradient, cov) * gradient, axis=-1)
    return Wald(estimate, jnp.sqrt(jnp.maximum(variance, 0.0)))
