"""A batched bootstrap, by row, by subject or by cluster, for any fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsurv.analysis.failures import failure_counts, warn_of_failures
from jaxsurv.core.numerics.newton import Status
from jaxsurv.core.options import checked_seed, normal_quantile, whole_number
from jaxsurv.errors import one_of
from jaxsurv.formulas.model_frame import Frame
from jaxsurv.runtime.mapping import map_replicates
from jaxsurv.runtime.padding import pad


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """Estimates from resampled data. Failed replicates are NaN, and are counted."""

    _estimate: pd.Series
    _params: np.ndarray
    _status: np.ndarray

    @property
    def replicates(self) -> pd.DataFrame:
        """One row per replicate."""
        return pd.DataFrame(self._params, columns=self._estimate.index.copy(), copy=True)

    @property
    def failures(self) -> dict[str, int]:
        """How many replicates failed, by reason."""
        return failure_counts(self._status)

    def cov(self) -> pd.DataFrame:
        """The covariance of the replicates that converged."""
        return self.replicates.cov()

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The bias, standard error and percentile interval of each estimate."""
        normal_quantile(level)
        draws, tail = self.replicates, (1 - level) / 2
        table = {
            "estimate": self._estimate,
            "bias": draws.mean() - self._estimate,
            "se": draws.std(),
        }
        ends = {"lower": draws.quantile(tail), "upper": draws.quantile(1 - tail)}
        failures = sum(self.failures.values())
        return pd.DataFrame({**table, **ends, "failures": failures}, self._estimate.index.copy())

    def __repr__(self) -> str:
        return f"Bootstrap of {len(self._params):,} replicates\n{self.summary().to_string()}"


def _refit(shared: Any, row: Any, solve: Callable[..., Any], static: tuple[Any, ...]) -> Any:
    (columns, fixed), (index, copies) = shared, row
    drawn = {name: jnp.take(values, index, axis=-1) for name, values in columns.items()}
    drawn["weights"] = drawn["weights"] * copies
    estimate = solve(drawn, fixed, **dict(static))
    return estimate["params"], estimate["status"]


def _sampler(frame: Frame, replicates: int, seed: int) -> tuple[Callable[[int], Any], int]:
    """A function from a replicate's index to its rows and their copies, and how many rows."""
    n, counts, cluster = len(frame), frame.counts, frame.units

    def random(replicate: int) -> np.random.Generator:
        return np.random.default_rng([seed, replicate])

    if cluster is None and counts is not None:
        total = int(counts.sum())
        return lambda r: (np.arange(n), random(r).multinomial(total, counts / total) * 1.0), n
    if cluster is None:
        return lambda r: (random(r).integers(n, size=n), np.ones(n)), n

    copies = np.ones(n) if counts is None else counts
    sizes = np.bincount(cluster)

    def times_drawn(replicate: int) -> np.ndarray:
        return np.bincount(
            random(replicate).integers(len(sizes), size=len(sizes)), minlength=len(sizes)
        )

    most = max(int(times_drawn(r) @ sizes) for r in range(replicates))

    def by_cluster(replicate: int) -> Any:  # real copies: for Efron's rule a weight of 2 is not two
        index = np.repeat(np.arange(n), times_drawn(replicate)[cluster])
        return pad(index, most), pad(copies[index], most, 0.0)

    return by_cluster, most


def resample(
    solve: Callable[..., Any],
    static: dict[str, Any],
    columns: dict[str, np.ndarray],
    fixed: np.ndarray | None,
    frame: Frame,
    estimate: pd.Series,
    replicates: int,
    seed: int,
    running: dict[str, Any],
) -> Bootstrap:
    """Replicate r depends only on the seed and r."""
    replicates = whole_number("replicates", replicates)
    seed = checked_seed(seed)
    for name in running:
        one_of("argument", name, ["precision", "chunk_size", "executor", "progress"])
    frame.warn_of_unknown_units("the bootstrap")
    draw, size = _sampler(frame, replicates, seed)
    used = {name: values for name, values in columns.items() if name not in ("cluster", "counts")}

    def rows(start: int, stop: int) -> Any:
        return tuple(map(np.array, zip(*map(draw, range(start, stop)), strict=True)))

    settings = {"solve": solve, "static": tuple(static.items())}
    elements = size * max(1, len(columns["x"]))
    params, status = map_replicates(
        _refit, settings, (used, fixed), rows, replicates, elements, **running
    )
    warn_of_failures(status, "and are left out of the bootstrap's summary")
    return Bootstrap(
        estimate, np.where(status[:, None] == Status.CONVERGED, params, np.nan), status
    )
