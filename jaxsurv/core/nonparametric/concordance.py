"""Harrell's and Uno's concordance, with the infinitesimal-jackknife standard error."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.core.arguments import labels_per_row, per_row
from jaxsurv.core.estimate import cluster_meat
from jaxsurv.core.nonparametric.kaplan_meier import checked_weights, curve_at_slots, reversed_roles
from jaxsurv.core.nonparametric.risk_sets import (
    find_slots,
    group_index,
    ratio,
    sort_order,
    tie_width,
)
from jaxsurv.core.numerics.pairs import sum_over_rows
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.scans import shifted, take
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.routines import routine
from jaxsurv.errors import InputError, one_of

_ALL_PAIRS = 512


class Concordance(NamedTuple):
    """The estimate, its standard error, and the weighted counts of comparable pairs."""

    estimate: Array
    se: Array
    concordant: Array
    discordant: Array
    tied: Array


def _among_smaller_keys(key: Array, value: Array, weight: Array) -> tuple[Array, Array, Array]:
    """For each row: the weight of the rows of smaller key with a lower, an equal, and any value.

    A wavelet matrix answers all rows together, one bit of the value's rank at a time. Each level
    splits the rows stably by that bit, and every query follows its own bit into one half.
    """
    n = key.shape[0]
    if n <= _ALL_PAIRS:

        def compare(
            their_key: Array, theirs: Array, their_weight: Array
        ) -> tuple[Array, Array, Array]:
            counted = jnp.where(their_key < key, their_weight, 0.0)
            lower, equal = (jnp.where(a, counted, 0.0) for a in (theirs < value, theirs == value))
            return lower, equal, counted

        return sum_over_rows(compare, key, value, weight, group=10)

    def prefix(values: Array) -> Array:
        return jnp.pad(running_sum(values), (1, 0))

    rank = jnp.searchsorted(jnp.sort(value), value)
    order, index, bits = jnp.argsort(key), jnp.arange(n, dtype=jnp.int32), (n - 1).bit_length()
    end = jnp.searchsorted(key[order], key)

    def level(i: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        ranks, weights, low, high, lower = state
        bit = (bits - 1 - i).astype(jnp.int32)
        zero, one = (ranks >> bit) & 1 == 0, (rank >> bit) & 1 == 1
        zeros = jnp.pad(jnp.cumsum(zero, dtype=jnp.int32), (1, 0))
        below = prefix(jnp.where(zero, weights, 0.0))
        lower += jnp.where(one, below[high] - below[low], 0.0)

        def follow(position: Array, right: Array) -> Array:
            return jnp.where(right, zeros[n] + position - zeros[position], zeros[position])

        to = follow(index, ~zero)
        moved = (jnp.zeros_like(a).at[to].set(a, unique_indices=True) for a in (ranks, weights))
        return *moved, follow(low, one), follow(high, one), lower

    start = (rank[order], weight[order], jnp.zeros_like(end), end, jnp.zeros_like(weight))
    _, weights, low, high, lower = lax.fori_loop(0, bits, level, start)
    return lower, prefix(weights)[high] - prefix(weights)[low], prefix(weight[order])[end]


def _places_with_entries(time: Array, entry: Array | None, strata: Array | None) -> Array:
    """Ranks by stratum and time, of the exits and then the entries.

    An entry has negative weight, so a row cancels in every comparison outside its time at risk.
    """
    early = jnp.full_like(time, -1 - 2 * jnp.max(jnp.abs(time))) if entry is None else entry
    times, labels = jnp.concatenate([time, early]), None if strata is None else jnp.tile(strata, 2)
    order = sort_order(times, labels)
    ranks = group_index(take(times, order), None if labels is None else take(labels, order))
    return jnp.zeros_like(ranks).at[order].set(ranks, mode="promise_in_bounds", unique_indices=True)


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
    """The share of comparable pairs in which the earlier death has the higher risk; ties count 1/2.

    A death is comparable with every later time, and with a censoring at its own time. Uno's version
    weights it by 1/G(t-)^2, where G is the censoring survival. Deaths after ``tau`` are left out.
    Harrell's takes ``entry`` and ``strata``, and then compares only those at risk in one stratum.

    >>> c = concordance(jnp.array([2.0, 2, 4]), jnp.array([1, 0, 0]), jnp.array([2.0, 3, 1]))
    >>> float(c.estimate)
    0.5
    """
    one_of("method", method, ["harrell", "uno"])
    time = as_float(time)
    event, score, mass, start = per_row(time, event=event, risk=risk, weights=weights, entry=entry)
    mass = jnp.where(jnp.any(jnp.isnan(score)), jnp.nan, checked_weights(time, event, mass, start))
    n, slots, signed = time.shape[0], find_slots(time), mass
    lead = event if tau is None else jnp.where(time - tie_width(time) <= tau, event, 0.0)
    if method == "uno":
        if entry is not None or strata is not None:
            raise InputError("Uno's concordance takes neither delayed entry nor strata.")
        uncensored = shifted(reversed_roles(curve_at_slots(slots, event, mass)).survival, 1.0)
        lead = ratio(lead, take(uncensored, slots.exit) ** 2)
    place = slots.exit
    if entry is not None or strata is not None:
        place = _places_with_entries(time, start, labels_per_row(time, strata))
        lead, event = (jnp.concatenate([a, 0 * a]) for a in (lead, event))
        score, signed = jnp.concatenate([score, score]), jnp.concatenate([mass, -mass])
    key = 2 * place + (event == 0).astype(jnp.int32)

    right, tied, pairs = (lead * a for a in _among_smaller_keys(-key, score, signed))
    right_later, tied_later, pairs_later = _among_smaller_keys(key, -score, signed * lead)
    concordant, ties, total = (jnp.sum(signed * a) for a in (right, tied, pairs))
    estimate = (concordant + ties / 2) / total
    own = right + right_later + (tied + tied_later) / 2
    influence = signed * (own - estimate * (pairs + pairs_later)) / total
    influence = influence[:n] + influence[n:] if len(influence) > n else influence
    variance = (
        jnp.sum(influence**2)
        if cluster is None
        else cluster_meat(influence[None, :], jnp.asarray(cluster))[0, 0]
    )
    se = jnp.sqrt(variance)
    return Concordance(estimate, se, concordant, total - concordant - ties, ties)
