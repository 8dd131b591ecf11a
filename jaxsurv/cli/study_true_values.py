"""What the estimators of a study file aim at, where a formula or an integral gives that.

Each function returns a value for each parameter that its estimator reports, or None if they are not
known. None of them allows for a frailty. ``design`` is the cell's, after any stretching.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

import jaxsurv as js
from jaxsurv.cli.study_plan import Cell, Study
from jaxsurv.core.parametric.family import BUILT_IN
from jaxsurv.populations.censoring import Censoring
from jaxsurv.populations.law import Law
from jaxsurv.populations.quadrature import evaluate
from jaxsurv.populations.settings import Parameter

TrueValues: TypeAlias = Sequence[Parameter] | np.ndarray | None

# Covariates multiply the hazard of these truths by exp(x beta).
_PROPORTIONAL = (js.Exponential, js.Gompertz, js.WeibullPH, js.PiecewiseExponential)
# From 0 to 1, for the trapezoid rule. They crowd towards 0, where a hazard may be infinite.
_UNIT_TIMES = np.linspace(0, 1, 1 << 14) ** 2


def unknown(study: Study, cell: Cell, design: Censoring | None) -> TrueValues:
    """For a test, which estimates nothing."""
    return None


def median(study: Study, cell: Cell, design: Censoring | None) -> TrueValues:
    """The median lifetime, if everyone has the same."""
    if isinstance(cell.truth, tuple) or any(cell.effects):
        return None
    return [cell.truth.quantile(0.5)]


def _survival_gaps(cell: Cell, times: np.ndarray) -> np.ndarray | None:
    """Group 1's survival less group 0's, if no other covariate has an effect."""
    groups: list[tuple[Law, float]]  # each one's truth and x beta
    if isinstance(cell.truth, tuple):
        groups = [(truth, 0.0) for truth in cell.truth]
        other_effects = cell.effects
    else:
        groups = [(cell.truth, 0.0), (cell.truth, cell.effects[0])]
        other_effects = cell.effects[1:]
    if any(other_effects):
        return None
    first, second = (np.exp(evaluate(law, "log_survival", times, shift)) for law, shift in groups)
    return second - first


def survival_difference(study: Study, cell: Cell, design: Censoring | None) -> TrueValues:
    assert study.tests.at is not None
    return _survival_gaps(cell, np.array([study.tests.at]))


def restricted_mean_difference(study: Study, cell: Cell, design: Censoring | None) -> TrueValues:
    assert study.tests.tau is not None
    times = study.tests.tau * _UNIT_TIMES
    gaps = _survival_gaps(cell, times)
    return None if gaps is None else [np.trapezoid(gaps, times)]


def log_hazard_ratios(study: Study, cell: Cell, design: Censoring | None) -> TrueValues:
    """The covariates' log hazard ratios, if the truth's hazards are proportional."""
    truth, effects = cell.truth, np.array(cell.effects)
    if study.has_arms():
        return None
    if isinstance(truth, js.Weibull):  # Its effects are on the log time.
        return -np.asarray(truth.shape) * effects
    return effects if isinstance(truth, _PROPORTIONAL) or not effects.any() else None


def _own_parameters(truth: Law, family: str) -> list[Parameter] | None:
    """eta and then the family's other parameters, if the truth is a member of that family."""
    if isinstance(truth, js.PiecewiseExponential | js.Mixture):
        return None
    if isinstance(truth, js.BoxCoxNormal) and truth.outside != "keep":
        return None  # It is cut off, and the family is not.
    truths_family, *parameters = truth._model()
    return parameters if truths_family == family else None


def of_family(family: str, study: Study, cell: Cell, design: Censoring | None) -> TrueValues:
    """The truth's own parameters if the family is right, and otherwise the limit of its fit."""
    truth, effects = cell.truth, cell.effects
    if isinstance(truth, tuple) or family not in BUILT_IN:
        return None
    leading = BUILT_IN[family].leading  # how many of its parameters come before the intercept
    own_parameters = _own_parameters(truth, family)
    if own_parameters is not None:
        eta, *others = own_parameters
        return [*others[:leading], eta, *effects, *others[leading:]]
    ends_at_events = isinstance(design, js.Accrual) and design.events is not None
    if any(effects) or study.visits is not None or ends_at_events:
        return None
    limit = js.asymptotics(truth, design, family)
    return np.insert(limit.theta0, leading + 1, effects) if limit.converged else None
