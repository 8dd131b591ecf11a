"""Fit Kaplan-Meier curves by formula. ``survival_curves`` has what is read from them."""

from __future__ import annotations

import numpy as np

from jaxsurv.analysis.nonparametric.compiled_curves import product_limit
from jaxsurv.analysis.nonparametric.curve_frames import curve_frame
from jaxsurv.analysis.nonparametric.survival_curves import KaplanMeier
from jaxsurv.core import options
from jaxsurv.core.nonparametric.intervals import SCALES
from jaxsurv.core.nonparametric.kaplan_meier import ProductLimit
from jaxsurv.core.nonparametric.smoothing import effective_events
from jaxsurv.core.nonparametric.steps import steps_until
from jaxsurv.errors import one_of
from jaxsurv.formulas.columns import Column, Table
from jaxsurv.formulas.model_frame import Frame
from jaxsurv.formulas.pieces import joined


def _total_by_slot(curve: ProductLimit, time: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Add up the rows' values at each of the curve's times."""
    slot = steps_until(np.asarray(curve.time), time) - 1
    return np.bincount(slot, values, len(curve.time))


def _fit_groups(
    frame: Frame, censoring: bool, robust: bool
) -> tuple[dict[str, ProductLimit], dict[str, np.ndarray] | None]:
    """Each group's curve, and with fractional weights its effective number of events."""
    group, labels = frame.groups(frame.formula.strata)
    columns = frame.columns("time", "event", "entry", "cluster")
    if frame.subjects is not None and not censoring:
        # A row that the subject's next row continues is only a cut in follow-up. The estimate is
        # the same either way, but a table should not count it as a censoring.
        columns["lost"] = ~frame.event & ~frame.subjects.continued(group)
    fractional = frame.fractional_weights()

    curves, effective = {}, {}
    for code, label in enumerate(labels):
        rows = columns
        if len(labels) > 1:  # a single group is spared the copy
            in_group = group == code
            rows = {name: values[in_group] for name, values in columns.items()}
        time, event, weights = rows["time"], rows["event"], rows["weights"]
        curve = product_limit(
            time, event, weights, rows.get("entry"), censoring, rows.get("cluster"), robust
        )
        if "lost" in rows:
            lost = _total_by_slot(curve, time, weights * rows["lost"])
            curve = curve._replace(censored=lost)  # type: ignore[arg-type]
        if fractional:
            is_step = ~event if censoring else event
            squares = _total_by_slot(curve, time, weights**2 * is_step)
            effective[label] = effective_events(np.asarray(curve.events), squares)
        curves[label] = curve
    return curves, effective if fractional else None


def kaplan_meier(
    formula: str,
    data: Table,
    *,
    weights: Column | None = None,
    interval: str = "log",
    level: float = 0.95,
    censoring: bool = False,
    missing: str = "error",
    cluster: Column | None = None,
    id: Column | None = None,
) -> KaplanMeier:
    """Estimate a survival curve for each combination of the terms, with R's defaults.

    With d deaths among r at risk at each time up to t,

        S(t) = prod (1 - d/r)              (Kaplan and Meier, 1958)
        var ln S(t) = sum d/(r (r - d))    (Greenwood, 1926)

    With a fractional weight, a ``cluster`` or an ``id``, the variance is instead the robust one of
    the infinitesimal jackknife.

    Args:
        formula: The outcome and the groups, as in "Surv(time, status) ~ arm". Write "~ 1" for one
            curve, and "Surv(start, stop, status)" for delayed entry or follow-up in pieces.
        data: The table that holds the columns.
        weights: Case weights, as a column's name or its values; by default 1. Whole weights count
            repeated rows, and fractional ones are sampling weights.
        interval: The scale on which intervals are formed: "log", "log-log", "plain", "logit" or
            "arcsin".
        level: The confidence level of the intervals.
        censoring: Whether to estimate the curve of the censoring times instead. At a tie, deaths
            come first.
        missing: "error" refuses a row with a missing value, and "drop" leaves it out.
        cluster: A column that is equal in rows that are not independent. By default there is none.
        id: A column that says whose each (start, stop] row is, so that a cut in follow-up is not
            counted as a censoring. If subjects go on after an event, only ``cumulative_hazard`` is
            defined.

    Returns:
        The curves. Their methods, such as ``survival``, ``median`` and ``restricted_mean``, give
        tables.

    >>> import jaxsurv as js
    >>> curve = js.kaplan_meier("Surv(time, status) ~ 1", js.datasets.stanford_heart())
    >>> curve.median()
       estimate  lower   upper
    0     631.0  328.0  1232.0
    """
    one_of("interval", interval, SCALES)
    options.normal_quantile(level)  # refuses a bad level here, and not when a table is asked for
    frame = curve_frame(formula, data, missing, None, weights, cluster, id)
    frame.refuse("Kaplan-Meier", "upper", "offset")
    frame.require_support("nonnegative")

    fitted_frame = frame
    if censoring:  # the end of a piece of follow-up must not be taken for a censoring
        fitted_frame = joined(frame, "The curve of censoring", delayed_entry=True)
    robust = id is not None or fitted_frame.why_robust() is not None
    if robust:
        fitted_frame.warn_of_unknown_units("the robust errors")
    curves, effective = _fit_groups(fitted_frame, bool(censoring), robust)
    return KaplanMeier(frame, curves, interval, level, effective)
