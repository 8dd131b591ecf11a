"""The format ``jaxsurv.results``. docs/formats.md describes it."""

from pathlib import Path

import pandas as pd

from jaxsurv.storage.archive import Arrays, Header, write_archive
from jaxsurv.storage.dataframes import pack_frame, unpack_frame

Tables = dict[str, pd.DataFrame]


def write_results(path: Path, tables: Tables, info: Header) -> None:
    """Store a study's ``tables``, by name, and the ``info`` on how it was run."""
    arrays: Arrays = {}
    columns = {name: pack_frame(name, table, arrays) for name, table in tables.items()}
    write_archive(path, "results", {"info": info, "tables": columns}, arrays)


def read_results(header: Header, arrays: Arrays) -> tuple[Tables, Header]:
    """The tables and the info that ``write_results`` stored, from what ``read_archive`` gives."""
    tables = {
        name: unpack_frame(name, columns, arrays) for name, columns in header["tables"].items()
    }
    return tables, header["info"]
