"""Cumulative incidence curves and Gray's test, by formula."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv import core
from jaxsurv.analysis.display import as_html, as_text
from jaxsurv.analysis.nonparametric import bands
from jaxsurv.analysis.nonparametric.curve_frames import curve_frame
from jaxsurv.analysis.nonparametric.logrank import LogRank, grouped_rows
from jaxsurv.analysis.ordering import steps_until, time_order
from jaxsurv.core import options
from jaxsurv.core.nonparametric.cumulative_incidence import Incidence
from jaxsurv.core.nonparametric.gray_test import compare_incidences
from jaxsurv.core.nonparametric.logrank import RankData
from jaxsurv.core.nonparametric.risk_sets import tie_width
from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas import checks
from jaxsurv.formulas.causes import Causes
from jaxsurv.formulas.columns import Column
from jaxsurv.formulas.model_frame import Frame, model_frame
from jaxsurv.formulas.pieces import group_sizes, joined
from jaxsurv.runtime.compiling import run
from jaxsurv.runtime.padding import padded_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ONE_CAUSE_EACH = (
    "Among competing risks the first event ends follow-up, so keep the rows up to that. What "
    "comes after it needs a multi-state model."
)


def require_one_cause(frame: Frame) -> None:
    """Raise if a subject goes on after an event of any cause."""
    if frame.subjects is not None and frame.causes is not None:
        frame.subjects.refuse_rows_after(frame.causes.status > 0, ONE_CAUSE_EACH)


@dataclass(frozen=True, eq=False, repr=False)
class CumulativeIncidence:
    """What ``cumulative_incidence`` returns. With groups, every table starts with a ``group``."""

    formula: str
    _causes: list[Any]
    dropped: int
    _curves: dict[str, list[Incidence]]  # for each group, each cause's
    _sizes: dict[str, float]
    _interval: str
    _level: float

    @property
    def causes(self) -> list[Any]:
        """The labels of the causes, in order."""
        return list(self._causes)

    def _stacked(self, cause: Any, columns: Any) -> pd.DataFrame:
        chosen = range(len(self.causes))
        if cause is not None:
            chosen = [Causes(np.zeros(0), self.causes).code(cause) - 1]  # type: ignore[assignment]
        tables = [
            pd.DataFrame(
                {
                    **({"group": label} if label else {}),
                    "cause": self.causes[k],
                    **columns(label, curves[k]),
                }
            )
            for label, curves in self._curves.items()
            for k in chosen
        ]
        return pd.concat(tables, ignore_index=True)

    def _estimates(self, curve: Any, steps: np.ndarray) -> dict[str, np.ndarray]:
        estimate, variance = (np.append(0.0, a)[steps] for a in (curve.incidence, curve.variance))
        return bands.of_probability(estimate, np.sqrt(variance), self._level, self._interval)

    def incidence(self, times: Any, cause: Any = None) -> pd.DataFrame:
        """The share who have had a cause by each time, with its error and interval."""
        times = checks.requested(times, "times")

        def columns(_: str, curve: Any) -> dict[str, Any]:
            ahead = np.searchsorted(curve.time + tie_width(curve.time), times)
            steps = steps_until(curve.time, times)
            if curve.at_risk[0] == 0:  # at the first entry, those who enter are counted
                ahead = np.where(ahead == 0, steps, ahead)
            estimates = self._estimates(curve, steps)
            return {"time": times, **estimates, "at_risk": np.append(curve.at_risk, 0.0)[ahead]}

        return self._stacked(cause, columns)

    def table(self, cause: Any = None) -> pd.DataFrame:
        """The counts and the estimate at each of a cause's events, and at the last time."""

        def columns(_: str, curve: Any) -> dict[str, Any]:
            rows = np.union1d(np.flatnonzero(curve.events > 0), len(curve.time) - 1)
            counts = {name: getattr(curve, name)[rows] for name in ("time", "at_risk", "events")}
            return {**counts, **self._estimates(curve, rows + 1)}

        return self._stacked(cause, columns)

    def summary(self) -> pd.DataFrame:
        """Each group's size, each cause's events, and its incidence at the last time."""

        def columns(label: str, curve: Any) -> dict[str, Any]:
            counts = {"n": self._sizes[label], "events": curve.events.sum(), "time": curve.time[-1]}
            return {**counts, **self._estimates(curve, np.array([len(curve.time)]))}

        return self._stacked(None, columns)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Every cause's curve, with its band."""
        from jaxsurv import plots

        return plots.cumulative_incidence(self, ax=ax)

    def _text(self) -> tuple[list[str], pd.DataFrame, list[str]]:
        notes = [f"{self.dropped:,} rows dropped for missing values"] * bool(self.dropped)
        return [f"Cumulative incidence: {self.formula}"], self.summary(), notes

    def __repr__(self) -> str:
        return as_text(*self._text()).rstrip()

    def _repr_html_(self) -> str:
        return as_html(*self._text(), index=False)


def _curve(rows: dict[str, Any], cause: Any) -> Any:
    return core.cumulative_incidence(**rows, cause=cause)


def cumulative_incidence(
    formula: str,
    data: Any,
    *,
    censored: Any = None,
    weights: Any = None,
    cluster: Any = None,
    id: Column | None = None,
    interval: str = "log",
    level: float = 0.95,
    missing: str = "error",
) -> CumulativeIncidence:
    """Aalen and Johansen's curves, for each cause and each combination of the terms.

    The outcome is ``Surv(time, cause)`` or ``Surv(entry, time, cause)``, with numbers or labels
    for the causes. ``censored`` says which mean censoring: by default 0, or a word such as
    "censored". As in R, the errors are always robust: they take each row, ``id`` or ``cluster`` as
    one subject. A subject's rows must end at its first event. The rest is as for ``kaplan_meier``.

    >>> table = {"time": [1, 2, 3, 4], "cause": ["relapse", "censored", "death", "death"]}
    >>> curves = cumulative_incidence("Surv(time, cause) ~ 1", table)
    >>> curves.incidence(3, "death")["estimate"].item()
    0.375
    """
    one_of("interval", interval, bands.INTERVALS)
    options.normal_quantile(level)
    frame = curve_frame(formula, data, missing, {"censored": censored}, weights, cluster, id)
    frame.refuse("Cumulative incidence", "upper", "offset")
    frame.require_support("nonnegative")
    require_one_cause(frame)
    answers = "n" if frame.cluster is not None else "n, the errors"
    frame.warn_of_pieces(f"{answers} and the curves, if any follow-up goes on after an event,")
    assert frame.causes is not None
    codes, labels = frame.groups(frame.formula.strata)
    columns = frame.columns("time", "entry", "cluster", status=frame.causes.status)
    curves, sizes = {}, dict(zip(labels, group_sizes(frame, codes).tolist(), strict=True))
    for code, label in enumerate(labels):
        rows = padded_rows({name: values[codes == code] for name, values in columns.items()})
        rows["order"] = time_order(rows["time"], rows.get("entry"))
        found = [run(_curve, rows, k + 1) for k in range(len(frame.causes.labels))]
        used = np.searchsorted(found[0].time, np.inf)
        curves[label] = [Incidence(*(column[:used] for column in curve)) for curve in found]
    return CumulativeIncidence(
        formula, frame.causes.labels, frame.dropped, curves, sizes, interval, level
    )


def gray_rows(rows: dict[str, Any], more: dict[str, Any], groups: int, robust: bool) -> Any:
    """``core.gray_test`` for arguments that come in two dicts."""
    return compare_incidences(RankData(**rows), more["cause"], groups, more["rho"], robust)


def gray_test(
    formula: str,
    data: Any,
    cause: Any = 1,
    *,
    censored: Any = None,
    rho: float = 0.0,
    weights: Any = None,
    missing: str = "error",
    id: Column | None = None,
) -> LogRank:
    """Gray's test that the groups have the same incidence of that cause, within ``strata()``.

    Each time is weighted by (1 - F)^rho. With ``id``, a subject's (start, stop] rows are joined
    into one; they must run from 0 without a gap. ``weights`` and the result are as for ``logrank``.
    """
    coding = {"cause": cause, "censored": censored}
    frame = model_frame(formula, data, missing, coding, weights=weights, id=id)
    require_one_cause(frame)
    frame = joined(frame, "Gray's test")
    group, labels, rows = grouped_rows("Gray's test", frame)
    if not isinstance(rho, int | float | np.number) or not np.isfinite(rho):
        raise InputError(f"rho must be a number, not {rho!r}.")
    more = {"cause": frame.causes.code(cause), "rho": float(rho)}  # type: ignore[union-attr]
    test = run(gray_rows, rows, more, groups=len(labels), robust=frame.fractional_weights())
    return LogRank._of(test, frame, group, labels, None, f"Gray's test of cause {cause}")
