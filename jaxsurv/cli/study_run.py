"""Run the study that a file describes, and set each estimator against its true value."""

from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtri

import jaxsurv as js
from jaxsurv.cli.study_file import DIFFERENCES, TESTS, Covariate, Study, StudyCell
from jaxsurv.cli.study_trial import covariate_columns, one_sided_parameters, parameters, trial
from jaxsurv.core.parametric.family import BUILT_IN
from jaxsurv.populations.quadrature import evaluate
from jaxsurv.runtime.compiling import computing_in


def design_of(cell: StudyCell, covariates: list[Covariate]) -> Any:
    """The cell's design, stretched if it must censor a given share."""
    if cell.share is None:
        return cell.design
    if not covariates:
        return js.calibrate(cell.truth, cell.share, cell.design)
    from scipy.stats import qmc

    uniform = qmc.Sobol(len(covariates), scramble=False).random(1024).T + 1 / 2048
    x = np.transpose(covariate_columns(covariates, uniform, ndtri))
    return js.calibrate(cell.truth, cell.share, cell.design, x=x, beta=cell.effects)


def _true_difference(estimator: str, study: Study, cell: StudyCell) -> Any:
    arms = study.randomisation is not None
    if any(cell.effects[not arms :]):
        return None
    pairs = (
        [(law, 0.0) for law in cell.truth]
        if arms
        else [(cell.truth, b) for b in (0, cell.effects[0])]
    )
    times = getattr(study.tests, DIFFERENCES[estimator]) * np.linspace(0, 1, 1 << 14) ** 2
    first, second = (np.exp(evaluate(law, "log_survival", times, shift)) for law, shift in pairs)
    gap = second - first
    return [gap[-1] if estimator == "survival_difference" else np.trapezoid(gap, times)]


def _true_values(estimator: str, study: Study, cell: StudyCell, design: Any) -> Any:
    """What the estimator aims at, or None where no formula gives that."""
    truth, effects = cell.truth, np.array(cell.effects)
    if estimator in TESTS or cell.frailty or "(" in estimator:
        return None
    if estimator in DIFFERENCES:
        return _true_difference(estimator, study, cell)
    if study.randomisation is not None:
        return None
    if estimator == "kaplan_meier":
        return None if effects.any() else [truth.quantile(0.5)]
    named = not isinstance(truth, js.PiecewiseExponential | js.Mixture)
    family, eta, *own = truth._model() if named else (type(truth).__name__, None)
    if estimator == "cox":
        factors = dict.fromkeys(
            ["exponential", "gompertz", "weibull_ph", "PiecewiseExponential"], 1.0
        )
        factors["weibull"] = -getattr(truth, "shape", 0)
        return (
            effects * factors.get(family, 0.0) if family in factors or not effects.any() else None
        )
    if estimator == family and getattr(truth, "outside", "keep") == "keep":
        lead = BUILT_IN[family].leading
        return [*own[:lead], eta, *effects, *own[lead:]]
    if not effects.any() and study.visits is None and getattr(design, "events", None) is None:
        limit, lead = js.asymptotics(truth, design, estimator), BUILT_IN[estimator].leading + 1
        return np.insert(limit.theta0, lead, effects) if limit.converged else None
    return None


def _target(estimator: str, name: str, truth: list[float], study: Study) -> dict[str, Any]:
    """The arguments of ``Results.summary``."""
    output, level = f"{estimator}.{name}", 1 - study.tests.alpha
    if estimator in TESTS:
        return {"p_value": output, "level": level}
    target = {"estimate": output, "truth": truth, "level": level}
    target |= {} if estimator == "kaplan_meier" else {"se": f"se.{output}"}
    has_p_value = estimator in DIFFERENCES or name in one_sided_parameters(estimator, study)
    return target | ({"p_value": f"p.{output}"} if has_p_value else {})


def run_study(study: Study, summary_only: bool, **running: Any) -> tuple[Any, pd.DataFrame]:
    """The results, and one line of measures for each cell, estimator and parameter."""
    designs = [design_of(cell, study.covariates) for cell in study.cells]
    pairs = list(zip(study.cells, designs, strict=True))
    # A calibrated design is rounded, so that its cell has the same name on every machine.
    rounded = jax.tree.map(lambda value: float(f"{value:.8g}"), designs)
    grid = [
        {"n": cell.n, "truth": cell.truth, "censoring": design, "effects": cell.effects}
        for cell, design in zip(study.cells, rounded, strict=True)
    ]
    for values, cell in zip(grid, study.cells, strict=True):
        values |= {} if cell.frailty is None else {"frailty": cell.frailty}
    targets = {}
    for estimator in study.estimators:
        with computing_in():
            known = [_true_values(estimator, study, cell, design) for cell, design in pairs]
        for j, name in enumerate(parameters(estimator, study.names())):
            truth = [np.nan if values is None else float(values[j]) for values in known]
            targets[estimator, name] = _target(estimator, name, truth, study)

    kept = list(targets.values()) if summary_only else False
    results = js.simulate(
        partial(trial, study=study._replace(cells=[])),
        grid,
        study.replicates,
        study.seed,
        summary_only=kept,
        **running,
    )
    labels, parts = pd.DataFrame([cell.labels for cell in study.cells]), []
    for i, ((estimator, name), target) in enumerate(targets.items()):
        rows = (
            results.summary().iloc[i :: len(targets)] if summary_only else results.summary(**target)
        )
        measures = rows.loc[:, "replicates":].reset_index(drop=True)
        parts.append(labels.assign(estimator=estimator, parameter=name).join(measures))
    return results, pd.concat(parts, ignore_index=True)
