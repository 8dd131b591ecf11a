"""Lee, "Unbiased Transformation of Censored Survival Data": the simulation of Tables 1 to 7.

Each method *completes* a censored sample, by putting a guess at the lifetime in the place of each
censored time. The completed times are then smoothed, and compared with the true law.

The printed equations do not give the printed tables. The ``published`` procedures here do, and
``as_written`` follows the equations. docs/papers.md lists the differences.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsurv as js
from jaxsurv.papers import lee_figures, lee_report
from jaxsurv.papers.report import Report
from jaxsurv.simulation.results import Results

GRID = {"n": [30, 50, 100], "censoring": [0.1, 0.3, 0.5]}  # "censoring" is the expected share.
TIMES = np.linspace(0, 5, 251)  # Squared errors are integrated over these.
BANDWIDTHS = np.geomspace(0.05, 6, 40)  # Cross-validation chooses among these.
AS_WRITTEN = ["density_ratio", "conditional_mean", "mean", "buckley_james", "ipcw", "pseudo"]
LIVES = js.Exponential(rate=1.0)
_TRUE_MEDIAN = np.log(2)
_TRUE_MEAN = 1.0


def draw(key: jax.Array, n: int, censoring: float) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Observed times in order, their events, and the true lifetimes behind them."""
    # Against lives of rate 1, censoring at the rate r comes first with probability r/(1 + r).
    loss = js.RandomCensoring(js.Exponential(rate=censoring / (1 - censoring)))
    time, event = js.sample(key, n, LIVES, loss)
    order = jnp.argsort(time)
    time, event = time[order], event[order]
    lives, _ = js.sample(key, n, LIVES)  # The same key gives the same lives, uncensored.
    return time, event, lives[order]


def published(time: jax.Array, event: jax.Array) -> dict[str, jax.Array]:
    """Each method's completed times as the printed tables have them, for sorted, untied times."""
    curve = js.core.kaplan_meier(time, event)
    death_mass = curve.jumps()
    censoring_mass = js.core.kaplan_meier(time, event, censoring=True).jumps()
    bandwidth = js.core.cross_validated_bandwidth(curve, candidates=BANDWIDTHS)
    death_density = js.core.smooth(time, curve.time, death_mass, bandwidth).density
    censoring_density = js.core.smooth(time, curve.time, censoring_mass, bandwidth).density

    # Element (i, j) says whether row i is a death after row j's time.
    is_later_death = (time[:, None] > time) & event[:, None]
    later_deaths, sum_of_times, mass_times_time = (
        jnp.sum(is_later_death * value, axis=0)
        for value in (1, time[:, None], (death_mass * time)[:, None])
    )
    unchanged = event | (later_deaths == 0)
    return {
        "ignore": time,
        "density_ratio": jnp.where(event, time, time * death_density / censoring_density),
        # A true conditional mean would divide this by the survival at the censored time.
        "conditional_mean": jnp.where(unchanged, time, mass_times_time),
        "mean": jnp.where(unchanged, time, sum_of_times / later_deaths),
    }


def _median(cdf: jax.Array) -> jax.Array:
    """Where a distribution function on ``TIMES`` crosses a half, by interpolation; else NaN."""
    spacing = TIMES[1]
    above = jnp.clip(jnp.sum(cdf < 0.5), 1, len(TIMES) - 1)
    median = spacing * (above - (cdf[above] - 0.5) / (cdf[above] - cdf[above - 1]))
    return jnp.where((cdf[0] <= 0.5) & (cdf[-1] >= 0.5), median, jnp.nan)


def assess(completed: jax.Array, lives: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The completed times' smoothed distribution function, its median, and their c-index."""
    bandwidth = js.core.plug_in_bandwidth(completed, kernel="gaussian", target="distribution")
    mass = 1 / completed.shape[0]
    cdf = js.core.smooth(TIMES, completed, mass, bandwidth, kernel="gaussian").distribution
    median = _median(cdf)
    # Concordance takes a risk, which is higher for a shorter life.
    return cdf, median, js.core.concordance(lives, 1, -completed).estimate


def trial(
    key: jax.Array, n: int, censoring: float, as_written: bool = True
) -> dict[str, dict[str, jax.Array | js.Curve]]:
    """One replicate, whose outputs come to be named variant.method.measure.

    With ``as_written=False`` it has only the ``published`` variant.
    """
    time, event, lives = draw(key, n, censoring)
    completed = {f"published.{name}": times for name, times in published(time, event).items()}
    against_truth = partial(js.Curve, TIMES, truth=-np.expm1(-TIMES))
    outputs: dict[str, dict[str, jax.Array | js.Curve]] = {}
    if as_written:
        for name in AS_WRITTEN:
            completed[f"as_written.{name}"] = js.core.impute(time, event, name)
        km = js.core.kaplan_meier(time, event)
        outputs["as_written.kaplan_meier"] = {
            "mise": against_truth(1 - km.at(TIMES)),
            "median": km.quantile(0.5),
            "mean": km.restricted_mean(time[-1])[0],
        }
    # As one batch, the assessment is compiled once for all of the methods.
    stacked = jnp.stack(list(completed.values()))
    cdfs, medians, c_indices = jax.vmap(assess, in_axes=(0, None))(stacked, lives)
    for i, (name, times) in enumerate(completed.items()):
        outputs[name] = {
            "mise": against_truth(cdfs[i]),
            "median": medians[i],
            "c_index": c_indices[i],
            "mean": times.mean(),
        }
    return outputs


def _as_value(rows: pd.DataFrame, column: str, **other_names: str) -> pd.DataFrame:
    """Rename ``column`` to "value" and its error to "mc_se". Keywords rename other columns."""
    names = {column: "value", f"{column}_mcse": "mc_se"}
    for old, new in other_names.items():
        names |= {old: new, f"{old}_mcse": f"{new}_mcse"}
    return rows.rename(columns=names)


def _measured(results: Results, output: str) -> pd.DataFrame:
    """The measure that Lee takes of one output, in every cell."""
    variant, method, quantity = output.split(".")
    if quantity == "mise":
        measure = "mise"
        rows = results.mise().set_index("output").loc[[output]]
        rows = _as_value(rows, "mise", iv="variance", isb="squared_bias")
    elif quantity == "median":
        measure = "median_mse"
        rows = _as_value(results.summary(output, _TRUE_MEDIAN), "mse")
    elif quantity == "mean":
        measure = "mean_bias"
        rows = results.summary(output, _TRUE_MEAN)[[*GRID, "bias", "bias_mcse", "failures"]]
        rows = _as_value(rows, "bias")
    else:
        measure = quantity
        rows = _as_value(results.means().set_index("output").loc[[output]], "mean")
    return rows.assign(variant=variant, measure=measure, method=method)


def tabulate(results: Results) -> pd.DataFrame:
    """One line for each variant, measure, method and cell, beside the printed value."""
    measured = []
    for output in results.means()["output"].unique():
        rows = _measured(results, output)
        measured.append(rows)
        if output == "published.ignore.c_index":  # Lee's "Censored Data" is the same in both.
            measured.append(rows.assign(variant="as_written"))

    keys = ["measure", "method", "n", "censoring"]
    printed_names = {
        "value": "printed",
        "variance": "printed_variance",
        "squared_bias": "printed_squared_bias",
    }
    printed = js.datasets.lee_tables()[[*keys, *printed_names]].rename(columns=printed_names)
    table = pd.concat(measured).merge(printed, how="left", on=keys)
    ours = ["value", "mc_se", "variance", "squared_bias", "failures"]
    errors_of_parts = ["variance_mcse", "squared_bias_mcse"]
    return table[["variant", *keys, *ours, *printed_names.values(), *errors_of_parts]]


def reproduce(replicates: int | None = None, seed: int = 1) -> Report:
    """Tables 1 to 7 and Figures 1 to 5, by default with 1,000 replicates."""
    results = js.simulate(trial, GRID, replicates or 1000, seed)
    table = tabulate(results)
    figures = lee_figures.figures(table, results.replicates)
    return Report(lee_report.text(table), {"lee": table}, figures)
