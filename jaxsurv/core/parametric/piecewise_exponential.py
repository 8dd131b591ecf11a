"""The family whose hazard is constant between breaks."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.parametric.families import MULTIPLIES_HAZARD, log_rate
from jaxsurv.core.parametric.family import MAKERS, Family, made_from
from jaxsurv.core.parametric.knots import (
    MOST_KNOTS,
    Knots,
    checked_count,
    checked_times,
    death_quantiles,
    is_count,
    learning,
)


def _piecewise_at(breaks: Knots) -> Family:
    """The family with these ``breaks``. Each later piece has a log hazard ratio to the first."""

    def log_survival(t: Array, eta: Array, *log_ratios: Array) -> Array:
        # This is the time spent in each piece, weighted by that piece's hazard ratio.
        exposure = jnp.minimum(t, breaks[0])
        for log_ratio, (start, end) in zip(log_ratios, pairwise([*breaks, jnp.inf]), strict=True):
            exposure += jnp.exp(log_ratio) * (jnp.clip(t, start, end) - start)
        return -jnp.exp(eta) * exposure

    def log_density(t: Array, eta: Array, *log_ratios: Array) -> Array:
        log_ratio_at_t = jnp.zeros_like(t)
        for log_ratio, start in zip(log_ratios, breaks, strict=True):
            log_ratio_at_t = jnp.where(t > start, log_ratio, log_ratio_at_t)
        return eta + log_ratio_at_t + log_survival(t, eta, *log_ratios)

    def start(t: Array, event: Array, weight: Array) -> tuple[Array | float, ...]:
        """The same hazard in every piece."""
        return log_rate(t, event, weight), *(0.0 for _ in breaks)

    def rates(eta: Array, *log_ratios: Array) -> dict[str, Array]:
        of_every_piece: list[Array | float] = [0.0, *log_ratios]
        return {f"rate{j}": jnp.exp(eta + ratio) for j, ratio in enumerate(of_every_piece, 1)}

    return Family(
        "piecewise",
        log_density,
        log_survival,
        parameters={f"piece{j + 2}": 0.0 for j in range(len(breaks))},
        support="nonnegative",
        meaning=MULTIPLIES_HAZARD,
        start=start,
        derived=rates,
    )


def piecewise(breaks: int | Sequence[float]) -> Family:
    """The piecewise exponential model (Friedman 1982), whose hazard is constant between breaks.

    The hazard is exp(eta) up to the first break, then exp(eta + piece2), then exp(eta + piece3),
    and so on. A death at a break belongs to the piece before it.

    Args:
        breaks: A list gives their times. An int, from 1 to 20, is how many to put at even quantiles
            of the deaths.

    Returns:
        The family, for the ``family`` argument of a fit. That fit's ``derived()`` gives the hazard
        in each piece.
    """
    if not is_count(breaks):
        times = checked_times("breaks", breaks, least=1)
        general = piecewise(len(times)) if len(times) <= MOST_KNOTS else None
        name = f"piecewise({list(times)})"
        return made_from(_piecewise_at(times), name, kinks=times, general=general)

    count = checked_count("breaks", breaks, least=1)
    return learning(
        example=_piecewise_at(range(count)),
        name=f"piecewise({count})",
        find=partial(death_quantiles, shares=[(j + 1) / (count + 1) for j in range(count)]),
        with_traced_knots=_piecewise_at,
        with_known_knots=piecewise,
    )


MAKERS["piecewise"] = piecewise
