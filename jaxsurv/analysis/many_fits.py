"""The batched form of any regression in ``js.core``."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TypeVar

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxsurv.analysis.batches import Fits, Rows, Running, run_batch, without_negative_times
from jaxsurv.analysis.failures import warn_of_failures
from jaxsurv.analysis.solving import in_order
from jaxsurv.core.arguments import default_names
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.estimator import Estimator
from jaxsurv.core.leave_one_out import jackknife as core_jackknife
from jaxsurv.core.options import checked_values
from jaxsurv.errors import ConvergenceWarning, warn
from jaxsurv.formulas.batch_arrays import batch_arrays, label_codes

F = TypeVar("F", bound=Callable[..., object])

_SHARED_ARGUMENTS = """weights: (R, n) case weights. With fractional ones, use the sandwich.
        offset: (R, n), added to the linear predictor.
        cluster: (R, n) labels. The sandwich lets the rows with one label be dependent.
        fixed: Parameters to hold, by name. The covariates are named x0, x1, ...
        jackknife: True adds the covariance from refits without each row in turn, or without each
            cluster if there are any. An array (R, n) of labels gives the groups to leave out.
        running: ``precision``, "float64" or "float32"; ``chunk_size``, the replicates that are run
            together; ``executor``, a thread pool; and ``progress``, whether to show a bar.

    Any array without the first axis is shared by all the data sets.

    Returns:
        Arrays with a row for each data set: ``params``, in the order of ``names``; ``cov_model``
        and ``cov_sandwich``, with their ``se_`` forms; ``loglik``; and ``converged``. A fit that
        fails is NaN, and is counted in ``failures``. There is one warning for all of them."""


def with_shared_arguments(function: F) -> F:
    """Complete a batched function's docstring with the arguments that they all have."""
    if function.__doc__ is not None:  # python -OO strips them
        text = _SHARED_ARGUMENTS
        if "\n    Args:" not in function.__doc__:  # from 3.13, Python takes the indent off
            text = text.replace("\n    ", "\n")
        function.__doc__ = function.__doc__.replace("{shared}", text)
    return function


def batch_numbers(fit: Estimate) -> dict[str, Array]:
    """The arrays that ``Fits`` keeps of one fit."""
    names = "status", "params", "cov_model", "cov_sandwich", "loglik"
    return {name: getattr(fit, name) for name in names}


def _fit_one(
    traced: Mapping[str, Array],
    row: Rows,
    function: Callable[..., Estimate],
    outcome: str,
    options: tuple[tuple[str, Hashable], ...],
    from_zero: bool,
    by_label: bool,
) -> dict[str, Array]:
    """What ``Fits`` holds of one data set. ``row`` has "jackknife" labels if that is wanted."""
    if from_zero:
        row = without_negative_times(row)
    arguments: Rows = {**traced, **dict(options)}
    for name, values in row.items():
        if ":" in name:  # such as "varying:sigma", an entry of an argument that is a dict
            argument, key = name.split(":", 1)
            arguments.setdefault(argument, {})[key] = values
        else:
            arguments[name] = values
    first, labels = arguments.pop(outcome), arguments.pop("jackknife", None)
    fit = function(first, **arguments)
    numbers = batch_numbers(fit)
    if labels is not None:
        arguments["cluster"] = labels if by_label else None
        numbers["cov_jackknife"] = core_jackknife(function, first, **arguments).cov
    return numbers


def numbered_from_zero(labels: ArrayLike | None, name: str) -> np.ndarray | None:
    """Labels of any kind as 0, 1, ... within each data set, as the core needs its clusters."""
    if labels is None:
        return None
    return np.apply_along_axis(label_codes, -1, np.atleast_1d(labels), name)  # type: ignore[arg-type]


def fit_each(
    function: Callable[..., Estimate],
    estimator: Estimator,
    columns: Mapping[str, ArrayLike | None],
    *,
    options: Mapping[str, Hashable],
    fixed: Mapping[str, float] | None,
    jackknife: bool | ArrayLike,
    running: Running,
    traced: Mapping[str, float] | None = None,
    from_zero: bool = False,
    positive: Sequence[str] = (),
) -> Fits:
    """Run a regression of ``js.core`` on each of many data sets.

    Args:
        function: The regression.
        estimator: Its record, which names the parameters.
        columns: Its array arguments as the user gave them, the outcome first. "varying:sigma"
            stands for the covariates that it takes as ``varying={"sigma": ...}``.
        options: Its arguments that are compiled in.
        fixed, jackknife, running: As the user gave them.
        traced: Its other numbers, a change in which compiles nothing.
        from_zero: Whether a negative time is to fail its replicate.
        positive: The parameters that can only be fixed above 0.
    """
    plain = {name: values for name, values in columns.items() if ":" not in name}
    outcome = next(iter(plain))
    plain["strata"] = label_codes(plain.get("strata"))
    plain["cluster"] = numbered_from_zero(plain.get("cluster"), "cluster")
    is_flag = isinstance(jackknife, bool | np.bool_)
    if not is_flag:
        plain["jackknife"] = numbered_from_zero(jackknife, "jackknife")
    rows = batch_arrays(**plain)
    by_label = not is_flag or "cluster" in rows
    if is_flag and jackknife:
        each_row = np.broadcast_to(np.arange(rows[outcome].shape[1]), rows[outcome].shape)
        rows["jackknife"] = rows.get("cluster", each_row)

    covariates = default_names(rows["x"].shape[2] if "x" in rows else 0)
    for name, values in columns.items():
        if ":" in name and values is not None:
            rows[name] = batch_arrays(**{outcome: rows[outcome]}, x=values)["x"]
            parameter = name.partition(":")[2]
            covariates += [f"{parameter}:{own}" for own in default_names(rows[name].shape[2])]
    names = estimator.names(covariates)
    held = in_order(checked_values(fixed, names, positive, "fixed"), names)

    static = {
        "function": function,
        "outcome": outcome,
        "options": tuple(options.items()),
        "from_zero": from_zero,
        "by_label": by_label and "jackknife" in rows,
    }
    numbers = run_batch(_fit_one, static, {**(traced or {}), "fixed": held}, rows, running)
    return reported_fits(numbers, names)


def reported_fits(numbers: Mapping[str, np.ndarray], names: Sequence[str]) -> Fits:
    """The result, after one warning for each kind of failure among the replicates."""
    fits = Fits(**numbers, names=tuple(names))
    if fits.cov_jackknife is not None:
        lost = np.sum(fits.converged & np.isnan(fits.cov_jackknife).any(axis=(1, 2)))
        if lost:
            message = f"The jackknife is NaN in {lost:,} replicates, in which a refit failed."
            warn(message, ConvergenceWarning)
    warn_of_failures(fits.status, "and are NaN")
    return fits
