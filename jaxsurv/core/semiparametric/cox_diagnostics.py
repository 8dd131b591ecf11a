"""What residuals, curves and the test of proportional hazards need from a Cox fit.

Each function takes the working coefficients ``beta`` and the columns that were fitted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.estimator import Columns
from jaxsurv.core.nonparametric.risk_sets import ratio
from jaxsurv.core.numerics.linalg import matmul
from jaxsurv.core.numerics.scans import take
from jaxsurv.core.problem import score_products
from jaxsurv.core.semiparametric.cox_risk_sets import RiskSets
from jaxsurv.core.semiparametric.partial_likelihood import (
    exposure,
    in_given_order,
    information,
    meat,
    prepare,
    schoenfeld,
    terms_at,
    weighted_scores,
)
from jaxsurv.core.weight_derivatives import zeros_stay


class Details(NamedTuple):
    """One value for each row as given, on the working scale. Matrices are (p, n)."""

    martingale: Array
    score: Array
    schoenfeld: Array
    hazard: Array  # a death's addition to the baseline cumulative hazard
    hazard_variance: Array
    hazard_slope: Array  # minus the derivative of ``hazard`` with respect to beta


def details(beta: Array, columns: Columns, efron: bool) -> Details:
    """The residuals, unweighted, and the pieces of the baseline hazard."""
    sets, _ = prepare(columns, efron)
    n, terms = columns["time"].shape[0], terms_at(beta, sets)
    # An entry row takes back the risk of its subject, for the times before it entered.
    risk = jnp.where(sets.order < n, terms.risk, -terms.risk)
    at_own_death = schoenfeld(sets, terms)
    if sets.carried is None:
        scores = at_own_death - risk[None, :] * exposure(sets, terms)
    elif sets.weight is None:
        scores = weighted_scores(sets, terms)
    else:
        scores = ratio(weighted_scores(sets, terms), sets.weight[None, :])
    sorted_details = Details(
        martingale=sets.event.astype(risk.dtype) - risk * terms.accumulate(terms.hazard),
        score=scores,
        schoenfeld=at_own_death,
        hazard=terms.hazard,
        hazard_variance=terms.hazard * terms.inverse,
        hazard_slope=terms.means * terms.hazard[None, :],
    )
    return jax.tree.map(lambda values: in_given_order(sets, values, n), sorted_details)


def time_varying(beta: Array, columns: Columns, g: Array, efron: bool) -> tuple[Array, Array]:
    """The score for adding x g(t) to the model, and the information of both sets of coefficients.

    This is the test of proportional hazards of Grambsch and Therneau (1994). ``g`` is given at
    each row's time.
    """
    sets, _ = prepare(columns, efron)
    terms, g = terms_at(beta, sets), take(g, sets.order % columns["time"].shape[0])
    plain, cross, varying = (information(sets, terms, g**power) for power in range(3))
    score = matmul(schoenfeld(sets, terms), g * sets.death_weight())
    return score, jnp.block([[plain, cross], [cross, varying]])


def plain_information(beta: Array, columns: Columns, efron: bool) -> Array:
    """The information without any penalty, in the fixed coefficients too."""
    sets, _ = prepare(columns, efron)
    return information(sets, terms_at(beta, sets))


def sandwich_meat(beta: Array, columns: Columns, efron: bool) -> Array:
    """The middle of Lin and Wei's sandwich."""
    sets, _ = prepare(columns, efron)
    return meat(beta, sets, columns["time"].shape[0], columns.get("cluster"))


def scores_and_risk_sets(beta: Array, columns: Columns, efron: bool) -> tuple[Array, RiskSets]:
    """Each row's weighted score residual, as (p, n), and the risk sets that it came from."""
    sets, _ = prepare(columns, efron)
    scores = weighted_scores(sets, terms_at(beta, sets))
    return in_given_order(sets, scores, columns["time"].shape[0]), sets


def hazard_influence(
    beta: Array, columns: Columns, counted: Array, efron: bool
) -> tuple[Array, Array]:
    """The robust variance of a baseline hazard, and its covariance with the score.

    The hazard is the total over the ``counted`` deaths. A row's influence on it is its weight times
    the derivative in that weight, which for Fine and Gray's model also acts through censoring.
    """
    n = columns["time"].shape[0]

    def total_hazard(weights: Array) -> tuple[Array, Array]:
        sets, _ = prepare({**columns, "weights": weights}, efron)
        terms = terms_at(beta, sets)
        hazard = jnp.sum(jnp.where(take(counted, sets.order % n), terms.hazard, 0.0))
        return hazard, in_given_order(sets, weighted_scores(sets, terms), n)

    with zeros_stay(True):  # each slope is about to be multiplied by its weight
        slopes, scores = jax.grad(total_hazard, has_aux=True)(columns["weights"])
    influences = jnp.concatenate([(columns["weights"] * slopes)[None, :], scores])
    products = score_products(influences, columns.get("cluster"))
    return products[0, 0], products[0, 1:]


def hazard_falls(beta: Array, columns: Columns, counted: Array, efron: bool) -> Array:
    """Minus the derivative, in each row's offset, of the baseline over the ``counted`` deaths."""
    sets, _ = prepare(columns, efron)
    n, terms = columns["time"].shape[0], terms_at(beta, sets)
    per_death = jnp.where(take(counted, sets.order % n), terms.hazard * terms.inverse, 0.0)
    return in_given_order(sets, terms.weighted_risk * terms.accumulate(per_death), n)
