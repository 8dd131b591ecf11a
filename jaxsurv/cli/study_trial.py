"""One replicate of the study that a file describes."""

from typing import Any

import jax
import jax.numpy as jnp

import jaxsurv as js
from jaxsurv.cli.study_file import DIFFERENCES, TESTS, Covariate, Study, family_of
from jaxsurv.theory.directions import side_of


def covariate_columns(covariates: list[Covariate], uniform: Any, inverse: Any) -> list[Any]:
    """From a row of uniform numbers for each, and the normal quantile function."""
    return [
        (u < c.settings["p"]) * 1.0
        if c.distribution == "bernoulli"
        else c.settings["mean"] + c.settings["sd"] * inverse(u)
        for c, u in zip(covariates, uniform, strict=True)
    ]


def parameters(estimator: str, names: list[str]) -> list[str]:
    """What an estimator reports on."""
    if family := family_of(estimator):
        return family.names(["Intercept", *names])
    return {"cox": names, "kaplan_meier": ["median"]}.get(estimator, names[:1])


def _draw(
    key: jax.Array, study: Study, n: int, truth: Any, censoring: Any, effects: Any, frailty: Any
) -> tuple[Any, Any, Any, Any]:
    """The times, events and covariates, and the upper ends of any intervals."""
    for_x, for_times = jax.random.split(key)
    seen = []
    if study.covariates:
        uniform = jax.random.uniform(for_x, (len(study.covariates), n), minval=2.0**-54)
        seen = covariate_columns(study.covariates, uniform, jax.scipy.special.ndtri)
    acting = list(seen)
    if frailty is not None:  # a gamma variable of mean 1 and that variance
        shape = 1 / jnp.maximum(frailty, 1e-12)
        acting.append(jnp.log(jax.random.gamma(jax.random.fold_in(key, 2), shape, (n,)) / shape))
        effects = (*effects, 1.0)
    given: Any = {"x": jnp.stack(acting, axis=1), "beta": effects} if acting else {}
    upper = None
    if study.randomisation is None and study.visits is None:
        time, event = js.sample(for_times, n, truth, censoring, **given)
    else:
        given |= study.randomisation or {}
        if "strata" in given:
            given["strata"] = seen[[c.name for c in study.covariates].index(given["strata"])]
        subjects = js.recruit(for_times, n, truth, censoring, **given)
        time, event = subjects.time, subjects.event
        seen = [1.0 * subjects.arm] * (study.randomisation is not None) + seen
        if study.visits is not None:
            (time, upper), event = subjects.intervals(study.visits), jnp.zeros(n)
    return time, event, jnp.stack(seen, axis=1) if seen else None, upper


def _test(estimator: str, study: Study, time: Any, event: Any, x: Any) -> Any:
    """The estimator's result, and its p-value on as many sides as the file asks."""
    tests, test = study.tests, getattr(js.core, estimator)
    if estimator == "likelihood_ratio":
        fit = js.core.cox(time, event, x)
        p = test(fit, js.core.cox(time, event, x, fixed={"x0": 0})).p_value
        as_asked = fit.params[0] > 0 if tests.direction == "shorter" else fit.params[0] < 0
        return None, p if tests.sides == 2 else jnp.where(as_asked, p / 2, 1 - p / 2)
    options = {"rho": tests.rho, "gamma": tests.gamma} if estimator == "logrank" else {}
    if estimator in DIFFERENCES:
        options = {DIFFERENCES[estimator]: getattr(tests, DIFFERENCES[estimator])}
    result = test(time, event, x[:, 0], **options)
    if tests.sides == 2:
        return result, result.p_value
    return result, result.p_shorter if tests.direction == "shorter" else result.p_longer


def one_sided_parameters(estimator: str, study: Study) -> list[str]:
    """The coefficients of a fit that have a one-sided Wald test."""
    is_fit = estimator == "cox" or family_of(estimator) is not None
    return study.names() if is_fit and study.tests.direction else []


def trial(
    key: jax.Array,
    n: int,
    truth: Any,
    censoring: Any,
    effects: Any,
    study: Study,
    frailty: Any = None,
) -> dict[str, Any]:
    """Every estimator sees the same data. A failed fit is NaN, and so is counted."""
    time, event, x, upper = _draw(key, study, n, truth, censoring, effects, frailty)
    outputs: dict[str, Any] = {}
    for estimator in study.estimators:
        names = parameters(estimator, study.names())
        if estimator == "kaplan_meier":
            outputs[estimator] = {"median": js.core.kaplan_meier(time, event).quantile(0.5)}
        elif estimator in TESTS:
            outputs[estimator] = {names[0]: _test(estimator, study, time, event, x)[1]}
        elif estimator in DIFFERENCES:
            difference, p = _test(estimator, study, time, event, x)
            for prefix, value in (("", difference.estimate), ("se.", difference.se), ("p.", p)):
                outputs[prefix + estimator] = {names[0]: value}
        else:
            if estimator == "cox":
                fit = js.core.cox(time, event, x)
            else:
                fit = js.core.fit(time, event, x, family=estimator, upper=upper)
            outputs[estimator] = dict(zip(names, fit.params, strict=True))
            outputs[f"se.{estimator}"] = dict(zip(names, fit.se_sandwich, strict=True))
            for name in one_sided_parameters(estimator, study):
                k, model = names.index(name), family_of(estimator) or "cox"
                side = side_of(study.tests.direction, 1, model, study.names(), k) or 0
                z = side * fit.params[k] / fit.se_sandwich[k]
                outputs.setdefault(f"p.{estimator}", {})[name] = jax.scipy.special.ndtr(-z)
    return outputs
