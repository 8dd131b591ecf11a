"""Maximum likelihood for any family, as an estimator."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsurv.core.arguments import Covariates, Values, checked_columns, covariate_rows
from jaxsurv.core.estimate import Estimate, offering
from jaxsurv.core.estimator import Estimator, estimate_by_name, name_coefficients
from jaxsurv.core.new_rows import block_of
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.options import is_known
from jaxsurv.core.parametric import hazard, large_sample
from jaxsurv.core.parametric.family import Family, as_family, varied
from jaxsurv.core.parametric.fit_predictions import ParametricPredictions
from jaxsurv.core.parametric.problem import Solver, knots_of, set_up
from jaxsurv.errors import one_of

T = TypeVar("T")


def name_parameters(
    covariates: Sequence[str], family: Family, intercept: bool, **_: Hashable
) -> list[str]:
    """The coefficients' names, among those of the family's own parameters."""
    return family.names(name_coefficients(covariates, intercept))


def parametric(family: Family, intercept: bool = True, solver: Solver = None) -> Estimator:
    """The estimator of that family."""
    estimator = Estimator(
        "fit",
        name_parameters,
        set_up,
        hazard=hazard.MODEL,
        describe_large_sample=large_sample.describe,
    )
    return estimator.using(family=family, intercept=intercept, solver=solver)


def by_parameter(family: Family, varying: Mapping[str, T] | None) -> list[T | None]:
    """What ``varying`` gives for each of the family's parameters, in their order, or None."""
    varying = varying or {}
    for name in varying:
        one_of("parameter in varying", name, family.parameters)
    return [varying.get(name) for name in family.parameters]


def varying_names(family: Family, widths: Sequence[int]) -> list[str]:
    """The names of so many covariates on each of the family's parameters, such as "sigma:x0"."""
    pairs = zip(family.parameters, widths, strict=True)
    return [f"{parameter}:x{j}" for parameter, width in pairs for j in range(width)]


def warn_of_binary_outcome(family: Family, time: ArrayLike) -> None:
    """Whoever gives the logistic family a 0/1 outcome wants another model of the same name.

    Inside a trial the values are not known, and only a boolean outcome can be told apart.
    """
    if family is not as_family("logistic"):
        return
    if is_known(time):
        binary = bool(np.isin(np.asarray(time), (0, 1)).all())
    else:
        binary = jnp.asarray(time).dtype == bool
    if binary:
        message = (
            'The outcome is 0 or 1, but family="logistic" is a location-scale model for times. '
            "This is not logistic regression, and its coefficients are not log odds ratios. For "
            'that, use js.glm or js.core.glm with family="binomial".'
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
    fixed: Values | ArrayLike | None = None,
    start: Values | ArrayLike | None = None,
    intercept: bool = True,
    solver: Solver = None,
    varying: Mapping[str, Covariates] | None = None,
) -> Estimate:
    """Fit a parametric model by maximum likelihood. Composes with ``jit``, ``vmap`` and ``grad``.

    With the family's density f and survival function S, which depend on eta = a + x'beta + offset,
    a row adds to the log-likelihood its weight times

        ln f(time) for a death, or ln[S(time) - S(upper)] if censored, less ln S(entry).

    The model covariance is the inverse information I^-1. The sandwich is I^-1 (sum s s') I^-1 over
    the scores s of rows or clusters, which estimates the VWV'/n of Johnson's Theorem 1.

    Args:
        time: (n,) times of death or censoring. Their dtype sets the precision.
        event: (n,), 1 for a death and 0 for censoring.
        x: (n, p) covariates without a column of ones, or a list or a dict of columns, in order.
            They are named x0, x1, ..., and ``fixed`` and ``start`` know a dict's names too.
        family: A built-in family's name, or a ``Family``.
        weights: (n,) case weights. The model covariance counts them as repeated rows. The sandwich
            takes each row as one subject, as in R, so it is the one to use with fractional weights.
        counts: (n,), how many identical subjects each row stands for.
        offset: (n,), added to the linear predictor.
        entry: (n,) times at which the rows came under observation.
        upper: (n,). A censored lifetime lies in (time, upper]. The default is infinity.
        cluster: (n,) integer labels from 0 to n - 1. The sandwich lets a cluster's rows be
            dependent.
        fixed: Parameters to hold: a dict by name, or one value for each, with NaN if it is free.
        start: Starting values, given in the same way.
        intercept: Whether the linear predictor has one.
        solver: "lbfgs" or an optax optimiser, run first. Newton's method always finishes.
        varying: Covariates (n, q) for any of the family's own parameters, by name. They add to
            the logarithm of a positive one, and follow the coefficients as "sigma:x0" and so on.

    Returns:
        An ``Estimate``. Its ``params`` are the intercept, the slopes, and then the family's own
        parameters, but that Box-Cox's lambda comes first. If the fit failed they are NaN, and
        ``status`` says why. It predicts ``survival``, ``cumulative_hazard``, ``restricted_mean``
        and the ``linear_predictor``, and has ``residuals``.

    >>> time, event = jnp.array([2.0, 3, 5, 7, 11]), jnp.array([1, 1, 0, 1, 1])
    >>> intercept, sigma = fit(time, event, family="weibull").params
    >>> round(float(1 / sigma), 3)
    1.836
    """
    family = as_family(family)
    warn_of_binary_outcome(family, time)
    if isinstance(solver, str):
        one_of("solver", solver, ["lbfgs"])
    time = as_float(time)
    columns = checked_columns(
        "time",
        time,
        x,
        event=event,
        weights=weights,
        counts=counts,
        offset=offset,
        entry=entry,
        upper=upper,
        cluster=cluster,
    )
    kinks, learned_knots, covariates = family.kinks, [], block_of(columns["x"], x)
    if family.learn is not None:
        learned_knots = knots_of(columns, family)
        family = family.learn(learned_knots)

    # Covariates on the family's other parameters follow those of the linear predictor.
    given = by_parameter(family, varying)
    blocks = [covariate_rows(block, time) for block in given]
    widths = tuple(len(block) for block in blocks)
    later_names = varying_names(family, widths)
    if later_names:
        columns["x"] = jnp.concatenate([columns["x"], *blocks])
        family = varied(family, widths)
    estimator = parametric(family, intercept, solver)
    result = estimate_by_name(
        estimator,
        columns,
        x,
        fixed,
        start,
        later_names,
        positive=family.positive,
        learnt=bool(learned_knots),
    )
    of_parameters = zip(family.parameters, map(block_of, blocks, given), strict=True)
    predictions = ParametricPredictions(
        fit=result,
        columns=columns,
        x=covariates,
        intercept=bool(intercept),
        leading=family.leading,
        varying={name: block for name, block in of_parameters if len(block.values)},
        family=family,
        kinks=kinks,
        learned_knots=learned_knots,
    )
    return offering(result, predictions)
