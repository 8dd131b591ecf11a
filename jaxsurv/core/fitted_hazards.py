"""Fit and predict in one pure function: standardised survival, and cause-specific incidence."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arguments import Covariates, covariate_rows, new_row, per_row
from jaxsurv.core.delta import Wald
from jaxsurv.core.derived_curves import (
    Fit,
    Influence,
    Model,
    NewRows,
    Steps,
    incidences,
    mean_survival,
)
from jaxsurv.core.nonparametric.cumulative_incidence import own_and_other
from jaxsurv.core.nonparametric.differences import Difference
from jaxsurv.core.numerics.linalg import matmul
from jaxsurv.core.numerics.scans import argsort_times, take
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.parametric.family import Family, as_family
from jaxsurv.core.parametric.fit import fit
from jaxsurv.core.parametric.likelihood import Rows, row_scores
from jaxsurv.core.parametric.problem import set_up
from jaxsurv.core.routines import routine, unless
from jaxsurv.core.semiparametric.cox import CoxData, solve
from jaxsurv.core.semiparametric.cox_diagnostics import details, scores_and_risk_sets
from jaxsurv.core.weighting import are_fractional
from jaxsurv.errors import InputError


class Standardised(NamedTuple):
    """The sample's mean survival with the first covariate set to 0, and to 1."""

    survival: Array
    cov: Array

    @property
    def difference(self) -> Difference:
        """The second less the first."""
        variance = self.cov[..., 0, 0] + self.cov[..., 1, 1] - 2 * self.cov[..., 0, 1]
        return Difference(self.survival[..., 1] - self.survival[..., 0], jnp.sqrt(variance))


def _fitted(
    time: Array, event: Array, x: Array, weights: ArrayLike | None, family: Any
) -> tuple[Fit, Model, Array]:
    """With the model's covariance or, for fractional weights, a robust one; and if it failed."""
    robust, (mass,), influence = are_fractional(weights), per_row(time, weights=weights), None
    if family == "cox":
        data = CoxData(time, event, x, mass)
        estimate, order = solve(data, None, None, True), argsort_times(time)
        theta, cov, _, units, *_ = estimate.working
        columns = time, jnp.zeros(time.shape, jnp.int32), *details(theta, data, True)[3:]
        steps, model = Steps(*(take(column, order) for column in columns)), None
        if not isinstance(robust, bool):
            scores, sets = scores_and_risk_sets(theta, data, True)
            places = jnp.zeros_like(order).at[order].set(jnp.arange(order.size, dtype=jnp.int32))
            influence = Influence(robust, matmul(cov, scores), None, sets, take(places, sets.order))
    else:
        estimate = fit(time, event, x.T, family=family, weights=mass)
        theta, cov, _, units, *_ = estimate.working
        steps, model = None, (family, True)
        if not isinstance(robust, bool):
            rows = set_up(family, Rows(time, event, x, mass), True, None, None).rows
            scores = row_scores(family, theta, rows) * rows.mass()[None, :]
            influence = Influence(robust, matmul(cov, scores))
    return Fit(theta, cov, units, steps, influence), model, ~estimate.converged


def _rows(x: Array) -> NewRows:
    return NewRows(x, jnp.zeros(x.shape[1], x.dtype), jnp.zeros(x.shape[1], jnp.int32))


def _model(model: str | Family) -> Any:
    if model == "cox":
        return model
    if (family := as_family(model)).learn is not None:
        raise InputError(f"To predict from {family.name} in a trial, give its knots as times.")
    return family


@routine("family")
def _standardise(time: Array, event: Array, x: Array, weights: Any, at: Array, family: Any) -> Any:
    found, model, failed = _fitted(time, event, x, weights, family)
    settings = [_rows(jnp.concatenate([jnp.full_like(x[:1], arm), x[1:]])) for arm in (0, 1)]
    (mass,) = per_row(time, weights=1.0 if weights is None else weights)
    return *mean_survival(found, model, settings, mass, at), failed


def standardised_survival(
    time: ArrayLike,
    event: ArrayLike,
    x: Covariates,
    at: ArrayLike,
    *,
    model: str | Family = "cox",
    weights: ArrayLike | None = None,
) -> Standardised:
    """Fit the model, and average S(at) over the rows as if each were in arm 0, and in arm 1.

    The arm is the first column of ``x``. The errors take the other covariates as fixed. They
    are the model's own, or robust if a weight is fractional. If ``x`` is a dict, build it inside
    any ``jit`` or ``vmap`` of yours: JAX sorts the keys of one that is passed in.
    """
    time = as_float(time)
    (event,) = per_row(time, event=event)
    mass = None if weights is None else jnp.asarray(weights)
    given = time, event, covariate_rows(x, time), mass, jnp.asarray(at, time.dtype).reshape(())
    survival, cov, failed = _standardise(*given, family=_model(model))
    return Standardised(unless(failed, "the model's fit failed", survival), cov)


@routine("family", "causes")
def _predict(
    time: Array,
    status: Array,
    x: Array,
    weights: Any,
    row: Array,
    at: Array,
    family: Any,
    causes: int,
) -> Any:
    each = [
        _fitted(time, own_and_other(status, k + 1)[0], x, weights, family) for k in range(causes)
    ]
    fits, models, failed = zip(*each, strict=True)
    value, cov = incidences(fits, models, [_rows(row)] * causes, at)
    return value, jnp.sqrt(jnp.diagonal(cov)), jnp.any(jnp.stack(failed)) | jnp.any(status > causes)


def predict_incidence(
    time: ArrayLike,
    status: ArrayLike,
    x: Covariates,
    row: ArrayLike | Mapping[str, ArrayLike],
    at: ArrayLike,
    *,
    causes: int = 2,
    model: str | Family = "cox",
    weights: ArrayLike | None = None,
) -> Wald:
    """Fit each cause's hazard, and give its incidence by ``at`` for the covariates ``row``.

    ``status`` is 0 for censoring, or a cause from 1 to ``causes``. If ``x`` is a dict, ``row`` may
    be one too. The errors are the models' own, or robust if a weight is fractional.
    """
    time = as_float(time)
    (status,), design = per_row(time, status=status), covariate_rows(x, time)
    mass = None if weights is None else jnp.asarray(weights)
    new = new_row(row, x, design), jnp.asarray(at, time.dtype).reshape(())
    value, se, failed = _predict(
        time, status, design, mass, *new, family=_model(model), causes=causes
    )
    why = f"a cause's fit failed, or a status is above {causes}"
    return Wald(unless(failed, why, value), jnp.where(failed, jnp.nan, se))
