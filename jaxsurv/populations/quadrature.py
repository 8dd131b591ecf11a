"""The law of (time, event) as a weighted data set, by tanh-sinh quadrature over probabilities."""

from itertools import pairwise
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsurv.errors import InputError
from jaxsurv.populations.censoring import Censoring, RandomCensoring, as_design
from jaxsurv.populations.distributions import Exponential
from jaxsurv.populations.law import Law, require_law
from jaxsurv.populations.sampling import covariate_effect
from jaxsurv.populations.settings import number
from jaxsurv.runtime.compiling import computing_in
from jaxsurv.runtime.padding import pad, padded_size


class Rule(NamedTuple):
    """The spacing of the nodes, and the smallest tail probability that they reach."""

    step: float
    depth: float


FINE, COARSE = Rule(1 / 20, 1e-60), Rule(1 / 12, 1e-30)


class Population(NamedTuple):
    """Weighted rows that stand for infinitely many subjects."""

    time: np.ndarray
    event: np.ndarray
    weight: np.ndarray
    cohort: np.ndarray


@jax.jit(static_argnums=1)
def _method(law: Law, name: str, *args: Any) -> jax.Array:
    return getattr(law, name)(*args)


def evaluate(law: Law, name: str, values: Any, shift: Any = 0.0) -> np.ndarray:
    """A distribution's method in float64, compiled for few shapes. Works while tracing, too."""
    values, shift = np.broadcast_arrays(np.asarray(values, float), np.asarray(shift, float))
    padded = (pad(a.ravel(), padded_size(max(values.size, 257))) for a in (values, shift))
    with computing_in(), jax.ensure_compile_time_eval():
        return np.asarray(_method(law, name, *padded))[: values.size].reshape(values.shape)


def _support(law: Law) -> np.ndarray:
    with computing_in(), jax.ensure_compile_time_eval():
        ends = np.append(evaluate(law, "inverse_hazard", [0.0, np.inf]), law._kinks())
    return ends[np.isfinite(ends)]


def _nodes(law: Law, limit: float, kinks: Any, rule: Rule) -> tuple[np.ndarray, np.ndarray]:
    """Times and probabilities that integrate over the law up to ``limit``, split at the kinks."""
    reach = np.arcsinh(-np.log(rule.depth) / np.pi)
    s = rule.step * np.arange(-int(reach / rule.step), int(reach / rule.step) + 1)
    v, rest = (1 / (1 + np.exp(sign * np.pi * np.sinh(s))) for sign in (-1, 1))
    weight = rule.step * np.pi * np.cosh(s) * v * rest

    ends = np.minimum(
        -evaluate(law, "log_survival", [*(t for t in kinks if t < limit), limit]), 700
    )
    hazards, weights = [np.zeros(1)], [np.zeros(1)]
    for low, high in pairwise(np.unique([0.0, *ends])):
        share = -np.expm1(low - high)  # of those alive at the piece's start
        near_start = np.log1p(-np.minimum(v, 0.5) * share)
        hazards.append(low - np.where(v < 0.5, near_start, np.log(rest + v * np.exp(low - high))))
        weights.append(np.exp(-low) * share * weight)
    times = evaluate(law, "inverse_hazard", np.concatenate(hazards))
    return np.minimum(times, limit), np.concatenate(weights)


def _censoring_nodes(truth: Law, design: Censoring, rule: Rule) -> list[tuple[Any, Any]]:
    """For each cohort, the censoring times and their probabilities within it."""
    limits, _, loss, scale = design.cohorts()
    if loss is None:
        return [(np.array([limit]), np.ones(1)) for limit in limits]
    nodes = []
    for limit in limits:
        time, weight = _nodes(
            loss, limit / scale, [*_support(truth) / scale, *_support(loss)], rule
        )
        at_limit = np.exp(evaluate(loss, "log_survival", limit / scale))
        nodes.append((np.append(time * scale, limit), np.append(weight, at_limit)))
    return nodes


def population(truth: Law, design: Censoring, rule: Rule) -> Population:
    """Deaths weighted by the chance of being uncensored, and censorings by that of being alive."""
    limits, shares, loss, scale = design.cohorts()
    kinks = [*_support(truth), *([] if loss is None else _support(loss) * scale)]
    parts = []
    for i, (lost, chance) in enumerate(_censoring_nodes(truth, design, rule)):
        died, weight = _nodes(truth, limits[i], kinks, rule)
        if loss is not None:
            weight = weight * np.exp(evaluate(loss, "log_survival", died / scale))
        weight = np.append(weight, chance * np.exp(evaluate(truth, "log_survival", lost)))
        event = np.arange(weight.size) < died.size
        parts.append(
            (np.append(died, lost), event, weight * shares[i] / sum(shares), 0 * event + i)
        )
    return Population(*map(np.concatenate, zip(*parts, strict=True)))


def calibrate(
    truth: Law, share: float, censoring: Censoring | None = None, *, x: Any = None, beta: Any = None
) -> Censoring:
    """Stretch a design in time until it censors that share of the subjects, on average.

    The default design is exponential random censoring. With covariates, pass a sample ``x`` of
    them and ``beta``; the share is averaged over its rows.

    >>> import jaxsurv as js
    >>> round(js.calibrate(js.Exponential(), 0.5, js.FixedTime(1)).limit, 6)
    0.693147
    """
    from scipy.optimize import brentq

    require_law("truth", truth)
    if not 0 < number("share", share) < 1:
        raise InputError(f"share must lie between 0 and 1, such as 0.3 for 30%, not {share}.")
    design = RandomCensoring(Exponential()) if censoring is None else as_design(censoring)
    with computing_in(), jax.ensure_compile_time_eval():
        shift = np.atleast_1d(np.asarray(covariate_effect(x, beta)))[:, None]

    def excess(log_factor: float) -> float:
        nodes = _censoring_nodes(truth, design.stretched(float(np.exp(log_factor))), COARSE)
        alive = [np.exp(evaluate(truth, "log_survival", t, shift)).mean(0) @ w for t, w in nodes]
        return float(np.dot(alive, design.cohorts().shares)) - share

    most, least = excess(-50) + share, excess(50) + share
    if not least < share < most:
        raise InputError(f"This design can censor from {least:.3g} to {most:.3g}, not {share}.")
    return design.stretched(float(np.exp(brentq(excess, -50, 50, xtol=1e-13))))
