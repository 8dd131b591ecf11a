"""The commands that run simulation studies."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from jaxsurv.cli.file_commands import FILE
from jaxsurv.cli.output import (
    PICTURES,
    check_outputs,
    picture_format,
    show,
    write_csv,
    write_figure,
    write_plot,
)
from jaxsurv.errors import InputError

_FOLDER = click.Path(file_okay=False, path_type=Path)
_PAPERS = ["johnson", "lee", "slides"]
_SHOWN = [
    "true_value",
    "mean",
    "bias",
    "bias_mcse",
    "empirical_se",
    "model_se",
    "coverage",
    "power",
]


@contextmanager
def _executor(scheduler: str | None) -> Iterator[Any]:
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
    study: Path, as_json: bool, csv: Any, save: Any, checkpoint: Any, scheduler: Any, **given: Any
) -> None:
    """Run the simulation study that a TOML file describes.

    \b
    Example:
      jaxsurv simulate examples/study.toml --checkpoint work --csv measures.csv
    """
    check_outputs(study, csv, save, checkpoint=checkpoint)
    from jaxsurv.cli.study_file import read_study
    from jaxsurv.cli.study_run import run_study

    plan = read_study(study)._replace(**{k: v for k, v in given.items() if v is not None})
    with _executor(scheduler) as executor:
        results, table = run_study(plan, save is None, checkpoint=checkpoint, executor=executor)
    if save:
        results.save(save)
    labels = [
        name for name in table.loc[:, :"parameter"] if name == "n" or table[name].nunique() > 1
    ]
    columns = dict.fromkeys([*labels, "estimator", "parameter", *table.filter(_SHOWN), "failures"])
    text = table[list(columns)].to_string(index=False, float_format="{:.3f}".format, na_rep="")
    text += (
        f"\n\n{plan.replicates:,} replicates a cell, seed {plan.seed}. Intervals use the sandwich."
    )
    for reason, count in results.failures().groupby("reason")["failures"].sum().items():
        text += f"\n{count:,} failed because {reason}."
    show(text, {**results.info, "summary": table}, table, as_json, csv)


@click.command()
@click.argument("study", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--power", "wanted", type=float, help="Find the design that has this power.")
@click.option("--solve", type=click.Choice(["n", "end"]), help="What --power finds; n by default.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the table.")
@click.option("--csv", type=FILE, help="Write the table as CSV; - for the screen.")
@click.option("--plot", type=FILE, help="Write the power curves: .png, .pdf or .svg.")
def power(study: Path, wanted: Any, solve: Any, as_json: bool, csv: Any, plot: Any) -> None:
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

    plan = read_study(study, ("n",) if wanted is None or solve == "end" else ())
    found = study_power.plans(plan, wanted, solve or "n")
    table = study_power.as_table(found)
    text = table.to_string(index=False, float_format="{:.4g}".format)
    if left := [name for name in plan.estimators if not study_power.covers(name)]:
        text += f"\n\nOnly jaxsurv simulate covers: {', '.join(left)}."
    show(text, {"alpha": plan.tests.alpha, "summary": table}, table, as_json, csv)
    write_plot(plot, lambda: study_power.draw(found))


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
