"""The arrays of a batch, checked. A bad value fails only its own replicate, in the core."""

from typing import Any

import numpy as np

from jaxsurv.errors import InputError


def batch_arrays(time: Any, **columns: Any) -> dict[str, np.ndarray]:
    """Each column as (R, n), or (R, n, p) for x. One without the first axis is shared."""
    rows = {}
    for name, values in {"time": time, **columns}.items():
        if values is None:
            continue
        array = np.asarray(values)
        if array.dtype.kind not in "biuf":
            raise InputError(f"{name} must be an array of numbers, not of {array.dtype}.")
        if name == "time" and (array.ndim != 2 or array.size == 0):
            raise InputError(f"time must have shape (replicates, n), not {array.shape}.")
        shape = np.shape(time)
        if name == "x":
            if array.shape == shape and shape[0] == shape[1]:
                raise InputError(f"x of shape {shape} is ambiguous. Give it as (replicates, n, p).")
            array = array[..., None] if array.shape in (shape, shape[1:]) else array
            shape += array.shape[-1:]
        if array.shape not in (shape, shape[1:]):
            raise InputError(f"{name} must have shape {shape}, not {array.shape}.")
        rows[name] = np.broadcast_to(array, shape)
    return rows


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
