"""The commands that analyse a file."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click

import jaxsurv as js
from jaxsurv.cli.output import check_outputs, picture_format, show, write_plot
from jaxsurv.errors import InputError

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
_weights = click.option("--weights", metavar="COLUMN", help="Case weights.")
_cluster = click.option("--cluster", metavar="COLUMN", help="Clusters, for sandwich errors.")
_save = click.option("--save", type=FILE, help="Save the fit, for jaxsurv.load.")
_censored = click.option("--censored", multiple=True, help="The label of censoring; 0 by default.")
_fixed = click.option("--fixed", multiple=True, metavar="NAME=VALUE", help="Hold a parameter.")


def _terms(varying: Any) -> dict[str, str]:
    if not all("=" in text for text in varying):
        raise InputError("--varying needs a parameter and its terms, as in sigma=arm.")
    return {
        name.strip(): terms.strip(" ~")
        for name, _, terms in (text.partition("=") for text in varying)
    }


def _reads_a_file(function: Callable[..., None]) -> Callable[..., None]:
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
        extras = [options[name] for name in ("weights", "counts", "cluster") if options.get(name)]
        whole = " + ".join([formula, *_terms(options.get("varying", ())).values()])
        reading = {name: options.pop(name) for name in _READING}
        data = js.read_table(file, columns=[*parse(whole).variables, *extras], **reading)
        data.index += 1  # messages count the rows under the header from 1
        function(formula=formula, data=data, **options)

    for option in reversed(_COMMON):
        command = option(command)
    return command


def _number(text: str, option: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{option} needs a number, not {text!r}.") from None


def _report_fit(
    model: Callable[..., Any],
    as_json: bool,
    csv: Any,
    plot: Any,
    save: Any,
    fixed: Any,
    **given: Any,
) -> None:
    pairs = [text.rpartition("=") for text in fixed]
    fit = model(**given, fixed={name: _number(value, "--fixed") for name, _, value in pairs})
    table = fit.summary().rename_axis("parameter").reset_index()
    facts = ("formula", "converged", "n", "events", "dropped", "loglik", "aic", "bic")
    record = {name: getattr(fit, name) for name in facts}
    record.update(message=fit.status.message, params=fit.params.to_dict(), summary=table)
    record.update(
        {f"cov_{kind}": fit.cov(kind).to_numpy().tolist() for kind in ("model", "sandwich")}
    )
    show(str(fit), record, table, as_json, csv)
    if save:
        fit.save(save)
    if not fit.converged:
        raise SystemExit(1)
    write_plot(plot, fit.plot)


@click.command()
@click.option(
    "--family",
    default="boxcox",
    show_default=True,
    help="boxcox, exponential, gompertz, weibull, weibull_ph, lognormal, loglogistic, normal, "
    "logistic, gamma, gengamma, or one such as 'spline(2)', 'piecewise([5, 10])' or 'cure(gamma)'.",
)
@click.option("--varying", multiple=True, metavar="NAME=TERMS", help="Terms for a parameter.")
@click.option("--counts", metavar="COLUMN", help="How many subjects each row stands for.")
@_fixed
@_weights
@_cluster
@_save
@_reads_a_file
def fit(varying: Any, **options: Any) -> None:
    """Fit a parametric model.

    \b
    Example:
      jaxsurv fit heart.csv "Surv(time, status) ~ age" --family weibull --plot fit.png
    """
    _report_fit(js.fit, varying=_terms(varying), **options)


@click.command()
@click.option("--ties", type=click.Choice(["efron", "breslow"]), default="efron", show_default=True)
@click.option("--firth", is_flag=True, help="Add Firth's penalty, with profile intervals.")
@_fixed
@_weights
@_cluster
@_save
@_reads_a_file
def cox(**options: Any) -> None:
    """Fit Cox's proportional hazards model.

    \b
    Example:
      jaxsurv cox trial.csv "Surv(time, status) ~ age + arm + strata(site)" --json
    """
    _report_fit(js.cox, **options)


@click.command()
@click.option("--times", metavar="T1,T2,...", help="Give the curve at these times.")
@click.option("--interval", default="log", help="log (default), log-log, plain, logit or arcsin.")
@_weights
@_cluster
@_reads_a_file
def km(as_json: bool, csv: Any, plot: Any, times: str | None, **given: Any) -> None:
    """Estimate Kaplan-Meier curves. JSON and CSV hold every step.

    \b
    Example:
      jaxsurv km trial.csv "Surv(time, status) ~ arm" --times 365,730 --plot km.png
    """
    curves = js.kaplan_meier(**given)
    text, table = str(curves), curves.table()
    if times:
        table = curves.survival([_number(time, "--times") for time in times.split(",")])
        text += "\n\n" + table.to_string(index=False, float_format="{:.6g}".format)
    record = {"formula": given["formula"], "dropped": curves.dropped, "summary": curves.summary()}
    show(text, {**record, "curve": table}, table, as_json, csv)
    write_plot(plot, curves.plot)


@click.command()
@click.option("--rho", default=0.0, help="Weight each time by S^rho (1 - S)^gamma.")
@click.option("--gamma", default=0.0, help="See --rho.")
@click.option("--permutations", default=0, help="Add a p-value from this many shuffles.")
@click.option("--seed", default=0, help="For the shuffles.")
@_weights
@_reads_a_file
def logrank(as_json: bool, csv: Any, plot: Any, **given: Any) -> None:
    """Compare groups by the log-rank test.

    \b
    Example:
      jaxsurv logrank trial.csv "Surv(time, status) ~ arm + strata(site)"
    """
    test = js.logrank(**given)
    facts = ("statistic", "df", "p_value", "permutation_p_value")
    numbers = {name: getattr(test, name) for name in facts}
    record = {"formula": test.formula, **numbers, "dropped": test.dropped, "groups": test.summary()}
    show(str(test), record, test.summary().assign(**numbers), as_json, csv)
    same = {name: given[name] for name in ("formula", "data", "weights", "missing")}
    write_plot(plot, lambda: js.kaplan_meier(**same).plot())


@click.command()
@click.option(
    "--method",
    default="mean",
    show_default=True,
    help="mean, density_ratio, conditional_mean, buckley_james, ipcw or pseudo.",
)
@click.option("--kernel", default="epanechnikov", help="Or gaussian, or uniform.")
@click.option("--bandwidth", default="cv", help="cv (default), plugin or a number.")
@click.option("--tau", type=float, help="The horizon for pseudo-observations.")
@_reads_a_file
def impute(
    formula: str, data: Any, as_json: bool, csv: Any, plot: Any, missing: str, **given: Any
) -> None:
    """Add a column of complete times, within any groups.

    \b
    Example:
      jaxsurv impute trial.csv "Surv(time, status)" --method pseudo --csv complete.csv
    """
    import numpy as np

    from jaxsurv.formulas.model_frame import model_frame

    frame = model_frame(formula, data, missing)
    frame.refuse("impute", "entry", "upper", "offset", "cluster")
    frame.require_support("nonnegative")
    if given["bandwidth"] not in ("cv", "plugin"):
        given["bandwidth"] = _number(given["bandwidth"], "--bandwidth")
    (codes, labels), times = frame.groups(frame.formula.strata), np.empty(len(frame))
    for rows in (codes == code for code in range(len(labels))):
        times[rows] = js.impute(frame.time[rows], frame.event[rows], **given)
    name = "imputed"
    while name in data:
        name += "_"
    data.loc[frame.table.index, name] = times
    text = data.to_string(index=False, max_rows=40)
    text += f"\n\n{len(data):,} rows, {frame.dropped:,} left blank. --csv FILE writes them all."
    record = {"method": given["method"], "dropped": frame.dropped, "imputed": data[name].tolist()}
    show(text, record, data, as_json, csv)

    def draw() -> Any:
        from jaxsurv.plots.diagnostics import completed_times

        return completed_times(frame.time, times, frame.event)

    write_plot(plot, draw)


@click.command()
@click.option("--times", metavar="T1,T2,...", help="Give the curves at these times.")
@_censored
@_weights
@_cluster
@_reads_a_file
def incidence(
    as_json: bool, csv: Any, plot: Any, times: str | None, censored: Any, **given: Any
) -> None:
    """Estimate each cause's cumulative incidence, and compare groups by Gray's test.

    \b
    Example:
      jaxsurv incidence trial.csv "Surv(time, cause) ~ arm" --times 365 --plot incidence.png
    """
    given["censored"] = list(censored) or None
    curves = js.cumulative_incidence(**given)
    text, table, tests = str(curves), curves.table(), {}
    if times:
        table = curves.incidence([_number(time, "--times") for time in times.split(",")])
        text += "\n\n" + table.to_string(index=False, float_format="{:.6g}".format)
    if given.pop("cluster") is None and "group" in table:
        try:
            tests = {
                str(cause): js.gray_test(cause=cause, **given).p_value for cause in curves.causes
            }
        except InputError as error:
            text += f"\n\nThere is no test: {error}"
    text += "\n" * bool(tests) + "".join(
        f"\nGray's test of cause {k}: p = {p:.4g}" for k, p in tests.items()
    )
    record = {"formula": curves.formula, "dropped": curves.dropped, "summary": curves.summary()}
    show(text, {**record, "p_values": tests, "curve": table}, table, as_json, csv)
    write_plot(plot, curves.plot)


@click.command()
@click.option("--cause", default="1", show_default=True, help="The cause of interest.")
@_censored
@_fixed
@_weights
@_cluster
@_save
@_reads_a_file
def finegray(censored: Any, **options: Any) -> None:
    """Fit Fine and Gray's model of one cause's cumulative incidence.

    \b
    Example:
      jaxsurv finegray trial.csv "Surv(time, cause) ~ age + arm" --cause relapse
    """
    _report_fit(js.fine_gray, censored=list(censored) or None, **options)


COMMANDS = (fit, cox, km, logrank, impute, incidence, finegray)
