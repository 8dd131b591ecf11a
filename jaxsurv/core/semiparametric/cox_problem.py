"""Cox's partial likelihood as a ``Problem``, which the plain and the penalised estimator share."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.coefficients import Scale
from jaxsurv.core.estimator import Columns, Estimator
from jaxsurv.core.nonparametric.risk_sets import usable
from jaxsurv.core.numerics.newton import Solution, Status, first_failure
from jaxsurv.core.problem import Examination, Problem
from jaxsurv.core.semiparametric.cox_risk_sets import RiskSets, is_drowned
from jaxsurv.core.semiparametric.partial_likelihood import (
    expand,
    expand_with_firth,
    expansion_of,
    in_given_order,
    meat_of,
    prepare,
    terms_at,
    weighted_scores,
    with_harmless_idle_rows,
)
from jaxsurv.errors import one_of


def _failing_if_drowned(sets: RiskSets, solution: Solution, *_: Array) -> Array:
    drowned = is_drowned(sets, terms_at(solution.theta, sets).weighted_risk)
    assert drowned is not None
    return jnp.where(drowned, jnp.int32(Status.STALLED), solution.status)


def set_up(
    columns: Columns,
    fixed: Array | None,
    start: Array | None,
    *,
    efron: bool,
    tied: bool,
    firth: bool,
    intercept: bool,
    only_subtracts: bool = False,
) -> Problem[RiskSets]:
    """The partial likelihood of the columns that ``prepare`` describes, with any "cluster".

    ``only_subtracts`` leaves out the code for risk sets that subtracting the entries would spoil.
    A fit that needs it at its estimate then fails, and the caller should fit again with it.
    """
    columns = with_harmless_idle_rows(columns)
    time = columns["time"]
    sets, units = prepare(columns, efron, tied)
    scale = Scale(units.center, units.spread, intercept)
    start, free = scale.start_and_free(jnp.zeros_like(units.center), fixed, start)

    sound = usable(time, columns["event"], columns.get("weights"), columns.get("entry"))
    sound &= jnp.isfinite(jnp.sum(units.center) + units.log_time)  # every covariate and offset
    status = first_failure((~sound, Status.INVALID_DATA), (~jnp.any(sets.event), Status.NO_EVENTS))
    penalised = firth and len(start) > 0
    review = None
    if only_subtracts:
        review = partial(_failing_if_drowned, sets)
        sets = sets._replace(entered=None)

    def examine(beta: Array) -> Examination:
        n, terms = time.shape[0], terms_at(beta, sets)
        scores = weighted_scores(sets, terms)
        products = meat_of(scores, sets, n, columns.get("cluster"))
        plain = expansion_of(sets, terms)._replace(meat=products)
        if not penalised:
            by_row = partial(in_given_order, sets, scores, n)
            return Examination(plain, plain.value, row_scores=by_row)
        # The errors use the plain information. The penalty depends on the covariates' units.
        with_penalty = expand_with_firth(beta, sets)._replace(meat=products)
        loglik = with_penalty.value + jnp.sum(jnp.log(units.spread))
        return Examination(with_penalty, loglik, plain.information, plain.information)

    return Problem(
        rows=sets,
        units=units,
        start=start,
        free=free,
        status=status,
        size=jnp.sum(sets.death_weight()),
        expand=expand_with_firth if penalised else expand,
        examine=examine,
        to_natural=scale.to_natural,
        may_separate=True,
        review=review,
    )


def with_ties(estimator: Estimator, ties: str) -> Estimator:
    """That estimator under the rule for tied deaths that the user has named."""
    one_of("rule for ties", ties, ["efron", "breslow"])
    return estimator.using(efron=ties == "efron")
