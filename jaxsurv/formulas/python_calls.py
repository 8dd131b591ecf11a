"""What a formula can use of Python: NumPy, a column's methods, and a few built-in names.

These functions know nothing of R's missing values, so they are shown only the complete rows.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError
from jaxsurv.formulas.operators import Rows, Value, is_rows
from jaxsurv.formulas.types import plain

CODINGS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")  # formulaic's contrasts
# These can make a value for each row out of no column, as np.arange(n) does.
SEQUENCES = ("np.arange", "np.linspace", "np.ones", "np.zeros", "np.repeat", "np.tile")

_LONGEST_RANGE = 100_000
_BUILT_INS = {
    "float": float,
    "int": int,
    "list": list,
    "dict": dict,
    "range": lambda *ends: np.array(range(*ends)[:_LONGEST_RANGE]),
}
# A function whose name starts so has a rule of its own for missing values, as np.nanmean has.
_SEES_MISSING = ("isna", "isnull", "notna", "notnull", "fillna", "isnan", "nan", "fmin", "fmax")
# One whose name ends so gives no column, even if it happens to give as many values as rows.
_NEVER_ROWS = ("quantile", "percentile", "unique", "linspace", "arange")


def attribute(owner: object, path: str) -> Any:
    """``owner.path``, where the path may hold several dots but no private name."""
    if any(name.startswith("_") for name in path.split(".")):
        raise InputError(f"{path} is private")
    return operator.attrgetter(path)(owner)


def is_python_name(name: str) -> bool:
    """Whether ``python_object`` should be asked for it."""
    prefix = name.partition(".")[0]
    return name.startswith("np.") or name in _BUILT_INS or prefix in (*CODINGS, "contr", "lag")


def python_object(name: str) -> object:
    """The function or constant of that name, from NumPy, Python itself or formulaic."""
    if name.startswith("np."):
        return attribute(np, name.removeprefix("np."))
    if name in _BUILT_INS:
        return _BUILT_INS[name]
    from formulaic.transforms import TRANSFORMS

    prefix, _, path = name.partition(".")
    return attribute(TRANSFORMS[prefix], path) if "." in name else TRANSFORMS[name]


def columns_among(args: Sequence[object], options: Mapping[str, object]) -> list[Rows]:
    """The arguments that have a value for each row. A list may hold some, as in np.max([a, b])."""
    candidates = [*args, *options.values()]
    for argument in args:
        if isinstance(argument, list):
            candidates += argument
    return [candidate for candidate in candidates if is_rows(candidate)]


def call_on_complete_rows(
    function: Callable[..., Value],
    name: str,
    args: Sequence[object],
    options: Mapping[str, object],
) -> tuple[Value, bool]:
    """Call the function of that ``name``, of whose arguments one at least is a column.

    Returns:
        Its result, and whether that has a value for each row. If so, it is a Series or a table,
        which is missing in the rows that were left out.
    """
    columns = columns_among(args, options)
    rows = columns[0].index
    name = name.rpartition(".")[2]
    complete = pd.concat(columns, axis=1).notna().all(axis=1) | name.startswith(_SEES_MISSING)
    result = function(
        *(_only(complete, argument) for argument in args),
        **{key: _only(complete, argument) for key, argument in options.items()},
    )
    if np.shape(result)[:1] != (complete.sum(),) or name.endswith(_NEVER_ROWS):
        return (result.to_numpy() if is_rows(result) else result), False
    if np.ndim(result) > 1:
        return pd.DataFrame(np.asarray(result, float), rows[complete]).reindex(rows), True
    column = pd.Series(plain(pd.Series(result)), rows[complete])
    # Filling the other rows can change the type, as from bool to object.
    return pd.Series(plain(column.reindex(rows))), True


def _only(complete: pd.Series, argument: object) -> object:
    """An argument with each of its columns cut down to the ``complete`` rows."""
    if isinstance(argument, list):
        return [_only(complete, item) for item in argument]
    if not is_rows(argument):
        return argument
    kept = argument[complete]
    if isinstance(kept, pd.Series) and kept.dtype == "boolean" and not kept.hasnans:
        return kept.astype(bool)  # NumPy would take the nullable type for objects
    return kept
