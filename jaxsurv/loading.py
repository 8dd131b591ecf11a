"""Open whatever jaxsurv has stored."""

from pathlib import Path
from typing import Any

from jaxsurv.core.models.model import Model
from jaxsurv.core.parametric.family import Family
from jaxsurv.errors import InputError
from jaxsurv.formulas import notices
from jaxsurv.formulas.trust import risky_word
from jaxsurv.simulation.results import Results, results_from_checkpoint
from jaxsurv.storage.archive import read_archive
from jaxsurv.storage.fits import StoredFit, read_fit
from jaxsurv.storage.pickles import HOMES, class_of
from jaxsurv.storage.results import read_results


def _warn_if_unused(family: Family | None, model: Model | None) -> None:
    if family is not None:
        notices.warn("This is not a parametric fit, so family= has no effect.")
    if model is not None:
        notices.warn("This is not the fit of a js.Model, so model= has no effect.")


def _refuse_risky_formulas(stored: StoredFit) -> None:
    for text in [stored.formula, *stored.options.get("varying", {}).values()]:
        if word := risky_word(text):
            raise InputError(
                f"The saved formula {text!r} uses {word!r}, and a formula is code. "
                "If you trust the file, pass trust=True."
            )


def load(
    path: str | Path,
    *,
    family: Family | None = None,
    trust: bool = False,
    model: Model | None = None,
) -> Any:
    """Open a saved fit, saved simulation results, or a checkpoint folder. Nothing is unpickled.

    Args:
        path: The file that ``save`` wrote, or the folder of a study's checkpoint.
        family: For a fit of your own ``Family``, that family again, since a file holds no code.
        trust: A formula is code, so one that calls anything but the usual transforms is evaluated
            only if this is true.
        model: For a result of ``js.solve``, its ``Model`` again, for the same reason as a family.

    Returns:
        What was saved. For a checkpoint, the results of the replicates that it holds.
    """
    path = Path(path)
    if path.is_dir():
        _warn_if_unused(family, model)
        return results_from_checkpoint(path)
    if not path.exists():
        raise InputError(f"There is no file {path}.")
    kind, header, arrays = read_archive(path)
    if kind == "results":
        _warn_if_unused(family, model)
        return Results(*read_results(header, arrays))
    if kind != "fit":
        raise InputError(f"{path} is one unit of a checkpoint. Load the checkpoint's folder.")

    estimator, built_in, stored = read_fit(header, arrays)
    if f"{estimator} fit" not in HOMES:
        raise InputError(
            f"{path} holds a {estimator!r} fit, from a later jaxsurv. Upgrade jaxsurv."
        )
    if not trust:
        _refuse_risky_formulas(stored)
    fit_class = class_of(f"{estimator} fit")
    # A file holds no code, so the user gives it again. A fit by js.solve needs its model.
    own_code: Model | Family | None
    if "model" in stored.options:
        _warn_if_unused(family, model=None)
        own_code = model
    else:
        _warn_if_unused(family=None, model=model)
        own_code = family
    options = fit_class._options_from_file(stored.options, built_in, own_code)
    return fit_class._from_stored(**stored._replace(options=options)._asdict())
