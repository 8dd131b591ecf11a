"""Stretch a design to censor a given share, by tanh-sinh quadrature over the censoring times.

A design in a study's grid seeds its cell by its digits, so this rule must not change.
"""

from itertools import pairwise
from typing import Any

import jax
import numpy as np

from jaxsurv.errors import InputError
from jaxsurv.populations.censoring import Censoring, RandomCensoring, as_design
from jaxsurv.populations.distributions import Exponential
from jaxsurv.populations.law import Law, require_law
from jaxsurv.populations.own_code import own_code
from jaxsurv.populations.sampling import covariate_effect
from jaxsurv.populations.settings import number
from jaxsurv.runtime.compiling import computing_in
from jaxsurv.runtime.fingerprint import edition
from jaxsurv.runtime.padding import pad, padded_size

_STEP, _DEPTH = 1 / 12, 1e-30  # the nodes' spacing, and the smallest tail that they reach


@jax.jit(static_argnums=1)
def _method(law: Law, name: str, *args: Any) -> jax.Array:
    return getattr(law, name)(*args)


def evaluate(law: Law, name: str, values: Any, shift: Any = 0.0) -> np.ndarray:
    """A distribution's method in float64, compiled for few shapes. Works while tracing, too."""
    values, shift = np.broadcast_arrays(np.asarray(values, float), np.asarray(shift, float))
    padded = (pad(a.ravel(), padded_size(max(values.size, 257))) for a in (values, shift))
    with computing_in(), edition(own_code(law)), jax.ensure_compile_time_eval():
        return np.asarray(_method(law, name, *padded))[: values.size].reshape(values.shape)


def _support(law: Law) -> np.ndarray:
    with computing_in(), jax.ensure_compile_time_eval():
        ends = np.append(evaluate(law, "inverse_hazard", [0.0, np.inf]), law._kinks())
    return ends[np.isfinite(ends)]


def _nodes(law: Law, limit: float, kinks: Any) -> tuple[np.ndarray, np.ndarray]:
    """Times and probabilities that integrate over the law up to ``limit``, split at the kinks."""
    reach = np.arcsinh(-np.log(_DEPTH) / np.pi)
    s = _STEP * np.arange(-int(reach / _STEP), int(reach / _STEP) + 1)
    v, rest = (1 / (1 + np.exp(sign * np.pi * np.sinh(s))) for sign in (-1, 1))
    weight = _STEP * np.pi * np.cosh(s) * v * rest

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


def _censoring_nodes(truth: Law, design: Censoring) -> list[tuple[Any, Any]]:
    """For each cohort, the censoring times and their probabilities within it."""
    limits, _, loss, scale = design.cohorts()
    if loss is None:
        return [(np.array([limit]), np.ones(1)) for limit in limits]
    nodes = []
    for limit in limits:
        time, weight = _nodes(loss, limit / scale, [*_support(truth) / scale, *_support(loss)])
        at_limit = np.exp(evaluate(loss, "log_survival", limit / scale))
        nodes.append((np.append(time * scale, limit), np.append(weight, at_limit)))
    return nodes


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
        nodes = _censoring_nodes(truth, design.stretched(float(np.exp(log_factor))))
        alive = [np.exp(evaluate(truth, "log_survival", t, shift)).mean(0) @ w for t, w in nodes]
        return float(np.dot(alive, design.cohorts().shares)) - share

    most, least = excess(-50) + share, excess(50) + share
    if not least < share < most:
        raise InputError(f"This design can censor from {least:.3g} to {most:.3g}, not {share}.")
    return design.stretched(float(np.exp(brentq(excess, -50, 50, xtol=1e-13))))
