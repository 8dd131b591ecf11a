"""What the commands that analyse a file share: options, reading, and a fit's report."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import wraps
from pathlib import Path
from typing import Any

import click

import jaxsurv as js
from jaxsurv.cli.output import check_outputs, picture_format, show, write_plot
from jaxsurv.errors import InputError
from jaxsurv.formulas.notices import silent_about_pieces

FILE = click.Path(dir_okay=False, path_type=Path, allow_dash=True)
_READING = ("sep", "decimal", "dates", "encoding", "header", "sheet", "missing_values")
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


def varying_terms(varying: Any) -> dict[str, str]:
    """From each NAME=TERMS."""
    if not all("=" in text for text in varying):
        raise InputError("--varying needs a parameter and its terms, as in sigma=arm.")
    return {
        name.strip(): terms.strip(" ~")
        for name, _, terms in (text.partition("=") for text in varying)
    }


def reads_a_file(function: Callable[..., None]) -> Callable[..., None]:
    """Give a command the common options, and hand it ``data`` in place of ``file``."""

    @wraps(function)
    def command(file: Path, formula: str, **options: Any) -> None:
        from jaxsurv.formulas.parsing import parse

        if function.__name__ == "impute" and "~" not in formula:
            formula += " ~ 1"
        check_outputs(file, *(options.get(name) for name in ("csv", "plot", "save")))
        if options["plot"]:
            picture_format(options["plot"])
        if options["as_json"] and str(options["csv"]) == "-":
            raise InputError("--json and --csv - would both print to the screen. Choose one.")
        columns = (options.get(name) for name in ("weights", "counts", "cluster", "id"))
        extras = [column for column in columns if column]
        whole = " + ".join([formula, *varying_terms(options.get("varying", ())).values()])
        reading = {name: options.pop(name) for name in _READING}
        data = js.read_table(file, columns=[*parse(whole).variables, *extras], **reading)
        data.index += 1  # messages count the rows under the header from 1
        function(formula=formula, data=data, **options)

    for option in reversed(_COMMON):
        command = option(command)
    return command


def number(text: str, option: str) -> float:
    """An option's value."""
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{option} needs a number, not {text!r}.") from None


def report_fit(
    model: Callable[..., Any],
    as_json: bool,
    csv: Any,
    plot: Any,
    save: Any,
    fixed: Any,
    **given: Any,
) -> None:
    """Fit the model, and print, save and draw it."""
    pairs = [text.rpartition("=") for text in fixed]
    fit = model(**given, fixed={name: number(value, "--fixed") for name, _, value in pairs})
    # The printed fit has a note on rows that look like pieces. JSON and CSV need the warnings.
    with nullcontext() if as_json or csv else silent_about_pieces():
        table = fit.summary().rename_axis("parameter").reset_index()
        facts = ("formula", "converged", "n", "events", "dropped", "loglik", "aic", "bic")
        record = {name: getattr(fit, name) for name in facts}
        record.update(message=fit.status.message, params=fit.params.to_dict(), summary=table)
        for kind in ("model", "sandwich"):
            record[f"cov_{kind}"] = fit.cov(kind).to_numpy().tolist()
    show(str(fit), record, table, as_json, csv)
    if save:
        fit.save(save)
    if not fit.converged:
        raise SystemExit(1)
    write_plot(plot, fit.plot)
