"""Open whatever jaxsurv has stored."""

from pathlib import Path
from typing import Any

from jaxsurv.analysis.saved import fit_from_archive
from jaxsurv.core.parametric.family import Family
from jaxsurv.errors import InputError
from jaxsurv.simulation.results import results_from_archive, results_from_checkpoint
from jaxsurv.storage.archive import read_archive


def load(path: str | Path, *, family: Family | None = None, trust: bool = False) -> Any:
    """Open a saved fit, saved simulation results, or a checkpoint folder. Nothing is unpickled.

    A fit of your own family needs that ``family`` again. A formula is code, so one that calls
    anything but the usual transforms is evaluated only with ``trust=True``.
    """
    path = Path(path)
    if path.is_dir():
        return results_from_checkpoint(path)
    if not path.exists():
        raise InputError(f"There is no file {path}.")
    kind, header, arrays = read_archive(path)
    if kind == "fit":
        return fit_from_archive(header, arrays, family, trust)
    if kind == "results":
        return results_from_archive(header, arrays)
    raise InputError(f"{path} is one unit of a checkpoint. Load the checkpoint's folder.")
