"""The bootstrap of any statistic, as a pure function."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arguments import Covariates, two_sided_z
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.scans import take
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.options import whole_number
from jaxsurv.errors import InputError

# One argument of a statistic: an array, or several that were given together.
_Argument: TypeAlias = Array | list[Array] | dict[str, Array]


class Resamples(NamedTuple):
    """A bootstrap of some statistic.

    Attributes:
        estimate: The statistic of the data themselves.
        replicates: That of each resample, along the last axis. One that failed is NaN.
    """

    estimate: Array
    replicates: Array

    @property
    def failures(self) -> Array:
        """How many resamples failed. The error and the interval leave them out."""
        return jnp.sum(jnp.isnan(self.replicates), axis=-1)

    @property
    def se(self) -> Array:
        """The resamples' standard deviation."""
        return jnp.nanstd(self.replicates, axis=-1, ddof=1)

    def interval(self, level: ArrayLike = 0.95) -> tuple[Array, Array]:
        """The percentile interval.

        Args:
            level: The confidence level.

        Returns:
            The lower and the upper end.
        """
        two_sided_z(level, self.estimate.dtype)  # only to check it
        tails = jnp.array([1 - level, 1 + level], self.estimate.dtype) / 2
        low, high = jnp.nanquantile(self.replicates, tails, axis=-1)
        return low, high


def _row_numbers(uniform: Array, strata: Array | None) -> Array:
    """The rows of each resample, from uniform draws (resamples, n)."""
    n = uniform.shape[1]
    if strata is None:
        return (uniform * n).astype(jnp.int32)
    # With the rows sorted by stratum, each place draws among those of its own stratum.
    order, ones = jnp.argsort(strata).astype(jnp.int32), jnp.ones(n, jnp.int32)
    earlier_in_stratum = running_sum(ones, segments=take(strata, order)) - 1
    size = earlier_in_stratum + running_sum(ones, reverse=True, segments=take(strata, order))
    first_of_stratum = jnp.arange(n, dtype=jnp.int32) - earlier_in_stratum
    return take(order, first_of_stratum + (uniform * size).astype(jnp.int32))


def _as_arrays(column: Covariates, n: int) -> _Argument:
    """A list of n items is one column, or a matrix by its rows, as it is to NumPy."""
    if isinstance(column, Mapping):
        return {name: jnp.asarray(values) for name, values in column.items()}
    if isinstance(column, list | tuple) and len(column) != n:
        return [jnp.asarray(values) for values in column]
    return jnp.asarray(column)


def _resampled(argument: _Argument, rows: Array) -> _Argument:
    """Those rows of it. A dict keeps its order, which ``jax.tree.map`` would lose."""

    def of_array(values: Array) -> Array:
        return jnp.take(values, rows, axis=0, mode="clip")

    if isinstance(argument, dict):
        return {name: of_array(values) for name, values in argument.items()}
    return jax.tree.map(of_array, argument)


def bootstrap(
    key: Array,
    statistic: Callable[..., ArrayLike],
    *columns: Covariates,
    replicates: int = 200,
    strata: ArrayLike | None = None,
) -> Resamples:
    """Compute a statistic on the rows, and on resamples of them: the bootstrap of Efron (1979).

    Args:
        key: A JAX random key.
        statistic: A JAX function of the columns, which gives a number or an array.
        columns: Arrays with a row for each of n subjects. After the first, a list or a dict of
            columns reaches the statistic as the same.
        replicates: How many resamples to draw.
        strata: (n,) labels, such as the arm. Each stratum then keeps its size.

    Returns:
        The ``estimate`` and its ``replicates``, with ``se``, ``interval`` and ``failures``.

    >>> means = bootstrap(jax.random.key(1), jnp.mean, jnp.arange(100.0), replicates=2000)
    >>> float(means.estimate), round(float(means.se))
    (49.5, 3)
    """
    replicates = whole_number("replicates", replicates, least=2)
    first = jnp.asarray(columns[0]) if columns else jnp.zeros(())
    n = len(first) if first.ndim else 0
    arguments = [first, *(_as_arrays(column, n) for column in columns[1:])]
    labels = None if strata is None else jnp.asarray(strata)
    shapes = [array.shape for array in jax.tree.leaves((arguments, labels))]
    if any(shape[:1] != (n,) for shape in shapes):
        raise InputError(
            f"The columns must all have one row for each subject, not shapes {shapes}."
        )

    def of_resample(rows: Array) -> Array:
        value = as_float(statistic(*(_resampled(argument, rows) for argument in arguments)))
        return jnp.where(jnp.isfinite(value), value, jnp.nan)

    rows = _row_numbers(jax.random.uniform(key, (replicates, n)), labels)
    return Resamples(as_float(statistic(*arguments)), jax.vmap(of_resample, out_axes=-1)(rows))
