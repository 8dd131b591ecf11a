"""The log-rank test by formula."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.analysis.display import as_html, as_text
from jaxsurv.analysis.ordering import time_order
from jaxsurv.core.nonparametric.logrank import RankData, rank_test
from jaxsurv.core.options import checked_seed, exponents, whole_number
from jaxsurv.errors import InputError
from jaxsurv.formulas import notices
from jaxsurv.formulas.columns import Column
from jaxsurv.formulas.model_frame import Frame, model_frame
from jaxsurv.formulas.pieces import group_sizes, joined
from jaxsurv.memory import require_memory
from jaxsurv.runtime.compiling import run
from jaxsurv.runtime.mapping import map_replicates
from jaxsurv.runtime.padding import padded_rows


@dataclass(frozen=True, eq=False, repr=False)
class LogRank:
    """A chi-square statistic with its p-value, and the permutation p-value if one was asked for."""

    formula: str
    statistic: float
    df: int
    p_value: float
    permutation_p_value: float | None
    dropped: int
    _table: pd.DataFrame
    _title: str = "Log-rank test"
    _in_pieces: bool = False

    @classmethod
    def _of(
        cls, test: Any, frame: Frame, group: Any, labels: Any, exact: Any, title: str
    ) -> "LogRank":
        """From the core's result."""
        if test.df == 0:
            raise InputError("There are no events at times when two groups are at risk together.")
        counts = {"n": group_sizes(frame, group), "observed": test.observed}
        table = pd.DataFrame({"group": labels, **counts, "expected": test.expected})
        numbers = float(test.statistic), int(test.df), float(test.p_value)
        return cls(
            frame.formula.text, *numbers, exact, frame.dropped, table, title, frame.in_pieces
        )

    @property
    def z(self) -> float:
        """(O - E)/sd in the second of two groups. It is negative if that group lives longer."""
        if len(self._table) != 2:
            raise InputError("A signed or one-sided test compares two groups.")
        excess = self._table["observed"].iloc[1] - self._table["expected"].iloc[1]
        return math.copysign(math.sqrt(self.statistic), excess)

    @property
    def p_longer(self) -> float:
        """The one-sided p-value for the second group living longer than the first."""
        return self.p_value / 2 if self.z < 0 else 1 - self.p_value / 2

    @property
    def p_shorter(self) -> float:
        """The one-sided p-value for the second group dying sooner."""
        return self.p_value / 2 if self.z > 0 else 1 - self.p_value / 2

    def summary(self) -> pd.DataFrame:
        """Each group's size, and its observed and expected events."""
        if self._in_pieces:
            notices.warn(notices.about_pieces("n"))
        return self._table.copy()

    def _text(self) -> tuple[list[str], pd.DataFrame, list[str]]:
        notes = [f"Chi-square = {self.statistic:.4f} on {self.df} df, p = {self.p_value:.4g}"]
        if self.permutation_p_value is not None:
            notes.append(f"Permutation p = {self.permutation_p_value:.4g}")
        if self.dropped:
            notes.append(f"{self.dropped:,} rows dropped for missing values")
        notes += notices.note_on_pieces(self._in_pieces)
        return [f"{self._title}: {self.formula}"], self._table, notes

    def __repr__(self) -> str:
        return as_text(*self._text())

    def _repr_html_(self) -> str:
        return as_html(*self._text(), index=False)


def logrank_rows(
    rows: dict[str, Any], more: dict[str, Any], groups: int, robust: bool = False
) -> Any:
    """``core.logrank`` for arguments that come in two dicts."""
    columns = {**rows, **more}
    rho, gamma = columns.pop("rho", None), columns.pop("gamma", None)
    return rank_test(RankData(**columns), groups, rho, gamma, robust)


def _permutation_p(
    rows: dict[str, Any], n: int, groups: int, observed: float, count: int, seed: int
) -> float:
    strata = rows["strata"][:n] if "strata" in rows else np.zeros(n)
    home = np.argsort(strata, kind="stable")

    def shuffled(start: int, stop: int) -> dict[str, np.ndarray]:
        labels = np.tile(rows["group"], (stop - start, 1))
        for i, replicate in enumerate(range(start, stop)):
            noise = np.random.default_rng([seed, replicate]).random(n)
            labels[i, home] = rows["group"][np.argsort(strata + noise)]
        return {"group": labels}

    elements = rows["order"].size * groups**2 // 2
    tests = map_replicates(logrank_rows, {"groups": groups}, rows, shuffled, count, elements)
    return float((1 + np.sum(tests.statistic >= observed * (1 - 1e-10))) / (1 + count))


def grouped_rows(test: str, frame: Frame) -> tuple[np.ndarray, list[str], dict[str, Any]]:
    """Each row's group, the groups' labels, and the arrays of a core rank test's ``RankData``."""
    frame.refuse(test, "upper", "offset", "cluster")
    frame.require_support("nonnegative")
    frame.require_one_event(f"{test} takes one event for each subject. For more, use js.cox.")
    group, labels = frame.groups()
    if len(labels) < 2:
        raise InputError(f"{test} needs two groups or more, as in Surv(...) ~ arm.")
    size = 8.0 * len(frame) * len(labels) * (8 + len(labels))
    require_memory(size, f"Comparing {len(labels):,} groups", "Merge some of them.")
    columns = frame.columns("time", "event", "entry", "strata", group=group)
    if frame.causes is not None:
        columns["event"] = frame.causes.status
    if frame.fractional_weights():
        frame.warn_of_unknown_units("the robust variance")
        columns |= frame.columns("cluster")
    rows: dict[str, Any] = padded_rows(columns)
    rows["order"] = time_order(rows["time"], rows.get("entry"), rows.get("strata"))
    return group, labels, rows


def logrank(
    formula: str,
    data: Any,
    *,
    rho: float = 0.0,
    gamma: float = 0.0,
    weights: Any = None,
    permutations: int = 0,
    seed: int = 0,
    missing: str = "error",
    id: Column | None = None,
) -> LogRank:
    """Test that the groups on the right side share one survival curve, within any ``strata()``.

    Each time is weighted by S^rho (1 - S)^gamma; ``rho=1`` is Peto's test. Whole ``weights`` count
    repeated rows, and fractional ones make the variance robust. ``permutations`` adds a p-value
    from that many shuffles of the labels within strata, which is exact when the groups are censored
    alike. ``id`` says whose each (start, stop] row is.

    >>> import jaxsurv as js
    >>> test = js.logrank("Surv(time, status) ~ I(age > 50)", js.datasets.stanford_heart())
    >>> test.df, test.p_value < 0.01
    (1, True)
    """
    frame = model_frame(formula, data, missing, weights=weights, id=id)
    if permutations:
        frame.refuse("A permutation test", "weights")
        frame = joined(frame, "A permutation test")
    group, labels, rows = grouped_rows("The log-rank test", frame)
    rows.update(exponents(rho, gamma))
    test = run(logrank_rows, rows, {}, groups=len(labels), robust=frame.fractional_weights())
    exact = None
    if permutations and test.df > 0:
        settings = whole_number("permutations", permutations), checked_seed(seed)
        exact = _permutation_p(rows, len(frame), len(labels), float(test.statistic), *settings)
    return LogRank._of(test, frame, group, labels, exact, "Log-rank test")
