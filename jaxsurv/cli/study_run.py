"""Run the study that a file describes, and set each estimator against its true value."""

from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

import jaxsurv as js
from jaxsurv.cli.study_estimators import study_estimator
from jaxsurv.cli.study_looks import simulated_columns
from jaxsurv.cli.study_plan import Cell, Study
from jaxsurv.cli.study_populations import design_of
from jaxsurv.cli.study_power import timing_in
from jaxsurv.cli.study_trial import trial
from jaxsurv.populations.censoring import Censoring
from jaxsurv.runtime.compiling import computing_in
from jaxsurv.simulation.results import Results


def _trial_arguments(study: Study, cell: Cell, design: Censoring | None) -> dict[str, object]:
    # A stretched design is rounded, so that its cell has the same name on every machine.
    rounded = jax.tree.map(lambda value: float(f"{value:.8g}"), design)
    arguments = {"n": cell.n, "truth": cell.truth, "censoring": rounded, "effects": cell.effects}
    if study.looks is not None:
        arguments["timing"] = timing_in(study, cell)
    return arguments if cell.frailty is None else arguments | {"frailty": cell.frailty}


class _Target(NamedTuple):
    """One parameter of one estimator, which gets a line of measures for each cell."""

    estimator: str
    parameter: str
    arguments: dict[str, object]  # of ``Results.summary``


def _targets(word: str, study: Study, designs: list[Censoring | None]) -> list[_Target]:
    """The targets of one estimator. ``designs`` has each cell's."""
    estimator = study_estimator(word)
    with computing_in():
        by_cell = [
            None if cell.frailty else estimator.true_values(study, cell, design)
            for cell, design in zip(study.cells, designs, strict=True)
        ]
    targets = []
    for k, name in enumerate(estimator.parameters(study.names())):
        output = f"{word}.{name}"
        arguments: dict[str, object] = {"level": 1 - study.tests.alpha}
        if estimator.takes_looks and study.looks is not None:
            arguments["p_value"] = f"{word}.accept"
        elif estimator.is_test:
            arguments["p_value"] = output
        else:
            arguments["estimate"] = output
            arguments["truth"] = [np.nan if true is None else float(true[k]) for true in by_cell]
        if estimator.has_se:
            arguments["se"] = f"se.{output}"
        if name in estimator.tested(study):
            arguments["p_value"] = f"p.{output}"
        targets.append(_Target(word, name, arguments))
    return targets


def run_study(
    study: Study,
    summary_only: bool,
    checkpoint: Path | None = None,
    executor: Executor | None = None,
) -> tuple[Results, pd.DataFrame]:
    """The results, and one line of measures for each cell, estimator and parameter."""
    designs = [design_of(cell, study.covariates) for cell in study.cells]
    targets = [target for word in study.estimators for target in _targets(word, study, designs)]
    results = js.simulate(
        partial(trial, study=study._replace(cells=[])),  # A trial gets its cell from the grid.
        list(map(partial(_trial_arguments, study), study.cells, designs)),
        study.replicates,
        study.seed,
        summary_only=[target.arguments for target in targets] if summary_only else False,
        checkpoint=checkpoint,
        executor=executor,
    )
    labels = pd.DataFrame([cell.labels for cell in study.cells])
    tables = []
    for k, (word, parameter, arguments) in enumerate(targets):
        if summary_only:  # That summary has a line for every target, within each cell in turn.
            summary = results.summary().iloc[k :: len(targets)]
        else:
            summary = results.summary(**arguments)  # type: ignore[arg-type]
        measures = summary.loc[:, "replicates":].reset_index(drop=True)
        if study_estimator(word).takes_looks and study.looks is not None:
            measures = measures.join(simulated_columns(word, study, results))
        tables.append(labels.assign(estimator=word, parameter=parameter).join(measures))
    return results, pd.concat(tables, ignore_index=True)
