"""Run the study that a file describes."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import ndtri

import jaxsurv as js
from jaxsurv.cli.study_file import Covariate, Study, StudyCell
from jaxsurv.core.parametric.family import BUILT_IN
from jaxsurv.runtime.compiling import computing_in


def _covariates(covariates: list[Covariate], uniform: Any, inverse: Any) -> list[Any]:
    return [
        (u < c.settings["p"]) * 1.0
        if c.distribution == "bernoulli"
        else c.settings["mean"] + c.settings["sd"] * inverse(u)
        for c, u in zip(covariates, uniform, strict=True)
    ]


def _parameters(estimator: str, covariates: list[Covariate]) -> list[str]:
    names = [covariate.name for covariate in covariates]
    if estimator in BUILT_IN:
        return BUILT_IN[estimator].names(["Intercept", *names])
    return {"cox": names, "logrank": names[:1], "kaplan_meier": ["median"]}[estimator]


def _trial(
    key: jax.Array,
    n: int,
    truth: Any,
    censoring: Any,
    effects: tuple[Any, ...],
    covariates: list[Covariate],
    estimators: list[str],
) -> dict[str, Any]:
    """Every estimator sees the same data. A failed fit is NaN, and so is counted."""
    for_x, for_times = jax.random.split(key)
    x: Any = None
    if covariates:
        uniform = jax.random.uniform(for_x, (len(covariates), n), minval=2.0**-54)
        x = jnp.stack(_covariates(covariates, uniform, jax.scipy.special.ndtri), axis=1)
    time, event = js.sample(for_times, n, truth, censoring, x=x, beta=effects or None)
    outputs: dict[str, Any] = {}
    for estimator in estimators:
        names = _parameters(estimator, covariates)
        if estimator == "kaplan_meier":
            outputs[estimator] = {"median": js.core.kaplan_meier(time, event).quantile(0.5)}
        elif estimator == "logrank":
            outputs[estimator] = {names[0]: js.core.logrank(time, event, x[:, 0]).p_value}
        else:
            model = js.core.cox if estimator == "cox" else partial(js.core.fit, family=estimator)
            fit = model(time, event, x)
            outputs[estimator] = dict(zip(names, fit.params, strict=True))
            outputs[f"se.{estimator}"] = dict(zip(names, fit.se_sandwich, strict=True))
    return outputs


def _design(cell: StudyCell, covariates: list[Covariate]) -> Any:
    if cell.share is None:
        return cell.design
    if not covariates:
        return js.calibrate(cell.truth, cell.share, cell.design)
    from scipy.stats import qmc

    uniform = qmc.Sobol(len(covariates), scramble=False).random(1024).T + 1 / 2048
    x = np.transpose(_covariates(covariates, uniform, ndtri))
    return js.calibrate(cell.truth, cell.share, cell.design, x=x, beta=cell.effects)


def _true_values(estimator: str, cell: StudyCell, design: Any) -> Any:
    """What the estimator aims at, or None where no formula gives that."""
    truth, effects = cell.truth, np.array(cell.effects)
    family, eta, *own = truth._model()
    if estimator == "kaplan_meier":
        return None if effects.any() else [truth.quantile(0.5)]
    if estimator == "cox":
        factors = {"exponential": 1.0, "gompertz": 1.0, "weibull": -getattr(truth, "shape", 0)}
        return (
            effects * factors.get(family, 0.0) if family in factors or not effects.any() else None
        )
    if estimator == family and getattr(truth, "outside", "keep") == "keep":
        lead = BUILT_IN[family].leading
        return [*own[:lead], eta, *effects, *own[lead:]]
    if estimator in BUILT_IN and not effects.any():
        limit, lead = js.asymptotics(truth, design, estimator), BUILT_IN[estimator].leading + 1
        return np.insert(limit.theta0, lead, effects) if limit.converged else None
    return None


def run_study(study: Study, summary_only: bool, **running: Any) -> tuple[Any, pd.DataFrame]:
    """The results, and one line of measures for each cell, estimator and parameter."""
    designs = [_design(cell, study.covariates) for cell in study.cells]
    pairs = list(zip(study.cells, designs, strict=True))
    # A calibrated design is rounded, so that its cell has the same name on every machine.
    rounded = jax.tree.map(lambda value: float(f"{value:.8g}"), designs)
    grid = [
        {"n": cell.n, "truth": cell.truth, "censoring": design, "effects": cell.effects}
        for cell, design in zip(study.cells, rounded, strict=True)
    ]
    targets = {}
    for estimator in study.estimators:
        with computing_in():
            known = [_true_values(estimator, cell, design) for cell, design in pairs]
        for j, name in enumerate(_parameters(estimator, study.covariates)):
            output = f"{estimator}.{name}"
            target: dict[str, Any] = {"p_value": output}
            if estimator != "logrank":
                truth = [np.nan if values is None else float(values[j]) for values in known]
                se = None if estimator == "kaplan_meier" else f"se.{output}"
                target = {"estimate": output, "se": se, "truth": truth}
            targets[estimator, name] = target

    trial = partial(_trial, covariates=study.covariates, estimators=study.estimators)
    kept = list(targets.values()) if summary_only else False
    results = js.simulate(trial, grid, study.replicates, study.seed, summary_only=kept, **running)
    labels, parts = pd.DataFrame([cell.labels for cell in study.cells]), []
    for i, ((estimator, name), target) in enumerate(targets.items()):
        rows = (
            results.summary().iloc[i :: len(targets)] if summary_only else results.summary(**target)
        )
        measures = rows.loc[:, "replicates":].reset_index(drop=True)
        parts.append(labels.assign(estimator=estimator, parameter=name).join(measures))
    return results, pd.concat(parts, ignore_index=True)
