"""Cox's proportional hazards model, as an estimator."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arguments import Covariates, Values, checked_columns
from jaxsurv.core.coefficients import Scale
from jaxsurv.core.estimate import Estimate, offering
from jaxsurv.core.estimator import Columns, Estimator, estimate_by_name, name_coefficients
from jaxsurv.core.new_rows import block_of
from jaxsurv.core.nonparametric.risk_sets import usable
from jaxsurv.core.numerics.newton import Status, first_failure
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.problem import Examination, Problem
from jaxsurv.core.semiparametric import cox_hazard, cox_large_sample
from jaxsurv.core.semiparametric.cox_predictions import CoxPredictions
from jaxsurv.core.semiparametric.cox_risk_sets import RiskSets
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
from jaxsurv.core.semiparametric.penalties import Penalty
from jaxsurv.errors import InputError, one_of


def set_up(
    columns: Columns,
    fixed: Array | None,
    start: Array | None,
    *,
    efron: bool,
    tied: bool,
    firth: bool,
    intercept: bool,
) -> Problem[RiskSets]:
    """The partial likelihood of the columns that ``prepare`` describes, with any "cluster"."""
    columns = with_harmless_idle_rows(columns)
    time = columns["time"]
    sets, units = prepare(columns, efron, tied)
    scale = Scale(units.center, units.spread, intercept)
    start, free = scale.start_and_free(jnp.zeros_like(units.center), fixed, start)

    sound = usable(time, columns["event"], columns.get("weights"), columns.get("entry"))
    sound &= jnp.isfinite(jnp.sum(units.center) + units.log_time)  # every covariate and offset
    status = first_failure((~sound, Status.INVALID_DATA), (~jnp.any(sets.event), Status.NO_EVENTS))
    penalised = firth and len(start) > 0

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
    )


COX = Estimator(
    "cox",
    name_coefficients,
    set_up,
    hazard=cox_hazard.MODEL,
    describe_large_sample=cox_large_sample.describe,
).using(efron=True, tied=True, firth=False, intercept=False)


def with_ties(estimator: Estimator, ties: str) -> Estimator:
    """That estimator under the rule for tied deaths that the user has named."""
    one_of("rule for ties", ties, ["efron", "breslow"])
    return estimator.using(efron=ties == "efron")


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
    fixed: Values | ArrayLike | None = None,
    firth: bool = False,
    penalties: Penalty | Sequence[Penalty] | None = None,
) -> Estimate:
    """Fit Cox's proportional hazards model. Composes with ``jit``, ``vmap`` and ``grad``.

    The hazard is h(t | x) = h0(t) exp(x'beta + offset), with the baseline h0 left free. The
    estimate maximises the log partial likelihood of Cox (1972),

        l(beta) = sum over deaths i of  w_i [eta_i - ln sum over j at risk of w_j exp(eta_j)].

    The sandwich is the robust covariance of Lin and Wei (1989).

    Args:
        time: (n,) times of death or censoring. Their dtype sets the precision.
        event: (n,), 1 for a death and 0 for censoring.
        x: (n, p) covariates, or a list or a dict of columns, in order. They are named x0, x1, ...
        ties: "efron" or "breslow", the rule for deaths at one time.
        weights: (n,) case weights. The model covariance counts them as repeated rows. The sandwich
            takes each row as one subject, so it is the one to use with fractional weights.
        offset: (n,), added to the linear predictor.
        entry: (n,) times at which the rows came under observation. A row is at risk in
            (entry, time].
        strata: (n,) integer labels. Each stratum has its own baseline.
        cluster: (n,) integer labels from 0 to n - 1. The sandwich lets a cluster's rows be
            dependent.
        fixed: Coefficients to hold: a dict by name, which knows the names of a dict ``x`` too, or
            (p,) values with NaN for those that are free.
        firth: Whether to add the penalty of Firth (1993), half the log determinant of the
            information, so that a maximum exists even under separation.
        penalties: Ridges, splines and a frailty, from ``js.core.penalty``. Their coefficients
            follow those of ``x``, which may then be an empty list. The model covariance is the
            inverse of the penalised information.

    Returns:
        An ``Estimate``, whose ``params`` are the p log hazard ratios. If the fit failed they are
        NaN, and ``status`` says why. It predicts ``survival``, ``cumulative_hazard``,
        ``restricted_mean`` and the ``linear_predictor``, and has ``residuals``. With ``penalties``
        it has in their place each term's ``theta`` and ``df``, the ``frailties``, and a spline's
        curve as ``smooth``.

    >>> time, event = jnp.array([1.0, 1, 1, 2, 2, 3]), jnp.array([1, 1, 1, 1, 1, 0])
    >>> round(float(cox(time, event, jnp.array([1, 1, 0, 1, 0, 0])).params[0]), 4)
    0.8713
    """
    estimator = with_ties(COX, ties).using(firth=bool(firth))
    columns = checked_columns(
        "time",
        as_float(time),
        x,
        event=event,
        weights=weights,
        offset=offset,
        entry=entry,
        strata=strata,
        cluster=cluster,
    )
    if penalties is not None and not (isinstance(penalties, list | tuple) and not penalties):
        if firth:
            raise InputError("Firth's penalty cannot be combined with other penalties.")
        from jaxsurv.core.semiparametric import penalised_estimate  # which is built on this module

        return penalised_estimate.fit(columns, penalties, ties, x, fixed)
    fit = estimate_by_name(estimator, columns, x, fixed)
    covariates, efron = block_of(columns["x"], x), ties == "efron"
    return offering(fit, CoxPredictions(fit=fit, columns=columns, x=covariates, efron=efron))
