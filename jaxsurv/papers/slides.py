"""The lecture slides' point: grouping deaths biases the naive Gompertz estimate, not the MLE."""

import jax
import jax.numpy as jnp
import pandas as pd

import jaxsurv as js
from jaxsurv.papers.report import Report, figure, section

TRUTH = js.Gompertz(rate=0.005, alpha=0.1)
COHORT = 1000
INTERVALS = 80  # The last one has no end.
WIDTHS = [2.0, 5.0, 10.0, 20.0]


def _naive_alpha(left: jax.Array, deaths: jax.Array) -> jax.Array:
    """Take deaths/alive for the hazard, and fit a line to its logarithm, weighted by the deaths."""
    alive = jnp.cumsum(deaths[::-1])[::-1]
    log_rate = jnp.log(jnp.where(deaths > 0, deaths / alive, 1.0))
    centered = left - jnp.average(left, weights=deaths)
    return jnp.sum(deaths * centered * log_rate) / jnp.sum(deaths * centered**2)


def trial(key: jax.Array, width: float) -> dict[str, jax.Array]:
    """Count a cohort's deaths in intervals of one width, and estimate alpha in both ways."""
    lives, _ = js.sample(key, COHORT, TRUTH)
    deaths = jnp.bincount(jnp.minimum(lives // width, INTERVALS - 1).astype(int), length=INTERVALS)
    # An interval without deaths counts for nothing. It is given the first one's ends, since at its
    # own the survival may underflow.
    interval = jnp.where(deaths > 0, jnp.arange(INTERVALS), 0)
    left = width * interval
    right = jnp.where(interval < INTERVALS - 1, width * (interval + 1), jnp.inf)
    fit = js.core.fit(left, 0, family="gompertz", counts=deaths, upper=right)
    naive = _naive_alpha(left, deaths)
    alpha = 1  # It follows the intercept among the parameters.
    return {"naive": naive, "interval": fit.params[alpha], "se": fit.se_model[alpha]}


def reproduce(replicates: int | None = None, seed: int = 1) -> Report:
    """Both estimates at four widths, by default with 1,000 replicates."""
    results = js.simulate(trial, {"width": WIDTHS}, replicates or 1000, seed)
    naive = results.summary("naive", TRUTH.alpha)
    exact = results.summary("interval", TRUTH.alpha, se="se")
    table = pd.concat(
        [naive.assign(estimator="naive"), exact.assign(estimator="interval likelihood")]
    )
    table = table[["estimator", "width", "mean", "bias", "bias_mcse", "coverage", "failures"]]

    sheet, ax = figure()
    js.plots.performance(table, "bias", x="width", by="estimator", ax=ax)
    ax.set(xlabel="Width of the intervals", ylabel="Bias for \N{GREEK SMALL LETTER ALPHA} = 0.1")
    title = f"The slides: Gompertz alpha = 0.1 from the grouped deaths of {COHORT:,} lives"
    return Report(section(title, table), {"slides_gompertz": table}, {"slides_gompertz": sheet})
