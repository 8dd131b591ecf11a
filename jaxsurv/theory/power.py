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
from jaxsurv.core.options import Scalar, is_known, number
from jaxsurv.core.parametric.family import Family
from jaxsurv.core.spellings import either_spelling
from jaxsurv.errors import InputError, one_of
from jaxsurv.populations.accrual import Accrual
from jaxsurv.populations.columns import Effects
from jaxsurv.populations.law import Law
from jaxsurv.populations.reporting import warn_the_user
from jaxsurv.populations.sampling import Designs
from jaxsurv.theory.computing import (
    UNSETTLED,
    computed,
    float_if_known,
    misses_subjects,
    require_integrable,
    warn_if_traced_badly,
)
from jaxsurv.theory.directions import oriented, side_of, title_of, warn_of_a_harmful_guess
from jaxsurv.theory.follow_up import earliest_end, ending_at_the_events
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
from jaxsurv.theory.times import CHECK, RULE, Rule
from jaxsurv.theory.z_statistics import both_groups_reach
from jaxsurv.theory.z_tests import Options, ZTest, z_test_for

# How far the drift and the spread may differ between two grids.
_RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE = 2e-3, 1e-7
_SHORT_STUDY = 0.005  # where the search for an end starts, if the design has no period of entry


class _Integrals(NamedTuple):
    """All that is computed on one grid."""

    drift: Array
    spread: Array
    share_dying: Array
    missed: Missed


def _integrate(
    setting: Setting,
    rule: Rule,
    numbers: dict[str, Array],
    horizon: Array | None,
    *,
    statistic: Callable[..., Array],
    estimator: Estimator | None,
    sandwich: bool,
) -> _Integrals:
    """The law of z. The arguments after ``rule`` are the fields of a ``ZTest``.

    The whole statistic is differentiated, so the spread allows for its denominator's error too.
    """
    kinks: list[ArrayLike] = [] if horizon is None else [horizon]
    if estimator is not None:
        statistic = partial(statistic, estimator=estimator, sandwich=sandwich)
        kinks += estimator.large_sample().kinks

    def as_vector(population: Population) -> tuple[Array, None]:
        return statistic(population, **numbers)[None], None

    population = population_of(setting, rule, kinks)
    z = linearise(as_vector, population)
    drift, spread = z.limit[0], jnp.sqrt(z.cov[0, 0])
    if sandwich:  # The statistic has yet to be divided by its true standard deviation.
        drift, spread = drift / spread, jnp.ones_like(spread)
    if horizon is not None:
        drift = jnp.where(both_groups_reach(population, horizon), drift, jnp.nan)
    return _Integrals(drift, spread, jnp.sum(population.data.deaths), population.missed)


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
        )
        return integrals, integrals.missed.unaccounted

    return until_settled(attempt, setting)


def _check(test: ZTest, integrals: _Integrals, setting: Setting, rough: Setting) -> None:
    """Raise if z has no law, and warn if the ``rough`` setting on another grid gives another."""
    require_integrable(integrals.missed, setting)
    if np.isnan(integrals.drift + integrals.spread):
        if test.horizon is None:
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

    design = setting.designs[0]
    period_of_entry = float(design.duration) if isinstance(design, Accrual) else 0.0
    start = period_of_entry / 2 if period_of_entry > 0 else _SHORT_STUDY
    return ending(setting, earliest_end(excess, start, f"that power with n = {n:g}"))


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
    estimator: str | Family = "logrank",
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
    test: str | Family = "logrank",
) -> Power:
    """Give ``n`` to get the power, ``power`` to get n, or both to get the end of follow-up.

    The test's z is taken to be normal, with mean sqrt(n) d and standard deviation s. Both d and s
    are found by quadrature under the truth, whether or not the test's model holds. With the
    critical value c, the power on the upper side is Phi((sqrt(n) d - c) / s).

    Under ``jax.grad`` or ``jit`` the first two uses are pure functions of the numbers in the
    arguments, and n is not rounded up. There it warns only of a NaN, a coarse grid or a harmful
    guess at the direction.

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
            groups 0 and 1 of the first covariate. Or "cox" or a family, for a Wald test.
        rho: With ``gamma``, it gives each time the weight S^rho (1 - S)^gamma in the log-rank
            test. The default is 0.
        gamma: The other exponent of that weight. The default is 0.
        tau: The time up to which restricted means are taken. They need it.
        parameter: The name of the parameter of a Wald test. By default it is the first covariate's.
        null: The difference in restricted means, or the parameter's value, that is tested. The
            default is 0.
        cov: The standard error of a Wald test: "model" (the default) or "sandwich".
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

    Returns:
        A ``Power``, with the ``power``, ``n``, the ``end`` of follow-up, and the ``events`` that
        are expected by then.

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

    setting, rough, covariates = settings_of(truth, design, x, shares, beta, model_x, arm, ratio)
    options = Options(rho=rho, gamma=gamma, tau=tau, parameter=parameter, null=null, cov=cov)
    z_test = z_test_for(estimator, options, setting, covariates)
    if model_x is not None and z_test.estimator is None and setting.has_randomised_arms():
        message = f"The {z_test.title} compares the arms alone, so model_x is not used."
        warn_the_user(message, UserWarning)
    side = side_of(z_test, direction, sides)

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
