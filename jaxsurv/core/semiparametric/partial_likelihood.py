"""Cox's log partial likelihood, with its score, information and residuals.

    l(beta) = sum over deaths i of  w_i eta_i - w_i ln D_i,

where eta = x'beta + offset, and the denominator D_i is the sum of w exp(eta) over the risk set.
All the denominators are one linear map of the rows' w exp(eta), which ``cox_risk_sets`` gives. Its
transpose is automatic, and adds up, for each row, a quantity over the deaths at which it was at
risk. So each evaluation takes a time that is linear in n.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.arguments import without_idle_rows
from jaxsurv.core.coefficients import scale_with_baseline
from jaxsurv.core.estimator import Columns
from jaxsurv.core.nonparametric.risk_sets import usable_rows
from jaxsurv.core.numerics.derivatives import sum_over_blocks
from jaxsurv.core.numerics.linalg import combine, gram, log_determinant, matmul
from jaxsurv.core.numerics.newton import Expansion
from jaxsurv.core.numerics.scaling import Units
from jaxsurv.core.numerics.scans import take
from jaxsurv.core.numerics.special import log
from jaxsurv.core.problem import score_products
from jaxsurv.core.semiparametric.cox_risk_sets import (
    RiskSets,
    arrange,
    denominators,
    is_drowned,
    mean_over_tied_deaths,
)
from jaxsurv.core.semiparametric.subdistribution import carried, censoring_scores
from jaxsurv.core.weight_derivatives import idle_rows, near_the_others


def _could_be_fitted(columns: Columns, counted: Array) -> Array:
    valid = usable_rows(columns["time"], columns["event"], None, columns.get("entry"))
    if "strata" in columns:
        valid &= ~jnp.isnan(columns["strata"])
    return valid & near_the_others(counted, columns["x"], columns.get("offset"))


def with_harmless_idle_rows(columns: Columns) -> Columns:
    """A row of weight 0 may hold anything. Rows that come with their order have been checked."""
    if "weights" not in columns or "order" in columns:
        return columns
    kept = {name: columns[name] for name in ("weights", "cluster") if name in columns}
    others = {name: values for name, values in columns.items() if name not in kept}
    idle, kept["weights"] = idle_rows(columns["weights"], others, _could_be_fitted)
    return without_idle_rows(others, idle) | kept


def prepare(columns: Columns, efron: bool, tied: bool = True) -> tuple[RiskSets, Units]:
    """Sort the rows into risk sets, on the working scale. ``Units.log_time`` is the offset's mean.

    Args:
        columns: "time", "event" and "x", and any of "weights", "offset", "entry" and "strata".
            Without entry there may also be "competing", which marks the rows that had another
            cause, and "order", which sorts the rows by stratum and time, with deaths first.
        efron: Whether tied deaths follow Efron's rule, and not Breslow's.
        tied: False promises that no two deaths share a time, which saves work.
    """
    time, weights = columns["time"], columns.get("weights")
    mass = jnp.ones_like(time) if weights is None else weights
    scale = scale_with_baseline(columns["x"], mass)
    mean_offset, offset = jnp.zeros((), mass.dtype), columns.get("offset")
    if offset is not None:  # centred like the covariates, so that exp(eta) does not overflow
        mean_offset = lax.stop_gradient(jnp.sum(mass * offset) / jnp.sum(mass))
        offset = offset - mean_offset
    sets = arrange(
        time,
        columns["event"],
        columns["x"],
        weights,
        offset,
        columns.get("strata"),
        columns.get("entry"),
        efron,
        columns.get("order"),
        tied,
    )
    if "competing" in columns:
        competing = take(columns["competing"], sets.order) != 0
        sorted_mass = take(mass, sets.order)
        sets = sets._replace(
            carried=carried(sets.time, sets.event, competing, sorted_mass, sets.strata)
        )
    return sets._replace(x=scale.design(sets.x)), Units(mean_offset, scale.center, scale.spread)


class Terms(NamedTuple):
    """The partial likelihood at one ``beta``, and its pieces for each sorted row."""

    value: Array
    risk: Array  # exp(eta)
    weighted_risk: Array  # w exp(eta)
    inverse: Array  # 1/D
    hazard: Array  # a death's addition to the baseline cumulative hazard, w/D
    share: Array  # the weight on a death's ln D; under Efron's rule, the mean among its ties
    sums: Array  # of w exp(eta) x over each death's risk set, as (p, n)
    accumulate: Callable[[Array], Array]  # totals over the deaths for which each row was at risk

    @property
    def means(self) -> Array:
        """The mean of x over each death's risk set, weighted by w exp(eta)."""
        return self.sums * self.inverse[None, :]


def terms_at(beta: Array, sets: RiskSets) -> Terms:
    """Evaluate the partial likelihood and its pieces."""
    eta = combine(beta, sets.x)
    if sets.offset is not None:
        eta = eta + sets.offset
    risk = jnp.exp(eta)
    weighted_risk = risk if sets.weight is None else sets.weight * risk

    over_risk_sets = partial(denominators, sets, drowned=is_drowned(sets, weighted_risk))
    denominator, transpose = jax.vjp(over_risk_sets, weighted_risk)
    denominator = jnp.where(sets.event, denominator, 1.0)
    share = jnp.where(sets.event, 1.0 if sets.share is None else sets.share, 0.0).astype(eta.dtype)
    # The slope of w ln D in D is w/D, which is Breslow's step of the baseline hazard.
    log_denominator, hazard = jax.jvp(
        lambda d: share * log(d), (denominator,), (jnp.ones_like(eta),)
    )
    return Terms(
        value=jnp.sum(sets.death_weight() * eta - log_denominator),
        risk=risk,
        weighted_risk=weighted_risk,
        inverse=1 / denominator,
        hazard=hazard,
        share=share,
        sums=over_risk_sets(weighted_risk[None, :] * sets.x),
        accumulate=lambda values: transpose(values)[0],
    )


def information(sets: RiskSets, terms: Terms, factor: Array | float = 1.0) -> Array:
    """The sum over deaths of ``factor`` times the covariance of x in the risk set."""

    def products_of_means(rows: tuple[Array, Array, Array]) -> Array:
        # This is w (sum/D)^2 and not (w/D^2) sum^2, because D^2 can overflow where D does not.
        sums, inverse, weight = rows
        return gram(sums * inverse[None, :], weight)

    second_moment = gram(sets.x, terms.weighted_risk * terms.accumulate(factor * terms.hazard))
    rows = terms.sums, terms.inverse, factor * terms.share
    matrix = second_moment - sum_over_blocks(products_of_means, rows)
    # A covariate that never varies within a risk set leaves only rounding error.
    noise = 512 * jnp.finfo(matrix.dtype).eps * jnp.abs(jnp.diagonal(second_moment))
    varies = ~(jnp.abs(jnp.diagonal(matrix)) <= noise)
    return jnp.where(varies[:, None] & varies[None, :], matrix, 0.0)


def expand(beta: Array, sets: RiskSets) -> Expansion:
    """The log partial likelihood, score and information."""
    return expansion_of(sets, terms_at(beta, sets))


def expansion_of(sets: RiskSets, terms: Terms) -> Expansion:
    """The same, from its pieces."""
    martingale = sets.death_weight() - terms.weighted_risk * terms.accumulate(terms.hazard)
    return Expansion(terms.value, matmul(sets.x, martingale), information(sets, terms))


def expand_with_firth(beta: Array, sets: RiskSets) -> Expansion:
    """The same with Firth's penalty, which is half the log determinant of the information."""

    def penalty(beta: Array) -> Array:
        return 0.5 * log_determinant(information(sets, terms_at(beta, sets)))

    def gradient_of_penalty(beta: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(penalty)(beta)
        return gradient, (value, gradient)

    plain = expand(beta, sets)
    hessian, (value, gradient) = jax.jacfwd(gradient_of_penalty, has_aux=True)(beta)
    return Expansion(plain.value + value, plain.score + gradient, plain.information - hessian)


def schoenfeld(sets: RiskSets, terms: Terms) -> Array:
    """For each death, x less its mean over the risk set, as (p, n)."""
    mean = mean_over_tied_deaths(sets, terms.means)
    return jnp.where(sets.event[None, :], sets.x - mean, 0.0)


def exposure(sets: RiskSets, terms: Terms) -> Array:
    """For each row, the sum of (x - mean) dH0 over the deaths at which it was at risk, as (p, n).

    A row's score residual is its Schoenfeld residual, less exp(eta) times this.
    """
    of_x = sets.x * terms.accumulate(terms.hazard)[None, :]
    return of_x - jax.vmap(terms.accumulate)(terms.means * terms.hazard[None, :])


def weighted_scores(sets: RiskSets, terms: Terms) -> Array:
    """Each sorted row's weight times its effect on the score, as (p, n)."""
    at_risk = exposure(sets, terms) * terms.weighted_risk[None, :]
    scores = schoenfeld(sets, terms) * sets.death_weight()[None, :] - at_risk
    if sets.carried is None:
        return scores
    # In Fine and Gray's model a row also acts through the estimate of the censoring distribution.
    weight = jnp.ones_like(sets.time) if sets.weight is None else sets.weight
    return scores + censoring_scores(
        sets.carried, sets.strata, weight, sets.x, terms.weighted_risk, terms.hazard, terms.means
    )


def in_given_order(sets: RiskSets, values: Array, n: int) -> Array:
    """Sorted values (..., rows) as (..., n), with each entry row added to its subject."""
    empty = jnp.zeros((*values.shape[:-1], n), values.dtype)
    return empty.at[..., sets.order % n].add(values, mode="promise_in_bounds")


def meat(beta: Array, sets: RiskSets, n: int, cluster: Array | None) -> Array:
    """The middle of Lin and Wei's sandwich, for n rows that may be in clusters."""
    return meat_of(weighted_scores(sets, terms_at(beta, sets)), sets, n, cluster)


def meat_of(scores: Array, sets: RiskSets, n: int, cluster: Array | None) -> Array:
    """The same, from the sorted rows' weighted scores."""
    if cluster is not None:
        return score_products(scores, take(cluster, sets.order % n))
    has_entry_rows = scores.shape[1] != n
    return score_products(in_given_order(sets, scores, n) if has_entry_rows else scores, None)
