"""Fit a user's model to many data sets at once."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import Executor

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxsurv.analysis.batches import Fits, Running, check_running
from jaxsurv.analysis.many_fits import batch_numbers, numbered_from_zero, reported_fits
from jaxsurv.analysis.solving import in_order
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.estimator import Columns, Estimator, estimate
from jaxsurv.core.leave_one_out import jackknife as core_jackknife
from jaxsurv.core.models.model import Model, require_model
from jaxsurv.core.models.row_function import Argument
from jaxsurv.core.models.solve import match_columns, model_estimator, require_every_column
from jaxsurv.core.options import checked_values
from jaxsurv.errors import InputError
from jaxsurv.runtime.mapping import map_replicates


def _solve_one(
    values: tuple[Array | None, Array], columns: Columns, estimator: Estimator, jackknife: bool
) -> dict[str, Array]:
    """What ``Fits`` holds of one data set. ``values`` are the fixed and the starting values."""
    fixed, first = values
    fit = estimate(estimator, columns, fixed, first)
    numbers = batch_numbers(fit)
    if jackknife:
        n = next(iter(columns.values())).shape[-1]
        masses = {name: columns[name] for name in ("weights", "counts") if name in columns}

        def refit(_: Array, **changed: Array) -> Estimate:
            return estimate(estimator, {**columns, **changed}, fixed, fit.params)

        ones = jnp.ones(n, first.dtype)  # only its length and its type are used
        refits = core_jackknife(refit, ones, cluster=columns.get("cluster"), **masses)
        numbers["cov_jackknife"] = refits.cov
    return numbers


def _batched(columns: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    """The columns as (replicates, n, ...). The first sets those two lengths."""
    arrays = {name: np.asarray(column) for name, column in columns.items()}
    leader = next(iter(arrays))
    if arrays[leader].ndim < 2 or arrays[leader].size == 0:
        raise InputError(f"{leader} must have shape (replicates, n), not {arrays[leader].shape}.")
    replicates, n = arrays[leader].shape[:2]
    for name, array in arrays.items():
        if array.dtype.kind not in "biuf":
            raise InputError(f"{name} must be an array of numbers, not of {array.dtype}.")
        if array.shape[:2] != (replicates, n):
            if array.shape[:1] not in ((), (n,)):
                raise InputError(
                    f"The shape of {name} must begin with ({replicates}, {n}), or with {n} if all "
                    f"the data sets share it. It is {array.shape}."
                )
            arrays[name] = np.broadcast_to(array, (replicates, n, *array.shape[1:]))
    return arrays


def solve_many(
    model: Model,
    /,
    *columns: ArrayLike,
    weights: ArrayLike | None = None,
    counts: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    start: Mapping[str, ArrayLike] | None = None,
    jackknife: bool = False,
    precision: str = "float64",
    chunk_size: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **named_columns: ArrayLike,
) -> Fits:
    """Fit a ``js.Model`` to each of R data sets of n rows.

    Args:
        model: The log-likelihood or the equations of one row.
        columns: An array (R, n, ...) for each argument of its function after the parameters, in
            order. Any but the first may lack the first axis, and is then shared by all the sets.
        weights: (R, n) case weights. With fractional ones, use the sandwich.
        counts: (R, n) numbers of identical subjects that each row stands for.
        cluster: (R, n) labels. The sandwich lets the rows with one label be dependent.
        fixed: Parameters to hold, by name, such as ``{"shape": 1}`` or ``{"beta[0]": 0}``.
        start: Starting values in place of the model's, given in the same way.
        jackknife: True adds the covariance from refits without each row in turn, or without each
            cluster if there are any.
        precision: "float64" or "float32".
        chunk_size: How many replicates are run together. The default suits the machine.
        executor: A pool of threads to run on. The default has one for each core.
        progress: Whether to show a bar. By default there is one in a terminal or a notebook.
        named_columns: Columns by the names of the function's arguments. If one of those is called
            ``start``, ``counts`` or the like, that keyword gives its column.

    Returns:
        Arrays with a row for each data set: ``params``, in the order of ``names``; ``cov_model``
        and ``cov_sandwich``, with their ``se_`` forms; ``loglik``; and ``converged``. For equations
        both covariances are the sandwich, and ``loglik`` is NaN. A fit that fails is NaN, and is
        counted in ``failures``. There is one warning for all of them.

    >>> import jaxsurv as js
    >>> mean = js.Model(equations=lambda params, y: y - params["mean"], start={"mean": 0.0})
    >>> js.solve_many(mean, [[1, 2, 6], [2, 2, 8]]).params.ravel().round(9)
    array([3., 4.])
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
    running = Running(
        precision=precision, chunk_size=chunk_size, executor=executor, progress=progress
    )
    check_running(running)
    if not isinstance(jackknife, bool | np.bool_):
        raise InputError(
            "jackknife must be True or False. Give the groups to leave out as cluster=."
        )

    arrays = _batched(given)
    arguments = [
        Argument(name, array.shape[2:], array.dtype.kind) for name, array in arrays.items()
    ]
    rows = {argument.key: np.moveaxis(arrays[argument.name], 1, -1) for argument in arguments}
    replicates, n = next(iter(arrays.values())).shape[:2]
    options["cluster"] = numbered_from_zero(options["cluster"], "cluster")  # type: ignore[arg-type]
    for name in ("weights", "counts", "cluster"):
        if options[name] is not None:
            array = np.asarray(options[name])
            if array.shape not in ((replicates, n), (n,)) or array.dtype.kind not in "biuf":
                raise InputError(f"{name} must be numbers of shape {(replicates, n)} or {(n,)}.")
            rows[name] = np.broadcast_to(array, (replicates, n))

    def replicates_between(first: int, stop: int) -> dict[str, np.ndarray]:
        part = {name: values[first:stop] for name, values in rows.items()}
        for name, values in part.items():
            if name == "cluster":
                part[name] = values.astype(np.int32)
            elif values.dtype.kind == "f" or name in ("weights", "counts"):
                part[name] = values.astype(precision, copy=False)
        return part

    def by_element(argument: str, values: object) -> dict[str, float]:
        elements = model._layout().by_element({} if values is None else values, argument)  # type: ignore[arg-type]
        return checked_values(elements, list(model.names), model._positive_names(), argument)  # type: ignore[arg-type]

    first = by_element("start", model.start) | by_element("start", options["start"])
    values = (
        in_order(by_element("fixed", options["fixed"]), model.names),
        in_order(first, model.names),
    )
    static = {"estimator": model_estimator(model, arguments), "jackknife": bool(jackknife)}
    elements = max(array[0].size for array in rows.values())
    numbers = map_replicates(
        _solve_one, static, values, replicates_between, replicates, elements, **running
    )
    return reported_fits(numbers, model.names)
