"""The events that a study expects by a date, and the date on which it should end."""

import math
from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.options import Scalar, is_known
from jaxsurv.errors import InputError
from jaxsurv.populations.accrual import Accrual
from jaxsurv.theory.computing import computed
from jaxsurv.theory.population import population_of
from jaxsurv.theory.refinement import until_settled
from jaxsurv.theory.setting import Setting, ending
from jaxsurv.theory.times import RULE

# The factors by which a search lengthens the study. Power may rise and then fall again, as when an
# effect wanes, so the first steps are short.
_LADDER = [1.25] * 30 + [2.0] * 60
_SHORTEST_STUDY = 1e-30
_SHORT_STUDY = 0.005  # where a search starts, if the design has no period of entry


def _deaths_by_arm(setting: Setting) -> tuple[Array, Array]:
    population = population_of(setting, RULE)
    deaths = population.data.deaths.reshape(len(setting.truths), -1)
    return jnp.sum(deaths, axis=1), population.missed.unaccounted


def deaths_by_arm(setting: Setting) -> tuple[Array, Array]:
    """Each arm's events as a share of all the subjects, and the share that the grid missed."""

    def attempt(setting: Setting) -> tuple[tuple[Array, Array], Array]:
        deaths, unaccounted = computed(_deaths_by_arm, setting)
        return (deaths, unaccounted), unaccounted

    deaths_and_unaccounted, _ = until_settled(attempt, setting)
    return deaths_and_unaccounted


def _share_entered(setting: Setting, date: Array) -> Array:
    by_arm = [
        design.entered(date) if isinstance(design, Accrual) else 1.0 for design in setting.designs
    ]
    return jnp.sum(setting.weights() * jnp.stack(by_arm)[:, None])


def share_entered(setting: Setting, date: float) -> float:
    """The share of the subjects who have entered by a date. Only an ``Accrual`` takes time."""
    return float(computed(_share_entered, setting, date))


def short_study(setting: Setting) -> float:
    """An end of follow-up that is likely to be too early, from which to start a search."""
    design = setting.designs[0]
    period_of_entry = float(design.duration) if isinstance(design, Accrual) else 0.0
    return period_of_entry / 2 if period_of_entry > 0 else _SHORT_STUDY


def earliest_end(excess: Callable[[float], float], start: float, goal: str) -> float:
    """The first end of follow-up that reaches a goal.

    Args:
        excess: By how much a study with that end passes the goal. NaN counts as falling short.
        start: A guess at an end that is too early. It is shortened until it is.
        goal: The goal in words, for the error if no end reaches it.
    """
    from scipy.optimize import brentq

    def finite_excess(end: float) -> float:
        return float(np.nan_to_num(excess(end), nan=-1.0))

    too_early = start
    while finite_excess(too_early) >= 0 and too_early > _SHORTEST_STUDY:
        too_early /= 4
    best = -math.inf
    for factor in _LADDER:
        end = too_early * factor
        excess_there = finite_excess(end)
        if excess_there >= 0:
            # Times may be in any unit, so only the relative tolerance is to count.
            return float(brentq(finite_excess, too_early, end, rtol=1e-10, xtol=1e-300))
        too_early = end
        best = max(best, excess_there)
    raise InputError(f"No length of follow-up gives {goal}: the best is {-best:.3g} short.")


def ending_at_the_events(setting: Setting, n: Scalar | None) -> Setting:
    """Put an analysis at a number of events on the date that is expected to have them.

    A design that has no ``events`` is left as it is.
    """
    accrual = setting.designs[0]
    if not isinstance(accrual, Accrual) or accrual.events is None:
        return setting
    if n is None or not is_known(setting, n):
        raise InputError(
            "An Accrual with events= needs n, and no traced numbers. Give it an end instead: "
            "the result says how many events to expect."
        )
    by_date = [replace(d, events=None) for d in setting.designs if isinstance(d, Accrual)]
    if len(by_date) < len(setting.designs):
        raise InputError("If one arm's design is an Accrual with events=, all must be Accruals.")
    setting = setting._replace(designs=tuple(by_date))
    events, latest = float(accrual.events), float(accrual.end)

    def excess(date: float) -> float:
        deaths, _ = deaths_by_arm(ending(setting, date))
        return float(n * deaths.sum() - events)

    if latest < math.inf and excess(latest) <= 0:  # the design's own end comes first
        return setting
    start = float(accrual.duration) or 1.0
    return ending(setting, earliest_end(excess, start, f"{events:g} events"))
