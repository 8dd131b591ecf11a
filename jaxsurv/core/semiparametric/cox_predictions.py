"""What a core fit of Cox's model, or of Fine and Gray's, predicts: H(t | x) = exp(x'beta) H0(t)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arguments import Covariates
from jaxsurv.core.coefficients import Scale
from jaxsurv.core.estimator import Columns
from jaxsurv.core.hazards import NewRows
from jaxsurv.core.nonparametric.steps import reach_of, step_values
from jaxsurv.core.numerics.linalg import combine, matmul
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.scaling import Units
from jaxsurv.core.numerics.scans import count_leading, shifted, take
from jaxsurv.core.predictions import HasHazard, HasSurvival
from jaxsurv.core.residuals import OF_ANY_ROWS, from_hazard
from jaxsurv.core.routines import routine
from jaxsurv.core.semiparametric.cox_diagnostics import details
from jaxsurv.core.semiparametric.partial_likelihood import (
    prepare,
    terms_at,
    with_harmless_idle_rows,
)

_OF_FITTED_ROWS = ("score", "dfbeta", "schoenfeld")


class _Baseline(NamedTuple):
    """H0 on the working scale, at each of the fitted rows in order of stratum and time."""

    time: Array
    stratum: Array | None
    hazard: Array  # the stratum's total so far


def _on_working_scale(params: Array, units: Units) -> Array:
    """The coefficients on the scale that ``prepare`` has just found.

    That may not be the fit's own, since a derivative brings back the rows of weight 0.
    """
    return Scale(units.center, units.spread, intercept=False).to_working(params)


@routine("efron")
def _baseline(params: Array, columns: Columns, efron: bool) -> _Baseline:
    columns = with_harmless_idle_rows(columns)
    sets, units = prepare(columns, efron)
    steps = terms_at(_on_working_scale(params, units), sets).hazard
    # The risk sets' own times have no derivative, but a restricted mean has one in them.
    times = jnp.concatenate([columns[name] for name in ("time", "entry") if name in columns])
    return _Baseline(take(times, sets.order), sets.strata, running_sum(steps, segments=sets.strata))


@routine("kind", "efron")
def _residuals(params: Array, columns: Columns, kind: str, efron: bool) -> Array:
    """Residuals as (n,), or for "score" and "schoenfeld" as (p, n) in the covariates' units."""
    columns = with_harmless_idle_rows(columns)
    _, units = prepare(columns, efron)
    parts = details(_on_working_scale(params, units), columns, efron)
    if kind in OF_ANY_ROWS:
        died = (parts.hazard > 0).astype(params.dtype)
        return from_hazard(kind, died - parts.martingale, died)
    # A constant covariate has an infinite spread, and residuals of 0.
    spread = jnp.where(jnp.isinf(units.spread), 0.0, units.spread)
    return (parts.schoenfeld if kind == "schoenfeld" else parts.score) * spread[:, None]


def _relative_risk(params: Array, units: Units, rows: NewRows) -> Array:
    """exp(eta), against the mean subject, whose hazard the baseline is."""
    centred = rows.x - units.center[:, None]
    return jnp.exp(combine(params, centred) + rows.offset - units.log_time)


def _in_strata(baseline: _Baseline, stratum: Array, times: Array) -> Array:
    """H0 as (m, rows), each row in its own stratum, by one search through all the strata."""
    labels, wanted = baseline.stratum, stratum[None, :]
    assert labels is not None
    reach = reach_of(times)

    def has_come(place: Array) -> Array:
        label = take(labels, place)
        return (label < wanted) | ((label == wanted) & (take(baseline.time, place) <= reach))

    start = jnp.zeros_like((labels[0] == wanted) & (baseline.time[0] <= reach), jnp.int32)
    count = count_leading(labels.shape[0], has_come, start)
    last, following = jnp.maximum(count - 1, 0), jnp.minimum(count, labels.shape[0] - 1)
    has_begun = (count > 0) & (take(labels, last) == wanted)
    # If the fit has the stratum at all, the search ends within it or just before it.
    is_known = has_begun | (take(labels, following) == wanted)
    hazard = jnp.where(has_begun, take(baseline.hazard, last), 0.0)
    return jnp.where(is_known & ~jnp.isnan(times), hazard, jnp.nan)


@jax.jit
def _hazards(baseline: _Baseline, params: Array, units: Units, rows: NewRows, at: Array) -> Array:
    if baseline.stratum is None:
        hazard = step_values(baseline.time, baseline.hazard, at, 0.0)
    else:
        hazard = _in_strata(baseline, rows.stratum, at)
    return _relative_risk(params, units, rows)[None, :] * hazard


@jax.jit
def _areas(baseline: _Baseline, params: Array, units: Units, rows: NewRows, at: Array) -> Array:
    """Each horizon, less the time that is lost: the sum over the steps of (1 - S) times width."""
    risk, labels = _relative_risk(params, units, rows), baseline.stratum
    ends = shifted(baseline.time, jnp.inf, left=True)
    if labels is not None:  # a stratum's last step never ends
        ends = jnp.where(labels == shifted(labels, 0, left=True), ends, jnp.inf)

    def until(tau: Array) -> Array:
        def within(time: Array) -> Array:
            return jnp.minimum(jnp.maximum(time, 0.0)[None, :], tau[:, None])

        widths = within(ends) - within(baseline.time)
        if labels is not None:
            widths = jnp.where(labels[None, :] == rows.stratum[:, None], widths, 0.0)
        dead = 1 - jnp.exp(-risk[:, None] * baseline.hazard[None, :])
        return tau - jnp.sum(dead * widths, axis=1)

    areas = jax.vmap(until)(at)
    if labels is None:
        return areas
    is_known = jnp.any(labels[None, :] == rows.stratum[:, None], axis=1)
    return jnp.where(is_known[None, :], areas, jnp.nan)


@dataclass(frozen=True, eq=False, kw_only=True)
class _HasBaseline(HasHazard):
    """A fit by partial likelihood. ``efron`` says whether its ties follow Efron's rule."""

    efron: bool

    def _numbers(self) -> tuple[_Baseline, Array, Units]:
        baseline = _baseline(self.fit.params, self.columns, efron=self.efron)
        return baseline, self.fit.params, self.fit.working.units

    def _hazards(self, rows: NewRows, times: Array) -> Array:
        return _hazards(*self._numbers(), rows, times)

    def _own_residuals(self, kind: str) -> Array:
        if kind != "dfbeta":
            return _residuals(self.fit.params, self.columns, kind=kind, efron=self.efron)
        weights = self.columns.get("weights", jnp.ones_like(self.columns["time"]))
        return matmul(self.fit.cov_model, self._own_residuals("score")) * weights[None, :]


@dataclass(frozen=True, eq=False, kw_only=True)
class CoxPredictions(_HasBaseline, HasSurvival):
    """The predictions of ``js.core.cox``."""

    _kinds_of_residual = (*OF_ANY_ROWS, *_OF_FITTED_ROWS)

    def _areas(self, rows: NewRows, times: Array) -> Array:
        return _areas(*self._numbers(), rows, times)


@dataclass(frozen=True, eq=False, kw_only=True)
class FineGrayPredictions(_HasBaseline):
    """The predictions of ``js.core.fine_gray``. The model says nothing of survival."""

    _kinds_of_residual = ("martingale", *_OF_FITTED_ROWS)

    def incidence(
        self,
        times: ArrayLike,
        x: Covariates | None = None,
        *,
        offset: ArrayLike | None = None,
        strata: ArrayLike | None = None,
    ) -> Array:
        """Predict the cause's cumulative incidence, 1 - exp(-H0(t) exp(x'beta + offset)).

        Args:
            times: A time, or m of them. With shape (rows, m), each row has its own.
            x: The rows' covariates, as for ``cumulative_hazard``. By default the fitted rows'.
            offset: The rows' offsets, if the fit had them.
            strata: The rows' strata, if the fit had them.

        Returns:
            An array (rows, m), without the axis of a lone row or time. It is NaN if the fit
            failed, and in a stratum that the fit did not have.
        """
        return -jnp.expm1(-self.cumulative_hazard(times, x, offset=offset, strata=strata))

    def residuals(self, kind: str = "martingale") -> Array:
        """The residuals of the fitted rows.

        Args:
            kind: "martingale", "score", "dfbeta" or "schoenfeld". Only "dfbeta" includes the
                weights. It and "score" allow for the estimate of the censoring curve.

        Returns:
            For "martingale" a value for each row, and for the others (n, p). A row of weight 0 has
            0, and so has the Schoenfeld residual of a row that did not have the cause.
        """
        return self._checked_residuals(kind)
