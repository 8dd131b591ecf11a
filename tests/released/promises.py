"""What version 0.1.0 promised, as functions that any later version can evaluate.

``python -m tests.released.promises`` wrote ``samples/`` with 0.1.0. It refuses to write them again.
"""

import inspect
import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsurv as js
from jaxsurv.cli import main
from tests.support import dataset

SAMPLES = Path(__file__).parent / "samples"
NEW_ROWS = {"celltype": ["large", "adeno"], "karno": [55, 80], "prior": [10, 0], "age": [50, 61]}
TRUTHS = {
    "exponential": js.Exponential(0.7),
    "gompertz": js.Gompertz(0.3, -0.2),
    "weibull": js.Weibull(1.5, 2.0),
    "loglogistic": js.LogLogistic(2.0, 1.5),
    "lognormal": js.LogNormal(0.2, 0.8),
    "boxcox": js.BoxCoxNormal(0.3, 0.5, 1.2),
    "boxcox kept": js.BoxCoxNormal(-0.4, 0.5, 1.2, outside="keep"),
    "uniform": js.Uniform(2.0, 5.0),
    "normal": js.Distribution("normal", 3.0, {"sigma": 0.5}),
}
DESIGNS = {
    "fixed": js.FixedTime(2.0),
    "staggered": js.StaggeredEntry([3, 2, 1], [0.5, 0.3, 0.2]),
    "cohorts": js.StaggeredEntry([3, 2, 1], fixed_sizes=True),
    "random": js.RandomCensoring(js.Weibull(2.0, 3.0), limit=2.5),
}


def lomax_density(t, eta, a):
    return jnp.log(a) - eta - (a + 1) * jnp.log1p(t * jnp.exp(-eta))


def lomax_survival(t, eta, a):
    return -a * jnp.log1p(t * jnp.exp(-eta))


LOMAX = js.Family("lomax", lomax_density, lomax_survival, {"a": 1.0}, positive=["a"])


def draws_trial(key, n, rate):
    for_x, for_arm, for_times = jax.random.split(key, 3)
    x = jnp.stack([jax.random.normal(for_x, (n,)), jax.random.bernoulli(for_arm, 0.4, (n,))], 1)
    outputs = {"x": x, "bits": jax.random.bits(key, dtype="uint32")}
    for name, truth in TRUTHS.items():
        outputs[name] = js.sample(for_times, n, truth, x=x, beta=[0.3, -0.2])[0]
    for name, design in DESIGNS.items():
        time, event = js.sample(for_times, n, js.Exponential(rate), design)
        outputs[name] = jnp.where(event, time, -time)
    return outputs


def study_trial(key, n, effect):
    for_x, for_times = jax.random.split(key)
    x = jax.random.normal(for_x, (n,))
    time, event = js.sample(for_times, n, js.Weibull(1.5), js.FixedTime(2.0), x=x, beta=effect)
    cox, weibull = js.core.cox(time, event, x), js.core.fit(time, event, x, family="weibull")
    times = jnp.linspace(0, 2, 5)
    curve = js.Curve(times, js.core.kaplan_meier(time, event).at(times), jnp.exp(-(times**1.5)))
    return {"estimate": weibull.params[1], "se": weibull.se_model[1], "cox": cox.params, "S": curve}


def study(replicates=24, **options):
    return js.simulate(study_trial, {"n": [40], "effect": [0.0, 0.5]}, replicates, 7, **options)


def draws():
    """Everything that depends on a seed."""
    found = {}
    for precision in ("float64", "float32"):
        results = js.simulate(
            draws_trial, {"n": [20], "rate": [0.5]}, 3, 2**40 + 5, precision=precision
        )
        found[f"simulate {precision}"] = results.replicates
    with jax.enable_x64(True):
        eager = draws_trial(jax.random.key(3), 20, 0.5)
        found["sample"] = np.concatenate([np.ravel(value) for value in eager.values()])
    veteran, formula = dataset("veteran"), "Surv(time, status) ~ karno"
    fit = js.fit(formula, veteran, "weibull")
    found["bootstrap"] = fit.bootstrap(5, seed=2).replicates
    found["by cluster"] = js.cox(formula, veteran, cluster="age").bootstrap(5, seed=2).replicates
    found["by count"] = js.fit(formula, veteran, "weibull", counts="trt").bootstrap(5, 2).replicates
    found["qq test"] = fit.qq_test(200, seed=2)
    test = js.logrank("Surv(time, status) ~ prior + strata(trt)", veteran, permutations=200, seed=2)
    found["permutations"] = test.permutation_p_value
    found["linear"] = js.linear_regression(formula, veteran, "ipcw", replicates=20, seed=2).cov()
    return {name: np.asarray(values, float).ravel().tolist() for name, values in found.items()}


def fits():
    """One fit of each kind, with the features that a stored one must keep."""
    veteran, outcome = dataset("veteran"), "Surv(time, status)"
    heart = js.datasets.stanford_heart()
    terms = f"{outcome} ~ celltype + bs(karno, df=3) + scale(age)"
    return {
        "boxcox": js.fit(terms, veteran, weights="trt", fixed={"lambda": 0.2}),
        "own-family": js.fit(f"{outcome} ~ age", heart, LOMAX),
        "interval": js.fit(
            "Surv(time, 2 * time, type='interval2') ~ log(karno)", veteran, "weibull", counts="trt"
        ),
        "cox": js.cox(f"{terms} + strata(prior)", veteran, cluster="age"),
        "cox-entry": js.cox(
            "Surv(time / 3, time, status) ~ karno * factor(prior) + offset(age / 100)",
            veteran,
            "breslow",
        ),
        "linear": js.linear_regression(f"{outcome} ~ karno", veteran, replicates=20),
    }


def results():
    """An example of every kind of result."""
    veteran, found = dataset("veteran"), fits()
    time, event = (veteran[name].to_numpy()[:120].reshape(3, 40) for name in ("time", "status"))
    x = veteran["karno"].to_numpy()[:120].reshape(3, 40)
    found["cox"].residuals()  # fills a cache, which is pickled with the fit
    with jax.enable_x64(True):
        pure = {
            "core-fit": js.core.fit(time[0], event[0], x[0], family="weibull"),
            "core-curve": js.core.kaplan_meier(time[0], event[0]),
            "core-logrank": js.core.logrank(time[0], event[0], x[0] > 50),
            "core-line": js.core.linear_regression(time[0], event[0], x[0]),
            "core-smooth": js.core.smooth(np.array([50.0]), time[0], 1 / 40, 30.0),
        }
    return {
        **found,
        **jax.tree.map(np.asarray, pure),
        "curves": js.kaplan_meier("Surv(time, status) ~ celltype", veteran),
        "logrank": js.logrank("Surv(time, status) ~ celltype", veteran),
        "concordance": js.concordance(time[0], event[0], risk=-x[0]),
        "profile": found["own-family"].profile("age"),
        "test": found["interval"].test(),
        "qq-test": found["own-family"].qq_test(20),
        "bootstrap": found["interval"].bootstrap(10),
        "fit-many": js.fit_many(time, event),
        "curves-many": js.kaplan_meier_many(time, event),
        "logrank-many": js.logrank_many(time, event, x > 50),
        "study": study(),
        "limit": js.asymptotics(js.Weibull(2), js.FixedTime(1.5)),
        "truth": TRUTHS["boxcox"],
        "design": DESIGNS["random"],
        "status": js.core.Status.UNBOUNDED,
    }


def answers(result):
    """The numbers that a result gives through its public names."""
    questions = {
        "params": lambda r: r.params,
        "status": lambda r: r.status,
        "loglik": lambda r: r.loglik,
        "cov_sandwich": lambda r: r.cov_sandwich,
        "summary": lambda r: r.summary(),
        "table": lambda r: r.table(),
        "interval": lambda r: r.interval(),
        "mise": lambda r: r.mise(),
        "statistic": lambda r: r.statistic,
        "estimate": lambda r: r.estimate,
        "correlation": lambda r: r.correlation,
        "density": lambda r: r.density,
        "se": lambda r: r.se,
        "greenwood": lambda r: r.greenwood,
        "residuals": lambda r: r.residuals("dfbeta"),
        "test": lambda r: r.test(),
        "fitted": lambda r: r.survival([30, 90], NEW_ROWS),
    }
    found = {}
    for name, ask in questions.items():
        if hasattr(result, name) and not (name == "table" and hasattr(result, "interval")):
            value = ask(result)
            value = value.select_dtypes("number") if isinstance(value, pd.DataFrame) else value
            found[name] = np.asarray(value, float).ravel().tolist()
    return found or repr(result)


def parameters(function):
    """Each argument's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(value):
    """The public attributes of a result or a class, with the arguments of its methods."""
    owner = value if isinstance(value, type) else type(value)
    names = [n for n in dir(value) if n[0] != "_" and not hasattr(tuple, n) and not hasattr(int, n)]
    methods = {name: getattr(owner, name, None) for name in names}
    return {n: parameters(m) if inspect.isfunction(m) else None for n, m in methods.items()}


def signatures():
    """Every public function and class, and every option of the command."""
    found = {}
    for prefix, module in {
        "": js,
        "core.": js.core,
        "plots.": js.plots,
        "datasets.": js.datasets,
    }.items():
        for name in module.__all__:
            value = getattr(module, name)
            plain = callable(value) and not name.endswith(("Error", "Warning", "Status"))
            found[prefix + name] = parameters(value) if plain else None
    commands = {
        name: {
            " ".join(p.opts + p.secondary_opts): [str(c) for c in getattr(p.type, "choices", [])]
            for p in command.params
        }
        for name, command in main.commands.items()
    }
    return {
        "functions": found,
        "commands": commands,
        "status": {s.name: s.value for s in js.core.Status},
    }


def freeze():
    SAMPLES.mkdir()
    examples = results()
    for name, result in examples.items():
        (SAMPLES / f"{name}.pickle").write_bytes(pickle.dumps(result))
        if hasattr(result, "save"):
            result.save(SAMPLES / f"{name}.jaxsurv")
    study(checkpoint=SAMPLES / "checkpoint")
    (SAMPLES / "checkpoint" / ".lock").unlink(missing_ok=True)
    records = {
        "draws": draws(),
        "answers": {name: answers(result) for name, result in examples.items()},
        "interface": {**signatures(), "results": {n: members(r) for n, r in examples.items()}},
    }
    for name, record in records.items():
        (SAMPLES / f"{name}.json").write_text(json.dumps(record))


if __name__ == "__main__":
    from tests.released import promises  # so that pickles name this module, not __main__

    promises.freeze()
