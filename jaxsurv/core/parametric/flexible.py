"""Families that are made to order: splines, piecewise exponentials, and a cure on any other."""

import math
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import partial
from itertools import pairwise
from numbers import Integral, Real
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.numerics.scans import argsort_times, count_until, running_sum, take
from jaxsurv.core.numerics.special import LOG_SQRT_2PI, log, log1p, normal_log_survival, softplus
from jaxsurv.core.parametric.families import MULTIPLIES_HAZARD, location_and_spread, log_rate
from jaxsurv.core.parametric.family import MAKERS, Family, Made, as_family, is_built_in
from jaxsurv.errors import InputError, one_of

_MOST_KNOTS = 20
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


def _quantiles(values: Array, event: Array, weight: Array, shares: Sequence[float]) -> list[Array]:
    """Of the deaths, as R's default gives them if weights count repeated rows."""
    counted = event & (weight > 0)
    order = argsort_times(jnp.where(counted, values, jnp.finfo(values.dtype).max))
    unit = jnp.minimum(jnp.min(jnp.where(counted, weight, 1.0)), 1.0)
    ranks = running_sum(take(jnp.where(counted, weight, 0.0), order)) / unit
    place = (ranks[-1] - 1) * jnp.array(shares, values.dtype)
    whole, last = jnp.floor(place), jnp.maximum(jnp.sum(counted, dtype=jnp.int32) - 1, 0)
    low, high = (
        take(values, take(order, jnp.minimum(count_until(ranks, at), last)))
        for at in (whole, whole + 1)
    )
    return list(lax.stop_gradient(low + (place - whole) * (high - low)))


def _times(name: str, given: Any, least: int) -> tuple[float, ...]:
    listed = hasattr(given, "__iter__") and not isinstance(given, str)
    times: list[Any] = list(given) if listed else [None]
    sound = all(isinstance(t, Real) for t in times) and least <= len(times) <= _MOST_KNOTS + 2
    if not sound or not all(a < b for a, b in pairwise([0, *times, math.inf])):
        raise InputError(
            f"{name} must be a count up to {_MOST_KNOTS}, or a list of at least {least} times "
            f"above 0 in increasing order, not {given!r}. If they were learnt, ask for fewer."
        )
    return tuple(float(t) for t in times)


def _is_count(given: Any) -> bool:
    return isinstance(given, Integral) and 0 <= int(given) <= _MOST_KNOTS


def _made(family: Family, name: str, **more: Any) -> Made:
    own: dict[str, Any] = {f.name: getattr(family, f.name) for f in fields(Family)}
    own.update(more, name=name)
    return Made(**own)


def _learning(
    example: Family, name: str, find: Any, at: Callable[[Any], Family], named: Any
) -> Family:
    """One that takes its knots from the data: traced ones go to ``at``, others to ``named``."""
    return _made(
        example,
        name,
        find=find,
        learn=lambda knots: (at if isinstance(knots[0], jax.Array) else named)(knots),
    )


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
    if not _is_count(knots):
        times = _times("knots", knots, 2)
        family = _spline_at(scale, [math.log(t) for t in times])
        return _made(family, f"spline({list(times)}, {scale!r})", kinks=times)
    count, name = int(knots), f"spline({knots}, {scale!r})"  # type: ignore[arg-type]
    if count == 0:
        return _made(_spline_at(scale, []), name)
    find = partial(_quantiles, shares=[j / (count + 1) for j in range(count + 2)])
    at, example = partial(_spline_at, scale), _spline_at(scale, range(count + 2))
    return _learning(
        example, name, find, at, lambda logs: spline([math.exp(y) for y in logs], scale)
    )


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
    if _is_count(breaks) and breaks:
        count = int(breaks)  # type: ignore[arg-type]
        find = partial(_quantiles, shares=[(j + 1) / (count + 1) for j in range(count)])
        return _learning(
            _piecewise_at(range(count)), f"piecewise({count})", find, _piecewise_at, piecewise
        )
    times = _times("breaks", breaks, 1)
    return _made(_piecewise_at(times), f"piecewise({list(times)})", kinks=times)


def cure(family: str | Family) -> Family:
    """A share never dies, and the rest follow ``family``. The new parameter is that share's logit.

    Covariates act on those who are not cured; ``varying={"logit_cure": ...}`` lets them act on the
    share too. ``fit.derived()`` gives the share itself.
    """
    base = as_family(family)
    if "logit_cure" in base.parameters:
        raise InputError(f"{base.name} has a cure already.")

    def log_survival(t: Array, *given: Array) -> Array:
        log_s, uncured = base.log_survival(t, *given[:-1]), jax.nn.sigmoid(-given[-1])
        dead = -uncured * jnp.expm1(log_s)
        alive = jax.nn.sigmoid(given[-1]) + uncured * jnp.exp(log_s)
        return jnp.where(dead < 0.5, log1p(-jnp.minimum(dead, 0.5)), log(alive))

    def start(t: Array, event: Array, weight: Array) -> tuple[Any, ...]:
        """Those who outlast the mean death are taken as cured, more or less."""
        died = jnp.where(event, weight, 0.0)
        late = jnp.sum(jnp.where(~event & (t > jnp.sum(died * t) / jnp.sum(died)), weight, 0.0))
        share = jnp.clip(0.8 * late / (late + jnp.sum(died)), 0.02, 0.98)
        return *base.start(t, event, died), jnp.log(share / (1 - share))  # type: ignore[misc]

    def derived(*given: Array) -> dict[str, Array]:
        return {
            **(base.derived(*given[:-1]) if base.derived else {}),
            "cure": jax.nn.sigmoid(given[-1]),
        }

    def rescale(log_c: Array, *given: Array) -> tuple[Any, ...]:
        return *base.rescale(log_c, *given[:-1]), given[-1]  # type: ignore[misc]

    made = Family(
        f"cure({base.name})",
        lambda t, *given: base.log_density(t, *given[:-1]) - softplus(given[-1]),
        log_survival,
        {**base.parameters, "logit_cure": -1.0},
        positive=base.positive,
        support=base.support,
        meaning=base.meaning and f"{base.meaning[:-1]}, among those who are not cured.",
        log_time=base.log_time,
        start=base.start and start,
        rescale=base.rescale and rescale,
        derived=derived,
        leading=base.leading,
    )
    if not is_built_in(base):
        return made
    learn = base.learn
    return _made(
        made,
        made.name,
        costly=base.costly,
        kinks=base.kinks,
        find=base.find,
        learn=learn and (lambda knots: cure(learn(knots))),
    )


MAKERS.update(spline=spline, piecewise=piecewise, cure=cure)
