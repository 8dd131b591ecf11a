"""Fine and Gray's regression of one cause's cumulative incidence."""

from __future__ import annotations

from jax.typing import ArrayLike

from jaxsurv.core.arguments import Covariates, Values, checked_columns, per_row
from jaxsurv.core.estimate import Estimate, offering
from jaxsurv.core.estimator import estimate_by_name
from jaxsurv.core.new_rows import block_of
from jaxsurv.core.nonparametric.cumulative_incidence import own_and_other
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.semiparametric.cox import COX
from jaxsurv.core.semiparametric.cox_predictions import FineGrayPredictions
from jaxsurv.core.semiparametric.cox_problem import with_ties

# It is Cox's estimator with a column "competing", whose rows stay in the risk sets.
FINE_GRAY = COX._replace(name="fine_gray", describe_large_sample=None)


def fine_gray(
    time: ArrayLike,
    status: ArrayLike,
    x: Covariates,
    cause: ArrayLike = 1,
    *,
    ties: str = "breslow",
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    fixed: Values | ArrayLike | None = None,
) -> Estimate:
    """Fit the proportional subdistribution hazards of Fine and Gray (1999).

    The cause's cumulative incidence is F(t | x) = 1 - exp(-H0(t) exp(x'beta + offset)). The
    estimate maximises Cox's partial likelihood, in which one who had another cause at s stays at
    risk at a later t with the weight G(t-)/G(s-), where G is the Kaplan-Meier curve of censoring.

    Args:
        time: (n,) times of the first event, or of censoring. Their dtype sets the precision.
        status: (n,), 0 for censoring, and otherwise the number of a cause.
        x: (n, p) covariates, or a list or a dict of columns, in order. They are named x0, x1, ...
        cause: The number of the cause that is modelled.
        ties: "breslow", as in R's ``crr``, or "efron".
        weights: (n,) case weights.
        offset: (n,), added to the linear predictor.
        strata: (n,) integer labels. Each stratum has its own baseline and its own G.
        cluster: (n,) integer labels from 0 to n - 1. The sandwich lets a cluster's rows be
            dependent.
        fixed: Coefficients to hold: a dict by name, or (p,) values with NaN for the free ones.

    Returns:
        An ``Estimate`` of the p log subdistribution hazard ratios. Its ``se``, intervals and tests
        are the sandwich's, which allows for the estimate of G. The model's own do not hold here.
        It predicts ``incidence``, ``cumulative_hazard`` and the ``linear_predictor``, and has
        ``residuals``.

    >>> import jax.numpy as jnp
    >>> status, x = jnp.array([1, 2, 1, 1, 0, 1]), jnp.array([0, 1, 0, 1, 0, 1])
    >>> round(float(fine_gray(jnp.arange(1.0, 7), status, x).params[0]), 2)
    -1.23
    """
    time = as_float(time)
    (status,) = per_row(time, status=status)
    event, competing = own_and_other(status, cause)
    columns = checked_columns(
        "time",
        time,
        x,
        event=event,
        competing=competing,
        weights=weights,
        offset=offset,
        strata=strata,
        cluster=cluster,
    )
    fit = estimate_by_name(with_ties(FINE_GRAY, ties), columns, x, fixed, only_sandwich=True)
    covariates, efron = block_of(columns["x"], x), ties == "efron"
    return offering(fit, FineGrayPredictions(fit=fit, columns=columns, x=covariates, efron=efron))
