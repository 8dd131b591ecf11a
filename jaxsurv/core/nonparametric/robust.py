"""The infinitesimal jackknife of a curve, at every time in one pass.

A robust variance is the sum over clusters of the squared influence, at each time. Listing every
cluster's influence at every time would take n^2 numbers. This file needs only running sums.

A row's influence on a running sum such as the cumulative hazard is a *jump* when it leaves, less a
*drift* at each time while it is at risk. Let g(t) be the running total of the drift. Then a
cluster's influence at t is

    a - m g(t),

where m is the weight of its rows that are still at risk, and a holds the rest. A row of weight w
adds w to m and w g(entry) to a when it enters. It takes w from m and adds w (jump - g(exit)) to a
when it leaves. At no other time do a and m change. So the sums over clusters of a^2, a m and m^2
change only at those 2 n moments, and the variance is sum a^2 - 2 g sum a m + g^2 sum m^2.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.nonparametric.risk_sets import Slots
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.scans import take


class Part(NamedTuple):
    """How a row of weight 1 moves one running sum."""

    jump: Array  # what each row adds as it leaves, (n,)
    drift: Array  # what any row takes away at each slot while it is at risk, (slots,)


# A statistic whose influence is a linear combination of the parts'. It maps a part's position to
# its coefficient, which is a number or has a value for each slot.
Combination = Mapping[int, Array | float]


class Influences:
    """Each row's influence on some running sums over the slots, and the covariances that follow.

    A cluster's *state* is its a for each of the ``parts``, followed by its m, which they share.
    With no ``cluster`` labels, each row is a cluster.
    """

    def __init__(
        self, slots: Slots, weights: Array, cluster: Array | None, parts: Sequence[Part]
    ) -> None:
        n = weights.shape[0]
        entry_slot = jnp.zeros_like(slots.exit) if slots.entry is None else slots.entry
        self._total_drifts = [running_sum(part.drift) for part in parts]
        if slots.entry is None:  # all are at risk from the start, before there is any drift
            on_entry = [0 * weights for _ in parts]
        else:
            on_entry = [weights * take(g, entry_slot) for g in self._total_drifts]
        on_exit = [
            weights * (part.jump - take(g, slots.exit))
            for part, g in zip(parts, self._total_drifts, strict=True)
        ]
        on_entry.append(weights)
        on_exit.append(-weights)

        # The changes of state, as (parts + 1, 2 n): all the entries, and then all the exits.
        changes = jnp.stack([jnp.concatenate(pair) for pair in zip(on_entry, on_exit, strict=True)])
        change_slot = jnp.concatenate([entry_slot, slots.exit])
        if cluster is None:
            # A row's state is 0 before it enters, and is what its entry made it before it leaves.
            state_before = jnp.pad(changes[:, :n], ((0, 0), (n, 0)))
        else:
            labels = jnp.concatenate([cluster, cluster])
            order = jnp.lexsort((change_slot, labels)).astype(jnp.int32)
            changes = take(changes, order)
            change_slot = take(change_slot, order)
            state_before = running_sum(changes, segments=take(labels, order)) - changes

        self._changes = changes
        self._change_slot = change_slot
        self._state_before = state_before
        self._zeros = jnp.zeros_like(slots.time)
        self._moments: dict[tuple[int, int], Array] = {}

    def _moment(self, i: int, j: int) -> Array:
        """At each slot, the sum over clusters of the product of items i and j of their state."""
        key = min(i, j), max(i, j)
        if key not in self._moments:
            changes, before = self._changes, self._state_before
            # When x and y change by dx and dy, their product gains dx dy + dx y + x dy.
            gain = changes[i] * changes[j] + changes[i] * before[j] + before[i] * changes[j]
            gain_by_slot = self._zeros.at[self._change_slot].add(gain, mode="promise_in_bounds")
            self._moments[key] = running_sum(gain_by_slot)
        return self._moments[key]

    def _on_state(self, combination: Combination) -> Combination:
        """The coefficients of the whole state: those given for the a's, and that implied for m."""
        drift = sum(factor * self._total_drifts[k] for k, factor in combination.items())
        position_of_m = len(self._total_drifts)
        return {**combination, position_of_m: -drift}

    def variance(self, combination: Combination) -> Array:
        """At each slot, the sum over clusters of the squared influence on that combination."""
        factors = self._on_state(combination)
        variance = self._zeros
        for i, j in combinations_with_replacement(factors, 2):
            copies = 1 if i == j else 2
            variance += copies * factors[i] * factors[j] * self._moment(i, j)
        return jnp.maximum(variance, 0.0)  # the terms can cancel to just below 0

    def covariance(self, first: Combination, second: Combination) -> Array:
        """At each slot, the sum over clusters of the product of the influences on the two."""
        covariance = self._zeros
        for i, left in self._on_state(first).items():
            for j, right in self._on_state(second).items():
                covariance += left * right * self._moment(i, j)
        return covariance
