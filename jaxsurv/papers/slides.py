"""The lecture slides' point: grouping deaths biases the naive Gompertz estimate, not the MLE."""

from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd

import jaxsurv as js
from jaxsurv.papers.report import Report, figure, section

TRUTH = js.Gompertz(rate=0.005, alpha=0.1)
COHORT, INTERVALS = 1000, 80


def trial(key: jax.Array, width: float) -> dict[str, Any]:
    """Count a cohort's deaths in intervals of one width, and estimate alpha both ways."""
    lives, _ = js.sample(key, COHORT, TRUTH)
    deaths = jnp.bincount(jnp.minimum(lives // width, INTERVALS - 1).astype(int), length=INTERVALS)
    index = jnp.where(deaths > 0, jnp.arange(INTERVALS), 0)
    left, right = width * index, jnp.where(index < INTERVALS - 1, width * (index + 1), jnp.inf)
    fit = js.core.fit(left, 0, family="gompertz", counts=deaths, upper=right)

    # The naive estimate takes deaths/alive for the hazard, and fits a line to its logarithm.
    alive = jnp.cumsum(deaths[::-1])[::-1]
    log_rate = jnp.log(jnp.where(deaths > 0, deaths / alive, 1.0))
    centered = left - jnp.average(left, weights=deaths)
    naive = jnp.sum(deaths * centered * log_rate) / jnp.sum(deaths * centered**2)
    return {"naive": naive, "interval": fit.params[1], "se": fit.se_model[1]}


def reproduce(replicates: int | None = None, seed: int = 1) -> Report:
    """Both estimates at four widths, by default with 1,000 replicates."""
    results = js.simulate(trial, {"width": [2.0, 5.0, 10.0, 20.0]}, replicates or 1000, seed)
    table = pd.concat(
        [
            results.summary("naive", TRUTH.alpha).assign(estimator="naive"),
            results.summary("interval", TRUTH.alpha, se="se").assign(
                estimator="interval likelihood"
            ),
        ]
    )[["estimator", "width", "mean", "bias", "bias_mcse", "coverage", "failures"]]
    sheet, ax = figure()
    js.plots.performance(table, "bias", "width", "estimator", ax=ax)
    ax.set(xlabel="Width of the intervals", ylabel="Bias for \N{GREEK SMALL LETTER ALPHA} = 0.1")
    title = f"The slides: Gompertz alpha = 0.1 from the grouped deaths of {COHORT:,} lives"
    return Report(section(title, table), {"slides_gompertz": table}, {"slides_gompertz": sheet})
