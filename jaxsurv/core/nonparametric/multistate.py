"""Aalen and Johansen's product-integral: who is in each of several states, and for how long.

The curves change only at the times at which rows end, so there is a *slot* for each row, as in
``risk_sets``. A row is at risk from the first slot after its entry up to the slot of its exit.

Occupancy at a time and the time spent in a state are both weighted sums of the curves' values. So
one backward pass over the slots, in ``_variance``, gives every row's influence on either. It is
made for each time that is asked about, and needs no table of subjects by times.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.core.arguments import labels_per_row, per_row, without_idle_rows
from jaxsurv.core.nonparametric.risk_sets import (
    at_risk_with_entries,
    checked_weights,
    find_slots,
    in_original_order,
    ratio,
    tie_width,
)
from jaxsurv.core.nonparametric.steps import steps_until
from jaxsurv.core.numerics.newton import Status
from jaxsurv.core.numerics.numpy_or_jax import library_of
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.scans import shifted, take
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.options import whole_number
from jaxsurv.core.routines import routine
from jaxsurv.errors import InputError


class Stays(NamedTuple):
    """The n rows as the errors need them. States are counted from 0 here."""

    first: Array  # the first slot at which the row is at risk
    last: Array  # the slot at which it ends
    held: Array  # its state
    entered: Array  # the state after it, which is the same one if it ends without a move
    weights: Array
    cluster: Array | None  # numbered from 0, and below n


class Occupancy(NamedTuple):
    """The curves of k states. State 1 is at position 0, and the last axis has a slot for each row.

    The distinct times come first, and the unused slots after them have an infinite time.

    Attributes:
        time: The distinct times at which rows end, ascending, (n,).
        at_risk: The weight that is under observation in each state just before then, (k, n).
        events: The weight that moves then, from one state to another, (k, k, n).
        initial: The share in each state before the first transition, (k,).
        occupancy: The share in each state from that time on, (k, n).
        stays: For the library's own use.
    """

    time: Array
    at_risk: Array
    events: Array
    initial: Array
    occupancy: Array
    stays: Stays

    def at(self, times: ArrayLike) -> Array:
        """Read the curves at any times.

        Args:
            times: A time, or an array of them.

        Returns:
            The share in each state, in the shape of ``times`` with a last axis for the k states.
        """
        xp = library_of(self.time, times)
        wanted = xp.asarray(times, self.time.dtype)
        count = xp.asarray(steps_until(self.time, wanted))
        latest = self.occupancy.T[xp.maximum(count - 1, 0)]
        shares = xp.where(count[..., None] > 0, latest, xp.broadcast_to(self.initial, latest.shape))
        return xp.where(xp.isnan(wanted)[..., None], xp.nan, shares)

    def se_at(self, times: ArrayLike) -> Array:
        """Find the curves' errors at any times. Each time costs one pass over the rows.

        Args:
            times: A time, or an array of them.

        Returns:
            The standard error of ``at(times)``, in the same shape.
        """
        return jnp.sqrt(_variances(self, jnp.asarray(times, self.time.dtype), of_area=False))

    def time_in_state(self, times: ArrayLike) -> tuple[Array, Array]:
        """The mean time spent in each state since 0, which is the area under its curve.

        Args:
            times: The end of that period, or an array of ends. After the last time, the curves
                are taken to stay level.

        Returns:
            The estimates and their standard errors. Each has the shape of ``times``, with a last
            axis for the k states.
        """
        tau = jnp.asarray(times, self.time.dtype)
        first_width, widths = _widths(self.time, tau)
        area = jnp.tensordot(widths, self.occupancy, (-1, -1), precision=lax.Precision.HIGHEST)
        area += first_width[..., None] * jnp.broadcast_to(self.initial, area.shape)
        return area, jnp.sqrt(_variances(self, tau, of_area=True))

    def _failure(self) -> tuple[Array, dict[int, str]]:
        """For a study's report: a code that is 0 for sound curves, and what other codes mean."""
        return jnp.isnan(self.initial[..., 0]), {1: Status.INVALID_DATA.message}


def _widths(time: Array, tau: Array) -> tuple[Array, Array]:
    """How much of the period from 0 to ``tau`` comes before the first slot, and follows each."""
    end = jnp.where(tau >= 0, tau, jnp.nan)[..., None]

    def within_period(times: Array) -> Array:
        return jnp.minimum(jnp.maximum(times, 0).reshape(*(1,) * tau.ndim, -1), end)

    begins = within_period(time)
    return begins[..., 0], within_period(shifted(time, jnp.inf, left=True)) - begins


def _transition_matrix(events: Array, at_risk: Array) -> Array:
    """I + dA at one slot, as (k, k): the share of those at risk in a state who go to each state."""
    is_diagonal = jnp.eye(len(at_risk), dtype=bool)
    moves = jnp.where(is_diagonal, 0.0, events)
    # Dividing the total, and not adding the shares, lets a state empty to exactly 0.
    staying = 1 - ratio(jnp.sum(moves, axis=1), at_risk)
    return jnp.where(is_diagonal, staying[:, None], ratio(moves, at_risk[:, None]))


def _product(left: Array, right: Array) -> Array:
    """The product of two small matrices, written out, as a library call would cost more."""
    terms = [left[:, j, None] * right[None, j, :] for j in range(len(right))]
    return sum(terms[1:], terms[0])


def _first_transition(events: Array, at_risk: Array) -> Array:
    """The slot of the first transition or, if there is none, the first with anyone at risk."""
    has_events = jnp.sum(events, axis=(0, 1)) > 0
    return jnp.argmax(jnp.where(jnp.any(has_events), has_events, jnp.sum(at_risk, axis=0) > 0))


def _variance(curves: Occupancy, first_factor: Array, factors: Array) -> Array:
    """The infinitesimal jackknife of  first_factor p(0) + sum factors(s) p(s),  for each state.

    Let row j of the matrix V(s) be what that sum gains, from slot s on, for each unit of
    probability that is in state j just after s. With M = I + dA it obeys, backwards in time,

        V(s) = factors(s) I + M(s + 1) V(s + 1).

    A row that is one of r at risk in state j carries the probability p_j(s-)/r. It takes that to
    the state l in which it is after s, whereas on average it is spread as row j of M(s). So its
    influence is the sum, over the slots at which it is at risk, of p_j(s-)/r (V_l - (M V)_j).
    """
    stays = curves.stays
    identity = jnp.eye(len(curves.initial), dtype=factors.dtype)
    before = jnp.concatenate([curves.initial[:, None], curves.occupancy[:, :-1]], axis=1)
    carried = ratio(before, curves.at_risk)

    def step_back(
        later: tuple[Array, Array], slot: tuple[Array, Array, Array, Array]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        later_value, later_drift = later
        events, at_risk, share, factor = slot
        value = later_value + factor * identity
        expected = _product(_transition_matrix(events, at_risk), value)
        # The total influence of a row that stays in state j at this slot and at all later ones.
        drift = later_drift + share[:, None] * (value - expected)
        return (expected, drift), (value, later_drift)

    zeros = jnp.zeros_like(curves.events[..., 0])
    by_slot = jnp.moveaxis(curves.events, -1, 0), curves.at_risk.T, carried.T, factors
    (first_value, whole_drift), (value, drift_after) = lax.scan(
        step_back, (zeros, zeros), by_slot, reverse=True
    )

    def of_rows(table: Array, slot: Array, state: Array) -> Array:
        return table.at[slot, state].get(mode="promise_in_bounds", wrap_negative_indices=False)

    # Each row's influence, (n, k): that of staying throughout, and then that of its move.
    drift_from_entry = jnp.where(
        stays.first[:, None] > 0,
        of_rows(drift_after, jnp.maximum(stays.first - 1, 0), stays.held),
        take(whole_drift.T, stays.held).T,
    )
    influence = drift_from_entry - of_rows(drift_after, stays.last, stays.held)
    move = of_rows(value, stays.last, stays.entered) - of_rows(value, stays.last, stays.held)
    influence += of_rows(carried.T, stays.last, stays.held)[:, None] * move

    # The rows that are at risk at the first transition also decide the initial shares.
    first_value += first_factor * identity
    start = _first_transition(curves.events, curves.at_risk)
    from_the_mean = first_value - _product(curves.initial[None, :], first_value)
    on_initial = take(from_the_mean.T, stays.held).T / jnp.sum(curves.at_risk[:, start])
    decides = (stays.first <= start) & (start <= stays.last)
    influence += jnp.where(decides[:, None], on_initial, 0.0)

    influence *= stays.weights[:, None]
    if stays.cluster is not None:
        totals = jnp.zeros_like(influence)
        influence = totals.at[stays.cluster].add(influence, mode="promise_in_bounds")
    return jnp.sum(influence**2, axis=0)


@routine("of_area")
def _variances(curves: Occupancy, times: Array, of_area: bool) -> Array:
    """The variance of each state's curve at the ``times``, or that of its area up to them."""

    def at_one_time(when: Array) -> Array:
        if of_area:
            return _variance(curves, *_widths(curves.time, when))
        count = steps_until(curves.time, when)
        one = jnp.where(jnp.isnan(when), jnp.nan, jnp.ones_like(when))
        is_latest = jnp.arange(curves.time.shape[0]) == count - 1
        return _variance(curves, jnp.where(count == 0, one, 0), jnp.where(is_latest, one, 0))

    if times.ndim == 0:
        return at_one_time(times)
    # One time after another, so that the memory does not grow with their number.
    return lax.map(at_one_time, times.ravel()).reshape(*times.shape, len(curves.initial))


def _numbered(labels: Array) -> Array:
    """Numbers from 0 and below n that are equal where the labels are."""

    def by_sorting() -> Array:
        order = jnp.argsort(labels).astype(jnp.int32)
        in_order = take(labels, order)
        # The first row may or may not count as a change, so its number is taken from them all.
        numbers = jnp.cumsum(in_order != shifted(in_order, 0), dtype=jnp.int32)
        return in_original_order(numbers - numbers[0], order)

    whole = labels.astype(jnp.int32)
    will_do = jnp.all((whole == labels) & (whole >= 0) & (whole < labels.shape[0]))
    return lax.cond(will_do, lambda: whole, by_sorting)


def _sound_rows(columns: dict[str, Array], states: int) -> Array:
    """Whether each row has some length, and has states that exist."""

    def is_code(values: Array, least: int) -> Array:
        return (values >= least) & (values <= states) & (values == jnp.floor(values))

    sound = jnp.isfinite(columns["time"]) & is_code(columns["state"], 1) & is_code(columns["to"], 0)
    if "entry" in columns:
        sound &= columns["time"] - columns["entry"] > tie_width(columns["entry"])
    return sound


def _counts(stays: Stays, to: Array, states: int, late_entry: bool) -> tuple[Array, Array]:
    """The weight at risk in each state, (k, n), and the weight of each transition, (k, k, n)."""
    n, weights = to.shape[0], stays.weights
    # For each state there is a table for each value of ``to``. The first is of censored rows.
    exits = jnp.zeros((states, states + 1, n), weights.dtype)
    exits = exits.at[stays.held, to, stays.last].add(weights, mode="promise_in_bounds")
    leaving = jnp.sum(exits, axis=1)
    if not late_entry:
        return running_sum(leaving, reverse=True), exits[:, 1:]
    # A row is counted out again at the last slot before it enters, if there is one.
    entering = (
        jnp.zeros_like(leaving)
        .at[stays.held, jnp.maximum(stays.first - 1, 0)]
        .add(jnp.where(stays.first > 0, weights, 0.0), mode="promise_in_bounds")
    )
    return at_risk_with_entries(leaving - entering, leaving, weights, None), exits[:, 1:]


@routine("states")
def multistate(
    time: ArrayLike,
    to: ArrayLike,
    state: ArrayLike,
    *,
    states: int,
    weights: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
) -> Occupancy:
    """Estimate the share of subjects in each of several states over time, from their histories.

        p(t) = p(0) prod (I + dA(s))    (Aalen and Johansen, 1978)

    The product is over the times s up to t. If d of the r at risk in state j go to state l at s,
    then entry (j, l) of dA(s) is d/r, and each row of dA(s) adds up to 0. As in R, p(0) holds the
    shares of those who are at risk at the first transition. The errors are the infinitesimal
    jackknife, in which each cluster is one subject whatever its weight. They are computed only
    when they are asked for.

    Each row is a stay in one state during (entry, time]. The rows may come in any order, and it is
    not checked that a subject's rows join up.

    Args:
        time: When each row ends, (n,).
        to: The state that is entered then, or 0 if none is, (n,).
        state: The state that is held during the row, (n,). States are numbered from 1.
        states: How many states there are. It fixes shapes, so JAX must not be tracing it.
        weights: Case weights, (n,); by default 1. A row of weight 0 may hold anything.
        entry: When each row begins, (n,). By default they all do so at the start, which is right
            only if each subject has one row.
        cluster: Numeric labels, (n,), that are equal in rows that are not independent. Give each
            row's subject here, or a larger unit. By default each row stands alone.

    Returns:
        The counts and estimates at each distinct time, with the methods ``at``, ``se_at`` and
        ``time_in_state``. The estimates are NaN if any value is missing or out of range.

    One subject falls ill at 1 and dies at 3. Another is well until it is censored at 4.

    >>> start, stop = jnp.array([0.0, 1, 0]), jnp.array([1.0, 3, 4])
    >>> state, to, subject = jnp.array([1, 2, 1]), jnp.array([2, 3, 0]), jnp.array([0, 0, 1])
    >>> curves = multistate(stop, to, state, states=3, entry=start, cluster=subject)
    >>> curves.at(2).tolist()
    [0.5, 0.5, 0.0]
    """
    states = whole_number("states", states, least=2)
    time = as_float(time)
    if time.ndim != 1:
        raise InputError(f"time must have one axis, not shape {time.shape}; use vmap for a batch.")
    to, state, case_weights, entry = per_row(time, to=to, state=state, weights=weights, entry=entry)
    given = {"time": time, "to": to, "state": state, "entry": entry}
    columns = {name: jnp.asarray(values) for name, values in given.items() if values is not None}
    if case_weights is not None:
        # A sound row of weight 0 is left as it is, so that the derivative in its weight is its own.
        is_filler = (case_weights == 0) & ~_sound_rows(columns, states)
        columns = without_idle_rows(columns, is_filler)
        case_weights = jnp.where(is_filler, 0.0, case_weights)
    nan_if_unsound = jnp.where(_sound_rows(columns, states), 0.0, jnp.nan)
    case_weights = checked_weights(columns["time"], nan_if_unsound, case_weights, None)

    slots = find_slots(columns["time"])
    first = jnp.zeros_like(slots.exit)
    if entry is not None:
        passed = steps_until(lax.stop_gradient(slots.time), lax.stop_gradient(columns["entry"]))
        first = jnp.minimum(passed, slots.exit)  # a chain of ties could reach past a short row
    # The codes of unsound data are clipped only to serve as indices. The weights are NaN then.
    held = jnp.clip(columns["state"].astype(jnp.int32), 1, states) - 1
    to_code = jnp.clip(columns["to"].astype(jnp.int32), 0, states)
    labels = labels_per_row(time, cluster)
    stays = Stays(
        first=first,
        last=slots.exit,
        held=held,
        entered=jnp.where(to_code > 0, to_code - 1, held),
        weights=case_weights,
        cluster=None if labels is None else _numbered(labels),
    )
    at_risk, events = _counts(stays, to_code, states, late_entry=entry is not None)
    at_the_start = at_risk[:, _first_transition(events, at_risk)]
    initial = at_the_start / jnp.sum(at_the_start)

    def step(shares: Array, counts: tuple[Array, Array]) -> tuple[Array, Array]:
        shares = _product(shares[None, :], _transition_matrix(*counts))[0]
        return shares, shares

    _, occupancy = lax.scan(step, initial, (jnp.moveaxis(events, -1, 0), at_risk.T))
    return Occupancy(slots.time, at_risk, events, initial, occupancy.T, stays)
