"""What residuals, predicted curves and the test of proportional hazards need from a Cox fit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.estimate import cluster_meat
from jaxsurv.core.nonparametric.risk_sets import ratio
from jaxsurv.core.numerics.linalg import matmul
from jaxsurv.core.numerics.newton import Expansion
from jaxsurv.core.numerics.scans import take
from jaxsurv.core.semiparametric.cox import (
    CoxData,
    expand,
    in_given_order,
    information,
    prepare,
    schoenfeld,
    score_parts,
    score_products,
    terms,
    weighted_scores,
)
from jaxsurv.core.semiparametric.cox_risk_sets import RiskSets, mean_over_tied_deaths


class Details(NamedTuple):
    """One value for each row as given, on the working scale. Matrices are (p, n)."""

    martingale: Array
    score: Array
    schoenfeld: Array
    hazard: Array  # a death's addition to the baseline cumulative hazard
    hazard_variance: Array
    hazard_slope: Array  # minus the derivative of ``hazard`` with respect to beta


def details(beta: Array, data: CoxData, efron: bool) -> Details:
    """Residuals, unweighted, and the pieces of the baseline hazard at ``beta``."""
    sets, _ = prepare(data, efron, tied=True)
    n, at = data.time.shape[0], terms(beta, sets)
    risk = jnp.where(sets.order < n, at.risk, -at.risk)
    own, exposure = score_parts(sets, at)
    scores = own - risk[None, :] * exposure
    if sets.carried is not None:
        scores = weighted_scores(sets, at)
        scores = scores if sets.weight is None else ratio(scores, sets.weight[None, :])
    parts = Details(
        sets.event.astype(risk.dtype) - risk * at.accumulate(at.hazard),
        scores,
        own,
        at.hazard,
        at.hazard * at.inverse,
        at.means * at.hazard[None, :],
    )
    return jax.tree.map(lambda values: in_given_order(sets, values, n), parts)


def expansion(beta: Array, data: CoxData, efron: bool) -> Expansion:
    """The partial likelihood to second order at any ``beta``, for score tests."""
    return expand(beta, prepare(data, efron, tied=True)[0])


def time_varying(beta: Array, data: CoxData, g: Array, efron: bool) -> tuple[Array, Array]:
    """The score for adding x g(t) to the model, and the information of both sets of coefficients.

    This is Grambsch and Therneau's test of proportional hazards; ``g`` is given at each row's time.
    """
    sets, _ = prepare(data, efron, tied=True)
    at, g = terms(beta, sets), take(g, sets.order % data.time.shape[0])
    plain, cross, varying = (information(sets, at, g**power) for power in range(3))
    score = matmul(schoenfeld(sets, at), g * sets.death_weight())
    return score, jnp.block([[plain, cross], [cross, varying]])


def meat(beta: Array, data: CoxData, cluster: Array | None, efron: bool) -> Array:
    """The middle of Lin and Wei's sandwich at ``beta``."""
    return score_products(beta, prepare(data, efron, tied=True)[0], data.time.shape[0], cluster)


def scores_and_risk_sets(beta: Array, data: CoxData, efron: bool) -> tuple[Array, RiskSets]:
    """Each row's weighted score residual, as (p, n), and the risk sets that it came from."""
    sets, _ = prepare(data, efron, tied=True)
    return in_given_order(sets, weighted_scores(sets, terms(beta, sets)), data.time.shape[0]), sets


def baseline_influence(beta: Array, sets: RiskSets, factors: Array, n: int) -> Array:
    """Each row's weighted influence (k, n) on k sums of the baseline's steps, at a fixed ``beta``.

    ``factors`` is (k, sorted rows). A step is w/D, so a row adds its own death, and takes away from
    every step at which it was at risk.
    """
    at = terms(beta, sets)
    over_risk = jnp.where(sets.event[None, :], factors * at.inverse[None, :], 0.0)
    own = sets.death_weight()[None, :] * mean_over_tied_deaths(sets, over_risk)
    exposure = jax.vmap(at.accumulate)(over_risk * at.hazard[None, :])
    return in_given_order(sets, own - at.weighted_risk[None, :] * exposure, n)


def hazard_influence(
    beta: Array, data: CoxData, cluster: Array | None, counted: Array, efron: bool
) -> tuple[Array, Array]:
    """Sums over subjects or clusters of a^2 and of a times the score, at a fixed ``beta``.

    Each one's a is its influence on the baseline hazard's total over the ``counted`` deaths.
    """
    n = data.time.shape[0]

    def total(weights: Array) -> tuple[Array, Array]:
        sets, _ = prepare(data._replace(weights=weights), efron, tied=True)
        at = terms(beta, sets)
        hazard = jnp.sum(jnp.where(take(counted, sets.order % n), at.hazard, 0.0))
        return hazard, in_given_order(sets, weighted_scores(sets, at), n)

    slopes, scores = jax.grad(total, has_aux=True)(data.weights)
    both = jnp.concatenate([(data.weights * slopes)[None, :], scores])
    products = matmul(both, both.T) if cluster is None else cluster_meat(both, cluster)
    return products[0, 0], products[0, 1:]
