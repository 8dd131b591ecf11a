"""The one table of what a study file may list under ``estimators``.

Regressions come from ``core/catalogue.py``, and the rest are defined here. The code that checks a
file, simulates it or computes its power asks the entry, and never its name.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, TypedDict

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv import core
from jaxsurv.cli import study_true_values as true_values
from jaxsurv.cli.study_plan import Cell, Study, Tests
from jaxsurv.cli.study_true_values import TrueValues
from jaxsurv.core.arguments import checked_columns
from jaxsurv.core.catalogue import estimator_for_data, listed_words
from jaxsurv.core.estimator import estimate_by_name
from jaxsurv.core.nonparametric.differences import Difference
from jaxsurv.errors import one_of
from jaxsurv.populations.censoring import Censoring
from jaxsurv.populations.subjects import Subjects
from jaxsurv.theory.directions import OF_LIFE, side_of_longer_life


class Sample(NamedTuple):
    """One replicate's data."""

    time: Array
    event: Array
    x: Array | None  # (n, p), in the order of ``Study.names``
    upper: Array | None  # With visits, each lifetime lies in (time, upper].
    subjects: Subjects | None = None  # whose calendar it is, if they were recruited

    def groups(self) -> Array:
        """The arm, or else the first covariate."""
        assert self.x is not None
        return self.x[:, 0]


class Findings(NamedTuple):
    """What an estimator makes of one replicate."""

    values: list[Array]  # for each of its parameters: the estimate, or a test's p-value
    se: list[Array] | None = None  # likewise
    p_values: list[Array] | None = None  # for each of the parameters that it has ``tested``


class PowerArguments(TypedDict, total=False):
    """The arguments of ``js.power`` that choose the test."""

    estimator: str
    sides: int
    direction: str | None
    rho: float | None
    gamma: float | None
    tau: float | None
    cov: str


def _first(covariates: list[str]) -> list[str]:
    return covariates[:1]


def _nothing(study: Study) -> list[str]:
    return []


class StudyEstimator(NamedTuple):
    """How a study treats one of its estimators.

    Attributes:
        apply: Analyses one replicate, in JAX.
        parameters: The names of what it reports on, from those of the covariates.
        true_values: What it aims at in a cell, given the design.
        tested: The parameters that have a p-value beside their estimate.
        power_arguments: If its power can be computed, how ``js.power`` is asked for its test.
        is_test: Whether it gives a p-value in place of an estimate.
        has_se: Whether its estimates have standard errors.
        is_regression: Whether it fits a model of all the covariates.
        compares_groups: Whether the first covariate must be 0 or 1.
        takes_intervals: Whether it can use the intervals that visits give.
        takes_looks: Whether it is made at each of the file's looks, and may stop the trial.
        settings: The keys under [tests] that are for it alone.
        needs_settings: Whether those must be given.
    """

    apply: Callable[[Sample, Study], Findings]
    parameters: Callable[[list[str]], list[str]] = _first
    true_values: Callable[[Study, Cell, Censoring | None], TrueValues] = true_values.unknown
    tested: Callable[[Study], list[str]] = _nothing
    power_arguments: Callable[[Tests], PowerArguments] | None = None
    is_test: bool = False
    has_se: bool = False
    is_regression: bool = False
    compares_groups: bool = False
    takes_intervals: bool = False
    takes_looks: bool = False
    settings: tuple[str, ...] = ()
    needs_settings: bool = False


class _TwoSampleResult(Protocol):
    @property
    def p_value(self) -> Array: ...
    @property
    def p_longer(self) -> Array: ...
    @property
    def p_shorter(self) -> Array: ...


def _p_value(result: _TwoSampleResult, tests: Tests) -> Array:
    """The p-value on as many sides as the file asks. One side is for longer life by default."""
    if tests.sides == 2:
        return result.p_value
    return result.p_shorter if tests.direction == "shorter" else result.p_longer


def _sides(tests: Tests) -> PowerArguments:
    return {"sides": int(tests.sides), "direction": tests.direction}


def _median(sample: Sample, study: Study) -> Findings:
    return Findings([core.kaplan_meier(sample.time, sample.event).quantile(0.5)])


def _logrank(sample: Sample, study: Study) -> Findings:
    tests = study.tests
    test = core.logrank(
        sample.time, sample.event, sample.groups(), rho=tests.rho, gamma=tests.gamma
    )
    return Findings([_p_value(test, tests)])


def _logrank_power(tests: Tests) -> PowerArguments:
    return {"estimator": "logrank", "rho": tests.rho, "gamma": tests.gamma, **_sides(tests)}


def _maxcombo(sample: Sample, study: Study) -> Findings:
    test = core.maxcombo(sample.time, sample.event, sample.groups())
    return Findings([_p_value(test, study.tests)])


def _likelihood_ratio(sample: Sample, study: Study) -> Findings:
    """The test of the first covariate in Cox's model, allowing for the others."""
    assert sample.x is not None
    fit = core.cox(sample.time, sample.event, sample.x)
    without_it = core.cox(sample.time, sample.event, sample.x, fixed={"x0": 0})
    p_value = core.likelihood_ratio(fit, without_it).p_value
    if study.tests.sides == 2:
        return Findings([p_value])
    log_hazard_ratio = fit.params[0]
    as_asked = log_hazard_ratio > 0 if study.tests.direction == "shorter" else log_hazard_ratio < 0
    return Findings([jnp.where(as_asked, p_value / 2, 1 - p_value / 2)])


def _of_difference(difference: Difference, tests: Tests) -> Findings:
    return Findings([difference.estimate], [difference.se], [_p_value(difference, tests)])


def _restricted_mean_difference(sample: Sample, study: Study) -> Findings:
    tau = study.tests.tau
    assert tau is not None
    difference = core.restricted_mean_difference(sample.time, sample.event, sample.groups(), tau)
    return _of_difference(difference, study.tests)


def _restricted_mean_power(tests: Tests) -> PowerArguments:
    return {"estimator": "restricted_mean", "tau": tests.tau, **_sides(tests)}


def _survival_difference(sample: Sample, study: Study) -> Findings:
    at = study.tests.at
    assert at is not None
    difference = core.survival_difference(sample.time, sample.event, sample.groups(), at)
    return _of_difference(difference, study.tests)


def _first_covariate(study: Study) -> list[str]:
    return _first(study.names())


_DIFFERENCE = partial(
    StudyEstimator, tested=_first_covariate, has_se=True, compares_groups=True, needs_settings=True
)
_BY_WORD = {
    "kaplan_meier": StudyEstimator(
        _median, parameters=lambda covariates: ["median"], true_values=true_values.median
    ),
    "logrank": StudyEstimator(
        _logrank,
        power_arguments=_logrank_power,
        is_test=True,
        compares_groups=True,
        takes_looks=True,
        settings=("rho", "gamma"),
    ),
    "maxcombo": StudyEstimator(_maxcombo, is_test=True, compares_groups=True),
    "likelihood_ratio": StudyEstimator(_likelihood_ratio, is_test=True),
    "restricted_mean_difference": _DIFFERENCE(
        _restricted_mean_difference,
        true_values=true_values.restricted_mean_difference,
        power_arguments=_restricted_mean_power,
        settings=("tau",),
    ),
    "survival_difference": _DIFFERENCE(
        _survival_difference, true_values=true_values.survival_difference, settings=("at",)
    ),
}


def _one_sided_coefficients(study: Study) -> list[str]:
    """A two-sided test of a coefficient needs no p-value, since its interval gives its power."""
    return study.names() if study.tests.direction else []


def _fit_regression(word: str, sample: Sample, study: Study) -> Findings:
    columns = checked_columns("time", sample.time, sample.x, event=sample.event, upper=sample.upper)
    fit = estimate_by_name(estimator_for_data(word, columns), columns, sample.x, fixed=None)
    findings = Findings(list(fit.params), list(fit.se_sandwich))
    if study.tests.direction is None:
        return findings
    # The direction is found without the data, since knots that come from them are traced.
    estimator = estimator_for_data(word, columns=None)
    side = OF_LIFE[study.tests.direction] * side_of_longer_life(estimator)
    assert side != 0, "every estimator that a word can name has a direction"
    places = map(estimator.names(study.names()).index, _one_sided_coefficients(study))
    z = (side * fit.params[k] / fit.se_sandwich[k] for k in places)
    return findings._replace(p_values=[jax.scipy.special.ndtr(-value) for value in z])


def _wald_power(word: str, tests: Tests) -> PowerArguments:
    """As in a simulation, the test is by the sandwich, and two-sided unless it has a direction."""
    arguments: PowerArguments = {"estimator": word, "cov": "sandwich"}
    if tests.direction is not None:
        arguments.update(_sides(tests))
    return arguments


def _regression(word: str) -> StudyEstimator:
    estimator = estimator_for_data(word, columns=None)
    large_sample = estimator.large_sample()
    of_family = partial(true_values.of_family, word)
    return StudyEstimator(
        apply=partial(_fit_regression, word),
        parameters=estimator.names,
        true_values=true_values.log_hazard_ratios if large_sample.free_baseline else of_family,
        tested=_one_sided_coefficients,
        power_arguments=partial(_wald_power, word),
        has_se=True,
        is_regression=True,
        takes_intervals=large_sample.takes_intervals,
    )


def all_words() -> list[str]:
    """Every word for an estimator, but for families that are made to order."""
    return [*listed_words(), *_BY_WORD]


def study_estimator(word: str) -> StudyEstimator:
    """The entry for a word of the file, such as "logrank", "gamma" or "spline(2)"."""
    is_made_to_order = isinstance(word, str) and "(" in word
    if not is_made_to_order:
        one_of("estimator", word, all_words())
    return _BY_WORD[word] if word in _BY_WORD else _regression(word)
