"""Bundled public data."""

from importlib.resources import files

import pandas as pd

__all__ = ["lee_tables", "stanford_heart"]


def _read(name: str) -> pd.DataFrame:
    with (files("jaxsurv.data") / "files" / name).open("rb") as file:
        return pd.read_csv(file)


def stanford_heart() -> pd.DataFrame:
    """The 184 Stanford heart transplant patients of Miller and Halpern.

    The columns are ``id``, ``time`` (days), ``status`` (1 for a death), ``age`` (years) and ``t5``
    (a tissue mismatch score, missing for 27 patients). The figures are those that R's survival
    package distributes as ``stanford2``.

    >>> stanford_heart().shape
    (184, 5)
    """
    return _read("stanford-heart.csv")


def lee_tables() -> pd.DataFrame:
    """The 108 figures printed in Tables 1 to 7 of Lee's thesis (2023)."""
    return _read("lee-tables.csv")
