"""The infinitesimal jackknife of a curve, at every time in one pass.

A row's influence is a jump when it leaves, less a drift while it is at risk. So a cluster's is
a - m g(t), with g the running drift, and a and m change only when one of its rows enters or leaves.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.nonparametric.risk_sets import Slots
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.scans import take

# A sum of the parts of an influence: for each part's position, its factor at each slot.
Combination = Mapping[int, Array | float]


class Influences:
    """Each row's influence on some running sums over the slots, and the covariances that follow.

    A part is one such sum. It is given as each row's jump and each slot's drift.
    """

    def __init__(
        self,
        slots: Slots,
        weight: Array,
        cluster: Array | None,
        parts: Sequence[tuple[Array, Array]],
    ) -> None:
        n = weight.shape[0]
        came = jnp.zeros_like(slots.exit) if slots.entry is None else slots.entry
        self._drifts = [running_sum(drift) for _, drift in parts]
        entering = [
            0 * weight if slots.entry is None else weight * take(g, came) for g in self._drifts
        ]
        leaving = [
            weight * (jump - take(g, slots.exit))
            for (jump, _), g in zip(parts, self._drifts, strict=True)
        ]
        # The changes in each part's a, and last in m: at the entries, followed by the exits.
        pairs = zip([*entering, weight], [*leaving, -weight], strict=True)
        changes = jnp.stack([jnp.concatenate(pair) for pair in pairs])
        when = jnp.concatenate([came, slots.exit])
        if cluster is None:
            before = jnp.pad(changes[:, :n], ((0, 0), (n, 0)))
        else:
            labels = jnp.concatenate([cluster, cluster])
            order = jnp.lexsort((when, labels)).astype(jnp.int32)
            changes, when = take(changes, order), take(when, order)
            before = running_sum(changes, segments=take(labels, order)) - changes
        self._changes, self._before, self._when = changes, before, when
        self._zeros = jnp.zeros_like(slots.time)
        self._moments: dict[tuple[int, int], Array] = {}

    def _moment(self, i: int, j: int) -> Array:
        """At each slot, the sum over clusters of the product of two of their a's and m."""
        key = min(i, j), max(i, j)
        if key not in self._moments:
            changes, before = self._changes, self._before
            gain = changes[i] * changes[j] + changes[i] * before[j] + before[i] * changes[j]
            by_slot = self._zeros.at[self._when].add(gain, mode="promise_in_bounds")
            self._moments[key] = running_sum(by_slot)
        return self._moments[key]

    def _with_drift(self, combination: Combination) -> Combination:
        """The factors on the a's, followed by the factor on m."""
        drift = sum(factor * self._drifts[k] for k, factor in combination.items())
        return {**combination, len(self._drifts): -drift}

    def variance(self, combination: Combination) -> Array:
        """At each slot, the sum over clusters (or rows) of the squared weighted influence."""
        factors, variance = self._with_drift(combination), self._zeros
        for i, j in combinations_with_replacement(factors, 2):
            variance += (1 + (i != j)) * factors[i] * factors[j] * self._moment(i, j)
        return jnp.maximum(variance, 0.0)

    def covariance(self, first: Combination, second: Combination) -> Array:
        """The same for the product of two influences."""
        covariance = self._zeros
        for i, left in self._with_drift(first).items():
            for j, right in self._with_drift(second).items():
                covariance += left * right * self._moment(i, j)
        return covariance
