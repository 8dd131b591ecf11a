"""The commands that analyse a file. Each one's docstring is its help."""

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
    number,
    reads_a_file,
    report_fit,
    save_option,
    varying_terms,
    weights_option,
    with_table,
)
from jaxsurv.cli.output import Output

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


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
@fixed_option
@weights_option
@id_option
@cluster_option
@save_option
@reads_a_file()
def fit(
    output: Output,
    family: str,
    varying: tuple[str, ...],
    counts: str | None,
    fixed: tuple[str, ...],
    cluster: str | None,
    save: Path | None,
    **shared: Unpack[FormulaArguments],
) -> None:
    """Fit a parametric model.

    \b
    Example:
      jaxsurv fit heart.csv "Surv(time, status) ~ age" --family weibull --plot fit.png
    """
    model = js.fit(
        **shared,
        family=family,
        varying=varying_terms(varying),
        counts=counts,
        fixed=fixed_values(fixed),
        cluster=cluster,
    )
    report_fit(model, output, save)


@click.command()
@click.option("--ties", type=click.Choice(["efron", "breslow"]), default="efron", show_default=True)
@click.option("--firth", is_flag=True, help="Add Firth's penalty, with profile intervals.")
@fixed_option
@weights_option
@id_option
@cluster_option
@save_option
@reads_a_file()
def cox(
    output: Output,
    ties: str,
    firth: bool,
    fixed: tuple[str, ...],
    cluster: str | None,
    save: Path | None,
    **shared: Unpack[FormulaArguments],
) -> None:
    """Fit Cox's proportional hazards model.

    \b
    Example:
      jaxsurv cox trial.csv "Surv(time, status) ~ age + arm + strata(site)" --json
    """
    model = js.cox(**shared, ties=ties, firth=firth, fixed=fixed_values(fixed), cluster=cluster)
    report_fit(model, output, save)


@click.command()
@click.option("--times", metavar="T1,T2,...", help="Give the curve at these times.")
@click.option("--interval", default="log", help="log (default), log-log, plain, logit or arcsin.")
@weights_option
@id_option
@cluster_option
@reads_a_file()
def km(
    output: Output,
    times: str | None,
    interval: str,
    cluster: str | None,
    **shared: Unpack[FormulaArguments],
) -> None:
    """Estimate Kaplan-Meier curves. JSON and CSV hold every step.

    \b
    Example:
      jaxsurv km trial.csv "Surv(time, status) ~ arm" --times 365,730 --plot km.png
    """
    curves = js.kaplan_meier(**shared, interval=interval, cluster=cluster)
    text, table = str(curves), curves.table()
    if times:
        table = curves.survival(listed_times(times))
        text = with_table(text, table)
    record = {
        "formula": shared["formula"],
        "dropped": curves.dropped,
        "summary": curves.summary(),
        "curve": table,
    }
    output.show(text, record, table)
    output.draw(curves.plot)


@click.command()
@click.option("--rho", default=0.0, help="Weight each time by S^rho (1 - S)^gamma.")
@click.option("--gamma", default=0.0, help="See --rho.")
@click.option("--permutations", default=0, help="Add a p-value from this many shuffles.")
@click.option("--seed", default=0, help="For the shuffles.")
@weights_option
@id_option
@reads_a_file()
def logrank(
    output: Output,
    rho: float,
    gamma: float,
    permutations: int,
    seed: int,
    **shared: Unpack[FormulaArguments],
) -> None:
    """Compare groups by the log-rank test.

    \b
    Example:
      jaxsurv logrank trial.csv "Surv(time, status) ~ arm + strata(site)"
    """
    test = js.logrank(**shared, rho=rho, gamma=gamma, permutations=permutations, seed=seed)
    facts = ("statistic", "df", "p_value", "permutation_p_value")
    numbers = {name: getattr(test, name) for name in facts}
    record = {"formula": test.formula, **numbers, "dropped": test.dropped, "groups": test.summary()}
    output.show(str(test), record, test.summary().assign(**numbers))
    output.draw(lambda: js.kaplan_meier(**shared).plot())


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
@reads_a_file(default_terms="1")
def impute(
    formula: str,
    data: "pd.DataFrame",
    output: Output,
    missing: str,
    method: str,
    kernel: str,
    bandwidth: str,
    tau: float | None,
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
    rule_or_width = bandwidth if bandwidth in ("cv", "plugin") else number(bandwidth, "--bandwidth")
    group_of_row, groups = frame.groups(frame.formula.strata)
    times = np.empty(len(frame))
    for group in range(len(groups)):
        rows = group_of_row == group
        times[rows] = js.impute(
            frame.time[rows],
            frame.event[rows],
            method=method,
            kernel=kernel,
            bandwidth=rule_or_width,
            tau=tau,
        )

    column = "imputed"
    while column in data:  # The file's own columns are all kept.
        column += "_"
    data.loc[frame.table.index, column] = times
    text = data.to_string(index=False, max_rows=40)
    text += f"\n\n{len(data):,} rows, {frame.dropped:,} left blank. --csv FILE writes them all."
    record = {"method": method, "dropped": frame.dropped, "imputed": data[column].tolist()}
    output.show(text, record, data)

    def before_and_after() -> "Axes":
        from jaxsurv.plots.diagnostics import completed_times

        return completed_times(frame.time, times, frame.event)

    output.draw(before_and_after)


COMMANDS = (fit, cox, km, logrank, impute)
