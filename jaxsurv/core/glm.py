"""Generalised linear models of binomial, Poisson and Gaussian responses, as an estimator."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.core.arguments import Covariates, Values, checked_columns, without_idle_rows
from jaxsurv.core.coefficients import scale_with_intercept
from jaxsurv.core.estimate import Estimate, offering
from jaxsurv.core.estimator import Columns, Estimator, estimate_by_name, name_coefficients
from jaxsurv.core.new_rows import block_of
from jaxsurv.core.numerics.derivatives import sum_over_blocks, taylor
from jaxsurv.core.numerics.linalg import combine, definite_inverse, gram, matmul
from jaxsurv.core.numerics.newton import Expansion, Status, first_failure
from jaxsurv.core.numerics.scaling import Units
from jaxsurv.core.numerics.special import as_float, log, log1mexp, log1p, normal_log_survival
from jaxsurv.core.predictions import HasMean
from jaxsurv.core.problem import Examination, Problem, score_products
from jaxsurv.core.weight_derivatives import idle_rows, near_the_others
from jaxsurv.core.weighting import are_fractional
from jaxsurv.errors import InputError, one_of

Function = Callable[[Array], Array]

_FAR = 30.0  # an eta whose exponential can still be squared in float32


class Link(NamedTuple):
    """How the mean mu follows from the linear predictor eta.

    The two logarithms are given apart, since they stay accurate where mu rounds to 0 or 1.
    """

    eta: Function  # of mu
    mean: Function
    log_mean: Function | None = None  # the binomial and the Poisson need this
    log_complement: Function | None = None  # ln(1 - mu), for the binomial
    has_unit: bool = False  # whether eta changes scale with the response's unit


def _log_sigmoid(eta: Array, sign: int) -> Array:
    """ln mu for a ``sign`` of 1, and ln(1 - mu) for -1. The two share their costly part.

    ``where`` stands for ``abs``, whose second derivative would be wrong at 0.
    """
    minus_size = jnp.where(eta > 0, -eta, eta)
    is_unlikely = eta <= 0 if sign > 0 else eta > 0
    return jnp.where(is_unlikely, minus_size, 0.0) - log1p(jnp.exp(minus_size))


def _cloglog_hazard(eta: Array) -> Array:
    """exp(eta), held where the mean is 0 or 1 to every digit, so that no derivative overflows."""
    return jnp.exp(jnp.clip(eta, -_FAR, _FAR))


def _cloglog_log_mean(eta: Array) -> Array:
    return jnp.where(eta < -_FAR, eta, log1mexp(-_cloglog_hazard(eta)))


LINKS = {
    "logit": Link(
        eta=lambda mu: log(mu / (1 - mu)),
        mean=lambda eta: jnp.exp(_log_sigmoid(eta, 1)),
        log_mean=partial(_log_sigmoid, sign=1),
        log_complement=partial(_log_sigmoid, sign=-1),
    ),
    "probit": Link(
        eta=lambda mu: jax.scipy.special.ndtri(mu),
        mean=lambda eta: jnp.exp(normal_log_survival(-eta)),
        log_mean=lambda eta: normal_log_survival(-eta),
        log_complement=normal_log_survival,
    ),
    "cloglog": Link(
        eta=lambda mu: log(-log1p(-mu)),
        mean=lambda eta: -jnp.expm1(-jnp.exp(eta)),
        log_mean=_cloglog_log_mean,
        log_complement=lambda eta: -_cloglog_hazard(eta),
    ),
    "log": Link(eta=log, mean=jnp.exp, log_mean=lambda eta: eta, log_complement=log1mexp),
    "identity": Link(
        eta=lambda mu: mu,
        mean=lambda eta: eta,
        log_mean=log,
        log_complement=lambda eta: log1p(-eta),
        has_unit=True,
    ),
    "sqrt": Link(eta=jnp.sqrt, mean=jnp.square, log_mean=lambda eta: 2 * log(eta), has_unit=True),
    "inverse": Link(eta=jnp.reciprocal, mean=jnp.reciprocal, has_unit=True),
}

# Each family's links. The first is its default, and is canonical: the observed information then
# equals the expected.
FAMILIES = {
    "binomial": ("logit", "probit", "cloglog", "log", "identity"),
    "poisson": ("log", "identity", "sqrt"),
    "gaussian": ("identity", "log", "inverse", "logit", "probit", "cloglog"),
}


def row_loglik(family: str, link: str, y: Array, eta: Array) -> Array:
    """The part of a row's log-likelihood that depends on eta; for the Gaussian, at variance 1.

    It is NaN if the mean is out of the family's range, whatever y is, so the solver steps back.
    """
    functions = LINKS[link]
    if family == "gaussian":
        return -0.5 * (y - functions.mean(eta)) ** 2
    assert functions.log_mean is not None
    if family == "poisson":
        return y * functions.log_mean(eta) - functions.mean(eta)
    assert functions.log_complement is not None
    return y * functions.log_mean(eta) + (1 - y) * functions.log_complement(eta)


class Rows(NamedTuple):
    """The data on the working scale. A binomial ``y`` is a share of its trials."""

    y: Array
    design: Array  # (coefficients, n)
    mass: Array  # the factor on the row's log-likelihood
    offset: Array | None

    def eta(self, theta: Array) -> Array:
        """Each row's linear predictor."""
        linear = combine(theta, self.design)
        return linear if self.offset is None else linear + self.offset


def shares_and_mass(response: Array, trials: Array | None, weights: Array) -> tuple[Array, Array]:
    """``y`` and ``mass``. Successes out of m trials act as their share, with m times the weight."""
    if trials is None:
        return response, weights
    return response / jnp.where(trials > 0, trials, 1.0), weights * trials


@partial(jax.jit, static_argnums=(0, 1))  # so that a fit traces it once, and not at each use
def _derivatives(family: str, link: str, y: Array, eta: Array) -> tuple[Array, Array, Array]:
    """Each row's log-likelihood, with its first and second derivatives in eta."""
    value, (first,), ((second,),) = taylor(partial(row_loglik, family, link, y), [eta])
    return value, first, second


def _expand(family: str, link: str, theta: Array, rows: Rows) -> Expansion:
    """The log-likelihood, score and observed information, by the chain rule through eta."""

    def of_block(block: Rows) -> Expansion:
        value, first, second = _derivatives(family, link, block.y, block.eta(theta))
        score = matmul(block.design, block.mass * first)
        return Expansion(
            jnp.sum(block.mass * value), score, gram(block.design, -block.mass * second)
        )

    return sum_over_blocks(of_block, rows)


def _expected_information(family: str, link: str, eta: Array, rows: Rows) -> Array:
    """The curvature is linear in y, so its expectation is its value at y = mu."""
    _, _, second = _derivatives(family, link, LINKS[link].mean(eta), eta)
    return gram(rows.design, -rows.mass * second)


def _log_constant(family: str, columns: Columns, weights: Array) -> Array:
    """The part of a binomial or Poisson log-likelihood that holds no parameter."""

    def log_choose(n: Array, k: Array) -> Array:
        return lax.lgamma(n + 1) - lax.lgamma(k + 1) - lax.lgamma(n - k + 1)

    response = columns["response"]
    if family == "poisson":
        return -jnp.sum(weights * lax.lgamma(response + 1))
    if "trials" in columns:
        return jnp.sum(weights * log_choose(columns["trials"], response))
    if "weights" in columns:  # as in R, a share may come with its trials as the weight
        return jnp.sum(log_choose(weights, weights * response))
    return jnp.zeros((), response.dtype)


def _valid_rows(family: str, columns: Columns) -> Array:
    """Whether each row's response, and any trials and offset, are in their ranges."""
    response = columns["response"]
    good = jnp.isfinite(response)
    if family != "gaussian":
        good &= response >= 0
    if family == "binomial":
        trials = columns.get("trials", 1.0)
        good &= (response <= trials) & (trials < jnp.inf)
    if "offset" in columns:
        good &= jnp.isfinite(columns["offset"])
    return good


def _is_valid(family: str, columns: Columns, weights: Array) -> Array:
    """Whether every row is valid, with a weight in its range, and some weight is above 0."""
    good = _valid_rows(family, columns) & (weights >= 0) & (weights < jnp.inf)
    return jnp.all(good) & jnp.any(weights > 0)


def _could_be_fitted(family: str, columns: Columns, counted: Array) -> Array:
    near = near_the_others(counted, columns["x"], columns.get("offset"))
    return _valid_rows(family, columns) & near


class _ConstantFit(NamedTuple):
    """The model without covariates, which sets the start and the working scale."""

    eta: Array
    unit: Array  # of eta: 1, unless it changes scale with the response
    variance: Array  # of y


def _constant_fit(family: str, link: str, y: Array, mass: Array) -> _ConstantFit:
    y, mass = lax.stop_gradient((y, mass))
    functions, total = LINKS[link], jnp.sum(mass)
    mean = jnp.sum(mass * y) / total
    variance = jnp.sum(mass * (y - mean) ** 2) / total
    variance = jnp.where(variance > 0, variance, 1.0)
    # The mean may lie on or outside the edge of what the link or the family allows.
    is_inside = jnp.isfinite(row_loglik(family, link, mean, functions.eta(mean)))
    mean = jnp.where(is_inside & jnp.isfinite(functions.eta(mean)), mean, 0.5)
    eta, slope = jax.jvp(functions.eta, (mean,), (jnp.ones_like(mean),))
    unit = jnp.abs(slope) * jnp.sqrt(variance) if functions.has_unit else jnp.ones_like(eta)
    return _ConstantFit(eta, unit, variance)


def _nearest_to_constant(rows: Rows, constant: _ConstantFit) -> Array:
    """Without an intercept, the least-squares coefficients for that constant eta."""
    target = constant.eta - (jnp.zeros_like(rows.y) if rows.offset is None else rows.offset)
    inverse, _ = definite_inverse(gram(rows.design, rows.mass))
    return matmul(inverse, matmul(rows.design, rows.mass * target))


def _intercept_in_range(
    family: str, link: str, rows: Rows, theta: Array, constant: _ConstantFit
) -> Array:
    """A working intercept to go with the offset and the slopes in ``theta``.

    It gives the constant's eta to the average row, the highest or the lowest, whichever fits best.
    One of the last two keeps every mean in its range, if that has only one edge.
    """
    rest = rows.eta(theta.at[0].set(0.0))
    average = jnp.sum(rows.mass * rest) / jnp.sum(rows.mass)
    intercepts = constant.eta - jnp.stack([average, jnp.max(rest), jnp.min(rest)])

    def loglik(intercept: Array) -> Array:
        return jnp.sum(rows.mass * row_loglik(family, link, rows.y, intercept + rest))

    logliks = jax.vmap(loglik)(intercepts)
    return intercepts[jnp.argmax(jnp.where(jnp.isnan(logliks), -jnp.inf, logliks))] / constant.unit


class _Subjects(NamedTuple):
    """How many subjects a Gaussian's variance is estimated from.

    Whole weights count them. If any is fractional, each row with a weight is one subject, and the
    likelihood is R's, in which that weight is a precision.
    """

    number: Array
    log_precisions: Array  # their sum


def _subjects(weights: Array) -> _Subjects:
    fractional, is_used = are_fractional(weights), weights > 0
    log_weights = jnp.sum(log(jnp.where(is_used, weights, 1.0)))
    return _Subjects(
        jnp.where(fractional, jnp.sum(is_used.astype(weights.dtype)), jnp.sum(weights)),
        jnp.where(fractional, log_weights, 0.0),
    )


def _with_gaussian_variance(
    plain: Examination, subjects: _Subjects, residual_df: Array, variance_of_y: Array
) -> Examination:
    """``plain`` takes the errors' variance to be that of y, and this estimates it.

    The likelihood is maximised over it, and the covariances use its unbiased estimate.
    """
    value, score, information, meat = plain.expansion
    scores = plain.row_scores
    assert meat is not None
    assert scores is not None
    squares = jnp.maximum(-2 * value, jnp.finfo(value.dtype).eps ** 2)  # a perfect fit has 0
    most_likely = variance_of_y * squares / subjects.number
    loglik = subjects.log_precisions - subjects.number * (jnp.log(2 * math.pi * most_likely) + 1)
    dispersion = squares / residual_df
    expansion = Expansion(value, score / dispersion, information / dispersion, meat / dispersion**2)
    expected = None if plain.model_information is None else plain.model_information / dispersion
    return Examination(expansion, loglik / 2, expected, row_scores=lambda: scores() / dispersion)


def set_up(
    columns: Columns,
    fixed: Array | None,
    start: Array | None,
    *,
    family: str,
    link: str,
    intercept: bool,
) -> Problem[Rows]:
    """The likelihood of "response" and "x", and any "trials", "weights", "offset", "cluster".

    The coefficients are ``shift + unit * scale.to_natural(theta)``. The scale is that of the
    covariates, and the unit is that of eta. The shift is 0 but for a linear model's intercept.
    """
    is_gaussian, cluster = family == "gaussian", columns.get("cluster")
    weights = columns.get("weights", jnp.ones_like(columns["response"]))
    if "weights" in columns:
        idle, weights = idle_rows(weights, dict(columns), partial(_could_be_fitted, family))
        columns = without_idle_rows(dict(columns), idle)
    y, mass = shares_and_mass(columns["response"], columns.get("trials"), weights)

    # The working scale.
    scale = scale_with_intercept(columns["x"], mass, intercept, fixed)
    constant = _constant_fit(family, link, y, mass)
    shift = jnp.zeros(len(scale.center) + intercept, y.dtype)
    if is_gaussian and link == "identity" and intercept:
        # Taking off the mean keeps the residuals' digits when it is large beside their spread.
        y = y - constant.eta
        shift = shift.at[0].set(constant.eta)
        constant = constant._replace(eta=jnp.zeros_like(constant.eta))
    rows = Rows(
        y=y,
        design=constant.unit * scale.design(columns["x"]),
        mass=mass / constant.variance if is_gaussian else mass,  # so that it has no unit
        offset=columns.get("offset"),
    )

    def to_natural(theta: Array) -> tuple[Array, Array]:
        params, jacobian = scale.to_natural(constant.unit * theta, fixed)
        return params + shift, constant.unit * jacobian

    def start_and_free(default: Array) -> tuple[Array, Array | None]:
        given = [None if v is None else (v - shift) / constant.unit for v in (fixed, start)]
        return scale.start_and_free(lax.stop_gradient(default), *given)

    # The start is the constant fit, or as near to it as the offset and any given values allow.
    if not intercept:
        default = _nearest_to_constant(rows, constant)
    elif rows.offset is None and fixed is None and start is None:
        default = jnp.zeros_like(shift).at[0].set(constant.eta / constant.unit)
    else:
        default, _ = start_and_free(jnp.zeros_like(shift))
        default = default.at[0].set(_intercept_in_range(family, link, rows, default, constant))
    first_theta, free = start_and_free(default)

    if is_gaussian:
        subjects = _subjects(weights)
        residual_df = subjects.number - (len(shift) if free is None else jnp.sum(free))
    is_valid = _is_valid(family, columns, weights) & jnp.isfinite(jnp.sum(scale.center))
    status = first_failure(
        (~is_valid, Status.INVALID_DATA),
        (not is_gaussian and ~jnp.any(mass * y > 0), Status.NO_EVENTS),
        (is_gaussian and residual_df <= 0, Status.UNBOUNDED),  # a perfect fit, of variance 0
    )

    def examine(theta: Array) -> Examination:
        eta = rows.eta(theta)
        _, slopes, _ = _derivatives(family, link, rows.y, eta)
        scores = rows.design * (rows.mass * slopes)[None, :]
        meat = score_products(scores, cluster)
        expansion = _expand(family, link, theta, rows)._replace(meat=meat)
        is_canonical = link == FAMILIES[family][0]
        expected = None if is_canonical else _expected_information(family, link, eta, rows)
        plain = Examination(expansion, expansion.value, expected, row_scores=lambda: scores)
        if is_gaussian:
            return _with_gaussian_variance(plain, subjects, residual_df, constant.variance)
        return plain._replace(loglik=plain.loglik + _log_constant(family, columns, weights))

    # The solver's tolerances scale with the information about the constant. That is small for a
    # rare outcome. For huge counts it is capped, or a group of small ones would count for nothing.
    _, _, curvature = _derivatives(family, link, LINKS[link].mean(constant.eta), constant.eta)
    information = -curvature * constant.unit**2 * jnp.sum(rows.mass)
    return Problem(
        rows=rows,
        units=Units(jnp.log(constant.unit), scale.center, scale.spread),
        start=first_theta,
        free=free,
        status=status,
        size=jnp.minimum(information, jnp.sum(mass)),
        expand=partial(_expand, family, link),
        examine=examine,
        to_natural=to_natural,
        may_separate=not LINKS[link].has_unit,
    )


def means(eta: Array, link: str) -> Array:
    """The mean response at each value of the linear predictor."""
    return LINKS[link].mean(eta)


def mean_interval(eta: Array, lower: Array, upper: Array, link: str) -> tuple[Array, Array]:
    """The ends of an interval for the mean, from those of one for the linear predictor."""
    ends = jnp.stack([lower, upper])
    if link in ("sqrt", "inverse"):  # these turn back at 0, so the interval stops there
        ends = jnp.where(ends * eta[None, :] < 0, jnp.copysign(0.0, eta)[None, :], ends)
    one, other = means(ends, link)
    return jnp.minimum(one, other), jnp.maximum(one, other)


def residuals(columns: Columns, eta: Array, family: str, link: str) -> dict[str, Array]:
    """Each row's residuals, by kind, from its "response", "weights" and any "trials"."""
    y, mass = shares_and_mass(columns["response"], columns.get("trials"), columns["weights"])
    mu, xlogy = means(eta, link), jax.scipy.special.xlogy
    if family == "binomial":
        variance, saturated = mu * (1 - mu), xlogy(y, y) + xlogy(1 - y, 1 - y)
    elif family == "poisson":
        variance, saturated = mu, xlogy(y, y) - y
    else:
        variance, saturated = jnp.ones_like(y), jnp.zeros_like(y)
    deviance = 2 * mass * (saturated - row_loglik(family, link, y, eta))
    return {
        "deviance": jnp.sign(y - mu) * jnp.sqrt(jnp.maximum(deviance, 0.0)),
        "pearson": jnp.where(y == mu, 0.0, (y - mu) * jnp.sqrt(mass / variance)),
        "response": y - mu,
    }


def glm_estimator(family: str, link: str | None, intercept: bool = True) -> Estimator:
    """The estimator for a ``family`` and a ``link`` that the user has named."""
    if family in ("quasibinomial", "quasipoisson"):
        raise InputError(
            f'For overdispersion use family="{family.removeprefix("quasi")}" with the sandwich '
            "covariance, which does not assume the variance."
        )
    one_of("family", family, FAMILIES)
    link = FAMILIES[family][0] if link is None else link
    one_of(f"link for the {family} family", link, FAMILIES[family])
    estimator = Estimator("glm", name_coefficients, set_up)
    return estimator.using(family=family, link=link, intercept=bool(intercept))


def glm(
    response: ArrayLike,
    x: Covariates | None = None,
    family: str = "gaussian",
    *,
    link: str | None = None,
    trials: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    fixed: Values | ArrayLike | None = None,
    start: Values | ArrayLike | None = None,
    intercept: bool = True,
) -> Estimate:
    """Fit a generalised linear model. Composes with ``jit``, ``vmap`` and ``grad``.

    In the model of Nelder and Wedderburn (1972) the mean mu of the response y has
    link(mu) = a + x'beta + offset. The estimate maximises the weighted sum over the rows of

        y ln mu + (trials - y) ln(1 - mu)   for the binomial, where mu is a probability,
        y ln mu - mu                        for the Poisson,
        -(y - mu)^2/2                       for the Gaussian.

    The model covariance is the inverse of the expected information, as in R, with a Gaussian's
    variance estimated without bias. The sandwich uses the observed information, so that it holds
    even if the link is wrong.

    Args:
        response: (n,) responses. A binomial one is 0 or 1, a share, or a count out of ``trials``.
            If they are floats, their dtype sets the precision.
        x: (n, p) covariates without a column of ones, or a list or a dict of columns, in order.
            They are named x0, x1, ..., and ``fixed`` and ``start`` know a dict's names too.
        family: "gaussian", "binomial" or "poisson".
        link: By default "identity", "logit" and "log" for those three. The binomial also takes
            "probit", "cloglog", "log" and "identity"; the Poisson "identity" and "sqrt"; and the
            Gaussian "log", "inverse", "logit", "probit" and "cloglog".
        trials: (n,) numbers of trials, for a binomial response that counts successes.
        weights: (n,) case weights. The model covariance counts whole ones as repeated rows. The
            sandwich takes each row as one subject, so it is the one to use with fractional weights.
        offset: (n,), added to the linear predictor, such as the log of a time at risk.
        cluster: (n,) integer labels from 0 to n - 1. The sandwich lets a cluster's rows be
            dependent. Without clusters its units are the rows, whatever their trials.
        fixed: Coefficients to hold: a dict by name, or one value for each, with NaN if it is free.
        start: Starting values, given in the same way.
        intercept: Whether the linear predictor has one. It is named "Intercept".

    Returns:
        An ``Estimate``, whose ``params`` are the intercept and then the slopes. If the fit failed,
        as it does when a covariate separates the outcomes, they are NaN and ``status`` says why.
        It has ``predict`` for the mean, the ``linear_predictor``, and ``residuals``.

    >>> treated, cured = jnp.array([0, 0, 0, 1, 1, 1]), jnp.array([0, 0, 1, 0, 1, 1])
    >>> odds, odds_ratio = jnp.exp(glm(cured, treated, family="binomial").params)
    >>> round(float(odds), 3), round(float(odds_ratio), 3)
    (0.5, 4.0)
    """
    estimator = glm_estimator(family, link, intercept)
    if trials is not None and family != "binomial":
        raise InputError(f"trials is for the binomial family, and this is the {family}.")
    columns = checked_columns(
        "response",
        as_float(response),
        x,
        trials=trials,
        weights=weights,
        offset=offset,
        cluster=cluster,
    )
    if not intercept and len(columns["x"]) == 0:
        raise InputError("The model needs an intercept or a covariate.")
    fit = estimate_by_name(estimator, columns, x, fixed, start)
    link = str(estimator.keywords["link"])
    predictions = HasMean(
        fit=fit,
        columns=columns,
        x=block_of(columns["x"], x),
        intercept=bool(intercept),
        inverse_link=partial(means, link=link),
        residuals_by_kind=partial(residuals, family=family, link=link),
    )
    return offering(fit, predictions)
