"""What an estimator says of itself so that its limit and its power can be computed.

``theory`` puts the law of the data on a grid of times, and hands it over as plain arrays. An
estimator whose likelihood is a sum over rows has little to add, since those arrays are a weighted
data set. Any other says how it is fitted to them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.estimate import Estimate


class GridData(NamedTuple):
    """Infinitely many subjects: the share that has each outcome, for each row of covariates.

    An outcome is a death at a node of the grid, a loss at a node, or censoring at one of the limits
    of follow-up. The outcomes are always in that order.
    """

    x: Array  # (rows, p), as the estimator sees them
    nodes: Array  # the grid's times, in order
    limits: Array  # of follow-up
    deaths: Array  # (rows, nodes)
    losses: Array  # (rows, nodes + limits)
    at_risk: Array  # (rows, nodes)

    def masses(self) -> Array:
        """The share of all subjects with each outcome, as (rows, outcomes)."""
        return jnp.concatenate([self.deaths, self.losses], axis=1)

    def times(self) -> Array:
        """The time of each outcome."""
        return jnp.concatenate([self.nodes, self.nodes, self.limits])


class LargeSample(NamedTuple):
    """An estimator in large samples. ``params`` are its parameters as a fit reports them.

    It gives one of ``row_logliks``, ``row_equations`` and ``fit_to_grid``. If it has curves, it
    gives either ``log_hazard`` and ``quantile``, or ``log_hazard_on_grid``.

    Attributes:
        title: Its name in a sentence, as in "the Cox model".
        effect_on_survival: From ``(times)``, how ln S changes at each as the linear predictor
            rises. Only the signs count: they say which way a one-sided test faces.
        kinks: The times at which its functions are not smooth, where the grid must split.
        real_times: Whether it takes times of any sign, and not only positive ones.
        takes_intervals: Whether it can fit lifetimes that are only known to lie in intervals.
        free_baseline: Whether its parameters are log hazard ratios over a baseline of any shape.
        row_logliks: If its likelihood is a sum over rows, each row's term, from
            ``(params, time, event, x)``, where x is (n, p).
        fit_to_grid: Otherwise, its fit from ``(grid_data, fixed)``. This must be differentiable in
            the shares, because that derivative is the influence function.
        log_hazard: If its curves follow from its parameters alone, ln H from
            ``(params, time, row)``, where the row holds one subject's p covariates.
        quantile: Likewise, the time by which a share has died, from ``(params, share, row)``.
        log_hazard_on_grid: Otherwise, ln H and the variance that the model reports for it, from
            ``(grid_data, fixed, time, row)``. It too must be differentiable in the shares.
        row_equations: If it solves equations that are sums over rows, each row's terms (k, n),
            from the arguments of ``row_logliks``.
        columns_of: Its columns from ``(time, event, x)``, if they do not go by those names.
    """

    title: str
    effect_on_survival: Callable[[Array], Array]
    kinks: tuple[float, ...] = ()
    real_times: bool = False
    takes_intervals: bool = False
    free_baseline: bool = False
    row_logliks: Callable[[Array, Array, Array, Array], Array] | None = None
    fit_to_grid: Callable[[GridData, Array | None], Estimate] | None = None
    log_hazard: Callable[[Array, Array, Array], Array] | None = None
    quantile: Callable[[Array, Array, Array], Array] | None = None
    log_hazard_on_grid: (
        Callable[[GridData, Array | None, Array, Array], tuple[Array, Array]] | None
    ) = None
    row_equations: Callable[[Array, Array, Array, Array], Array] | None = None
    columns_of: Callable[[Array, Array, Array], dict[str, Array]] | None = None
