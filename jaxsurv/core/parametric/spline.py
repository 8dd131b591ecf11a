"""Royston and Parmar's (2002) splines in log time.

With y = ln t, a transform g of the survival function is a natural cubic spline:

    g(S(t)) = eta + gamma_1 y + sum over the inner knots k_j of gamma_(j+1) v_j(y),
    v_j(y) = (y - k_j)+^3 - l_j (y - k_min)+^3 - (1 - l_j) (y - k_max)+^3,

where l_j = (k_max - k_j)/(k_max - k_min), and x+ is max(x, 0). So Z = g(S(T)) has a standard law,
which depends only on g.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.numerics.special import LOG_SQRT_2PI, log, normal_log_survival, softplus
from jaxsurv.core.parametric.families import MULTIPLIES_HAZARD, location_and_spread
from jaxsurv.core.parametric.family import MAKERS, Family, made_from
from jaxsurv.core.parametric.knots import (
    Knots,
    checked_count,
    checked_times,
    death_quantiles,
    is_count,
    learning,
)
from jaxsurv.errors import one_of


class _Scale(NamedTuple):
    """A transform g, given by the law of the standard variable Z."""

    log_density: Callable[[Array], Array]
    log_survival: Callable[[Array], Array]
    mean: float
    deviation: float
    meaning: str


_SHORTER = "A positive coefficient means shorter life"
_SCALES = {
    # g(S) = ln(-ln S), and Z has the extreme-value law.
    "hazard": _Scale(
        log_density=lambda z: z - jnp.exp(z),
        log_survival=lambda z: -jnp.exp(z),
        mean=-0.577,  # minus Euler's constant
        deviation=1.283,  # pi/sqrt(6)
        meaning=MULTIPLIES_HAZARD,
    ),
    # g(S) = ln(1/S - 1), and Z is logistic.
    "odds": _Scale(
        log_density=lambda z: z - 2 * softplus(z),
        log_survival=lambda z: -softplus(z),
        mean=0.0,
        deviation=1.814,  # pi/sqrt(3)
        meaning=f"{_SHORTER}: exp(coefficient) multiplies the odds of death.",
    ),
    # g(S) is the normal quantile of 1 - S.
    "normal": _Scale(
        log_density=lambda z: -0.5 * z * z - LOG_SQRT_2PI,
        log_survival=normal_log_survival,
        mean=0.0,
        deviation=1.0,
        meaning=f"{_SHORTER}: it is added to the probit of death.",
    ),
}


def _spline_at(scale: str, knots: Knots) -> Family:
    """The family with these ``knots``. They are log times, the first and last being boundaries."""
    z_log_density, z_log_survival, z_mean, z_deviation, meaning = _SCALES[scale]
    inner_knots = knots[1:-1]

    def curve(y: Array, eta: Array, *gammas: Array) -> tuple[Array, Array]:
        """The spline z and its slope in y."""
        z = eta + gammas[0] * y
        slope = gammas[0]
        for gamma, knot in zip(gammas[1:], inner_knots, strict=True):
            share = (knots[-1] - knot) / (knots[-1] - knots[0])
            # Beyond the last knot the cubes cancel to a line, and their digits with them. So the
            # basis function is taken no further than that knot, and continued by its slope.
            within = jnp.minimum(y, knots[-1])
            past_knot = jnp.maximum(within - knot, 0)
            past_first = jnp.maximum(within - knots[0], 0)
            basis_slope = 3 * (past_knot**2 - share * past_first**2)
            z += gamma * (past_knot**3 - share * past_first**3 + basis_slope * (y - within))
            slope += gamma * basis_slope
        return z, slope

    def log_density(y: Array, eta: Array, *gammas: Array) -> Array:
        z, slope = curve(y, eta, *gammas)
        # Nothing keeps the spline rising. Where it falls there is no density, and -inf makes
        # Newton's method take a shorter step.
        return jnp.where(
            slope > 0, z_log_density(z) + log(jnp.where(slope > 0, slope, 1.0)) - y, -jnp.inf
        )

    def log_survival(y: Array, eta: Array, *gammas: Array) -> Array:
        z, _ = curve(y, eta, *gammas)
        return z_log_survival(z)

    def start(y: Array, event: Array, weight: Array) -> tuple[Array | float, ...]:
        """The straight line that gives Z its mean and its standard deviation."""
        location, spread = location_and_spread(y, event, weight)
        eta = z_mean - location * z_deviation / spread
        return eta, z_deviation / spread, *(0.0 for _ in inner_knots)

    parameters = {"gamma1": 1.0} | {f"gamma{j + 2}": 0.0 for j in range(len(inner_knots))}
    return Family(
        "spline", log_density, log_survival, parameters, meaning=meaning, log_time=True, start=start
    )


def spline(knots: int | Sequence[float] = 2, scale: str = "hazard") -> Family:
    """The flexible model of Royston and Parmar (2002), a natural cubic spline in ln t.

    A transform g of the survival function is g(S(t)) = eta + gamma1 ln t + gamma2 v_1(ln t) + ...,
    with one cubic v_j for each inner knot. It is a straight line in ln t outside the boundaries.

    Args:
        knots: An int is how many inner knots there are, from 0 to 20; the default is 2. They lie
            at even quantiles of the deaths' log times, between boundaries at the first and last
            death. A list gives the times of all the knots, the two boundaries included.
        scale: The transform: the log cumulative "hazard" (the default), the log "odds" of death,
            or its "normal" score. With no inner knots, these are the Weibull, log-logistic and
            log-normal.

    Returns:
        The family, for the ``family`` argument of a fit.

    >>> import jaxsurv as js
    >>> fit = js.fit("Surv(time, status) ~ age", js.datasets.stanford_heart(), spline(1))
    >>> list(fit.params.index)
    ['Intercept', 'age', 'gamma1', 'gamma2']
    """
    one_of("scale", scale, _SCALES)
    if not is_count(knots):
        times = checked_times("knots", knots, least=2)
        family = _spline_at(scale, [math.log(t) for t in times])
        general = spline(len(times) - 2, scale)
        return made_from(family, f"spline({list(times)}, {scale!r})", kinks=times, general=general)

    count = checked_count("knots", knots, least=0)
    name = f"spline({count}, {scale!r})"
    if count == 0:  # A straight line needs no boundaries.
        return made_from(_spline_at(scale, []), name)
    return learning(
        example=_spline_at(scale, range(count + 2)),
        name=name,
        find=partial(death_quantiles, shares=[j / (count + 1) for j in range(count + 2)]),
        with_traced_knots=partial(_spline_at, scale),
        with_known_knots=lambda log_times: spline([math.exp(y) for y in log_times], scale),
    )


MAKERS["spline"] = spline
