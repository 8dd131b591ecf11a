"""Fit a user's model to arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxsurv.core.arguments import Covariates, Values, side_by_side
from jaxsurv.core.estimate import Estimate, with_defaults
from jaxsurv.core.estimator import Estimator, estimate
from jaxsurv.core.models.model import Model, require_model
from jaxsurv.core.models.problem import name_parameters, set_up
from jaxsurv.core.models.row_function import Argument, RowFunction
from jaxsurv.errors import InputError, one_of

T = TypeVar("T")


def model_estimator(model: Model, arguments: Sequence[Argument]) -> Estimator:
    """The estimator of a model whose function is given those arguments."""
    return Estimator("solve", name_parameters, set_up).using(row=RowFunction.of(model, arguments))


def match_columns(
    model: Model, by_position: Sequence[T], by_name: Mapping[str, T], options: dict[str, object]
) -> dict[str, T]:
    """The column for each argument of the model's function that has been given one, in its order.

    ``options`` are the caller's own keywords, such as ``start`` and ``counts``. One that the
    function needs as a column, and has not got by position, is that column, and is set to None.
    """
    arguments = model._arguments()
    if len(by_position) > len(arguments):
        raise InputError(f"{model._call()} takes {len(arguments)} columns, not {len(by_position)}.")
    columns = dict(zip(arguments, by_position, strict=False))
    for name, column in by_name.items():
        one_of(f"argument of {model._call()}", name, [*arguments, *options])
        if name in columns:
            raise InputError(f"The column {name} is given twice: by position, and by name.")
        columns[name] = column
    for name, value in options.items():
        is_column = value is not None and not isinstance(value, Mapping)  # which holds parameters
        if is_column and name in arguments and name not in columns:
            columns[name], options[name] = value, None  # type: ignore[assignment]
    return {name: columns[name] for name in arguments if name in columns}


def require_every_column(model: Model, columns: Mapping[str, object]) -> None:
    """Raise unless each argument of the model's function has a column or a default."""
    for name, is_needed in model._arguments().items():
        if is_needed and name not in columns:
            raise InputError(f"{model._call()} needs a column for {name}.")
    if not columns:
        raise InputError(f"{model._call()} needs at least one column.")


def _as_array(name: str, column: Covariates) -> Array:
    """A list of arrays, or a dict of them, stands for those columns side by side."""
    parts = list(column.values()) if isinstance(column, Mapping) else column
    if (
        isinstance(parts, list | tuple)
        and parts
        and np.ndim(parts[0])
        and hasattr(parts[0], "shape")
    ):
        by_place = {f"{name} {place}": part for place, part in enumerate(parts)}
        return jnp.asarray(side_by_side(by_place, parts[0].shape[0]))
    try:
        return jnp.asarray(column)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, not {column!r:.60}.") from None


def _arrays(columns: Mapping[str, Covariates]) -> dict[str, Array]:
    """The columns with the rows on their first axis. A single number stands for every row."""
    arrays = {name: _as_array(name, column) for name, column in columns.items()}
    lengths = {name: array.shape[0] for name, array in arrays.items() if array.ndim}
    if len(set(lengths.values())) != 1 or 0 in lengths.values():
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(f"The columns' first axes must have one length, but they are {shapes}.")
    n = next(iter(lengths.values()))
    return {name: a if a.ndim else jnp.broadcast_to(a, (n,)) for name, a in arrays.items()}


def flat_values(
    model: Model, values: Values | ArrayLike | None, argument: str, dtype: DTypeLike
) -> Array | None:
    """``fixed`` or ``start`` as one number for each parameter, with NaN where none is given."""
    if values is None:
        return None
    names = model.names
    if isinstance(values, Mapping):
        elements = model._layout().by_element(values, argument)
        model._require_in_range(elements, argument)
        return jnp.array([elements.get(name, np.nan) for name in names], dtype)
    flat = jnp.asarray(values, dtype)
    if flat.size != len(names):
        raise InputError(
            f"{argument} must be a dict, or have {len(names)} values, not {flat.size}."
        )
    return flat.reshape(len(names))


def solve(
    model: Model,
    /,
    *columns: Covariates,
    weights: ArrayLike | None = None,
    counts: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    fixed: Values | ArrayLike | None = None,
    start: Values | ArrayLike | None = None,
    **named_columns: Covariates,
) -> Estimate:
    """Fit a ``js.Model``. Composes with ``jit``, ``vmap`` and ``grad``.

    Args:
        model: The log-likelihood or the equations of one row.
        columns: An array (n, ...) for each argument of its function after the parameters, in
            order. A list or a dict of arrays stands for those columns side by side, and a single
            number for that value in every row. The floats' dtype sets the precision.
        weights: (n,) case weights. The model covariance counts whole ones as repeated rows. The
            sandwich takes each row as one subject.
        counts: (n,) numbers of identical subjects that each row stands for, in both covariances.
        cluster: (n,) integer labels from 0 to n - 1. The sandwich lets a cluster's rows be
            dependent.
        fixed: Parameters to hold: a dict by name, such as "beta" or "beta[0]", or one value for
            each, with NaN if it is free. Holding one drops the equation that is in its place.
        start: Starting values in place of the model's, given in the same way.
        named_columns: Columns by the names of the function's arguments. If one of those is called
            ``start``, ``counts`` or the like, that keyword gives its column.

    Returns:
        An ``Estimate``, whose ``params`` are flat and in the order of ``model.names``. Equations
        have no ``loglik``, and their ``cov_model`` is the sandwich too. If the fit failed, the
        numbers are NaN and ``status`` says why.

    >>> import jaxsurv as js
    >>> def row(params, y, x):
    ...     return [x - params["mean"], y - params["ratio"] * params["mean"]]
    >>> ratio = js.Model(equations=row, start={"mean": 1.0, "ratio": 1.0})
    >>> fit = solve(ratio, jnp.array([2.0, 5, 8]), jnp.array([1.0, 2, 3]))
    >>> round(float(ratio.unpack(fit.params)["ratio"]), 3)
    2.5
    """
    options: dict[str, object] = {
        "weights": weights,
        "counts": counts,
        "cluster": cluster,
        "fixed": fixed,
        "start": start,
    }
    given = match_columns(require_model(model), columns, named_columns, options)
    require_every_column(model, given)
    arrays = _arrays(given)
    n = next(iter(arrays.values())).shape[0]
    floats = [array for array in arrays.values() if jnp.issubdtype(array.dtype, jnp.floating)]
    dtype = jnp.result_type(jnp.float32, *floats) if floats else jnp.result_type(float)

    arguments = [
        Argument(name, array.shape[1:], "f" if array.dtype.kind == "V" else array.dtype.kind)
        for name, array in arrays.items()  # NumPy's letter for a bfloat16 is V
    ]
    checked = {argument.key: jnp.moveaxis(arrays[argument.name], 0, -1) for argument in arguments}
    for name in ("weights", "counts", "cluster"):
        if options[name] is not None:
            values = _as_array(name, options[name])  # type: ignore[arg-type]
            if values.shape != (n,) and (values.shape != () or name == "cluster"):
                raise InputError(f"{name} must have shape ({n},), not {values.shape}.")
            checked[name] = (
                values if name == "cluster" else jnp.broadcast_to(values.astype(dtype), (n,))
            )
    if "cluster" in checked and checked["cluster"].dtype.kind not in "iu":
        raise InputError(f"cluster must hold integers, not {checked['cluster'].dtype}.")

    first = flat_values(model, model.start, "start", dtype)
    assert first is not None
    chosen = flat_values(model, options["start"], "start", dtype)  # type: ignore[arg-type]
    if chosen is not None:
        first = jnp.where(jnp.isnan(chosen), first, chosen)
    held = flat_values(model, options["fixed"], "fixed", dtype)  # type: ignore[arg-type]
    fit = estimate(model_estimator(model, arguments), checked, held, first)
    positive, only_sandwich = model._positive_names(), model.loglik is None
    return with_defaults(fit, checked, model.names, positive=positive, only_sandwich=only_sandwich)
