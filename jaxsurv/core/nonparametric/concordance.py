"""Harrell's and Uno's concordance, with the infinitesimal-jackknife standard error."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arguments import labels_per_row, per_row
from jaxsurv.core.nonparametric.dominance import Below, among_smaller_keys
from jaxsurv.core.nonparametric.kaplan_meier import censoring_curve, curve_at_slots
from jaxsurv.core.nonparametric.risk_sets import (
    checked_weights,
    find_slots,
    group_index,
    in_original_order,
    ratio,
    sort_order,
    tie_width,
)
from jaxsurv.core.numerics.scans import shifted, take
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.problem import score_products
from jaxsurv.core.routines import routine
from jaxsurv.core.weight_derivatives import refusing_fitted_score
from jaxsurv.errors import InputError, one_of


class Concordance(NamedTuple):
    """How well a risk score orders the times.

    Attributes:
        estimate: (concordant + tied/2)/(concordant + discordant + tied).
        se: Its standard error.
        concordant: The weight of the comparable pairs in which the earlier has the higher risk.
        discordant: The weight of those in which it has the lower risk.
        tied: The weight of those with equal risks.
    """

    estimate: Array
    se: Array
    concordant: Array
    discordant: Array
    tied: Array


def _places_with_entries(time: Array, entry: Array | None, strata: Array | None) -> Array:
    """The ranks by stratum and time of the exits and then the entries, (2 n,).

    An entry has negative weight, so a row cancels in every comparison outside its time at risk.
    That covers other strata too, so with strata every row is given an entry, before any time.
    """
    if entry is None:
        entry = jnp.full_like(time, -1 - 2 * jnp.max(jnp.abs(time)))
    times = jnp.concatenate([time, entry])
    labels = None if strata is None else jnp.tile(strata, 2)
    order = sort_order(times, labels)
    ranks = group_index(take(times, order), None if labels is None else take(labels, order))
    return in_original_order(ranks, order)


def _count_pairs(
    place: Array, event: Array, risk: Array, weights: Array, death_factor: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """The estimate, the concordant, tied and comparable weight, and each row's influence.

    ``place`` ranks the times. A pair weighs the product of its rows' ``weights`` and the earlier
    row's ``death_factor``, which is 0 unless that row is a death that counts.
    """
    # A censoring outlives a death at the same time. Tied deaths have one key, and are not compared.
    key = 2 * place + (event == 0).astype(jnp.int32)
    # Each row's pairs as the earlier of the two, and as the later. With these signs, ``lower`` is
    # the concordant weight in both.
    outliving = among_smaller_keys(-key, risk, weights)
    as_earlier = Below(*(death_factor * weight for weight in outliving))
    as_later = among_smaller_keys(key, -risk, weights * death_factor)

    concordant = jnp.sum(weights * as_earlier.lower)
    tied = jnp.sum(weights * as_earlier.equal)
    comparable = jnp.sum(weights * as_earlier.total)
    estimate = (concordant + tied / 2) / comparable

    # w dC/dw for the ratio C, with the death factors held fixed.
    credit = as_earlier.lower + as_later.lower + (as_earlier.equal + as_later.equal) / 2
    influence = weights * (credit - estimate * (as_earlier.total + as_later.total)) / comparable
    return estimate, concordant, tied, comparable, influence


@routine("method")
def concordance(
    time: ArrayLike,
    event: ArrayLike,
    risk: ArrayLike,
    *,
    method: str = "harrell",
    weights: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
) -> Concordance:
    """The share of comparable pairs in which the earlier death has the higher risk.

    A death i is comparable with every row j that has a later time, and with a censoring at its own
    time. Over those pairs,

        C = sum v_i w_i w_j (1[risk_i > risk_j] + 1[risk_i = risk_j]/2) / sum v_i w_i w_j

    where w are the case weights. Harrell and others (1982) take v = 1. Uno and others (2011) take
    v = 1/G(t-)^2, where G is the Kaplan-Meier curve of censoring, so that the limit of C does not
    depend on the censoring. The error is the infinitesimal jackknife's, with v held fixed.

    Args:
        time: When each row died or was censored, (n,).
        event: 1 for a death and 0 for a censoring, (n,).
        risk: Each row's score, (n,). A higher one predicts an earlier death.
        method: "harrell" or "uno".
        weights: Case weights, (n,); by default 1.
        tau: Deaths after this time are never the earlier of a pair. By default all count.
        entry: When each row came under observation, (n,). A death is then compared only with those
            at risk at its time. For Harrell's method only.
        strata: Numeric labels, (n,). Only rows of one stratum are then compared. For Harrell's
            method only.
        cluster: Numeric labels, (n,), that are equal in rows that are not independent. By default
            each row stands alone.

    Returns:
        The ``estimate``, its ``se``, and the weight of the ``concordant``, ``discordant`` and
        ``tied`` pairs. The estimate is NaN if no pair is comparable, or if any value is missing or
        out of range.

    >>> c = concordance(jnp.array([2.0, 2, 4]), jnp.array([1, 0, 0]), jnp.array([2.0, 3, 1]))
    >>> float(c.estimate)
    0.5
    """
    one_of("method", method, ["harrell", "uno"])
    needs_entries = entry is not None or strata is not None
    if method == "uno" and needs_entries:
        raise InputError("Uno's concordance takes neither delayed entry nor strata.")
    time = as_float(time)
    n = time.shape[0]
    died, score, case_weights, entry_time = per_row(
        time, event=event, risk=risk, weights=weights, entry=entry
    )
    score = refusing_fitted_score("The concordance", score)
    lacks_score = jnp.any(jnp.isnan(score))
    case_weights = checked_weights(time, died, case_weights, entry_time)
    case_weights = jnp.where(lacks_score, jnp.nan, case_weights)
    slots = find_slots(time)

    death_factor = died  # v in the formula, and 0 for a censored row
    if tau is not None:
        death_factor = jnp.where(time - tie_width(time) <= tau, died, 0.0)
    if method == "uno":
        censoring = censoring_curve(curve_at_slots(slots, died, case_weights))
        uncensored_before = take(shifted(censoring.survival, 1.0), slots.exit)
        death_factor = ratio(death_factor, uncensored_before**2)

    place = slots.exit
    if needs_entries:  # each is a second row, which is censored and has the opposite weight
        place = _places_with_entries(time, entry_time, labels_per_row(time, strata))
        death_factor = jnp.concatenate([death_factor, 0 * death_factor])
        died = jnp.concatenate([died, 0 * died])
        score = jnp.concatenate([score, score])
        case_weights = jnp.concatenate([case_weights, -case_weights])

    estimate, concordant, tied, comparable, influence = _count_pairs(
        place, died, score, case_weights, death_factor
    )
    if needs_entries:
        influence = influence[:n] + influence[n:]
    if cluster is None:
        variance = jnp.sum(influence**2)
    else:
        variance = score_products(influence[None, :], jnp.asarray(cluster))[0, 0]
    se = jnp.sqrt(variance)
    return Concordance(estimate, se, concordant, comparable - concordant - tied, tied)
