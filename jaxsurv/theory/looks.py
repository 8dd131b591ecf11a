"""A plan's interim looks: when they come, and the chance that the trial stops at each.

At each look z has the drift and the spread that ``power`` finds for a study that ends on that date.
Two looks have the correlation sqrt(I_j/I_k), where I is the test's information.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxsurv.core.options import Scalar, known_number, whole_number
from jaxsurv.core.sequential import stopping_chances
from jaxsurv.errors import InputError, one_of
from jaxsurv.populations.accrual import Accrual
from jaxsurv.populations.settings import is_list, listed
from jaxsurv.theory.boundaries import Futility, boundaries, require_rising
from jaxsurv.theory.follow_up import earliest_end, ending_at_the_events, share_entered, short_study
from jaxsurv.theory.setting import Setting, ending
from jaxsurv.theory.spending import Spending
from jaxsurv.theory.stopping import Boundaries

# What users may give as ``looks``.
GivenLooks: TypeAlias = int | ArrayLike | Mapping[str, Sequence[float]] | Boundaries

NO_DRIFT = 1e-9  # A smaller one is the quadrature's error, and not an effect.
KINDS = ("fractions", "events", "dates")
_DEFAULT_LEVEL = (0.05, 2)  # the alpha and the sides of ``power``


class Schedule(NamedTuple):
    """When the looks come. The last of them is the final analysis."""

    kind: str  # "fractions", "events" or "dates"
    values: np.ndarray


def schedule_of(looks: GivenLooks) -> Schedule:
    """The user's looks, checked."""
    values: object = looks
    kind = "fractions"
    if isinstance(looks, Boundaries):
        values = looks.fractions
    elif isinstance(looks, Mapping):
        if len(looks) != 1:
            raise InputError('looks must have one of the keys "fractions", "events" and "dates".')
        ((kind, values),) = looks.items()
        one_of("key of looks", kind, KINDS)
    elif not is_list(looks):
        count = whole_number("looks", looks)
        values = np.arange(1, count + 1) / count
    name = f"The looks' {kind}"
    checked = np.array([known_number(name, value) for value in listed(name, values)])
    require_rising(name, checked)
    if kind == "events":
        for events in checked:
            whole_number(name, events)
    if kind == "fractions" and not math.isclose(checked[-1], 1, rel_tol=1e-6):
        raise InputError(
            f"{name} must end with 1, for the final analysis, not {checked[-1]:g}. Write "
            'looks={"events": [...]} or looks={"dates": [...]} if that is what they are.'
        )
    return Schedule(kind, checked)


def require_same_end(schedule: Schedule, design: object) -> None:
    """Raise if the design and the looks both give the final analysis, and disagree."""
    if not isinstance(design, Accrual) or schedule.kind == "fractions":
        return
    key, own = ("events", design.events) if schedule.kind == "events" else ("end", design.end)
    if own not in (None, math.inf, schedule.values[-1]):
        raise InputError(
            f"The looks' {schedule.kind} must end with the final analysis. They end with "
            f"{schedule.values[-1]:g}, but the design has {key} = {own:g}."
        )


class Monitoring(NamedTuple):
    """The arguments of ``power`` that say when a trial looks, and by what rule it stops."""

    schedule: Schedule
    alpha: Scalar
    sides: int
    bounds_at: Callable[[np.ndarray], Boundaries]  # from the fractions of the information


def monitoring_of(
    looks: GivenLooks | None,
    alpha: Scalar,
    sides: int,
    power: Scalar | None,
    spending: Spending | None,
    futility: Futility,
    binding: bool,
) -> Monitoring | None:
    """Check those arguments together. A trial with one analysis has no monitoring."""
    has_rule = spending is not None or futility is not None or binding
    if looks is None:
        if has_rule:
            raise InputError("spending, futility and binding are for a trial with looks=.")
        return None
    schedule = schedule_of(looks)
    if isinstance(looks, Boundaries):
        if has_rule or (alpha, sides) not in (_DEFAULT_LEVEL, (looks.alpha, looks.sides)):
            raise InputError(
                "These looks are boundaries, which have their own alpha, sides, spending, futility "
                "and binding. Give those to js.boundaries alone."
            )
        return Monitoring(schedule, looks.alpha, looks.sides, lambda _: looks)
    spends_beta = isinstance(futility, str) or callable(futility)
    if spends_beta and power is None:
        raise InputError(
            "A spending function for futility needs the power that was planned for. With n given, "
            "write looks=js.boundaries(fractions, futility=..., power=...)."
        )

    def bounds_at(fractions: np.ndarray) -> Boundaries:
        rule = "obrien_fleming" if spending is None else spending
        planned_power = power if spends_beta else None
        return boundaries(
            fractions,
            alpha,
            rule,
            sides=sides,
            futility=futility,
            binding=binding,
            power=planned_power,
        )

    return Monitoring(schedule, alpha, sides, bounds_at)


class Analysis(NamedTuple):
    """A test on one date. All but the spread are for one subject."""

    drift: float
    spread: float
    information: float
    share_dying: float


# Gives the analysis at the end of a setting. With True it also checks that the answer is sound.
Analyse: TypeAlias = Callable[[Setting, bool], Analysis]


class SequentialLaw(NamedTuple):
    """The law of z at all the looks. Pickled results hold these fields by name."""

    bounds: Boundaries
    date: np.ndarray
    share_entered: np.ndarray
    drift: np.ndarray
    spread: np.ndarray
    information: np.ndarray
    share_dying: np.ndarray

    def chances(self, n: float) -> tuple[np.ndarray, np.ndarray]:
        """With n subjects, the chances of stopping at each look to reject, and for futility."""
        upper = np.asarray(self.bounds.efficacy)
        lower = -upper if self.bounds.sides == 2 else np.append(self.bounds.futility, -np.inf)
        mean = math.sqrt(n) * self.drift
        below, above = stopping_chances(
            np.asarray(self.bounds.fractions),
            (lower - mean) / self.spread,
            (upper - mean) / self.spread,
        )
        if self.bounds.sides == 2:
            return above + below, np.zeros_like(below)
        return above, below

    def power(self, n: float) -> float:
        """The chance of rejecting at any look."""
        rejects, _ = self.chances(n)
        return min(float(np.sum(rejects)), 1.0)

    def ends(self, n: float) -> np.ndarray:
        """The chance that each look is the trial's last."""
        rejects, is_futile = self.chances(n)
        early = (rejects + is_futile)[:-1]
        return np.append(early, max(1 - np.sum(early), 0.0))

    def subjects(self, power: float) -> int:
        """The least n that has that power."""
        from scipy.optimize import brentq

        largest = np.max(np.abs(self.drift) if self.bounds.sides == 2 else self.drift)
        if largest < NO_DRIFT:
            raise InputError("No n gives that power: there is no effect in the test's direction.")
        # The search is over the mean of z at its best look. Power may fall again as n grows, if a
        # late effect is hidden by early harm, so the steps are short.
        too_few = 0.0
        for mean in np.geomspace(0.5, 200, 40):
            n = (mean / largest) ** 2
            if self.power(n) >= power:
                exact = brentq(lambda n: self.power(n) - power, too_few, n, rtol=1e-12)
                return math.ceil(round(exact, 7))
            too_few = n
        raise InputError("No n gives that power: too many trials stop for futility.")


def _end_of(setting: Setting) -> float:
    limits = {float(limit) for design in setting.designs for limit in design.cohorts().limits}
    if len(limits) > 1:
        raise InputError("looks need one end of follow-up for everyone. Use js.Accrual.")
    return limits.pop()


def _date_of(
    amount: Callable[[Analysis], float], value: float, goal: str, setting: Setting, analyse: Analyse
) -> float:
    """The date on which some ``amount`` reaches the value."""

    def excess(date: float) -> float:
        return amount(analyse(ending(setting, date), False)) - value

    end = _end_of(setting)
    date = earliest_end(excess, end / 2 if end < math.inf else short_study(setting), goal)
    if not abs(excess(date)) < 1e-4 * value:
        raise InputError(f"No date gives {goal}: the test has more as soon as it can be made.")
    return date


def _dates_of(
    schedule: Schedule, setting: Setting, analyse: Analyse, n: Scalar | None
) -> list[float]:
    """The looks' dates. The design's own end cuts the last one short."""
    end = _end_of(setting)
    if schedule.kind == "fractions":
        in_all = analyse(setting, False).information
        if not in_all > 0:
            return [end] * len(schedule.values)  # The caller's check of the test will say why.
        interims = [
            _date_of(
                lambda look: look.information / in_all, f, f"the fraction {f:g}", setting, analyse
            )
            for f in schedule.values[:-1]
        ]
        return [*interims, end]
    dates = schedule.values.tolist()
    if schedule.kind == "events":
        assert n is not None

        def events_at(look: Analysis) -> float:
            return float(n) * look.share_dying

        most = events_at(analyse(setting, False)) if end < math.inf else math.inf
        dates = [
            end
            if events >= most
            else _date_of(events_at, events, f"{events:g} events", setting, analyse)
            for events in dates
        ]
    if any(date >= end for date in dates[:-1]):
        raise InputError(f"The design ends at {end:.4g}, before the last of the interim looks.")
    return [*dates[:-1], min(dates[-1], end)]


def _law_at(
    monitoring: Monitoring,
    setting: Setting,
    analyse: Analyse,
    side: int | None,
    n: Scalar | None,
    checked: bool,
) -> SequentialLaw:
    schedule = monitoring.schedule
    dates = _dates_of(schedule, setting, analyse, n)
    by_look = [analyse(ending(setting, date), checked) for date in dates]
    drift, spread, information, share_dying = np.array(by_look).T
    # A test that was given no side faces the true effect as it stands at the end.
    drift = drift * (math.copysign(1, drift[-1]) if side is None else side)
    fractions = schedule.values
    if schedule.kind != "fractions":
        fractions = information / information[-1]
        require_rising("The test's information", fractions)
    if schedule.kind == "events":  # The design's end may have cut the trial short of its plan.
        assert n is not None
        fractions = fractions * round(float(n * share_dying[-1] / schedule.values[-1]), 8)
    entered = np.array([share_entered(setting, date) for date in dates])
    bounds = monitoring.bounds_at(fractions)
    return SequentialLaw(bounds, np.array(dates), entered, drift, spread, information, share_dying)


def sequential_law(
    monitoring: Monitoring,
    setting: Setting,
    analyse: Analyse,
    side: int | None,
    n: Scalar | None,
    power: Scalar | None,
) -> SequentialLaw:
    """The law of a study's looks. If n and the power are both given, its end is solved for."""
    kind = monitoring.schedule.kind
    solves_for_end = n is not None and power is not None
    if (kind == "events" and power is not None) or (kind == "dates" and solves_for_end):
        raise InputError(
            f"Looks at given {kind} fix the end of the trial, so they need "
            f"{'n' if kind == 'events' else 'n or power'} alone. Give them as fractions instead."
        )
    require_same_end(monitoring.schedule, setting.designs[0])
    setting = ending_at_the_events(setting, n if power is None else None)
    if n is not None and power is not None:

        def excess(end: float) -> float:
            study = ending(setting, end)
            if not analyse(study, False).information > 0:
                return math.nan
            return _law_at(monitoring, study, analyse, side, n, checked=False).power(
                float(n)
            ) - float(power)

        goal = f"that power with n = {n:g}"
        setting = ending(setting, earliest_end(excess, short_study(setting), goal))
    return _law_at(monitoring, setting, analyse, side, n, checked=True)
