"""The result of ``multistate``: the curves, and the tables that are read from them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from jaxsurv.analysis.display import as_html, as_text
from jaxsurv.analysis.nonparametric import bands
from jaxsurv.analysis.nonparametric.tables import Columns, Text, note_on_dropped, stacked_by_group
from jaxsurv.core.nonparametric.multistate import Occupancy
from jaxsurv.errors import unknown
from jaxsurv.formulas import checks
from jaxsurv.formulas.causes import Label, plain_label
from jaxsurv.runtime.compiling import run

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _shares(curves: Occupancy, time: Array) -> tuple[Array, Array]:
    return curves.at(time), curves.se_at(time)


def _areas(curves: Occupancy, time: Array) -> tuple[Array, Array]:
    return curves.time_in_state(time)


def _at_each(
    read: Callable[[Occupancy, Array], tuple[Array, Array]], curves: Occupancy, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The estimates and errors, as (times, states). One compiled call serves each time in turn."""
    estimates, errors = zip(*(run(read, curves, time) for time in times), strict=True)
    return np.array(estimates), np.array(errors)


def _last_slot(curves: Occupancy) -> int:
    return int(np.searchsorted(curves.time, np.inf)) - 1


@dataclass(frozen=True, eq=False, repr=False)
class OccupancyCurves:
    """What ``multistate`` returns. With groups, every table starts with a ``group``.

    Attributes:
        formula: The formula of the curves.
        dropped: The number of rows that ``missing="drop"`` left out.
    """

    formula: str
    _states: list[Label]
    dropped: int
    _curves: dict[str, Occupancy]  # by each group's label; they keep the padding of their rows
    _sizes: dict[str, float]
    _interval: str
    _level: float

    @property
    def states(self) -> list[Label]:
        """The labels of the states, in order."""
        return list(self._states)

    def _positions(self, state: Label | None) -> list[int]:
        """The position of that state, for which its text will do, or else those of them all."""
        texts = [str(label) for label in self._states]
        if state is None:
            return list(range(len(texts)))
        if str(plain_label(state)) not in texts:
            raise unknown("state", state, self._states)
        return [texts.index(str(plain_label(state)))]

    def _tidy(self, times: np.ndarray, positions: list[int], columns: bands.Band) -> Columns:
        """Columns of shape (times, states) with a row for each time, and within it each state."""
        return {
            "time": np.repeat(times, len(positions)),
            "state": [self._states[k] for k in positions] * len(times),
            **{name: values[:, positions].ravel() for name, values in columns.items()},
        }

    def _band(self, curves: Occupancy, times: np.ndarray) -> bands.Band:
        shares, se = _at_each(_shares, curves, times)
        # A long product can end a rounding error above 1.
        return bands.of_probability(np.minimum(shares, 1.0), se, self._level, self._interval)

    def occupancy(self, times: ArrayLike, state: Label | None = None) -> pd.DataFrame:
        """The share who are in each state at some times.

        Args:
            times: A time, or a list of them. The errors take one pass over the rows for each.
            state: The label of one state. By default every state is listed.

        Returns:
            The columns ``time``, ``state``, ``estimate``, ``se``, ``lower`` and ``upper``. Past a
            group's last time its curves stay level.
        """
        at, positions = checks.requested(times, "times"), self._positions(state)
        return stacked_by_group(
            (label, self._tidy(at, positions, self._band(curves, at)))
            for label, curves in self._curves.items()
        )

    def time_in_state(self, times: ArrayLike, state: Label | None = None) -> pd.DataFrame:
        """The mean time that is spent in each state since 0, which is the area under its curve.

        Args:
            times: The end of that period, or a list of ends.
            state: The label of one state. By default every state is listed.

        Returns:
            The columns ``time``, ``state``, ``estimate``, ``se``, ``lower`` and ``upper``. The
            intervals are symmetric. Past a group's last time its curves are taken to stay level.
        """
        ends, positions = checks.requested(times, "times"), self._positions(state)
        checks.require_finite(ends, "times", None)
        checks.not_negative(ends, "times")

        def columns(curves: Occupancy) -> Columns:
            band = bands.of_mean(*_at_each(_areas, curves, ends), self._level)
            return self._tidy(ends, positions, band)

        return stacked_by_group((label, columns(curves)) for label, curves in self._curves.items())

    def transitions(self) -> pd.DataFrame:
        """How often each transition was made.

        Returns:
            The columns ``state`` (the one that is left), ``to`` and ``events`` (their total
            weight), for each transition that occurs in any group.
        """
        counts = {label: np.sum(curves.events, axis=-1) for label, curves in self._curves.items()}
        left, entered = np.nonzero(np.sum(list(counts.values()), axis=0))
        pairs = {"state": [self._states[k] for k in left], "to": [self._states[k] for k in entered]}
        return stacked_by_group(
            (label, {**pairs, "events": events[left, entered]}) for label, events in counts.items()
        )

    def table(self, state: Label | None = None) -> pd.DataFrame:
        """The counts and the estimates at each time of a transition, and at the last time.

        For their errors, give the times that you want to ``occupancy``.

        Args:
            state: The label of one state. By default every state is listed.

        Returns:
            The columns ``time``, ``state``, ``at_risk`` (in that state just before), ``entered``,
            ``left`` and ``estimate``.
        """
        positions = self._positions(state)

        def columns(curves: Occupancy) -> Columns:
            entered, left = np.sum(curves.events, axis=0), np.sum(curves.events, axis=1)
            shown = np.union1d(np.flatnonzero(left.any(axis=0)), _last_slot(curves))
            by_slot = {
                "at_risk": np.asarray(curves.at_risk),
                "entered": entered,
                "left": left,
                "estimate": np.minimum(curves.occupancy, 1.0),
            }
            by_time = {name: values[:, shown].T for name, values in by_slot.items()}
            return self._tidy(np.asarray(curves.time)[shown], positions, by_time)

        return stacked_by_group((label, columns(curves)) for label, curves in self._curves.items())

    def summary(self) -> pd.DataFrame:
        """One row for each group and state.

        Returns:
            The columns ``state``, ``n`` (the group's size), ``events`` (the transitions into the
            state) and ``time`` (the group's last), with the ``estimate``, ``se``, ``lower`` and
            ``upper`` of the share who are in the state at that time.
        """

        def columns(label: str, curves: Occupancy) -> Columns:
            last = np.asarray(curves.time)[[_last_slot(curves)]]
            return {
                "state": self._states,
                "n": self._sizes[label],
                "events": np.sum(curves.events, axis=(0, 2)),
                "time": last[0],
                **{name: values[0] for name, values in self._band(curves, last).items()},
            }

        return stacked_by_group(
            (label, columns(label, curves)) for label, curves in self._curves.items()
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw every state's curve, with its band.

        Args:
            ax: The Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes.
        """
        from jaxsurv import plots

        return plots.occupancy(self, ax=ax)

    def _of_group(self, label: str) -> OccupancyCurves:
        """One group's curves alone, for the plot, which reads each group at its own times."""
        curves, sizes = {label: self._curves[label]}, {label: self._sizes[label]}
        return replace(self, _curves=curves, _sizes=sizes)

    def _text(self) -> Text:
        totals = self.transitions().groupby(["state", "to"], sort=False)["events"].sum()
        counts = [f"{state} to {to}: {count:,.6g}" for (state, to), count in totals.items()]
        notes = [f"Transitions from {'; '.join(counts)}", *note_on_dropped(self.dropped)]
        return [f"Occupancy of states: {self.formula}"], self.summary(), notes

    def __repr__(self) -> str:
        return as_text(*self._text()).rstrip()

    def _repr_html_(self) -> str:
        return as_html(*self._text(), index=False)
