"""Lay out Lee's tables as text, from the long table of ``lee.tabulate``."""

import numpy as np
import pandas as pd

from jaxsurv.papers.report import section

_METHOD_ORDER = [
    "ignore",
    "kaplan_meier",
    "density_ratio",
    "conditional_mean",
    "mean",
    "buckley_james",
    "ipcw",
    "pseudo",
]
# Each of these measures has a table for every n.
_TITLES = {"mise": "MISE (IV + ISB) of F", "median_mse": "MSE (V + SB) of the median"}
_NOTE = (
    "`published` is the procedure that gives the printed figure, and `as_written` follows the\n"
    "equations. The thesis's Kaplan-Meier row is `ignore`. [k] counts failed replicates.\n"
)


def _entry(value: float, variance: float, squared_bias: float, failures: int) -> str:
    """A measure as "value (variance + squared bias) [failures]", without the parts it lacks."""
    entry = f"{value:.3f}"
    if not np.isnan(variance):
        entry += f" ({variance:.3f} + {squared_bias:.3f})"
    if failures:
        entry += f" [{failures}]"
    return entry


def _side_by_side(rows: pd.DataFrame) -> pd.DataFrame:
    """One measure, with a column for the printed value and for each of our two variants."""
    numbers = rows[["value", "variance", "squared_bias", "failures"]].itertuples(index=False)
    rows = rows.assign(
        text=[_entry(*row) for row in numbers],
        method=pd.Categorical(rows["method"], _METHOD_ORDER),
        censored=[f"{share:.0%}" for share in rows["censoring"]],
    )
    keys = ["method", "censored"]
    if rows["n"].nunique() > 1:
        keys.append("n")
    wide = rows.pivot(index=keys, columns="variant", values="text")[["published", "as_written"]]
    wide.insert(0, "printed", rows.groupby(keys, observed=True)["printed"].first())
    return wide.reset_index().rename_axis(columns=None)


def text(table: pd.DataFrame) -> str:
    """Tables 1 to 7, and the bias for the mean, which the thesis does not print."""
    sections: list[str] = []
    for measure, title in _TITLES.items():
        for n, rows in table[table["measure"] == measure].groupby("n"):
            heading = f"Lee, Table {len(sections) + 1}: {title}, n = {n}"
            sections.append(section(heading, _side_by_side(rows), digits=3))

    c_index = table[table["measure"] == "c_index"]
    sections.append(section("Lee, Table 7: c-index", _side_by_side(c_index), digits=3))

    largest_n = table["n"].max()
    bias = table[(table["measure"] == "mean_bias") & (table["n"] == largest_n)]
    heading = f"Lee: bias for the mean, which is 1, at n = {largest_n}"
    sections.append(section(heading, _side_by_side(bias).drop(columns="printed")))
    return "\n".join(sections) + _NOTE
