"""What a trial may return, and how a unit's outputs become the arrays that are kept.

A unit holds ``column/NAME`` for each scalar output and ``curve/NAME/PART`` for each curve.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.errors import InputError
from jaxsurv.simulation.failures import reasons_of, succeeded

GROUPS = 32  # replicates are grouped by index for the jackknife of a curve's squared bias
_MOST_ENTRIES = 256


class Curve(NamedTuple):
    """A curve-valued output of a trial, which is reduced as the study runs.

    ``times`` and ``truth`` must be the same in every replicate of a cell. The column of the same
    name holds each replicate's integrated squared error, by the trapezoid rule.
    """

    times: Any
    estimate: Any
    truth: Any


def _is_fit(value: Any) -> bool:
    return isinstance(value, tuple) and hasattr(value, "params") and hasattr(value, "converged")


def _method_of(fit: Any) -> dict[str, Array]:
    """A whole fit as a method's outputs. With one parameter they are numbers, and else arrays.

    Its ``se`` is the sandwich's, which is right even if the fit had clusters or sampling weights.
    """
    outputs = {"estimate": fit.params}
    if hasattr(fit, "se_model"):
        outputs |= {"se": fit.se_sandwich, "se_model": fit.se_model}
    if fit.params.shape == (1,):
        outputs = {name: values[0] for name, values in outputs.items()}
    return outputs | {"converged": fit.converged}


def _flatten(name: str, value: Any, own: dict[str, Array], common: dict[str, Array]) -> None:
    if isinstance(value, Curve):
        times, estimate, truth = (jnp.asarray(part, float) for part in value)
        if not (times.ndim == 1 and times.shape == estimate.shape == truth.shape):
            raise InputError(f"The curve {name!r} needs times, estimate and truth of one length.")
        own[f"column/{name}"] = jnp.trapezoid((estimate - truth) ** 2, times)
        own[f"curve/{name}"] = estimate - truth
        common.update({f"curve/{name}/times": times, f"curve/{name}/truth": truth})
    elif isinstance(value, tuple) and (hasattr(value, "p_value") or hasattr(value, "failures")):
        parts = [k for k in ("estimate", "se", "p_value", "failures") if hasattr(value, k)]
        _flatten(name, {part: getattr(value, part) for part in parts}, own, common)
    elif _is_fit(value):
        _flatten(name, _method_of(value), own, common)
    elif isinstance(value, Mapping):
        for key, item in value.items():
            _flatten(f"{name}.{key}" if name else str(key), item, own, common)
    else:
        try:
            array = jnp.asarray(value)
        except (TypeError, ValueError) as error:
            raise InputError(f"The trial's output {name!r} is not a number or an array.") from error
        if array.size > _MOST_ENTRIES:
            raise InputError(
                f"The trial's output {name!r} has {array.size} entries, each a column. "
                f"Return at most {_MOST_ENTRIES}, or wrap it in js.Curve."
            )
        if name == "converged" and array.ndim:
            raise InputError("The trial's output 'converged' must be a single true or false.")
        own[f"column/{name}"] = array


def split_outputs(outputs: Any) -> tuple[dict[str, Array], dict[str, Array]]:
    """A trial's return value as arrays of each replicate, and arrays common to the cell."""
    if _is_fit(outputs):
        outputs = _method_of(outputs)
    if not isinstance(outputs, Mapping) or not outputs:
        raise InputError('The trial must return a dict, such as {"estimate": ..., "se": ...}.')
    own: dict[str, Array] = {}
    common: dict[str, Array] = {}
    _flatten("", outputs, own, common)
    return own, common


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """An array's entries are the columns name[0], name[1], ..."""
    return [f"{name}[{','.join(map(str, i))}]" if shape else name for i in np.ndindex(shape)]


def _entries(own: Mapping[str, np.ndarray], kind: str) -> dict[str, np.ndarray]:
    """The outputs called ``kind/NAME``, with each entry of an array as a column."""
    found: dict[str, np.ndarray] = {}
    for name, values in own.items():
        if name.startswith(kind):
            names = entry_names(name.removeprefix(kind), values.shape[1:])
            found.update(zip(names, values.reshape(len(values), -1).T.copy(), strict=True))
    return found


def reduce_unit(own: dict[str, np.ndarray], start: int, causes: Any) -> dict[str, np.ndarray]:
    """Keep every scalar; keep only sums of the curves, over the replicates that did not fail."""
    columns, unknown = _entries(own, "column/"), _entries(own, "unknown/")
    for name, mask in unknown.items():
        if mask.any():
            columns[name] = np.where(mask, np.nan, columns[name])
    unit = {f"column/{name}": values for name, values in columns.items()}
    unit |= reasons_of(columns, unknown, causes, own)
    for name, values in own.items():
        if not name.startswith("curve/"):
            continue
        output = name.removeprefix("curve/")
        squared, good = columns[output], succeeded(columns, [output])
        groups = [slice((g - start) % GROUPS, None, GROUPS) for g in range(GROUPS)]
        errors = (values if good.all() else np.where(good[:, None], values, 0.0)).astype(float)
        unit[f"{name}/count"] = np.array([np.count_nonzero(good[group]) for group in groups])
        unit[f"{name}/sum"] = np.array([errors[group].sum(axis=0) for group in groups])
        unit[f"{name}/ise"] = np.array([squared[g][good[g]].sum(dtype=float) for g in groups])
        unit[f"{name}/squares"] = np.einsum("ij,ij->j", errors, errors)
    return unit


def columns_of(unit: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The scalar outputs of a unit, by their own names."""
    return {k.removeprefix("column/"): v for k, v in unit.items() if k.startswith("column/")}
