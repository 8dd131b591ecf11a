"""The rows and times for which a core fit is asked to predict, checked against its own data."""

from collections.abc import Collection, Mapping
from numbers import Number
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxsurv.core.arguments import Covariates
from jaxsurv.errors import InputError


class Block(NamedTuple):
    """Covariates that a fit took as one argument."""

    values: Array  # (p, n)
    widths: dict[str, int] | None  # if they came with names, how many columns each one had


def block_of(values: Array, given: Covariates | None) -> Block:
    """The record of covariates (p, n), which the user had ``given`` in that form."""
    if isinstance(given, Mapping):
        widths = {name: 1 if np.ndim(c) == 1 else np.shape(c)[1] for name, c in given.items()}
        return Block(values, widths)
    widths = dict.fromkeys(getattr(given, "columns", ()), 1)  # a table's, unless a name repeats
    return Block(values, widths if len(widths) == len(values) else None)


def as_numbers(name: str, values: object, dtype: DTypeLike | None) -> Array:
    """The values as an array, or an error that names the argument."""
    try:
        return jnp.asarray(values, dtype)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers, in an array or a regular list.") from None


def common_rows(shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The rows' shape, () or (rows,), from that of each argument. One value serves every row."""
    for name, shape in shapes.items():
        if len(shape) > 1:
            raise InputError(f"{name} must be one value, or one for each row, not {shape}.")
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        counts = ", ".join(f"{name} has {shape[0]}" for name, shape in shapes.items() if shape)
        raise InputError(f"The numbers of rows differ: {counts}.") from None


def _joined(name: str, parts: Mapping[str, Array]) -> Array:
    """Parts (rows, width) or (width,) side by side. The latter are the same in every row."""
    rows = common_rows({f"{name}[{key}]": part.shape[:-1] for key, part in parts.items()})
    spread = [jnp.broadcast_to(part, (*rows, part.shape[-1])) for part in parts.values()]
    return jnp.concatenate(spread, axis=-1)


def _from_dict(name: str, given: Mapping[str, ArrayLike], fitted: Block) -> Array:
    """The entries side by side, in the order in which the fit had them."""
    if fitted.widths is None:
        raise InputError(f"{name} can be a dict only if the fit's covariates had names.")
    if set(given) != set(fitted.widths):
        raise InputError(f"{name} must have the names {list(fitted.widths)}, not {list(given)}.")
    parts = {}
    for key, width in fitted.widths.items():
        values = as_numbers(f"{name}[{key!r}]", given[key], fitted.values.dtype)
        parts[repr(key)] = _with_last_axis(f"{name}[{key!r}]", values, width)
    return _joined(name, parts)


def _with_last_axis(name: str, values: Array, width: int) -> Array:
    """Values as (rows, width), or as (width,) for one row. A single column needs no such axis."""
    if width == 1 and values.ndim < 2:
        return values[..., None]
    if values.ndim not in (1, 2) or values.shape[-1] != width:
        raise InputError(
            f"{name} has shape {values.shape}, but the fit has {width} covariates there. Give "
            f"(rows, {width}), or {width} numbers for one row."
        )
    return values


def _is_list_of_columns(given: Covariates) -> bool:
    """Numbers alone are a vector, and lists alone are rows. Anything else in a list is a column."""
    if not isinstance(given, list | tuple):
        return False
    are_numbers = all(isinstance(item, Number) or getattr(item, "ndim", 1) == 0 for item in given)
    return not are_numbers and not all(isinstance(item, list | tuple) for item in given)


def _has_names(given: Covariates, names: Collection[str]) -> bool:
    """Whether it is a table, or one row of a table that has those columns."""
    if hasattr(given, "columns"):
        return True
    # For a single covariate, a pandas Series is a column, whatever its index holds.
    is_row = hasattr(given, "iloc") and len(names) > 1
    return is_row and set(names) <= set(getattr(given, "index", ()))


def new_covariates(name: str, given: Covariates, fitted: Block) -> Array:
    """Covariates like the ``fitted`` ones, as (rows, p), or as (p,) for one row with no axis."""
    dtype = fitted.values.dtype
    if fitted.widths and _has_names(given, fitted.widths):
        table = cast("Mapping[str, ArrayLike]", given)  # which may have other columns too
        return _from_dict(name, {key: table[key] for key in fitted.widths if key in table}, fitted)
    if isinstance(given, Mapping) and given:
        return _from_dict(name, given, fitted)
    if not _is_list_of_columns(given):
        return _with_last_axis(name, as_numbers(name, given, dtype), len(fitted.values))
    assert isinstance(given, list | tuple)
    parts = {}
    for j, item in enumerate(given):
        values = as_numbers(f"{name}[{j}]", item, dtype)
        parts[str(j)] = values[..., None] if values.ndim < 2 else values
    joined = _joined(name, parts)
    if joined.shape[-1] != len(fitted.values):
        raise InputError(
            f"{name} has {joined.shape[-1]} columns, but the fit has {len(fitted.values)}. Arrays "
            "in a list are taken as columns."
        )
    return joined


def new_parts(
    fitted: Mapping[str, Block | Array], given: Mapping[str, Covariates | None]
) -> tuple[dict[str, Array], tuple[int, ...]]:
    """What a prediction needs to know of its rows, and the rows' shape, which is () or (rows,).

    Args:
        fitted: Each argument that the prediction needs, as the fit had it. That is a ``Block`` of
            covariates, or a column such as "offset". "x" is absent if the fit has no covariates.
        given: What the user gave for each argument, or None. Without "x" the rows are the fitted
            ones, and any other argument replaces their own.

    Returns:
        Each part with the rows along its last axis, which has length 1 if their shape is ().
    """
    given = {name: values for name, values in given.items() if values is not None}
    for name in given:
        if name not in fitted:
            raise InputError(f"The fit had no {name}, so a prediction cannot use one.")
    are_new = "x" in given or ("x" not in fitted and bool(given))

    parts, shapes = {}, {}
    for name, own in fitted.items():
        if are_new and name not in given:
            raise InputError(f"The fit had {name}, so the new rows need it too.")
        values = given.get(name)
        if isinstance(own, Block):
            parts[name] = own.values.T if values is None else new_covariates(name, values, own)
            shapes[name] = parts[name].shape[:-1]
        else:
            dtype = None if name == "strata" else own.dtype  # labels keep their own type
            parts[name] = own if values is None else as_numbers(name, values, dtype)
            shapes[name] = parts[name].shape
    shape = common_rows(shapes)
    rows = shape or (1,)
    for name, part in parts.items():
        has_columns = isinstance(fitted[name], Block)
        parts[name] = jnp.broadcast_to(part, (*rows, part.shape[-1]) if has_columns else rows).T
    return parts, shape


def times_by_row(
    name: str, times: ArrayLike, rows: tuple[int, ...], dtype: DTypeLike
) -> tuple[Array, tuple[int, ...]]:
    """Times as (m, 1) if the rows share them, or else as (m, rows); and the result's shape."""
    values = as_numbers(name, times, dtype)
    if values.ndim < 2:
        return values.reshape(-1, 1), (*rows, *values.shape)
    if values.ndim > 2:
        raise InputError(f"{name} must be a number, (m,) or (rows, m), not {values.shape}.")
    rows = common_rows({"x": rows, name: values.shape[:1]})
    return values.T, (*rows, values.shape[1])
