"""The public data that come with the package, for examples and for the studies in papers/."""

from __future__ import annotations

from importlib.resources import files

import pandas as pd

__all__ = ["lee_tables", "stanford_heart"]


def _read(name: str) -> pd.DataFrame:
    with (files("jaxsurv.data") / "files" / name).open("rb") as file:
        return pd.read_csv(file)


def stanford_heart() -> pd.DataFrame:
    """The 184 Stanford heart transplant patients of Miller and Halpern.

    The figures are those that R's survival package distributes as ``stanford2``.

    Returns:
        A new table, with a row for each patient. The columns are ``id``, ``time`` (days),
        ``status`` (1 for a death), ``age`` (years) and ``t5`` (a tissue mismatch score, missing
        for 27 patients).

    >>> stanford_heart().shape
    (184, 5)
    """
    return _read("stanford-heart.csv")


def lee_tables() -> pd.DataFrame:
    """The 108 figures printed in Tables 1 to 7 of Lee's thesis (2023).

    Returns:
        A new table, with a row for each figure. The columns are ``table`` (its number),
        ``measure``, ``method``, ``n`` (the sample size), ``censoring`` (the share censored) and
        ``value``. Where the thesis splits the value into its two parts, they are ``variance`` and
        ``squared_bias``.
    """
    return _read("lee-tables.csv")
