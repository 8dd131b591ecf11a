"""What version 0.2.0 added to the promises, as functions that any later version can evaluate.

``python -m tests.released.second_promises`` wrote ``second-samples/`` with 0.2.0. It refuses to
write them again.
"""

import json
import pickle
import warnings
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsurv as js
from tests.released import promises
from tests.support import dataset

SAMPLES = Path(__file__).parent / "second-samples"
NEW_ROWS = {**promises.NEW_ROWS, "z": [0.5, 1.5], "group": ["F", "M"], "stratum": [0, 1]}


def waning(t, rate):
    return rate * jnp.exp(-0.7 * jnp.exp(-t / 12))


TRUTHS = {
    "weibull-ph": js.WeibullPH(1.5, 0.1),
    "piecewise": js.PiecewiseExponential([0.3, 0.1, 0.5], [1.0, 4.0]),
    "hazard": js.Hazard(waning, {"rate": 0.4}),
    "mixture": js.Mixture([js.Exponential(0.5), js.Weibull(2.0, 3.0)], [0.3, 0.7], cure=0.1),
    "gamma": js.Distribution("gamma", 0.2, {"shape": 1.7}),
}
CAUSES = js.CompetingRisks([js.Exponential(0.2), js.WeibullPH(1.5, 0.05)])
ARMS = [js.Exponential(0.3), js.PiecewiseExponential([0.3, 0.15], [1.0])]
ACCRUALS = {
    "by-date": js.Accrual(4.0, end=7.0, dropout=js.Exponential(0.05)),
    "by-events": js.Accrual(4.0, events=12, ramp=2.0),
    "by-periods": js.Accrual(4.0, end=6.0, ramp=[1, 2, 4]),
}


def draws_trial(key, n):
    """Each truth, design and way to randomise that came with 0.2.0."""
    for_x, for_times = jax.random.split(key)
    x, end = jax.random.normal(for_x, (n,)), js.FixedTime(9.0)
    outputs = {
        name: js.sample(for_times, n, truth, end, x=x, beta=0.3)[0]
        for name, truth in TRUTHS.items()
    }
    outputs["cause_time"], outputs["cause"] = js.sample(for_times, n, CAUSES, end)
    outputs["by_arm"] = js.sample(for_times, n, ARMS, ACCRUALS["by-date"], arm=(x > 0) * 1)[0]
    randomising = [{"ratio": [1, 2]}, {"block": 4}, {"block": 2, "strata": (x > 0) * 1}]
    for (name, design), options in zip(ACCRUALS.items(), randomising, strict=True):
        subjects = js.recruit(for_times, n, ARMS, design, **options)
        for field in ("time", "event", "arm", "entry", "date"):
            outputs[f"{name} {field}"] = getattr(subjects, field)
        outputs[f"{name} look"] = subjects.look(events=5).time
    outputs["resampled"] = js.core.bootstrap(for_times, jnp.mean, x, replicates=4).replicates
    return outputs


def samplers_trial(key):
    """JAX's own samplers, of which 0.2.0 left most to XLA."""
    keys, random = iter(jax.random.split(key, 9)), jax.random
    covariance = jnp.array([[1.0, 0.5], [0.5, 2.0]])
    return {
        "gamma": random.gamma(next(keys), jnp.array([0.3, 2.0, 40.0])),
        "beta": random.beta(next(keys), 0.5, 2.0, (3,)),
        "t": random.t(next(keys), 4.0, (3,)),
        "dirichlet": random.dirichlet(next(keys), jnp.array([1.0, 2.0, 3.0])),
        "truncated": random.truncated_normal(next(keys), -1.0, 2.0, (3,)),
        "correlated": random.multivariate_normal(next(keys), jnp.zeros(2), covariance),
        "poisson": random.poisson(next(keys), jnp.array([0.5, 4.0, 60.0])),
        "categorical": random.categorical(next(keys), jnp.zeros(5), shape=(3,)),
        "permutation": random.permutation(next(keys), 6),
    }


def methods_trial(key, n):
    """Two methods, of which one sometimes fails, so that a study stores the reasons."""
    arm = jnp.arange(n) % 2
    time, event = js.sample(key, n, js.Exponential(0.1), js.FixedTime(2.0), x=arm, beta=-0.5)
    cox = js.core.cox(time, event, arm)
    return {
        "Cox": {"estimate": cox.params[0], "se": cox.se_model[0]},
        "Log-rank": js.core.logrank(time, event, arm),
    }


def study(replicates=24, **options):
    with warnings.catch_warnings(action="ignore"):
        return js.simulate(methods_trial, {"n": [20]}, replicates, 11, **options)


def draws():
    """Everything new that depends on a seed."""
    found = {"samplers": js.simulate(samplers_trial, None, 3, seed=5).replicates}
    replicates = js.simulate(draws_trial, {"n": [20]}, 3, seed=2**40 + 5).replicates
    numerical = replicates.filter(regex="^(hazard|gamma)")  # found by integrating or searching
    found["numerical"], found["exact"] = numerical, replicates.drop(columns=numerical.columns)
    found["fine-gray"] = fits("fine-gray")["fine-gray"].bootstrap(3, seed=2).replicates
    return {name: np.asarray(values, float).ravel().tolist() for name, values in found.items()}


def fits(*names):
    """One fit of each kind that version 2 of the stored format added: those named, or all."""
    veteran, mgus, outcome = dataset("veteran"), dataset("mgus2")[:200], "Surv(time, status)"
    recipes = {
        "fine-gray": partial(js.fine_gray, "Surv(time, cause) ~ age + group", mgus, cause=2),
        "firth": partial(js.cox, f"{outcome} ~ karno + celltype", veteran, firth=True),
        "cox": partial(js.cox, f"{outcome} ~ I(age > 60) + strata(prior)", veteran, cluster="age"),
        "spline": partial(js.fit, f"{outcome} ~ karno", veteran, js.families.spline(1)),
        "piecewise": partial(js.fit, f"{outcome} ~ karno", veteran, js.families.piecewise([90])),
        "varying": partial(
            js.fit, f"{outcome} ~ karno", veteran, "weibull", varying={"sigma": "prior"}
        ),
        "own-family": partial(js.fit, f"{outcome} ~ karno", veteran, promises.LOMAX),
        "linear": partial(js.linear_regression, f"{outcome} ~ karno", veteran, replicates=20),
    }
    return {name: recipes[name]() for name in names or recipes}


def core_results():
    mgus = dataset("mgus2")[:60]
    time, cause, age = (mgus[name].to_numpy(float) for name in ("time", "cause", "age"))
    event, arm, core = cause > 0, (mgus["group"] == "M").to_numpy(int), js.core
    with jax.enable_x64(True):
        cox = core.cox(time, event, arm)
        found = {
            "core-cox": cox,
            "core-curve": core.kaplan_meier(time, event),
            "core-logrank": core.logrank(time, event, arm),
            "core-concordance": core.concordance(time, event, age),
            "core-line": core.linear_regression(time, event, age),
            "core-smooth": core.smooth(np.array([50.0]), time, 1 / 60, 30.0),
            "core-incidence": core.cumulative_incidence(time, cause.astype(int), cause=2),
            "core-maxcombo": core.maxcombo(time, event, arm),
            "core-difference": core.restricted_mean_difference(time, event, arm, 60.0),
            "core-standardised": core.standardised_survival(time, event, np.c_[arm, age], 30.0),
            "core-wald": core.delta_method(jnp.exp, cox.params, cox.cov_model),
            "core-test": core.likelihood_ratio(core.cox(time, event, np.c_[arm, age]), cox),
            "core-jackknife": core.jackknife(core.cox, time, event, arm),
            "core-bootstrap": core.bootstrap(jax.random.key(1), jnp.mean, age, replicates=8),
            "subjects": js.recruit(jax.random.key(1), 12, ARMS, ACCRUALS["by-date"]),
        }
    return jax.tree.map(np.asarray, found)


def results():
    """An example of every kind of result that 0.2.0 pickles."""
    veteran, mgus, found = dataset("veteran"), dataset("mgus2")[:120], fits()
    time, cause, age = (mgus[name].to_numpy().reshape(3, 40) for name in ("time", "cause", "age"))
    cheapest = js.cheapest(lambda n: 3 * n, lambda n: n**-0.5, {"n": 50.0}, at_most=0.1)
    return {
        **found,
        **core_results(),
        "curves": js.kaplan_meier("Surv(time, status) ~ celltype", veteran),
        "logrank": js.logrank("Surv(time, status) ~ celltype", veteran),
        "maxcombo": js.maxcombo("Surv(time, status) ~ trt", veteran),
        "incidence": js.cumulative_incidence("Surv(time, cause) ~ group", mgus),
        "gray": js.gray_test("Surv(time, cause) ~ group", mgus, cause=2),
        "concordance": js.concordance(time[0], cause[0] > 0, risk=age[0]),
        "profile": found["cox"].profile(found["cox"].params.index[0]),
        "test": found["firth"].test(),
        "qq-test": found["own-family"].qq_test(20),
        "bootstrap": found["cox"].bootstrap(10),
        "fine-gray-many": js.fine_gray_many(time, cause, age, cause=2),
        "curves-many": js.kaplan_meier_many(time, cause > 0, [20.0, 60.0]),
        "incidence-many": js.cumulative_incidence_many(time, cause, [20.0, 60.0], cause=2),
        "gray-many": js.gray_test_many(time, cause, age > 70, cause=2),
        "study": study(),
        "limit": js.asymptotics(ARMS, js.FixedTime(4.0), "cox"),
        "power": js.power(ARMS, ACCRUALS["by-date"], n=300),
        "cheapest": cheapest,
        "curve": js.Curve(np.arange(3.0), np.ones(3), np.zeros(3)),
        "family": js.families.cure("weibull"),
        "status": js.core.Status.UNBOUNDED,
        "truths": [*promises.TRUTHS.values(), *TRUTHS.values(), CAUSES],
        "designs": [*promises.DESIGNS.values(), *ACCRUALS.values()],
    }


def _numbers(value):
    if isinstance(value, pd.DataFrame):
        value = value.select_dtypes("number")
    return np.asarray(value, float).ravel().tolist()


ATTRIBUTES = """params status loglik cov_sandwich statistic p_value estimate correlation density se
greenwood power events cost time arm theta0 times""".split()  # noqa: SIM905
CALLS = {
    "summary": (),
    "means": (),
    "residuals": (),
    "test": (),
    "interval": (),
    "expected_events": ([2.0, 5.0],),
}


def answers(result):
    """The numbers that a result gives through its public names."""
    with jax.enable_x64(True):
        return _answers(result)


def _answers(result):
    if isinstance(result, list):  # of truths, or of designs
        is_design = isinstance(result[0], js.FixedTime)
        pairs = [(ARMS[0], item) if is_design else (item, js.FixedTime(9)) for item in result]
        return {"draws": _numbers([js.sample(jax.random.key(2), 20, *pair)[0] for pair in pairs])}
    found = {}
    for name in ATTRIBUTES:
        if not callable(value := getattr(result, name, len)):
            found[name] = _numbers(value)
    for name, args in CALLS.items():
        if hasattr(result, name) and not (name == "summary" and hasattr(result, "theta0")):
            found[name + "()"] = _numbers(getattr(result, name)(*args))
    if hasattr(result, "bootstrap") and hasattr(result, "incidence"):
        found["incidence()"] = _numbers(result.incidence([30, 90], NEW_ROWS))
    elif hasattr(result, "fitted"):
        found["survival()"] = _numbers(result.survival([30, 90], NEW_ROWS))
    elif isinstance(getattr(result, "incidence", None), np.ndarray):
        found["incidence"] = _numbers(result.incidence)
    elif isinstance(getattr(result, "survival", None), np.ndarray):
        found["survival"] = _numbers(result.survival)
    return found or repr(result)


def signatures():
    """Every public function and class, and every option of the command."""
    found = promises.signatures()
    for name in js.families.__all__:
        found["functions"][f"families.{name}"] = promises.parameters(getattr(js.families, name))
    return found


def members(examples):
    """The attributes and methods of each result, truth and design."""
    single = {name: result for name, result in examples.items() if not isinstance(result, list)}
    single |= {type(item).__name__: item for item in examples["truths"] + examples["designs"]}
    return {name: promises.members(result) for name, result in single.items()}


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
        "interface": {**signatures(), "results": members(examples)},
    }
    for name, record in records.items():
        (SAMPLES / f"{name}.json").write_text(json.dumps(record))


if __name__ == "__main__":
    from tests.released import second_promises  # so that pickles name this module, not __main__

    second_promises.freeze()
