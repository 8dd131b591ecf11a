"""Climb a log-likelihood with an optax optimiser, to bring Newton's method within reach."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def climb(
    mean_loglik: Callable[[Array], Array], start: Array, solver: Any, skip: Array, steps: int = 1000
) -> Array:
    """The best point that ``solver`` ("lbfgs" or any optax optimiser) reaches from ``start``."""
    import optax

    optimiser = optax.with_extra_args_support(optax.lbfgs() if solver == "lbfgs" else solver)
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.375

    def loss(theta: Array) -> Array:
        value = -mean_loglik(theta)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, theta, state, best, least = carry
        value, gradient = jax.value_and_grad(loss)(theta)
        updates, state = optimiser.update(
            gradient, state, theta, value=value, grad=gradient, value_fn=loss
        )
        done = ~(jnp.max(jnp.abs(gradient)) > tolerance) | ~jnp.isfinite(value)
        best, least = jnp.where(value < least, theta, best), jnp.minimum(value, least)
        return count + 1, done, optax.apply_updates(theta, updates), state, best, least

    first = (0, skip, start, optimiser.init(start), start, jnp.full((), jnp.inf, start.dtype))
    return lax.while_loop(lambda carry: (carry[0] < steps) & ~carry[1], iterate, first)[4]
