"""The max-combo test by formula."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsurv.analysis.display import as_html, as_text
from jaxsurv.analysis.nonparametric.rank_rows import grouped_rows
from jaxsurv.analysis.nonparametric.tables import Text, note_on_dropped
from jaxsurv.core.nonparametric.maxcombo import exponent_pairs, most_extreme, own_tests
from jaxsurv.core.nonparametric.time_weight import WeightFunction
from jaxsurv.core.numerics.numpy_or_jax import two_sided_p_value
from jaxsurv.errors import InputError
from jaxsurv.formulas.columns import Column, Table
from jaxsurv.formulas.model_frame import model_frame
from jaxsurv.runtime.compiling import run


@dataclass(frozen=True, eq=False, repr=False)
class MaxCombo:
    """What ``maxcombo`` returns.

    Attributes:
        formula: The formula that was tested.
        p_value: The two-sided p-value of the most extreme test.
        p_longer: The one-sided p-value for the second group living longer than the first.
        p_shorter: The one-sided p-value for the second group dying sooner.
        dropped: The number of rows that ``missing="drop"`` left out.
    """

    formula: str
    p_value: float
    p_longer: float
    p_shorter: float
    dropped: int
    _groups: tuple[str, str]
    _table: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """Each weighted log-rank test alone.

        Returns:
            The columns ``rho``, ``gamma``, ``z`` and the two-sided ``p_value``. A z is negative if
            the second group lives longer. A test with a weight of your own has no exponents.
        """
        return self._table.copy()

    def _text(self) -> Text:
        first, second = self._groups
        notes = [
            f"Two-sided p = {self.p_value:.4g}",
            f"One-sided p = {self.p_longer:.4g} for {second} living longer than {first}",
            *note_on_dropped(self.dropped),
        ]
        return [f"Max-combo test: {self.formula}"], self._table, notes

    def __repr__(self) -> str:
        return as_text(*self._text())

    def _repr_html_(self) -> str:
        return as_html(*self._text(), index=False)


def maxcombo(
    formula: str,
    data: Table,
    *,
    rho: Sequence[float] = (0, 0, 1, 1),
    gamma: Sequence[float] = (0, 1, 0, 1),
    weights: Column | None = None,
    missing: str = "error",
    id: Column | None = None,
    time_weight: WeightFunction | Sequence[WeightFunction] | None = None,
) -> MaxCombo:
    """Compare two groups by the most extreme of several weighted log-rank tests.

    Test i gives each time the weight S(t-)^rho[i] (1 - S(t-))^gamma[i], where S is the pooled
    Kaplan-Meier curve, and has the statistic z_i = (O - E)/sd. The p-value is the chance that
    normal variables with the z's correlation have so extreme a maximum (Lee, 1996; Karrison, 2016).

    Args:
        formula: The outcome and two groups, as in "Surv(time, status) ~ arm + strata(site)". They
            are compared only within a stratum. The outcome may be "Surv(start, stop, status)".
        data: The table that holds the columns.
        rho: Each test's exponent for early differences: up to 8 numbers, each 0 or more.
        gamma: Each test's exponent for late differences, in a list as long as ``rho``. The defaults
            are the log-rank test and tests for late, early and middle differences.
        weights: Case weights, as a column's name or its values; by default 1. Whole weights count
            repeated rows, and fractional ones make the covariance robust.
        missing: "error" refuses a row with a missing value, and "drop" leaves it out.
        id: A column that says whose each (start, stop] row is. By default each row is a subject.
        time_weight: A weight of your own, as ``logrank`` takes it, or a list of them. Each adds a
            test after those of ``rho`` and ``gamma``, up to 8 in all, and must not be negative.

    Returns:
        The two-sided ``p_value``, the one-sided ``p_longer`` and ``p_shorter``, and each test alone
        in ``summary()``.

    >>> import jaxsurv as js
    >>> test = js.maxcombo("Surv(time, status) ~ I(age > 50)", js.datasets.stanford_heart())
    >>> test.p_shorter < 0.01
    True
    """
    pairs = exponent_pairs(rho, gamma)
    own = own_tests(time_weight, pairs)
    frame = model_frame(formula, data, missing, weights=weights, id=id)
    rows = grouped_rows("The max-combo test", frame)
    if len(rows.labels) != 2:
        raise InputError(
            f"The max-combo test compares two groups, and there are {len(rows.labels)}."
        )
    test = run(most_extreme, rows.data, pairs=pairs, robust=rows.robust, own=own)
    if np.isnan(test.z[len(pairs) :]).any() and not np.isnan(test.z[: len(pairs)]).any():
        raise InputError("time_weight must be finite and 0 or more at every event, and not all 0.")
    if np.isnan(test.p_value):
        raise InputError("There are too few events at times when both groups are at risk.")
    table = pd.DataFrame([*pairs, *[(np.nan, np.nan)] * len(own)], columns=["rho", "gamma"])
    table = table.assign(z=test.z, p_value=two_sided_p_value(test.z))
    first, second = rows.labels
    return MaxCombo(
        formula=formula,
        p_value=float(test.p_value),
        p_longer=float(test.p_longer),
        p_shorter=float(test.p_shorter),
        dropped=frame.dropped,
        _groups=(first, second),
        _table=table,
    )
