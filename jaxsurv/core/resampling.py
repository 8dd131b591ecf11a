"""The bootstrap of any statistic, as a pure function."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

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


class Resamples(NamedTuple):
    """A statistic of the data, and of each resample along the last axis. A failed one is NaN."""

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

    def interval(self, level: Any = 0.95) -> tuple[Array, Array]:
        """The percentile interval."""
        two_sided_z(level, self.estimate.dtype)
        tails = jnp.array([1 - level, 1 + level], self.estimate.dtype) / 2
        low, high = jnp.nanquantile(self.replicates, tails, axis=-1)
        return low, high


def _rows(uniform: Array, strata: Array | None) -> Array:
    """Row numbers from uniform draws (resamples, n)."""
    n = uniform.shape[1]
    if strata is None:
        return (uniform * n).astype(jnp.int32)
    order, ones = jnp.argsort(strata).astype(jnp.int32), jnp.ones(n, jnp.int32)
    before = running_sum(ones, segments=take(strata, order)) - 1
    size = before + running_sum(ones, reverse=True, segments=take(strata, order))
    return take(order, jnp.arange(n, dtype=jnp.int32) - before + (uniform * size).astype(jnp.int32))


def _as_arrays(column: Any, n: int) -> Any:
    """An array; or a dict or a list of them, if several columns were given together."""
    if isinstance(column, Mapping):
        return {name: jnp.asarray(values) for name, values in column.items()}
    if isinstance(column, list | tuple) and len(column) != n:
        return [jnp.asarray(values) for values in column]
    return jnp.asarray(column)


def _drawn(column: Any, rows: Array) -> Any:
    """Those rows of what ``_as_arrays`` gave. A dict keeps its order, which ``tree.map`` loses."""
    if isinstance(column, dict):
        return {name: _drawn(values, rows) for name, values in column.items()}
    return jax.tree.map(lambda values: jnp.take(values, rows, axis=0, mode="clip"), column)


def bootstrap(
    key: Array,
    statistic: Callable[..., Any],
    *columns: Covariates,
    replicates: int = 200,
    strata: ArrayLike | None = None,
) -> Resamples:
    """Compute ``statistic(*columns)`` on the rows, and on resamples of them.

    The statistic is a number or an array. With ``strata``, such as the arm, each keeps its size.
    After the first column, a list or a dict of columns reaches the statistic as the same.

    >>> means = bootstrap(jax.random.key(1), jnp.mean, jnp.arange(100.0), replicates=2000)
    >>> float(means.estimate), round(float(means.se))
    (49.5, 3)
    """
    replicates = whole_number("replicates", replicates, least=2)
    given = [jnp.asarray(column) for column in columns[:1]]
    n = len(given[0]) if given and given[0].ndim else 0
    given += [_as_arrays(column, n) for column in columns[1:]]
    arrays = jax.tree.leaves(given)
    labels = None if strata is None else jnp.asarray(strata)
    shapes = [a.shape for a in (*arrays, labels) if a is not None]
    if not arrays or not shapes[0] or any(shape[:1] != shapes[0][:1] for shape in shapes):
        raise InputError(
            f"The columns must all have one row for each subject, not shapes {shapes}."
        )

    def resampled(rows: Array) -> Array:
        value = as_float(statistic(*(_drawn(column, rows) for column in given)))
        return jnp.where(jnp.isfinite(value), value, jnp.nan)

    rows = _rows(jax.random.uniform(key, (replicates, len(arrays[0]))), labels)
    return Resamples(as_float(statistic(*given)), jax.vmap(resampled, out_axes=-1)(rows))
