"""Lee, "Unbiased Transformation of Censored Survival Data": the simulation of Tables 1 to 7.

The printed equations do not give the printed tables. The ``published`` procedures here do, and
``as_written`` follows the equations. docs/papers.md lists the differences.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsurv as js
from jaxsurv.papers import lee_figures, lee_report
from jaxsurv.papers.report import Report

GRID = {"n": [30, 50, 100], "censoring": [0.1, 0.3, 0.5]}
TIMES = np.linspace(0, 5, 251)
BANDWIDTHS = np.geomspace(0.05, 6, 40)
AS_WRITTEN = ["density_ratio", "conditional_mean", "mean", "buckley_james", "ipcw", "pseudo"]
LIVES = js.Exponential(rate=1.0)


def draw(key: jax.Array, n: int, censoring: Any) -> tuple[jax.Array, ...]:
    """Observed times in order, their events, and the true lifetimes behind them."""
    loss = js.RandomCensoring(js.Exponential(rate=censoring / (1 - censoring)))
    time, event = js.sample(key, n, LIVES, loss)
    order = jnp.argsort(time)
    return time[order], event[order], js.sample(key, n, LIVES)[0][order]


def published(time: jax.Array, event: jax.Array) -> dict[str, jax.Array]:
    """The completed times that give the printed tables, for sorted times without ties."""
    curve = js.core.kaplan_meier(time, event)
    jumps, lost = curve.jumps(), js.core.kaplan_meier(time, event, censoring=True).jumps()
    h = js.core.cross_validated_bandwidth(curve, candidates=BANDWIDTHS)
    f, g = (js.core.smooth(time, curve.time, mass, h).density for mass in (jumps, lost))
    later = (time[:, None] > time) & event[:, None]
    deaths, total, weighted = (
        jnp.sum(later * a, axis=0) for a in (1, time[:, None], (jumps * time)[:, None])
    )
    keep = event | (deaths == 0)
    return {
        "ignore": time,
        "density_ratio": jnp.where(event, time, time * f / g),
        "conditional_mean": jnp.where(keep, time, weighted),
        "mean": jnp.where(keep, time, total / deaths),
    }


def assess(completed: jax.Array, lives: jax.Array) -> tuple[jax.Array, ...]:
    """The smoothed distribution function of completed times, its median, and the c-index."""
    h = js.core.plug_in_bandwidth(completed, kernel="gaussian", target="distribution")
    share = 1 / completed.shape[0]
    f = js.core.smooth(TIMES, completed, share, h, kernel="gaussian").distribution
    above = jnp.clip(jnp.sum(f < 0.5), 1, len(TIMES) - 1)
    median = TIMES[1] * (above - (f[above] - 0.5) / (f[above] - f[above - 1]))
    median = jnp.where((f[0] <= 0.5) & (f[-1] >= 0.5), median, jnp.nan)
    return f, median, js.core.concordance(lives, 1, -completed).estimate


def trial(key: jax.Array, n: int, censoring: Any, as_written: bool = True) -> dict[str, Any]:
    """One replicate. Outputs are named variant.method.measure."""
    time, event, lives = draw(key, n, censoring)
    completed = {f"published.{name}": times for name, times in published(time, event).items()}
    curve = partial(js.Curve, TIMES, truth=-np.expm1(-TIMES))
    outputs = {}
    if as_written:
        completed |= {
            f"as_written.{name}": js.core.impute(time, event, name) for name in AS_WRITTEN
        }
        km = js.core.kaplan_meier(time, event)
        outputs["as_written.kaplan_meier"] = {
            "mise": curve(1 - km.at(TIMES)),
            "median": km.quantile(0.5),
            "mean": km.restricted_mean(time[-1])[0],
        }
    f, median, c = jax.vmap(assess, (0, None))(jnp.stack(list(completed.values())), lives)
    for i, (name, times) in enumerate(completed.items()):
        measures = {"mise": curve(f[i]), "median": median[i], "c_index": c[i]}
        outputs[name] = {**measures, "mean": times.mean()}
    return outputs


def tabulate(results: Any) -> pd.DataFrame:
    """One line for each variant, measure, method and cell, beside the printed value."""
    mise, means = (table.set_index("output") for table in (results.mise(), results.means()))
    parts = []
    for output in means.index.unique():
        variant, method, measure = output.split(".")
        if measure == "mise":
            rows = mise.loc[[output]]
            names = {"mise": "value", "iv": "variance", "isb": "squared_bias"}
        elif measure == "median":
            rows, names = results.summary(output, np.log(2)), {"mse": "value"}
        elif measure == "mean":
            rows = results.summary(output, 1.0)[[*GRID, "bias", "bias_mcse", "failures"]]
            names = {"bias": "value"}
        else:
            rows, names = means.loc[[output]], {"mean": "value"}
        errors = {f"{old}_mcse": f"{new}_mcse" for old, new in names.items()}
        rows = rows.rename(columns={**names, **errors}).rename(columns={"value_mcse": "mc_se"})
        measure = {"median": "median_mse", "mean": "mean_bias"}.get(measure, measure)
        parts.append(rows.assign(variant=variant, measure=measure, method=method))
        if output == "published.ignore.c_index":  # "Censored Data" means the same in both
            parts.append(parts[-1].assign(variant="as_written"))
    keys = ["measure", "method", "n", "censoring"]
    columns = ["variant", *keys, "value", "mc_se", "variance", "squared_bias", "failures"]
    halves = ["variance", "squared_bias"]
    renamed = {"value": "printed", **{half: f"printed_{half}" for half in halves}}
    printed = js.datasets.lee_tables()[[*keys, *renamed]].rename(columns=renamed)
    table = pd.concat(parts).merge(printed, how="left", on=keys)
    return table[[*columns, *renamed.values(), *(f"{half}_mcse" for half in halves)]]


def reproduce(replicates: int | None = None, seed: int = 1) -> Report:
    """Tables 1 to 7 and Figures 1 to 5, by default with 1,000 replicates."""
    results = js.simulate(trial, GRID, replicates or 1000, seed)
    table = tabulate(results)
    figures = lee_figures.figures(table, results.replicates)
    return Report(lee_report.text(table), {"lee": table}, figures)
