"""Maximum likelihood for any family, with model and sandwich covariances."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.core.arguments import (
    Covariates,
    by_name,
    by_position,
    covariate_rows,
    default_names,
    per_row,
)
from jaxsurv.core.estimate import Estimate, Working, cluster_meat, conclude, hold, report
from jaxsurv.core.numerics.first_order import climb
from jaxsurv.core.numerics.linalg import sandwich
from jaxsurv.core.numerics.newton import Expansion, Status, maximise
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.parametric.family import Family, as_family, varied
from jaxsurv.core.parametric.likelihood import Rows, expand, loglik, row_scores
from jaxsurv.core.parametric.problem import Problem, knots_of, set_up
from jaxsurv.core.parametric.units import reported_order, to_natural
from jaxsurv.core.routines import routine
from jaxsurv.errors import one_of

# The mean ln f of the deaths, for times of size 1, at which a model has become a spike on each.
_SPIKE = 15.0


def _expand_free(family: Family, theta: Array, problem: Problem, meat: bool = False) -> Expansion:
    at = partial(expand, family, rows=problem.rows, meat=meat)
    return hold(at, theta, problem.start, problem.free)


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


def by_parameter(family: Family, varying: Mapping[str, Any] | None) -> list[Any]:
    """What is given for each of the family's parameters, in their order, or None."""
    for name in varying or ():
        one_of("parameter in varying", name, family.parameters)
    return [(varying or {}).get(name) for name in family.parameters]


def parameter_names(family: Family, p: int, widths: Any, intercept: bool = True) -> list[str]:
    """When the covariates come as arrays: p for the linear predictor, and so many for the rest."""
    more = [
        f"{name}:x{j}" for name, q in zip(family.parameters, widths, strict=True) for j in range(q)
    ]
    return family.names(default_names(p, intercept) + more)


def warn_of_binary_outcome(family: Family, time: ArrayLike) -> None:
    """Whoever gives the logistic family a 0/1 outcome wants another model of the same name.

    Inside a trial the values are not known, and only a boolean outcome can be told apart.
    """
    if family is not as_family("logistic"):
        return
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(time)):
        binary = jnp.asarray(time).dtype == bool
    else:
        binary = bool(np.isin(np.asarray(time), (0, 1)).all())
    if binary:
        message = (
            'The outcome is 0 or 1, but family="logistic" is a location-scale model for times. '
            "This is not logistic regression, which is a generalised linear model (glm), and its "
            "coefficients are not log odds ratios."
        )
        warnings.warn(message, stacklevel=3)


def fit(
    time: ArrayLike,
    event: ArrayLike,
    x: Covariates | None = None,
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
    varying: Mapping[str, Covariates] | None = None,
) -> Estimate:
    """Fit one data set. Composes with ``jit``, ``vmap`` and ``grad``.

    The model covariance is the inverse information I^-1. The sandwich is I^-1 (sum s s') I^-1 over
    the scores s of rows or clusters, which estimates Johnson's VWV'/n.

    Args:
        time, event: (n,). The dtype of ``time`` sets the precision.
        x: (n, p) covariates without a column of ones, or a list or a dict of columns, in order.
            They are named x0, x1, ..., and ``fixed`` and ``start`` know a dict's names too.
        family: A built-in family's name, or a ``Family``.
        weights: Case weights. The model covariance counts them as repeated rows. The sandwich takes
            each row as one subject, as in R, so it is the one to use with fractional weights.
        counts: How many identical subjects each row stands for.
        offset: Added to the linear predictor.
        entry: The time at which each row came under observation.
        upper: A censored lifetime lies in (time, upper]. The default is infinity.
        cluster: Integer labels from 0 to n - 1.
        fixed, start: Values by name, or one value per parameter with NaN for "not given".
        intercept: Whether the linear predictor has one.
        solver: "lbfgs" or an optax optimiser, run first. Newton's method always finishes.
        varying: Covariates (n, q) for any of the family's own parameters, by name. They add to
            the logarithm of a positive one, and follow the coefficients as "sigma:x0" and so on.

    >>> time, event = jnp.array([2.0, 3, 5, 7, 11]), jnp.array([1, 1, 0, 1, 1])
    >>> intercept, sigma = fit(time, event, family="weibull").params
    >>> round(float(1 / sigma), 3)
    1.836
    """
    family = as_family(family)
    warn_of_binary_outcome(family, time)
    time = as_float(time)
    design = covariate_rows(x, time)
    if isinstance(solver, str):
        one_of("solver", solver, ["lbfgs"])
    event, *columns = per_row(
        time, event=event, weights=weights, counts=counts, offset=offset, entry=entry, upper=upper
    )
    more = [covariate_rows(own, time) for own in by_parameter(family, varying)]
    widths = tuple(len(own) for own in more)
    names = parameter_names(family, len(design), widths, intercept)
    raw = Rows(time, event, jnp.concatenate([design, *more]) if any(widths) else design, *columns)  # type: ignore[arg-type]
    if family.learn is not None:
        family = family.learn(knots_of(family, raw))
    return _fit(
        raw,
        None if cluster is None else jnp.asarray(cluster),
        by_name(by_position(fixed, x), names, time.dtype),
        by_name(by_position(start, x), names, time.dtype),
        varied(family, widths) if any(widths) else family,
        intercept,
        solver,
    )
