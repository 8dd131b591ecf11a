"""Draw each subject's path through the states, one row at a time.

Within a row, the state and the covariates are constant. Each transition out of the state gets a
time of its own: that at which its cumulative hazard has risen, since the row began, by a standard
exponential draw. The row ends at the earliest of those times, or at the next change of a covariate
if that is sooner. An exponential has no memory, so the next row may draw afresh.

A seed must keep its draws. The key of a draw depends only on the row, and on the transition's place
among those that leave its state.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.routines import SAMPLING
from jaxsurv.errors import InputError
from jaxsurv.populations.columns import covariate_effect
from jaxsurv.populations.competing import CompetingRisks
from jaxsurv.populations.history import History, Rows, shortest_row
from jaxsurv.populations.history_covariates import (
    Column,
    HistoryCovariates,
    HistoryEffects,
    columns_of,
    effects_of,
)
from jaxsurv.populations.law import Law, standard_exponential
from jaxsurv.populations.multistate import (
    MultiState,
    Transition,
    final_states,
    longest_path,
    models_by_arm,
    one_step_from,
    states_of,
)
from jaxsurv.populations.randomisation import in_own_arm
from jaxsurv.populations.reporting import nan_where
from jaxsurv.populations.settings import is_list

# Up to so many rows are traced one by one, each with only the transitions that can happen in it.
# More are drawn in a loop, which is shorter to compile. The draws are the same either way.
_MOST_WRITTEN_OUT = 3
_NO_TIME = "a transition's time is negative or not a number, or a covariate or an arm is missing"


class _Model(NamedTuple):
    """All that the rows are drawn from."""

    key: Array
    laws: dict[Transition, list[Law]]  # in each arm
    arm: Array | None
    resets: bool
    columns: list[Column]
    effects: dict[Transition, Array]

    def number(self, state: str) -> int:
        return states_of(self.laws).index(state) + 1


class _Position(NamedTuple):
    """Where each subject stands as a row begins. Every array is (n,)."""

    time: Array  # infinite once the history is over
    state: Array
    entered: Array  # the time of the last transition, or 0
    earlier: Array  # the number of transitions so far
    first_entry: dict[str, Array]  # to each state that a covariate waits for; infinite until then


def _covariates_at(model: _Model, at: _Position) -> tuple[list[Array], Array]:
    """Each column's values in the row, and the time (n,) at which any of them next changes."""
    # A change that is too close to the start to have a row before it counts from the start.
    now = at.time + shortest_row(at.time)
    next_change = jnp.full_like(at.time, jnp.inf)
    values = []
    for column in model.columns:
        value = column.values[0]
        for time, new_value in zip(column.breaks, column.values[1:], strict=True):
            if column.after is not None:
                time = at.first_entry[column.after] + time
            value = jnp.where(time <= now, new_value, value)
            next_change = jnp.minimum(next_change, jnp.where(time <= now, jnp.inf, time))
        values.append(value)
    return values, next_change


def _time_on_clock(
    model: _Model, transition: Transition, exponential: Array, since: Array | None, x: Array | None
) -> Array:
    """When a transition would come, given that it has not by ``since``, which is None for 0."""
    beta = model.effects.get(transition)
    shift = 0.0 if beta is None else covariate_effect(x, beta)

    def under(law: Law) -> Array:
        if since is None:
            return law.inverse_hazard(exponential, shift)
        # Without the where, a law with some mass below 0 would be drawn from in two ways.
        used_up = jnp.where(since > 0, -law.log_survival(since, shift), 0.0)
        return law.inverse_hazard(used_up + exponential, shift)

    laws = model.laws[transition]
    if all(law is laws[0] for law in laws):
        return under(laws[0])
    return in_own_arm([under(law) for law in laws], model.arm, "truth")


def _next_transition(
    model: _Model, key: Array, at: _Position, since: Array | None, x: Array | None, held: set[str]
) -> tuple[Array, Array]:
    """The clock's time (n,) at the next transition from the states ``held``, and its new state."""
    earliest = jnp.full_like(at.time, jnp.inf)
    to = jnp.zeros_like(at.state)
    # A subject is in one state at a time, so the states can share their draws.
    exponentials: list[Array] = []
    for state in (state for state in states_of(model.laws) if state in held):
        is_held = (at.state == model.number(state)) & (at.time < jnp.inf)
        for k, transition in enumerate(pair for pair in model.laws if pair[0] == state):
            if k == len(exponentials):
                with jax.named_scope(SAMPLING):
                    exponentials.append(standard_exponential(jax.random.fold_in(key, k), len(to)))
            time = _time_on_clock(model, transition, exponentials[k], since, x)
            time = jnp.where(is_held, time, jnp.inf)
            to = jnp.where(time < earliest, model.number(transition[1]), to)
            earliest = jnp.minimum(earliest, time)
    return jnp.where(earliest < 0, jnp.nan, earliest), to


def _moved(model: _Model, at: _Position, stop: Array, to: Array) -> _Position:
    """The position after a row that ends at ``stop`` in the state ``to``, or in none if it is 0."""
    moves = to > 0
    time = stop
    for state in final_states(list(model.laws)):
        time = jnp.where(to == model.number(state), jnp.inf, time)
    first_entry = {
        state: jnp.where(to == model.number(state), jnp.minimum(so_far, stop), so_far)
        for state, so_far in at.first_entry.items()
    }
    state_held, entered = jnp.where(moves, to, at.state), jnp.where(moves, stop, at.entered)
    return _Position(time, state_held, entered, at.earlier + moves, first_entry)


def _row(
    model: _Model, index: int | Array, at: _Position, held: set[str], from_zero: bool
) -> tuple[_Position, Rows]:
    """Draw one row for every subject.

    Args:
        model: What it is drawn from.
        index: The row's place in the history, from 0.
        at: Where the subjects stand as it begins.
        held: The states that a subject may be in by then.
        from_zero: Whether every clock is known to stand at 0, which saves work.
    """
    values, next_change = _covariates_at(model, at)
    x = jnp.column_stack(values) if values else None
    origin = at.entered if model.resets else 0.0
    # One whose history is over gets a harmless time, since the laws are evaluated for everyone.
    since = None if from_zero else jnp.where(at.time < jnp.inf, at.time - origin, 1.0)
    on_clock, to = _next_transition(model, jax.random.fold_in(model.key, index), at, since, x, held)
    # An estimator refuses a row whose ends differ only by rounding, so none may be that short.
    stop = jnp.maximum(origin + on_clock, at.time + shortest_row(at.time))
    if any(column.breaks for column in model.columns):
        to = jnp.where(stop <= next_change, to, 0)
        stop = jnp.minimum(stop, next_change)
    row = Rows(at.time, stop, at.state, to, at.entered, at.earlier, tuple(values))
    return _moved(model, at, stop, to), row


def _all_rows(model: _Model, n: int, rows: int) -> tuple[_Position, Rows]:
    """The position after that many rows, and the rows, in arrays (rows, n)."""
    zeros, states = jnp.zeros(n), states_of(model.laws)
    awaited = [column.after for column in model.columns if column.after is not None]
    first_entry = {state: jnp.full(n, jnp.inf, float) for state in awaited}
    at = _Position(zeros, jnp.ones(n, jnp.int32), zeros, jnp.zeros(n, jnp.int32), first_entry)
    may_split = any(column.splits for column in model.columns)
    always_from_zero = model.resets and not may_split
    if rows > _MOST_WRITTEN_OUT:

        def turn(at: _Position, index: Array) -> tuple[_Position, Rows]:
            return _row(model, index, at, set(states), always_from_zero)

        return lax.scan(turn, at, jnp.arange(rows))
    drawn, held = [], {states[0]}
    for index in range(rows):
        at, row = _row(model, index, at, held, index == 0 or always_from_zero)
        drawn.append(row)
        held = one_step_from(held, model.laws) | (held if may_split else set())
    return at, jax.tree.map(lambda *by_row: jnp.stack(by_row), *drawn)


def _effects_by_cause(beta: HistoryEffects, truth: MultiState) -> HistoryEffects:
    """Competing risks take a row of effects for each cause."""
    if not is_list(beta) or len(beta) != len(truth.transitions):
        raise InputError(f"beta must have a row for each of the {len(truth.transitions)} causes.")
    return dict(zip(truth.transitions, beta, strict=True))


def draw_history(
    key: Array,
    truths: Sequence[object],
    arm: Array | None,
    entry: Array,
    loss: Array,
    x: HistoryCovariates | None,
    beta: HistoryEffects | None,
) -> History:
    """The subjects' histories, with no date of analysis.

    Args:
        key: A JAX random key.
        truths: The truth of each arm, of any kind.
        arm: Each subject's arm, (n,), or None if there are no arms.
        entry: The dates of entry, (n,).
        loss: The times from entry to censoring for any reason but the analysis, (n,).
        x: The covariates, as the user gave them.
        beta: Their effects, as the user gave them.
    """
    n = len(entry)
    by_arm = models_by_arm(truths)
    transitions = tuple(by_arm[0].transitions)
    if isinstance(truths[0], CompetingRisks) and beta is not None:
        beta = _effects_by_cause(beta, by_arm[0])
    for_rows, for_breaks = jax.random.split(key)
    with jax.named_scope(SAMPLING):
        columns, names = columns_of(for_breaks, x, n, transitions)
    model = _Model(
        key=for_rows,
        laws={pair: [truth.transitions[pair] for truth in by_arm] for pair in transitions},
        arm=arm,
        resets=by_arm[0].clock == "reset",
        columns=columns,
        effects=effects_of(beta, columns, names, transitions),
    )
    stays, needed = max(truth._stays() for truth in by_arm), longest_path(transitions)
    last, rows = _all_rows(model, n, stays + sum(column.splits for column in columns))
    # A failed draw spoils the date, and so every row: an analysis of the others would be biased.
    # It is found by a sum, after which a study sees that even a count of events rests on a NaN.
    failed = jnp.sum(jnp.isnan(rows.stop + loss)) > 0
    return History(
        _rows=rows,
        _arm=arm,
        _entry=entry,
        _loss=loss,
        _horizon=last.time if needed is None or stays < needed else None,
        date=nan_where(failed, _NO_TIME, jnp.array(jnp.inf, entry.dtype)),
        _transitions=transitions,
        _names=None if names is None else tuple(names),
        _stays=stays,
    )
