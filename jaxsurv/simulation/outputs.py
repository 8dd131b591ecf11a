"""What a trial may return, and how its outputs become the arrays of a unit.

A unit is a flat dict of arrays, which a checkpoint stores as it is:

    column/NAME            a scalar output, for each replicate
    curve/NAME/times       a curve's times, and
    curve/NAME/truth       its true values there
    curve/NAME/count       in each of the GROUPS: the replicates that did not fail,
    curve/NAME/sum         the sum of their errors at each time, and
    curve/NAME/ise         the sum of their integrated squared errors
    curve/NAME/squares     the sum of the squared errors at each time
    why/NAME, reasons      why replicates failed, as ``failures.py`` describes
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple, Protocol, TypeAlias, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.influence_function import Influence
from jaxsurv.errors import InputError
from jaxsurv.simulation.failures import Causes, Columns, reasons_of, succeeded

Arrays: TypeAlias = dict[str, np.ndarray]
# What one replicate returns: its own arrays, and those that are common to its cell.
Outputs: TypeAlias = tuple[dict[str, Array], dict[str, Array]]
OutputTypes: TypeAlias = tuple[dict[str, jax.ShapeDtypeStruct], dict[str, jax.ShapeDtypeStruct]]

COLUMN = "column/"
CURVE = "curve/"
UNKNOWN = "unknown/"  # starts the name of a mask: where an output rests on a comparison with NaN

GROUPS = 32  # replicates are grouped by index for the jackknife of a curve's squared bias
_MOST_ENTRIES = 256  # in an array, each of which becomes a column
# The fields that are kept of a test or of a resampling, where it has them.
_FIELDS_OF_A_TEST = ("estimate", "se", "p_value", "failures")


class Curve(NamedTuple):
    """A curve-valued output of a trial, which is reduced as the study runs.

    ``Results.mise`` and ``Results.curves`` summarise it. The column of the same name holds each
    replicate's integrated squared error, by the trapezoid rule.

    Args:
        times: The m increasing times at which the curve is estimated. They must be the same in
            every replicate of a cell.
        estimate: This replicate's m estimates.
        truth: The m true values, which must also be the same in every replicate of a cell.
    """

    times: ArrayLike
    estimate: ArrayLike
    truth: ArrayLike


class _Fit(Protocol):
    """The result of a regression in ``core``."""

    params: Array
    converged: Array
    se: Array  # not every fit has these three
    se_model: Array
    se_sandwich: Array


def _is_fit(value: object) -> TypeGuard[_Fit]:
    return isinstance(value, tuple) and hasattr(value, "params") and hasattr(value, "converged")


def _is_test(value: object) -> bool:
    """Whether it is the result of a test, a score, a bootstrap or a jackknife in ``core``."""
    signs = ("p_value", "interval", "failures")
    return isinstance(value, tuple) and any(hasattr(value, name) for name in signs)


def _method_of(fit: _Fit) -> dict[str, Array]:
    """A whole fit as a method's outputs. With one parameter they are numbers, and else arrays.

    Its ``se`` is the sandwich's, which is right even if the fit had clusters or sampling weights.
    A fit with a frailty has no sandwich, and gives its usual error.
    """
    outputs = {"estimate": fit.params}
    if hasattr(fit, "se_model"):
        se = fit.se if getattr(fit, "_lacks_sandwich", False) else fit.se_sandwich
        outputs |= {"se": se, "se_model": fit.se_model}
    if fit.params.shape == (1,):
        outputs = {name: values[0] for name, values in outputs.items()}
    return outputs | {"converged": fit.converged}


def _checked_array(name: str, value: object) -> Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"The trial's output {name!r} is not a number or an array.") from error
    if array.size > _MOST_ENTRIES:
        raise InputError(
            f"The trial's output {name!r} has {array.size} entries, each a column. "
            f"Return at most {_MOST_ENTRIES}, or wrap it in js.Curve."
        )
    if name == "converged" and array.ndim > 0:
        raise InputError("The trial's output 'converged' must be a single true or false.")
    return array


def _add_curve(name: str, curve: Curve, own: dict[str, Array], common: dict[str, Array]) -> None:
    times, estimate, truth = (jnp.asarray(field, float) for field in curve)
    if not (times.ndim == 1 and times.shape == estimate.shape == truth.shape):
        raise InputError(f"The curve {name!r} needs times, estimate and truth of one length.")
    own[COLUMN + name] = jnp.trapezoid((estimate - truth) ** 2, times)
    own[CURVE + name] = estimate - truth
    common[f"{CURVE}{name}/times"] = times
    common[f"{CURVE}{name}/truth"] = truth


def _add_output(name: str, value: object, own: dict[str, Array], common: dict[str, Array]) -> None:
    """Add an output's arrays to the two dicts. Those within a dict are named "outer.inner"."""
    if isinstance(value, Curve):
        _add_curve(name, value, own, common)
    elif _is_fit(value):  # first, since a fit has a p-value too
        _add_output(name, _method_of(value), own, common)
    elif _is_test(value):
        fields = {key: getattr(value, key) for key in _FIELDS_OF_A_TEST if hasattr(value, key)}
        if isinstance(value, Influence) and value.estimate.shape == (1,):  # as for a whole fit
            fields = {key: values[0] for key, values in fields.items()}
        _add_output(name, fields, own, common)
    elif isinstance(value, Mapping):
        for key, item in value.items():
            _add_output(f"{name}.{key}" if name else str(key), item, own, common)
    else:
        own[COLUMN + name] = _checked_array(name, value)


def split_outputs(returned: object) -> Outputs:
    """What a trial returned, as the replicate's own arrays and those common to its cell."""
    if _is_fit(returned):
        returned = _method_of(returned)
    if not isinstance(returned, Mapping) or not returned:
        raise InputError('The trial must return a dict, such as {"estimate": ..., "se": ...}.')
    own: dict[str, Array] = {}
    common: dict[str, Array] = {}
    _add_output("", returned, own, common)
    return own, common


def _entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """The columns of an output: its name for a number, and name[0], name[1], ... for an array."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]


def column_names(own: Mapping[str, Array]) -> list[str]:
    """The names of the columns that one replicate's arrays will fill."""
    return [
        entry
        for key, value in own.items()
        if key.startswith(COLUMN)
        for entry in _entry_names(key.removeprefix(COLUMN), value.shape)
    ]


def _entries(own: Mapping[str, np.ndarray], prefix: str) -> Arrays:
    """The outputs with that prefix, of shape (replicates, ...), as a column for each entry."""
    columns: Arrays = {}
    for key, values in own.items():
        if key.startswith(prefix):
            names = _entry_names(key.removeprefix(prefix), values.shape[1:])
            by_entry = values.reshape(len(values), -1).T.copy()  # so that each is contiguous
            columns.update(zip(names, by_entry, strict=True))
    return columns


def _curve_sums(name: str, errors: np.ndarray, columns: Columns, start: int) -> Arrays:
    """What a unit keeps of a curve's errors, which have the shape (replicates, times)."""
    good = succeeded(columns, [name])
    if not good.all():
        errors = np.where(good[:, None], errors, 0.0)
    errors = errors.astype(float)
    # A replicate's group follows from its index in the cell, however the cell is cut into units.
    groups = [slice((group - start) % GROUPS, None, GROUPS) for group in range(GROUPS)]
    sums = {
        "count": np.array([np.count_nonzero(good[group]) for group in groups]),
        "sum": np.array([errors[group].sum(axis=0) for group in groups]),
        "ise": np.array([columns[name][group][good[group]].sum(dtype=float) for group in groups]),
        "squares": np.einsum("ij,ij->j", errors, errors),
    }
    return {f"{CURVE}{name}/{key}": values for key, values in sums.items()}


def reduce_unit(own: Arrays, start: int, causes: Causes) -> Arrays:
    """A unit, which keeps every scalar, but only sums of the curves.

    Args:
        own: The diagnosed trial's outputs, with a first axis over the unit's replicates.
        start: The index of the first of those in its cell.
        causes: The failures that each output may suffer from.
    """
    columns = _entries(own, COLUMN)
    unknown = _entries(own, UNKNOWN)
    for name, mask in unknown.items():
        if mask.any():  # otherwise a boolean column stays boolean
            columns[name] = np.where(mask, np.nan, columns[name])
    unit = {COLUMN + name: values for name, values in columns.items()}
    unit |= reasons_of(columns, unknown, causes, codes=own)
    for key, errors in own.items():
        if key.startswith(CURVE):
            unit |= _curve_sums(key.removeprefix(CURVE), errors, columns, start)
    return unit


def columns_of(unit: Mapping[str, np.ndarray]) -> Arrays:
    """The scalar outputs of a unit, by their own names."""
    return {
        key.removeprefix(COLUMN): values for key, values in unit.items() if key.startswith(COLUMN)
    }
