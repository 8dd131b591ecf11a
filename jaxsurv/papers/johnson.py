"""Johnson, "Transformation of Survival Data": the Stanford analysis, and Theorem 1 on trial."""

from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsurv as js
from jaxsurv.papers.report import Report, figure, section

TRUTHS = {
    "exponential": js.Exponential(rate=1.0),
    "weibull": js.Weibull(shape=2.0),
    "loglogistic": js.LogLogistic(shape=3.0),
}
DESIGNS = {
    "steady": js.StaggeredEntry(limits=[3, 2, 1]),
    "late": js.StaggeredEntry(limits=[20, 1, 0.5], shares=[0.4, 0.2, 0.4]),
}
SIZES = [50, 200, 1000]
JACKKNIFED = 50  # the largest n that gets a jackknife, whose cost grows as n^2
PARAMETERS = ["lambda", "mu", "sigma"]
PRINTED = {
    "no covariate": {"lambda": 0.0042, "Intercept": 6.3706, "sigma": 2.4956, "-loglik": 859.0402},
    "lambda = 0": {"lambda": 0.0, "Intercept": 6.2833, "sigma": 2.4452, "-loglik": 859.044},
    "age": {
        "lambda": 0.009,
        "Intercept": 7.9339,
        "age": -0.0349,
        "sigma": 2.549,
        "-loglik": 857.3343,
    },
}


def stanford() -> Report:
    """His three fits and six figures, on the public data."""
    heart = js.datasets.stanford_heart()
    plain, age = (js.fit(f"Surv(time, status) ~ {terms}", heart) for terms in ("1", "age"))
    lognormal = js.fit("Surv(time, status) ~ 1", heart, fixed={"lambda": 0})
    rows = []
    for model, fit in zip(PRINTED, (plain, lognormal, age), strict=True):
        ours = fit.summary()[["estimate", "se_model", "se_sandwich"]]
        ours.loc["-loglik", "estimate"] = -fit.loglik
        for name, row in ours.iterrows():
            rows.append({"model": model, "quantity": name, "printed": PRINTED[model][name], **row})
    profile = plain.profile("lambda")
    low, high = profile.interval()
    for model, name, printed, value in [
        ("no covariate", "lambda, lower 95%", -0.09, low),
        ("no covariate", "lambda, upper 95%", 0.10, high),
        ("age", "likelihood ratio", 3.41, 2 * (age.loglik - plain.loglik)),
    ]:
        rows.append({"model": model, "quantity": name, "printed": printed, "estimate": value})
    table = pd.DataFrame(rows)

    sheets, axes = zip(*(figure() for _ in range(6)), strict=True)
    js.plots.profile(profile, ax=axes[0])
    js.plots.fitted_survival(plain, ax=axes[1]).set_xlabel("Days")
    js.plots.normal_scores(plain, ax=axes[2])
    js.plots.normal_scores(plain, censored=False, ax=axes[3])
    js.plots.residuals(age, label="Fitted mean of the transformed time", ax=axes[4])
    js.plots.residuals(age, heart["id"], label="Patient number", ax=axes[5])
    text = section("Johnson: the Stanford heart transplant data", table)
    text += "The public data do not give his printed figures exactly; docs/papers.md says how.\n"
    figures = {f"johnson_figure{i}": sheet for i, sheet in enumerate(sheets, 1)}
    return Report(text, {"johnson_stanford": table}, figures)


def trial(key: jax.Array, which: float, censoring: Any, n: int) -> dict[str, Any]:
    """One Box-Cox fit. ``which`` picks the truth as a float, so all share one compiled program."""
    samples = [js.sample(key, n, truth, censoring) for truth in TRUTHS.values()]
    chosen = [which == i for i in range(len(samples))]
    time, event = (jnp.select(chosen, list(column)) for column in zip(*samples, strict=True))
    fit = js.core.fit(time, event)
    errors = {"sandwich": fit.se_sandwich, "model": fit.se_model}
    errors["jackknife"] = jnp.full(3, jnp.nan)
    if n <= JACKKNIFED:
        errors["jackknife"] = js.core.jackknife(js.core.fit, time, event).se
    return {"theta": fit.params, **errors, "converged": fit.converged}


def _coverage(table: pd.DataFrame) -> Any:
    """Each interval's coverage against n, and for the smallest n, the three side by side."""
    table = table.assign(design=table["design"] + " entry")
    kinds = {"Sandwich": "coverage", "Inverse Hessian": "coverage_model"}
    sheet, axes = figure(1, 3, sharey=True)
    for ax, (title, measure) in zip(axes, kinds.items(), strict=False):
        js.plots.performance(table, measure, by=["truth", "design"], reference=0.95, ax=ax)
        ax.set_title(title)
    small = table[table["n"] == table["n"].min()]
    each = [
        small[["truth", "design"]].assign(
            interval=kind, coverage=small[measure], coverage_mcse=small[f"{measure}_mcse"]
        )
        for kind, measure in (kinds | {"Jackknife": "coverage_jackknife"}).items()
    ]
    js.plots.performance(pd.concat(each), "coverage", "interval", ax=axes[2])
    axes[2].set_title(f"n = {table['n'].min()}")
    labels = [text.get_text() for text in axes[0].get_legend().get_texts()]
    for ax in axes:
        ax.set_ylabel("Coverage of 95% intervals for λ" * (ax is axes[0]))
        ax.get_legend().remove()
    layout: dict[str, Any] = {
        "loc": "outside lower center",
        "ncols": 3,
        "frameon": False,
        "handlelength": 3,
    }
    sheet.legend(axes[0].containers, labels, **layout)
    return sheet


def theorem(replicates: int, seed: int) -> Report:
    """The simulated mean, variance and coverage beside the theorem's."""
    cells = pd.DataFrame(product(TRUTHS, DESIGNS, SIZES), columns=["truth", "design", "n"])
    grid = [
        {"which": float(list(TRUTHS).index(truth)), "censoring": DESIGNS[design], "n": n}
        for truth, design, n in product(TRUTHS, DESIGNS, SIZES)
    ]
    results = js.simulate(trial, grid, replicates, seed)
    by_pair = {(t, d): js.asymptotics(TRUTHS[t], DESIGNS[d]) for t, d in product(TRUTHS, DESIGNS)}
    limits = [by_pair[pair] for pair in zip(cells["truth"], cells["design"], strict=True)]

    parts = []
    for j, name in enumerate(PARAMETERS):
        theta0 = np.array([limit.theta0[j] for limit in limits])
        robust, model, refitted = (
            results.summary(f"theta[{j}]", theta0, se=f"{kind}[{j}]")
            for kind in ("sandwich", "model", "jackknife")
        )
        columns = {
            "parameter": name,
            "censored": [limit.censored for limit in limits],
            "theta0": theta0,
            **robust[["mean", "mean_mcse"]],
            "VWV": [limit.cov[j, j] for limit in limits],
            "n_variance": cells["n"] * robust["variance"],
            "n_variance_mcse": cells["n"] * robust["variance_mcse"],
            **robust[["coverage", "coverage_mcse"]],
            "coverage_model": model["coverage"],
            "coverage_model_mcse": model["coverage_mcse"],
            **robust[["replicates", "failures"]],
            "coverage_jackknife": refitted["coverage"],
            "coverage_jackknife_mcse": refitted["coverage_mcse"],
            "failures_jackknife": refitted["failures"].where(cells["n"] <= JACKKNIFED),
        }
        parts.append(cells.assign(**columns))

    shown = parts[0].drop(columns=["parameter", "replicates", *parts[0].filter(like="_mcse")])
    title = f"Johnson: Theorem 1 against {replicates:,} replicates a cell, for lambda"
    note = (
        "n_variance should approach VWV. coverage uses the sandwich, coverage_model the inverse\n"
        f"Hessian, and coverage_jackknife, up to n = {JACKKNIFED}, the jackknife.\n"
        "johnson_theorem1.csv adds mu, sigma and the Monte Carlo errors.\n"
    )
    tables = {"johnson_theorem1": pd.concat(parts, ignore_index=True)}
    return Report(
        section(title, shown, 3) + note, tables, {"johnson_coverage": _coverage(parts[0])}
    )


def reproduce(replicates: int | None = None, seed: int = 1) -> Report:
    """Both parts, by default with 2,000 replicates."""
    a, b = stanford(), theorem(replicates or 2000, seed)
    return Report(f"{a.text}\n{b.text}", a.tables | b.tables, a.figures | b.figures)
