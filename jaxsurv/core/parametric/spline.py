"""Royston and Parmar's splines in log time."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.numerics.special import LOG_SQRT_2PI, log, normal_log_survival, softplus
from jaxsurv.core.parametric.families import MULTIPLIES_HAZARD, location_and_spread
from jaxsurv.core.parametric.family import MAKERS, Family, made_from
from jaxsurv.core.parametric.knots import checked_times, death_quantiles, is_count, learning
from jaxsurv.errors import one_of

# For each scale: ln f and ln S of the standard variable, its mean and deviation, and a meaning.
_SCALES: dict[str, tuple[Any, ...]] = {
    "hazard": (lambda z: z - jnp.exp(z), lambda z: -jnp.exp(z), -0.577, 1.283, MULTIPLIES_HAZARD),
    "odds": (
        lambda z: z - 2 * softplus(z),
        lambda z: -softplus(z),
        0.0,
        1.814,
        "A positive coefficient means shorter life: exp(coefficient) multiplies the odds of death.",
    ),
    "normal": (
        lambda z: -0.5 * z * z - LOG_SQRT_2PI,
        normal_log_survival,
        0.0,
        1.0,
        "A positive coefficient means shorter life: it is added to the probit of death.",
    ),
}


def _spline_at(scale: str, knots: Sequence[Any]) -> Family:
    """``knots`` are log times, the first and last being the boundaries."""
    log_density, log_survival, mean, deviation, meaning = _SCALES[scale]

    def curve(y: Array, eta: Array, *gammas: Array) -> tuple[Array, Array]:
        """The spline and its slope, as a line beyond the last knot so that cubes do not cancel."""
        value, slope = eta + gammas[0] * y, gammas[0]
        for gamma, knot in zip(gammas[1:], knots[1:-1], strict=True):
            part, inside = (knots[-1] - knot) / (knots[-1] - knots[0]), jnp.minimum(y, knots[-1])
            own, first = jnp.maximum(inside - knot, 0), jnp.maximum(inside - knots[0], 0)
            rise = 3 * (own**2 - part * first**2)
            value += gamma * (own**3 - part * first**3 + rise * (y - inside))
            slope += gamma * rise
        return value, slope

    def density(y: Array, *given: Array) -> Array:
        z, slope = curve(y, *given)
        return jnp.where(
            slope > 0, log_density(z) + log(jnp.where(slope > 0, slope, 1.0)) - y, -jnp.inf
        )

    def start(y: Array, event: Array, weight: Array) -> tuple[Any, ...]:
        centre, spread = location_and_spread(y, event, weight)
        return mean - centre * deviation / spread, deviation / spread, *[0.0] * len(knots[1:-1])

    names = {f"gamma{j + 1}": float(j == 0) for j in range(1 + len(knots[1:-1]))}
    return Family(
        "spline",
        density,
        lambda *a: log_survival(curve(*a)[0]),
        names,
        meaning=meaning,
        log_time=True,
        start=start,
    )


def spline(knots: int | Sequence[float] = 2, scale: str = "hazard") -> Family:
    """Royston and Parmar's model: a transform of S(t) is eta plus a natural cubic spline in ln t.

    Args:
        knots: How many lie inside, at even quantiles of the deaths' log times, between boundaries
            at the first and last death. Or the times of them all, the two boundaries included.
        scale: The transform: the log cumulative "hazard", the log "odds" of death, or its "normal"
            score. With no knots inside, these are the Weibull, log-logistic and log-normal.

    >>> import jaxsurv as js
    >>> fit = js.fit("Surv(time, status) ~ age", js.datasets.stanford_heart(), spline(1))
    >>> list(fit.params.index)
    ['Intercept', 'age', 'gamma1', 'gamma2']
    """
    one_of("scale", scale, _SCALES)
    if not is_count(knots):
        times = checked_times("knots", knots, 2)
        family = _spline_at(scale, [math.log(t) for t in times])
        return made_from(family, f"spline({list(times)}, {scale!r})", kinks=times)
    count, name = int(knots), f"spline({knots}, {scale!r})"  # type: ignore[arg-type]
    if count == 0:
        return made_from(_spline_at(scale, []), name)
    find = partial(death_quantiles, shares=[j / (count + 1) for j in range(count + 2)])
    at, example = partial(_spline_at, scale), _spline_at(scale, range(count + 2))
    return learning(
        example, name, find, at, lambda logs: spline([math.exp(y) for y in logs], scale)
    )


MAKERS["spline"] = spline
