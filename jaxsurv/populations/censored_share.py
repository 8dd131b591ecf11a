"""The share of subjects that a design censors, by adaptive quadrature.

It is the integral of S(C(u)) over u from 0 to 1, where C is the quantile function of the censoring
time. That integrand only falls, so no peak of a hazard can hide between a panel's nodes.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.fingerprint import edition
from jaxsurv.core.options import Scalar
from jaxsurv.errors import InputError
from jaxsurv.populations.censoring import Censoring
from jaxsurv.populations.law import Law
from jaxsurv.populations.own_code import own_code
from jaxsurv.populations.panels import lobatto_rule
from jaxsurv.runtime.compiling import run_unpadded

_TOLERANCE = 1e-11  # the error allowed in each panel
_MOST_ROUNDS = 40
_MOST_PANELS = 4000  # in one round
_NODES_IN_A_CALL = 512  # always the same, so that one compiled function serves every round
# The integrand may be steep at either end, so the panels there start narrow.
_NEAR_AN_END = 10.0 ** np.arange(-13, 0)
_FIRST_EDGES = np.concatenate([_NEAR_AN_END, [0.5], 1 - _NEAR_AN_END[::-1]])


class NotIntegrable(InputError):
    """A distribution gave NaN where an integral needs its value."""

    @classmethod
    def of(cls, what: object) -> "NotIntegrable":
        """The error that names the distribution."""
        return cls(
            f"{what} cannot be integrated. A hazard must be a number and not negative, and its "
            "integral must settle: list its jumps in breaks=."
        )


class Integral(NamedTuple):
    """The value of an integral, and an estimate of its absolute error."""

    value: float
    error: float


def _alive_at_censoring(
    truth: Law, loss: Law | None, scale: Array, limit: Array, shift: Array, probabilities: Array
) -> Array:
    """S(C(u)) for each u in ``probabilities``, averaged over the covariates' effects ``shift``."""
    times = jnp.full_like(probabilities, limit)
    if loss is not None:
        times = jnp.minimum(scale * loss.quantile(probabilities), limit)
    return jnp.mean(jnp.exp(truth.log_survival(times[:, None], shift[None, :])), axis=1)


def _integral(function: Callable[[np.ndarray], np.ndarray]) -> Integral:
    """The integral over (0, 1). Each round keeps the smooth panels, and halves the others."""
    nodes, rules = lobatto_rule()
    starts, widths = _FIRST_EDGES[:-1], np.diff(_FIRST_EDGES)
    total = error = 0.0
    for round_number in range(1, _MOST_ROUNDS + 1):
        values, even_null, odd_null = widths * (rules @ function(starts + widths * nodes[:, None]))
        errors = np.abs(even_null) + np.abs(odd_null)
        rough = errors > _TOLERANCE
        if round_number == _MOST_ROUNDS or 2 * rough.sum() > _MOST_PANELS:
            rough[:] = False  # give up: the error that is returned will show it
        total += values[~rough].sum()
        error += errors[~rough].sum()
        if not rough.any():
            break
        halves = widths[rough] / 2
        starts = np.concatenate([starts[rough], starts[rough] + halves])
        widths = np.tile(halves, 2)
    return Integral(float(total), float(error))


def censored_share(truth: Law, design: Censoring, shift: np.ndarray) -> Integral:
    """The share censored, averaged over the covariates' effects ``shift``, of shape (rows,)."""
    limits, cohort_shares, loss, scale = design.cohorts()
    code = own_code((truth, loss))

    def integrand(limit: Scalar, probabilities: np.ndarray) -> np.ndarray:
        size = probabilities.size
        padded = np.pad(probabilities.ravel(), (0, -size % _NODES_IN_A_CALL), mode="edge")
        with edition(code):
            alive = [
                run_unpadded(_alive_at_censoring, (truth, loss, scale, limit, shift, u), {}, code)
                for u in padded.reshape(-1, _NODES_IN_A_CALL)
            ]
        if np.isnan(alive).any():
            raise NotIntegrable.of(f"{truth} with {design}")
        return np.concatenate(alive)[:size].reshape(probabilities.shape)

    def in_cohort(limit: Scalar) -> Integral:
        if loss is None:  # everyone is censored at the limit, so the integrand is constant
            return Integral(float(integrand(limit, np.zeros(1))[0]), 0.0)
        return _integral(partial(integrand, limit))

    share, error = np.dot(np.asarray(cohort_shares), [in_cohort(limit) for limit in limits])
    return Integral(float(share), float(error))
