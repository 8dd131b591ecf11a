"""Cox's model with ridges, splines and a frailty, as an estimator.

Beside Cox's own columns it takes "group", a frailty's labels, and two that do not run over the
rows: "(settings)", with each term's ``Recipe.setting``, and "(scales)", which multiply the
penalised columns' coefficients before the penalty is taken.
"""

import math
from collections.abc import Hashable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.coefficients import Scale
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.estimator import NOT_BY_ROW, Columns, Estimator, name_coefficients
from jaxsurv.core.numerics.linalg import matmul
from jaxsurv.core.numerics.newton import Solution, Status, first_failure
from jaxsurv.core.numerics.scans import take
from jaxsurv.core.problem import Examination, Problem, solve
from jaxsurv.core.semiparametric import cox_hazard, cox_problem, frailty
from jaxsurv.core.semiparametric.cox_risk_sets import RiskSets
from jaxsurv.core.semiparametric.partial_likelihood import meat, terms_at, with_harmless_idle_rows
from jaxsurv.core.semiparametric.penalised_likelihood import (
    Model,
    Summary,
    column_cost,
    maximum,
    places,
    summarise,
)
from jaxsurv.core.semiparametric.penalties import Term
from jaxsurv.core.semiparametric.penalty_search import Range, choose
from jaxsurv.errors import InputError

T = TypeVar("T")

_FIRST_VARIANCE, _LARGEST_VARIANCE = 0.5, 1e3  # of a frailty, in the search for it


def _strongest(like: Array) -> float:
    """The strength that stands for a frailty's variance of 0. It leaves half of the digits."""
    return float(jnp.finfo(like.dtype).eps) ** -0.5


def _strength(term: Term, theta: Array) -> Array:
    """What multiplies the penalty, from R's theta."""
    if term.is_frailty:
        return 1 / jnp.maximum(theta, 1 / _strongest(theta))
    return theta / (1 - theta) if term.kind == "pspline" else theta


def _theta(term: Term, strength: Array) -> Array:
    """The inverse of ``_strength``."""
    if term.is_frailty:
        return jnp.where(strength > 0.999 * _strongest(strength), 0.0, 1 / strength)
    return strength / (1 + strength) if term.kind == "pspline" else strength


def _are_sound(terms: tuple[Term, ...], settings: Array) -> Array:
    """Whether the settings are in range. Those that were traced have not been checked before."""
    sound = jnp.all(jnp.isfinite(settings) & (settings >= 0))
    for term, setting in zip(terms, settings, strict=True):
        if term.method == "df":
            sound &= setting > 0
        elif term.kind == "pspline":
            sound &= setting < 1
    return sound


def _model(
    columns: Columns,
    fixed: Array | None,
    start: Array | None,
    terms: tuple[Term, ...],
    **options: bool,
) -> Model:
    rows = {name: values for name, values in columns.items() if name not in NOT_BY_ROW}
    rows = dict(with_harmless_idle_rows(rows))
    plain = cox_problem.set_up(rows, None, None, firth=False, **options)
    sets, p = plain.rows, len(plain.start)

    # A penalty gives even a constant column a coefficient, so that column needs a finite unit.
    first = p - len(columns["(scales)"])
    is_flat = jnp.isinf(plain.units.spread) & (jnp.arange(p) >= first)
    spread = jnp.where(is_flat, 1.0, plain.units.spread)
    scale = Scale(plain.units.center, spread, intercept=False)
    theta, free = scale.start_and_free(plain.start, fixed, start)
    scales = jnp.pad(columns["(scales)"], (first, 0)) / spread

    sound, groups = _are_sound(terms, columns["(settings)"]), None
    if "group" in rows:
        count = next(term.width for term in terms if term.is_frailty)
        label = jnp.clip(rows["group"].astype(jnp.int32), 0, count - 1)
        sound &= jnp.all(label == rows["group"])
        groups = frailty.Groups(take(label, sets.order % label.shape[0]), count)
    plain = plain._replace(
        units=plain.units._replace(spread=spread),
        start=theta,
        free=free,
        status=jnp.where(sound, plain.status, first_failure((True, Status.INVALID_DATA))),
        to_natural=scale.to_natural,
    )
    return Model(plain, terms, scales, groups)


def _range(model: Model, k: int, setting: Array) -> Range:
    """Where the search for term k's log strength starts and may go. A start is a rough guess."""
    term, events = model.terms[k], model.plain.size
    reach = math.log(_strongest(setting))
    if term.is_frailty:
        ends = -math.log(_FIRST_VARIANCE), -math.log(_LARGEST_VARIANCE), reach
        start, lowest, highest = (jnp.full_like(setting, end) for end in ends)
        return Range(start, lowest, highest, jnp.array(term.method != "df"))
    if term.kind == "pspline":
        df = setting if term.method == "df" else 4.0
        start = jnp.log(events * term.width**3 / (300 * df**4))
    else:
        # A coefficient's information is about the number of events times its column's variance.
        columns = places(model.terms, model.p)[k]
        variances = jnp.mean(model.plain.rows.x[columns] ** 2, axis=1) / model.scales[columns] ** 2
        start = jnp.log(events * jnp.mean(variances))
    return Range(start, start - 1.5 * reach, start + 0.8 * reach, jnp.array(term.method == "aic"))


def _aic_gap(model: Model, k: int, point: Array, strengths: Array, cov: Array) -> Array:
    """ln of the degrees of freedom that a stronger penalty saves, over the likelihood it loses."""
    growth = jnp.where(jnp.arange(len(strengths)) == k, strengths, 0.0)
    shrinkage = -matmul(cov, column_cost(model.terms, point, model.scales, growth).score)

    def df_and_loglik(point: Array, strengths: Array) -> tuple[Array, Array]:
        summary = summarise(model, point, strengths)
        return summary.df[k], summary.loglik

    _, (df_change, loglik_change) = jax.jvp(df_and_loglik, (point, strengths), (shrinkage, growth))
    # Both usually fall. But the likelihood may rise if there are other penalties, and the degrees
    # of freedom may, since the information moves with the estimate. Then only a sign is given.
    both_fall = (df_change < 0) & (loglik_change < 0)
    ratio = df_change / loglik_change
    return jnp.where(both_fall, jnp.log(ratio), jnp.sign(loglik_change - df_change))


def _gaps(model: Model, settings: Array, point: Array, strengths: Array) -> Array:
    """For each term whose penalty is to be chosen, a number that is positive if it is too weak."""
    summary, effects, gaps = summarise(model, point, strengths), point[model.p :], []
    for k, term in enumerate(model.terms):
        if term.method == "fixed":
            continue
        if term.method == "em":
            gaps.append(frailty.gamma_gap(effects, model.events(), strengths[k]))
            continue
        if term.method == "reml":
            assert summary.frailties is not None
            gap = frailty.reml_gap(effects, summary.frailties.variances, strengths[k])
        elif term.method == "aic":
            gap = _aic_gap(model, k, point, strengths, summary.cov)
        else:
            gap = jnp.log(summary.df[k] / settings[k])
        if term.sparse:
            # Under a weak penalty the approximation may give no covariance, or a wild one.
            gap = jnp.where(summary.definite & ~jnp.isnan(gap), gap, 1.0)
        gaps.append(gap)
    return jnp.stack(gaps)


def _strengths_and_maximum(model: Model, settings: Array) -> tuple[Array, Solution]:
    """Each term's strength, given or chosen, and the maximum under those."""
    start = model.plain.start
    if model.groups is not None:
        start = jnp.pad(start, (0, model.groups.size))
    chosen = [k for k, term in enumerate(model.terms) if term.method != "fixed"]

    def strengths_at(place: Array) -> Array:
        strengths = [
            jnp.exp(place[chosen.index(k)]) if k in chosen else _strength(term, settings[k])
            for k, term in enumerate(model.terms)
        ]
        return jnp.stack(strengths)

    def fit_at(place: Array, start: Array) -> tuple[Solution, Array]:
        strengths = strengths_at(place)
        solution = maximum(model, strengths, start)
        return solution, _gaps(model, settings, solution.theta, strengths)

    if not chosen:
        strengths = strengths_at(jnp.zeros(0))
        return strengths, maximum(model, strengths, start)
    ranges = [_range(model, k, settings[k]) for k in chosen]
    place, solution = choose(fit_at, start, Range(*map(jnp.stack, zip(*ranges, strict=True))))
    return strengths_at(place), solution


class Penalties(NamedTuple):
    """What a penalised fit has beside its ``Estimate``, whether or not it converged."""

    theta: Array  # for each term
    effects: Array  # the frailties, or none
    marginal_loglik: Array  # NaN without a gamma frailty
    null_loglik: Array  # with no frailties, and every free coefficient at 0
    summary: Summary


@jax.custom_jvp
def _without_derivatives(data: T) -> T:
    return data


@_without_derivatives.defjvp
def _refuse_derivatives(primals: object, tangents: object) -> tuple[object, object]:
    raise InputError(
        "A Cox fit cannot be differentiated if it has a frailty, or chooses a penalty from the "
        "data. Give each ridge and spline its theta."
    )


def _solved(
    columns: Columns,
    fixed: Array | None,
    start: Array | None,
    *,
    terms: tuple[Term, ...],
    **options: bool,
) -> tuple[Problem[RiskSets], Penalties]:
    """The problem in the coefficients, with its solution found already."""
    if any(term.is_frailty or term.method != "fixed" for term in terms):
        columns, fixed = _without_derivatives((columns, fixed))
    model, settings = _model(columns, fixed, start, terms, **options), columns["(settings)"]
    strengths, solution = _strengths_and_maximum(model, settings)
    point, p = solution.theta, model.p
    summary = summarise(model, point, strengths)

    def examine(beta: Array) -> Examination:
        """Only the solution is ever examined, since a penalised fit has no score test."""
        if model.groups is None:
            n = columns["time"].shape[0]
            products = meat(beta, model.plain.rows, n, columns.get("cluster"))
        else:  # A frailty's groups are not independent rows, so there is no sandwich.
            products = jnp.full((p, p), jnp.nan, beta.dtype)
        return Examination(summary.expansion._replace(meat=products), summary.loglik)

    marginal = jnp.full_like(summary.loglik, jnp.nan)
    if any(term.kind == "gamma" for term in terms):
        integral = frailty.gamma_integral(model.events(), strengths[model.frailty_term()])
        marginal = summary.expansion.value + integral
    thetas = [
        settings[k] if term.method == "fixed" else _theta(term, strengths[k])
        for k, term in enumerate(terms)
    ]
    free = model.plain.free
    null = jnp.zeros_like(point[:p]) if free is None else jnp.where(free, 0.0, model.plain.start)
    null_loglik = terms_at(null, model.plain.rows).value
    in_coefficients = solution._replace(theta=point[:p], step=solution.step[:p])
    problem = model.plain._replace(examine=examine, solution=in_coefficients)
    return problem, Penalties(jnp.stack(thetas), point[p:], marginal, null_loglik, summary)


def set_up(
    columns: Columns, fixed: Array | None, start: Array | None, **options: Hashable
) -> Problem[RiskSets]:
    """The penalised partial likelihood, under the penalties that are given or chosen."""
    return _solved(columns, fixed, start, **options)[0]  # type: ignore[arg-type]


PENALISED_COX = Estimator("cox", name_coefficients, set_up, hazard=cox_hazard.MODEL).using(
    efron=True, tied=True, intercept=False, terms=()
)


def estimate_and_penalties(
    estimator: Estimator, columns: Columns, fixed: Array | None, start: Array | None
) -> tuple[Estimate, Penalties]:
    """The estimator's usual result, and what is known of its penalties."""
    problem, penalties = _solved(columns, fixed, start, **estimator.keywords)  # type: ignore[arg-type]
    return solve(problem, fixed), penalties
