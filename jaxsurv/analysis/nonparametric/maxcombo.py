"""The max-combo test by formula."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.analysis.display import as_html, as_text
from jaxsurv.analysis.nonparametric.logrank import grouped_rows
from jaxsurv.analysis.normal_theory import two_sided_p
from jaxsurv.core.nonparametric.logrank import RankData
from jaxsurv.core.nonparametric.maxcombo import exponent_pairs, most_extreme
from jaxsurv.errors import InputError
from jaxsurv.formulas.columns import Column
from jaxsurv.formulas.model_frame import model_frame
from jaxsurv.runtime.compiling import run


@dataclass(frozen=True, eq=False, repr=False)
class MaxCombo:
    """The two-sided p-value, and the one-sided ones for the second group against the first."""

    formula: str
    p_value: float
    p_longer: float
    p_shorter: float
    dropped: int
    _groups: tuple[str, str]
    _table: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """Each weighted log-rank test alone. Its z is negative if the second group lives longer."""
        return self._table.copy()

    def _text(self) -> tuple[list[str], pd.DataFrame, list[str]]:
        first, second = self._groups
        notes = [
            f"Two-sided p = {self.p_value:.4g}",
            f"One-sided p = {self.p_longer:.4g} for {second} living longer than {first}",
        ]
        if self.dropped:
            notes.append(f"{self.dropped:,} rows dropped for missing values")
        return [f"Max-combo test: {self.formula}"], self._table, notes

    def __repr__(self) -> str:
        return as_text(*self._text())

    def _repr_html_(self) -> str:
        return as_html(*self._text(), index=False)


def _test(rows: dict[str, Any], pairs: Sequence[tuple[float, float]], robust: bool) -> Any:
    return most_extreme(RankData(**rows), pairs, robust)


def maxcombo(
    formula: str,
    data: Any,
    *,
    rho: Sequence[float] = (0, 0, 1, 1),
    gamma: Sequence[float] = (0, 1, 0, 1),
    weights: Any = None,
    missing: str = "error",
    id: Column | None = None,
) -> MaxCombo:
    """Compare two groups by the most extreme of several weighted log-rank tests.

    Test i has the weight S^rho[i] (1 - S)^gamma[i]. The rest is as for ``logrank``.

    >>> import jaxsurv as js
    >>> test = js.maxcombo("Surv(time, status) ~ I(age > 50)", js.datasets.stanford_heart())
    >>> test.p_shorter < 0.01
    True
    """
    pairs = exponent_pairs(rho, gamma)
    rho, gamma = zip(*pairs, strict=True)
    frame = model_frame(formula, data, missing, weights=weights, id=id)
    _, labels, rows = grouped_rows("The max-combo test", frame)
    if len(labels) != 2:
        raise InputError(f"The max-combo test compares two groups, and there are {len(labels)}.")
    test = run(_test, rows, pairs=pairs, robust=frame.fractional_weights())
    if np.isnan(test.p_value):
        raise InputError("There are too few events at times when both groups are at risk.")
    table = pd.DataFrame({"rho": rho, "gamma": gamma, "z": test.z, "p_value": two_sided_p(test.z)})
    p_values = map(float, (test.p_value, test.p_longer, test.p_shorter))
    return MaxCombo(formula, *p_values, frame.dropped, (labels[0], labels[1]), table)  # type: ignore
