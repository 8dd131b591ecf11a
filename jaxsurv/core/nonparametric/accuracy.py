"""How well predictions at some times fit censored outcomes: the Brier score and the AUC.

At a time t, a *case* has died by t and a *control* is known to outlive t. Each is weighted by one
over its chance of having stayed uncensored, and a row that was censored by t has no weight.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.core.arguments import checked_columns, two_sided_z
from jaxsurv.core.new_rows import as_numbers
from jaxsurv.core.nonparametric.intervals import symmetric_interval
from jaxsurv.core.nonparametric.kaplan_meier import censoring_curve, curve_at_slots
from jaxsurv.core.nonparametric.risk_sets import (
    checked_weights,
    find_slots,
    in_original_order,
    ratio,
)
from jaxsurv.core.nonparametric.steps import reach_of
from jaxsurv.core.numerics.numpy_or_jax import Values, library_of
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.scans import shifted, take
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.problem import score_products
from jaxsurv.core.routines import routine, unless
from jaxsurv.core.weight_derivatives import refusing_fitted_score
from jaxsurv.errors import InputError


def clipped_interval(estimate: Values, se: Values, z: float) -> tuple[Values, Values]:
    """estimate -+ z se, kept within 0 and 1."""
    xp = library_of(estimate, se)
    lower, upper = symmetric_interval(estimate, se, z)
    return xp.maximum(lower, 0.0), xp.minimum(upper, 1.0)


class Accuracy(NamedTuple):
    """A Brier score or an AUC: its ``estimate`` and standard error ``se`` at each time."""

    estimate: Array
    se: Array

    def interval(self, level: ArrayLike = 0.95) -> tuple[Array, Array]:
        """The Wald interval, estimate -+ z se, kept within 0 and 1.

        Args:
            level: The confidence level.

        Returns:
            The lower and the upper end.
        """
        z = two_sided_z(level, self.se.dtype)
        return clipped_interval(self.estimate, self.se, z)  # type: ignore[arg-type]


class _Terms(NamedTuple):
    """A measure at one time, and its derivatives in the logarithms of each row's two weights."""

    estimate: Array
    through_outcome: Array  # in its weight as a case or a control
    through_total: Array  # in its share of the total weight


# From each row's share of the total weight; the same over its chance of being uncensored, for the
# cases and then for the controls; and the risks.
_Measure = Callable[[Array, Array, Array, Array], _Terms]


def _brier_terms(shares: Array, cases: Array, controls: Array, risk: Array) -> _Terms:
    losses = cases * (1 - risk) ** 2 + controls * risk**2
    estimate = jnp.sum(losses)
    return _Terms(estimate, losses, -shares * estimate)


def _ranked_below(risk: Array, masses: Array) -> Array:
    """For each row, the totals of ``masses`` (k, n) at lower risks, plus half those at its own."""
    order = jnp.argsort(lax.stop_gradient(risk)).astype(jnp.int32)
    in_order, masses = take(risk, order), take(masses, order)
    ties = jnp.cumsum(in_order != shifted(in_order, jnp.nan), dtype=jnp.int32)
    # A running sum has the tied rows up to this one, and should have half of them all.
    tied_so_far = running_sum(masses, segments=ties)
    tied_later = running_sum(masses, reverse=True, segments=ties) - masses
    below = running_sum(masses) + (tied_later - tied_so_far) / 2
    return jax.vmap(in_original_order, (0, None))(below, order)


def _auc_terms(shares: Array, cases: Array, controls: Array, risk: Array) -> _Terms:
    cases, controls = ratio(cases, jnp.sum(cases)), ratio(controls, jnp.sum(controls))
    cases_below, controls_below = _ranked_below(risk, jnp.stack([cases, controls]))
    estimate = jnp.sum(cases * controls_below)
    # These are the placement values of DeLong and others (1988), less their mean.
    slopes = cases * (controls_below - estimate) + controls * (1 - cases_below - estimate)
    return _Terms(estimate, slopes, jnp.zeros_like(shares))


def _variance(influence: Array, weights: Array, cluster: Array | None) -> Array:
    """U/(U - 1) times the sum of the squared influences of the U rows or clusters with weight."""
    if cluster is None:
        squares, of_units = jnp.sum(influence**2), weights
    else:
        squares = score_products(influence[None, :], cluster)[0, 0]
        of_units = jax.ops.segment_sum(weights, cluster, len(weights))
    units = jnp.sum((of_units > 0).astype(weights.dtype))
    return jnp.where(units > 1, ratio(units, units - 1) * squares, jnp.nan)


class _Scores(NamedTuple):
    """A measure at each of m times, before it is made NaN where it has no meaning."""

    estimate: Array
    se: Array
    has_cases: Array
    has_controls: Array


@routine("measure")
def _scores(columns: dict[str, Array], at: Array, measure: _Measure) -> _Scores:
    """The measure at each time, with an error that allows for the estimated censoring curve.

    Args:
        columns: "time", "event", and any "weights" and "cluster". "risk" is (m, n), or (n,) if it
            is the same at every time.
        at: The m times.
        measure: The Brier score's terms, or the AUC's.
    """
    time, event, risk = columns["time"], columns["event"], columns["risk"]
    weights = checked_weights(time, event, columns.get("weights"), None)
    shares, died = weights / jnp.sum(weights), event != 0
    slots = find_slots(lax.stop_gradient(time))
    curve = curve_at_slots(slots, event, shares)
    uncensored = censoring_curve(curve).survival
    as_case = jnp.where(died, ratio(shares, take(shifted(uncensored, 1.0), slots.exit)), 0.0)

    def through_censoring(slopes: Array, is_case: Array, has_passed: Array) -> Array:
        """Each row's influence through G: an integral against its martingale for censoring.

        A step of G at u changes the weights of the cases after u, and of every control if u <= t.
        """
        of_cases = jnp.zeros_like(slopes).at[slots.exit].add(jnp.where(is_case, slopes, 0.0))
        affected = shifted(running_sum(of_cases, reverse=True), 0.0, left=True)
        affected += jnp.where(has_passed, jnp.sum(jnp.where(is_case, 0.0, slopes)), 0.0)
        jump = ratio(affected, curve.at_risk)
        drift = running_sum(jump * ratio(curve.censored, curve.at_risk))
        return shares * (jnp.where(died, 0.0, take(jump, slots.exit)) - take(drift, slots.exit))

    def at_one_time(t: Array, risk: Array) -> _Scores:
        has_passed = slots.time <= reach_of(t)
        has_left = take(has_passed, slots.exit)
        passed = jnp.sum(has_passed, dtype=jnp.int32)
        uncensored_now = jnp.where(passed > 0, take(uncensored, jnp.maximum(passed - 1, 0)), 1.0)
        cases = jnp.where(has_left, as_case, 0.0)
        controls = jnp.where(has_left, 0.0, ratio(shares, uncensored_now))
        terms = measure(shares, cases, controls, risk)
        influence = terms.through_outcome + terms.through_total
        influence += through_censoring(terms.through_outcome, has_left, has_passed)
        se = jnp.sqrt(_variance(influence, weights, columns.get("cluster")))
        return _Scores(terms.estimate, se, jnp.any(cases > 0), jnp.any(controls > 0))

    found = jax.vmap(at_one_time, (0, 0 if risk.ndim == 2 else None))(at, risk)
    is_sound = ~jnp.isnan(jnp.sum(shares)) & ~jnp.isnan(at) & ~jnp.any(jnp.isnan(risk), axis=-1)
    return found._replace(estimate=jnp.where(is_sound, found.estimate, jnp.nan))


def one_prediction(risk: object, survival: object) -> str:
    """The name of the one that was given."""
    if (risk is None) == (survival is None):
        raise InputError(
            "Give exactly one of risk=, the chance of dying by each time, and survival=, the "
            "chance of outliving it."
        )
    return "survival" if risk is None else "risk"


def by_time(name: str, values: Values, n: int, m: int, may_share: bool) -> Values:
    """Predictions for n rows at m times as (m, n), or as (n,) if the times ``may_share`` them."""
    xp, shape = library_of(values), values.shape
    if shape == (n,) and (m == 1 or may_share):
        return values
    if shape == (n, m):
        return values.T
    if shape == (1, m) or (shape == (m,) and m != n) or (shape == () and m == 1):
        return xp.broadcast_to(values.reshape(m, 1), (m, n))  # the same for every row
    raise InputError(
        f"{name} has shape {shape}, but it needs a value for each of {n} rows at each of {m} "
        f"times: ({n}, {m}), or (1, {m}) if all rows have the same."
    )


def _checked(
    time: ArrayLike,
    times: ArrayLike,
    risk: ArrayLike | None,
    survival: ArrayLike | None,
    may_share: bool,
    **others: ArrayLike | None,
) -> tuple[dict[str, Array], Array, Array]:
    """The columns, the times, and the predictions as ``by_time`` gives them."""
    name, time = one_prediction(risk, survival), as_float(time)
    columns = checked_columns("time", time, None, **others)
    del columns["x"]
    at = as_numbers("times", times, time.dtype)
    if at.ndim > 1 or at.size == 0:
        raise InputError(f"times must be a time or a list of them, not of shape {at.shape}.")
    given = as_numbers(name, survival if risk is None else risk, time.dtype)
    return columns, at, by_time(name, given, len(time), at.size, may_share)


def _with_reasons(found: _Scores, shape: tuple[int, ...], faults: dict[str, Array]) -> Accuracy:
    """The result, which is NaN for each of the ``faults``. A study reports the first that holds."""
    every_fault = {
        "a time, event, weight or prediction is missing or out of range": jnp.isnan(found.estimate),
        "no row is followed beyond the time of the score": ~found.has_controls,
        **faults,
    }
    estimate = found.estimate
    for reason, failed in every_fault.items():
        estimate = unless(failed, reason, estimate)
    se = jnp.where(jnp.isnan(estimate), jnp.nan, found.se)
    return Accuracy(estimate.reshape(shape), se.reshape(shape))


def brier_score(
    time: ArrayLike,
    event: ArrayLike,
    times: ArrayLike,
    *,
    risk: ArrayLike | None = None,
    survival: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
) -> Accuracy:
    """The mean squared error of predicted chances of dying by each time. Lower is better.

    With r_i the predicted risk at t, and G the Kaplan-Meier curve of censoring in these rows, the
    score of Graf and others (1999) is the weighted mean over all the rows of

        (1 - r_i)^2 / G(time_i-)   for a row that died by t,
        r_i^2 / G(t)               for one that is followed beyond t,

    and 0 for one that was censored by t. The error is from the influence function of Gerds and
    Schumacher (2006), which allows for the estimate of G. It takes the predictions as given, and
    each row or cluster as one subject, whatever its weight.

    Args:
        time: When each row died or was censored, (n,).
        event: 1 for a death and 0 for a censoring, (n,).
        times: The time to which the predictions refer, or m of them.
        risk: Each row's predicted chance of dying by each time: (n, m), or (n,) for one time. A
            prediction that is the same for every row may be (m,).
        survival: Its chance of outliving each time, in the same way, as a fit's ``survival`` gives
            it. Give exactly one of ``risk`` and ``survival``.
        weights: Case weights, (n,); by default 1.
        cluster: (n,) integer labels from 0 to n - 1. The error lets a cluster's rows be dependent.

    Returns:
        The ``estimate`` and ``se`` in the shape of ``times``, with an ``interval``. They are NaN at
        a time beyond which no row is followed, and if any value is missing or out of range.

    >>> time, event = jnp.array([1.0, 2, 3, 4]), jnp.array([1, 0, 1, 1])
    >>> score = brier_score(time, event, 3.5, risk=jnp.array([0.8, 0.5, 0.6, 0.2]))
    >>> round(float(score.estimate), 3)
    0.085
    """
    columns, at, chances = _checked(
        time, times, risk, survival, False, event=event, weights=weights, cluster=cluster
    )
    columns["risk"] = 1 - chances if risk is None else chances
    found = _scores(columns, at.reshape(-1), measure=_brier_terms)
    out_of_range = jnp.any((chances < 0) | (chances > 1), axis=-1) & ~jnp.isnan(found.estimate)
    return _with_reasons(found, at.shape, {"a predicted chance is not from 0 to 1": out_of_range})


def auc(
    time: ArrayLike,
    event: ArrayLike,
    times: ArrayLike,
    *,
    risk: ArrayLike | None = None,
    survival: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
) -> Accuracy:
    """The chance that one who dies by each time has a higher risk than one who outlives it.

    This is the area under the cumulative/dynamic ROC curve, as Uno and others (2007) estimate it.
    Over the rows i that died by t, and the rows j that are followed beyond t,

        AUC(t) = sum a_i w_j (1[r_i > r_j] + 1[r_i = r_j]/2) / sum a_i w_j,

    where w are the case weights, a_i = w_i/G(time_i-), and G is the Kaplan-Meier curve of censoring
    in these rows. The error is from the influence function of Blanche and others (2013), which
    allows for the estimate of G. It takes the predictions as given, and each row or cluster as one
    subject, whatever its weight. Each time takes O(n log n) work.

    Args:
        time: When each row died or was censored, (n,).
        event: 1 for a death and 0 for a censoring, (n,).
        times: A time, or m of them.
        risk: Any score in which a higher value predicts an earlier death, such as a Cox fit's
            ``linear_predictor``: (n,), or (n, m) if it changes with the time.
        survival: A score in which a higher value predicts a longer life, such as a fit's
            ``survival``, in the same way. Give exactly one of ``risk`` and ``survival``.
        weights: Case weights, (n,); by default 1.
        cluster: (n,) integer labels from 0 to n - 1. The error lets a cluster's rows be dependent.

    Returns:
        The ``estimate`` and ``se`` in the shape of ``times``, with an ``interval``. They are NaN at
        a time before any death or beyond which no row is followed, and if any value is missing or
        out of range.

    >>> time, event = jnp.array([1.0, 2, 3, 4]), jnp.array([1, 0, 1, 1])
    >>> round(float(auc(time, event, 3.5, risk=jnp.array([0.8, 0.5, 0.1, 0.2])).estimate), 3)
    0.4
    """
    columns, at, score = _checked(
        time, times, risk, survival, True, event=event, weights=weights, cluster=cluster
    )
    score = refusing_fitted_score("The AUC", score)
    columns["risk"] = -score if risk is None else score
    found = _scores(columns, at.reshape(-1), measure=_auc_terms)
    return _with_reasons(found, at.shape, {"no row died by the time of the AUC": ~found.has_cases})
