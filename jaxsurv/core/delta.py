"""The delta method, and what follows from any estimate with a standard error."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arguments import two_sided_z
from jaxsurv.core.numerics.linalg import matmul
from jaxsurv.core.numerics.numpy_or_jax import two_sided_p_value
from jaxsurv.core.numerics.special import as_float
from jaxsurv.errors import InputError


class Wald(NamedTuple):
    """An ``estimate`` that is taken to be normal, with its standard error ``se``."""

    estimate: Array
    se: Array

    @property
    def z(self) -> Array:
        """The estimate over its standard error."""
        return self.estimate / self.se

    @property
    def p_value(self) -> Array:
        """The two-sided p-value for a true value of 0."""
        return two_sided_p_value(self.z)

    def interval(self, level: ArrayLike = 0.95) -> tuple[Array, Array]:
        """The Wald interval, estimate -+ z se.

        Args:
            level: The confidence level.

        Returns:
            The lower and the upper end.
        """
        half = two_sided_z(level, self.se.dtype) * self.se
        return self.estimate - half, self.estimate + half


def delta_method(function: Callable[[Array], ArrayLike], params: ArrayLike, cov: ArrayLike) -> Wald:
    """A function of some estimates, with its standard error sqrt(g' cov g), for its gradient g.

    Args:
        function: Takes the vector of parameters, and gives a number or an array. It must be
            written in JAX, which differentiates it.
        params: (k,) estimates, such as a fit's ``params``.
        cov: Their covariance, (k, k), such as the fit's ``cov_model`` or ``cov_sandwich``.

    Returns:
        The function's ``estimate`` and ``se``, with ``z``, ``p_value`` and ``interval``.

    >>> ratio = delta_method(lambda p: jnp.exp(p[0]), jnp.array([0.0]), jnp.array([[0.04]]))
    >>> float(ratio.estimate), round(float(ratio.se), 6)
    (1.0, 0.2)
    """
    params, cov = as_float(params), as_float(cov)
    if params.ndim != 1 or cov.shape != (len(params), len(params)):
        raise InputError(f"params has shape {params.shape}, so cov cannot have {cov.shape}.")

    def value_twice(params: Array) -> tuple[Array, Array]:
        """One copy is differentiated, and the other is handed back as it is."""
        value = as_float(function(params))
        return value, value

    gradient, estimate = jax.jacfwd(value_twice, has_aux=True)(params)
    variance = jnp.sum(matmul(gradient, cov) * gradient, axis=-1)
    return Wald(estimate, jnp.sqrt(jnp.maximum(variance, 0.0)))
