"""The steps that the batched curves and tests share.

Each ``_many`` function checks its options, checks its arrays here, runs one core function on every
data set, and reports the failures. Importing these files must not load pandas.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxsurv.core.nonparametric.logrank import RankTest
from jaxsurv.core.numerics.newton import Status, first_failure
from jaxsurv.errors import InputError
from jaxsurv.formulas.batch_arrays import batch_arrays, label_codes

_MOST_GROUPS = 100
_REQUIRED = ("time", "event", "status", "group")


def checked_arrays(time: ArrayLike, **columns: ArrayLike | None) -> dict[str, np.ndarray]:
    """The columns that were given, each as (R, n). Groups and strata become codes from 0."""
    for name, values in {"time": time, **columns}.items():
        if values is None and name in _REQUIRED:
            raise InputError(f"{name} must give each row's {name}.")
    for name in ("group", "strata"):
        if name in columns:
            columns[name] = label_codes(columns[name], name)
    return batch_arrays(time, **columns)


def count_of_groups(rows: dict[str, np.ndarray]) -> int:
    """The number of different groups in all the data sets together."""
    codes = rows["group"]
    if codes.strides[0] == 0:  # the data sets share one row of labels
        codes = codes[0]
    groups = int(np.max(codes)) + 1
    if not 2 <= groups <= _MOST_GROUPS:
        raise InputError(
            f"group must hold from 2 to {_MOST_GROUPS} different labels, not {groups:,}."
        )
    return groups


def status_of_curve(estimates: Array) -> Array:
    """A curve's status. Bad data make all its estimates NaN, and nothing else can fail."""
    return first_failure((jnp.isnan(estimates[0]), Status.INVALID_DATA))


def fields_of_test(test: RankTest) -> tuple[Array, ...]:
    """What ``Tests`` holds of one data set, in the order of its fields."""
    status = first_failure(
        (jnp.isnan(test.expected[0]), Status.INVALID_DATA), (test.df == 0, Status.NO_EVENTS)
    )
    return status, test.statistic, test.df, test.p_value, test.observed, test.expected
