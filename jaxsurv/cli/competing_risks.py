"""The commands for competing risks."""

from typing import Any

import click

import jaxsurv as js
from jaxsurv.cli.file_commands import (
    cluster_option,
    fixed_option,
    id_option,
    number,
    reads_a_file,
    report_fit,
    save_option,
    weights_option,
)
from jaxsurv.cli.output import show, write_plot
from jaxsurv.errors import InputError

_censored = click.option("--censored", multiple=True, help="The label of censoring; 0 by default.")


@click.command()
@click.option("--times", metavar="T1,T2,...", help="Give the curves at these times.")
@_censored
@weights_option
@id_option
@cluster_option
@reads_a_file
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
        table = curves.incidence([number(time, "--times") for time in times.split(",")])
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
@fixed_option
@weights_option
@id_option
@cluster_option
@save_option
@reads_a_file
def finegray(censored: Any, **options: Any) -> None:
    """Fit Fine and Gray's model of one cause's cumulative incidence.

    \b
    Example:
      jaxsurv finegray trial.csv "Surv(time, cause) ~ age + arm" --cause relapse
    """
    report_fit(js.fine_gray, censored=list(censored) or None, **options)


COMMANDS = (incidence, finegray)
