"""Log-rank tests of many data sets at once."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxsurv import core
from jaxsurv.analysis.batches import Batch, Rows, reported, run_batch, without_negative_times
from jaxsurv.core.numerics.newton import Status
from jaxsurv.core.options import exponents
from jaxsurv.errors import InputError
from jaxsurv.formulas.batch_arrays import batch_arrays, label_codes


@dataclass(frozen=True, eq=False, repr=False)
class Tests(Batch):
    """Chi-square tests. ``observed`` and ``expected`` events are (R, groups)."""

    statistic: np.ndarray
    df: np.ndarray
    p_value: np.ndarray
    observed: np.ndarray
    expected: np.ndarray


def kept_of_test(test: Any) -> Any:
    """What ``Tests`` holds of one."""
    status = jnp.where(test.df > 0, jnp.int32(Status.CONVERGED), jnp.int32(Status.NO_EVENTS))
    return jnp.where(jnp.isnan(test.expected[0]), jnp.int32(Status.INVALID_DATA), status), *test[:5]


def _test(weighting: Rows, row: Rows, groups: int) -> Any:
    return kept_of_test(core.logrank(**without_negative_times(row), **weighting, groups=groups))


def count_of_groups(codes: Any) -> int:
    """From labels that start at 0."""
    if not 2 <= (groups := int(np.max(codes)) + 1) <= 100:
        raise InputError(f"group must hold from 2 to 100 different labels, not {groups:,}.")
    return groups


def logrank_many(
    time: Any,
    event: Any,
    group: Any,
    *,
    strata: Any = None,
    entry: Any = None,
    rho: float = 0.0,
    gamma: float = 0.0,
    weights: ArrayLike | None = None,
    **running: Any,
) -> Tests:
    """R log-rank tests. See ``fit_many`` and ``logrank`` for the arguments.

    Groups are in sorted order, or in that of a categorical's levels.
    """
    codes = label_codes(group, "group")
    if codes is None:
        raise InputError("group must give each row's group.")
    optional = {"strata": label_codes(strata), "entry": entry, "weights": weights}
    rows = batch_arrays(time, event=event, group=codes, **optional)
    static, weighting = {"groups": count_of_groups(codes)}, exponents(rho, gamma)
    return reported(Tests(*run_batch(_test, static, weighting, rows, running, takes_order=True)))
