"""Johnson, "Transformation of Survival Data": the Stanford analysis, and Theorem 1 on trial.

The theorem says where the Box-Cox estimate tends when no power makes the lifetimes normal: to
theta0, with n times its variance tending to the sandwich VWV.
"""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxsurv as js
from jaxsurv.analysis.parametric.fit import ParametricFit
from jaxsurv.papers.report import Report, figure, panels, section
from jaxsurv.simulation.results import Results
from jaxsurv.theory.limit import Limit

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
# The estimates in the paper, for each of its three models.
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


def _beside_printed(fits: dict[str, ParametricFit], interval: tuple[float, float]) -> pd.DataFrame:
    """Our estimates of each model, and our ``interval`` for lambda, beside the paper's."""
    rows = []
    for model, fit in fits.items():
        ours = fit.summary()[["estimate", "se_model", "se_sandwich"]]
        ours.loc["-loglik", "estimate"] = -fit.loglik
        for name, row in ours.iterrows():
            rows.append({"model": model, "quantity": name, "printed": PRINTED[model][name], **row})
    low, high = interval
    likelihood_ratio = 2 * (fits["age"].loglik - fits["no covariate"].loglik)
    for model, name, printed, value in [
        ("no covariate", "lambda, lower 95%", -0.09, low),
        ("no covariate", "lambda, upper 95%", 0.10, high),
        ("age", "likelihood ratio", 3.41, likelihood_ratio),
    ]:
        rows.append({"model": model, "quantity": name, "printed": printed, "estimate": value})
    return pd.DataFrame(rows)


def stanford() -> Report:
    """His three fits and six figures, on the public data."""
    heart = js.datasets.stanford_heart()
    plain = js.fit("Surv(time, status) ~ 1", heart)
    lognormal = js.fit("Surv(time, status) ~ 1", heart, fixed={"lambda": 0})
    with_age = js.fit("Surv(time, status) ~ age", heart)
    profile = plain.profile("lambda")
    fits = {"no covariate": plain, "lambda = 0": lognormal, "age": with_age}
    table = _beside_printed(fits, profile.interval())

    figures = {}

    def axes_of_figure(number: int) -> Axes:
        figures[f"johnson_figure{number}"], ax = figure()
        return ax

    js.plots.profile(profile, ax=axes_of_figure(1))
    js.plots.fitted_survival(plain, ax=axes_of_figure(2)).set_xlabel("Days")
    js.plots.normal_scores(plain, ax=axes_of_figure(3))
    js.plots.normal_scores(plain, censored=False, ax=axes_of_figure(4))
    js.plots.residuals(with_age, label="Fitted mean of the transformed time", ax=axes_of_figure(5))
    js.plots.residuals(with_age, heart["id"], label="Patient number", ax=axes_of_figure(6))

    text = section("Johnson: the Stanford heart transplant data", table)
    text += "The public data do not give his printed figures exactly; docs/papers.md says how.\n"
    return Report(text, {"johnson_stanford": table}, figures)


def trial(
    key: jax.Array, which: float, censoring: js.StaggeredEntry, n: int
) -> dict[str, jax.Array]:
    """One Box-Cox fit, with three kinds of standard error.

    ``which`` is the truth's position in ``TRUTHS``. A grid's floats are traced, so by drawing from
    every truth and keeping one, all of them share one compiled program.
    """
    times, events = zip(
        *(js.sample(key, n, truth, censoring) for truth in TRUTHS.values()), strict=True
    )
    is_chosen = [which == position for position in range(len(TRUTHS))]
    time = jnp.select(is_chosen, list(times))
    event = jnp.select(is_chosen, list(events))
    fit = js.core.fit(time, event)
    errors = {
        "sandwich": fit.se_sandwich,
        "model": fit.se_model,
        "jackknife": jnp.full(len(PARAMETERS), jnp.nan),
    }
    if n <= JACKKNIFED:
        errors["jackknife"] = js.core.jackknife(js.core.fit, time, event).se
    return {"theta": fit.params, **errors, "converged": fit.converged}


def _coverage(table: pd.DataFrame) -> Figure:
    """Two kinds of interval's coverage against n, and for the smallest n, all three kinds."""
    table = table.assign(design=table["design"] + " entry")
    sheet, axes = panels(1, 3, sharey=True)
    left, middle, right = axes.flat
    against_n = {"Sandwich": "coverage", "Inverse Hessian": "coverage_model"}
    for ax, (title, measure) in zip((left, middle), against_n.items(), strict=True):
        js.plots.performance(table, measure, by=["truth", "design"], reference=0.95, ax=ax)
        ax.set_title(title)

    smallest_n = table["n"].min()
    small = table[table["n"] == smallest_n]
    by_interval = [
        small[["truth", "design"]].assign(
            interval=kind, coverage=small[measure], coverage_mcse=small[f"{measure}_mcse"]
        )
        for kind, measure in {**against_n, "Jackknife": "coverage_jackknife"}.items()
    ]
    js.plots.performance(pd.concat(by_interval), "coverage", x="interval", ax=right)
    right.set_title(f"n = {smallest_n}")

    # The panels have the same series, so one legend under them replaces their own.
    labels = [text.get_text() for text in left.get_legend().get_texts()]
    for ax in axes.flat:
        ax.set_ylabel("Coverage of 95% intervals for λ" if ax is left else "")
        ax.get_legend().remove()
    sheet.legend(
        left.containers, labels, loc="outside lower center", ncols=3, frameon=False, handlelength=3
    )
    return sheet


def _beside_theorem(
    cells: pd.DataFrame, results: Results, limits: list[Limit], parameter: str
) -> pd.DataFrame:
    """One parameter's simulated mean, variance and coverage in each cell, beside its limit's."""
    j = PARAMETERS.index(parameter)
    theta0 = np.array([limit.theta0[j] for limit in limits])
    sandwich, model, jackknife = (
        results.summary(f"theta[{j}]", theta0, se=f"{kind}[{j}]")
        for kind in ("sandwich", "model", "jackknife")
    )
    return cells.assign(
        parameter=parameter,
        censored=[limit.censored for limit in limits],
        theta0=theta0,
        mean=sandwich["mean"],
        mean_mcse=sandwich["mean_mcse"],
        VWV=[limit.cov[j, j] for limit in limits],
        n_variance=cells["n"] * sandwich["variance"],
        n_variance_mcse=cells["n"] * sandwich["variance_mcse"],
        coverage=sandwich["coverage"],
        coverage_mcse=sandwich["coverage_mcse"],
        coverage_model=model["coverage"],
        coverage_model_mcse=model["coverage_mcse"],
        replicates=sandwich["replicates"],
        failures=sandwich["failures"],
        coverage_jackknife=jackknife["coverage"],
        coverage_jackknife_mcse=jackknife["coverage_mcse"],
        # Where it was not tried, its NaNs are not failures.
        failures_jackknife=jackknife["failures"].where(cells["n"] <= JACKKNIFED),
    )


def theorem(replicates: int, seed: int) -> Report:
    """The simulated mean, variance and coverage beside the theorem's."""
    settings = list(product(TRUTHS, DESIGNS, SIZES))
    grid = [
        {"which": float(list(TRUTHS).index(truth)), "censoring": DESIGNS[design], "n": n}
        for truth, design, n in settings
    ]
    results = js.simulate(trial, grid, replicates, seed)
    limit_of = {
        (truth, design): js.asymptotics(TRUTHS[truth], DESIGNS[design])
        for truth, design in product(TRUTHS, DESIGNS)
    }
    limits = [limit_of[truth, design] for truth, design, _ in settings]
    cells = pd.DataFrame(settings, columns=["truth", "design", "n"])
    by_parameter = {name: _beside_theorem(cells, results, limits, name) for name in PARAMETERS}

    of_lambda = by_parameter["lambda"]
    shown = of_lambda.drop(columns=["parameter", "replicates", *of_lambda.filter(like="_mcse")])
    title = f"Johnson: Theorem 1 against {replicates:,} replicates a cell, for lambda"
    note = (
        "n_variance should approach VWV. coverage uses the sandwich, coverage_model the inverse\n"
        f"Hessian, and coverage_jackknife, up to n = {JACKKNIFED}, the jackknife.\n"
        "johnson_theorem1.csv adds mu, sigma and the Monte Carlo errors.\n"
    )
    return Report(
        text=section(title, shown, digits=3) + note,
        tables={"johnson_theorem1": pd.concat(list(by_parameter.values()), ignore_index=True)},
        figures={"johnson_coverage": _coverage(of_lambda)},
    )


def reproduce(replicates: int | None = None, seed: int = 1) -> Report:
    """The Stanford analysis and the study of the theorem, by default with 2,000 replicates."""
    analysis = stanford()
    study = theorem(replicates or 2000, seed)
    return Report(
        text=f"{analysis.text}\n{study.text}",
        tables=analysis.tables | study.tables,
        figures=analysis.figures | study.figures,
    )
