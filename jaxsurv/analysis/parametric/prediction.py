"""Tidy tables of a parametric fit's predictions."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.core.numerics.scaling import Units
from jaxsurv.core.options import normal_quantile
from jaxsurv.core.parametric.family import Family
from jaxsurv.core.parametric.likelihood import constrain, scalars
from jaxsurv.core.parametric.prediction import draw, predict
from jaxsurv.core.parametric.units import to_working, working_design, working_order
from jaxsurv.errors import InputError
from jaxsurv.memory import require_memory
from jaxsurv.runtime.compiling import run
from jaxsurv.runtime.padding import pad_rows, padded_size

# Nodes of the exp-sinh rule for the mean, which is the integral of t(H) exp(-H) over H.
_S = np.arange(-4, 2, 1 / 32)
_HAZARDS = np.exp(np.pi / 2 * np.sinh(_S))
_WEIGHTS = np.pi / 64 * np.cosh(_S) * _HAZARDS * np.exp(-_HAZARDS)


class Estimated(NamedTuple):
    """A family with its estimates, on the working scale."""

    family: Family
    intercept: bool
    theta: np.ndarray
    units: Units

    @property
    def static(self) -> dict[str, Any]:
        """The part that is compiled in."""
        return {"family": self.family, "intercept": self.intercept}


def _working(params: Array, units: Units, family: Family) -> Array:
    return jax.vmap(lambda row: to_working(family, row, units))(params)


def on_working_scale(model: Estimated, params: np.ndarray) -> np.ndarray:
    """Rows of estimates in the data's units, on the model's working scale."""
    return run(_working, params, model.units, family=model.family)  # type: ignore[no-any-return]


def on_log_scale(
    model: Estimated,
    kind: str,
    at: np.ndarray,
    x: np.ndarray,
    offset: np.ndarray | None,
    cov: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The core's ``predict`` for any number of pairs. ``cov`` is on the working scale."""
    cov = np.zeros((len(model.theta),) * 2) if cov is None else cov
    pairs = pad_rows((at, x, offset), padded_size(len(at)))
    value, se = run(predict, model.theta, cov, model.units, *pairs, kind=kind, **model.static)
    return value[: len(at)], se[: len(at)]


def table(
    model: Estimated,
    kind: str,
    at: np.ndarray,
    x: np.ndarray,
    offset: np.ndarray | None,
    cov: np.ndarray,
    level: float,
) -> pd.DataFrame:
    """One line for each column of ``x`` and each of ``at``."""
    z, rows = normal_quantile(level), x.shape[1]
    size = 8.0 * rows * len(at) * (16 + 4 * len(x))
    require_memory(size, "These predictions", "Ask for fewer rows or times at once.")
    row, at = np.repeat(np.arange(rows), len(at)), np.tile(at, rows)
    value, se = on_log_scale(
        model, kind, at, x[:, row], None if offset is None else offset[row], cov
    )
    ends = np.array([value, value - z * se, value + z * se])
    with np.errstate(over="ignore"):
        if kind == "survival":  # it falls as ln H rises, so the ends change places
            ends = np.exp(-np.exp(ends[[0, 2, 1]]))
        elif kind == "hazard" or model.family.support != "real":
            ends = np.exp(ends)
    columns = dict(zip(("estimate", "lower", "upper"), ends, strict=True))
    return pd.DataFrame(
        {"row": row, "probability" if kind == "quantile" else "time": at, **columns}
    )


def _with_power_tail(times: Array, log_before: Array, log_last: Array, end: float) -> Array:
    """The mean, if ln t goes on as a line in H from its values at ``end - 15`` and ``end``.

    That is a tail in which S falls as a power of t. Its mean is infinite from a slope of 1.
    """
    slope = (log_last - log_before) / 15
    # The line's own integral is known, so the rule is needed only for what departs from it.
    line = jnp.exp(log_last + slope * (_HAZARDS - end))
    departures = jnp.where(end > _HAZARDS, times - line, 0.0)
    mean = jnp.sum(_WEIGHTS * departures) + jnp.exp(log_last - slope * end) / (1 - slope)
    return jnp.where((slope > 1 - 1e-9) | (log_last == jnp.inf), jnp.inf, mean)


def _mean_by_quadrature(family: Family, eta_and_parameters: list[Array]) -> Array:
    """One row's E(T). It is NaN if the tail is neither light nor a steady power."""
    far_hazards = jnp.array([30.0, 45, 60])
    times = draw(family, jnp.append(_HAZARDS, far_hazards), *eta_and_parameters)
    times, (log_30, log_45, log_60) = times[:-3], jnp.log(times[-3:])
    terms = _WEIGHTS * times
    is_light = jnp.isfinite(terms[-1]) & (terms[-1] <= 1e-10 * jnp.sum(jnp.abs(terms)))
    nearer = _with_power_tail(times, log_30, log_45, 45)
    further = _with_power_tail(times, log_45, log_60, 60)
    is_steady = (nearer == further) | (jnp.abs(nearer / further - 1) < 1e-7)
    return jnp.where(is_light, jnp.sum(terms), jnp.where(is_steady, further, jnp.nan))


def _mean(
    theta: Array, units: Units, x: Array, offset: Array | None, family: Family, intercept: bool
) -> Array:
    eta, *unconstrained = scalars(family, theta, working_design(x, units, intercept), offset)
    by_row = [jnp.broadcast_to(a, x.shape[1:]) for a in (eta, *constrain(family, unconstrained))]
    if family.mean is not None:
        working_mean = family.mean(*by_row)
    else:
        working_mean = jax.lax.map(partial(_mean_by_quadrature, family), by_row, batch_size=256)
    return working_mean * jnp.exp(units.log_time)


def means(model: Estimated, x: np.ndarray, offset: np.ndarray | None) -> pd.DataFrame:
    """E(T) for each column of ``x``."""
    rows = x.shape[1]
    mean = run(
        _mean, model.theta, model.units, *pad_rows((x, offset), padded_size(rows)), **model.static
    )
    return pd.DataFrame({"row": range(rows), "estimate": mean[:rows]})


def _derived(
    params: Array, family: Family, intercept: bool
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The family's derived parameters by name, and their gradients in ``params``."""

    def values(params: Array) -> dict[str, Array]:
        assert family.derived is not None
        ordered = working_order(family, params)
        eta = ordered[0] if intercept else jnp.zeros_like(ordered[0])
        return family.derived(eta, *ordered[len(ordered) - len(family.parameters) :])

    return values(params), jax.jacfwd(values)(params)


def derived(model: Estimated, params: np.ndarray, cov: np.ndarray) -> pd.DataFrame:
    """The family's derived parameters, with delta-method errors."""
    if model.family.derived is None:
        raise InputError(f"The {model.family.name} family has no derived parameters.")
    values, gradients = run(_derived, params, **model.static)
    errors = {name: np.sqrt(g @ cov @ g) for name, g in gradients.items()}
    return pd.DataFrame({"estimate": values, "se": errors}, dtype=float)
