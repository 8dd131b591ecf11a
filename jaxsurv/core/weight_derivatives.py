"""What a derivative in the case weights needs beyond automatic differentiation.

A fit sets aside its rows of weight 0, since they may hold anything. But the derivative in such a
weight is what that row would do if it had a little, so it must be brought back. And a step function
of the weights has a derivative of 0, which must not pass for a standard error of 0.

All of this is in rules for derivatives, so a call that is not differentiated pays nothing.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxsurv.errors import InputError

Rows = TypeVar("Rows")

# Whether ``influence`` is tracing its statistic. These two are a part of jit's cache key.
taking_influence = jax.make_user_context(False)
# Whether every weight of 0 is known to stay 0, as when it is differentiated in its logarithm.
zeros_stay = jax.make_user_context(False)

# A row of weight 0 is brought back if it lies within so many times the range of the other rows.
# Further out it may be a code for a missing value, and its exp(x'beta) may overflow.
_MOST_RANGES = 10


def moves(tangent: object) -> bool:
    """Whether the derivative is being taken in anything that a pytree of tangents belongs to."""
    return not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangent))


def no_change_in(mask: Array) -> Array:
    """The tangent of an array of booleans, which holds nothing."""
    return jax.custom_derivatives.zero_from_primal(mask, symbolic_zeros=True)


def near_the_others(counted: Array, *columns: Array | None) -> Array:
    """For each row, whether all its values (..., n) are near those of the ``counted`` rows."""
    near = jnp.ones_like(counted)
    for column in columns:
        if column is None or 0 in column.shape[:-1]:
            continue
        values = jnp.atleast_2d(column)
        known = counted[None, :] & jnp.isfinite(values)
        low = jnp.min(jnp.where(known, values, jnp.inf), axis=1, keepdims=True)
        high = jnp.max(jnp.where(known, values, -jnp.inf), axis=1, keepdims=True)
        reach = _MOST_RANGES * jnp.where(high > low, high - low, 1.0)
        near &= jnp.all((values >= low - reach) & (values <= high + reach), axis=0)
    return near


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _idle_rows(
    weights: Array, rows: Rows, could_be_fitted: Callable[[Rows, Array], Array]
) -> tuple[Array, Array]:
    return weights == 0, weights


@partial(_idle_rows.defjvp, symbolic_zeros=True)
def _idle_rows_jvp(
    could_be_fitted: Callable[[Rows, Array], Array],
    primals: tuple[Array, Rows],
    tangents: tuple[Array, Rows],
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    weights, rows = primals
    idle, change = weights == 0, tangents[0]
    if moves(change):
        idle &= ~could_be_fitted(rows, ~idle)
        change = jnp.where(idle, 0.0, change)
    return (idle, weights), (no_change_in(idle), change)


def idle_rows(
    weights: Array, rows: Rows, could_be_fitted: Callable[[Rows, Array], Array]
) -> tuple[Array, Array]:
    """Which rows a fit sets aside, and the weights to fit with.

    They are the rows of weight 0. While the fit is differentiated in its weights, they are only
    those of them that could not be fitted, and the derivative in their weights is 0. The estimate
    is the same either way.

    Args:
        weights: The case weights, (n,).
        rows: The data, as any pytree.
        could_be_fitted: From ``rows`` and a mask of those that have weight, whether each row's
            values are valid and ``near_the_others``.
    """
    if zeros_stay.value:
        return weights == 0, weights
    return _idle_rows(weights, rows, could_be_fitted)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refusing(message: str, counts: Array, times: Array | None) -> Array:
    return counts


@partial(_refusing.defjvp, symbolic_zeros=True)
def _refusing_jvp(
    message: str, primals: tuple[Array, Array | None], tangents: tuple[Array, Array | None]
) -> tuple[Array, Array]:
    counts_change, times_change = tangents
    # In a study, all the arrays of a curve seem to move if one does. If the times move, then the
    # derivative may be wanted in them alone, and that one is sound.
    if moves(counts_change) and (taking_influence.value or not moves(times_change)):
        raise InputError(message)
    return primals[0], counts_change


def refusing_derivative(what: str, counts: Array, times: Array | None = None) -> Array:
    """``counts`` as they are, for a step function of them. A derivative in them is an error.

    Args:
        what: The step function, as the subject of a sentence.
        counts: The weights, or something that is made from them.
        times: The times that go with them, if a derivative in those has a meaning.
    """
    message = (
        f"{what} moves in steps as the weights change, so it has no useful derivative in them, and "
        "no influence function can be computed. Use js.core.bootstrap for its error. To take it as "
        "known instead, compute it from jax.lax.stop_gradient(weights)."
    )
    return _refusing(message, counts, times)


def refusing_fitted_score(what: str, score: Array) -> Array:
    """``score`` as it is, for a function of its order. In ``influence`` it must not move.

    Args:
        what: That function, as the subject of a sentence.
        score: Each row's score. If it came from a fit with the weights, its order changes in steps.
    """
    if not taking_influence.value:
        return score
    message = (
        f"{what} moves in steps as its scores change, so influence cannot allow for fitting them. "
        "Use js.core.bootstrap for its error. To take the scores as known instead, give "
        "jax.lax.stop_gradient(scores)."
    )
    return _refusing(message, score, None)
