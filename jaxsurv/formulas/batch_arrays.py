"""Check the plain arrays of the ``_many`` functions, which hold one data set to a row.

Shapes and codings are checked here. A bad value is left to the core, where it fails only its own
replicate.
"""

import numpy as np
from numpy.typing import ArrayLike

from jaxsurv.errors import InputError


def batch_arrays(*time: ArrayLike, **columns: ArrayLike | None) -> dict[str, np.ndarray]:
    """Check the columns of many data sets, and give them all one shape.

    Args:
        time: The times, if they are given by position. They then count as the first column.
        columns: Arrays by name. The first must have shape (replicates, n), and sets the shape of
            the rest. Any other that lacks the first axis is shared by all the replicates, and any
            that is None is left out. Only ``x`` has a last axis more, of p covariates.

    Returns:
        The arrays by name, as (replicates, n), or (replicates, n, p) for ``x``. Nothing is copied.
    """
    if time:
        (times,) = time
        columns = {"time": times, **columns}
    leader, *others = columns
    leading = _array_of_numbers(leader, columns[leader])
    if leading.ndim != 2 or leading.size == 0:
        raise InputError(f"{leader} must have shape (replicates, n), not {leading.shape}.")

    arrays = {leader: np.broadcast_to(leading, leading.shape)}
    for name in others:
        if columns[name] is None:
            continue
        array, shape = _array_of_numbers(name, columns[name]), leading.shape
        if name == "x":
            array = _with_covariate_axis(array, shape)
            shape += array.shape[-1:]
        if array.shape not in (shape, shape[1:]):
            raise InputError(f"{name} must have shape {shape}, not {array.shape}.")
        arrays[name] = np.broadcast_to(array, shape)
    return arrays


def _array_of_numbers(name: str, values: ArrayLike | None) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be an array of numbers, not of {array.dtype}.")
    return array


def _with_covariate_axis(x: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A single covariate may come without its last axis. ``shape`` is (replicates, n)."""
    replicates, n = shape
    if x.shape == shape and replicates == n:  # it could as well be n shared rows of n covariates
        raise InputError(f"x of shape {shape} is ambiguous. Give it as (replicates, n, p).")
    return x[..., None] if x.shape in (shape, (n,)) else x


def event_codes(event: np.ndarray, start: int) -> np.ndarray:
    """A chunk of events as int8: 1, 0, or -1 where it is missing, which the core flags.

    Any other coding is refused. ``start`` is the chunk's first replicate, for the message.
    """
    if event.dtype == bool:
        return event.view(np.int8)
    died = event == 1
    neither = ~died & (event != 0)
    if neither.any() and not np.isnan(event[neither]).all():
        from jaxsurv.formulas import checks  # a sound batch does not wait for pandas

        replicate = np.flatnonzero(np.any(neither & ~np.isnan(event), axis=1))[0]
        checks.events(np.nan_to_num(event[replicate]), f"event[{start + replicate}]")  # raises
    return died.view(np.int8) - neither.view(np.int8)


def label_codes(labels: ArrayLike | None, name: str = "strata") -> np.ndarray | None:
    """Labels of any kind as 0, 1, ...: in a categorical's own order, or else in sorted order."""
    if labels is None:
        return None
    array = _places_among_levels(labels)
    if array is None:
        array = np.asarray(labels)
    if array.dtype.kind in "biu" and array.min() == 0 and array.max() == 1:
        return array  # two arms, the usual case, need no sorting
    if _any_missing(array):
        raise InputError(f"{name} holds a missing value.")
    return np.searchsorted(np.unique(array), array)


def _any_missing(labels: np.ndarray) -> bool:
    if labels.dtype == object:
        import pandas as pd  # a batch of plain arrays does not wait for it

        return bool(pd.isna(labels).any())
    return labels.dtype.kind == "f" and bool(np.isnan(labels).any())


def _places_among_levels(labels: object) -> np.ndarray | None:
    """Each label's place among its levels, or NaN, if the labels are categorical; else None.

    They may be one column, a list with a column for each replicate, or a table with a row for each.
    Several columns must all have the same levels.
    """
    is_list = isinstance(labels, list | tuple)
    columns = list(labels) if isinstance(labels, list | tuple) else [labels]
    if not columns or not type(columns[0]).__module__.startswith(("pandas", "polars", "pyarrow")):
        return None
    import pandas as pd  # a batch of plain arrays does not wait for it

    from jaxsurv.formulas.types import from_other_library, is_factor

    if isinstance(labels, pd.DataFrame):
        columns = [column for _, column in labels.items()]
    columns = [from_other_library(column) for column in columns]
    if not all(map(is_factor, columns)):
        return None
    factors = [pd.Categorical(column) for column in columns]
    if not all(factor.categories.equals(factors[0].categories) for factor in factors):
        return None
    places = np.array([np.where(factor.codes < 0, np.nan, factor.codes) for factor in factors])
    if isinstance(labels, pd.DataFrame):
        return places.T
    return places if is_list else places[0]
