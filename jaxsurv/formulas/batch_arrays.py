"""The arrays of a batch, checked. A bad value fails only its own replicate, in the core."""

from typing import Any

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
        The arrays by name, as (replicates, n), or (replicates, n, p) for ``x``. None is copied.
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
    """1, 0, or -1 where it is missing, which the core flags. Any other coding is refused."""
    if event.dtype == bool:
        return event.view(np.int8)
    died = event == 1
    odd = ~died & (event != 0)
    if odd.any() and not np.isnan(event[odd]).all():
        from jaxsurv.formulas import checks  # a sound batch does not wait for pandas

        replicate = np.flatnonzero(np.any(odd & ~np.isnan(event), axis=1))[0]
        checks.events(np.nan_to_num(event[replicate]), f"event[{start + replicate}]")
    return died.view(np.int8) - odd.view(np.int8)


def _places_among_levels(labels: Any) -> Any:
    """A categorical, or a list of them, as places among its own levels. Others stay as they are."""
    several = isinstance(labels, list | tuple) and len(labels) > 0
    library = type(labels[0] if several else labels).__module__
    if not library.startswith(("pandas", "polars", "pyarrow")):
        return labels
    import pandas as pd  # a batch of plain arrays does not wait for it

    from jaxsurv.formulas.types import from_other_library, is_factor

    by_column = isinstance(labels, pd.DataFrame)
    parts = [column for _, column in labels.items()] if by_column else labels
    parts = [from_other_library(part) for part in (parts if several or by_column else [labels])]
    if not all(map(is_factor, parts)):
        return labels
    factors = [pd.Categorical(part) for part in parts]
    if not all(factor.categories.equals(factors[0].categories) for factor in factors):
        return labels
    places = np.array([np.where(factor.codes < 0, np.nan, factor.codes) for factor in factors])
    return places.T if by_column else places if several else places[0]


def label_codes(labels: Any, name: str = "strata") -> np.ndarray | None:
    """Labels of any kind as 0, 1, ...: in a categorical's own order, or else in sorted order."""
    if labels is None:
        return None
    labels = np.asarray(_places_among_levels(labels))
    if labels.dtype.kind in "biu" and labels.min() == 0 and labels.max() == 1:
        return labels
    if labels.dtype.kind == "f" and np.isnan(labels).any():
        raise InputError(f"{name} holds a missing value.")
    return np.searchsorted(np.unique(labels), labels)
