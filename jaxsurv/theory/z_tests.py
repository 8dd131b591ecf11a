"""The tests whose power can be computed, and the options that each takes.

The two-sample tests are in one table. Any other word, or a ``Family``, names an estimator, and
stands for the Wald test of one of its parameters.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsurv.core.catalogue import estimator_for
from jaxsurv.core.estimator import Estimator
from jaxsurv.core.models.model import Model
from jaxsurv.core.nonparametric.time_weight import TimeWeight, WeightFunction, checked_time_weight
from jaxsurv.core.options import Scalar, is_known, number
from jaxsurv.core.parametric.family import Family
from jaxsurv.errors import InputError, one_of
from jaxsurv.theory import z_statistics
from jaxsurv.theory.estimates import parameter_names
from jaxsurv.theory.setting import Setting


class Options(NamedTuple):
    """The arguments of ``power`` that belong to some test. One that was not given is None."""

    rho: Scalar | None
    gamma: Scalar | None
    tau: Scalar | None
    parameter: str | None
    null: Scalar | None
    cov: str | None
    time_weight: WeightFunction | None = None


class ZTest(NamedTuple):
    """A test, with its options checked.

    Attributes:
        title: Its name in a sentence.
        statistic: Its function in ``z_statistics``.
        numbers: That function's arguments which JAX may trace, by name.
        horizon: A time to which both groups must be followed, if there is one.
        has_parameter: Whether it tests the value of something that may be "greater" or "less".
        estimator: For a Wald test, whose parameter is tested.
        sandwich: Whether a Wald test uses the sandwich's standard error.
        tests_a_coefficient: Whether a Wald test's parameter is in the linear predictor.
        time_weight: The user's weight for each time in a log-rank test.
        counts_events: Whether its information is measured in events, as the plain log-rank's is.
    """

    title: str
    statistic: Callable[..., z_statistics.Z]
    numbers: dict[str, Scalar]
    horizon: Scalar | None = None
    has_parameter: bool = True
    estimator: Estimator | None = None
    sandwich: bool = False
    tests_a_coefficient: bool = False
    time_weight: TimeWeight | None = None
    counts_events: bool = False


def _or_zero(value: Scalar | None) -> Scalar:
    return 0.0 if value is None else value


def _logrank(options: Options) -> ZTest:
    exponents = {
        "rho": number("rho", _or_zero(options.rho), positive=True, zero=True),
        "gamma": number("gamma", _or_zero(options.gamma), positive=True, zero=True),
    }
    time_weight = checked_time_weight(options.time_weight)
    is_plain = time_weight is None and is_known(exponents) and not any(exponents.values())
    return ZTest(
        "log-rank test",
        z_statistics.logrank,
        exponents,
        has_parameter=False,
        time_weight=time_weight,
        counts_events=is_plain,
    )


def _restricted_mean(options: Options) -> ZTest:
    tau = number("tau", options.tau, positive=True)
    numbers = {"tau": tau, "null": number("null", _or_zero(options.null))}
    return ZTest("test of restricted means", z_statistics.restricted_mean, numbers, horizon=tau)


def _wald(estimator: Estimator, options: Options, covariates: list[str]) -> ZTest:
    names = parameter_names(estimator, covariates)
    parameter = options.parameter or next(iter(covariates), "")
    if options.parameter is None and parameter not in names:
        raise InputError(f"Say which parameter is tested, as in parameter={names[-1]!r}.")
    one_of("parameter", parameter, names)
    has_likelihood = estimator.large_sample().row_equations is None
    covariances = ["model", "sandwich"] if has_likelihood else ["sandwich"]
    cov = options.cov or covariances[0]
    one_of("covariance", cov, covariances)
    return ZTest(
        title=f"Wald test of {parameter} in the {estimator.large_sample().title} model",
        statistic=z_statistics.wald,
        numbers={"index": names.index(parameter), "null": number("null", _or_zero(options.null))},
        estimator=estimator,
        sandwich=cov == "sandwich",
        tests_a_coefficient=parameter in ("Intercept", *covariates),
    )


# For each word: the options that the test takes, and the function that checks them.
_TWO_SAMPLE_TESTS = {
    "logrank": (("rho", "gamma", "time_weight"), _logrank),
    "restricted_mean": (("tau", "null"), _restricted_mean),
}
_WALD_OPTIONS = ("parameter", "null", "cov")


def _refuse_other_options(
    word: str | Family | Model, options: Options, taken: tuple[str, ...]
) -> None:
    for name, value in options._asdict().items():
        if value is not None and name not in taken:
            raise InputError(f"{name} does not apply to the test {word!r}.")


def _has_two_groups(setting: Setting) -> bool:
    """Whether the estimator's first covariate is 0 or 1. A traced one is taken on trust."""
    if setting.has_randomised_arms():
        return len(setting.truths) == 2
    first_covariate = setting.seen[:, :1]
    return not is_known(first_covariate) or set(np.ravel(first_covariate)) == {0, 1}


def z_test_for(
    word: str | Family | Model, options: Options, setting: Setting, covariates: list[str]
) -> ZTest:
    """The test that the user has named, for a study whose estimator sees those covariates."""
    if isinstance(word, str) and word in _TWO_SAMPLE_TESTS:
        taken, make_test = _TWO_SAMPLE_TESTS[word]
        _refuse_other_options(word, options, taken)
        if not _has_two_groups(setting):
            raise InputError(f"{word!r} needs two truths, or a first covariate that is 0 or 1.")
        return make_test(options)
    estimator = estimator_for(word, list(_TWO_SAMPLE_TESTS), covariates)
    _refuse_other_options(word, options, _WALD_OPTIONS)
    return _wald(estimator, options, covariates)
