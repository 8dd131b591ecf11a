"""Maximum likelihood and estimating equations, written once for every estimator.

An estimator states its ``Problem``: the rows on a working scale, a start, and its log-likelihood to
second order. ``solve`` does the rest. It holds the fixed parameters, climbs by Newton's method,
judges whether it has reached a maximum, forms both covariances, and returns to the data's units.

Estimating equations take the place of the score, and minus their Jacobian that of the information.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.estimate import Estimate, Working
from jaxsurv.core.numerics.linalg import (
    definite_inverse,
    general_inverse,
    matmul,
    sandwich,
    times_vector,
)
from jaxsurv.core.numerics.newton import Expansion, Solution, Status, first_failure, maximise
from jaxsurv.core.numerics.roots import find_root
from jaxsurv.core.numerics.scaling import Units

Rows = TypeVar("Rows")

# Working covariates lie within [-1, 1]. If a fit fails with a log odds or hazard ratio beyond
# these, separation is by far the likeliest cause.
_HUGE_IF_STUCK, _HUGE_IF_SINGULAR = 60, 25


class Examination(NamedTuple):
    """What a fit's errors and tests need, at one value of the working parameters."""

    expansion: Expansion  # with its ``meat``
    loglik: Array  # as it is reported: in the data's units, and with its constants
    # The expansion's information serves both covariances, unless one of these is given.
    model_information: Array | None = None
    sandwich_information: Array | None = None
    # If the score is the sum of the rows' weighted scores, a function that gives them as (k, n).
    # It is a short way to ``influence``, which otherwise differentiates the whole fit.
    row_scores: Callable[[], Array] | None = None


class Problem(NamedTuple, Generic[Rows]):
    """One data set's maximisation, on a working scale where ``theta`` is of order 1.

    Attributes:
        rows: The data, as any pytree. A fit is differentiated through these and ``start`` alone,
            so ``expand`` must not close over other traced values.
        units: What the working scale is, for predictions.
        start: The first ``theta``. A parameter that is not free keeps this value.
        free: Which parameters may move; None for all.
        status: CONVERGED if the data can be fitted, and otherwise why they cannot.
        size: The information in the data, roughly, such as the number of events. It scales the
            solver's tolerances.
        expand: The log-likelihood, score and information at ``(theta, rows)``.
        examine: The same at ``theta`` with the sandwich's meat. It is called once, at the end.
        to_natural: The reported parameters at ``theta``, and their Jacobian in it. A diagonal
            Jacobian may be given as a vector.
        ceiling: A log-likelihood that goes on rising past this is taken to have no maximum.
        may_separate: Whether a huge ``theta`` in a failed fit means that a covariate separates
            the outcomes.
        in_reported_order: Puts one value for each working parameter in the reported order, if
            that is another.
        longest_step: For estimating equations alone, the most that one step may change each
            parameter. They have no likelihood, and their Jacobian need not be symmetric. Their
            ``expand`` gives the meat too, as ``find_root`` says.
        review: The last word on the status, from the solution, the working sandwich and the meat.
        solution: The maximum, if finding it was part of setting up, as when a penalty is chosen.
    """

    rows: Rows
    units: Units
    start: Array
    free: Array | None
    status: Array
    size: Array
    expand: Callable[[Array, Rows], Expansion]
    examine: Callable[[Array], Examination]
    to_natural: Callable[[Array], tuple[Array, Array]]
    ceiling: Array | None = None
    may_separate: bool = False
    in_reported_order: Callable[[Array], Array] | None = None
    longest_step: Array | None = None
    review: Callable[[Solution, Array, Array], Array] | None = None
    solution: Solution | None = None

    @property
    def is_maximum(self) -> bool:
        """Whether it has a likelihood to maximise, and not only equations to solve."""
        return self.longest_step is None


def score_products(scores: Array, cluster: Array | None) -> Array:
    """The sandwich's meat: the sum of the outer products of weighted scores (parameters, n).

    The scores are first added within each ``cluster``, whose labels run from 0 to n - 1. Any other
    label makes the result NaN.
    """
    if cluster is None:
        return matmul(scores, scores.T)
    n = scores.shape[1]
    totals = jax.ops.segment_sum(scores.T, cluster, n)
    return jnp.where(jnp.all((cluster >= 0) & (cluster < n)), matmul(totals.T, totals), jnp.nan)


def _with_held_values(theta: Array, held: Array, free: Array | None) -> Array:
    return theta if free is None else jnp.where(free, theta, held)


def _free_information(information: Array, free: Array | None) -> Array:
    """A held parameter gets the row of an identity matrix, so that the rest invert as they are."""
    if free is None:
        return information
    identity = jnp.eye(free.shape[0], dtype=information.dtype)
    return jnp.where(free[:, None] & free[None, :], information, identity)


def free_inverse(
    information: Array, free: Array | None, is_maximum: bool = True
) -> tuple[Array, Array]:
    """The inverse among the free parameters, with 0 for the others; and whether it is definite.

    For equations it need only have full rank.
    """
    invert = definite_inverse if is_maximum else general_inverse
    inverse, definite = invert(_free_information(information, free))
    if free is not None:
        inverse = jnp.where(free[:, None] & free[None, :], inverse, 0.0)
    return inverse, definite


def _free_score(score: Array, free: Array | None) -> Array:
    return score if free is None else jnp.where(free, score, 0.0)


def climb(problem: Problem[Rows]) -> Solution:
    """Find the maximum, or the equations' root, by Newton's method over the free parameters."""

    def expand_free(theta: Array, data: tuple[Rows, Array, Array | None]) -> Expansion:
        rows, held, free = data
        whole = problem.expand(_with_held_values(theta, held, free), rows)
        score, information = whole.score, _free_information(whole.information, free)
        return whole._replace(score=_free_score(score, free), information=information)

    ceiling = jnp.full_like(problem.size, jnp.inf) if problem.ceiling is None else problem.ceiling
    # The held values go in with the data, so that a fit can be differentiated in them too.
    data = problem.rows, problem.start, problem.free
    longest = problem.longest_step
    if longest is None:
        solution = maximise(expand_free, data, problem.start, problem.size, ceiling, problem.status)
    else:
        solution = find_root(
            expand_free, data, problem.start, problem.size, longest, problem.status
        )
    return solution._replace(theta=_with_held_values(solution.theta, problem.start, problem.free))


def _with_separation_named(solution: Solution) -> Solution:
    """Separation can overflow exp(eta), or round the information to 0, before the solver sees it.

    The solver then reports another failure. Its last step is noise, so ``theta`` itself is used to
    show which parameters ran off.
    """
    status, largest = solution.status, jnp.max(jnp.abs(solution.theta), initial=0.0)
    stuck = (status == Status.ITERATION_LIMIT) | (status == Status.STALLED)
    singular = status == Status.SINGULAR
    ran_off = (stuck & (largest > _HUGE_IF_STUCK)) | (singular & (largest > _HUGE_IF_SINGULAR))
    return solution._replace(
        status=jnp.where(ran_off, jnp.int32(Status.UNBOUNDED), status),
        step=jnp.where(ran_off, solution.theta, solution.step),
    )


def _confirmed_status(solution: Solution, next_step: Array, definite: Array) -> Array:
    """The solver's status, unless one more Newton step casts doubt on its convergence."""
    following = jnp.max(jnp.abs(next_step), initial=0.0)
    previous = jnp.max(jnp.abs(solution.step), initial=0.0)
    # At a maximum each step is about the square of the last. Under separation they may be short,
    # but stay of one size. Those below about 1e-5 (in float64) may be rounding, and are let pass.
    above_rounding = following > jnp.finfo(next_step.dtype).eps ** 0.32
    creeping = (following > 0.3 * previous) & above_rounding
    doubt = first_failure((~definite, Status.SINGULAR), (creeping, Status.UNBOUNDED))
    return jnp.where(solution.status == Status.CONVERGED, doubt, solution.status)


def _transformed(jacobian: Array, cov: Array) -> Array:
    """J cov J', which is the delta method."""
    if jacobian.ndim == 1:
        return cov * (jacobian[:, None] * jacobian[None, :])
    return sandwich(jacobian, cov)


def _overflows(params: Array, cov: Array, fixed: Array | None) -> Array:
    """Whether an estimate or its variance is lost on the way back to the data's units."""
    variance = jnp.diagonal(cov)
    underflowed = variance == 0 if fixed is None else (variance == 0) & jnp.isnan(fixed)
    return jnp.any(~jnp.isfinite(params + variance) | underflowed)


def solve(problem: Problem[Rows], fixed: Array | None) -> Estimate:
    """Maximise, and give the estimate with its model and sandwich covariances.

    With I the information and s the score of a row or a cluster, they are I^-1 and
    I^-1 (sum s s') I^-1. ``fixed`` has each reported parameter's value, or NaN where it is free.
    """
    free = problem.free
    solution = climb(problem) if problem.solution is None else problem.solution
    if problem.may_separate:
        solution = _with_separation_named(solution)

    # The covariances need one more evaluation, whose score gives one more step for nothing.
    examination = problem.examine(solution.theta)
    _, score, information, meat = examination.expansion
    assert meat is not None
    inverse, definite = free_inverse(information, free, problem.is_maximum)
    next_step = times_vector(inverse, _free_score(score, free))
    status = solution.status
    if problem.is_maximum:
        status = _confirmed_status(solution, next_step, definite)
    at_maximum = status == Status.CONVERGED
    theta = solution.theta + jnp.where(at_maximum, next_step, 0.0)

    def inverse_of(other: Array | None) -> Array:
        matrix = inverse if other is None else free_inverse(other, free)[0]
        return jnp.where(at_maximum, matrix, jnp.nan)

    working_model = inverse_of(examination.model_information)
    working_sandwich = sandwich(inverse_of(examination.sandwich_information), meat)
    if not problem.is_maximum:  # no model says what the variance should be
        working_model = working_sandwich

    params, jacobian = problem.to_natural(theta)
    if fixed is not None:  # exactly as given, and with no variance, whatever rounding has done
        is_free = jnp.isnan(fixed)
        params = jnp.where(is_free, params, fixed)
        jacobian = jnp.where(is_free if jacobian.ndim == 1 else is_free[:, None], jacobian, 0.0)
    cov_model = _transformed(jacobian, working_model)
    cov_sandwich = _transformed(jacobian, working_sandwich)
    if problem.is_maximum:
        overflow = _overflows(params, cov_model, fixed)
    else:  # an equation that is met in every row has a variance of 0, and rightly so
        overflow = jnp.any(~jnp.isfinite(params + jnp.diagonal(cov_model)))
    status = jnp.where(at_maximum & overflow, jnp.int32(Status.OVERFLOW), status)
    if problem.review is not None:
        status = problem.review(solution._replace(status=status), working_sandwich, meat)

    step = solution.step
    if problem.in_reported_order is not None:
        step = problem.in_reported_order(step)
    loglik = examination.loglik
    working = Working(theta, working_model, working_sandwich, problem.units, params, loglik, step)
    # A product, and not a choice, so that the derivative of a failed fit is NaN too, and not 0.
    one_or_nan = jnp.where(status == Status.CONVERGED, 1.0, jnp.nan).astype(params.dtype)
    params, cov_model, cov_sandwich, loglik = (
        one_or_nan * values for values in (params, cov_model, cov_sandwich, loglik)
    )
    return Estimate(params, cov_model, cov_sandwich, loglik, status, solution.iterations, working)
