"""A test's power, or the subjects or the follow-up that it needs, from its large-sample law.

A test's z is near sqrt(n) times its statistic of the population, which is called its *drift*. Its
standard deviation, the *spread*, is that of the statistic's influence function. The spread is 1 if
the null hypothesis and the model both hold, but not in general.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.estimator import Estimator
from jaxsurv.core.models.model import Model
from jaxsurv.core.nonparametric.time_weight import TimeWeight, WeightFunction
from jaxsurv.core.options import Scalar, is_known, number
from jaxsurv.core.parametric.family import Family
from jaxsurv.core.spellings import either_spelling
from jaxsurv.errors import InputError, one_of
from jaxsurv.populations.columns import Effects
from jaxsurv.populations.law import Law
from jaxsurv.populations.reporting import warn_the_user
from jaxsurv.populations.sampling import Designs
from jaxsurv.theory.boundaries import Futility
from jaxsurv.theory.computing import (
    UNSETTLED,
    computed,
    float_if_known,
    misses_subjects,
    require_integrable,
    warn_if_traced_badly,
)
from jaxsurv.theory.directions import oriented, side_of, title_of, warn_of_a_harmful_guess
from jaxsurv.theory.follow_up import earliest_end, ending_at_the_events, short_study
from jaxsurv.theory.looks import Analysis, GivenLooks, Monitoring, monitoring_of, sequential_law
from jaxsurv.theory.plan import Power, ZLaw
from jaxsurv.theory.population import Missed, Population, linearise, population_of
from jaxsurv.theory.refinement import until_settled
from jaxsurv.theory.setting import (
    ModelCovariates,
    Setting,
    TrueCovariates,
    Vector,
    ending,
    settings_of,
)
from jaxsurv.theory.spending import Spending
from jaxsurv.theory.times import CHECK, RULE, Rule
from jaxsurv.theory.z_statistics import Z, both_groups_reach, kinks_of
from jaxsurv.theory.z_tests import Options, ZTest, z_test_for

# How far the drift and the spread may differ between two grids.
_RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE = 2e-3, 1e-7


class _Integrals(NamedTuple):
    """All that is computed on one grid."""

    drift: Array
    spread: Array
    information: Array
    share_dying: Array
    missed: Missed


def _integrate(
    setting: Setting,
    rule: Rule,
    numbers: dict[str, Array],
    horizon: Array | None,
    *,
    statistic: Callable[..., Z],
    estimator: Estimator | None,
    sandwich: bool,
    time_weight: TimeWeight | None,
) -> _Integrals:
    """The law of z. The arguments after ``rule`` are the fields of a ``ZTest``.

    The whole statistic is differentiated, so the spread allows for its denominator's error too.
    """
    kinks: list[ArrayLike] = [] if horizon is None else [horizon]
    if estimator is not None:
        statistic = partial(statistic, estimator=estimator, sandwich=sandwich)
        kinks += estimator.large_sample().kinks
    if time_weight is not None:
        statistic = partial(statistic, time_weight=time_weight)
        kinks += kinks_of(time_weight)

    def as_vector(population: Population) -> tuple[Array, Array]:
        value, information = statistic(population, **numbers)
        return value[None], information

    population = population_of(setting, rule, kinks)
    z = linearise(as_vector, population)
    drift, spread, information = z.limit[0], jnp.sqrt(z.cov[0, 0]), z.extra
    if sandwich:  # The statistic has yet to be divided by its true standard deviation.
        drift, spread, information = drift / spread, jnp.ones_like(spread), 1 / spread**2
    if horizon is not None:
        drift = jnp.where(both_groups_reach(population, horizon), drift, jnp.nan)
    return _Integrals(
        drift, spread, information, jnp.sum(population.data.deaths), population.missed
    )


def _settled_integrals(test: ZTest, setting: Setting, rule: Rule) -> tuple[_Integrals, Setting]:
    """The integrals on a grid that is refined as far as it needs, and the setting that has it."""

    def attempt(setting: Setting) -> tuple[_Integrals, Array]:
        integrals = computed(
            _integrate,
            setting,
            rule,
            test.numbers,
            test.horizon,
            statistic=test.statistic,
            estimator=test.estimator,
            sandwich=test.sandwich,
            time_weight=test.time_weight,
        )
        return integrals, integrals.missed.unaccounted

    return until_settled(attempt, setting)


def _check(test: ZTest, integrals: _Integrals, setting: Setting, rough: Setting) -> None:
    """Raise if z has no law, and warn if the ``rough`` setting on another grid gives another."""
    require_integrable(integrals.missed, setting)
    if np.isnan(integrals.drift + integrals.spread):
        if test.time_weight is not None:
            why = "time_weight is not finite, or is always 0"
        elif test.horizon is None:
            why = "the model has no limit"
        else:
            why = "a group is not followed past tau, nor to a limit at tau"
        raise InputError(f"The test has no large-sample law here: there are no events, or {why}.")
    # The end of follow-up may have been solved for, and the grid refined, since ``rough`` was made.
    rough = rough._replace(designs=setting.designs).with_added_panels(setting.added_panels())
    other, _ = _settled_integrals(test, rough, CHECK)
    grids_agree = np.allclose(
        [integrals.drift, integrals.spread],
        [other.drift, other.spread],
        rtol=_RELATIVE_TOLERANCE,
        atol=_ABSOLUTE_TOLERANCE,
    )
    if misses_subjects(integrals.missed.unaccounted) or not grids_agree:
        warn_the_user(f"The power may be wrong: {UNSETTLED}.")


def _require_probabilities(alpha: Scalar, power: Scalar | None) -> None:
    if not is_known(alpha, power):
        return
    if not 0 < alpha < 1 or (power is not None and not alpha < power < 1):
        raise InputError("alpha and power must lie between 0 and 1, with power the larger.")


def _ending_with_power(
    test: ZTest, setting: Setting, law_of: Callable[[_Integrals], ZLaw], n: Scalar, power: Scalar
) -> Setting:
    """The same study, ending as soon as n subjects give that power."""

    def excess(end: float) -> float:
        integrals, _ = _settled_integrals(test, ending(setting, end), RULE)
        return float(law_of(integrals).power(n) - power)

    return ending(setting, earliest_end(excess, short_study(setting), f"that power with n = {n:g}"))


def _with_looks(
    monitoring: Monitoring,
    test: ZTest,
    side: int | None,
    settings: tuple[Setting, Setting],
    n: Scalar | None,
    power: Scalar | None,
    title: str,
) -> Power:
    """The plan of a trial with looks. ``settings`` holds the study, and its rough twin."""
    setting, rough = settings
    if not is_known(setting, test.numbers, n, power, monitoring.alpha):
        raise InputError("A trial with looks cannot be planned under jax.grad or jit.")

    def analyse(study: Setting, checked: bool) -> Analysis:
        integrals, study = _settled_integrals(test, study, RULE)
        if checked:
            _check(test, integrals, study, rough)
        drift, spread, information, share_dying = map(float, integrals[:-1])
        if test.counts_events:
            information = share_dying
        elif np.isnan(drift):  # The test cannot be made yet.
            information = np.nan
        return Analysis(drift, spread, information, share_dying)

    law = sequential_law(monitoring, setting, analyse, side, n, power)
    if monitoring.sides == 1 and side is None:
        warn_of_a_harmful_guess(test, analyse(ending(setting, law.date[-1]), False).drift)
    if n is None:
        assert power is not None
        n = law.subjects(float(power))
    return Power._with_looks(law, n, title, setting)


@either_spelling
def power(
    truth: Law | Sequence[Law],
    design: Designs = None,
    *,
    n: Scalar | None = None,
    power: Scalar | None = None,
    alpha: Scalar = 0.05,
    sides: int = 2,
    direction: str | None = None,
    estimator: str | Family | Model = "logrank",
    rho: Scalar | None = None,
    gamma: Scalar | None = None,
    tau: Scalar | None = None,
    parameter: str | None = None,
    null: Scalar | None = None,
    cov: str | None = None,
    ratio: Sequence[Scalar] | None = None,
    x: TrueCovariates | None = None,
    shares: Vector | None = None,
    beta: Effects | None = None,
    model_x: ModelCovariates | None = None,
    arm: Vector | None = None,
    test: str | Family | Model = "logrank",
    time_weight: WeightFunction | None = None,
    looks: GivenLooks | None = None,
    spending: Spending | None = None,
    futility: Futility = None,
    binding: bool = False,
) -> Power:
    """Give ``n`` to get the power, ``power`` to get n, or both to get the end of follow-up.

    The test's z is taken to be normal, with mean sqrt(n) d and standard deviation s. Both d and s
    are found by quadrature under the truth, whether or not the test's model holds. With the
    critical value c, the power on the upper side is Phi((sqrt(n) d - c) / s).

    Under ``jax.grad`` or ``jit`` the first two uses are pure functions of the numbers in the
    arguments, and n is not rounded up. There it warns only of a NaN, a coarse grid or a harmful
    guess at the direction. A trial with ``looks`` cannot be planned there.

    Args:
        truth: The distribution of the lifetimes in each arm, usually ``[control, treated]``. One
            distribution will do if the effect is in ``x`` and ``beta``.
        design: How the subjects enter and are censored, usually an ``Accrual``, or a list with one
            design for each arm. By default no one is censored.
        n: The subjects in all arms together.
        power: The chance of rejecting that is wanted, between ``alpha`` and 1.
        alpha: The test's level. The default is 0.05.
        sides: 2 (the default) or 1.
        direction: What a one-sided test is to show: "longer" or "shorter" life, in arm 1 or as the
            covariate rises, than ``null`` allows. Or that the parameter, or the difference in
            restricted means, is "greater" or "less" than ``null``. Without it, the log-rank test
            and restricted means are for longer life. A Wald test then faces the true effect, and
            warns if that is towards shorter life.
        estimator: "logrank" (the default) or "restricted_mean", which compare two arms, or the
            groups 0 and 1 of the first covariate. Or "cox", a family or a ``Model``, for a Wald
            test.
        rho: With ``gamma``, it gives each time the weight S^rho (1 - S)^gamma in the log-rank
            test. The default is 0.
        gamma: The other exponent of that weight. The default is 0.
        tau: The time up to which restricted means are taken. They need it.
        parameter: The name of the parameter of a Wald test. By default it is the first covariate's.
        null: The difference in restricted means, or the parameter's value, that is tested. The
            default is 0.
        cov: The standard error of a Wald test: "model" (the default) or "sandwich". Equations have
            only the second.
        ratio: The relative sizes of randomised arms, such as ``[1, 2]``. They are equal by default.
        x: The covariates in the truth: rows of shape (m, p), a table, or a list or a dict of
            independent distributions, SciPy's or ours. By default there are none.
        shares: How common each of the m rows is, in any unit. They are equal by default.
        beta: The p effects of ``x``, in order or in a dict by name. The truth says how they act.
        model_x: The covariates as the estimator sees them: names of columns of ``x``, m other
            rows, or a function that works row by row on ``x``. The default is ``x``.
        arm: The arm of each of the m rows, from 0. By default the arms are randomised, and the
            estimator's first covariate is "arm".
        test: Another spelling of ``estimator``.
        time_weight: Your own factor in the log-rank test's weights, as ``js.logrank`` takes it.
        looks: When the trial is analysed, the last time included. It may be fractions of the final
            information, such as ``[0.5, 0.75, 1]``; a number of equally spaced looks;
            ``{"events": [160, 240, 320]}``; or ``{"dates": [24, 32, 40]}``. Or it is the result of
            ``js.boundaries``, which brings its own ``alpha`` and ``sides``. The plain log-rank
            test's information is its events. By default there is one analysis.
        spending: How alpha is spent on the looks, as in ``js.boundaries``. The default is
            "obrien_fleming".
        futility: The bounds at which the trial stops without rejecting, as in ``js.boundaries``.
            They are taken to be obeyed. By default there are none.
        binding: Whether the bounds for efficacy count on those for futility. By default they don't.

    Returns:
        A ``Power``, with the ``power``, ``n``, the ``end`` of follow-up, and the ``events`` that
        are expected by then. With looks, those three are for a trial that runs to its end. The
        table ``looks`` then has each one's date and chances of stopping, and ``expected`` has the
        mean size, events and length.

    >>> import jaxsurv as js
    >>> truths = [js.Exponential(0.058), js.PiecewiseExponential([0.058, 0.035], breaks=[4])]
    >>> design = js.Accrual(duration=30, end=40, dropout=js.Exponential(0.004))
    >>> plan = js.power(truths, design, n=500)
    >>> round(plan.power, 2), round(plan.events)
    (0.86, 322)
    """
    if n is None and power is None:
        raise InputError("Give n to get the power, power to get n, or both to get the follow-up.")
    n = None if n is None else number("n", n, positive=True)
    alpha = number("alpha", alpha)
    power = None if power is None else number("power", power)
    _require_probabilities(alpha, power)
    one_of("number of sides", sides, [1, 2])
    monitoring = monitoring_of(looks, alpha, sides, power, spending, futility, binding)
    if monitoring is not None:
        alpha, sides = monitoring.alpha, monitoring.sides

    setting, rough, covariates = settings_of(truth, design, x, shares, beta, model_x, arm, ratio)
    options = Options(
        rho=rho,
        gamma=gamma,
        tau=tau,
        parameter=parameter,
        null=null,
        cov=cov,
        time_weight=time_weight,
    )
    z_test = z_test_for(estimator, options, setting, covariates)
    if model_x is not None and z_test.estimator is None and setting.has_randomised_arms():
        message = f"The {z_test.title} compares the arms alone, so model_x is not used."
        warn_the_user(message, UserWarning)
    side = side_of(z_test, direction, sides)
    if monitoring is not None:
        title = title_of(z_test, direction)
        return _with_looks(monitoring, z_test, side, (setting, rough), n, power, title)

    def law_of(integrals: _Integrals) -> ZLaw:
        drift = oriented(integrals.drift, side)
        return ZLaw(float_if_known(drift), float_if_known(integrals.spread), alpha, sides)

    # A number of events fixes the end only if n is given, and the end is not being solved for.
    setting = ending_at_the_events(setting, n if power is None else None)
    if n is not None and power is not None:
        if not is_known(setting, z_test.numbers, n, power, alpha):
            raise InputError("The follow-up cannot be solved for under jax.grad or jit.")
        setting = _ending_with_power(z_test, setting, law_of, n, power)

    integrals, setting = _settled_integrals(z_test, setting, RULE)
    if is_known(integrals):
        _check(z_test, integrals, setting, rough)
    else:
        warn_if_traced_badly(integrals.missed, integrals.drift + integrals.spread)
    if sides == 1 and side is None:
        warn_of_a_harmful_guess(z_test, integrals.drift)

    law = law_of(integrals)
    if n is None:
        assert power is not None
        n = law.subjects(power)
    return Power._of(law, n, integrals.share_dying, title_of(z_test, direction), setting)
