"""A user's model as a ``Problem``, so that the solver of every regression can fit it."""

from collections.abc import Hashable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr

from jaxsurv.core.arguments import without_idle_rows
from jaxsurv.core.estimator import Columns
from jaxsurv.core.models import smoothness
from jaxsurv.core.models.row_function import RowFunction, Rows, each_row, outside_values
from jaxsurv.core.numerics.derivatives import sum_over_blocks
from jaxsurv.core.numerics.linalg import gram, matmul
from jaxsurv.core.numerics.newton import Expansion, Solution, Status, first_failure
from jaxsurv.core.numerics.scaling import Units
from jaxsurv.core.problem import Examination, Problem, score_products

# Until the other parameters are near, Newton's method may ask a variance to become negative, which
# on the log scale is a step without end.
_LONGEST_STEP_IN_A_LOGARITHM = 3.0


def name_parameters(_: Sequence[str], row: RowFunction, **__: Hashable) -> list[str]:
    """A model names its own parameters, whatever the covariates are called."""
    return row.layout.names()


def _natural(theta: Array, unit: Array, is_positive: np.ndarray) -> Array:
    """The parameters as the user's function takes them."""
    if not is_positive.any():
        return unit * theta
    return jnp.where(is_positive, jnp.exp(jnp.where(is_positive, theta, 0.0)), unit * theta)


def _values(program: ClosedJaxpr, is_positive: np.ndarray, theta: Array, rows: Rows) -> Array:
    """Each row's log-likelihood (n,), or its equations (k, n), at working parameters."""
    return each_row(program, _natural(theta, rows.unit, is_positive), rows.columns, rows.outside)


def _values_and_scores(
    program: ClosedJaxpr, is_positive: np.ndarray, theta: Array, rows: Rows
) -> tuple[Array, Array]:
    """Each row's log-likelihood (n,), and its gradient (k, n)."""

    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda at: _values(program, is_positive, at, rows), (theta,), (direction,))

    return jax.vmap(along, out_axes=(None, 0))(jnp.asarray(np.eye(len(theta)), theta.dtype))


def _expand_loglik(
    program: ClosedJaxpr, is_positive: np.ndarray, theta: Array, rows: Rows
) -> Expansion:
    """The log-likelihood, score and information: forward mode over reverse mode."""

    def of_block(block: tuple[tuple[Array, ...], Array]) -> Expansion:
        part = rows._replace(columns=block[0], mass=block[1])

        def loglik(theta: Array) -> Array:
            return jnp.sum(part.mass * _values(program, is_positive, theta, part))

        def score(theta: Array) -> tuple[Array, tuple[Array, Array]]:
            value, gradient = jax.value_and_grad(loglik)(theta)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(score, has_aux=True)(theta)
        # Only the lower triangle is read, so the lanes do not compute the upper one.
        lower = np.tri(len(theta), dtype=bool)
        return Expansion(value, gradient, -jnp.where(lower, hessian, hessian.T))

    return sum_over_blocks(of_block, (rows.columns, rows.mass))


def _expand_equations(
    program: ClosedJaxpr, is_positive: np.ndarray, theta: Array, rows: Rows
) -> Expansion:
    """The summed equations stand for the score, and minus their Jacobian for the information."""

    def of_block(block: tuple[tuple[Array, ...], Array]) -> Expansion:
        part = rows._replace(columns=block[0], mass=block[1])

        def total(theta: Array) -> tuple[Array, tuple[Array, Array]]:
            values = _values(program, is_positive, theta, part)
            summed = matmul(values, part.mass)
            return summed, (summed, gram(values, part.mass))

        jacobian, (summed, products) = jax.jacfwd(total, has_aux=True)(theta)
        return Expansion(jnp.zeros((), theta.dtype), summed, -jacobian, products)

    return sum_over_blocks(of_block, (rows.columns, rows.mass))


def _in_every_element(condition: Array) -> Array:
    """For each row, whether a condition of shape (..., n) holds throughout."""
    return jnp.all(condition, axis=tuple(range(condition.ndim - 1)))


def _likelihood_scale(
    values: Array, scores: Array, mass: Array, theta: Array
) -> tuple[Array, Array]:
    """Each parameter's unit, and the size of a row's log-likelihood, from those at the start.

    The unit is the change that would move a typical row's log-likelihood by its own size. It
    follows a covariate's unit, and it stays sensible at a start that is far off, where the
    log-likelihood and the score are both huge.
    """

    def typical(values: Array) -> Array:
        return jnp.sum(jnp.where(mass > 0, mass * jnp.abs(values), 0.0), axis=-1) / jnp.sum(mass)

    size = typical(values)
    size = jnp.where(size > 0, size, 1.0)
    unit = size / typical(scores)
    # A score can be 0 in every row, as that of a in a * b is when b starts at 0.
    return jnp.where(jnp.isfinite(unit) & (unit > 0), unit, jnp.maximum(jnp.abs(theta), 1.0)), size


def _first_values(
    fixed: Array | None, start: Array | None, default: tuple[float, ...] | None, like: Array
) -> Array:
    """Where the search starts, in the user's units. Without a ``default``, ``start`` is whole."""
    first = start if default is None else jnp.array(default, like.dtype)
    assert first is not None
    for given in (start, fixed):
        if given is not None:
            first = jnp.where(jnp.isnan(given), first, given)
    return first


def set_up(
    columns: Columns,
    fixed: Array | None,
    start: Array | None,
    *,
    row: RowFunction,
    default_start: tuple[float, ...] | None = None,
    **_: Hashable,
) -> Problem[Rows]:
    """The problem for the function's own columns, and any "weights", "counts" and "cluster"."""
    # The function's own columns may all be integers, so one of these sets the precision.
    like = next(a for a in (columns.get("weights"), columns.get("counts"), start) if a is not None)
    data = tuple(columns[a.key].astype(a.dtype(like.dtype)) for a in row.arguments)
    weights = columns.get("weights", jnp.ones(data[0].shape[-1], like.dtype))
    counts, cluster = columns.get("counts"), columns.get("cluster")
    mass = weights if counts is None else weights * counts

    program, is_positive = row.traced(like.dtype), np.array(row.is_positive)
    first = _first_values(fixed, start, default_start, like)
    theta = jnp.where(is_positive, jnp.log(jnp.where(is_positive, first, 1.0)), first)
    rows = Rows(data, mass, jnp.ones_like(theta), outside_values(program))

    def terms(theta: Array, rows: Rows) -> tuple[Array, Array]:
        """What the function gives for each row, and that row's equations (k, n)."""
        if row.has_likelihood:
            return _values_and_scores(program, is_positive, theta, rows)
        values = _values(program, is_positive, theta, rows)
        return values, values

    # One look at the start finds the rows that are sound, and a likelihood's working scale. The
    # search for a root needs none, since it measures each step in standard errors.
    values, scores = terms(*lax.stop_gradient((theta, rows)))
    size = jnp.sum(lax.stop_gradient(mass))
    if row.has_likelihood:
        unit, row_size = _likelihood_scale(values, scores, *lax.stop_gradient((mass, theta)))
        rows = rows._replace(unit=jnp.where(is_positive, 1.0, unit))
        theta, size = theta / rows.unit, size * jnp.minimum(row_size, 1.0)

    # A column may hold infinities, as the limits of intervals do. A NaN could hide in a comparison.
    has_no_nan = jnp.all(
        jnp.stack([_in_every_element(~jnp.isnan(column)) for column in data]), axis=0
    )
    if "weights" in columns or counts is not None:
        is_sound = has_no_nan & _in_every_element(jnp.isfinite(values + scores))
        # A sound row of no weight stays, so that the derivative in its weight is its own.
        stand_ins = without_idle_rows(data, mass == 0)
        kept = [jnp.where(is_sound, own, other) for own, other in zip(data, stand_ins, strict=True)]
        rows = rows._replace(columns=tuple(kept))
    is_valid = (has_no_nan | (mass == 0)) & (weights >= 0) & (mass >= 0) & (mass < jnp.inf)
    if cluster is not None:
        is_valid &= (cluster >= 0) & (cluster < mass.shape[0])
    status = first_failure((~jnp.all(is_valid) | ~(size > 0), Status.INVALID_DATA))

    expand_either = _expand_loglik if row.has_likelihood else _expand_equations
    expand = partial(expand_either, program, is_positive)
    free = None if fixed is None else jnp.isnan(fixed)

    def examine(theta: Array) -> Examination:
        _, scores = terms(theta, rows)
        if counts is None or cluster is not None:
            meat = score_products(scores * mass[None, :], cluster)
        else:  # each of a row's subjects is a unit of its own
            meat = gram(scores, weights * mass)
        expansion = expand(theta, rows)._replace(meat=meat)
        loglik = expansion.value if row.has_likelihood else jnp.full_like(size, jnp.nan)
        return Examination(expansion, loglik)

    def to_natural(theta: Array) -> tuple[Array, Array]:
        params = _natural(theta, rows.unit, is_positive)
        return params, jnp.where(is_positive, params, rows.unit)

    def review(solution: Solution, cov: Array, meat: Array) -> Array:
        """Name the two failures that only a user's function can have."""
        status = solution.status
        never_started = (status == Status.STALLED) & (solution.iterations == 1)
        if smoothness.may_jump(program, row.has_likelihood):
            theta, plain_rows, cov, meat = lax.stop_gradient((solution.theta, rows, cov, meat))
            se, spread = jnp.sqrt(jnp.diagonal(cov)), jnp.sqrt(jnp.diagonal(meat))
            if free is not None:
                se, spread = jnp.where(free, se, 0.0), jnp.where(free, spread, jnp.inf)

            def equations(theta: Array) -> Array:
                return matmul(terms(theta, plain_rows)[1], plain_rows.mass)

            has_units = ~is_positive & (not row.has_likelihood)
            jumps = smoothness.jumps(equations, theta, se, spread, has_units)
            jumps &= solution.iterations > 0
            status = jnp.where(jumps, jnp.int32(Status.NOT_SMOOTH), status)
        return jnp.where(never_started, jnp.int32(Status.BAD_START), status)

    longest_step = np.where(is_positive, _LONGEST_STEP_IN_A_LOGARITHM, np.inf)
    no_covariates = jnp.zeros(0, like.dtype)
    return Problem(
        rows=rows,
        units=Units(jnp.zeros((), like.dtype), no_covariates, no_covariates),
        start=theta,
        free=free,
        status=status,
        size=size,
        expand=expand,
        examine=examine,
        to_natural=to_natural,
        longest_step=None if row.has_likelihood else jnp.asarray(longest_step, like.dtype),
        review=review,
    )
