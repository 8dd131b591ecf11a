"""One replicate of the study that a file describes."""

import jax
import jax.numpy as jnp
from jax import Array

import jaxsurv as js
from jaxsurv.cli.study_estimators import Sample, study_estimator
from jaxsurv.cli.study_looks import Timing, monitored
from jaxsurv.cli.study_plan import Covariate, Study, Truths
from jaxsurv.core.options import Scalar
from jaxsurv.populations.censoring import Censoring

_LEAST_UNIFORM = 2.0**-54  # The normal quantile of 0 would be infinite.
_LEAST_VARIANCE = 1e-12  # of a frailty, since its gamma law has no member of variance 0


def _draw_covariates(key: Array, n: int, covariates: list[Covariate]) -> list[Array]:
    if not covariates:
        return []
    uniforms = jax.random.uniform(key, (len(covariates), n), minval=_LEAST_UNIFORM)
    return [
        covariate.from_uniform(uniform, jax.scipy.special.ndtri)
        for covariate, uniform in zip(covariates, uniforms, strict=True)
    ]


def _draw_log_frailties(key: Array, n: int, variance: Array) -> Array:
    """The logarithms of gamma variables of mean 1, from a stream of the replicate's key."""
    shape = 1 / jnp.maximum(variance, _LEAST_VARIANCE)
    # Streams 0 and 1 are those of the covariates and the times.
    return jnp.log(jax.random.gamma(jax.random.fold_in(key, 2), shape, (n,)) / shape)


def _as_matrix(columns: list[Array]) -> Array | None:
    return jnp.stack(columns, axis=1) if columns else None


def _draw(
    key: Array,
    study: Study,
    n: int,
    truth: Truths,
    design: Censoring | None,
    effects: tuple[Scalar, ...],
    frailty: Array | None,
) -> Sample:
    for_covariates, for_times = jax.random.split(key)
    seen = _draw_covariates(for_covariates, n, study.covariates)
    acting = seen
    if frailty is not None:  # Its logarithm is one more covariate, which no estimator sees.
        acting = [*seen, _draw_log_frailties(key, n, frailty)]
        effects = (*effects, 1.0)
    x, beta = _as_matrix(acting), effects or None

    if not study.has_arms() and study.visits is None and study.looks is None:
        time, event = js.sample(for_times, n, truth, design, x=x, beta=beta)
        return Sample(time, event, _as_matrix(seen), upper=None)

    rules = study.randomisation or {}
    by_name = {covariate.name: seen[k] for k, covariate in enumerate(study.covariates)}
    subjects = js.recruit(
        for_times,
        n,
        truth,
        design,
        ratio=rules.get("ratio"),
        block=rules.get("block"),
        strata=by_name[rules["strata"]] if "strata" in rules else None,
        x=x,
        beta=beta,
    )
    if study.has_arms():
        seen = [1.0 * subjects.arm, *seen]
    if study.visits is None:
        return Sample(
            subjects.time, subjects.event, _as_matrix(seen), upper=None, subjects=subjects
        )
    lower, upper = subjects.intervals(study.visits)
    return Sample(lower, jnp.zeros(n), _as_matrix(seen), upper)


def trial(
    key: Array,
    n: int,
    truth: Truths,
    censoring: Censoring | None,
    effects: tuple[Scalar, ...],
    study: Study,
    frailty: Array | None = None,
    timing: Timing | None = None,
) -> dict[str, dict[str, Array]]:
    """Every estimator sees the same data. A failed fit is NaN, and so is counted.

    The outputs are named as "cox.arm", "se.cox.arm" and "p.cox.arm". The design comes under the
    name ``censoring`` because checkpoints and saved results know a cell by its settings' names.
    """
    sample = _draw(key, study, n, truth, censoring, effects, frailty)
    outputs = {}
    for word in study.estimators:
        estimator = study_estimator(word)
        if timing is not None and estimator.takes_looks:
            assert sample.subjects is not None
            outputs[word] = monitored(sample.subjects, sample.groups(), study, timing)
            continue
        names = estimator.parameters(study.names())
        findings = estimator.apply(sample, study)
        outputs[word] = dict(zip(names, findings.values, strict=True))
        if findings.se:
            outputs[f"se.{word}"] = dict(zip(names, findings.se, strict=True))
        if findings.p_values:
            tested = estimator.tested(study)
            outputs[f"p.{word}"] = dict(zip(tested, findings.p_values, strict=True))
    return outputs
