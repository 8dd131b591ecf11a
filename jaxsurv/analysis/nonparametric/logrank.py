"""The log-rank test by formula, with its permutation p-value. Gray's test shares its result."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.analysis.display import as_html, as_text
from jaxsurv.analysis.nonparametric.rank_rows import GroupedRows, grouped_rows
from jaxsurv.analysis.nonparametric.tables import Text, note_on_dropped
from jaxsurv.core.nonparametric.logrank import RankData, RankTest, rank_test, signed_z
from jaxsurv.core.nonparametric.time_weight import TimeWeight, WeightFunction, checked_time_weight
from jaxsurv.core.numerics.numpy_or_jax import upper_p_value
from jaxsurv.core.options import checked_seed, exponents, whole_number
from jaxsurv.errors import InputError
from jaxsurv.formulas import notices
from jaxsurv.formulas.columns import Column, Table
from jaxsurv.formulas.model_frame import Frame, model_frame
from jaxsurv.formulas.pieces import group_sizes, joined
from jaxsurv.runtime.compiling import run
from jaxsurv.runtime.mapping import map_replicates

# A shuffle whose statistic is within this share of the observed one ties with it, and is counted.
_TIED_STATISTICS = 1e-10


@dataclass(frozen=True, eq=False, repr=False)
class LogRank:
    """What ``logrank`` and ``gray_test`` return.

    Attributes:
        formula: The formula that was tested.
        statistic: The chi-square statistic.
        df: Its degrees of freedom.
        p_value: The chance of a larger chi-square.
        permutation_p_value: The p-value from shuffling the groups, or None if none was asked for.
        dropped: The number of rows that ``missing="drop"`` left out.
    """

    formula: str
    statistic: float
    df: int
    p_value: float
    permutation_p_value: float | None
    dropped: int
    _table: pd.DataFrame
    _title: str = "Log-rank test"
    _in_pieces: bool = False  # whether the rows look like pieces of follow-up, and have no id

    @property
    def z(self) -> float:
        """(O - E)/sd in the second of two groups. It is negative if that group lives longer."""
        observed = self._table["observed"].to_numpy()
        expected = self._table["expected"].to_numpy()
        return float(signed_z(np.asarray(self.statistic), observed, expected))

    @property
    def p_longer(self) -> float:
        """The one-sided p-value for the second group living longer than the first."""
        return float(upper_p_value(np.asarray(-self.z)))

    @property
    def p_shorter(self) -> float:
        """The one-sided p-value for the second group dying sooner."""
        return float(upper_p_value(np.asarray(self.z)))

    def summary(self) -> pd.DataFrame:
        """One row for each group.

        Returns:
            The columns ``group``, ``n``, and the ``observed`` and ``expected`` events, each
            multiplied by the weight of its time.
        """
        if self._in_pieces:
            notices.warn(notices.about_pieces("n"))
        return self._table.copy()

    def _text(self) -> Text:
        notes = [f"Chi-square = {self.statistic:.4f} on {self.df} df, p = {self.p_value:.4g}"]
        if self.permutation_p_value is not None:
            notes.append(f"Permutation p = {self.permutation_p_value:.4g}")
        notes += note_on_dropped(self.dropped)
        notes += notices.note_on_pieces(self._in_pieces)
        return [f"{self._title}: {self.formula}"], self._table, notes

    def __repr__(self) -> str:
        return as_text(*self._text())

    def _repr_html_(self) -> str:
        return as_html(*self._text(), index=False)


def labelled_test(
    title: str,
    test: RankTest,
    frame: Frame,
    rows: GroupedRows,
    permutation_p_value: float | None = None,
) -> LogRank:
    """Wrap the core's result, or raise if the data gave nothing to compare."""
    if test.df == 0:
        raise InputError("There are no events at times when two groups are at risk together.")
    table = pd.DataFrame(
        {
            "group": rows.labels,
            "n": group_sizes(frame, rows.group),
            "observed": test.observed,
            "expected": test.expected,
        }
    )
    return LogRank(
        formula=frame.formula.text,
        statistic=float(test.statistic),
        df=int(test.df),
        p_value=float(test.p_value),
        permutation_p_value=permutation_p_value,
        dropped=frame.dropped,
        _table=table,
        _title=title,
        _in_pieces=frame.in_pieces,
    )


def _test(
    data: RankData,
    powers: dict[str, Array],
    groups: int,
    robust: bool,
    time_weight: TimeWeight | None,
) -> RankTest:
    return rank_test(data, groups, powers.get("rho"), powers.get("gamma"), robust, time_weight)


def _shuffled_test(
    shared: tuple[RankData, dict[str, Array]],
    group: Array,
    groups: int,
    time_weight: TimeWeight | None,
) -> RankTest:
    data, powers = shared
    return _test(data._replace(group=group), powers, groups, robust=False, time_weight=time_weight)


def _permutation_p_value(
    rows: GroupedRows,
    powers: dict[str, float],
    time_weight: TimeWeight | None,
    observed: float,
    count: int,
    seed: int,
) -> float:
    """The share of ``count`` shuffles whose statistic is as large as the ``observed`` one.

    The data themselves count as one more shuffle, which makes the p-value valid for any count.
    """
    data, n, groups = rows.data, len(rows.group), len(rows.labels)
    strata = np.zeros(n) if data.strata is None else np.asarray(data.strata)[:n]
    by_stratum = np.argsort(strata, kind="stable")

    def shuffles(start: int, stop: int) -> np.ndarray:
        group = np.tile(data.group, (stop - start, 1))  # the padding keeps its labels
        for i, replicate in enumerate(range(start, stop)):
            # Each shuffle has its own stream, so it does not depend on how the work is split up.
            # Noise below 1 leaves the strata in order, and shuffles the rows within each.
            noise = np.random.default_rng([seed, replicate]).random(n)
            group[i, by_stratum] = rows.group[np.argsort(strata + noise)]
        return group

    largest_array = np.asarray(data.order).size * groups**2 // 2
    static = {"groups": groups, "time_weight": time_weight}
    tests = map_replicates(_shuffled_test, static, (data, powers), shuffles, count, largest_array)
    as_large = np.sum(tests.statistic >= observed * (1 - _TIED_STATISTICS))
    return float((1 + as_large) / (1 + count))


def logrank(
    formula: str,
    data: Table,
    *,
    rho: float = 0.0,
    gamma: float = 0.0,
    weights: Column | None = None,
    permutations: int = 0,
    seed: int = 0,
    missing: str = "error",
    id: Column | None = None,
    time_weight: WeightFunction | None = None,
) -> LogRank:
    """Test that the groups share one survival curve, by the log-rank test (Mantel, 1966).

    At a time with d deaths among r at risk, let group g have d_g of the deaths and the share p_g
    of those at risk. Adding over the times and the strata,

        O_g - E_g = sum W (d_g - d p_g)
        V_gh = sum W^2 p_g (1[g = h] - p_h) d (r - d)/(r - 1)

    and the statistic is (O - E)' V^- (O - E). The weight is W = S(t-)^rho (1 - S(t-))^gamma, where
    S is the stratum's pooled Kaplan-Meier curve (Fleming and Harrington, 1991).

    Args:
        formula: The outcome and the groups, as in "Surv(time, status) ~ arm + strata(site)". Groups
            are compared only within a stratum. The outcome may be "Surv(start, stop, status)".
        data: The table that holds the columns.
        rho: The exponent that stresses early differences, 0 or more. 1 gives Peto's test.
        gamma: The exponent that stresses late differences, 0 or more.
        weights: Case weights, as a column's name or its values; by default 1. Whole weights count
            repeated rows, and fractional ones make V robust.
        permutations: If above 0, add a p-value from that many shuffles of the groups within strata.
            It is exact when the groups are censored alike. It takes no weights or delayed entry.
        seed: The seed of those shuffles.
        missing: "error" refuses a row with a missing value, and "drop" leaves it out.
        id: A column that says whose each (start, stop] row is. By default each row is a subject.
        time_weight: Your own factor in each time's weight, written with ``jax.numpy``. It is a
            function of ``(s)``, ``(s, t)`` or ``(s, t, curve)``, where s is S(t-) and ``curve(u)``
            is S at a time u. ``lambda s, t, curve: 1 / jnp.maximum(s, curve(12))`` gives the
            modestly weighted test (Magirr and Burman, 2019). By default there is none.

    Returns:
        The ``statistic``, ``df``, ``p_value`` and ``permutation_p_value``, with O and E in
        ``summary()``. Two groups also have ``z``, ``p_longer`` and ``p_shorter``.

    >>> import jaxsurv as js
    >>> test = js.logrank("Surv(time, status) ~ I(age > 50)", js.datasets.stanford_heart())
    >>> test.df, test.p_value < 0.01
    (1, True)
    """
    frame = model_frame(formula, data, missing, weights=weights, id=id)
    if permutations:  # whole subjects are shuffled, so each must be one row
        frame.refuse("A permutation test", "weights")
        frame = joined(frame, "A permutation test")
    rows = grouped_rows("The log-rank test", frame)
    powers = exponents(rho, gamma)
    users_weight = checked_time_weight(time_weight)
    test = run(
        _test,
        rows.data,
        powers,
        groups=len(rows.labels),
        robust=rows.robust,
        time_weight=users_weight,
    )
    if users_weight is not None and (np.isnan(test.expected).any() or not test.observed.any()):
        raise InputError("time_weight must be finite at every event, and other than 0 at some.")

    permutation_p_value = None
    if permutations and test.df > 0:
        count = whole_number("permutations", permutations)
        permutation_p_value = _permutation_p_value(
            rows, powers, users_weight, float(test.statistic), count, checked_seed(seed)
        )
    return labelled_test("Log-rank test", test, frame, rows, permutation_p_value)
