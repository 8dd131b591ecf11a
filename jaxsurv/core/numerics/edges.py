"""Operations whose derivatives stay right at the edge of their range, as where a curve is 0 or 1.

Each computes what the plain operation does, and differs only in its rule for derivatives.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.numerics.running_sums import running_sum


@jax.custom_jvp
def tidied(value: Array, tidy: Array) -> Array:
    """``tidy``, which is ``value`` with its rounding error removed, with the derivative of value.

    A probability that is clipped to 1, say, can still fall. The clip's own derivative would be 0 or
    a half.
    """
    return tidy


@tidied.defjvp
def _tidied_jvp(primals: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    return tidied(*primals), changes[0]


def clipped(value: Array, low: float | None = None, high: float | None = None) -> Array:
    """A value that can pass those bounds only by rounding, brought back within them."""
    return tidied(value, jnp.clip(value, low, high))


@jax.custom_jvp
def running_product(factors: Array) -> Array:
    """Each of n factors' product with all those before it."""
    return jnp.cumprod(factors)


@running_product.defjvp
def _running_product_jvp(primals: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    """dP = P sum df/f, by one running sum. JAX's own rule is a tree, which is slow to compile.

    From a factor of 0 on, only the change in that factor counts. From a second on, none does.
    """
    (factors,), (change,) = primals, changes
    is_zero = factors == 0
    others = jnp.where(is_zero, 1.0, factors)
    zeros_so_far = running_sum(is_zero.astype(factors.dtype))
    product = running_product(others)
    before_a_zero = running_sum(change / others)
    after_one = running_sum(jnp.where(is_zero, change, 0.0))
    relative = jnp.where(zeros_so_far == 1, after_one, 0.0)
    relative = jnp.where(zeros_so_far == 0, before_a_zero, relative)
    return running_product(factors), product * relative


@jax.custom_jvp
def _still_where(is_still: Array, value: Array) -> Array:
    return value


@_still_where.defjvp
def _still_jvp(primals: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    return _still_where(*primals), jnp.where(primals[0], 0.0, changes[1])


def flat_where(is_flat: Array, function: Callable[[Array], Array], value: Array) -> Array:
    """``function(value)``, element by element, with a slope of 0 where it ``is_flat``.

    An infinite slope there would spread as NaN to the derivatives in everything else. It is stopped
    on the way in for the reverse mode, and on the way out for the forward mode.
    """
    return _still_where(is_flat, function(_still_where(is_flat, value)))


def power(base: Array, exponent: ArrayLike) -> Array:
    """base^exponent. An infinite slope at a base of 0 is taken as 0."""
    return flat_where((base == 0) & (jnp.asarray(exponent) < 1), lambda base: base**exponent, base)
