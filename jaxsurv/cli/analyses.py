"""The commands that analyse a file."""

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
    varying_terms,
    weights_option,
)
from jaxsurv.cli.output import show, write_plot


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
@reads_a_file
def fit(varying: Any, **options: Any) -> None:
    """Fit a parametric model.

    \b
    Example:
      jaxsurv fit heart.csv "Surv(time, status) ~ age" --family weibull --plot fit.png
    """
    report_fit(js.fit, varying=varying_terms(varying), **options)


@click.command()
@click.option("--ties", type=click.Choice(["efron", "breslow"]), default="efron", show_default=True)
@click.option("--firth", is_flag=True, help="Add Firth's penalty, with profile intervals.")
@fixed_option
@weights_option
@id_option
@cluster_option
@save_option
@reads_a_file
def cox(**options: Any) -> None:
    """Fit Cox's proportional hazards model.

    \b
    Example:
      jaxsurv cox trial.csv "Surv(time, status) ~ age + arm + strata(site)" --json
    """
    report_fit(js.cox, **options)


@click.command()
@click.option("--times", metavar="T1,T2,...", help="Give the curve at these times.")
@click.option("--interval", default="log", help="log (default), log-log, plain, logit or arcsin.")
@weights_option
@id_option
@cluster_option
@reads_a_file
def km(as_json: bool, csv: Any, plot: Any, times: str | None, **given: Any) -> None:
    """Estimate Kaplan-Meier curves. JSON and CSV hold every step.

    \b
    Example:
      jaxsurv km trial.csv "Surv(time, status) ~ arm" --times 365,730 --plot km.png
    """
    curves = js.kaplan_meier(**given)
    text, table = str(curves), curves.table()
    if times:
        table = curves.survival([number(time, "--times") for time in times.split(",")])
        text += "\n\n" + table.to_string(index=False, float_format="{:.6g}".format)
    record = {"formula": given["formula"], "dropped": curves.dropped, "summary": curves.summary()}
    show(text, {**record, "curve": table}, table, as_json, csv)
    write_plot(plot, curves.plot)


@click.command()
@click.option("--rho", default=0.0, help="Weight each time by S^rho (1 - S)^gamma.")
@click.option("--gamma", default=0.0, help="See --rho.")
@click.option("--permutations", default=0, help="Add a p-value from this many shuffles.")
@click.option("--seed", default=0, help="For the shuffles.")
@weights_option
@id_option
@reads_a_file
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
    same = {name: given[name] for name in ("formula", "data", "weights", "id", "missing")}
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
@reads_a_file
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
        given["bandwidth"] = number(given["bandwidth"], "--bandwidth")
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


COMMANDS = (fit, cox, km, logrank, impute)
