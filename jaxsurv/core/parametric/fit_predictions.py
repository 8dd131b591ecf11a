"""What a core fit of a family predicts: its hazard, its restricted mean and its residuals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.core.arguments import without_idle_rows
from jaxsurv.core.estimator import Columns
from jaxsurv.core.hazards import FittedHazard, NewRows
from jaxsurv.core.numerics.linalg import matmul
from jaxsurv.core.numerics.scaling import Units
from jaxsurv.core.numerics.special import log
from jaxsurv.core.parametric.family import Family, from_clock
from jaxsurv.core.parametric.hazard import cumulative_hazard
from jaxsurv.core.parametric.likelihood import Rows, constrain, row_scores, scalars
from jaxsurv.core.parametric.prediction import clock_at
from jaxsurv.core.parametric.problem import in_units, on_clock, rows_of
from jaxsurv.core.parametric.units import to_natural, working_design
from jaxsurv.core.predictions import HasSurvival
from jaxsurv.core.residuals import OF_ANY_ROWS, expected_hazard, from_hazard
from jaxsurv.core.routines import routine

# The area under a curve is cut into panels where it has made these shares of its fall. So the rule
# follows the curve, whether that is steep or slow, and however far the horizon lies beyond it.
_TAIL = np.array([1e-9, 1e-6, 1e-4, 3e-3, 0.03, 0.2])
_SHARES_OF_FALL = np.concatenate([_TAIL, [0.5], 1 - _TAIL[::-1]])
_NODES = 8  # of Gauss and Legendre's rule in each panel, in log time
_EARLIEST = 1e-12  # as a share of the horizon. Before it, the curve is taken to be flat.


@routine("family", "intercept")
def _hazards(fit: FittedHazard, rows: NewRows, at: Array, family: Family, intercept: bool) -> Array:
    def of_rows(time: Array) -> Array:
        hazard = cumulative_hazard(fit, rows, time, family=family, intercept=intercept)
        return jnp.where(jnp.isnan(time), jnp.nan, hazard)

    return jax.vmap(of_rows)(at)


def _area(
    fit: FittedHazard, row: NewRows, tau: Array, kinks: Array, family: Family, intercept: bool
) -> Array:
    """The area under one row's S from 0 to ``tau``, as tau S(tau) + the integral of S - S(tau)."""

    def survival(times: Array) -> Array:
        return jnp.exp(-cumulative_hazard(fit, row, times, family=family, intercept=intercept))

    end = jnp.where(tau > 0, tau, 1.0)  # so that every time has a logarithm
    at_start, at_end = survival(jnp.stack([0 * end, end]))

    # Where the panels meet does not change the area, so no derivative passes through that.
    theta, units, held, top, bottom, horizon, kinks = lax.stop_gradient(
        (fit.theta, fit.units, row, at_start, at_end, end, kinks)
    )
    eta, *free = scalars(family, theta, working_design(held.x, units, intercept), held.offset)
    levels = bottom + (top - bottom) * jnp.asarray(1 - _SHARES_OF_FALL, tau.dtype)
    clocks = clock_at(family, jnp.log(levels), eta, *constrain(family, free))
    cuts = jnp.concatenate([from_clock(family, clocks) * jnp.exp(units.log_time), kinks])
    earliest = _EARLIEST * horizon
    cuts = jnp.clip(jnp.where(jnp.isnan(cuts), horizon, cuts), earliest, horizon)
    cuts = jnp.sort(cuts) if len(kinks) else cuts
    edges = log(jnp.concatenate([cuts, horizon[None]]))

    nodes, weights = (jnp.asarray(a, tau.dtype) for a in np.polynomial.legendre.leggauss(_NODES))
    half_widths = (edges[1:] - edges[:-1])[:, None] / 2
    times = jnp.exp(edges[:-1, None] + half_widths * (1 + nodes[None, :]))
    above_end = jax.vmap(survival)(times) - at_end
    in_panels = jnp.sum(half_widths * weights[None, :] * times * above_end)
    before_panels = cuts[0] * (at_start - at_end)
    return jnp.where(tau > 0, end * at_end + before_panels + in_panels, tau * at_start)


@routine("family", "intercept")
def _areas(
    fit: FittedHazard, rows: NewRows, at: Array, kinks: Array, family: Family, intercept: bool
) -> Array:
    def of_row(x: Array, offset: Array, horizons: Array) -> Array:
        row = NewRows(x[:, None], offset[None], rows.stratum[:1])
        return jax.vmap(lambda tau: _area(fit, row, tau, kinks, family, intercept))(horizons)

    (count,) = jnp.broadcast_shapes(rows.offset.shape, at.shape[1:])
    by_row = [jnp.broadcast_to(a, (*a.shape[:-1], count)) for a in (rows.x, rows.offset, at)]
    return jax.vmap(of_row, -1, -1)(*by_row)


def working_rows(columns: Columns, units: Units, family: Family, intercept: bool) -> Rows:
    """A fit's columns on its working scale, without their weights."""
    raw = rows_of(columns)._replace(weights=None, counts=None)
    design = working_design(columns["x"], units, intercept)
    return in_units(family, on_clock(family, raw), units.log_time, design)


def row_effects(
    theta: Array, cov: Array, units: Units, columns: Columns, family: Family, intercept: bool
) -> tuple[Array, Array]:
    """Each row's influence on the working scale, and the derivative of the data's units in it."""
    scores = row_scores(family, theta, working_rows(columns, units, family, intercept))
    return matmul(cov, scores), jax.jacfwd(lambda theta: to_natural(family, theta, units))(theta)


@routine("kind", "family", "intercept")
def _residuals(
    fit: FittedHazard, columns: Columns, kind: str, family: Family, intercept: bool
) -> Array:
    # A row that tells the fit nothing may hold anything: one of no weight, or one censored at 0.
    raw = rows_of(columns)
    is_idle = raw.mass() == 0
    if family.support == "positive":
        is_open = True if raw.upper is None else raw.upper == jnp.inf
        is_idle |= (raw.time == 0) & (raw.event == 0) & is_open
    columns = without_idle_rows(dict(columns), is_idle)
    if kind == "dfbeta":
        effects, jacobian = row_effects(fit.theta, fit.cov, fit.units, columns, family, intercept)
        weights = jnp.where(is_idle, 0.0, columns.get("weights", jnp.ones_like(raw.time)))
        return matmul(jacobian, effects) * weights[None, :]

    time, died = columns["time"], columns["event"] != 0
    zeros = jnp.zeros_like(time)
    rows = NewRows(columns["x"], columns.get("offset", zeros), zeros.astype(jnp.int32))

    def hazard_at(times: Array) -> Array:
        # An infinite time gets a stand-in, since a family's derivatives may be NaN out there.
        finite = jnp.where(jnp.isinf(times), 1.0, times)
        hazard = cumulative_hazard(fit, rows, finite, family=family, intercept=intercept)
        return jnp.where(jnp.isinf(times), jnp.maximum(times, 0.0), hazard)

    hazard = hazard_at(time)
    if "upper" in columns:
        hazard = expected_hazard(hazard, hazard_at(jnp.where(died, time, columns["upper"])))
        died |= columns["upper"] < jnp.inf
    if "entry" in columns:
        hazard -= hazard_at(columns["entry"])
    return jnp.where(is_idle, 0.0, from_hazard(kind, hazard, died.astype(time.dtype)))


@dataclass(frozen=True, eq=False, kw_only=True)
class ParametricPredictions(HasSurvival):
    """The predictions of ``js.core.fit``.

    Attributes:
        family: The family that was fitted.
        kinks: The times of its knots or breaks, if they were given.
        learned_knots: Those that it took from the data, on its clock.
    """

    family: Family
    kinks: Sequence[float]
    learned_knots: Sequence[Array]

    _kinds_of_residual = (*OF_ANY_ROWS, "dfbeta")

    def _numbers(self, with_cov: bool = False) -> FittedHazard:
        """A covariance that is not needed is left out, since its derivative is slow to trace."""
        working = self.fit.working
        cov = working.cov_model if with_cov else jnp.zeros_like(working.cov_model)
        return FittedHazard(working.theta, cov, working.units)

    def _hazards(self, rows: NewRows, times: Array) -> Array:
        return _hazards(self._numbers(), rows, times, family=self.family, intercept=self.intercept)

    def _areas(self, rows: NewRows, times: Array) -> Array:
        learned = [from_clock(self.family, knot) for knot in self.learned_knots]
        kinks = jnp.array([*self.kinks, *learned], times.dtype)
        return _areas(
            self._numbers(), rows, times, kinks, family=self.family, intercept=self.intercept
        )

    def _own_residuals(self, kind: str) -> Array:
        numbers = self._numbers(with_cov=kind == "dfbeta")
        return _residuals(
            numbers, self.columns, kind=kind, family=self.family, intercept=self.intercept
        )
