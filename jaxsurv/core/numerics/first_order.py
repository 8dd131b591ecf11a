"""Climb a log-likelihood with an optax optimiser, to bring Newton's method within reach."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

if TYPE_CHECKING:
    import optax


class _Climb(NamedTuple):
    iterations: Array | int
    done: Array
    theta: Array
    optimiser_state: "optax.OptState"
    best_theta: Array  # A first-order method may go downhill, so its last point need not be best.
    best_loss: Array


def climb(
    mean_loglik: Callable[[Array], Array],
    start: Array,
    solver: "str | optax.GradientTransformation",
    skip: Array,
    steps: int = 1000,
) -> Array:
    """The best point that an optimiser reaches.

    Args:
        mean_loglik: The log-likelihood divided by the total weight, so that the size of its
            gradient does not depend on the number of rows.
        start: The first point.
        solver: "lbfgs", or any optax optimiser.
        skip: If true, ``start`` is returned at once. Bad data then cost a batch nothing.
        steps: The most steps to take.
    """
    import optax

    optimiser = optax.with_extra_args_support(optax.lbfgs() if solver == "lbfgs" else solver)
    # About 1e-6 in float64. That is near enough, since Newton's method finishes the climb.
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.375

    def loss(theta: Array) -> Array:
        value = -mean_loglik(theta)
        return jnp.where(jnp.isnan(value), jnp.inf, value)  # A line search backs away from inf.

    def is_running(state: _Climb) -> Array:
        return (state.iterations < steps) & ~state.done

    def iterate(state: _Climb) -> _Climb:
        value, gradient = jax.value_and_grad(loss)(state.theta)
        updates, optimiser_state = optimiser.update(
            gradient, state.optimiser_state, state.theta, value=value, grad=gradient, value_fn=loss
        )
        # "Not above the tolerance" also holds for a gradient of NaN.
        done = ~(jnp.max(jnp.abs(gradient)) > tolerance) | ~jnp.isfinite(value)
        best_theta = jnp.where(value < state.best_loss, state.theta, state.best_theta)
        best_loss = jnp.minimum(value, state.best_loss)
        iterations = state.iterations + 1
        theta = optax.apply_updates(state.theta, updates)
        return _Climb(iterations, done, theta, optimiser_state, best_theta, best_loss)

    first = _Climb(
        iterations=0,
        done=skip,
        theta=start,
        optimiser_state=optimiser.init(start),
        best_theta=start,
        best_loss=jnp.full((), jnp.inf, start.dtype),
    )
    return lax.while_loop(is_running, iterate, first).best_theta
