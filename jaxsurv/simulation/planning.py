"""How many replicates a study needs."""

import math

import numpy as np
import pandas as pd

from jaxsurv.core.options import known_number
from jaxsurv.errors import InputError, one_of

_FEWEST = 2.0  # replicates that give a Monte Carlo error at all


def replicates_needed(summary: pd.DataFrame, **wanted: float) -> int:
    """The replicates a cell needs for those Monte Carlo errors, in every row of a pilot's summary.

    An error falls as one over the root of the replicates. So a pilot of R replicates with the
    error e calls for R (e / wanted)^2. A pilot in which a share was exactly 0 or 1 says nothing of
    that share's error.

    Args:
        summary: A table from the pilot's ``summary()``, ``means()`` or ``mise()``.
        wanted: The largest Monte Carlo error to allow, by the name of a measure in that table, as
            in ``bias=0.005, coverage=0.01``.

    Returns:
        The number that is enough for every measure in every row.

    >>> pilot = pd.DataFrame({"replicates": [100], "bias": [0.01], "bias_mcse": [0.02]})
    >>> replicates_needed(pilot, bias=0.005)
    1600
    """
    if not wanted or "replicates" not in getattr(summary, "columns", ()):
        raise InputError("Give a study's summary, and an error for a measure, as in bias=0.005.")
    needed = _FEWEST
    for measure, error in wanted.items():
        one_of("measure", measure, [name for name in summary if f"{name}_mcse" in summary])
        ratio = summary[f"{measure}_mcse"] / known_number(measure, error, positive=True)
        if not np.any(ratio > 0):
            raise InputError(f"The pilot has no Monte Carlo error for {measure}. Run a larger one.")
        needed = max(needed, (summary["replicates"] * ratio**2).max())
    return math.ceil(round(needed, 6))  # so that a rounding error does not add a replicate
