"""A family's maximum-likelihood problem: the checks, the working scale and the starting values."""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.arguments import without_idle_rows
from jaxsurv.core.estimator import Columns
from jaxsurv.core.logarithms import with_logarithms
from jaxsurv.core.nonparametric.risk_sets import in_original_order, ratio
from jaxsurv.core.numerics.first_order import climb
from jaxsurv.core.numerics.linalg import combine, definite_inverse, gram, matmul, times_vector
from jaxsurv.core.numerics.newton import Status, first_failure
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.scaling import Units, center_and_spread
from jaxsurv.core.numerics.scans import PACKED_ROWS
from jaxsurv.core.parametric.families import BOXCOX, LOGNORMAL, NORMAL
from jaxsurv.core.parametric.family import Family, Varied, is_built_in, origin, to_clock, with_knots
from jaxsurv.core.parametric.likelihood import (
    Rows,
    expand,
    loglik,
    row_loglik,
    row_scores,
    unconstrain,
)
from jaxsurv.core.parametric.units import (
    reported_order,
    to_natural,
    to_working,
    working_clock,
    working_design,
    working_order,
)
from jaxsurv.core.problem import Examination, Problem, score_products
from jaxsurv.core.weight_derivatives import idle_rows, near_the_others

if TYPE_CHECKING:
    import optax

Solver: TypeAlias = "str | optax.GradientTransformation | None"

# The mean ln f of the deaths, for times of size 1, at which a model has become a spike on each.
_SPIKE = 15.0


class _Typical(NamedTuple):
    """The rows as if they were right-censored, which is good enough for starting values."""

    time: Array
    event: Array
    mass: Array


def rows_of(columns: Columns) -> Rows:
    """The columns as they were given. ``design`` holds the covariates alone, if there are any."""
    optional = {
        name: columns.get(name) for name in ("weights", "counts", "offset", "entry", "upper")
    }
    return Rows(columns["time"], columns["event"], columns.get("x"), **optional)


def on_clock(family: Family, raw: Rows) -> Rows:
    """``raw`` with its times as the family takes them, and its events as booleans."""

    def convert(time: Array) -> Array:
        if family.support == "real":
            return time
        return to_clock(family, jnp.where(time == -jnp.inf, 0.0, time))

    time, entry, upper = jax.tree.map(convert, (raw.time, raw.entry, raw.upper))
    return raw._replace(time=time, event=raw.event != 0, entry=entry, upper=upper)


def in_units(family: Family, rows: Rows, log_unit: Array, design: Array | None) -> Rows:
    """Rows that are on the family's clock, in the working unit of time and with that design."""
    time, entry, upper = jax.tree.map(
        lambda clock: working_clock(family, clock, log_unit), (rows.time, rows.entry, rows.upper)
    )
    return rows._replace(time=time, entry=entry, upper=upper, design=design)


def _counted_rows(family: Family, raw: Rows) -> Rows:
    """Rows that say nothing get no weight and harmless values: those censored where time begins."""
    weights, counts = raw.weights, raw.counts
    idle = None if counts is None else counts == 0
    if weights is not None:
        weightless, weights = idle_rows(weights, raw, partial(_could_be_fitted, family))
        idle = weightless if idle is None else idle | weightless
    if family.support == "positive":
        unseen = (raw.time == 0) & (raw.event == 0) & (raw.upper is None or raw.upper == jnp.inf)
        idle = unseen if idle is None else idle | unseen
        counts = (~unseen).astype(raw.time.dtype) * (1 if counts is None else counts)
    if idle is None:
        return raw
    harmless = without_idle_rows(raw._replace(weights=None, counts=None), idle)
    return harmless._replace(weights=weights, counts=counts)


def _could_be_fitted(family: Family, raw: Rows, counted: Array) -> Array:
    counted &= raw.mass() > 0
    # An interval that is open on the left is placed by its other end.
    time = raw.time if raw.upper is None else jnp.where(raw.time == -jnp.inf, raw.upper, raw.time)
    near = near_the_others(counted, time, raw.design, raw.offset)
    return near & _valid_rows(family, raw, on_clock(family, raw))


def _valid_rows(family: Family, raw: Rows, rows: Rows) -> Array:
    """Whether each row's values are in range. ``rows`` is ``raw`` on the family's clock."""
    begin = origin(family)
    in_support = rows.time >= begin if family.support == "nonnegative" else rows.time > begin
    if raw.upper is not None:  # an interval may open where time begins
        is_interval = (rows.time >= begin) & (raw.upper > raw.time)
        in_support = jnp.where(rows.event, in_support, is_interval)
    good = in_support & (rows.time < jnp.inf) & ((raw.event == 0) | (raw.event == 1))
    if raw.entry is not None:
        good &= raw.entry <= raw.time
    for factor in (rows.weights, rows.counts):
        if factor is not None:
            good &= (factor >= 0) & (factor < jnp.inf)
    if rows.offset is not None:
        good &= jnp.isfinite(rows.offset)
    return good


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


def _as_right_censored(rows: Rows) -> _Typical:
    """A lifetime that is known to lie in an interval becomes a death at its middle."""
    if rows.upper is None:
        return _Typical(rows.time, rows.event, rows.mass())
    bounded = ~rows.event & (rows.upper < jnp.inf)
    middle = jnp.where(rows.time > -jnp.inf, 0.5 * (rows.time + rows.upper), rows.upper)
    time = jnp.where(bounded, middle, rows.time)
    known = jnp.isfinite(time)
    return _Typical(
        jnp.where(known, time, 0.0), rows.event | bounded, jnp.where(known, rows.mass(), 0.0)
    )


def knots_of(columns: Columns, family: Family) -> list[Array]:
    """The knots of a family that takes them from the data, on its clock."""
    assert family.find is not None
    rows = on_clock(family, _counted_rows(family, rows_of(columns)))
    return family.find(*_as_right_censored(rows))


def _log_time_unit(family: Family, typical: _Typical) -> Array:
    """The logarithm of a unit in which the times are near 1; 0 if the family cannot change unit."""
    time, event, mass = typical
    if family.rescale is None:
        return jnp.zeros((), time.dtype)
    if family.log_time:
        # About the deaths' own mean, Box-Cox's parameters barely change scale with lambda.
        died = jnp.where(event, mass, 0.0)
        return ratio(jnp.sum(died * time), jnp.sum(died))
    mean = jnp.sum(mass * jnp.abs(time)) / jnp.sum(mass)
    return jnp.log(jnp.where(mean > 0, mean, 1.0))


def _start_without_covariates(family: Family, typical: _Typical) -> list[Array]:
    """Starting values of eta and the family's parameters."""
    time, event, mass = typical
    if family.start is not None:
        return [jnp.asarray(value, time.dtype) for value in family.start(time, event, mass)]
    # The meaning of eta is unknown, so try it as a log time, a log rate, a time and neither.
    parameters = [jnp.asarray(value, time.dtype) for value in family.parameters.values()]
    mean = jnp.sum(mass * time) / jnp.sum(mass)
    log_mean = mean if family.log_time else jnp.log(jnp.abs(mean))
    guesses = jnp.stack([log_mean, -log_mean, mean, jnp.zeros_like(mean)])

    def loglik_of(eta: Array) -> Array:
        return jnp.sum(mass * row_loglik(family, Rows(time, event, None), eta, *parameters))

    logliks = jax.vmap(loglik_of)(guesses)
    return [guesses[jnp.argmax(jnp.where(jnp.isnan(logliks), -jnp.inf, logliks))], *parameters]


def _regress_log_times(design: Array, typical: _Typical) -> tuple[Array, Array]:
    """The residuals and the slopes of least squares on the deaths' log times."""
    log_time, event, mass = typical
    died, is_slope = jnp.where(event, mass, 0.0), jnp.arange(design.shape[0]) > 0
    # The ridge keeps the slopes small when there are too few deaths to determine them.
    ridge = jnp.diag(is_slope * 0.05 * jnp.sum(mass) / jnp.sum(mass > 0))
    inverse, _ = definite_inverse(gram(design, died) + ridge)
    beta = is_slope * times_vector(inverse, matmul(design, died * log_time))
    # Leaving out the censored rows shrinks the slopes, and this rule of thumb undoes most of that.
    beta *= 1.6 - 0.6 * jnp.sum(died) / jnp.sum(mass)
    return log_time - combine(beta, design), beta[1:]


def _starting_values(
    family: Family, typical: _Typical, design: Array | None, p: int, intercept: bool
) -> tuple[Array, Array, list[Array]]:
    """eta, its p slopes, and the family's parameters, for times in the working unit."""
    slopes, zero = jnp.zeros(p, typical.time.dtype), jnp.zeros((), typical.time.dtype)
    rescale = family.rescale
    if family.log_time and rescale is not None and intercept and p:
        assert design is not None
        residuals, slopes = _regress_log_times(design[: 1 + p], typical)
        typical = typical._replace(time=residuals)
    eta, *parameters = _start_without_covariates(family, typical)
    if rescale is not None:  # the slopes are for ln t, and eta may move with it at any rate
        _, rate = jax.jvp(lambda log_c: rescale(log_c, zero, *parameters)[0], (zero,), (zero + 1,))
        slopes *= rate
    return eta, slopes, parameters


def _hold(family: Family, fixed: Array, units: Units) -> tuple[Units, Array, Array]:
    """Units in which each fixed parameter is a fixed working parameter; the mask; the values.

    Holding a Box-Cox sigma while lambda moves, for example, is possible only in the data's unit.
    """
    free = working_order(family, jnp.isnan(fixed))

    def held_values(others: float, units: Units) -> Array:
        theta = to_working(family, jnp.where(jnp.isnan(fixed), others, fixed), units)
        return jnp.where(free, 0.0, theta)

    # Try two values of the free parameters, and see whether the held working ones move with them.
    one, other = lax.stop_gradient((held_values(0.5, units), held_values(0.25, units)))
    independent = jnp.all(jnp.abs(one - other) <= 64 * jnp.finfo(one.dtype).eps * jnp.abs(one))
    units = units._replace(log_time=jnp.where(independent, units.log_time, 0.0))
    return units, free, held_values(0.5, units)


def _with_users_start(family: Family, theta: Array, start: Array, units: Units) -> Array:
    """``theta`` with the starting values that the user gave, unless they are out of range."""
    natural = jnp.where(jnp.isnan(start), to_natural(family, theta, units), start)
    working = to_working(family, natural, units)
    return jnp.where(jnp.all(jnp.isfinite(working)), working, theta)


def _after_first_order(family: Family, problem: Problem[Rows], solver: Solver) -> Problem[Rows]:
    """The same problem, started from where a first-order optimiser gets to."""
    rows, start, size = lax.stop_gradient((problem.rows, problem.start, problem.size))

    def with_held(theta: Array, held: Array) -> Array:
        return theta if problem.free is None else jnp.where(problem.free, theta, held)

    def mean_loglik(theta: Array) -> Array:
        return loglik(family, with_held(theta, start), rows) / size

    reached = climb(mean_loglik, start, solver, problem.status != Status.CONVERGED)
    return problem._replace(start=with_held(reached, problem.start))


def working_data(
    columns: Columns, fixed: Array | None, start: Array | None, family: Family, intercept: bool
) -> tuple[Rows, Units, Array, Array | None, Array]:
    """The first five fields of the ``Problem``: rows, units, start, free and status."""
    raw = _counted_rows(family, rows_of(columns))
    rows, x = on_clock(family, raw), raw.design
    assert x is not None
    typical = lax.stop_gradient(_as_right_censored(rows))
    mass, log_unit = typical.mass, _log_time_unit(family, typical)

    # Centring moves the intercept, so it needs a free one. The last covariates may act on the
    # family's other parameters, and those are never centred.
    p = x.shape[0] - sum(family.varying)
    centered = intercept and (fixed is None or jnp.isnan(fixed[family.leading]))
    if family.varying:
        centered = centered & (jnp.arange(x.shape[0]) < p)
    units = Units(log_unit, *center_and_spread(x, mass, centered))
    design = working_design(x, units, intercept)

    may_spike = family is BOXCOX and intercept and rows.offset is None
    is_valid = jnp.all(_valid_rows(family, raw, rows)) & jnp.all(jnp.isfinite(units.center))
    status = first_failure(
        (~is_valid, Status.INVALID_DATA),
        (~jnp.any(typical.event & (mass > 0)), Status.NO_EVENTS),
        (may_spike and _has_no_maximum(rows, fixed), Status.UNBOUNDED),
    )
    typical = typical._replace(time=working_clock(family, typical.time, log_unit))
    eta, slopes, parameters = _starting_values(family, typical, design, p, intercept)

    # In these models nothing is sure to absorb a change of unit, so the fit keeps the data's own.
    keeps_unit = not intercept or rows.offset is not None or bool(family.varying)
    if keeps_unit:
        units = units._replace(log_time=jnp.zeros_like(log_unit))
    free = None
    if fixed is not None:
        units, free, held = _hold(family, fixed, units)
    if family.rescale is not None and (keeps_unit or free is not None):
        eta, *parameters = family.rescale(log_unit - units.log_time, eta, *parameters)
    rows = in_units(family, rows, units.log_time, design)

    if rows.offset is not None:
        eta = eta - jnp.sum(mass * rows.offset) / jnp.sum(mass)
    if intercept:
        coefficients = jnp.concatenate([eta[None], slopes])
    else:  # the least-squares fit of a constant
        assert design is not None
        inverse, _ = definite_inverse(gram(design[:p], mass))
        coefficients = eta * matmul(inverse, matmul(design[:p], mass))
    coefficients = jnp.pad(coefficients, (0, x.shape[0] - p))
    unconstrained = [value[None] for value in unconstrain(family, parameters)]
    theta = jnp.concatenate([coefficients, *unconstrained])
    if start is not None:
        theta = _with_users_start(family, theta, start, units)
    theta = lax.stop_gradient(theta)
    if free is not None:
        theta = jnp.where(free, theta, held)
    return rows, units, theta, free, status


def _simplified(family: Family) -> Family:
    """A user's family, with its powers and products taken on the log scale."""
    if is_built_in(family.base if isinstance(family, Varied) else family):
        return family
    positive = [False, False, *(name in family.positive for name in family.parameters)]
    # A user's subclass may have a constructor of its own, and ``copy`` would pickle the functions.
    simpler = object.__new__(type(family))
    vars(simpler).update(
        vars(family),
        log_density=with_logarithms(family.log_density, positive),
        log_survival=with_logarithms(family.log_survival, positive),
    )
    return simpler


def _has_slow_tail(family: Family) -> bool:
    """Whether ln S may take much more work than it shares with ln f."""
    base = family.base if isinstance(family, Varied) else family
    return base.costly or base in (BOXCOX, LOGNORMAL, NORMAL) or not is_built_in(base)


def _deaths_together(rows: Rows) -> Rows:
    """The same rows, with the censored ones first and the deaths after them.

    The lanes skip ln S in a row where each replicate has a death, and ln f where none has.
    """

    def arranged(rows: Rows) -> Rows:
        n = rows.time.shape[0]
        row = jnp.arange(n, dtype=jnp.int32)
        deaths_so_far = running_sum(rows.event.astype(jnp.int32))
        place = jnp.where(rows.event, n - deaths_so_far, row - deaths_so_far)
        return jax.tree.map(lambda column: in_original_order(column, place), rows)

    return lax.platform_dependent(rows, lanes=arranged, default=lambda rows: rows)


def set_up(
    columns: Columns,
    fixed: Array | None,
    start: Array | None,
    *,
    family: Family,
    intercept: bool,
    solver: Solver,
) -> Problem[Rows]:
    """The likelihood of the columns that ``rows_of`` reads, with any "cluster"."""
    # In a large table, moving the rows would cost more than it saves.
    is_worth_arranging = _has_slow_tail(family) and columns["time"].shape[0] <= PACKED_ROWS
    if "(knots)" in columns:
        family = with_knots(family, list(columns["(knots)"][0]))
    else:
        family = _simplified(family)
    rows, units, theta, free, status = working_data(columns, fixed, start, family, intercept)
    deaths, cluster = jnp.sum(jnp.where(rows.event, rows.mass(), 0.0)), columns.get("cluster")

    arranged = _deaths_together(rows) if is_worth_arranging else rows

    def examine(theta: Array) -> Examination:
        def scores() -> Array:
            return row_scores(family, theta, rows) * rows.mass()[None, :]

        # Without clusters the meat is summed in the same pass, and no row's score is stored.
        expansion = expand(family, theta, arranged, meat=cluster is None)
        if cluster is not None:
            expansion = expansion._replace(meat=score_products(scores(), cluster))
        # Each death's density is per unit of time, so the change of unit shifts its logarithm.
        return Examination(expansion, expansion.value - units.log_time * deaths, row_scores=scores)

    def with_jacobian(theta: Array) -> tuple[Array, Array]:
        natural = partial(to_natural, family, units=units)
        return natural(theta), jax.jacfwd(natural)(theta)

    problem = Problem(
        rows=arranged,
        units=units,
        start=theta,
        free=free,
        status=status,
        size=jnp.sum(rows.mass()),
        expand=partial(expand, family),
        examine=examine,
        to_natural=with_jacobian,
        ceiling=jnp.where((deaths > 0) & (family.rescale is not None), _SPIKE * deaths, jnp.inf),
        in_reported_order=partial(reported_order, family),
    )
    return problem if solver is None else _after_first_order(family, problem, solver)
