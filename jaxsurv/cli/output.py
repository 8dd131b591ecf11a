"""Print results and write files."""

import io
import json
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

import click

from jaxsurv.cli.session import printable
from jaxsurv.errors import InputError, one_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PICTURES = ["png", "pdf", "svg"]
SCREEN = Path("-")  # in place of a file's name


def _belongs_to(checkpoint: Path, path: Path) -> bool:
    """Whether the path is a checkpoint's folder, or one of the files that a study keeps in it."""
    has_its_name = path.name in ("study.json", ".lock") or path.suffix == ".unit"
    return path == checkpoint or (has_its_name and path.is_relative_to(checkpoint))


def _is_same_file(path: Path, other: Path) -> bool:
    if path.resolve() == other.resolve():
        return True
    return path.exists() and other.exists() and path.samefile(other)  # as hard links are


def check_outputs(source: Path, *outputs: Path | None, checkpoint: Path | None = None) -> None:
    """Before any work: no output may be the input or another output, or lack its folder."""
    files = [path for path in outputs if path is not None and path != SCREEN]
    for k, path in enumerate(files):
        if _is_same_file(path, source):
            raise InputError(f"{path} would overwrite the input. Choose another name.")
        if any(_is_same_file(path, earlier) for earlier in files[:k]):
            raise InputError(f"{path} would overwrite another output. Choose another name.")
        if checkpoint and _belongs_to(checkpoint.resolve(), path.resolve()):
            raise InputError(f"{path} would overwrite the checkpoint. Choose another name.")
        if not path.resolve().parent.is_dir():
            raise InputError(f"The folder {path.parent} does not exist.")


def picture_format(path: Path) -> str:
    """The format that a plot's file name asks for, which must be one that can be written."""
    ending = path.suffix.removeprefix(".").lower()
    one_of("ending for a plot", ending, PICTURES)
    return ending


def _write(path: Path, content: bytes) -> None:
    from jaxsurv.storage.archive import write_atomically

    if path.exists() and not path.is_file():  # a pipe or a device is written to, not replaced
        path.write_bytes(content)
    else:
        write_atomically(path, content)


def write_csv(path: Path, table: "pd.DataFrame") -> None:
    """Write a table to a file, or to the ``SCREEN``."""
    from jaxsurv.data.tables import csv_text

    if path == SCREEN:
        click.echo(csv_text(table), nl=False)
    else:
        _write(path, csv_text(table).encode())


def write_figure(path: Path, figure: "Figure") -> None:
    """Write a figure, in the format that the file's name asks for."""
    from matplotlib import rc_context

    ending = picture_format(path)
    buffer = io.BytesIO()
    with rc_context({"pdf.fonttype": 42}):  # many journals refuse the default, Type 3 fonts
        figure.savefig(buffer, format=ending, dpi=150 if ending == "png" else 300)
    _write(path, buffer.getvalue())


def _for_json(value: object) -> object:
    """The value in JSON's own types. A table becomes its rows, and NaN or infinity becomes null."""
    import pandas as pd

    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, dict):
        return {str(key): _for_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_for_json(item) for item in value]
    if hasattr(value, "item"):  # one of NumPy's or JAX's numbers
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if value is None or isinstance(value, bool | int | float | str) else str(value)


class Output(NamedTuple):
    """Where a command's results are to go: the options --json, --csv and --plot."""

    as_json: bool
    csv: Path | None
    plot: Path | None = None

    def show(self, text: str, record: Mapping[str, object], table: "pd.DataFrame") -> None:
        """Write the ``table`` if CSV is wanted. Print the ``record`` as JSON, or the ``text``."""
        if self.csv is not None:
            write_csv(self.csv, table)
        if self.csv == SCREEN:
            return
        if self.as_json:
            click.echo(json.dumps(_for_json(dict(record)), indent=1))
        else:
            click.echo(printable(text))

    def draw(self, make_plot: Callable[[], "Axes"]) -> None:
        """Make the plot and write it, if one is wanted. That needs no display."""
        if self.plot is None:
            return
        import matplotlib

        matplotlib.use("Agg")
        write_figure(self.plot, cast("Figure", make_plot().figure))  # It is never a subfigure.
