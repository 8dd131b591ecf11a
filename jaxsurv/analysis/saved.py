"""Rebuild a fit from the archive that ``Fitted.save`` wrote."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxsurv.analysis.fitted import Fitted
from jaxsurv.analysis.parametric.fit import ParametricFit
from jaxsurv.analysis.semiparametric.cox import CoxFit
from jaxsurv.analysis.semiparametric.linear_regression import LinearFit
from jaxsurv.core.parametric.family import BUILT_IN, Family
from jaxsurv.errors import InputError
from jaxsurv.formulas.design import make_design
from jaxsurv.formulas.model_frame import model_frame
from jaxsurv.formulas.parsing import risky_word
from jaxsurv.storage.dataframes import unpack_frame

_MODELS = {model._model: model for model in (ParametricFit, CoxFit, LinearFit)}


def fit_from_archive(
    header: dict[str, Any], arrays: dict[str, np.ndarray], family: Family | None, trust: bool
) -> Fitted:
    """The estimates are read, never refitted. The terms are rebuilt from the stored columns."""
    if not trust and (word := risky_word(header["formula"])):
        raise InputError(
            f"The saved formula {header['formula']!r} uses {word!r}, and a formula is code. "
            "If you trust the file, pass trust=True."
        )
    options = dict(header["options"])
    if "family" in options:
        name = options["family"]
        options["family"] = family or (BUILT_IN.get(name) if header["built_in"] else None)
        if options["family"] is None or options["family"].name != name:
            raise InputError(f"This fit uses your own family {name!r}. Pass it as family=.")
    table = unpack_frame("table", header["table"], arrays)
    table.index = unpack_frame("index", header["index"], arrays)["row"].to_numpy()
    extras = {n: f"({n})" for n in ("weights", "counts", "cluster") if f"({n})" in table}
    frame = replace(model_frame(header["formula"], table, **extras), dropped=header["dropped"])
    design = make_design(frame, always_intercept=header["model"] == "cox")
    numbers = {name: values for name, values in arrays.items() if "/" not in name}
    model = _MODELS[header["model"]](frame, design, options, numbers)
    if model._names() != header["names"]:
        raise InputError(f"The fit was saved with {header['names']}, not {model._names()}.")
    return model
