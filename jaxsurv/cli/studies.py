"""The commands that run simulation studies. Each one's docstring is its help."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click

from jaxsurv.cli.file_commands import FILE
from jaxsurv.cli.output import (
    PICTURES,
    Output,
    check_outputs,
    picture_format,
    write_csv,
    write_figure,
)
from jaxsurv.errors import InputError

if TYPE_CHECKING:
    from concurrent.futures import Executor

    import pandas as pd

    from jaxsurv.cli.study_plan import Study

_FOLDER = click.Path(file_okay=False, path_type=Path)
_PAPERS = ["johnson", "lee", "slides"]
# The screen has room for these measures. JSON and CSV have them all.
_SHOWN = [
    *("true_value", "mean", "bias", "bias_mcse"),
    *("empirical_se", "model_se", "coverage", "power"),
]


def _varying(labels: "pd.DataFrame") -> list[str]:
    """n, and whichever other labels vary."""
    return [name for name in labels if name == "n" or labels[name].nunique() > 1]


def _with_looks(text: str, table: "pd.DataFrame", study: "Study") -> str:
    """The text, and after it a table of the study's looks if it has any."""
    if study.looks is None:
        return text
    from jaxsurv.cli.study_looks import for_the_screen

    labels = _varying(table.loc[:, :"estimator"].drop(columns="estimator"))
    if "n" not in labels:  # A table of powers has it among its results.
        labels.append("n")
    return f"{text}\n\n{for_the_screen(table, labels, study)}"


def _for_the_screen(table: "pd.DataFrame") -> str:
    """A study's main measures, with the labels that tell its lines apart."""
    varying = _varying(table.loc[:, :"parameter"])
    measures = [name for name in _SHOWN if name in table]
    columns = list(dict.fromkeys([*varying, "estimator", "parameter", *measures, "failures"]))
    return table[columns].to_string(index=False, float_format="{:.3f}".format, na_rep="")


@contextmanager
def _executor(scheduler: str | None) -> Iterator["Executor | None"]:
    """An executor on the Dask scheduler at that address, or None to run on this machine."""
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs Dask: install jaxsurv's [dask] extra.") from error
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answered at {scheduler}: {error}") from error
    with client:
        yield client.get_executor(pure=False)


@click.command()
@click.argument("study", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the table.")
@click.option("--csv", type=FILE, help="Write every measure as CSV; - for the screen.")
@click.option("--save", type=FILE, help="Save the results and replicates, for jaxsurv.load.")
@click.option("--checkpoint", type=_FOLDER, help="Keep finished work here; a rerun resumes.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler.")
@click.option("--replicates", type=click.IntRange(1), help="In place of the file's.")
@click.option("--seed", type=click.IntRange(0), help="In place of the file's.")
def simulate(
    study: Path,
    as_json: bool,
    csv: Path | None,
    save: Path | None,
    checkpoint: Path | None,
    scheduler: str | None,
    replicates: int | None,
    seed: int | None,
) -> None:
    """Run the simulation study that a TOML file describes.

    \b
    Example:
      jaxsurv simulate examples/study.toml --checkpoint work --csv measures.csv
    """
    check_outputs(study, csv, save, checkpoint=checkpoint)
    from jaxsurv.cli.study_file import read_study
    from jaxsurv.cli.study_run import run_study

    plan = read_study(study)
    if replicates is not None:
        plan = plan._replace(replicates=replicates)
    if seed is not None:
        plan = plan._replace(seed=seed)
    with _executor(scheduler) as executor:
        results, table = run_study(
            plan, summary_only=save is None, checkpoint=checkpoint, executor=executor
        )
    if save is not None:
        results.save(save)

    lines = [
        _with_looks(_for_the_screen(table), table, plan),
        "",
        f"{plan.replicates:,} replicates a cell, seed {plan.seed}. Intervals use the sandwich.",
    ]
    for reason, count in results.failures().groupby("reason")["failures"].sum().items():
        lines.append(f"{count:,} failed because {reason}.")
    Output(as_json, csv).show("\n".join(lines), {**results.info, "summary": table}, table)


@click.command()
@click.argument("study", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--power", "wanted", type=float, help="Find the design that has this power.")
@click.option("--solve", type=click.Choice(["n", "end"]), help="What --power finds; n by default.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the table.")
@click.option("--csv", type=FILE, help="Write the table as CSV; - for the screen.")
@click.option("--plot", type=FILE, help="Write the power curves: .png, .pdf or .svg.")
def power(
    study: Path,
    wanted: float | None,
    solve: str | None,
    as_json: bool,
    csv: Path | None,
    plot: Path | None,
) -> None:
    """Compute the power of the tests in a study file, with no simulation.

    \b
    Example:
      jaxsurv power examples/trial.toml --power 0.9 --plot power.png
    """
    check_outputs(study, csv, plot)
    if plot:
        picture_format(plot)
    if solve and wanted is None:
        raise InputError("--solve needs --power, the power to reach.")
    from jaxsurv.cli import study_power
    from jaxsurv.cli.study_file import read_study

    needs_n = wanted is None or solve == "end"
    plan = read_study(study, required=["n"] if needs_n else [])
    powers = study_power.plans(plan, wanted, solve or "n")
    table = study_power.as_table(powers)
    text = table.loc[:, :"power"].to_string(index=False, float_format="{:.4g}".format)
    text = _with_looks(text, table, plan)
    left_out = [word for word in plan.estimators if not study_power.covers(word)]
    if left_out:
        text += f"\n\nOnly jaxsurv simulate covers: {', '.join(left_out)}."
    output = Output(as_json, csv, plot)
    output.show(text, {"alpha": plan.tests.alpha, "summary": table}, table)
    output.draw(lambda: study_power.draw(powers))


@click.command()
@click.argument("paper", type=click.Choice([*_PAPERS, "all"]))
@click.option(
    "--replicates", type=click.IntRange(2), help="In each cell; 1,000 or 2,000 by default."
)
@click.option("--seed", type=click.IntRange(0), default=1, show_default=True)
@click.option("--out", type=_FOLDER, default="results", show_default=True, help="For the files.")
@click.option(
    "--format", "ending", type=click.Choice(PICTURES), default="png", help="Of the figures."
)
def reproduce(paper: str, replicates: int | None, seed: int, out: Path, ending: str) -> None:
    """Rerun a source text's study, and write its tables and figures.

    \b
    Example:
      jaxsurv reproduce lee --replicates 10000 --out results
    """
    out.mkdir(parents=True, exist_ok=True)
    for name in _PAPERS if paper == "all" else [paper]:
        click.echo(f"Compiling and running: {name}", err=True)
        report = importlib.import_module(f"jaxsurv.papers.{name}").reproduce(replicates, seed)
        for stem, table in report.tables.items():
            write_csv(out / f"{stem}.csv", table)
        for stem, figure in report.figures.items():
            write_figure(out / f"{stem}.{ending}", figure)
        click.echo(report.text)
    click.echo(f"Tables and figures are in {out}", err=True)


COMMANDS = (simulate, power, reproduce)
