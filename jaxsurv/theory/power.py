"""A test's power, or the subjects or the follow-up that it needs, from its large-sample law."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.parametric.family import Family
from jaxsurv.errors import InputError, one_of
from jaxsurv.populations.censoring import Censoring
from jaxsurv.populations.law import Law
from jaxsurv.populations.settings import is_known, number
from jaxsurv.theory import z_statistics
from jaxsurv.theory.asymptotics import model_and_names
from jaxsurv.theory.computing import UNSETTLED, computed, require_integrable, warn_that
from jaxsurv.theory.plan import Power, ZLaw, deaths_by_arm
from jaxsurv.theory.population import Population, influence, population
from jaxsurv.theory.setting import Setting, ending, settings_of
from jaxsurv.theory.times import CHECK, RULE, Rule

_TWO_SAMPLE = ("logrank", "restricted_mean")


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
    if "tau" in given:  # a difference in means needs both groups followed that long
        followed = jnp.where(people.grid.time > given["tau"], people.at_risk, 0.0)
        drift = jnp.where(
            jnp.all(jnp.any(z_statistics.by_group(people, followed) > 0, 1)), drift, jnp.nan
        )
    drift = drift if test in _TWO_SAMPLE else jnp.abs(drift)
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
        return float(n * computed(deaths_by_arm, ending(setting, date)).sum() - events)

    if end < math.inf and excess(end) <= 0:
        return setting
    return ending(
        setting, _first_end(excess, setting.designs[0].duration or 1.0, f"{events:g} events")
    )


def _check(found: Any, rough: Any, setting: Setting, tau: Any) -> None:
    require_integrable(found[3][0], found[3][1], setting)
    if np.isnan(found[0] + found[1]):
        why = "a group is not followed past tau" if tau is not None else "the model has no limit"
        raise InputError(f"The test has no large-sample law here: there are no events, or {why}.")
    if abs(found[3][1]) > 1e-6 or not np.allclose(found[:2], rough[:2], 2e-3, 1e-7):
        warn_that(f"The power may be wrong: {UNSETTLED}.")


def power(
    truth: Law | Sequence[Law],
    design: Censoring | Sequence[Censoring] | None = None,
    *,
    n: Any = None,
    power: Any = None,
    alpha: Any = 0.05,
    sides: int = 2,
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
    n is not rounded up, and nothing is checked.

    Args:
        truth, design: Usually ``[control, treated]`` and an ``Accrual``.
        n: The subjects in all arms together.
        alpha, sides: A one-sided test is for longer life in arm 1 or, if it is Wald's, is in the
            direction of the effect.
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
    law_in = partial(computed, _z_law, test=test, robust=cov == "sandwich")

    setting = _at_the_events(setting, n if power is None else None)
    if n is not None and power is not None:
        if not is_known(setting, given, n, power, alpha):
            raise InputError("The follow-up cannot be solved for under jax.grad or jit.")

        def excess(end: float) -> float:
            drift, spread, *_ = law_in(ending(setting, end), RULE, given)
            return float(ZLaw(drift, spread, alpha, sides).power(n) - power)

        start = (getattr(setting.designs[0], "duration", 0) or 1e-2) / 2
        setting = ending(setting, _first_end(excess, start, f"that power with n = {n:g}"))
    found = law_in(setting, RULE, given)
    law = ZLaw(*found[:2], alpha, sides)  # type: ignore[call-arg]
    if is_known(found):
        _check(found, law_in(other._replace(designs=setting.designs), CHECK, given), setting, tau)
        law = law._replace(drift=float(law.drift), spread=float(law.spread))
    n = law.subjects(power) if n is None else n
    return Power._of(law, n, found[2], words, setting)
