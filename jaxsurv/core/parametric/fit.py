"""Maximum likelihood for any family, with model and sandwich covariances."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.core.numerics.first_order import climb
from jaxsurv.core.numerics.linalg import definite_inverse, matmul, sandwich
from jaxsurv.core.numerics.newton import Expansion, Solution, Status, first_failure, maximise
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.parametric.family import Family, as_family
from jaxsurv.core.parametric.likelihood import Rows, expand, loglik, row_scores
from jaxsurv.core.parametric.problem import Problem, set_up
from jaxsurv.core.parametric.units import Units, reported_order, to_natural
from jaxsurv.core.routines import routine
from jaxsurv.errors import InputError, one_of

# The mean ln f of the deaths, for times of size 1, at which a model has become a spike on each.
_SPIKE = 15.0


class Working(NamedTuple):
    """A fit on its working scale, where predictions keep their accuracy. Not a public interface."""

    theta: Array
    cov_model: Array
    cov_sandwich: Array
    units: Units
    reached: Array  # the last iterate, in the data's units
    loglik: Array  # at the last iterate
    step: Array  # in the order of ``reached``


class Estimate(NamedTuple):
    """A fit in the data's own units. Unless it converged, its estimates are NaN."""

    params: Array
    cov_model: Array
    cov_sandwich: Array
    loglik: Array
    status: Array
    iterations: Array
    working: Working

    @property
    def converged(self) -> Array:
        """Whether the status is CONVERGED."""
        return self.status == Status.CONVERGED

    @property
    def se_model(self) -> Array:
        """Standard errors from the inverse information."""
        return jnp.sqrt(jnp.diagonal(self.cov_model, axis1=-2, axis2=-1))

    @property
    def se_sandwich(self) -> Array:
        """Standard errors from the sandwich."""
        return jnp.sqrt(jnp.diagonal(self.cov_sandwich, axis1=-2, axis2=-1))


def covariate_rows(x: ArrayLike | None, time: Array) -> Array:
    """Covariates given as (n, p), (n,) or None, as (p, n) in the dtype of ``time``."""
    if time.ndim != 1:
        raise InputError(f"time must have one axis, not shape {time.shape}; use vmap for a batch.")
    if x is None:
        return jnp.zeros((0, time.shape[0]), time.dtype)
    x = jnp.asarray(x, time.dtype)
    if x.ndim not in (1, 2) or x.shape[0] != time.shape[0]:
        raise InputError(f"x must have shape ({time.shape[0]}, p), not {x.shape}.")
    return x[None, :] if x.ndim == 1 else x.T


def default_names(p: int, intercept: bool = True) -> list[str]:
    """The coefficients' names when the covariates come as an array."""
    return ["Intercept"] * intercept + [f"x{j}" for j in range(p)]


def by_name(values: Mapping[str, Any] | ArrayLike | None, names: list[str], dtype: Any) -> Any:
    """One number per parameter, NaN where a mapping gives none."""
    if not isinstance(values, Mapping):
        return None if values is None else jnp.asarray(values, dtype).reshape(len(names))
    for name in values:
        one_of("parameter", name, names)
    return jnp.array([values.get(name, jnp.nan) for name in names], dtype)


def cluster_meat(scores: Array, cluster: Array) -> Array:
    """The outer product of the scores (parameters, n), totalled within clusters first."""
    size = scores.shape[1]
    totals = jax.ops.segment_sum(scores.T, cluster, size)
    return jnp.where(jnp.all((cluster >= 0) & (cluster < size)), matmul(totals.T, totals), jnp.nan)


def hold(
    expand: Callable[[Array], Expansion], theta: Array, held: Array, free: Array | None
) -> Expansion:
    """The expansion with the parameters that are not ``free`` taken out of play."""
    if free is None:
        return expand(theta)
    at = expand(jnp.where(free, theta, held))
    identity = jnp.eye(free.shape[0], dtype=theta.dtype)
    information = jnp.where(free[:, None] & free[None, :], at.information, identity)
    return at._replace(score=jnp.where(free, at.score, 0.0), information=information)


def _expand_free(family: Family, theta: Array, problem: Problem, meat: bool = False) -> Expansion:
    at = partial(expand, family, rows=problem.rows, meat=meat)
    return hold(at, theta, problem.start, problem.free)


def conclude(
    at: Expansion, solution: Solution, free: Array | None
) -> tuple[Array, Array, Array, Array]:
    """From the expansion at the solver's end: one more step, both covariances, and the status."""
    assert at.meat is not None
    cov, definite = definite_inverse(at.information)
    if free is not None:
        cov = jnp.where(free[:, None] & free[None, :], cov, 0.0)
    step = jnp.sum(cov * at.score[None, :], axis=1)
    # At a maximum the steps shrink quadratically. Under separation they may be short, but stay so.
    last, before = (jnp.max(jnp.abs(s), initial=0.0) for s in (step, solution.step))
    creeping = (last > 0.3 * before) & (last > jnp.finfo(step.dtype).eps ** 0.32)
    doubt = first_failure((~definite, Status.SINGULAR), (creeping, Status.UNBOUNDED))
    status = jnp.where(solution.status == Status.CONVERGED, doubt, solution.status)
    converged = status == Status.CONVERGED
    cov = jnp.where(converged, cov, jnp.nan)
    return solution.theta + jnp.where(converged, step, 0.0), cov, sandwich(cov, at.meat), status


def _first_order(family: Family, problem: Problem, size: Array, solver: Any) -> Array:
    problem, size = lax.stop_gradient((problem, size))

    def mean_loglik(theta: Array) -> Array:
        if problem.free is not None:
            theta = jnp.where(problem.free, theta, problem.start)
        return loglik(family, theta, problem.rows) / size

    return climb(mean_loglik, problem.start, solver, problem.status != Status.CONVERGED)


@routine("family", "intercept", "solver")
def _fit(
    raw: Rows,
    cluster: Array | None,
    fixed: Array | None,
    start: Array | None,
    family: Family,
    intercept: bool,
    solver: Any,
) -> Estimate:
    problem = set_up(family, raw, intercept, fixed, start)
    rows, units, free = problem.rows, problem.units, problem.free
    size = jnp.sum(rows.mass())
    first = problem.start if solver is None else _first_order(family, problem, size, solver)
    deaths = jnp.sum(jnp.where(rows.event, rows.mass(), 0.0))
    ceiling = jnp.where((deaths > 0) & (family.rescale is not None), _SPIKE * deaths, jnp.inf)
    solution = maximise(
        partial(_expand_free, family), problem, first, size, ceiling, problem.status
    )
    theta = solution.theta if free is None else jnp.where(free, solution.theta, problem.start)

    at = _expand_free(family, theta, problem, meat=cluster is None)
    if cluster is not None:
        scores = row_scores(family, theta, rows) * rows.mass()[None, :]
        at = at._replace(meat=cluster_meat(scores, cluster))
    theta, model, robust, status = conclude(at, solution._replace(theta=theta), free)

    params = to_natural(family, theta, units)
    jacobian = jax.jacfwd(lambda theta: to_natural(family, theta, units))(theta)
    if fixed is not None:
        params = jnp.where(jnp.isnan(fixed), params, fixed)
        jacobian = jnp.where(jnp.isnan(fixed)[:, None], jacobian, 0.0)
    value = at.value - units.log_time * deaths
    cov_model, cov_sandwich = sandwich(jacobian, model), sandwich(jacobian, robust)

    vanished = jnp.diagonal(cov_model) == 0  # the underflow of a variance that is not held at 0
    lost = ~jnp.isfinite(params + jnp.diagonal(cov_model))
    lost |= vanished if fixed is None else vanished & jnp.isnan(fixed)
    overflow = (status == Status.CONVERGED) & jnp.any(lost)
    status = jnp.where(overflow, jnp.int32(Status.OVERFLOW), status)
    step = reported_order(family, solution.step)
    working = Working(theta, model, robust, units, params, value, step)
    return report(params, cov_model, cov_sandwich, status, solution.iterations, working)


def report(
    params: Array, model: Array, robust: Array, status: Array, iterations: Array, working: Working
) -> Estimate:
    """An Estimate whose numbers are NaN unless the fit converged."""
    params, model, robust, value = (
        jnp.where(status == Status.CONVERGED, a, jnp.nan)
        for a in (params, model, robust, working.loglik)
    )
    return Estimate(params, model, robust, value, status, iterations, working)


def per_row(time: Array, **columns: ArrayLike | None) -> list[Any]:
    """Optional columns in the shape and dtype of ``time``."""
    for name, column in columns.items():
        if column is not None and jnp.shape(column) not in ((), time.shape):
            raise InputError(f"{name} has shape {jnp.shape(column)}, but time has {time.shape}.")
    return [
        None if column is None else jnp.broadcast_to(jnp.asarray(column, time.dtype), time.shape)
        for column in columns.values()
    ]


def fit(
    time: ArrayLike,
    event: ArrayLike,
    x: ArrayLike | None = None,
    *,
    family: str | Family = "boxcox",
    weights: ArrayLike | None = None,
    counts: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    fixed: Mapping[str, Any] | ArrayLike | None = None,
    start: Mapping[str, Any] | ArrayLike | None = None,
    intercept: bool = True,
    solver: Any = None,
) -> Estimate:
    """Fit one data set. Composes with ``jit``, ``vmap`` and ``grad``.

    The model covariance is the inverse information I^-1. The sandwich is I^-1 (sum s s') I^-1 over
    the scores s of rows or clusters, which estimates Johnson's VWV'/n.

    Args:
        time, event: (n,). The dtype of ``time`` sets the precision.
        x: (n, p) covariates, without a column of ones. They are named x0, x1, ...
        family: A built-in family's name, or a ``Family``.
        weights: Case weights. For the sandwich each row is still one subject, as in R.
        counts: How many identical subjects each row stands for.
        offset: Added to the linear predictor.
        entry: The time at which each row came under observation.
        upper: A censored lifetime lies in (time, upper]. The default is infinity.
        cluster: Integer labels from 0 to n - 1.
        fixed, start: Values by name, or one value per parameter with NaN for "not given".
        intercept: Whether the linear predictor has one.
        solver: "lbfgs" or an optax optimiser, run first. Newton's method always finishes.

    >>> time, event = jnp.array([2.0, 3, 5, 7, 11]), jnp.array([1, 1, 0, 1, 1])
    >>> intercept, sigma = fit(time, event, family="weibull").params
    >>> round(float(1 / sigma), 3)
    1.836
    """
    family, time = as_family(family), as_float(time)
    design = covariate_rows(x, time)
    if isinstance(solver, str):
        one_of("solver", solver, ["lbfgs"])
    event, *columns = per_row(
        time, event=event, weights=weights, counts=counts, offset=offset, entry=entry, upper=upper
    )
    names = family.names(default_names(design.shape[0], intercept))
    return _fit(
        Rows(time, event, design, *columns),  # type: ignore[arg-type]
        None if cluster is None else jnp.asarray(cluster),
        by_name(fixed, names, time.dtype),
        by_name(start, names, time.dtype),
        family,
        intercept,
        solver,
    )
