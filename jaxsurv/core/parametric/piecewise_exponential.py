"""The family whose hazard is constant between breaks."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.parametric.families import MULTIPLIES_HAZARD, log_rate
from jaxsurv.core.parametric.family import MAKERS, Family, made_from
from jaxsurv.core.parametric.knots import checked_times, death_quantiles, is_count, learning


def _piecewise_at(breaks: Sequence[Any]) -> Family:
    def log_survival(t: Array, eta: Array, *ratios: Array) -> Array:
        exposure = jnp.minimum(t, breaks[0])
        for ratio, (start, end) in zip(ratios, pairwise([*breaks, jnp.inf]), strict=True):
            exposure += jnp.exp(ratio) * (jnp.clip(t, start, end) - start)
        return -jnp.exp(eta) * exposure

    def log_density(t: Array, eta: Array, *ratios: Array) -> Array:
        level = jnp.zeros_like(t)
        for ratio, start in zip(ratios, breaks, strict=True):
            level = jnp.where(t > start, ratio, level)
        return eta + level + log_survival(t, eta, *ratios)

    return Family(
        "piecewise",
        log_density,
        log_survival,
        {f"piece{j + 2}": 0.0 for j in range(len(breaks))},
        support="nonnegative",
        meaning=MULTIPLIES_HAZARD,
        start=lambda t, event, weight: (log_rate(t, event, weight), *[0.0] * len(breaks)),
        derived=lambda eta, *ratios: {
            f"rate{j}": jnp.exp(eta + a) for j, a in enumerate([0.0, *ratios], 1)
        },
    )


def piecewise(breaks: int | Sequence[float]) -> Family:
    """The hazard is exp(eta) up to the first break, then exp(eta + piece2), and so on.

    ``breaks`` is a list of times, or how many to put at even quantiles of the deaths. A death at
    a break belongs to the piece before it.
    """
    if is_count(breaks) and breaks:
        count = int(breaks)  # type: ignore[arg-type]
        find = partial(death_quantiles, shares=[(j + 1) / (count + 1) for j in range(count)])
        return learning(
            _piecewise_at(range(count)), f"piecewise({count})", find, _piecewise_at, piecewise
        )
    times = checked_times("breaks", breaks, 1)
    return made_from(_piecewise_at(times), f"piecewise({list(times)})", kinks=times)


MAKERS["piecewise"] = piecewise
