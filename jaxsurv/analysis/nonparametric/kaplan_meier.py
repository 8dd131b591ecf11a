"""Kaplan-Meier curves by formula, and everything read from them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxsurv import core
from jaxsurv.analysis.display import as_html
from jaxsurv.analysis.nonparametric import bands
from jaxsurv.analysis.nonparametric.curve_frames import curve_frame
from jaxsurv.analysis.normal_theory import two_sided_p
from jaxsurv.analysis.ordering import steps_until, time_order
from jaxsurv.core import options
from jaxsurv.core.nonparametric.kaplan_meier import (
    ProductLimit,
    RobustCurve,
    crossing,
    estimate_curve,
)
from jaxsurv.core.nonparametric.risk_sets import tie_width
from jaxsurv.core.nonparametric.smoothing import curve_bandwidth
from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas import checks, notices
from jaxsurv.formulas.columns import Column
from jaxsurv.formulas.model_frame import Frame
from jaxsurv.formulas.pieces import group_sizes, joined
from jaxsurv.runtime.compiling import run
from jaxsurv.runtime.padding import pad, padded_rows, padded_size

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RECURRENT = (
    "A survival curve ends at a subject's first event, so keep the rows up to that. "
    "cumulative_hazard() takes recurrent events, and gives their mean number."
)


def _curve(rows: dict[str, Any], censoring: bool, robust: bool) -> ProductLimit:
    return estimate_curve(**rows, censoring=censoring, robust=robust)


def product_limit(
    time: np.ndarray,
    event: np.ndarray,
    weights: Any,
    entry: Any,
    censoring: bool = False,
    cluster: Any = None,
    robust: bool = False,
) -> Any:
    """The estimate as NumPy arrays, with one entry for each distinct time of exit or entry."""
    given = {"time": time, "event": event, "weights": weights, "entry": entry, "cluster": cluster}
    rows = padded_rows({name: values for name, values in given.items() if values is not None})
    rows["order"] = time_order(rows["time"], rows.get("entry"))
    curve = run(_curve, rows, censoring=censoring, robust=robust)
    used = np.searchsorted(curve.time, np.inf)
    return jax.tree.map(lambda column: column[..., :used], curve)


def _padded(curve: Any) -> Any:
    """The form that the core takes, with unused slots at the end."""
    fills = {"time": np.inf, "at_risk": 0.0, "events": 0.0, "censored": 0.0}
    size = padded_size(len(curve.time))
    plain = ProductLimit._make(pad(a, size, fills.get(k)) for k, a in curve._asdict().items())
    return RobustCurve(plain, pad(curve.moments, size)) if isinstance(curve, RobustCurve) else plain  # type: ignore[arg-type]


def _by_slot(curve: Any, time: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The total of the weights at each of the curve's times."""
    return np.bincount(steps_until(curve.time, time) - 1, weights, len(curve.time))


def _quantiles(curve: ProductLimit, levels: Any, probabilities: Any) -> Any:
    def of(survival: jax.Array) -> jax.Array:
        find = jax.vmap(crossing, (None, None, None, 0))
        return find(curve.time, survival, curve.last_time(), probabilities)

    return jax.vmap(of)(levels)


def _restricted_mean(curve: ProductLimit, tau: Any) -> Any:
    return curve.restricted_mean(tau)


def _smoothed(curve: ProductLimit, at: Any, h: Any, rule: str, kernel: str, reflect: bool) -> Any:
    h = curve_bandwidth(curve, rule, kernel) if h is None else h
    return core.smooth(at, curve.time, curve.jumps(), h, kernel=kernel, reflect=reflect), h


def _inverse(values: np.ndarray) -> np.ndarray:
    return np.divide(1.0, values, np.zeros_like(values), where=values > 0)


@dataclass(frozen=True, eq=False, repr=False)
class KaplanMeier:
    """What ``kaplan_meier`` returns. With groups, every table starts with a ``group`` column.

    Past a group's last time its curve stays level; ``at_risk`` is then 0.
    """

    _frame: Frame
    _curves: dict[str, Any]
    _interval: str
    _level: float
    # With fractional weights, each group's effective number of events at each time.
    _effective_events: dict[str, np.ndarray] | None = None

    @classmethod
    def _from_stored(cls, **fields: Any) -> "KaplanMeier":
        """Earlier releases kept a robust curve's rows, where it now has its area's moments."""
        for label, rows in fields.pop("robust_rows", {}).items():
            given = rows["time"], rows["event"], rows["weights"], rows.get("entry")
            fields["curves"][label] = product_limit(*given, cluster=rows["cluster"], robust=True)
        return cls(**{f"_{name}": value for name, value in fields.items()})

    @property
    def dropped(self) -> int:
        """The rows left out by ``missing="drop"``."""
        return self._frame.dropped

    def _by_group(
        self, columns: Callable[[str, Any], dict[str, Any]], takes_recurrences: bool = False
    ) -> pd.DataFrame:
        if not takes_recurrences:
            self._frame.require_one_event(_RECURRENT)
        tables = [
            pd.DataFrame({**({"group": label} if label else {}), **columns(label, curve)})
            for label, curve in self._curves.items()
        ]
        return pd.concat(tables, ignore_index=True)

    def _estimates(self, curve: Any, steps: np.ndarray) -> dict[str, np.ndarray]:
        """After that many steps of the curve."""
        s = np.append(1.0, curve.survival)[steps]
        se_log = np.where(s > 0, np.sqrt(np.append(0.0, curve.greenwood)[steps]), np.nan)
        lower, upper = bands.interval(
            s, se_log, options.normal_quantile(self._level), self._interval
        )
        return {"estimate": s, "se": s * se_log, "lower": lower, "upper": upper}

    def table(self) -> pd.DataFrame:
        """The counts and the estimate at every time of death or censoring."""
        self._frame.warn_of_pieces("the count of those censored")

        def columns(_: str, curve: Any) -> dict[str, Any]:
            rows = np.flatnonzero(curve.events + curve.censored > 0)
            counts = {name: getattr(curve, name)[rows] for name in ProductLimit._fields[:4]}
            return {**counts, **self._estimates(curve, rows + 1)}

        return self._by_group(columns)

    def survival(self, times: Any) -> pd.DataFrame:
        """S(t) with its standard error and interval, and the number at risk."""
        times = checks.requested(times, "times")

        def columns(_: str, curve: Any) -> dict[str, Any]:
            ahead = np.searchsorted(curve.time + tie_width(curve.time), times)
            # At a time when some enter and none leave, those who enter are counted.
            only_entries = np.append(curve.events + curve.censored == 0, False)[ahead]
            ahead = np.where(only_entries, steps_until(curve.time, times), ahead)
            estimates = self._estimates(curve, steps_until(curve.time, times))
            return {"time": times, **estimates, "at_risk": np.append(curve.at_risk, 0.0)[ahead]}

        return self._by_group(columns)

    def cumulative_hazard(self, times: Any) -> pd.DataFrame:
        """Nelson and Aalen's estimate, with an interval formed on the log scale."""
        times, z = checks.requested(times, "times"), options.normal_quantile(self._level)

        def columns(_: str, curve: Any) -> dict[str, Any]:
            steps = steps_until(curve.time, times)
            h = np.append(0.0, curve.cumulative_hazard)[steps]
            se = np.sqrt(np.append(0.0, curve.hazard_variance)[steps])
            factor = np.exp(z * se * _inverse(h))
            return {
                "time": times,
                "estimate": h,
                "se": se,
                "lower": h / factor,
                "upper": h * factor,
            }

        return self._by_group(columns, takes_recurrences=True)

    def quantile(self, probabilities: Any) -> pd.DataFrame:
        """When those shares have died, with Brookmeyer and Crowley's interval; NaN if never."""
        shares = checks.probabilities(probabilities)

        def columns(_: str, curve: Any) -> dict[str, Any]:
            curve, names = _padded(curve), ("estimate", "lower", "upper")
            levels = self._estimates(curve, 1 + np.arange(len(curve.time)))
            found = run(_quantiles, curve, np.array([levels[name] for name in names]), shares)
            return {"probability": shares, **dict(zip(names, found, strict=True))}

        return self._by_group(columns)

    def median(self) -> pd.DataFrame:
        """The median and its interval."""
        return self.quantile(0.5).drop(columns="probability")

    def restricted_mean(self, tau: float | None = None) -> pd.DataFrame:
        """The area under the curve up to ``tau``, by default the largest time in any group."""
        end = (
            self._frame.time.max()
            if tau is None
            else options.known_number("tau", tau, positive=True)
        )
        z = options.normal_quantile(self._level)

        def columns(_: str, curve: Any) -> dict[str, Any]:
            mean, se = run(_restricted_mean, _padded(curve), end)
            ends = {"lower": mean - z * se, "upper": mean + z * se}
            return {"tau": [end], "estimate": float(mean), "se": float(se), **ends}

        return self._by_group(columns)

    def _differences(self, estimates: pd.DataFrame) -> pd.DataFrame:
        if len(self._curves) < 2:
            raise InputError("A difference needs groups, as in Surv(time, status) ~ arm.")
        if (cluster := self._frame.units) is not None:
            groups = self._frame.groups(self._frame.formula.strata)[0]
            if pd.Series(groups).groupby(cluster).nunique().max() > 1:
                unit = "subject" if self._frame.cluster is None else "cluster"
                raise InputError(f"A {unit} spans two groups, so their curves are not independent.")
        each, z = len(estimates) // len(self._curves), options.normal_quantile(self._level)
        table = estimates.iloc[each:].reset_index(drop=True)
        first = estimates.iloc[table.index % each].reset_index(drop=True)
        gap, se = table["estimate"] - first["estimate"], np.hypot(table["se"], first["se"])
        table.insert(1, "reference", first["group"])
        ends = {"lower": gap - z * se, "upper": gap + z * se}
        return table.assign(estimate=gap, se=se, **ends, p_value=two_sided_p(gap / se))

    def restricted_mean_difference(self, tau: float | None = None) -> pd.DataFrame:
        """Each later group's restricted mean less the first group's, with a test of 0."""
        return self._differences(self.restricted_mean(tau))

    def survival_difference(self, times: Any) -> pd.DataFrame:
        """Each later group's S(t) less the first group's, with a test of 0.

        It is NaN at a time when either group has survivors and nobody left to observe.
        """
        table = self.survival(times)
        unseen = (table.pop("at_risk") == 0) & (table["estimate"] > 0)
        table["se"] = table["se"].fillna(0.0).mask(unseen)
        table["estimate"] = table["estimate"].mask(unseen)
        return self._differences(table)

    def smooth(
        self,
        times: Any,
        *,
        kernel: str = "epanechnikov",
        bandwidth: float | str = "plugin",
        reflect: bool = False,
    ) -> pd.DataFrame:
        """Kernel estimates of the density, distribution and hazard, from the curve's jumps.

        ``kernel`` is "epanechnikov", "gaussian" or "uniform". ``bandwidth`` is a number, "plugin"
        or "cv" (likelihood cross-validation). ``reflect`` corrects the boundary at time 0.
        """
        times = checks.numbers(checks.requested(times, "times"), "times")
        rule, h = options.bandwidth(bandwidth)
        if rule == "cv":
            self._frame.warn_of_pieces("cross-validation")

        def columns(label: str, curve: Any) -> dict[str, Any]:
            if h is None and np.count_nonzero(curve.events) < 2:
                raise InputError(f"{label or 'The data'}: a bandwidth needs deaths at two times.")
            if rule == "plugin" and self._effective_events is not None:
                # The rule takes the sample's size from the events. The jumps stay as they are.
                factor = self._effective_events[label] * _inverse(curve.events)
                curve = curve._replace(events=factor * curve.events, at_risk=factor * curve.at_risk)
            at = pad(times, padded_size(len(times)))
            static = {"rule": rule, "kernel": kernel, "reflect": bool(reflect)}
            values, width = run(_smoothed, _padded(curve), at, h, **static)
            estimates = {name: column[: len(times)] for name, column in values._asdict().items()}
            return {"time": times, **estimates, "bandwidth": float(width)}

        return self._by_group(columns)

    def summary(self) -> pd.DataFrame:
        """Each group's size, events, and median with its interval."""
        frame, sizes = self._frame, {}
        frame.warn_of_pieces("n")
        if frame.subjects is not None:
            codes, labels = frame.groups(frame.formula.strata)
            sizes = dict(zip(labels, group_sizes(frame, codes), strict=True))

        def counts(label: str, curve: Any) -> dict[str, Any]:
            size = sizes.get(label, curve.events.sum() + curve.censored.sum())
            return {"n": [size], "events": curve.events.sum()}

        median = self.median().rename(columns={"estimate": "median"})
        return self._by_group(counts).join(median[["median", "lower", "upper"]])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The curves with their bands, and the numbers at risk."""
        from jaxsurv import plots

        return plots.kaplan_meier(self, ax=ax)

    def _text(self) -> tuple[list[str], pd.DataFrame, list[str]]:
        frame = self._frame
        dropped = f" ({self.dropped:,} rows dropped for missing values)" if self.dropped else ""
        head = [f"Kaplan-Meier: {frame.formula.text}{dropped}"]
        if frame.subjects is not None and frame.event[frame.subjects.earlier].any():
            events = self._by_group(lambda _, curve: {"events": [curve.events.sum()]}, True)
            return head, events, [f"Some subjects go on after an event. {_RECURRENT}"]
        with notices.silent_about_pieces():
            return head, self.summary(), notices.note_on_pieces(frame.in_pieces)

    def __repr__(self) -> str:
        head, table, notes = self._text()
        body = table.to_string(index=False, float_format="{:.6g}".format)
        return "\n\n".join([*head, body, *notes])

    def _repr_html_(self) -> str:
        return as_html(*self._text(), index=False)


def kaplan_meier(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    interval: str = "log",
    level: float = 0.95,
    censoring: bool = False,
    missing: str = "error",
    cluster: Any = None,
    id: Column | None = None,
) -> KaplanMeier:
    """One Kaplan-Meier curve for each combination of the terms, with R's defaults.

    Errors are Greenwood's, or robust ones with a fractional weight, a ``cluster`` or an ``id``.
    ``id`` says whose each (start, stop] row is, so that a cut in follow-up is not counted as a
    censoring. If subjects go on after an event, only ``cumulative_hazard`` is defined. ``interval``
    is "log", "log-log", "plain", "logit" or "arcsin". With ``censoring`` the curve is that of the
    censoring times, deaths coming first at a tie.

    >>> import jaxsurv as js
    >>> curve = js.kaplan_meier("Surv(time, status) ~ 1", js.datasets.stanford_heart())
    >>> curve.median()
       estimate  lower   upper
    0     631.0  328.0  1232.0
    """
    one_of("interval", interval, bands.INTERVALS)
    options.normal_quantile(level)
    given = frame = curve_frame(formula, data, missing, None, weights, cluster, id)
    frame.refuse("Kaplan-Meier", "upper", "offset")
    frame.require_support("nonnegative")
    if censoring:
        frame = joined(frame, "The curve of censoring", delayed_entry=True)
    robust = id is not None or frame.why_robust() is not None
    if robust:
        frame.warn_of_unknown_units("the robust errors")
    codes, labels = frame.groups(frame.formula.strata)
    columns, curves = frame.columns("time", "event", "entry", "cluster"), {}
    if frame.subjects is not None and not censoring:
        columns["lost"] = ~frame.event & ~frame.subjects.continued(codes)
    effective: dict[str, np.ndarray] | None = {} if frame.fractional_weights() else None
    for code, label in enumerate(labels):
        rows = columns if len(labels) == 1 else {k: a[codes == code] for k, a in columns.items()}
        time, event, mass = rows["time"], rows["event"], rows["weights"]
        curve = product_limit(
            time, event, mass, rows.get("entry"), bool(censoring), rows.get("cluster"), robust
        )
        if "lost" in rows:
            curve = curve._replace(censored=_by_slot(curve, time, mass * rows["lost"]))
        if effective is not None:
            squares = _by_slot(curve, time, mass**2 * (event != bool(censoring)))
            effective[label] = curve.events**2 * _inverse(squares)
        curves[label] = curve
    return KaplanMeier(given, curves, interval, level, effective)
