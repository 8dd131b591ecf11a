"""Lay out Lee's tables."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.papers.report import section

_ORDER = ["ignore", "kaplan_meier", "density_ratio", "conditional_mean", "mean"]
_ORDER += ["buckley_james", "ipcw", "pseudo"]


def _side_by_side(rows: pd.DataFrame) -> pd.DataFrame:
    def cell(row: Any) -> str:
        parts = "" if np.isnan(row.variance) else f" ({row.variance:.3f} + {row.squared_bias:.3f})"
        return f"{row.value:.3f}{parts}" + (f" [{row.failures}]" if row.failures else "")

    rows = rows.assign(
        text=[cell(row) for row in rows.itertuples()],
        method=pd.Categorical(rows["method"], _ORDER),
        censored=[f"{share:.0%}" for share in rows["censoring"]],
    )
    keys = ["method", "censored", *["n"] * (rows["n"].nunique() > 1)]
    wide = rows.pivot(index=keys, columns="variant", values="text")[["published", "as_written"]]
    wide.insert(0, "printed", rows.groupby(keys, observed=True)["printed"].first())
    return wide.reset_index().rename_axis(columns=None)


def text(table: pd.DataFrame) -> str:
    """Tables 1 to 7, and the bias for the mean."""
    parts: list[str] = []
    for measure, title in [
        ("mise", "MISE (IV + ISB) of F"),
        ("median_mse", "MSE (V + SB) of the median"),
    ]:
        for n, rows in table[table["measure"] == measure].groupby("n"):
            parts.append(
                section(f"Lee, Table {len(parts) + 1}: {title}, n = {n}", _side_by_side(rows), 3)
            )
    parts.append(
        section("Lee, Table 7: c-index", _side_by_side(table.query("measure == 'c_index'")), 3)
    )
    bias = _side_by_side(table.query("measure == 'mean_bias' and n == n.max()")).drop(
        columns="printed"
    )
    parts.append(section(f"Lee: bias for the mean, which is 1, at n = {table['n'].max()}", bias))
    return "\n".join(parts) + (
        "`published` is the procedure that gives the printed figure, and `as_written` follows the\n"
        "equations. The thesis's Kaplan-Meier row is `ignore`. [k] counts failed replicates.\n"
    )
