"""Stretch a design to censor a given share, by tanh-sinh quadrature over the censoring times.

A design in a study's grid seeds its cell by its digits. So the first answer comes from a rule that
must never change, even in its rounding. It stands unless the adaptive rule of ``censored_share``
shows it to be wrong.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxsurv.core.fingerprint import edition
from jaxsurv.core.options import number
from jaxsurv.core.spellings import either_spelling
from jaxsurv.errors import InputError
from jaxsurv.populations.censored_share import NotIntegrable, censored_share
from jaxsurv.populations.censoring import Censoring, RandomCensoring, as_design
from jaxsurv.populations.changing import refuse_changing
from jaxsurv.populations.columns import Covariates, Effects, covariate_effect
from jaxsurv.populations.distributions import Exponential
from jaxsurv.populations.first_rule import with_first_rule
from jaxsurv.populations.law import Law, require_law
from jaxsurv.populations.own_code import own_code
from jaxsurv.populations.reporting import warn_the_user
from jaxsurv.runtime.compiling import computing_in
from jaxsurv.runtime.padding import pad, padded_size

_STEP = 1 / 12  # the spacing of the tanh-sinh nodes
_SMALLEST_TAIL = 1e-30  # how near those nodes come to the ends of their interval
_LARGEST_CUMULATIVE = 700  # a little past this cumulative hazard, the survival underflows
_FEWEST_VALUES = 257  # shorter arrays are padded to this length, and so share compiled code
_NEAR_ENOUGH = 1e-6  # an error in the share censored that can stand
_WIDEST_LOG_FACTOR = 50.0  # a design is stretched or shrunk by a factor of at most exp of this


@jax.jit(static_argnums=1)
def _compiled_method(law: Law, name: str, values: Array, shift: Array) -> Array:
    return getattr(law, name)(values, shift)


def _evaluate_unchecked(
    law: Law, name: str, values: ArrayLike, shift: ArrayLike = 0.0
) -> np.ndarray:
    """``evaluate``, which here may give NaN."""
    values, shift = np.broadcast_arrays(np.asarray(values, float), np.asarray(shift, float))
    size = padded_size(max(values.size, _FEWEST_VALUES))
    with computing_in(), edition(own_code(law)), jax.ensure_compile_time_eval():
        results = _compiled_method(law, name, pad(values.ravel(), size), pad(shift.ravel(), size))
        return np.asarray(results)[: values.size].reshape(values.shape)


def evaluate(law: Law, name: str, values: ArrayLike, shift: ArrayLike = 0.0) -> np.ndarray:
    """The distribution's method of that name, such as "log_survival", as NumPy's float64.

    It is compiled for only a few shapes, works even while JAX is tracing, and raises at a NaN.
    """
    results = _evaluate_unchecked(law, name, values, shift)
    if np.isnan(results).any():
        raise NotIntegrable.of(law)
    return results


def _ends_and_kinks(law: Law) -> np.ndarray:
    """The finite times at which the distribution starts, ends or is not smooth."""
    with computing_in(), jax.ensure_compile_time_eval():
        ends = _evaluate_unchecked(law, "inverse_hazard", [0.0, np.inf])
        times = np.append(ends, np.asarray(law._kinks()))
    return times[np.isfinite(times)]


def _tanh_sinh_rule() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Takahasi and Mori's nodes v on (0, 1), 1 - v with all its digits, and the weights."""
    last_step = int(np.arcsinh(-np.log(_SMALLEST_TAIL) / np.pi) / _STEP)
    s = _STEP * np.arange(-last_step, last_step + 1)
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(s)))
    complements = 1 / (1 + np.exp(np.pi * np.sinh(s)))
    return nodes, complements, _STEP * np.pi * np.cosh(s) * nodes * complements


def _rule_for_law(law: Law, limit: float, kinks: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """Times and probabilities that integrate over the law up to ``limit``, split at the kinks.

    Each piece has the nodes of one rule, spread over the probability that lies in that piece.
    """
    nodes, complements, weights = _tanh_sinh_rule()
    piece_ends = [*(time for time in kinks if time < limit), limit]
    at_ends = np.minimum(-evaluate(law, "log_survival", piece_ends), _LARGEST_CUMULATIVE)
    # A first node of no weight keeps the lists from being empty if there is no piece.
    cumulatives, probabilities = [np.zeros(1)], [np.zeros(1)]
    for low, high in pairwise(np.unique([0.0, *at_ends])):
        ending = -np.expm1(low - high)  # the share of those who reach the piece that end in it
        # Both are ln(1 - v * ending), each in the form that is accurate in its half of the piece.
        first_half = np.log1p(-np.minimum(nodes, 0.5) * ending)
        second_half = np.log(complements + nodes * np.exp(low - high))
        cumulatives.append(low - np.where(nodes < 0.5, first_half, second_half))
        probabilities.append(np.exp(-low) * ending * weights)
    times = evaluate(law, "inverse_hazard", np.concatenate(cumulatives))
    return np.minimum(times, limit), np.concatenate(probabilities)


def _censoring_rules(truth: Law, design: Censoring) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each cohort, the censoring times and their probabilities within it."""
    cohorts = design.cohorts()
    limits = [float(limit) for limit in cohorts.limits]
    if cohorts.loss is None:
        return [(np.array([limit]), np.ones(1)) for limit in limits]
    loss, scale = cohorts.loss, float(cohorts.scale)
    kinks = [*(_ends_and_kinks(truth) / scale), *_ends_and_kinks(loss)]
    rules = []
    for limit in limits:
        times, probabilities = _rule_for_law(loss, limit / scale, kinks)
        reaching_limit = np.exp(evaluate(loss, "log_survival", limit / scale))
        rules.append((np.append(times * scale, limit), np.append(probabilities, reaching_limit)))
    return rules


def _share_by_fixed_rule(truth: Law, design: Censoring, shift: np.ndarray) -> float:
    """The share that the design censors, averaged over the covariates' effects ``shift``."""
    in_cohorts = [
        np.exp(evaluate(truth, "log_survival", times, shift[:, None])).mean(axis=0) @ probabilities
        for times, probabilities in _censoring_rules(truth, design)
    ]
    return float(np.dot(in_cohorts, np.asarray(design.cohorts().shares)))


def _bracket(excess: Callable[[float], float], near: float) -> tuple[float, float]:
    """Two points around the root of a falling function, by growing steps out from ``near``."""
    low = high = near
    step = 0.05
    while low > -_WIDEST_LOG_FACTOR and excess(low) <= 0:
        high = low
        low = max(low - step, -_WIDEST_LOG_FACTOR)
        step *= 1.5
    while high < _WIDEST_LOG_FACTOR and excess(high) >= 0:
        low = high
        high = min(high + step, _WIDEST_LOG_FACTOR)
        step *= 1.5
    return low, high


def _log_factor_for(
    share: float, censored: Callable[[float], float], near: float | None = None
) -> float:
    """The logarithm of the stretch at which ``censored``, a falling function of it, is ``share``.

    Given a guess ``near``, the search spreads out from there, as a hazard may be unusable at times
    that do not matter. Otherwise it starts from the whole range.
    """
    from scipy.optimize import brentq

    def excess(log_factor: float) -> float:
        return censored(log_factor) - share

    if near is None:
        low, high = -_WIDEST_LOG_FACTOR, _WIDEST_LOG_FACTOR
    else:
        low, high = _bracket(excess, near)
    if not excess(high) < 0 < excess(low):
        least, most = censored(_WIDEST_LOG_FACTOR), censored(-_WIDEST_LOG_FACTOR)
        raise InputError(f"This design can censor from {least:.3g} to {most:.3g}, not {share}.")
    return float(brentq(excess, low, high, xtol=1e-13))


@either_spelling
def calibrate(
    truth: Law,
    share: float,
    censoring: Censoring | None = None,
    *,
    design: Censoring | None = None,
    x: Covariates | None = None,
    beta: Effects | None = None,
) -> Censoring:
    """Stretch a design in time until it censors that share of the subjects, on average.

    It finds the factor c for which P(T > c C) = share, by quadrature and with no simulation.

    Args:
        truth: The distribution of the lifetimes T. No parameter of it may differ by subject.
        share: The share to censor, between 0 and 1, such as 0.3.
        censoring: Another spelling of ``design``, and its place among positional arguments.
        design: The design C to stretch. The default is exponential random censoring. In an
            ``Accrual`` the calendar is stretched, and dropout stays as it is.
        x: A sample of covariates: an array of shape (rows, p), a list or a dict of columns, or a
            table. The share is averaged over its rows. By default there are no covariates.
        beta: Their p effects, in order or in a dict by name. The truth says how they act. Give
            both ``x`` and ``beta``, or neither.

    Returns:
        A design of the same kind, stretched. There is a warning if its share may be more than 1e-6
        from the one asked for, and an ``InputError`` if no stretch gives that share.

    >>> import jaxsurv as js
    >>> round(js.calibrate(js.Exponential(), 0.5, js.FixedTime(1)).limit, 6)
    0.693147
    """
    require_law("truth", truth)
    refuse_changing(x)
    if not 0 < number("share", share) < 1:
        raise InputError(f"share must lie between 0 and 1, such as 0.3 for 30%, not {share}.")
    design = RandomCensoring(Exponential()) if design is None else as_design(design)
    if any(np.size(leaf) > 1 for leaf in jax.tree.leaves((truth, design))):
        raise InputError(
            "calibrate cannot use a parameter with a value for each subject. Give what differs "
            "between subjects as x, with its effect in beta."
        )
    with computing_in(), jax.ensure_compile_time_eval():
        shift = np.atleast_1d(np.asarray(covariate_effect(x, beta)))

    def stretched(log_factor: float) -> Censoring:
        return design.stretched(float(np.exp(log_factor)))

    def by_fixed_rule(log_factor: float) -> float:
        return _share_by_fixed_rule(fixed_rule_truth, stretched(log_factor), shift)

    def by_adaptive_rule(log_factor: float) -> float:
        return censored_share(truth, stretched(log_factor), shift).value

    def error_at(log_factor: float) -> float:
        censored = censored_share(truth, stretched(log_factor), shift)
        return abs(censored.value - share) + censored.error

    try:
        fixed_rule_truth = with_first_rule(truth)
        first = _log_factor_for(share, by_fixed_rule)
    except InputError:  # the fixed rule's refusal is no more to be trusted than its answer
        first = 0.0
    else:
        if error_at(first) <= _NEAR_ENOUGH:
            return stretched(first)
    best = _log_factor_for(share, by_adaptive_rule, near=first)
    error = error_at(best)
    if error > _NEAR_ENOUGH:
        warn_the_user(f"The share censored may be off by {error:.1g}: an integral does not settle.")
    return stretched(best)
