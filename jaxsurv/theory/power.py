"""A test's power, or the subjects or the follow-up that it needs, from its large-sample law."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.options import is_known, number
from jaxsurv.core.parametric.family import Family
from jaxsurv.errors import InputError, one_of
from jaxsurv.populations.censoring import Censoring
from jaxsurv.populations.law import Law
from jaxsurv.populations.reporting import warn_the_user
from jaxsurv.theory import z_statistics
from jaxsurv.theory.asymptotics import model_and_names
from jaxsurv.theory.computing import (
    UNSETTLED,
    computed,
    misses_subjects,
    require_integrable,
    warn_if_traced_badly,
)
from jaxsurv.theory.directions import oriented, side_of, warn_of_a_harmful_guess
from jaxsurv.theory.plan import Power, ZLaw, deaths_by_arm
from jaxsurv.theory.population import Population, influence, population
from jaxsurv.theory.refinement import until_settled
from jaxsurv.theory.setting import Setting, ending, settings_of
from jaxsurv.theory.times import CHECK, RULE, Rule

_TWO_SAMPLE = ("logrank", "restricted_mean")


def _both_reach(people: Population, tau: Array) -> Array:
    """Whether both groups are followed to ``tau``: past it, or to a limit that is just there."""
    past = jnp.where(people.grid.time > tau, people.at_risk, 0.0)
    at_limits = people.losses[:, len(people.grid.time) :]
    there = jnp.where(people.limits >= tau * (1 - 4 * jnp.finfo(past.dtype).eps), at_limits, 0.0)
    followed = z_statistics.by_group(people, jnp.concatenate([past, there], axis=1))
    return jnp.all(jnp.any(followed > 0, axis=1))


def _z_law(setting: Setting, rule: Rule, given: dict[str, Any], test: Any, robust: bool) -> Any:
    """z's drift and its standard deviation, which allows for the error in its denominator too."""

    def statistic(people: Population) -> tuple[Array]:
        if test in _TWO_SAMPLE:
            return (getattr(z_statistics, test)(people, **given)[None],)
        estimate, se = z_statistics.coefficient(people, test, given["index"])
        return (((estimate - given["null"]) / (1.0 if robust else se))[None],)

    people = population(
        setting, rule, [given["tau"]] if "tau" in given else getattr(test, "kinks", ())
    )
    (drift,), _, variance = influence(statistic, people)
    drift, spread = drift[0], jnp.sqrt(variance[0, 0])
    drift, spread = (drift / spread, jnp.ones_like(spread)) if robust else (drift, spread)
    if "tau" in given:
        drift = jnp.where(_both_reach(people, given["tau"]), drift, jnp.nan)
    return drift, spread, jnp.sum(people.deaths), (people.unending, people.unaccounted)


def _test_settings(
    test: Any, names: list[str], setting: Setting, **given: Any
) -> tuple[Any, dict[str, Any], str]:
    """The test as ``_z_law`` takes it, its numbers, and its name in words."""
    own = {"logrank": ("rho", "gamma"), "restricted_mean": ("tau", "null")}
    used = own.get(test, ("parameter", "null", "cov"))
    for name in (name for name, value in given.items() if value is not None and name not in used):
        raise InputError(f"{name} does not apply to the test {test!r}.")
    null = number("null", 0.0 if given["null"] is None else given["null"])
    if test not in _TWO_SAMPLE:
        model, parameters = model_and_names(test, names, _TWO_SAMPLE)
        parameter = given["parameter"] or next(iter(names), "")
        one_of("parameter", parameter, parameters)
        words = f"Wald test of {parameter} in the {getattr(model, 'name', 'Cox')} model"
        return model, {"index": parameters.index(parameter), "null": null}, words
    randomised = setting.arm is None and len(setting.truths) > 1
    groups = setting.seen[:, :1]
    if len(setting.truths) > 2 if randomised else is_known(groups) and set(groups.flat) != {0, 1}:
        raise InputError(f"{test!r} needs two truths, or a first covariate that is 0 or 1.")
    if test == "restricted_mean":
        tau = number("tau", given["tau"], positive=True)
        return test, {"tau": tau, "null": null}, "test of restricted means"
    exponents = {
        k: number(k, 0.0 if given[k] is None else given[k], positive=True, zero=True) for k in used
    }
    return test, exponents, "log-rank test"


def _first_end(excess: Callable[[float], float], start: float, what: str) -> float:
    """The earliest end, on a rising ladder, at which ``excess`` reaches 0. NaN is short of it."""
    from scipy.optimize import brentq

    def gap(end: float) -> float:
        return float(np.nan_to_num(excess(end), nan=-1.0))

    while gap(start) >= 0 and start > 1e-30:
        start /= 4
    most = -math.inf
    for step in range(90):
        end = start * (1.25 if step < 30 else 2)
        if (found := gap(end)) >= 0:
            return float(brentq(gap, start, end, rtol=1e-10, xtol=1e-300))
        start, most = end, max(most, found)
    raise InputError(f"No length of follow-up gives {what}: the best is {-most:.3g} short.")


def _at_the_events(setting: Setting, n: Any) -> Setting:
    """An analysis at a number of events is put on the date that is expected to have them."""
    events = getattr(setting.designs[0], "events", None)
    if events is None:
        return setting
    if n is None or not is_known(setting, n):
        raise InputError(
            "An Accrual with events= needs n, and no traced numbers. Give it an end instead: "
            "the result says how many events to expect."
        )
    end = setting.designs[0].end
    setting = setting._replace(designs=tuple(replace(d, events=None) for d in setting.designs))

    def excess(date: float) -> float:
        return float(n * deaths_by_arm(ending(setting, date))[0].sum() - events)

    if end < math.inf and excess(end) <= 0:
        return setting
    return ending(
        setting, _first_end(excess, setting.designs[0].duration or 1.0, f"{events:g} events")
    )


def _check(found: Any, rough: Any, setting: Setting, tau: Any) -> None:
    drift, spread, _, (unending, unaccounted) = found
    require_integrable(unending, unaccounted, setting)
    if np.isnan(drift + spread):
        why = (
            "a group is not followed past tau, nor to a limit at tau"
            if tau is not None
            else "the model has no limit"
        )
        raise InputError(f"The test has no large-sample law here: there are no events, or {why}.")
    if misses_subjects(unaccounted) or not np.allclose(found[:2], rough[:2], 2e-3, 1e-7):
        warn_the_user(f"The power may be wrong: {UNSETTLED}.")


def power(
    truth: Law | Sequence[Law],
    design: Censoring | Sequence[Censoring] | None = None,
    *,
    n: Any = None,
    power: Any = None,
    alpha: Any = 0.05,
    sides: int = 2,
    direction: str | None = None,
    test: str | Family = "logrank",
    rho: Any = None,
    gamma: Any = None,
    tau: Any = None,
    parameter: str | None = None,
    null: Any = None,
    cov: str | None = None,
    ratio: Sequence[Any] | None = None,
    x: Any = None,
    shares: Any = None,
    beta: Any = None,
    model_x: Any = None,
    arm: Any = None,
) -> Power:
    """Give ``n`` to get the power, ``power`` to get n, or both to get the end of follow-up.

    Under ``jax.grad`` or ``jit`` the first two are pure functions of the numbers in the arguments,
    and n is not rounded up. There it warns only of a NaN, a coarse grid or a harmful guess.

    Args:
        truth, design: Usually ``[control, treated]`` and an ``Accrual``.
        n: The subjects in all arms together.
        power: The chance of rejecting that is wanted.
        alpha, sides: The test's level, and whether it has 2 sides or 1.
        direction: What a one-sided test is to show: "longer" or "shorter" life, in arm 1 or as the
            covariate rises, than ``null`` allows. Or that the parameter, or the difference in
            restricted means, is "greater" or "less" than ``null``. Without it, the log-rank test
            and restricted means are for longer life. A Wald test then faces the true effect, and
            warns if that is towards shorter life.
        test: "logrank", with the weights ``rho`` and ``gamma``; "restricted_mean", up to ``tau``;
            or "cox" or a family, for the Wald test of ``parameter``, by default the first
            covariate's, with the ``cov`` "model" (the default) or "sandwich".
        null: The difference in restricted means, or the parameter's value, that is tested.
        ratio, x, shares, beta, model_x, arm: As for ``asymptotics``.

    >>> import jaxsurv as js
    >>> truths = [js.Exponential(0.058), js.PiecewiseExponential([0.058, 0.035], breaks=[4])]
    >>> design = js.Accrual(duration=30, end=40, dropout=js.Exponential(0.004))
    >>> plan = js.power(truths, design, n=500)
    >>> round(plan.power, 2), round(plan.events)
    (0.86, 322)
    """
    if n is None and power is None:
        raise InputError("Give n to get the power, power to get n, or both to get the follow-up.")
    n, alpha = None if n is None else number("n", n, positive=True), number("alpha", alpha)
    power = None if power is None else number("power", power)
    if is_known(alpha, power) and not 0 < alpha < (1 if power is None else power * (power < 1)):
        raise InputError("alpha and power must lie between 0 and 1, with power the larger.")
    one_of("number of sides", sides, [1, 2])
    one_of("covariance", cov or "model", ["model", "sandwich"])
    setting, other, names = settings_of(truth, design, x, shares, beta, model_x, arm, ratio)
    options = {"rho": rho, "gamma": gamma, "tau": tau, "parameter": parameter, "null": null}
    test, given, words = _test_settings(test, names, setting, **options, cov=cov)
    if model_x is not None and test in _TWO_SAMPLE and setting.arm is None and setting.truths[1:]:
        warn_the_user(f"The {words} compares the arms alone, so model_x is not used.", UserWarning)
    side = side_of(direction, sides, test, names, given.get("index"))
    if direction is not None:
        words += (
            f" (for {direction} life)" if direction in ("longer", "shorter") else f" ({direction})"
        )

    def settled(setting: Setting, rule: Rule = RULE) -> tuple[Any, Setting]:
        def attempt(setting: Setting) -> tuple[Any, Any]:
            found = computed(_z_law, setting, rule, given, test=test, robust=cov == "sandwich")
            _, unaccounted = found[-1]
            return found, unaccounted

        return until_settled(attempt, setting)

    setting = _at_the_events(setting, n if power is None else None)
    if n is not None and power is not None:
        if not is_known(setting, given, n, power, alpha):
            raise InputError("The follow-up cannot be solved for under jax.grad or jit.")

        def excess(end: float) -> float:
            drift, spread, *_ = settled(ending(setting, end))[0]
            return float(ZLaw(oriented(drift, side), spread, alpha, sides).power(n) - power)

        start = (getattr(setting.designs[0], "duration", 0) or 1e-2) / 2
        setting = ending(setting, _first_end(excess, start, f"that power with n = {n:g}"))
    found, setting = settled(setting)
    law = ZLaw(oriented(found[0], side), found[1], alpha, sides)
    if is_known(found):
        other = other._replace(designs=setting.designs).with_added_panels(setting.added_panels())
        _check(found, settled(other, CHECK)[0], setting, tau)
        law = law._replace(drift=float(law.drift), spread=float(law.spread))
    else:
        unending, unaccounted = found[3]
        warn_if_traced_badly(unending, unaccounted, found[0] + found[1])
    if sides == 1 and side is None:
        warn_of_a_harmful_guess(found[0], test, names, given["index"])
    n = law.subjects(power) if n is None else n
    return Power._of(law, n, found[2], words, setting)
