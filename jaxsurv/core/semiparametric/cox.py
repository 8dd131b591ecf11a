"""Cox's partial likelihood: sum over deaths of w eta - w ln(D), with D linear in w exp(eta).

The term's slope w/D and the transpose of the linear map are automatic, and the chain rule assembles
them, so each evaluation is linear in n. The curvature w/D^2 is applied as w (./D)^2, because D^2
can overflow where D does not.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.core.arguments import (
    Covariates,
    by_name,
    by_position,
    covariate_rows,
    default_names,
    per_row,
    without_idle_rows,
)
from jaxsurv.core.estimate import (
    Estimate,
    Working,
    cluster_meat,
    conclude,
    covariances,
    hold,
    report,
)
from jaxsurv.core.nonparametric.risk_sets import usable
from jaxsurv.core.numerics.derivatives import sum_over_blocks
from jaxsurv.core.numerics.linalg import combine, gram, log_determinant, matmul
from jaxsurv.core.numerics.newton import Expansion, Status, first_failure, maximise
from jaxsurv.core.numerics.scaling import Units, center_and_spread, working_covariates
from jaxsurv.core.numerics.scans import take
from jaxsurv.core.numerics.special import as_float, log
from jaxsurv.core.routines import routine
from jaxsurv.core.semiparametric.cox_risk_sets import (
    RiskSets,
    arrange,
    denominators,
    is_drowned,
    mean_over_tied_deaths,
)
from jaxsurv.core.semiparametric.subdistribution import carried, censoring_scores
from jaxsurv.errors import one_of


class Terms(NamedTuple):
    """The partial likelihood's pieces, for each sorted row."""

    value: Array
    risk: Array  # exp(eta)
    weighted_risk: Array
    inverse: Array  # 1/D
    hazard: Array  # a death's addition to the baseline cumulative hazard, w/D
    share: Array  # w
    sums: Array  # of w exp(eta) x over each death's risk set, as (p, n)
    accumulate: Callable[[Array], Array]  # totals over the deaths for which each row was at risk

    @property
    def means(self) -> Array:
        """The mean of x under each death's denominator."""
        return self.sums * self.inverse[None, :]


def terms(beta: Array, sets: RiskSets) -> Terms:
    """Evaluate at ``beta``."""
    eta = combine(beta, sets.x) if sets.offset is None else combine(beta, sets.x) + sets.offset
    risk = jnp.exp(eta)
    weighted = risk if sets.weight is None else sets.weight * risk
    sums = partial(denominators, sets, drowned=is_drowned(sets, weighted))
    denominator, transpose = jax.vjp(sums, weighted)
    denominator = jnp.where(sets.event, denominator, 1.0)
    share = jnp.where(sets.event, 1.0 if sets.share is None else sets.share, 0.0).astype(eta.dtype)
    penalty, hazard = jax.jvp(lambda d: share * log(d), (denominator,), (jnp.ones_like(eta),))
    value = jnp.sum(sets.death_weight() * eta - penalty)
    inverse, of_x = 1 / denominator, sums(weighted[None, :] * sets.x)
    return Terms(value, risk, weighted, inverse, hazard, share, of_x, lambda v: transpose(v)[0])


def information(sets: RiskSets, at: Terms, factor: Array | float = 1.0) -> Array:
    """The sum over deaths of ``factor`` times the covariance of x in the risk set."""
    second_moment = gram(sets.x, at.weighted_risk * at.accumulate(factor * at.hazard))
    rows = at.sums, at.inverse, factor * at.share
    matrix = second_moment - sum_over_blocks(lambda a: gram(a[0] * a[1][None, :], a[2]), rows)
    # A covariate that never varies within a risk set leaves only rounding error.
    noise = 512 * jnp.finfo(matrix.dtype).eps * jnp.abs(jnp.diagonal(second_moment))
    varies = ~(jnp.abs(jnp.diagonal(matrix)) <= noise)
    return jnp.where(varies[:, None] & varies[None, :], matrix, 0.0)


def schoenfeld(sets: RiskSets, at: Terms) -> Array:
    """For each death, x less its mean over the risk set, as (p, n)."""
    mean = mean_over_tied_deaths(sets, at.means)
    return jnp.where(sets.event[None, :], sets.x - mean, 0.0)


def score_parts(sets: RiskSets, at: Terms) -> tuple[Array, Array]:
    """The score residual is the first part less exp(eta) times the second, each (p, n)."""
    exposure = sets.x * at.accumulate(at.hazard)[None, :]
    exposure -= jax.vmap(at.accumulate)(at.means * at.hazard[None, :])
    return schoenfeld(sets, at), exposure


def in_given_order(sets: RiskSets, values: Array, n: int) -> Array:
    """Sorted values (..., rows) as (..., n), with each entry row added to its subject."""
    empty = jnp.zeros((*values.shape[:-1], n), values.dtype)
    return empty.at[..., sets.order % n].add(values, mode="promise_in_bounds")


def expand(beta: Array, sets: RiskSets) -> Expansion:
    """The log partial likelihood, score and information."""
    at = terms(beta, sets)
    residual = sets.death_weight() - at.weighted_risk * at.accumulate(at.hazard)
    return Expansion(at.value, matmul(sets.x, residual), information(sets, at))


def penalised(beta: Array, sets: RiskSets) -> Expansion:
    """The same with Firth's penalty, half the log determinant of the information."""

    def penalty(beta: Array) -> Array:
        return 0.5 * log_determinant(information(sets, terms(beta, sets)))

    def slopes(beta: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(penalty)(beta)
        return slope, (value, slope)

    at, (bend, (value, slope)) = expand(beta, sets), jax.jacfwd(slopes, has_aux=True)(beta)
    return Expansion(at.value + value, at.score + slope, at.information - bend)


def weighted_scores(sets: RiskSets, at: Terms) -> Array:
    """Each sorted row's weight times its effect on the score, as (p, n)."""
    own, exposure = score_parts(sets, at)
    scores = own * sets.death_weight()[None, :] - exposure * at.weighted_risk[None, :]
    if sets.carried is None:
        return scores
    weight = jnp.ones_like(sets.time) if sets.weight is None else sets.weight
    given = weight, sets.x, at.weighted_risk, at.hazard, at.means
    return scores + censoring_scores(sets.carried, sets.strata, *given)


def score_products(beta: Array, sets: RiskSets, n: int, cluster: Array | None) -> Array:
    """The sandwich's meat: the score residuals' outer product, by subject or by cluster."""
    scores = weighted_scores(sets, terms(beta, sets))
    if cluster is not None:
        return cluster_meat(scores, take(cluster, sets.order % n))
    if scores.shape[1] != n:
        scores = in_given_order(sets, scores, n)
    return matmul(scores, scores.T)


class CoxData(NamedTuple):
    """The rows as given, with covariates as (p, n)."""

    time: Array
    event: Array
    x: Array
    weights: Array | None = None
    offset: Array | None = None
    entry: Array | None = None
    strata: Array | None = None
    order: Array | None = None  # by stratum, time, then deaths first; only without entry
    competing: Array | None = None  # rows that had another cause; only without entry

    @classmethod
    def of(cls, columns: Mapping[str, Any]) -> "CoxData":
        """From those of the columns that it has a field for."""
        return cls(**{name: columns.get(name) for name in cls._fields})  # type: ignore[arg-type]


def prepare(data: CoxData, efron: bool, tied: bool) -> tuple[RiskSets, Units]:
    """Sorted rows on the working scale. ``Units.log_time`` holds the offset's mean."""
    mass = jnp.ones_like(data.time) if data.weights is None else data.weights
    center, spread = center_and_spread(data.x, mass)
    shift, offset = jnp.zeros((), mass.dtype), None
    if data.offset is not None:
        shift = lax.stop_gradient(jnp.sum(mass * data.offset) / jnp.sum(mass))
        offset = data.offset - shift
    columns = data.time, data.event, data.x, data.weights, offset, data.strata, data.entry
    sets = arrange(*columns, efron, data.order, tied)
    if data.competing is not None:
        rivals = take(data.competing, sets.order) != 0
        own = carried(sets.time, sets.event, rivals, take(mass, sets.order), sets.strata)
        sets = sets._replace(carried=own)
    return sets._replace(x=working_covariates(sets.x, center, spread)), Units(shift, center, spread)


@routine("efron", "tied", "firth")
def solve(
    data: CoxData,
    cluster: Array | None,
    fixed: Array | None,
    efron: bool,
    tied: bool = True,
    firth: bool = False,
) -> Estimate:
    """``cox`` for checked arrays. ``fixed`` is NaN where a coefficient is free."""
    if data.weights is not None and data.order is None:
        data = without_idle_rows(data._replace(weights=None), data.weights == 0)._replace(
            weights=data.weights
        )
    sets, units = prepare(data, efron, tied)
    finite = jnp.isfinite(jnp.sum(units.center) + units.log_time)
    status = first_failure(
        (~(usable(data.time, data.event, data.weights, data.entry) & finite), Status.INVALID_DATA),
        (~jnp.any(sets.event), Status.NO_EVENTS),
    )
    start, free = jnp.zeros_like(units.center), None
    if fixed is not None:
        free = jnp.isnan(fixed)
        start = jnp.where(free | jnp.isinf(units.spread), 0.0, fixed * units.spread)

    def expand_free(beta: Array, given: tuple[RiskSets, Array, Array | None]) -> Expansion:
        return hold(
            partial(penalised if firth else expand, sets=given[0]), beta, given[1], given[2]
        )

    given = sets, start, free
    size = jnp.sum(sets.death_weight())
    solution = maximise(expand_free, given, start, size, jnp.full_like(size, jnp.inf), status)
    beta = solution.theta if free is None else jnp.where(free, solution.theta, start)
    at = expand_free(beta, given)._replace(
        meat=score_products(beta, sets, data.time.shape[0], cluster)
    )
    # Separation can overflow exp(eta), or round the information to 0, before the solver sees it.
    stuck = (solution.status == Status.ITERATION_LIMIT) | (solution.status == Status.STALLED)
    largest = jnp.max(jnp.abs(beta), initial=0.0)
    runaway = stuck & (largest > 60) | (solution.status == Status.SINGULAR) & (largest > 25)
    status = jnp.where(runaway, jnp.int32(Status.UNBOUNDED), solution.status)
    beta, model, robust, status = conclude(at, solution._replace(theta=beta, status=status), free)

    if firth:  # the errors are the plain information's, and the penalty is in the data's units
        plain = hold(partial(expand, sets=sets), beta, start, free)._replace(meat=at.meat)
        model, robust = covariances(plain, free, status == Status.CONVERGED)
        at = at._replace(value=at.value + jnp.sum(jnp.log(units.spread)))

    params, scales = beta / units.spread, 1 / (units.spread[:, None] * units.spread[None, :])
    params = params if fixed is None else jnp.where(jnp.isnan(fixed), params, fixed)
    working = Working(
        beta, model, robust, units, params, at.value, jnp.where(runaway, beta, solution.step)
    )
    return report(params, model * scales, robust * scales, status, solution.iterations, working)


def solve_columns(
    time: Array,
    x: Any,
    columns: dict[str, Any],
    strata: Any,
    cluster: Any,
    fixed: Any,
    ties: str,
    firth: bool = False,
) -> Estimate:
    """``solve`` for arguments as a user gives them."""
    one_of("ties", ties, ["efron", "breslow"])
    design = covariate_rows(x, time)
    rows = dict(zip(columns, per_row(time, **columns), strict=True))
    strata, cluster = (None if a is None else jnp.asarray(a) for a in (strata, cluster))
    data = CoxData.of({"time": time, "x": design, "strata": strata, **rows})
    names = default_names(design.shape[0], intercept=False)
    held = by_name(by_position(fixed, x), names, time.dtype)
    return solve(data, cluster, held, ties == "efron", firth=bool(firth and len(design)))


def cox(
    time: ArrayLike,
    event: ArrayLike,
    x: Covariates,
    *,
    ties: str = "efron",
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    fixed: Mapping[str, Any] | ArrayLike | None = None,
    firth: bool = False,
) -> Estimate:
    """Fit Cox's proportional hazards model. Composes with ``jit``, ``vmap`` and ``grad``.

    ``ties`` is "efron" or "breslow", and ``strata`` holds integer labels. The other arguments are
    those of ``fit``. The sandwich is Lin and Wei's robust covariance. With ``firth`` the
    likelihood has Firth's penalty, so that a maximum exists even under separation.

    >>> time, event = jnp.array([1.0, 1, 1, 2, 2, 3]), jnp.array([1, 1, 1, 1, 1, 0])
    >>> round(float(cox(time, event, jnp.array([1, 1, 0, 1, 0, 0])).params[0]), 4)
    0.8713
    """
    columns = {"event": event, "weights": weights, "offset": offset, "entry": entry}
    return solve_columns(as_float(time), x, columns, strata, cluster, fixed, ties, firth)
