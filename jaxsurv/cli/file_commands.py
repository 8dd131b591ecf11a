"""What the commands that analyse a file share: options, reading, and a fit's report."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypedDict

import click

import jaxsurv as js
from jaxsurv.cli.output import SCREEN, Output, check_outputs, picture_format
from jaxsurv.errors import InputError
from jaxsurv.formulas.notices import silent_about_pieces

if TYPE_CHECKING:
    import pandas as pd

    from jaxsurv.analysis.parametric.fit import ParametricFit
    from jaxsurv.analysis.semiparametric.risk_set_fit import RiskSetFit

Command: TypeAlias = Callable[..., None]  # click passes each option as a keyword

FILE = click.Path(dir_okay=False, path_type=Path, allow_dash=True)
# The options that go to ``js.read_table``, and those that name a column to be read.
_READING = ("sep", "decimal", "dates", "encoding", "header", "sheet", "missing_values")
_NAMING_COLUMNS = ("weights", "counts", "cluster", "id", "state")
_COMMON = [
    click.argument("file", type=click.Path(path_type=Path)),
    click.argument("formula"),
    click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the table."),
    click.option("--csv", type=FILE, help="Write the table as CSV; - for the screen."),
    click.option("--plot", type=FILE, help="Write a figure: .png, .pdf or .svg."),
    click.option(
        "--missing",
        type=click.Choice(["error", "drop"]),
        default="error",
        show_default=True,
        help="What to do with a row that has a missing value in a used column.",
    ),
    click.option("--sep", help="The file's separator, if it is not detected."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The mark in 1,234 or 1.234."),
    click.option("--dates", type=click.Choice(["dmy", "mdy"]), help="The order in 03/04/2020."),
    click.option("--encoding", help="The file's code page, such as cp1250."),
    click.option("--header", type=int, help="The line that holds the column names."),
    click.option("--sheet", help="The workbook's sheet."),
    click.option("--na", "missing_values", multiple=True, help="One more spelling of missing."),
]
weights_option = click.option("--weights", metavar="COLUMN", help="Case weights.")
cluster_option = click.option("--cluster", metavar="COLUMN", help="Clusters, for sandwich errors.")
id_option = click.option("--id", metavar="COLUMN", help="Whose each (start, stop] row is.")
save_option = click.option("--save", type=FILE, help="Save the fit, for jaxsurv.load.")
fixed_option = click.option(
    "--fixed", multiple=True, metavar="NAME=VALUE", help="Hold a parameter."
)


class FormulaArguments(TypedDict):
    """What a command passes on unchanged, since every function of a formula takes it."""

    formula: str
    data: "pd.DataFrame"
    missing: str
    weights: str | None
    id: str | None


def number(text: str, option: str) -> float:
    """The number in an option's text."""
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{option} needs a number, not {text!r}.") from None


def listed_times(text: str) -> list[float]:
    """The times in --times T1,T2,..."""
    return [number(time, "--times") for time in text.split(",")]


def fixed_values(texts: Sequence[str]) -> dict[str, float]:
    """The values by name, from each --fixed NAME=VALUE."""
    values = {}
    for text in texts:
        name, _, value = text.rpartition("=")  # A term's name may hold one, as I(age >= 50) does.
        values[name] = number(value, "--fixed")
    return values


def varying_terms(texts: Sequence[str]) -> dict[str, str]:
    """The terms for each parameter, from each --varying NAME=TERMS."""
    terms_by_name = {}
    for text in texts:
        name, equals, terms = text.partition("=")
        if not equals:
            raise InputError("--varying needs a parameter and its terms, as in sigma=arm.")
        terms_by_name[name.strip()] = terms.strip(" ~")
    return terms_by_name


def _variables(formula: str, varying: Sequence[str]) -> list[str]:
    """The columns that a formula and any --varying terms mention."""
    from jaxsurv.formulas.parsing import parse

    return list(parse(" + ".join([formula, *varying_terms(varying).values()])).variables)


def reads_a_file(*, default_terms: str | None = None) -> Callable[[Command], Command]:
    """Give a command the arguments FILE and FORMULA, and the options that they all share.

    The function gets ``formula``, the file's table as ``data``, an ``Output`` as ``output``,
    ``missing``, and its own options. If there are ``default_terms``, a formula needs no right side.
    """

    def decorate(function: Command) -> Command:
        @wraps(function)
        def command(
            file: Path,
            formula: str,
            as_json: bool,
            csv: Path | None,
            plot: Path | None,
            **options: Any,
        ) -> None:
            if default_terms is not None and "~" not in formula:
                formula += f" ~ {default_terms}"
            check_outputs(file, csv, plot, options.get("save"))
            if plot is not None:
                picture_format(plot)
            if as_json and csv == SCREEN:
                raise InputError("--json and --csv - would both print to the screen. Choose one.")
            columns = _variables(formula, options.get("varying", ()))
            columns += [options[name] for name in _NAMING_COLUMNS if options.get(name)]
            reading = {name: options.pop(name) for name in _READING}
            data = js.read_table(file, columns=columns, **reading)
            data.index += 1  # messages count the rows under the header from 1
            function(formula=formula, data=data, output=Output(as_json, csv, plot), **options)

        for add_option in reversed(_COMMON):
            command = add_option(command)
        return command

    return decorate


def with_table(text: str, table: "pd.DataFrame") -> str:
    """The text, and then a curve's values at the times that were asked for."""
    return text + "\n\n" + table.to_string(index=False, float_format="{:.6g}".format)


def report_fit(fit: "ParametricFit | RiskSetFit", output: Output, save: Path | None) -> None:
    """Print a fit, save it and draw it. If it failed, the command exits with status 1."""
    # The printed fit has a note on rows that look like pieces. JSON and CSV need the warnings.
    with nullcontext() if output.as_json or output.csv else silent_about_pieces():
        table = fit.summary().rename_axis("parameter").reset_index()
        facts = ("formula", "converged", "n", "events", "dropped", "loglik", "aic", "bic")
        record = {name: getattr(fit, name) for name in facts}
        record.update(message=fit.status.message, params=fit.params.to_dict(), summary=table)
        for kind in fit._covariances:
            record[f"cov_{kind}"] = fit.cov(kind).to_numpy().tolist()
        record.update(fit._record())
    output.show(str(fit), record, table)
    if save is not None:
        fit.save(save)
    if not fit.converged:
        raise SystemExit(1)
    output.draw(fit.plot)
