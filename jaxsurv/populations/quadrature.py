"""Stretch a design to censor a given share, by tanh-sinh quadrature over the censoring times.

A design in a study's grid seeds its cell by its digits. So the first answer comes from a rule that
must never change, and it stands unless a finer rule shows it to be wrong.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import jax
import numpy as np

from jaxsurv.core.fingerprint import edition
from jaxsurv.core.options import number
from jaxsurv.errors import InputError
from jaxsurv.populations.censored_share import NotIntegrable, censored_share
from jaxsurv.populations.censoring import Censoring, RandomCensoring, as_design
from jaxsurv.populations.distributions import Exponential
from jaxsurv.populations.first_rule import with_first_rule
from jaxsurv.populations.law import Law, require_law
from jaxsurv.populations.own_code import own_code
from jaxsurv.populations.reporting import warn_the_user
from jaxsurv.populations.sampling import covariate_effect
from jaxsurv.runtime.compiling import computing_in
from jaxsurv.runtime.padding import pad, padded_size

_STEP, _DEPTH = 1 / 12, 1e-30  # the nodes' spacing, and the smallest tail that they reach
_NEAR_ENOUGH = 1e-6  # an error in the share censored that can stand


@jax.jit(static_argnums=1)
def _method(law: Law, name: str, *args: Any) -> jax.Array:
    return getattr(law, name)(*args)


def _values(law: Law, name: str, values: Any, shift: Any = 0.0) -> np.ndarray:
    values, shift = np.broadcast_arrays(np.asarray(values, float), np.asarray(shift, float))
    padded = (pad(a.ravel(), padded_size(max(values.size, 257))) for a in (values, shift))
    with computing_in(), edition(own_code(law)), jax.ensure_compile_time_eval():
        return np.asarray(_method(law, name, *padded))[: values.size].reshape(values.shape)


def evaluate(law: Law, name: str, values: Any, shift: Any = 0.0) -> np.ndarray:
    """A distribution's method in float64, compiled for few shapes. Works while tracing, too."""
    results = _values(law, name, values, shift)
    if np.isnan(results).any():
        raise NotIntegrable.of(law)
    return results


def _support(law: Law) -> np.ndarray:
    with computing_in(), jax.ensure_compile_time_eval():
        ends = np.append(_values(law, "inverse_hazard", [0.0, np.inf]), law._kinks())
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
        kinks = [*_support(truth) / scale, *_support(loss)]
        time, weight = _nodes(loss, limit / scale, kinks)
        at_limit = np.exp(evaluate(loss, "log_survival", limit / scale))
        nodes.append((np.append(time * scale, limit), np.append(weight, at_limit)))
    return nodes


def _first_share(truth: Law, design: Censoring, shift: np.ndarray) -> float:
    """The share that the design censors, by the fixed rule."""
    nodes, shift = _censoring_nodes(truth, design), shift[:, None]
    alive = [np.exp(evaluate(truth, "log_survival", t, shift)).mean(0) @ w for t, w in nodes]
    return float(np.dot(alive, design.cohorts().shares))


def _log_factor(censored: Callable[[float], float], share: float, near: float | None) -> float:
    """The logarithm of the stretch at which a falling function gives that share.

    The search spreads out from ``near``, as a hazard may be unusable at times that do not matter.
    """
    from scipy.optimize import brentq

    def excess(log_factor: float) -> float:
        return censored(log_factor) - share

    low, high = -50.0, 50.0
    if near is not None:
        low, high, step = near, near, 0.05
        while low > -50 and excess(low) <= 0:
            low, high, step = max(low - step, -50), low, 1.5 * step
        while high < 50 and excess(high) >= 0:
            low, high, step = high, min(high + step, 50), 1.5 * step
    if not excess(high) < 0 < excess(low):
        least, most = censored(50), censored(-50)
        raise InputError(f"This design can censor from {least:.3g} to {most:.3g}, not {share}.")
    return float(brentq(excess, low, high, xtol=1e-13))


def calibrate(
    truth: Law, share: float, censoring: Censoring | None = None, *, x: Any = None, beta: Any = None
) -> Censoring:
    """Stretch a design in time until it censors that share of the subjects, on average.

    Args:
        truth: The distribution of the lifetimes.
        share: The share to censor, such as 0.3.
        censoring: The design to stretch. The default is exponential random censoring.
        x, beta: A sample of covariates and their effects, as for ``sample``. The share is averaged
            over the rows.

    Returns:
        The stretched design. It warns if the share may be more than 1e-6 from the one asked for.

    >>> import jaxsurv as js
    >>> round(js.calibrate(js.Exponential(), 0.5, js.FixedTime(1)).limit, 6)
    0.693147
    """
    require_law("truth", truth)
    if not 0 < number("share", share) < 1:
        raise InputError(f"share must lie between 0 and 1, such as 0.3 for 30%, not {share}.")
    design = RandomCensoring(Exponential()) if censoring is None else as_design(censoring)
    if any(np.size(leaf) > 1 for leaf in jax.tree.leaves((truth, design))):
        raise InputError(
            "calibrate cannot use a parameter with a value for each subject. Give what differs "
            "between subjects as x, with its effect in beta."
        )
    with computing_in(), jax.ensure_compile_time_eval():
        shift = np.atleast_1d(np.asarray(covariate_effect(x, beta)))

    def stretched(log_factor: float) -> Censoring:
        return design.stretched(float(np.exp(log_factor)))

    def error_at(log_factor: float) -> float:
        found, error = censored_share(truth, stretched(log_factor), shift)
        return abs(found - share) + error

    try:
        first_truth = with_first_rule(truth)
        first = _log_factor(lambda at: _first_share(first_truth, stretched(at), shift), share, None)
    except InputError:  # the fixed rule's refusal is no more to be trusted than its answer
        first = 0.0
    else:
        if error_at(first) <= _NEAR_ENOUGH:
            return stretched(first)
    best = _log_factor(lambda at: censored_share(truth, stretched(at), shift)[0], share, first)
    if (error := error_at(best)) > _NEAR_ENOUGH:
        warn_the_user(f"The share censored may be off by {error:.1g}: an integral does not settle.")
    return stretched(best)
