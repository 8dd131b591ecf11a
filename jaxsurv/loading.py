"""Open whatever jaxsurv has stored."""

from pathlib import Path
from typing import Any

from jaxsurv.core.parametric.family import Family, as_family
from jaxsurv.errors import InputError
from jaxsurv.formulas import notices
from jaxsurv.formulas.trust import risky_word
from jaxsurv.simulation.results import Results, results_from_checkpoint
from jaxsurv.storage.archive import read_archive
from jaxsurv.storage.fits import StoredFit, read_fit
from jaxsurv.storage.pickles import class_of
from jaxsurv.storage.results import read_results


def _warn_if_unused(family: Family | None) -> None:
    if family is not None:
        notices.warn("This is not a parametric fit, so family= has no effect.")


def _fit(model: str, built_in: bool, stored: StoredFit, family: Family | None, trust: bool) -> Any:
    for text in () if trust else [stored.formula, *stored.options.get("varying", {}).values()]:
        if word := risky_word(text):
            raise InputError(
                f"The saved formula {text!r} uses {word!r}, and a formula is code. "
                "If you trust the file, pass trust=True."
            )
    if name := stored.options.get("family"):
        family = family or (as_family(name) if built_in else None)
        if family is None or family.name != name:
            raise InputError(f"This fit uses your own family {name!r}. Pass it as family=.")
        stored.options["family"] = family
    else:
        _warn_if_unused(family)
    return class_of(f"{model} fit")._from_stored(**stored._asdict())


def load(path: str | Path, *, family: Family | None = None, trust: bool = False) -> Any:
    """Open a saved fit, saved simulation results, or a checkpoint folder. Nothing is unpickled.

    A fit of your own family needs that ``family`` again. A formula is code, so one that calls
    anything but the usual transforms is evaluated only with ``trust=True``.
    """
    path = Path(path)
    if path.is_dir():
        _warn_if_unused(family)
        return results_from_checkpoint(path)
    if not path.exists():
        raise InputError(f"There is no file {path}.")
    kind, header, arrays = read_archive(path)
    if kind == "fit":
        return _fit(*read_fit(header, arrays), family, trust)
    if kind == "results":
        _warn_if_unused(family)
        return Results(*read_results(header, arrays))
    raise InputError(f"{path} is one unit of a checkpoint. Load the checkpoint's folder.")
