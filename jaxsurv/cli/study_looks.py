"""The table [looks] of a study file: reading it, planning the looks, and one replicate's course.

The looks are those of the log-rank test. Every other estimator sees the data of the last look, as
though the trial had not been stopped.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import jaxsurv as js
from jaxsurv.cli.study_keys import checked_table
from jaxsurv.cli.study_plan import Looks, Study, Tests
from jaxsurv.core.options import Scalar
from jaxsurv.errors import InputError
from jaxsurv.populations.censoring import Censoring
from jaxsurv.populations.subjects import Subjects
from jaxsurv.simulation.results import Results
from jaxsurv.theory.looks import KINDS, require_same_end, schedule_of
from jaxsurv.theory.plan import Power
from jaxsurv.theory.stopping import Boundaries

_RULE_KEYS = ("spending", "futility", "binding", "power")
# What is reported of each look, and the means that are reported of the look at which a trial stops.
_BY_LOOK = ("date", "enrolled", "events", "reject", "futile")
_AT_THE_STOP = {"expected_n": "enrolled", "expected_events": "events", "expected_end": "date"}


def read_looks(entry: object, tests: Tests) -> Looks:
    """The table, checked. Its level and its sides are those under [tests]."""
    table = checked_table(entry, [*KINDS, *_RULE_KEYS])
    schedule = schedule_of({key: table[key] for key in KINDS if key in table})
    looks = Looks(
        schedule.kind,
        schedule.values.tolist(),
        **{key: table[key] for key in _RULE_KEYS if key in table},
    )
    if looks.power is not None and not looks.spends_beta():
        raise InputError("power is used only if futility is the name of a spending function.")
    if looks.kind != "dates":  # The information at given dates is not known until it is planned.
        bounds_at(schedule.values / schedule.values[-1], looks, tests)
    return looks


def ending_with(looks: Looks, design: Censoring | None) -> Censoring:
    """The design, with the last look as its analysis."""
    if not isinstance(design, js.Accrual):
        raise InputError('they need a calendar. Give design = "accrual" under [design].')
    require_same_end(schedule_of({looks.kind: looks.values}), design)
    if looks.kind == "events":
        return replace(design, events=looks.values[-1])
    if looks.kind == "dates":
        return replace(design, end=looks.values[-1])
    if design.events is None and design.end == math.inf:
        raise InputError("fractions need the final analysis. Give end or events under [design].")
    return design


def bounds_at(
    fractions: np.ndarray | Array, looks: Looks, tests: Tests, drift: Scalar | None = None
) -> Boundaries:
    """The file's bounds at those fractions of the information."""
    return js.boundaries(
        fractions,
        tests.alpha,
        looks.spending,
        sides=int(tests.sides),
        futility=looks.futility,
        binding=looks.binding,
        power=looks.power,
        drift=drift,
    )


def _counts_events(tests: Tests) -> bool:
    """Whether the test is the plain log-rank, whose information is taken to be its events."""
    return not tests.rho and not tests.gamma


class Timing(NamedTuple):
    """What a cell's replicates need to know of its plan. Its text is a part of the cell's seed."""

    interims: tuple[Scalar, ...]  # the dates of the looks before the last, or else their events
    information: Scalar  # that is planned for the last look
    drift: Scalar | None  # for which beta is spent, if it is


def needs_a_plan(study: Study, design: Censoring | None) -> bool:
    """Whether the timing of the looks has to come from ``js.power``."""
    assert study.looks is not None
    has_events = isinstance(design, js.Accrual) and design.events is not None
    return study.looks.kind == "dates" or not has_events or not _counts_events(study.tests)


def timing_of(study: Study, design: Censoring | None, plan: Power | None) -> Timing:
    """A cell's timing, from its plan if it ``needs_a_plan``."""
    looks = study.looks
    assert looks is not None
    if plan is None:
        assert isinstance(design, js.Accrual)
        assert design.events is not None
        information = float(design.events)
        fractions = np.array(looks.values) / looks.values[-1]
        events = fractions * information
    else:
        assert plan._looks is not None
        fractions, events = plan._looks.bounds.fractions, plan.n * plan._looks.share_dying
        information = float(plan.n * plan._looks.information[-1] / fractions[-1])
    interims = np.round(events) if looks.kind == "fractions" else looks.values
    drift = bounds_at(fractions, looks, study.tests).drift
    # Integrals are rounded, so that the cell has the same name on every machine.
    return Timing(
        interims=tuple(map(float, interims[:-1])),
        information=float(f"{information:.6g}"),
        drift=None if drift is None else float(f"{drift:.6g}"),
    )


def monitored(final: Subjects, groups: Array, study: Study, timing: Timing) -> dict[str, Array]:
    """One replicate's log-rank test at every look, with bounds from its own information."""
    looks, tests = study.looks, study.tests
    assert looks is not None
    if looks.kind == "dates":
        seen = [*(final.look(date) for date in timing.interims), final]
    else:
        seen = [*(final.look(events=events) for events in timing.interims), final]
    by_look = [
        js.core.logrank(s.time, s.event, groups, rho=tests.rho, gamma=tests.gamma) for s in seen
    ]
    progress = {
        "date": jnp.stack([s.date for s in seen]),
        "enrolled": jnp.stack([jnp.sum(s.enrolled) for s in seen]),
        "events": jnp.stack([jnp.sum(s.event) for s in seen]),
    }
    variances = jnp.stack([test.variance[1, 1] for test in by_look])
    # A look at which the groups cannot be compared yet has no information, and is passed over.
    information = (
        jnp.where(variances == 0, 0, progress["events"]) if _counts_events(tests) else variances
    )
    bounds = bounds_at(information / timing.information, looks, tests, timing.drift)
    sign = 1 if tests.direction == "shorter" else -1
    stop = bounds.decide([sign * test.z for test in by_look])
    at_the_stop = {name: progress[source][stop.look] for name, source in _AT_THE_STOP.items()}
    # A summary finds the power from a p-value, for which "accept" stands: it is 0 or 1.
    outcome = {"accept": ~stop.reject, "reject": stop.reject_at, "futile": stop.futile_at}
    return {name: jnp.asarray(values) for name, values in outcome.items()} | progress | at_the_stop


def _column(name: str, look: int) -> str:
    return f"{name}_{look}"


def simulated_columns(word: str, study: Study, results: Results) -> pd.DataFrame:
    """The means of what ``monitored`` gave for that estimator, with a row for each cell."""
    assert study.looks is not None
    outputs = {name: name for name in _AT_THE_STOP}
    for look in range(len(study.looks.values)):
        outputs |= {_column(name, look): f"{name}[{look}]" for name in _BY_LOOK}
    means = results.means()
    return pd.DataFrame(
        {
            column: means["mean"][means["output"] == f"{word}.{output}"].to_numpy()
            for column, output in outputs.items()
        }
    )


def planned_columns(plan: Power) -> dict[str, float]:
    """The same columns for a plan. It has none if it has no looks."""
    table = plan.looks
    if table is None:
        return {}
    columns = dict(zip(_AT_THE_STOP, plan.expected, strict=True))
    for look in table.index:
        columns |= {_column(name, look): table[name][look] for name in _BY_LOOK}
    return columns


def for_the_screen(table: pd.DataFrame, labels: list[str], study: Study) -> str:
    """Those columns of a table as text: a line for each look, and one for the mean at the stop."""
    assert study.looks is not None
    lines = []
    for _, row in table.dropna(subset=[_column("date", 0)]).iterrows():
        # A label that has the name of a look's column, as a design's events do, gets a prefix.
        cell = {f"planned_{name}" if name in _BY_LOOK else name: row[name] for name in labels}
        by_look = [
            {name: row[_column(name, look)] for name in _BY_LOOK}
            for look in range(len(study.looks.values))
        ]
        lines += [cell | {"look": look} | values for look, values in enumerate(by_look)]
        at_the_stop = {source: row[name] for name, source in _AT_THE_STOP.items()}
        totals = {name: sum(values[name] for values in by_look) for name in ("reject", "futile")}
        lines.append(cell | {"look": "stop"} | at_the_stop | totals)
    if not lines:
        return "The log-rank test has no results at its looks."
    text = pd.DataFrame(lines).to_string(index=False, float_format="{:.4g}".format)
    others = " Other estimators see the last look alone." if len(study.estimators) > 1 else ""
    return f"The log-rank test at each look, and on average when it stops.{others}\n{text}"
