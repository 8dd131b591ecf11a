"""The infinitesimal jackknife of a curve, at every time in one pass.

A row's influence is a jump when it leaves, less a drift while it is at risk. So a cluster's is
a - m g(t), with g the running drift, and a and m change only when one of its rows enters or leaves.
"""

from itertools import combinations_with_replacement

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.nonparametric.risk_sets import Slots
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.scans import take


def robust_variance(
    slots: Slots,
    weight: Array,
    cluster: Array | None,
    parts: list[tuple[Array, Array, Array | float]],
) -> Array:
    """At each slot, the sum over clusters (or rows) of the squared total of weight times influence.

    The influence adds up ``parts``: each row's jump, each slot's drift, and a factor at each slot.
    """
    n, size = weight.shape[0], slots.time.shape[0]
    came = jnp.zeros_like(slots.exit) if slots.entry is None else slots.entry
    totals = [running_sum(drift) for _, drift, _ in parts]
    entering = [0 * weight if slots.entry is None else weight * take(g, came) for g in totals]
    leaving = [
        weight * (jump - take(g, slots.exit)) for (jump, *_), g in zip(parts, totals, strict=True)
    ]
    changes = jnp.stack(
        [
            jnp.concatenate(pair)
            for pair in zip([*entering, weight], [*leaving, -weight], strict=True)
        ]
    )
    when = jnp.concatenate([came, slots.exit])
    if cluster is None:
        before = jnp.pad(changes[:, :n], ((0, 0), (n, 0)))
    else:
        labels = jnp.concatenate([cluster, cluster])
        order = jnp.lexsort((when, labels)).astype(jnp.int32)
        changes, when = take(changes, order), take(when, order)
        before = running_sum(changes, segments=take(labels, order)) - changes
    factors = [factor * jnp.ones_like(slots.time) for *_, factor in parts]
    factors.append(-sum(factor * g for factor, g in zip(factors, totals, strict=True)))  # type: ignore[arg-type]
    variance = jnp.zeros_like(slots.time)
    for i, j in combinations_with_replacement(range(len(factors)), 2):
        gain = changes[i] * changes[j] + changes[i] * before[j] + before[i] * changes[j]
        moment = running_sum(
            jnp.zeros(size, weight.dtype).at[when].add(gain, mode="promise_in_bounds")
        )
        variance += (1 + (i != j)) * factors[i] * factors[j] * moment
    return jnp.maximum(variance, 0.0)
