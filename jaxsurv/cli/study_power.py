"""The power of the tests in a study file, without simulating."""

import math
import warnings
from typing import Any

import pandas as pd

import jaxsurv as js
from jaxsurv.cli.study_file import Study, StudyCell, family_of
from jaxsurv.cli.study_run import design_of
from jaxsurv.core.parametric.family import BUILT_IN
from jaxsurv.errors import InputError

COVERED = ["logrank", "restricted_mean_difference", "cox", *BUILT_IN]


def covers(estimator: str) -> bool:
    """Whether its power can be computed."""
    return estimator in COVERED or family_of(estimator) is not None


def _covariates(study: Study, cell: StudyCell) -> dict[str, Any]:
    from scipy import stats

    x = {
        c.name: stats.bernoulli(c.settings["p"])
        if c.distribution == "bernoulli"
        else stats.norm(c.settings["mean"], c.settings["sd"])
        for c in study.covariates
    }
    given: dict[str, Any] = {"x": x, "beta": list(cell.effects)}
    if cell.frailty:  # its logarithm is a covariate that no model sees
        x[" frailty"] = stats.loggamma(1 / cell.frailty, loc=math.log(cell.frailty))
        given["beta"].append(1.0)
    return given if x else {}


def _test(estimator: str, study: Study, cell: StudyCell) -> dict[str, Any]:
    """As ``simulate`` makes it. A coefficient's is by the sandwich, and two-sided by default."""
    tests = study.tests
    sides = {"sides": int(tests.sides), "direction": tests.direction}
    if estimator == "logrank":
        return {**sides, "rho": tests.rho, "gamma": tests.gamma}
    if estimator == "restricted_mean_difference":
        return {**sides, "test": "restricted_mean", "tau": tests.tau}
    model: dict[str, Any] = {"test": estimator, "cov": "sandwich"}
    if cell.frailty:  # no model sees it
        model["model_x"] = [covariate.name for covariate in study.covariates]
    return model | (sides if tests.direction else {})


def plans(study: Study, power: float | None, solve: str) -> list[tuple[dict[str, Any], Any]]:
    """The labels and the result of ``js.power``, for each cell and estimator that it covers."""
    estimators = [name for name in study.estimators if covers(name)]
    if study.visits is not None:
        raise InputError("Power is not computed for visits. Use jaxsurv simulate.")
    if not estimators or not study.names():
        raise InputError(
            f"Power needs arms or a covariate, and an estimator among: {', '.join(COVERED)}."
        )
    found, solved = {}, None if power is None else solve
    for cell in study.cells:
        labels = {k: v for k, v in cell.labels.items() if k != solved}
        given: dict[str, Any] = {
            "n": None if solved == "n" else cell.n,
            "power": power,
            "alpha": study.tests.alpha,
        }
        given |= {"ratio": (study.randomisation or {}).get("ratio"), **_covariates(study, cell)}
        for name in estimators:
            if (key := (*labels.values(), name)) not in found:
                design = design_of(cell, study.covariates)
                try:
                    plan = js.power(cell.truth, design, **given, **_test(name, study, cell))
                except InputError as error:  # such as a cell with no effect
                    warnings.warn(f"Left out {name} for {labels}: {error}", stacklevel=1)
                    plan, refusal = None, error
                found[key] = {**labels, "estimator": name}, plan
    if not any(plan for _, plan in found.values()):
        raise refusal
    return [pair for pair in found.values() if pair[1]]


def as_table(found: list[tuple[dict[str, Any], Any]]) -> pd.DataFrame:
    """A row for each, with the labels that vary."""
    labels = pd.DataFrame([own for own, _ in found])
    labels = labels[[k for k in labels if k == "estimator" or labels[k].nunique() > 1]]
    results = {
        name: [getattr(plan, name) for _, plan in found] for name in ("n", "end", "events", "power")
    }
    return labels.drop(columns=["n", "end", "events"], errors="ignore").assign(**results)


def draw(found: list[tuple[dict[str, Any], Any]]) -> Any:
    """The power curves, on one pair of axes."""
    from jaxsurv.plots.words import setting

    varying = [k for k in found[0][0] if len({labels[k] for labels, _ in found}) > 1 and k != "n"]
    ax = None
    for labels, plan in found:
        ax = js.plots.power_curve(plan, setting({k: labels[k] for k in varying}), ax=ax)
    return ax
