"""The result of ``cumulative_incidence``: the curves, and the tables that are read from them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.analysis.display import as_html, as_text
from jaxsurv.analysis.nonparametric import bands
from jaxsurv.analysis.nonparametric.tables import Columns, Text, note_on_dropped, stacked_by_group
from jaxsurv.core.nonparametric.cumulative_incidence import Incidence
from jaxsurv.core.nonparametric.steps import at_risk_at
from jaxsurv.formulas import checks
from jaxsurv.formulas.causes import Causes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A cause as the outcome's column spells it.
Cause = str | int | float


def _at_risk(curve: Incidence, times: np.ndarray) -> np.ndarray:
    """The weight at risk. At the first entry, when nobody is yet, those who enter are counted."""
    is_first_entry = np.zeros(len(curve.time), bool)
    is_first_entry[0] = curve.at_risk[0] == 0
    return at_risk_at(np.asarray(curve.time), np.asarray(curve.at_risk), is_first_entry, times)


@dataclass(frozen=True, eq=False, repr=False)
class CumulativeIncidence:
    """What ``cumulative_incidence`` returns. With groups, every table starts with a ``group``.

    Attributes:
        formula: The formula of the curves.
        dropped: The number of rows that ``missing="drop"`` left out.
    """

    formula: str
    _causes: list[Cause]
    dropped: int
    _curves: dict[str, list[Incidence]]  # for each group's label, each cause's curve
    _sizes: dict[str, float]
    _interval: str
    _level: float

    @property
    def causes(self) -> list[Cause]:
        """The labels of the causes, in order."""
        return list(self._causes)

    def _by_group_and_cause(
        self, cause: Cause | None, columns: Callable[[str, Incidence], Columns]
    ) -> pd.DataFrame:
        """One table of the ``columns`` of each group's curve for that cause, or for every cause."""
        if cause is None:
            positions = list(range(len(self._causes)))
        else:
            positions = [Causes(status=np.zeros(0), labels=self.causes).code(cause) - 1]
        return stacked_by_group(
            (label, {"cause": self._causes[k], **columns(label, curves[k])})
            for label, curves in self._curves.items()
            for k in positions
        )

    def _band(self, incidence: ArrayLike, se: ArrayLike) -> bands.Band:
        return bands.of_probability(incidence, se, self._level, self._interval)

    def incidence(self, times: ArrayLike, cause: Cause | None = None) -> pd.DataFrame:
        """The share who have had a cause by each of some times.

        Args:
            times: A time, or a list of them.
            cause: The label of one cause. By default every cause is listed.

        Returns:
            The columns ``cause``, ``time``, ``estimate``, ``se``, ``lower``, ``upper`` and
            ``at_risk``. Past a group's last time its curve stays level, and ``at_risk`` is 0.
        """
        at = checks.requested(times, "times")

        def columns(_: str, curve: Incidence) -> Columns:
            band = self._band(curve.at(at), curve.se_at(at))
            return {"time": at, **band, "at_risk": _at_risk(curve, at)}

        return self._by_group_and_cause(cause, columns)

    def table(self, cause: Cause | None = None) -> pd.DataFrame:
        """The counts and the estimate at each of a cause's events, and at the last time.

        Args:
            cause: The label of one cause. By default every cause is listed.

        Returns:
            The columns ``cause``, ``time``, ``at_risk``, ``events``, ``estimate``, ``se``,
            ``lower`` and ``upper``.
        """

        def columns(_: str, curve: Incidence) -> Columns:
            shown = np.union1d(np.flatnonzero(curve.events > 0), len(curve.time) - 1)
            return {
                "time": curve.time[shown],
                "at_risk": curve.at_risk[shown],
                "events": curve.events[shown],
                **self._band(curve.incidence[shown], np.sqrt(curve.variance[shown])),
            }

        return self._by_group_and_cause(cause, columns)

    def summary(self) -> pd.DataFrame:
        """One row for each group and cause.

        Returns:
            The columns ``cause``, ``n`` (the group's size), ``events`` and ``time`` (the group's
            last), with the ``estimate``, ``se``, ``lower`` and ``upper`` at that time.
        """

        def columns(label: str, curve: Incidence) -> Columns:
            last = curve.time[-1:]
            band = self._band(curve.at(last), curve.se_at(last))
            return {"n": self._sizes[label], "events": curve.events.sum(), "time": last, **band}

        return self._by_group_and_cause(None, columns)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw every cause's curve, with its band.

        Args:
            ax: The Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes.
        """
        from jaxsurv import plots

        return plots.cumulative_incidence(self, ax=ax)

    def _text(self) -> Text:
        head = [f"Cumulative incidence: {self.formula}"]
        return head, self.summary(), note_on_dropped(self.dropped)

    def __repr__(self) -> str:
        return as_text(*self._text()).rstrip()

    def _repr_html_(self) -> str:
        return as_html(*self._text(), index=False)
