"""Generalised linear models of binomial, Poisson and Gaussian responses, as an estimator."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln, ndtri, xlogy
from jax.typing import ArrayLike

from jaxsurv.core.arguments import Covariates, Values, checked_columns, without_idle_rows
from jaxsurv.core.coefficients import scale_with_intercept
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.estimator import Columns, Estimator, estimate_by_name, name_coefficients
from jaxsurv.core.numerics.derivatives import sum_over_blocks, taylor
from jaxsurv.core.numerics.linalg import combine, definite_inverse, gram, matmul
from jaxsurv.core.numerics.newton import Expansion, Status, first_failure
from jaxsurv.core.numerics.scaling import Units
from jaxsurv.core.numerics.special import as_float, log, log1mexp, log1p, normal_log_survival
from jaxsurv.core.problem import Examination, Problem, score_products
from jaxsurv.core.weighting import are_fractional
from jaxsurv.errors import InputError, one_of

Function = Callable[[Array], Array]


class Link(NamedTuple):
    """How the mean mu follows from the linear predictor eta.

    The two logarithms are given apart, since they stay accurate where mu rounds to 0 or 1.
    """

    eta: Function  # of mu
    mean: Function
    log_mean: Function
    log_complement: Function  # ln(1 - mu)
    has_unit: bool = False  # whether eta changes scale with the response's unit


def _log_sigmoid(eta: Array, sign: int) -> Array:
    """ln mu for a ``sign`` of 1, and ln(1 - mu) for -1. The two share their costly part.

    ``where`` stands for ``abs``, whose second derivative would be wrong at 0.
    """
    minus_size = jnp.where(eta > 0, -eta, eta)
    is_unlikely = eta <= 0 if sign > 0 else eta > 0
    return jnp.where(is_unlikely, minus_size, 0.0) - log1p(jnp.exp(minus_size))


def _power_link(eta: Function, mean: Function) -> Link:
    return Link(eta, mean, lambda v: log(mean(v)), lambda v: log1p(-mean(v)), has_unit=True)


LINKS = {
    "logit": Link(
        eta=lambda mu: log(mu / (1 - mu)),
        mean=lambda eta: jnp.exp(_log_sigmoid(eta, 1)),
        log_mean=partial(_log_sigmoid, sign=1),
        log_complement=partial(_log_sigmoid, sign=-1),
    ),
    "probit": Link(
        eta=ndtri,
        mean=lambda eta: jnp.exp(normal_log_survival(-eta)),
        log_mean=lambda eta: normal_log_survival(-eta),
        log_complement=normal_log_survival,
    ),
    "cloglog": Link(
        eta=lambda mu: log(-log1p(-mu)),
        mean=lambda eta: -jnp.expm1(-jnp.exp(eta)),
        log_mean=lambda eta: log1mexp(-jnp.exp(eta)),
        log_complement=lambda eta: -jnp.exp(eta),
    ),
    "log": Link(eta=log, mean=jnp.exp, log_mean=lambda eta: eta, log_complement=log1mexp),
    "identity": _power_link(eta=lambda mu: mu, mean=lambda eta: eta),
    "sqrt": _power_link(eta=jnp.sqrt, mean=lambda eta: jnp.where(eta > 0, eta**2, jnp.nan)),
    "inverse": _power_link(eta=lambda mu: 1 / mu, mean=lambda eta: 1 / eta),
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
    if family == "binomial":
        return y * functions.log_mean(eta) + (1 - y) * functions.log_complement(eta)
    if family == "poisson":
        return y * functions.log_mean(eta) - functions.mean(eta)
    return -0.5 * (y - functions.mean(eta)) ** 2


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
        return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)

    response = columns["response"]
    if family == "poisson":
        return -jnp.sum(weights * gammaln(response + 1))
    if "trials" in columns:
        return jnp.sum(weights * log_choose(columns["trials"], response))
    if "weights" in columns:  # as in R, a share may come with its trials as the weight
        return jnp.sum(log_choose(weights, weights * response))
    return jnp.zeros((), response.dtype)


def _is_valid(family: str, columns: Columns, weights: Array) -> Array:
    """Whether the response, the weights and any offset are in their ranges."""
    response = columns["response"]
    good = jnp.isfinite(response) & (weights >= 0) & (weights < jnp.inf)
    if family != "gaussian":
        good &= response >= 0
    if family == "binomial":
        trials = columns.get("trials", 1.0)
        good &= (response <= trials) & (trials < jnp.inf)
    if "offset" in columns:
        good &= jnp.isfinite(columns["offset"])
    return jnp.all(good) & jnp.any(weights > 0)


def _constant_fit(family: str, link: str, y: Array, mass: Array) -> tuple[Array, Array, Array]:
    """Where to start and on what scale: a constant eta, a unit for eta, and the variance of y."""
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
    return eta, unit, variance


def _subjects(columns: Columns, weights: Array) -> Array:
    """Whole weights count subjects. If any is fractional, each row with a weight is one."""
    rows_used = jnp.sum((weights > 0).astype(weights.dtype))
    return jnp.where(are_fractional(columns.get("weights")), rows_used, jnp.sum(weights))


def set_up(
    columns: Columns,
    fixed: Array | None,
    start: Array | None,
    *,
    family: str,
    link: str,
    intercept: bool,
) -> Problem[Rows]:
    """The likelihood of "response" and "x", and any "trials", "weights", "offset", "cluster"."""
    cluster, weights = columns.get("cluster"), jnp.ones_like(columns["response"])
    if "weights" in columns:
        weights = columns["weights"]
        columns = without_idle_rows(dict(columns), weights == 0)
    y, mass, offset = columns["response"], weights, columns.get("offset")
    if "trials" in columns:
        trials = columns["trials"]
        y, mass = y / jnp.where(trials > 0, trials, 1.0), weights * trials

    scale = scale_with_intercept(columns["x"], mass, intercept, fixed)
    is_valid = _is_valid(family, columns, weights) & jnp.isfinite(jnp.sum(scale.center))
    is_gaussian = family == "gaussian"

    # In a linear model the intercept takes up the response's mean. Taking that off first keeps
    # the residuals' digits when the mean is large beside their spread.
    eta, unit, variance = _constant_fit(family, link, y, mass)
    shift = jnp.zeros(len(scale.center) + intercept, y.dtype)
    if is_gaussian and link == "identity" and intercept:
        y, shift, eta = y - eta, shift.at[0].set(eta), jnp.zeros_like(eta)
    # Dividing by the variance gives a Gaussian's objective the size of a log-likelihood.
    design = unit * scale.design(columns["x"])
    rows = Rows(y, design, mass / variance if is_gaussian else mass, offset)

    def to_natural(theta: Array) -> tuple[Array, Array]:
        params, jacobian = scale.to_natural(unit * theta, fixed)
        return params + shift, unit * jacobian

    # The solver starts from the coefficients that come nearest to that constant eta.
    target = jnp.full_like(y, eta) if offset is None else eta - offset
    if intercept:
        first = jnp.zeros_like(shift).at[0].set(jnp.sum(mass * target) / jnp.sum(mass) / unit)
    else:
        first = matmul(definite_inverse(gram(design, mass))[0], matmul(design, mass * target))
    given = [None if values is None else (values - shift) / unit for values in (fixed, start)]
    first, free = scale.start_and_free(lax.stop_gradient(first), *given)

    subjects = _subjects(columns, weights)
    residual_df = subjects - (len(first) if free is None else jnp.sum(free))
    status = first_failure(
        (~is_valid, Status.INVALID_DATA),
        (not is_gaussian and ~jnp.any(mass * y > 0), Status.NO_EVENTS),
        (is_gaussian and residual_df <= 0, Status.UNBOUNDED),  # a perfect fit, of variance 0
    )

    def examine(theta: Array) -> Examination:
        eta, (value, score, information, _) = rows.eta(theta), _expand(family, link, theta, rows)
        _, slopes, _ = _derivatives(family, link, y, eta)
        meat = score_products(design * (rows.mass * slopes)[None, :], cluster)
        expected = None
        if link != FAMILIES[family][0]:
            expected = _expected_information(family, link, eta, rows)
        if not is_gaussian:
            loglik = value + _log_constant(family, columns, weights)
            return Examination(Expansion(value, score, information, meat), loglik, expected)

        # The likelihood is maximised over the variance, and the errors use its unbiased estimate.
        # Both are on the working scale, and neither is let fall below the rounding of y.
        squares, total = jnp.maximum(-2 * value, jnp.finfo(y.dtype).eps ** 2), jnp.sum(weights)
        loglik = -0.5 * total * (jnp.log(2 * math.pi * variance * squares / total) + 1)
        dispersion = squares / residual_df
        expansion = Expansion(
            value, score / dispersion, information / dispersion, meat / dispersion**2
        )
        return Examination(expansion, loglik, None if expected is None else expected / dispersion)

    # The solver's tolerances scale with the information that the data have about that constant.
    _, _, curvature = _derivatives(family, link, LINKS[link].mean(eta), eta)
    return Problem(
        rows=rows,
        units=Units(jnp.log(unit), scale.center, scale.spread),
        start=first,
        free=free,
        status=status,
        size=-curvature * unit**2 * jnp.sum(rows.mass),
        expand=partial(_expand, family, link),
        examine=examine,
        to_natural=to_natural,
        may_separate=not LINKS[link].has_unit,
    )


def means(eta: Array, link: str) -> Array:
    """The mean response at each value of the linear predictor."""
    return LINKS[link].mean(eta)


def residuals(y: Array, eta: Array, mass: Array, family: str, link: str) -> dict[str, Array]:
    """Each row's residuals, by kind. A binomial ``y`` is a share, with its trials in ``mass``."""
    mu = means(eta, link)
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
            dependent.
        fixed: Coefficients to hold: a dict by name, or one value for each, with NaN if it is free.
        start: Starting values, given in the same way.
        intercept: Whether the linear predictor has one. It is named "Intercept".

    Returns:
        An ``Estimate``, whose ``params`` are the intercept and then the slopes. If the fit failed,
        as it does when a covariate separates the outcomes, they are NaN and ``status`` says why.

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
    return estimate_by_name(estimator, columns, x, fixed, start)
