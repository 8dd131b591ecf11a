"""Covariates for a draw, which may be given as a matrix or as columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.arguments import Covariates, side_by_side
from jaxsurv.core.options import is_known
from jaxsurv.errors import InputError, one_of
from jaxsurv.populations.settings import is_list


def _numbers(what: str, values: Any) -> Array:
    try:
        return jnp.asarray(np.asarray(values) if is_known(values) else values, float)
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must hold numbers, in rows of one length. Code a category as columns of 0 "
            "and 1."
        ) from None


def _side_by_side(columns: Mapping[Any, Any]) -> Array:
    """The columns as a matrix. One of them may itself be a block of several."""
    blocks = {name: _numbers(f"The column {name!r} of x", own) for name, own in columns.items()}
    subjects = max((len(own) for own in blocks.values() if own.ndim), default=0)
    return jnp.asarray(side_by_side(blocks, subjects))


def _in_order(beta: Any, names: list[Any]) -> Any:
    """Effects that are given by name, as a list. Competing risks have one such dict each."""
    if hasattr(beta, "keys"):
        for name in beta.keys():  # noqa: SIM118
            one_of("covariate in beta", name, names)
        return [beta.get(name, 0.0) for name in names]
    if isinstance(beta, list | tuple):
        return [_in_order(part, names) for part in beta]
    return beta


def _is_list_of_columns(x: Sequence[Any], beta: Any, n: int | None) -> bool:
    """A list holds rows if it can: if it has n items, or each has a value for each effect."""
    if not x or not is_list(x[0]):
        return False
    if n is not None:
        return len(x) != n
    return len(x[0]) != (len(beta) if is_list(beta) else 1)


def as_rows(x: Covariates | None, beta: Any, n: int | None = None) -> tuple[Any, Any]:
    """``x`` as an array with a row for each subject, and ``beta`` in the order of its columns.

    Args:
        x: An array, a list of rows, a list or a dict of columns, or a table.
        beta: The effects. If the columns have names, it may be a dict; one that is left out is 0.
        n: The number of subjects, if that is known.
    """
    if isinstance(x, Mapping) or hasattr(x, "columns"):
        table: Any = x
        names = list(getattr(table, "columns", table))
        return _side_by_side({name: table[name] for name in names}), _in_order(beta, names)
    if isinstance(beta, Mapping):
        raise InputError("beta can be a dict only if x is a dict of columns, or a table.")
    if isinstance(x, list | tuple):
        if _is_list_of_columns(x, beta, n):
            return _side_by_side(dict(enumerate(x))), beta
        return _numbers("x", x), beta
    return x, beta
