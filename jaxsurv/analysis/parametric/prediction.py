"""Tidy tables of a parametric fit's predictions."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsurv.core.numerics.scaling import Units
from jaxsurv.core.parametric.family import Family
from jaxsurv.core.parametric.likelihood import constrain, scalars
from jaxsurv.core.parametric.prediction import draw, predict
from jaxsurv.core.parametric.units import working_design, working_order
from jaxsurv.errors import InputError
from jaxsurv.formulas.model_frame import offset_of
from jaxsurv.formulas.options import normal_quantile
from jaxsurv.runtime.compiling import run
from jaxsurv.runtime.executing import require_memory
from jaxsurv.runtime.padding import pad_rows, padded_size

if TYPE_CHECKING:
    from jaxsurv.analysis.parametric.fit import ParametricFit

# Nodes of the exp-sinh rule for the mean, which is the integral of t(H) exp(-H) over H.
_S = np.arange(-4, 2, 1 / 32)
_HAZARDS = np.exp(np.pi / 2 * np.sinh(_S))
_WEIGHTS = np.pi / 64 * np.cosh(_S) * _HAZARDS * np.exp(-_HAZARDS)


def units_of(numbers: dict[str, Any]) -> Units:
    """A fit's working scale."""
    return Units(*(numbers[name] for name in Units._fields))


def on_log_scale(
    fit: "ParametricFit", kind: str, at: np.ndarray, x: np.ndarray, offset: Any, cov: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """``core.prediction.predict`` for any number of pairs."""
    fit._require_estimates("predictions")
    numbers = fit._numbers
    matrix = numbers[f"working_cov_{fit._cov_kind(cov)}"]
    pairs = pad_rows((at, x, offset), padded_size(len(at)))
    static = {"family": fit.family, "kind": kind, "intercept": fit._design.intercept}
    value, se = run(predict, numbers["working_params"], matrix, units_of(numbers), *pairs, **static)
    return value[: len(at)], se[: len(at)]


def table(
    fit: "ParametricFit", kind: str, at: np.ndarray, newdata: Any, level: float, cov: str | None
) -> pd.DataFrame:
    """One line for each row of ``newdata`` and each of ``at``."""
    z = normal_quantile(level)
    x, new = fit._design.new_rows(fit._frame, newdata)
    size = 8.0 * len(new) * len(at) * (16 + 4 * len(x))
    require_memory(size, "These predictions", "Ask for fewer rows or times at once.")
    row, at = np.repeat(np.arange(len(new)), len(at)), np.tile(at, len(new))
    offset = offset_of(fit._frame.formula, new)
    value, se = on_log_scale(fit, kind, at, x[:, row], None if offset is None else offset[row], cov)
    ends = np.array([value, value - z * se, value + z * se])
    with np.errstate(over="ignore"):
        if kind == "survival":
            ends = np.exp(-np.exp(ends[[0, 2, 1]]))
        elif kind == "hazard" or fit.family.support != "real":
            ends = np.exp(ends)
    columns = dict(zip(("estimate", "lower", "upper"), ends, strict=True))
    return pd.DataFrame(
        {"row": row, "probability" if kind == "quantile" else "time": at, **columns}
    )


def _mean(theta: Any, units: Units, x: Any, offset: Any, family: Family, intercept: bool) -> Any:
    eta, *free = scalars(family, theta, working_design(x, units, intercept), offset)
    eta, own = jnp.broadcast_to(eta, x.shape[1:]), constrain(family, free)
    if family.mean is not None:
        return family.mean(eta, *own) * jnp.exp(units.log_time)

    def integral(eta: jax.Array) -> jax.Array:
        parts = _WEIGHTS * draw(family, jnp.asarray(_HAZARDS), eta, *own)
        return jnp.where(parts[-1] > 1e-10 * jnp.sum(jnp.abs(parts)), jnp.inf, jnp.sum(parts))

    return jax.lax.map(integral, eta, batch_size=256) * jnp.exp(units.log_time)


def means(fit: "ParametricFit", newdata: Any) -> pd.DataFrame:
    """E(T) for each row."""
    fit._require_estimates("predictions")
    x, new = fit._design.new_rows(fit._frame, newdata)
    rows = pad_rows((x, offset_of(fit._frame.formula, new)), padded_size(len(new)))
    working = fit._numbers["working_params"], units_of(fit._numbers)
    mean = run(_mean, *working, *rows, family=fit.family, intercept=fit._design.intercept)
    return pd.DataFrame({"row": range(len(new)), "estimate": mean[: len(new)]})


def _derived(params: Any, family: Family, intercept: bool) -> Any:
    def values(params: jax.Array) -> Any:
        assert family.derived is not None
        ordered = working_order(family, params)
        own = ordered[ordered.shape[0] - len(family.parameters) :]
        return family.derived(ordered[0] * intercept, *own)

    return values(params), jax.jacfwd(values)(params)


def derived(fit: "ParametricFit", cov: str | None) -> pd.DataFrame:
    """The family's derived parameters, with delta-method errors."""
    fit._require_estimates("derived parameters")
    if fit.family.derived is None:
        raise InputError(f"The {fit.family.name} family has no derived parameters.")
    static = {"family": fit.family, "intercept": fit._design.intercept}
    values, gradients = run(_derived, fit.params.to_numpy(), **static)
    matrix = fit.cov(cov).to_numpy()
    errors = {name: np.sqrt(g @ matrix @ g) for name, g in gradients.items()}
    return pd.DataFrame({"estimate": values, "se": errors}, dtype=float)
