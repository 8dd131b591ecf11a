"""Turn raw arrays into a maximum-likelihood problem: checks, working scale and starting values."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.arguments import without_idle_rows
from jaxsurv.core.nonparametric.risk_sets import ratio
from jaxsurv.core.numerics.linalg import combine, definite_inverse, gram, matmul
from jaxsurv.core.numerics.newton import Status, first_failure
from jaxsurv.core.numerics.scaling import Units, center_and_spread
from jaxsurv.core.parametric.families import BOXCOX
from jaxsurv.core.parametric.family import Family, origin, to_clock
from jaxsurv.core.parametric.likelihood import Rows, row_loglik, unconstrain
from jaxsurv.core.parametric.units import (
    to_natural,
    to_working,
    working_clock,
    working_design,
    working_order,
)


class Problem(NamedTuple):
    """Everything that the solver needs, on the working scale."""

    rows: Rows
    units: Units
    start: Array
    free: Array | None  # which working parameters move; None for all
    status: Array


def on_clock(family: Family, raw: Rows) -> Rows:
    """``raw`` with its times as the family takes them, and its events as booleans."""

    def convert(time: Array | None) -> Array | None:
        if time is None or family.support == "real":
            return time
        return to_clock(family, jnp.where(time == -jnp.inf, 0.0, time))

    return raw._replace(
        time=convert(raw.time),  # type: ignore[arg-type]
        event=raw.event != 0,
        entry=convert(raw.entry),
        upper=convert(raw.upper),
    )


def in_units(family: Family, rows: Rows, log_unit: Array, design: Array | None) -> Rows:
    """Rows that are on the family's clock, in the working unit of time and with that design."""
    time, entry, upper = jax.tree.map(
        lambda clock: working_clock(family, clock, log_unit), (rows.time, rows.entry, rows.upper)
    )
    return rows._replace(time=time, entry=entry, upper=upper, design=design)


def _valid(family: Family, raw: Rows, rows: Rows) -> Array:
    begin = origin(family)
    above = rows.time >= begin if family.support == "nonnegative" else rows.time > begin
    if raw.upper is not None:
        above = jnp.where(rows.event, above, (rows.time >= begin) & (raw.upper > raw.time))
    good = above & (rows.time < jnp.inf) & ((raw.event == 0) | (raw.event == 1))
    if raw.entry is not None:
        good &= raw.entry <= raw.time
    for factor in (rows.weights, rows.counts):
        if factor is not None:
            good &= (factor >= 0) & (factor < jnp.inf)
    if rows.offset is not None:
        good &= jnp.isfinite(rows.offset)
    return jnp.all(good)


def _has_no_maximum(rows: Rows, fixed: Array | None) -> Array:
    """Whether Box-Cox's deaths are all at one time, given an intercept and no offset.

    As lambda falls the model then puts a spike there, and leaves the later rows immortal.
    """
    counted = rows.mass() > 0
    died = rows.event & counted
    first = jnp.min(jnp.where(died, rows.time, jnp.inf))
    last = jnp.max(jnp.where(died, rows.time, -jnp.inf))
    intervals = rows.upper is not None and jnp.any(counted & ~rows.event & (rows.upper < jnp.inf))
    return (first == last) & ~jnp.asarray(intervals) & (fixed is None or jnp.all(jnp.isnan(fixed)))


def _as_right_censored(family: Family, rows: Rows) -> tuple[Array, Array, Array]:
    """Typical times, events and weights for starting values: an interval becomes its middle."""
    if rows.upper is None:
        return rows.time, rows.event, rows.mass()
    bounded = ~rows.event & (rows.upper < jnp.inf)
    middle = jnp.where(rows.time > -jnp.inf, 0.5 * (rows.time + rows.upper), rows.upper)
    time = jnp.where(bounded, middle, rows.time)
    known = jnp.isfinite(time)
    return jnp.where(known, time, 0.0), rows.event | bounded, jnp.where(known, rows.mass(), 0.0)


def _start(family: Family, time: Array, event: Array, mass: Array) -> list[Array]:
    """Starting values of eta and the family's parameters."""
    if family.start is not None:
        return [jnp.asarray(value, time.dtype) for value in family.start(time, event, mass)]
    # The meaning of eta is unknown, so try it as a log time, a log rate, a time and neither.
    own = [jnp.asarray(value, time.dtype) for value in family.parameters.values()]
    mean = jnp.sum(mass * time) / jnp.sum(mass)
    log_mean = mean if family.log_time else jnp.log(jnp.abs(mean))
    guesses = jnp.stack([log_mean, -log_mean, mean, jnp.zeros_like(mean)])
    rows = Rows(time, event, None)
    fits = jax.vmap(lambda eta: jnp.sum(mass * row_loglik(family, rows, eta, *own)))(guesses)
    return [guesses[jnp.argmax(jnp.where(jnp.isnan(fits), -jnp.inf, fits))], *own]


def _regressed(design: Any, y: Array, event: Array, mass: Array) -> tuple[Array, Array]:
    """Residuals and slopes from least squares on the deaths, which censoring shrinks a little."""
    died, is_slope = jnp.where(event, mass, 0.0), jnp.arange(design.shape[0]) > 0
    # The ridge keeps the slopes small when there are too few deaths to determine them.
    cross = gram(design, died) + jnp.diag(is_slope * 0.05 * jnp.sum(mass) / jnp.sum(mass > 0))
    beta = is_slope * jnp.sum(
        definite_inverse(cross)[0] * matmul(design, died * y)[None, :], axis=1
    )
    beta *= 1.6 - 0.6 * jnp.sum(died) / jnp.sum(mass)
    return y - combine(beta, design), beta[1:]


def _hold(family: Family, fixed: Array, units: Units) -> tuple[Units, Array, Array]:
    """Units in which each fixed parameter is a fixed working parameter; the mask; the values.

    Holding a Box-Cox sigma while lambda moves, for example, is possible only in the data's unit.
    """
    free = working_order(family, jnp.isnan(fixed))

    def held(others: float, units: Units) -> Array:
        theta = to_working(family, jnp.where(jnp.isnan(fixed), others, fixed), units)
        return jnp.where(free, 0.0, theta)

    a, b = lax.stop_gradient((held(0.5, units), held(0.25, units)))
    independent = jnp.all(jnp.abs(a - b) <= 64 * jnp.finfo(a.dtype).eps * jnp.abs(a))
    units = units._replace(log_time=jnp.where(independent, units.log_time, 0.0))
    return units, free, held(0.5, units)


def counted_rows(family: Family, raw: Rows) -> Rows:
    """Rows that say nothing get no weight and harmless values: those censored where time begins."""
    idle = None if raw.weights is None and raw.counts is None else raw.mass() == 0
    counts = raw.counts
    if family.support == "positive":
        unseen = (raw.time == 0) & (raw.event == 0) & (raw.upper is None or raw.upper == jnp.inf)
        idle = unseen if idle is None else idle | unseen
        counts = (~unseen).astype(raw.time.dtype) * (1 if counts is None else counts)
    if idle is None:
        return raw
    plain = without_idle_rows(raw._replace(weights=None, counts=None), idle)
    return plain._replace(weights=raw.weights, counts=counts)  # type: ignore[no-any-return]


def knots_of(family: Family, raw: Rows) -> list[Array]:
    """For a family that takes them from the data, on its clock."""
    return family.find(*_as_right_censored(family, on_clock(family, counted_rows(family, raw))))  # type: ignore


def set_up(
    family: Family, raw: Rows, intercept: bool, fixed: Array | None, start: Array | None
) -> Problem:
    """``raw.design`` holds the covariates alone. ``fixed`` is NaN where a parameter is free."""
    raw = counted_rows(family, raw)
    rows, x = on_clock(family, raw), raw.design
    assert x is not None
    time, event, mass = lax.stop_gradient(_as_right_censored(family, rows))
    total, none = jnp.sum(mass), jnp.zeros((), time.dtype)

    log_unit = none
    if family.rescale is not None and family.log_time:
        # About the deaths' own mean, Box-Cox's parameters barely change scale with lambda.
        died = jnp.where(event, mass, 0.0)
        log_unit = ratio(jnp.sum(died * time), jnp.sum(died))
    elif family.rescale is not None:
        typical = jnp.sum(mass * jnp.abs(time)) / total
        log_unit = jnp.log(jnp.where(typical > 0, typical, 1.0))

    centered = intercept and (fixed is None or jnp.isnan(fixed[family.leading]))
    p = x.shape[0] - sum(family.varying)  # the rest act on other parameters, and keep their 0
    centered = centered & (jnp.arange(x.shape[0]) < p) if family.varying else centered
    units = Units(log_unit, *center_and_spread(x, mass, centered))
    spikes = family is BOXCOX and intercept and rows.offset is None
    status = first_failure(
        (~(_valid(family, raw, rows) & jnp.all(jnp.isfinite(units.center))), Status.INVALID_DATA),
        (~jnp.any(event & (mass > 0)), Status.NO_EVENTS),
        (spikes and _has_no_maximum(rows, fixed), Status.UNBOUNDED),
    )
    time, slopes = working_clock(family, time, log_unit), jnp.zeros(p, time.dtype)
    design = working_design(x, units, intercept)
    if family.log_time and family.rescale is not None and intercept and p:
        time, slopes = _regressed(design[: 1 + p], time, event, mass)  # type: ignore[index]
    eta, *own = _start(family, time, event, mass)
    if rescale := family.rescale:  # the slopes are for ln t, and eta may move with it at any rate
        slopes *= jax.jvp(lambda log_c: rescale(log_c, none, *own)[0], (none,), (none + 1,))[1]
    in_own_unit = not intercept or rows.offset is not None or bool(family.varying)
    if in_own_unit:  # nothing is sure to absorb a change of unit
        units = units._replace(log_time=none)
    free = None
    if fixed is not None:
        units, free, held = _hold(family, fixed, units)
    if family.rescale is not None and (in_own_unit or free is not None):
        eta, *own = family.rescale(log_unit - units.log_time, eta, *own)
    rows = in_units(family, rows, units.log_time, design)

    if rows.offset is not None:
        eta = eta - jnp.sum(mass * rows.offset) / total
    if intercept:
        coefficients = jnp.concatenate([eta[None], slopes])
    else:  # the least-squares fit of a constant
        assert rows.design is not None
        inverse = definite_inverse(gram(rows.design[:p], mass))[0]
        coefficients = eta * matmul(inverse, matmul(rows.design[:p], mass))
    coefficients = jnp.pad(coefficients, (0, x.shape[0] - p))
    theta = jnp.concatenate([coefficients, *(value[None] for value in unconstrain(family, own))])
    if start is not None:
        given = jnp.where(jnp.isnan(start), to_natural(family, theta, units), start)
        given = to_working(family, given, units)
        theta = jnp.where(jnp.all(jnp.isfinite(given)), given, theta)
    theta = lax.stop_gradient(theta)
    if free is not None:
        theta = jnp.where(free, theta, held)
    return Problem(rows, units, theta, free, status)
