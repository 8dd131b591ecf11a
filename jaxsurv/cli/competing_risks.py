"""The commands for competing risks and other states. Each one's docstring is its help."""

from pathlib import Path
from typing import TYPE_CHECKING, Unpack

import click

import jaxsurv as js
from jaxsurv.cli.file_commands import (
    FormulaArguments,
    cluster_option,
    fixed_option,
    fixed_values,
    id_option,
    listed_times,
    reads_a_file,
    report_fit,
    save_option,
    weights_option,
    with_table,
)
from jaxsurv.cli.output import Output
from jaxsurv.errors import InputError

if TYPE_CHECKING:
    from jaxsurv.formulas.causes import Label

_censored = click.option("--censored", multiple=True, help="The label of censoring; 0 by default.")


@click.command()
@click.option("--times", metavar="T1,T2,...", help="Give the curves at these times.")
@_censored
@weights_option
@id_option
@cluster_option
@reads_a_file()
def incidence(
    output: Output,
    times: str | None,
    censored: tuple[str, ...],
    cluster: str | None,
    **shared: Unpack[FormulaArguments],
) -> None:
    """Estimate each cause's cumulative incidence, and compare groups by Gray's test.

    \b
    Example:
      jaxsurv incidence trial.csv "Surv(time, cause) ~ arm" --times 365 --plot incidence.png
    """
    labels = list(censored) or None
    curves = js.cumulative_incidence(**shared, censored=labels, cluster=cluster)
    text, table = str(curves), curves.table()
    if times:
        table = curves.incidence(listed_times(times))
        text = with_table(text, table)

    def gray_test(cause: "Label") -> float:
        return js.gray_test(**shared, cause=cause, censored=labels).p_value

    p_values = {}
    if cluster is None and "group" in table:  # Gray's test does not allow for clusters.
        try:
            p_values = {str(cause): gray_test(cause) for cause in curves.causes}
        except InputError as error:
            text += f"\n\nThere is no test: {error}"
    if p_values:
        lines = [f"Gray's test of cause {cause}: p = {p:.4g}" for cause, p in p_values.items()]
        text += "\n\n" + "\n".join(lines)
    record = {
        "formula": curves.formula,
        "dropped": curves.dropped,
        "summary": curves.summary(),
        "p_values": p_values,
        "curve": table,
    }
    output.show(text, record, table)
    output.draw(curves.plot)


@click.command()
@click.option("--cause", default="1", show_default=True, help="The cause of interest.")
@_censored
@fixed_option
@weights_option
@id_option
@cluster_option
@save_option
@reads_a_file()
def finegray(
    output: Output,
    cause: str,
    censored: tuple[str, ...],
    fixed: tuple[str, ...],
    cluster: str | None,
    save: Path | None,
    **shared: Unpack[FormulaArguments],
) -> None:
    """Fit Fine and Gray's model of one cause's cumulative incidence.

    \b
    Example:
      jaxsurv finegray trial.csv "Surv(time, cause) ~ age + arm" --cause relapse
    """
    model = js.fine_gray(
        **shared,
        cause=cause,
        censored=list(censored) or None,
        fixed=fixed_values(fixed),
        cluster=cluster,
    )
    report_fit(model, output, save)


@click.command()
@click.option("--state", metavar="COLUMN", help="The state that is held during each row.")
@click.option("--states", metavar="S1,S2,...", help="Every state, in order.")
@click.option("--times", metavar="T1,T2,...", help="Give the shares at these times, with errors.")
@click.option("--time-in-state", is_flag=True, help="Give the mean time in each up to --times.")
@_censored
@weights_option
@id_option
@cluster_option
@reads_a_file()
def multistate(
    output: Output,
    state: str | None,
    states: str | None,
    times: str | None,
    time_in_state: bool,
    censored: tuple[str, ...],
    cluster: str | None,
    **shared: Unpack[FormulaArguments],
) -> None:
    """Estimate the share who are in each of several states over time.

    \b
    Example:
      jaxsurv multistate rows.csv "Surv(start, stop, to) ~ arm" --id id --state state --times 2,5
    """
    if time_in_state and not times:
        raise InputError("--time-in-state needs the end of the period, as in --times 365.")
    curves = js.multistate(
        **shared,
        state=state,
        states=None if states is None else [label.strip() for label in states.split(",")],
        censored=list(censored) or None,
        cluster=cluster,
    )
    text, table = str(curves), curves.table()
    if times:
        read = curves.time_in_state if time_in_state else curves.occupancy
        table = read(listed_times(times))
        text = with_table(text, table)
    record = {
        "formula": curves.formula,
        "dropped": curves.dropped,
        "summary": curves.summary(),
        "transitions": curves.transitions(),
        "time_in_state" if time_in_state else "curve": table,
    }
    output.show(text, record, table)
    output.draw(curves.plot)


COMMANDS = (incidence, finegray, multistate)
