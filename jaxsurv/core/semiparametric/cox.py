"""Cox's proportional hazards model, as an estimator."""

from __future__ import annotations

from collections.abc import Sequence

from jax.typing import ArrayLike

from jaxsurv.core.arguments import Covariates, Values, checked_columns
from jaxsurv.core.estimate import Estimate, offering
from jaxsurv.core.estimator import Estimator, estimate_by_name, name_coefficients
from jaxsurv.core.new_rows import block_of
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.semiparametric import cox_hazard, cox_large_sample
from jaxsurv.core.semiparametric.cox_predictions import CoxPredictions
from jaxsurv.core.semiparametric.cox_problem import set_up, with_ties
from jaxsurv.core.semiparametric.penalties import Penalty
from jaxsurv.errors import InputError

COX = Estimator(
    "cox",
    name_coefficients,
    set_up,
    hazard=cox_hazard.MODEL,
    describe_large_sample=cox_large_sample.describe,
).using(efron=True, tied=True, firth=False, intercept=False)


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

    >>> import jax.numpy as jnp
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
        from jaxsurv.core.semiparametric import penalised_estimate  # few programs need it

        return penalised_estimate.fit(columns, penalties, ties, x, fixed)
    fit = estimate_by_name(estimator, columns, x, fixed)
    covariates, efron = block_of(columns["x"], x), ties == "efron"
    return offering(fit, CoxPredictions(fit=fit, columns=columns, x=covariates, efron=efron))
