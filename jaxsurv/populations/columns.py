"""Covariates for a draw, which may be given as a matrix or as columns, and their effects."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arguments import Covariates, side_by_side
from jaxsurv.core.numerics.linalg import matmul
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.options import is_known
from jaxsurv.errors import InputError, one_of
from jaxsurv.populations.settings import is_list

# The covariates' effects beta, in order or by name. Competing risks have a list of such, by cause.
Effects: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | Sequence["Effects"]


def as_numbers(what: str, values: object) -> Array:
    """An array of floats, or an error that says ``what`` could not be made into one."""
    try:
        return jnp.asarray(np.asarray(values) if is_known(values) else values, float)
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must hold numbers, in rows of one length. Code a category as columns of 0 "
            "and 1."
        ) from None


def _matrix_of(columns: Mapping[Any, object]) -> Array:
    """The columns side by side. One of them may itself be a block of several."""
    blocks = {
        name: as_numbers(f"The column {name!r} of x", column) for name, column in columns.items()
    }
    subjects = max((len(block) for block in blocks.values() if block.ndim), default=0)
    return jnp.asarray(side_by_side(blocks, subjects))


def in_order(beta: Effects, names: Sequence[Hashable]) -> Effects:
    """Effects that are given by name, as a list. Competing risks have one such dict each."""
    if hasattr(beta, "keys"):  # a dict, or a pandas Series
        by_name: dict[Hashable, ArrayLike] = dict(beta)  # type: ignore[arg-type]
        for name in by_name:
            one_of("covariate in beta", name, names)
        return [by_name.get(name, 0.0) for name in names]
    if isinstance(beta, list | tuple):
        return [in_order(item, names) for item in beta]
    return beta


def _is_list_of_columns(x: Sequence[object], beta: Effects | None, n: int | None) -> bool:
    """A list holds rows if it can: if it has n items, or each has a value for each effect."""
    if not x or not is_list(x[0]):
        return False
    if n is not None:
        return len(x) != n
    effects = len(beta) if is_list(beta) else 1
    return len(x[0]) != effects


def as_rows(
    x: Covariates | None, beta: Effects | None, n: int | None = None
) -> tuple[ArrayLike | None, Effects | None]:
    """``x`` as an array with a row for each subject, and ``beta`` in the order of its columns.

    Args:
        x: An array, a list of rows, a list or a dict of columns, or a table. None stays None.
        beta: The effects. If the columns have names, it may be a dict; one that is left out is 0.
        n: The number of subjects, if that is known.
    """
    if isinstance(x, Mapping) or hasattr(x, "columns"):
        table: Any = x  # a dict, or a table from any library that finds its columns by name
        names = list(getattr(table, "columns", table))
        rows = _matrix_of({name: table[name] for name in names})
        return rows, None if beta is None else in_order(beta, names)
    if isinstance(beta, Mapping):
        raise InputError("beta can be a dict only if x is a dict of columns, or a table.")
    if isinstance(x, list | tuple):
        if _is_list_of_columns(x, beta, n):
            return _matrix_of(dict(enumerate(x))), beta
        return as_numbers("x", x), beta
    return x, beta  # type: ignore[return-value]


def covariate_effect(x: Covariates | None, beta: Effects | None) -> Array | float:
    """x beta, of shape (rows,), or 0 if there are no covariates."""
    if x is None and beta is None:
        return 0.0
    if x is None or beta is None:
        raise InputError("Give both x and beta, or neither.")
    rows, beta = as_rows(x, beta)
    assert rows is not None
    matrix = as_float(rows)
    matrix = matrix.reshape(matrix.shape[0], -1)
    effects = jnp.atleast_1d(jnp.asarray(beta, matrix.dtype))
    if effects.shape != matrix.shape[1:]:
        raise InputError(f"x has {matrix.shape[1]} columns, but beta has shape {effects.shape}.")
    return matmul(matrix, effects)
