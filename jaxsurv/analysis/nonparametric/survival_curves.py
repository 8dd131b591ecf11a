"""The result of ``kaplan_meier``: each group's curve, and the tables that are read from them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.analysis.display import as_html
from jaxsurv.analysis.nonparametric import bands, compiled_curves
from jaxsurv.analysis.nonparametric.tables import Columns, Text, stacked_by_group
from jaxsurv.core import options
from jaxsurv.core.delta import Wald
from jaxsurv.core.nonparametric.differences import difference_between, survival_at
from jaxsurv.core.nonparametric.kaplan_meier import ProductLimit
from jaxsurv.core.nonparametric.smoothing import with_effective_events
from jaxsurv.core.nonparametric.steps import at_risk_at, step_values
from jaxsurv.core.numerics.numpy_or_jax import two_sided_p_value
from jaxsurv.errors import InputError
from jaxsurv.formulas import checks, notices
from jaxsurv.formulas.model_frame import Frame
from jaxsurv.formulas.pieces import group_sizes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RECURRENT = (
    "A survival curve ends at a subject's first event, so keep the rows up to that. "
    "cumulative_hazard() takes recurrent events, and gives their mean number."
)


def _at_risk(curve: ProductLimit, times: np.ndarray) -> np.ndarray:
    only_entries = np.asarray(curve.events + curve.censored == 0)
    return at_risk_at(np.asarray(curve.time), np.asarray(curve.at_risk), only_entries, times)


@dataclass(frozen=True, eq=False, repr=False)
class KaplanMeier:
    """What ``kaplan_meier`` returns. With groups, every table starts with a ``group`` column.

    Past a group's last time its curve stays level; ``at_risk`` is then 0. Every interval has the
    ``level`` that ``kaplan_meier`` was given.
    """

    _frame: Frame
    _curves: dict[str, ProductLimit]  # by the groups' labels
    _interval: str
    _level: float
    # With fractional weights, each group's effective number of events at each time.
    _effective_events: dict[str, np.ndarray] | None = None

    @classmethod
    def _from_stored(
        cls,
        frame: Frame,
        curves: dict[str, ProductLimit],
        interval: str,
        level: float,
        effective_events: dict[str, np.ndarray] | None = None,
        robust_rows: dict[str, dict[str, np.ndarray]] | None = None,
    ) -> KaplanMeier:
        """Some pickles hold a robust curve's rows and not its moments, so it is fitted again."""
        for label, rows in (robust_rows or {}).items():
            curves[label] = compiled_curves.product_limit(
                rows["time"],
                rows["event"],
                rows["weights"],
                rows.get("entry"),
                cluster=rows["cluster"],
                robust=True,
            )
        return cls(frame, curves, interval, level, effective_events)

    @property
    def dropped(self) -> int:
        """The number of rows that ``missing="drop"`` left out."""
        return self._frame.dropped

    def _by_group(
        self, columns: Callable[[str, ProductLimit], Columns], takes_recurrences: bool = False
    ) -> pd.DataFrame:
        """One table of the ``columns`` that each group's label and curve give."""
        if not takes_recurrences:
            self._frame.require_one_event(_RECURRENT)
        return stacked_by_group(
            (label, columns(label, curve)) for label, curve in self._curves.items()
        )

    def _band(self, survival: ArrayLike, greenwood: ArrayLike) -> bands.Band:
        return bands.of_survival(survival, greenwood, self._level, self._interval)

    def table(self) -> pd.DataFrame:
        """The counts and the estimate at every time of death or censoring.

        Returns:
            The columns ``time``, ``at_risk``, ``events``, ``censored``, ``estimate``, ``se``,
            ``lower`` and ``upper``. The last three are NaN once the estimate is 0.
        """
        self._frame.warn_of_pieces("the count of those censored")

        def columns(_: str, curve: ProductLimit) -> Columns:
            exits = np.flatnonzero(curve.events + curve.censored > 0)
            return {
                "time": curve.time[exits],
                "at_risk": curve.at_risk[exits],
                "events": curve.events[exits],
                "censored": curve.censored[exits],
                **self._band(curve.survival[exits], curve.greenwood[exits]),
            }

        return self._by_group(columns)

    def survival(self, times: ArrayLike) -> pd.DataFrame:
        """S(t), the share who live beyond each of some times.

        Args:
            times: A time, or a list of them.

        Returns:
            The columns ``time``, ``estimate``, ``se``, ``lower``, ``upper`` and ``at_risk``. The
            error and the interval are NaN where the estimate is 0.
        """
        at = checks.requested(times, "times")

        def columns(_: str, curve: ProductLimit) -> Columns:
            band = self._band(curve.at(at), step_values(curve.time, curve.greenwood, at, 0.0))
            return {"time": at, **band, "at_risk": _at_risk(curve, at)}

        return self._by_group(columns)

    def cumulative_hazard(self, times: ArrayLike) -> pd.DataFrame:
        """Nelson and Aalen's estimate, H(t) = sum d/r, with an interval formed on the log scale.

        If subjects go on after an event, it is their mean number of events.

        Args:
            times: A time, or a list of them.

        Returns:
            The columns ``time``, ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        at = checks.requested(times, "times")

        def columns(_: str, curve: ProductLimit) -> Columns:
            hazard = step_values(curve.time, curve.cumulative_hazard, at, 0.0)
            variance = step_values(curve.time, curve.hazard_variance, at, 0.0)
            return {"time": at, **bands.of_hazard(hazard, np.sqrt(variance), self._level)}

        return self._by_group(columns, takes_recurrences=True)

    def quantile(self, probabilities: ArrayLike) -> pd.DataFrame:
        """The times by which some shares of the subjects have died.

        Each is the first time at which S reaches 1 - probability, or the middle of a flat stretch
        there. Its interval is where the ends of S's interval do (Brookmeyer and Crowley, 1982).

        Args:
            probabilities: A share strictly between 0 and 1, or a list of them.

        Returns:
            The columns ``probability``, ``estimate``, ``lower`` and ``upper``. A time is NaN if its
            curve never falls so far.
        """
        shares = checks.probabilities(probabilities)
        names = ("estimate", "lower", "upper")

        def columns(_: str, curve: ProductLimit) -> Columns:
            band = self._band(curve.survival, curve.greenwood)
            times = compiled_curves.crossings(curve, np.array([band[k] for k in names]), shares)
            return {"probability": shares, **dict(zip(names, times, strict=True))}

        return self._by_group(columns)

    def median(self) -> pd.DataFrame:
        """The time by which half have died.

        Returns:
            The columns ``estimate``, ``lower`` and ``upper``, as ``quantile(0.5)`` finds them.
        """
        return self.quantile(0.5).drop(columns="probability")

    def _horizon(self, tau: float | None) -> float:
        if tau is None:
            return float(self._frame.time.max())
        return options.known_number("tau", tau, positive=True)

    def restricted_mean(self, tau: float | None = None) -> pd.DataFrame:
        """The mean of min(T, tau), which is the area under the curve up to ``tau``.

        Args:
            tau: The horizon. By default it is the largest time in any group.

        Returns:
            The columns ``tau``, ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        horizon = self._horizon(tau)

        def columns(_: str, curve: ProductLimit) -> Columns:
            mean, se = compiled_curves.restricted_mean(curve, horizon)
            return {"tau": [horizon], **bands.of_mean([mean], [se], self._level)}

        return self._by_group(columns)

    def _require_independent_groups(self) -> None:
        frame = self._frame
        if len(self._curves) < 2:
            raise InputError("A difference needs groups, as in Surv(time, status) ~ arm.")
        if frame.units is not None:
            group, _ = frame.groups(frame.formula.strata)
            if pd.Series(group).groupby(frame.units).nunique().max() > 1:
                unit = "subject" if frame.cluster is None else "cluster"
                raise InputError(f"A {unit} spans two groups, so their curves are not independent.")

    def _differences(self, where: Columns, read: Callable[[ProductLimit], Wald]) -> pd.DataFrame:
        """Compare what is ``read`` from each later group's curve with the first group's.

        ``where`` is the column of the times at which it is read.
        """
        self._frame.require_one_event(_RECURRENT)
        self._require_independent_groups()
        (first_label, first_curve), *later = self._curves.items()
        reference = read(first_curve)

        def columns(curve: ProductLimit) -> Columns:
            difference = difference_between(reference, read(curve))
            with np.errstate(divide="ignore", invalid="ignore"):  # before any death, se is 0
                p_value = two_sided_p_value(difference.z)
            band = bands.of_mean(difference.estimate, difference.se, self._level)
            return {"reference": first_label, **where, **band, "p_value": p_value}

        return stacked_by_group((label, columns(curve)) for label, curve in later)

    def restricted_mean_difference(self, tau: float | None = None) -> pd.DataFrame:
        """Each later group's restricted mean less the first group's, with a test of 0.

        Args:
            tau: The horizon. By default it is the largest time in any group. A curve stays level
                past its last time, so choose one that every group reaches.

        Returns:
            The columns ``group``, ``reference``, ``tau``, ``estimate``, ``se``, ``lower``,
            ``upper`` and the two-sided ``p_value``.
        """
        horizon = self._horizon(tau)

        def read(curve: ProductLimit) -> Wald:
            return Wald._make(np.atleast_1d(*compiled_curves.restricted_mean(curve, horizon)))

        return self._differences({"tau": [horizon]}, read)

    def survival_difference(self, times: ArrayLike) -> pd.DataFrame:
        """Each later group's S(t) less the first group's, with a test of 0.

        Args:
            times: A time, or a list of them.

        Returns:
            The columns ``group``, ``reference``, ``time``, ``estimate``, ``se``, ``lower``,
            ``upper`` and the two-sided ``p_value``. They are NaN at a time when either group has
            survivors and nobody left to observe.
        """
        at = checks.requested(times, "times")

        def read(curve: ProductLimit) -> Wald:
            survival = survival_at(curve, at)
            unobserved = (_at_risk(curve, at) == 0) & (survival.estimate > 0)
            return Wald._make(np.where(unobserved, np.nan, column) for column in survival)

        return self._differences({"time": at}, read)

    def smooth(
        self,
        times: ArrayLike,
        *,
        kernel: str = "epanechnikov",
        bandwidth: float | str = "plugin",
        reflect: bool = False,
    ) -> pd.DataFrame:
        """Kernel estimates of the density, distribution and hazard, from the curve's jumps.

        With jumps s at the times y, the density is sum s K((t - y)/h)/h (Lee's equation 3).

        Args:
            times: A time, or a list of them.
            kernel: K, which is "epanechnikov", "gaussian" or "uniform".
            bandwidth: h. It is a number, "plugin" for the two-stage plug-in rule, or "cv" for
                likelihood cross-validation. A rule chooses for each group apart.
            reflect: Whether to correct the boundary, by folding back the mass that falls below 0.

        Returns:
            The columns ``time``, ``density``, ``distribution``, ``hazard`` and ``bandwidth``.
        """
        at = checks.numbers(checks.requested(times, "times"), "times")
        rule, width = options.bandwidth(bandwidth)
        if rule == "cv":
            self._frame.warn_of_pieces("cross-validation")

        def columns(label: str, curve: ProductLimit) -> Columns:
            if width is None and np.count_nonzero(curve.events) < 2:
                raise InputError(f"{label or 'The data'}: a bandwidth needs deaths at two times.")
            if rule == "plugin" and self._effective_events is not None:
                curve = with_effective_events(curve, self._effective_events[label])  # type: ignore[arg-type]
            estimates, h = compiled_curves.smoothed(curve, at, width, rule, kernel, bool(reflect))
            return {"time": at, **estimates._asdict(), "bandwidth": h}

        return self._by_group(columns)

    def summary(self) -> pd.DataFrame:
        """One row for each group.

        Returns:
            The columns ``n``, ``events``, ``median``, and the median's ``lower`` and ``upper``.
            With ``id``, n counts subjects and not rows.
        """
        frame = self._frame
        frame.warn_of_pieces("n")
        if frame.subjects is None:
            sizes = {
                label: curve.events.sum() + curve.censored.sum()
                for label, curve in self._curves.items()
            }
        else:
            group, labels = frame.groups(frame.formula.strata)
            sizes = dict(zip(labels, group_sizes(frame, group), strict=True))

        def counts(label: str, curve: ProductLimit) -> Columns:
            return {"n": [sizes[label]], "events": curve.events.sum()}

        median = self.median().rename(columns={"estimate": "median"})
        return self._by_group(counts).join(median[["median", "lower", "upper"]])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the curves with their bands, and the numbers at risk.

        Args:
            ax: The Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes.
        """
        from jaxsurv import plots

        return plots.kaplan_meier(self, ax=ax)

    def _text(self) -> Text:
        frame = self._frame
        dropped = f" ({self.dropped:,} rows dropped for missing values)" if self.dropped else ""
        head = [f"Kaplan-Meier: {frame.formula.text}{dropped}"]
        if frame.subjects is not None and frame.event[frame.subjects.earlier].any():
            # There is no median to show, but printing a result must not raise.
            events = self._by_group(
                lambda _, curve: {"events": [curve.events.sum()]}, takes_recurrences=True
            )
            return head, events, [f"Some subjects go on after an event. {_RECURRENT}"]
        with notices.silent_about_pieces():
            return head, self.summary(), notices.note_on_pieces(frame.in_pieces)

    def __repr__(self) -> str:
        head, table, notes = self._text()
        body = table.to_string(index=False, float_format="{:.6g}".format)
        return "\n\n".join([*head, body, *notes])

    def _repr_html_(self) -> str:
        return as_html(*self._text(), index=False)
