"""Print results and write files."""

import io
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from jaxsurv.cli.session import printable
from jaxsurv.errors import InputError, one_of

PICTURES = ["png", "pdf", "svg"]


def _belongs_to(checkpoint: Path, path: Path) -> bool:
    own = path.name in ("study.json", ".lock") or path.suffix == ".unit"
    return path == checkpoint or (own and path.is_relative_to(checkpoint))


def check_outputs(source: Path, *outputs: Path | None, checkpoint: Path | None = None) -> None:
    """Before any work: no output may be the input or another output, or lack its folder."""
    taken = [source]
    for path in outputs:
        if path is None or str(path) == "-":
            continue
        for other in taken:
            both = path.exists() and other.exists()
            if path.resolve() == other.resolve() or (both and path.samefile(other)):
                role = "the input" if other is source else "another output"
                raise InputError(f"{path} would overwrite {role}. Choose another name.")
        if checkpoint and _belongs_to(checkpoint.resolve(), path.resolve()):
            raise InputError(f"{path} would overwrite the checkpoint. Choose another name.")
        if not path.resolve().parent.is_dir():
            raise InputError(f"The folder {path.parent} does not exist.")
        taken.append(path)


def picture_format(path: Path) -> str:
    """The format that a plot's file name asks for."""
    one_of("ending for a plot", path.suffix[1:].lower(), PICTURES)
    return path.suffix[1:].lower()


def _write(path: Path, content: bytes) -> None:
    from jaxsurv.storage.archive import write_atomically

    if path.exists() and not path.is_file():  # a pipe or a device is written to, not replaced
        path.write_bytes(content)
    else:
        write_atomically(path, content)


def write_csv(path: Path, table: Any) -> None:
    """Write a table, to stdout if the path is "-"."""
    from jaxsurv.data.tables import csv_text

    if str(path) == "-":
        click.echo(csv_text(table), nl=False)
    else:
        _write(path, csv_text(table).encode())


def write_figure(path: Path, figure: Any) -> None:
    """Write a matplotlib figure."""
    from matplotlib import rc_context

    buffer, ending = io.BytesIO(), picture_format(path)
    with rc_context({"pdf.fonttype": 42}):  # many journals refuse the default, Type 3 fonts
        figure.savefig(buffer, format=ending, dpi=150 if ending == "png" else 300)
    _write(path, buffer.getvalue())


def write_plot(path: Path | None, draw: Callable[[], Any]) -> None:
    """Draw without a display, if a path was given."""
    if path is not None:
        import matplotlib

        matplotlib.use("Agg")
        write_figure(path, draw().figure)


def _for_json(value: Any) -> Any:
    if hasattr(value, "columns"):
        value = value.to_dict("records")
    if isinstance(value, dict):
        return {str(key): _for_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_for_json(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if value is None or isinstance(value, bool | int | float | str) else str(value)


def show(text: str, record: dict[str, Any], table: Any, as_json: bool, csv: Path | None) -> None:
    """The table goes to ``csv``; the screen gets the JSON record, or else the text."""
    if csv is not None:
        write_csv(csv, table)
    if str(csv) != "-":
        click.echo(json.dumps(_for_json(record), indent=1) if as_json else printable(text))
