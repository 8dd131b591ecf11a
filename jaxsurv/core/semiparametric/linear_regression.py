"""Linear regression of a censored response with no assumed error distribution."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.core.arguments import Covariates, checked_columns
from jaxsurv.core.coefficients import scale_with_intercept
from jaxsurv.core.estimator import Columns, Estimator, estimate, name_coefficients
from jaxsurv.core.nonparametric.imputation import complete
from jaxsurv.core.nonparametric.risk_sets import find_slots, usable
from jaxsurv.core.numerics.linalg import combine, definite_inverse, gram, matmul
from jaxsurv.core.numerics.newton import REASONS, Status, first_failure
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.weight_derivatives import refusing_derivative
from jaxsurv.errors import one_of

_MOST_ITERATIONS = 500
_LONGEST_CYCLE = 64


class Line(NamedTuple):
    """A fitted line.

    Attributes:
        params: The intercept and the slopes. They are NaN unless the fit converged.
        status: How the fit ended, as the value of a ``Status``.
        cycle: How many iterates were averaged. It is 1 at a fixed point.
    """

    params: Array
    status: Array
    cycle: Array

    @property
    def converged(self) -> Array:
        """Whether the status is CONVERGED."""
        return self.status == Status.CONVERGED

    def _failure(self) -> tuple[Array, dict[int, str]]:
        """The code that a study reads to count a failed replicate, and the meaning of each."""
        return self.status, REASONS


class _Iteration(NamedTuple):
    number: Array
    cycle: Array  # its length, once an iterate has come back; until then, 0
    history: Array  # the latest iterates, newest first


def _mean_of_cycle(
    update: Callable[[Array], Array], start: Array, tolerance: Array, can_start: Array
) -> tuple[Array, Array]:
    """Repeat ``update`` until an iterate comes back. Gives the cycle's mean and length, or 0."""

    def iterate(state: _Iteration) -> _Iteration:
        beta = update(state.history[0])
        seen = jnp.max(jnp.abs(state.history - beta[None, :]), axis=1) <= tolerance
        cycle = jnp.where(jnp.any(seen), jnp.argmax(seen) + 1, 0).astype(jnp.int32)
        history = jnp.concatenate([beta[None, :], state.history[:-1]])
        return _Iteration(state.number + 1, cycle, history)

    def unfinished(state: _Iteration) -> Array:
        return (state.number < _MOST_ITERATIONS) & (state.cycle == 0) & can_start

    history = jnp.full((_LONGEST_CYCLE, len(start)), jnp.inf, start.dtype).at[0].set(start)
    end = lax.while_loop(unfinished, iterate, _Iteration(jnp.int32(0), jnp.int32(0), history))
    in_cycle = jnp.arange(_LONGEST_CYCLE)[:, None] < end.cycle
    total = jnp.sum(jnp.where(in_cycle, end.history, 0.0), axis=0)
    return total / end.cycle.astype(start.dtype), end.cycle


def least_squares(columns: Columns, *, method: str, intercept: bool) -> Line:
    """Fit the columns "response", "event" and "x", with any "weights"."""
    y = columns["response"]
    event = columns["event"].astype(y.dtype)
    mass = columns["weights"] if "weights" in columns else jnp.ones_like(y)
    scale = scale_with_intercept(columns["x"], mass, intercept, fixed=None)
    design = scale.design(columns["x"])
    inverse, definite = definite_inverse(gram(design, mass))
    sound = usable(y, event, mass, None) & jnp.isfinite(jnp.sum(scale.center))
    status = first_failure(
        (~sound, Status.INVALID_DATA),
        (~jnp.any((event != 0) & (mass > 0)), Status.NO_EVENTS),
        (~definite, Status.SINGULAR),
    )

    def regress(values: Array) -> Array:
        return matmul(inverse, matmul(design, mass * values))

    def completed(values: Array) -> Array:
        return complete(values, event, mass, find_slots(values), method)

    def buckley_james_step(beta: Array) -> Array:
        fitted = combine(
            beta[1:], design[1:]
        )  # the residuals' own distribution holds the intercept
        return regress(fitted + completed(y - fitted))

    if method == "ipcw":
        beta, cycle = regress(completed(y)), jnp.int32(1)
    else:
        tolerance = jnp.finfo(y.dtype).eps ** 0.625 * jnp.max(jnp.where(mass > 0, jnp.abs(y), 0.0))
        can_start = status == Status.CONVERGED
        beta, cycle = _mean_of_cycle(buckley_james_step, regress(y), tolerance, can_start)
        status = jnp.where(can_start & (cycle == 0), jnp.int32(Status.ITERATION_LIMIT), status)
    params, _ = scale.to_natural(beta)
    # A product, so that the derivative of a failed fit is NaN too.
    return Line(params * jnp.where(status == Status.CONVERGED, 1.0, jnp.nan), status, cycle)


def linear_estimator(method: str) -> Estimator:
    """The estimator for a ``method`` that the user has named."""
    one_of("method", method, ["buckley_james", "ipcw"])
    estimator = Estimator("linear_regression", name_coefficients, own_solver=least_squares)
    return estimator.using(method=method, intercept=True)


def linear_regression(
    response: ArrayLike,
    event: ArrayLike,
    x: Covariates | None = None,
    *,
    method: str = "buckley_james",
    weights: ArrayLike | None = None,
) -> Line:
    """Fit y = a + x'beta + error by least squares, after completing the censored responses.

    Args:
        response: (n,) responses or their censored values, usually log times. Their dtype sets the
            precision.
        event: (n,), 1 if the response was seen, and 0 if it is only known to be larger.
        x: (n, p) covariates without a column of ones, or a list or a dict of columns, in order.
        method: "buckley_james" (Buckley and James, 1979) replaces each censored residual by the
            Kaplan-Meier mean of the larger ones, refits, and repeats. That map is not continuous,
            so it often ends in a cycle, whose mean is returned. "ipcw" (Koul, Susarla and Van
            Ryzin, 1981) completes the response once, as event y/G(y-), where G is the
            Kaplan-Meier curve of censoring.
        weights: (n,) case weights. Only "ipcw" is smooth in them, so the other method refuses a
            derivative in them.

    Returns:
        A ``Line``, whose ``params`` are the intercept and the slopes. It has no errors, for which
        use ``bootstrap``.

    >>> line = linear_regression(jnp.array([1.0, 3, 4, 7]), jnp.array([1, 1, 0, 1]), jnp.arange(4))
    >>> bool(line.converged)
    True
    """
    columns = checked_columns("response", as_float(response), x, event=event, weights=weights)
    if method == "buckley_james" and weights is not None:
        columns["weights"] = refusing_derivative("Buckley and James's line", columns["weights"])
    return cast(Line, estimate(linear_estimator(method), columns))
