"""The cumulative hazard that a parametric fit predicts, which is minus its family's ln S."""

from collections.abc import Hashable

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.estimate import Estimate
from jaxsurv.core.estimator import Columns
from jaxsurv.core.hazards import FittedHazard, HazardModel, Influence, NewRows
from jaxsurv.core.numerics.linalg import matmul
from jaxsurv.core.parametric.family import Family, to_clock
from jaxsurv.core.parametric.likelihood import constrain, row_scores, scalars
from jaxsurv.core.parametric.prediction import finite_clock
from jaxsurv.core.parametric.problem import working_data
from jaxsurv.core.parametric.units import working_clock, working_design
from jaxsurv.core.weighting import Robust


def from_fit(
    estimate: Estimate,
    columns: Columns,
    robust: Robust,
    *,
    family: Family,
    intercept: bool,
    **_: Hashable,
) -> FittedHazard:
    """The fit's parameters, and each row's influence on them if errors may be robust."""
    theta, cov, influence = estimate.working.theta, estimate.working.cov_model, None
    if not isinstance(robust, bool):
        rows = working_data(columns, None, None, family, intercept)[0]
        scores = row_scores(family, theta, rows) * rows.mass()[None, :]
        influence = Influence(robust, matmul(cov, scores))
    return FittedHazard(theta, cov, estimate.working.units, influence=influence)


def cumulative_hazard(
    fit: FittedHazard, rows: NewRows, time: Array, *, family: Family, intercept: bool, **_: Hashable
) -> Array:
    """H for many rows at one time, or for one row at many times."""
    design = working_design(rows.x, fit.units, intercept)
    eta, *unconstrained = scalars(family, fit.theta, design, rows.offset)
    has_begun = (time > 0) | (family.support == "real")
    clock = to_clock(family, jnp.where(has_begun, time, 1.0))
    clock = finite_clock(family, working_clock(family, clock, fit.units.log_time))
    log_survival = family.log_survival(clock, eta, *constrain(family, unconstrained))
    return jnp.where(has_begun, -log_survival, 0.0)


MODEL = HazardModel(from_fit, across_rows=cumulative_hazard, along_time=cumulative_hazard)
