"""Competing risks by formula: cumulative incidence curves, and Gray's test that compares them."""

from __future__ import annotations

from collections.abc import Sequence

from jax import Array

from jaxsurv import core
from jaxsurv.analysis.nonparametric.compiled_curves import padded_with_order, without_unused_slots
from jaxsurv.analysis.nonparametric.curve_frames import curve_frame
from jaxsurv.analysis.nonparametric.incidence_curves import Cause, CumulativeIncidence
from jaxsurv.analysis.nonparametric.logrank import LogRank, labelled_test
from jaxsurv.analysis.nonparametric.rank_rows import grouped_rows
from jaxsurv.core import options
from jaxsurv.core.nonparametric.cumulative_incidence import Incidence
from jaxsurv.core.nonparametric.gray_test import compare_incidences
from jaxsurv.core.nonparametric.intervals import SCALES
from jaxsurv.core.nonparametric.logrank import RankData, RankTest
from jaxsurv.errors import one_of
from jaxsurv.formulas.columns import Column, Table
from jaxsurv.formulas.model_frame import Frame, model_frame
from jaxsurv.formulas.pieces import group_sizes, joined
from jaxsurv.runtime.compiling import run

ONE_CAUSE_EACH = (
    "Among competing risks the first event ends follow-up, so keep the rows up to that. What "
    "comes after it needs a multi-state model: see js.multistate."
)


def require_one_cause(frame: Frame) -> None:
    """Raise if a subject goes on after an event of any cause."""
    if frame.subjects is not None and frame.causes is not None:
        frame.subjects.refuse_rows_after(frame.causes.status > 0, ONE_CAUSE_EACH)


def _curve(rows: dict[str, Array], cause: Array) -> Incidence:
    return core.cumulative_incidence(**rows, cause=cause)


def cumulative_incidence(
    formula: str,
    data: Table,
    *,
    censored: Cause | Sequence[Cause] | None = None,
    weights: Column | None = None,
    cluster: Column | None = None,
    id: Column | None = None,
    interval: str = "log",
    level: float = 0.95,
    missing: str = "error",
) -> CumulativeIncidence:
    """Estimate the share who have had each cause by each time, for each combination of the terms.

        F(t) = sum S(s-) d/r    (Aalen and Johansen, 1978)

    The sum is over the times s up to t, at which d of r at risk have that cause. S is the
    Kaplan-Meier curve of survival free of every cause. As in R, the errors are always the robust
    ones of the infinitesimal jackknife: they take each row, ``id`` or ``cluster`` as one subject.

    Args:
        formula: The outcome and the groups, as in "Surv(time, cause) ~ arm", with numbers or labels
            for the causes. Write "~ 1" for no groups, and "Surv(start, stop, cause)" for delayed
            entry or follow-up in pieces.
        data: The table that holds the columns.
        censored: The label that means censoring, or a list of such labels. By default it is 0, or a
            word such as "censored".
        weights: Case weights, as a column's name or its values; by default 1.
        cluster: A column that is equal in rows that are not independent. By default there is none.
        id: A column that says whose each (start, stop] row is. A subject's rows must end at its
            first event.
        interval: The scale on which intervals are formed: "log", "log-log", "plain", "logit" or
            "arcsin".
        level: The confidence level of the intervals.
        missing: "error" refuses a row with a missing value, and "drop" leaves it out.

    Returns:
        The curves. Their methods ``incidence``, ``table`` and ``summary`` give tables.

    >>> table = {"time": [1, 2, 3, 4], "cause": ["relapse", "censored", "death", "death"]}
    >>> curves = cumulative_incidence("Surv(time, cause) ~ 1", table)
    >>> curves.incidence(3, "death")["estimate"].item()
    0.375
    """
    one_of("interval", interval, SCALES)
    options.normal_quantile(level)  # refuses a bad level here, and not when a table is asked for
    frame = curve_frame(formula, data, missing, {"censored": censored}, weights, cluster, id)
    frame.refuse("Cumulative incidence", "upper", "offset")
    frame.require_support("nonnegative")
    require_one_cause(frame)
    answers = "n" if frame.cluster is not None else "n, the errors"
    frame.warn_of_pieces(f"{answers} and the curves, if any follow-up goes on after an event,")
    causes = frame.causes
    assert causes is not None  # a frame that is given a coding has causes

    group, labels = frame.groups(frame.formula.strata)
    columns = frame.columns("time", "entry", "cluster", status=causes.status)
    cause_codes = range(1, len(causes.labels) + 1)
    curves = {}
    for code, label in enumerate(labels):
        in_group = group == code
        rows = padded_with_order({name: values[in_group] for name, values in columns.items()})
        curves[label] = [without_unused_slots(run(_curve, rows, k)) for k in cause_codes]
    sizes = dict(zip(labels, group_sizes(frame, group).tolist(), strict=True))
    return CumulativeIncidence(
        formula, causes.labels, frame.dropped, curves, sizes, interval, level
    )


def _test(data: RankData, cause: Array, rho: Array, groups: int, robust: bool) -> RankTest:
    return compare_incidences(data, cause, groups, rho, robust)


def gray_test(
    formula: str,
    data: Table,
    cause: Cause = 1,
    *,
    censored: Cause | Sequence[Cause] | None = None,
    rho: float = 0.0,
    weights: Column | None = None,
    missing: str = "error",
    id: Column | None = None,
) -> LogRank:
    """Test that the groups have the same cumulative incidence of one cause (Gray, 1988).

    It is a log-rank test whose risk sets keep those who had another cause. If r_g are at risk in
    group g, whose survival free of every cause is S_g and whose incidence is F_g, its risk set is
    R_g = r_g (1 - F_g(t-))/S_g(t-). At a time with d events of the cause, d_g of them in group g,

        O_g - E_g = sum (1 - F(t-))^rho (d_g - d R_g/R)

    where R adds the groups' risk sets, and F is the pooled incidence. The statistic is
    (O - E)' V^- (O - E), with Gray's covariance V.

    Args:
        formula: The outcome and the groups, as in "Surv(time, cause) ~ arm + strata(site)". Groups
            are compared only within a stratum.
        data: The table that holds the columns.
        cause: The label of the cause to compare.
        censored: The label that means censoring, or a list of such labels. By default it is 0, or a
            word such as "censored".
        rho: The exponent of the weight. Above 0 it stresses early differences, and below 0 late.
        weights: Case weights, as a column's name or its values; by default 1. Whole weights count
            repeated rows, and fractional ones make V robust.
        missing: "error" refuses a row with a missing value, and "drop" leaves it out.
        id: A column that says whose each (start, stop] row is. A subject's rows are joined into
            one, and must run from 0 without a gap.

    Returns:
        The ``statistic``, ``df`` and ``p_value``, with O and E in ``summary()``. With two groups,
        ``z`` is negative if the second has less of the cause, which is what ``p_longer`` tests.
    """
    coding = {"cause": cause, "censored": censored}
    frame = model_frame(formula, data, missing, coding, weights=weights, id=id)
    require_one_cause(frame)
    frame = joined(frame, "Gray's test")
    rows = grouped_rows("Gray's test", frame)
    rho = options.known_number("rho", rho)
    assert frame.causes is not None  # a frame that is given a coding has causes
    code = frame.causes.code(cause)
    test = run(_test, rows.data, code, rho, groups=len(rows.labels), robust=rows.robust)
    return labelled_test(f"Gray's test of cause {cause}", test, frame, rows)
