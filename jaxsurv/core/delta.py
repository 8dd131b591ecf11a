"""The delta method, and what follows from any estimate with a standard error."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arguments import two_sided_z
from jaxsurv.core.numerics.linalg import definite_inverse, matmul
from jaxsurv.core.numerics.numpy_or_jax import two_sided_p_value
from jaxsurv.core.numerics.special import as_float, chi_square_tail
from jaxsurv.core.routines import unless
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


class Test(NamedTuple):
    """A chi-square test: its ``statistic``, degrees of freedom ``df``, and ``p_value``."""

    statistic: Array
    df: Array
    p_value: Array


def joint_test(gap: Array, cov: Array, tested: Array) -> Test:
    """The test that a normal vector has a mean of 0, by gap' cov^-1 gap.

    Args:
        gap: The vector, (..., q). Any leading axes are those of a batch.
        cov: Its covariance, (..., q, q).
        tested: Which of its elements enter the test, (..., q).
    """
    size = gap.shape[-1]

    def of_one(gap: Array, cov: Array, tested: Array) -> tuple[Array, Array]:
        # An element that is left out becomes an independent one that is exactly 0.
        both = tested[:, None] & tested[None, :]
        inverse, definite = definite_inverse(jnp.where(both, cov, jnp.eye(size, dtype=cov.dtype)))
        gap = jnp.where(tested, gap, 0.0)
        return jnp.sum(gap[:, None] * inverse * gap[None, :]), definite

    statistic, definite = jnp.vectorize(of_one, signature="(q),(q,q),(q)->(),()")(gap, cov, tested)
    df = jnp.sum(tested, axis=-1)
    singular = ~definite & ~jnp.isnan(statistic)
    statistic = unless(singular, "the Wald test's covariance is singular", statistic)
    statistic = unless(df == 0, "the Wald test has no parameter to test", statistic)
    tail = jnp.vectorize(partial(chi_square_tail, most=size))
    return Test(statistic, df, tail(statistic, df))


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
