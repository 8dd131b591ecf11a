"""Fit and predict in one pure function: standardised survival, and cause-specific incidence."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arguments import Covariates, covariate_rows, new_row, per_row
from jaxsurv.core.catalogue import estimator_for
from jaxsurv.core.delta import Wald
from jaxsurv.core.derived_curves import incidences, mean_survival
from jaxsurv.core.estimator import Estimator, estimate
from jaxsurv.core.hazards import FittedHazard, NewRows
from jaxsurv.core.nonparametric.cumulative_incidence import own_and_other
from jaxsurv.core.nonparametric.differences import Difference
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.options import whole_number
from jaxsurv.core.parametric.family import Family
from jaxsurv.core.routines import routine, unless
from jaxsurv.core.spellings import either_spelling
from jaxsurv.core.weighting import are_fractional


class Standardised(NamedTuple):
    """The sample's mean survival with the first covariate set to 0, and to 1.

    Attributes:
        survival: The two means.
        cov: Their covariance, (2, 2).
    """

    survival: Array
    cov: Array

    @property
    def difference(self) -> Difference:
        """The second less the first, with its standard error."""
        variance = self.cov[..., 0, 0] + self.cov[..., 1, 1] - 2 * self.cov[..., 0, 1]
        return Difference(self.survival[..., 1] - self.survival[..., 0], jnp.sqrt(variance))


def _fit_hazard(
    estimator: Estimator, time: Array, event: Array, x: Array, weights: Array | None
) -> tuple[FittedHazard, Array]:
    """The fitted hazard, whose errors are robust if a weight is fractional; and if it failed."""
    assert estimator.hazard is not None
    columns = {"time": time, "event": event, "x": x}
    if weights is not None:
        (columns["weights"],) = per_row(time, weights=weights)
    fit = estimate(estimator, columns)
    hazard = estimator.hazard.from_fit(fit, columns, are_fractional(weights), **estimator.keywords)
    return hazard, ~fit.converged


def _as_new_rows(x: Array) -> NewRows:
    """Covariates (p, rows), with no offset and in one stratum."""
    return NewRows(x, jnp.zeros(x.shape[1], x.dtype), jnp.zeros(x.shape[1], jnp.int32))


@routine("estimator")
def _standardise(
    time: Array, event: Array, x: Array, weights: Array | None, at: Array, estimator: Estimator
) -> tuple[Array, Array, Array]:
    hazard, failed = _fit_hazard(estimator, time, event, x, weights)
    versions = [_as_new_rows(jnp.concatenate([jnp.full_like(x[:1], arm), x[1:]])) for arm in (0, 1)]
    (mass,) = per_row(time, weights=1.0 if weights is None else weights)
    return *mean_survival(estimator, hazard, versions, mass, at), failed


@either_spelling
def standardised_survival(
    time: ArrayLike,
    event: ArrayLike,
    x: Covariates,
    at: ArrayLike,
    *,
    estimator: str | Family = "cox",
    weights: ArrayLike | None = None,
    model: str | Family = "cox",
) -> Standardised:
    """Fit a model, and average its S(at) over the rows as if each were in arm 0, and in arm 1.

    That is S_a = sum of w_i S(at | arm = a, other covariates of row i), over the sum of the w_i.
    The errors are by the delta method, and take the other covariates as fixed.

    Args:
        time: (n,) times of death or censoring.
        event: (n,), 1 for a death and 0 for censoring.
        x: (n, p) covariates, or a list or a dict of columns. The first is the arm. Build a dict
            inside any ``jit`` or ``vmap`` of yours, since JAX sorts the keys of one that is
            passed in.
        at: The time at which survival is wanted.
        estimator: "cox" (the default), or a parametric family.
        weights: (n,) case weights. The errors are the model's own, or robust if one is fractional.
        model: Another spelling of ``estimator``.

    Returns:
        The two arms' ``survival``, its ``cov``, and their ``difference``. NaN if the fit failed.
    """
    time = as_float(time)
    (event,) = per_row(time, event=event)
    survival, cov, failed = _standardise(
        time,
        event,
        covariate_rows(x, time),
        None if weights is None else jnp.asarray(weights),  # integers are known to be whole
        jnp.asarray(at, time.dtype).reshape(()),
        estimator=estimator_for(estimator),
    )
    return Standardised(unless(failed, "the model's fit failed", survival), cov)


@routine("estimator", "causes")
def _predict(
    time: Array,
    status: Array,
    x: Array,
    weights: Array | None,
    row: Array,
    at: Array,
    estimator: Estimator,
    causes: int,
) -> tuple[Array, Array, Array]:
    hazards, failed = [], jnp.any(status > causes)
    for cause in range(1, causes + 1):
        event, _ = own_and_other(status, cause)
        hazard, fit_failed = _fit_hazard(estimator, time, event, x, weights)
        hazards.append(hazard)
        failed |= fit_failed
    value, cov = incidences([estimator] * causes, hazards, [_as_new_rows(row)] * causes, at)
    return value, jnp.sqrt(jnp.diagonal(cov)), failed


@either_spelling
def predict_incidence(
    time: ArrayLike,
    status: ArrayLike,
    x: Covariates,
    row: ArrayLike | Mapping[str, ArrayLike],
    at: ArrayLike,
    *,
    causes: int = 2,
    estimator: str | Family = "cox",
    weights: ArrayLike | None = None,
    model: str | Family = "cox",
) -> Wald:
    """Fit each cause's hazard, and predict one subject's cumulative incidence of each.

    With H_k the fitted cumulative hazard of cause k, its incidence is the integral up to ``at`` of
    exp(-H_1 - H_2 - ...) dH_k. The errors are by the delta method.

    Args:
        time: (n,) times of the first event, or of censoring.
        status: (n,), 0 for censoring, or a cause from 1 to ``causes``.
        x: (n, p) covariates, or a list or a dict of columns.
        row: The subject's p covariates. If ``x`` is a dict, this may be one too.
        at: The time by which the incidence is wanted.
        causes: How many causes there are.
        estimator: "cox" (the default), or a parametric family, for every cause's hazard.
        weights: (n,) case weights. The errors are the models' own, or robust if one is fractional.
        model: Another spelling of ``estimator``.

    Returns:
        The ``estimate`` and ``se`` for each cause, with an ``interval``. NaN if any fit failed.
    """
    time = as_float(time)
    (status,) = per_row(time, status=status)
    covariates = covariate_rows(x, time)
    value, se, failed = _predict(
        time,
        status,
        covariates,
        None if weights is None else jnp.asarray(weights),
        new_row(row, x, covariates),
        jnp.asarray(at, time.dtype).reshape(()),
        estimator=estimator_for(estimator),
        causes=whole_number("causes", causes),
    )
    why = f"a cause's fit failed, or a status is above {causes}"
    return Wald(unless(failed, why, value), jnp.where(failed, jnp.nan, se))
