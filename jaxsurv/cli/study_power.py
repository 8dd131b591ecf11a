"""The power of the tests in a study file, without simulating."""

import math
import warnings
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

import jaxsurv as js
from jaxsurv.cli.study_estimators import all_words, study_estimator
from jaxsurv.cli.study_keys import Labels, within
from jaxsurv.cli.study_looks import Timing, bounds_at, needs_a_plan, planned_columns, timing_of
from jaxsurv.cli.study_plan import Cell, Study
from jaxsurv.cli.study_populations import design_of
from jaxsurv.errors import InputError
from jaxsurv.populations.censoring import Censoring
from jaxsurv.theory.covariate_rules import CovariateLaw
from jaxsurv.theory.plan import Power

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FRAILTY = " frailty"  # The space keeps it apart from the names of the file's own covariates.


class Plan(NamedTuple):
    """The power of one estimator's test in one cell."""

    labels: Labels  # the cell's, and the estimator
    power: Power


def covers(word: str) -> bool:
    """Whether the power of that estimator's test can be computed."""
    return study_estimator(word).power_arguments is not None


def _true_covariates(study: Study, cell: Cell) -> tuple[dict[str, CovariateLaw], list[float]]:
    """The distribution of each covariate in the truth, and its effect."""
    from scipy import stats

    laws = {}
    for covariate in study.covariates:
        settings = covariate.settings
        if covariate.is_binary():
            laws[covariate.name] = stats.bernoulli(settings["p"])
        else:
            laws[covariate.name] = stats.norm(settings["mean"], settings["sd"])
    effects = list(cell.effects)
    if cell.frailty:  # Its logarithm is one more covariate.
        laws[_FRAILTY] = stats.loggamma(1 / cell.frailty, loc=math.log(cell.frailty))
        effects.append(1.0)
    return laws, effects


def _power_of(
    word: str,
    study: Study,
    cell: Cell,
    design: Censoring | None,
    n: int | None,
    power: float | None,
) -> Power:
    estimator = study_estimator(word)
    assert estimator.power_arguments is not None
    laws, effects = _true_covariates(study, cell)
    # A regression must not see the frailty. A two-sample test sees only the groups in any case.
    hides_frailty = estimator.is_regression and _FRAILTY in laws
    plan_with = partial(
        js.power,
        cell.truth,
        design,
        alpha=study.tests.alpha,
        ratio=study.randomisation.get("ratio") if study.randomisation else None,
        x=laws or None,
        beta=effects or None,
        model_x=[covariate.name for covariate in study.covariates] if hides_frailty else None,
        **estimator.power_arguments(study.tests),
    )
    looks = study.looks
    if looks is None or not estimator.takes_looks:
        return plan_with(n=n, power=power)
    plan_with = partial(plan_with, looks={looks.kind: looks.values}, spending=looks.spending)
    futility = looks.futility
    if looks.spends_beta():
        # The file has its own power for these bounds, which need not be the one that is asked for.
        fractions = np.array(looks.values)
        if looks.kind != "fractions":
            without_futility = plan_with(n=n, power=power).boundaries
            assert without_futility is not None
            fractions = np.asarray(without_futility.fractions)
        futility = bounds_at(fractions, looks, study.tests).futility.tolist()
    return plan_with(n=n, power=power, futility=futility, binding=looks.binding)


def timing_in(study: Study, cell: Cell) -> Timing:
    """When a cell's simulated trials look, and the information that they plan for."""
    plan = None
    if needs_a_plan(study, cell.design):
        word = next(word for word in study.estimators if study_estimator(word).takes_looks)
        with within(f"the plan of the [looks] for {cell.labels}"):
            plan = _power_of(word, study, cell, cell.design, cell.n, power=None)
    return timing_of(study, cell.design, plan)


def plans(study: Study, power: float | None, solve: str) -> list[Plan]:
    """A plan for each cell, and each estimator that is covered.

    If a ``power`` is wanted, ``solve`` says what is found for it: "n" or "end".
    """
    words = [word for word in study.estimators if covers(word)]
    if study.visits is not None:
        raise InputError("Power is not computed for visits. Use jaxsurv simulate.")
    if not words or not study.names():
        covered = ", ".join(filter(covers, all_words()))
        raise InputError(f"Power needs arms or a covariate, and an estimator among: {covered}.")
    unknown = None if power is None else solve

    # Cells that differ only in what is being solved for have the same answer.
    distinct_cells: dict[tuple[object, ...], tuple[Labels, Cell]] = {}
    for cell in study.cells:
        labels = {name: value for name, value in cell.labels.items() if name != unknown}
        distinct_cells.setdefault(tuple(labels.values()), (labels, cell))

    computed, refusals = [], []
    for labels, cell in distinct_cells.values():
        design = design_of(cell, study.covariates)
        n = None if unknown == "n" else cell.n
        for word in words:
            try:
                result = _power_of(word, study, cell, design, n, power)
            except InputError as error:  # such as a cell with no effect
                warnings.warn(f"Left out {word} for {labels}: {error}", stacklevel=1)
                refusals.append(error)
            else:
                computed.append(Plan(labels | {"estimator": word}, result))
    if not computed:
        raise refusals[-1]
    return computed


def _varying_labels(plans: list[Plan]) -> list[str]:
    return [name for name in plans[0].labels if len({plan.labels[name] for plan in plans}) > 1]


def as_table(plans: list[Plan]) -> pd.DataFrame:
    """A row for each plan, with the labels that vary."""
    results = {
        name: [getattr(plan.power, name) for plan in plans]
        for name in ("n", "end", "events", "power")
    }
    shown = [name for name in _varying_labels(plans) if name not in (*results, "estimator")]
    labels = pd.DataFrame([plan.labels for plan in plans])
    of_looks = pd.DataFrame([planned_columns(plan.power) for plan in plans])
    return labels[[*shown, "estimator"]].assign(**results).join(of_looks)


def draw(plans: list[Plan]) -> "Axes":
    """The power curves, on one pair of axes. They run over n, so that needs no label."""
    from jaxsurv.plots.words import setting

    shown = [name for name in _varying_labels(plans) if name != "n"]
    ax = None
    for labels, power in plans:
        ax = js.plots.power_curve(power, setting({name: labels[name] for name in shown}), ax=ax)
    assert ax is not None
    return ax
