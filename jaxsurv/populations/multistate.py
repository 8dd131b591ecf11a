"""A truth in which subjects move between states, with a distribution on each transition."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, field
from typing import TypeAlias

from jaxsurv.core.options import whole_number
from jaxsurv.errors import InputError, one_of
from jaxsurv.populations.competing import CompetingRisks
from jaxsurv.populations.law import Law, require_law
from jaxsurv.populations.settings import STATIC, set_fields, settings

# The names of the state that is left and of the state that is entered.
Transition: TypeAlias = tuple[str, str]

_ROWS_WITH_CYCLES = 16  # for each subject, by default, if there is no longest path
_EXAMPLE = '{("well", "dead"): js.Exponential(0.1)}'


def states_of(transitions: Iterable[Transition]) -> tuple[str, ...]:
    """The states in the order in which they are first written. State k is in place k - 1."""
    return tuple(dict.fromkeys(state for transition in transitions for state in transition))


def final_states(transitions: Sequence[Transition]) -> tuple[str, ...]:
    """The absorbing states, which no transition leaves."""
    left = {source for source, _ in transitions}
    return tuple(state for state in states_of(transitions) if state not in left)


def one_step_from(states: set[str], transitions: Iterable[Transition]) -> set[str]:
    """The states that a single transition from any of those can enter."""
    return {destination for source, destination in transitions if source in states}


def longest_path(transitions: Sequence[Transition]) -> int | None:
    """The most transitions that a subject can make, or None if a state can be entered again."""
    states = states_of(transitions)
    reached = {states[0]}
    for length in range(len(states)):
        reached = one_step_from(reached, transitions)
        if not reached:
            return length
    return None  # a path with as many steps as there are states has visited one of them twice


def require_entered(argument: str, state: object, transitions: Sequence[Transition]) -> None:
    """Refuse a name that is not that of a state which some transition enters."""
    one_of(f"state in {argument}", state, states_of(transitions))
    if all(destination != state for _, destination in transitions):
        raise InputError(f"{argument} names the state {state!r}, which no transition enters.")


def _require_reachable(transitions: Sequence[Transition]) -> None:
    states = states_of(transitions)
    reached = {states[0]}
    for _ in states:
        reached |= one_step_from(reached, transitions)
    for transition in transitions:
        if transition[0] not in reached:
            raise InputError(
                f"The transition {transition} cannot happen, since {transition[0]!r} cannot be "
                f"reached. Everyone starts in {states[0]!r}, the first state that is written."
            )


@settings
class MultiState:
    """A truth in which subjects move between states, with a hazard for each transition.

    Everyone starts in the first state that is written. A subject in the state j moves to k at the
    rate h_jk(u), which is the hazard of that transition's distribution at the time u on the
    ``clock`` (Putter, Fiocco and Geskus, 2007). A state that no transition leaves ends the history.
    A transition from a state to itself is a recurrent event.

    With this truth, ``js.sample`` and ``js.recruit`` give a history of (start, stop] rows. In it
    the states are numbered from 1, in the order in which they are first written.

    With covariates, ``beta`` is a dict with the effects on each transition, such as
    ``{("well", "ill"): [-0.5, 1]}``, where a transition that is left out has none. Effects that
    are given alone act on every transition. They act as they do in the transition's distribution.

    Args:
        transitions: The distribution for each pair of names, ``(from, to)``.
        clock: With "forward", the default, u is the time since the subject entered the study,
            which gives a Markov model. With "reset" it is the time since the subject's last
            transition, which gives a semi-Markov model.
        rows: How many stays in a state are kept for each subject. By default it is as many as the
            longest path has, or 16 if a state can be entered again. If a subject needs more, a
            study counts the replicate as failed, and a plain call raises an error. A larger number
            takes longer, and changes no draw.

    >>> import jax
    >>> import jaxsurv as js
    >>> moves = {("well", "ill"): js.Exponential(0.25), ("ill", "dead"): js.Weibull(1.5, 4)}
    >>> history = js.sample(jax.random.key(1), 100, MultiState(moves, clock="reset"))
    >>> history.states, history.stop.shape, int(history.enters("dead").sum())
    (('well', 'ill', 'dead'), (200,), 100)
    """

    transitions: Mapping[Transition, Law]
    _: KW_ONLY
    clock: str = field(default="forward", metadata=STATIC)
    rows: int | None = field(default=None, metadata=STATIC)

    def __post_init__(self) -> None:
        if not isinstance(self.transitions, Mapping) or not self.transitions:
            raise InputError(
                f"transitions must be a dict such as {_EXAMPLE}, not {self.transitions!r}."
            )
        for pair, law in self.transitions.items():
            is_pair = isinstance(pair, tuple) and len(pair) == 2
            if not is_pair or not all(isinstance(state, str) for state in pair):
                raise InputError(
                    f"A transition is a pair of names in quotes, as in {_EXAMPLE}, not {pair!r}."
                )
            require_law(f"The transition {pair}", law)
        _require_reachable(list(self.transitions))
        one_of("clock", self.clock, ["forward", "reset"])
        # JAX would sort the keys of a plain dict, and their order is what numbers the states.
        set_fields(self, transitions=OrderedDict(self.transitions))
        if self.rows is not None:
            set_fields(self, rows=whole_number("rows", self.rows))

    def __repr__(self) -> str:
        # This text seeds a study's cell, and that of an OrderedDict differs by Python's version.
        return f"MultiState({dict(self.transitions)}, clock={self.clock!r}, rows={self.rows})"

    @property
    def states(self) -> tuple[str, ...]:
        """The states' names. State number k is ``states[k - 1]``."""
        return states_of(self.transitions)

    def _stays(self) -> int:
        """The number of stays that are kept for each subject."""
        return self.rows or longest_path(list(self.transitions)) or _ROWS_WITH_CYCLES

    def _why_not_a_law(self) -> str:
        return (
            "A MultiState can only be drawn from, by js.sample or js.recruit. To find a power, a "
            "bias or a share censored under it, simulate with js.simulate."
        )


def _as_states(truth: object) -> MultiState:
    """Any truth as a model of states."""
    if isinstance(truth, MultiState):
        return truth
    if isinstance(truth, CompetingRisks):
        causes = enumerate(truth.causes, start=1)
        return MultiState({("alive", f"cause {k}"): law for k, law in causes})
    return MultiState({("alive", "dead"): require_law("truth", truth)})


def models_by_arm(truths: Sequence[object]) -> list[MultiState]:
    """Each arm's truth as a model of states. They may differ only in distributions and rows."""
    for kind in (MultiState, CompetingRisks):
        if 0 < sum(isinstance(truth, kind) for truth in truths) < len(truths):
            raise InputError(f"If one arm's truth is a {kind.__name__}, every arm's must be.")
    first, *others = map(_as_states, truths)
    for arm, other in enumerate(others, start=1):
        for transition in (*first.transitions, *other.transitions):
            if transition not in first.transitions or transition not in other.transitions:
                raise InputError(
                    f"The transition {transition} is in only one of arms 0 and {arm}. Where it "
                    "cannot happen, give it the distribution js.PiecewiseExponential([0])."
                )
        if other.states[0] != first.states[0]:
            raise InputError(
                f"Arm 0 starts in {first.states[0]!r}, but arm {arm} in {other.states[0]!r}. "
                "Write the same state first in each."
            )
        if other.clock != first.clock:
            raise InputError(
                f"Arm 0 has clock={first.clock!r}, but arm {arm} has {other.clock!r}. The arms "
                "must share one."
            )
    return [first, *others]
