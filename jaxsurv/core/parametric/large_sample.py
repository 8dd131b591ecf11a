"""A family in large samples: its likelihood and its curves, in the parameters that a fit reports.

The linear predictor has an intercept here, and covariates act on nothing else.
"""

from collections.abc import Hashable
from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.large_sample import LargeSample
from jaxsurv.core.numerics.linalg import matmul
from jaxsurv.core.parametric.family import Family, to_clock
from jaxsurv.core.parametric.likelihood import Rows, row_loglik
from jaxsurv.core.parametric.prediction import draw
from jaxsurv.core.parametric.units import working_order


def _arguments(family: Family, params: Array, x: Array) -> tuple[Array, ...]:
    """What the family's functions take after the time: eta for rows x (n, p), then the rest."""
    ordered = working_order(family, params)
    p = x.shape[1]
    eta = ordered[0] + matmul(x, ordered[1 : 1 + p])
    return eta, *ordered[1 + p :]


def _row_logliks(family: Family, params: Array, time: Array, event: Array, x: Array) -> Array:
    rows = Rows(to_clock(family, time), event, design=None)
    return row_loglik(family, rows, *_arguments(family, params, x))


def _log_hazard(family: Family, params: Array, time: Array, row: Array) -> Array:
    arguments = _arguments(family, params, row[None, :])
    return jnp.log(-family.log_survival(to_clock(family, time), *arguments))[0]


def _quantile(family: Family, params: Array, share: Array, row: Array) -> Array:
    cumulative_hazard = -jnp.log1p(-share)
    return draw(family, cumulative_hazard[None], *_arguments(family, params, row[None, :]))[0]


def _effect_on_survival(family: Family, times: Array) -> Array:
    """The change in ln S from eta = 1 to 1.1, at the starting values of the other parameters.

    Those values of eta are valid whether it stands for a rate, a time or the logarithm of either.
    """
    # Both go through one call, since a family's functions may be slow to compile.
    clock = to_clock(family, jnp.tile(times, 2))
    eta = jnp.repeat(jnp.array([1.0, 1.1], times.dtype), len(times))
    parameters = [jnp.asarray(value, times.dtype) for value in family.parameters.values()]
    before, after = family.log_survival(clock, eta, *parameters).reshape(2, -1)
    return after - before


def describe(*, family: Family, intercept: bool, **_: Hashable) -> LargeSample:
    """The family's record. Its likelihood is a sum over rows, so it needs no fit of its own."""
    assert intercept, "limits are computed only for models with an intercept"
    assert not family.varying, "limits are computed only for covariates that act on eta"
    return LargeSample(
        title=family.name,
        effect_on_survival=partial(_effect_on_survival, family),
        kinks=family.kinks,
        real_times=family.support == "real",
        takes_intervals=True,
        row_logliks=partial(_row_logliks, family),
        log_hazard=partial(_log_hazard, family),
        quantile=partial(_quantile, family),
    )
