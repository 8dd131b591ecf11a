"""Linear regression of a censored response with no assumed error distribution."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.core.arguments import Covariates, covariate_rows, per_row
from jaxsurv.core.nonparametric.imputation import complete
from jaxsurv.core.nonparametric.risk_sets import find_slots, usable
from jaxsurv.core.numerics.linalg import combine, definite_inverse, gram, matmul
from jaxsurv.core.numerics.newton import REASONS, Status, first_failure
from jaxsurv.core.numerics.scaling import center_and_spread, working_covariates
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.routines import routine
from jaxsurv.errors import one_of

_ITERATIONS = 500
_LONGEST_CYCLE = 64


class Line(NamedTuple):
    """The intercept and slopes; NaN unless the status is CONVERGED."""

    params: Array
    status: Array
    cycle: Array  # how many iterates were averaged; 1 at a fixed point

    @property
    def converged(self) -> Array:
        """Whether the status is CONVERGED."""
        return self.status == Status.CONVERGED

    def _failure(self) -> tuple[Array, dict[int, str]]:
        return self.status, REASONS


@routine("method")
def _solve(
    y: Array, event: ArrayLike, covariates: Array, weights: ArrayLike | None, method: str
) -> Line:
    event, mass = per_row(y, event=event, weights=1.0 if weights is None else weights)
    center, spread = center_and_spread(covariates, mass)
    design = jnp.pad(
        working_covariates(covariates, center, spread), ((1, 0), (0, 0)), constant_values=1.0
    )
    inverse, definite = definite_inverse(gram(design, mass))
    status = first_failure(
        (~(usable(y, event, mass, None) & jnp.isfinite(jnp.sum(center))), Status.INVALID_DATA),
        (~jnp.any((event != 0) & (mass > 0)), Status.NO_EVENTS),
        (~definite, Status.SINGULAR),
    )

    def regress(values: Array) -> Array:
        return matmul(inverse, matmul(design, mass * values))

    if method == "ipcw":
        beta, cycle = regress(complete(y, event, mass, find_slots(y), method)), jnp.int32(1)
    else:
        tolerance = jnp.finfo(y.dtype).eps ** 0.625 * jnp.max(jnp.where(mass > 0, jnp.abs(y), 0.0))

        def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, _, history = state
            fitted = combine(history[0, 1:], design[1:])
            residual = y - fitted
            beta = regress(fitted + complete(residual, event, mass, find_slots(residual), method))
            seen = jnp.max(jnp.abs(history - beta[None, :]), axis=1) <= tolerance
            cycle = jnp.where(jnp.any(seen), jnp.argmax(seen) + 1, 0).astype(jnp.int32)
            return count + 1, cycle, jnp.concatenate([beta[None, :], history[:-1]])

        history = (
            jnp.full((_LONGEST_CYCLE, design.shape[0]), jnp.inf, y.dtype).at[0].set(regress(y))
        )
        _, cycle, history = lax.while_loop(
            lambda state: (state[0] < _ITERATIONS) & (state[1] == 0) & (status == Status.CONVERGED),
            iterate,
            (jnp.int32(0), jnp.int32(0), history),
        )
        in_cycle = jnp.arange(_LONGEST_CYCLE)[:, None] < cycle
        beta = jnp.sum(jnp.where(in_cycle, history, 0.0), axis=0) / cycle.astype(y.dtype)
        unsettled = (status == Status.CONVERGED) & (cycle == 0)
        status = jnp.where(unsettled, jnp.int32(Status.ITERATION_LIMIT), status)

    slopes = beta[1:] / spread
    params = jnp.concatenate([(beta[0] - jnp.sum(slopes * center))[None], slopes])
    return Line(jnp.where(status == Status.CONVERGED, params, jnp.nan), status, cycle)


def linear_regression(
    response: ArrayLike,
    event: ArrayLike,
    x: Covariates | None = None,
    *,
    method: str = "buckley_james",
    weights: ArrayLike | None = None,
) -> Line:
    """Least squares on a completed response, usually the log time.

    "ipcw" (Koul, Susarla and Van Ryzin) completes it once, as delta y/G(y-). "buckley_james"
    replaces each censored residual by the Kaplan-Meier mean of the larger ones, refits, and
    repeats. That map is not continuous, so it often ends in a cycle, whose mean is returned.

    >>> line = linear_regression(jnp.array([1.0, 3, 4, 7]), jnp.array([1, 1, 0, 1]), jnp.arange(4))
    >>> bool(line.converged)
    True
    """
    one_of("method", method, ["buckley_james", "ipcw"])
    y = as_float(response)
    # The columns are joined out here, because jit would put a dict's in alphabetical order.
    return _solve(y, event, covariate_rows(x, y), weights, method=method)
