"""The format ``jaxsurv.results``. docs/formats.md describes it."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.storage.archive import write_archive
from jaxsurv.storage.dataframes import pack_frame, unpack_frame

Tables = dict[str, pd.DataFrame]


def write_results(path: Path, tables: Tables, info: dict[str, Any]) -> None:
    """A study's tables, by name, and how it was run."""
    arrays: dict[str, np.ndarray] = {}
    described = {name: pack_frame(name, table, arrays) for name, table in tables.items()}
    write_archive(path, "results", {"info": info, "tables": described}, arrays)


def read_results(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> tuple[Tables, Any]:
    """The arguments of ``write_results``, from what ``read_archive`` gives."""
    tables = {name: unpack_frame(name, table, arrays) for name, table in header["tables"].items()}
    return tables, header["info"]
