"""The share of subjects that a design censors, by adaptive quadrature.

It is the integral of S(C(u)) over u from 0 to 1, where C is the quantile function of the censoring
time. That integrand only falls, so no peak of a hazard can hide between a panel's nodes.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.fingerprint import edition
from jaxsurv.errors import InputError
from jaxsurv.populations.censoring import Censoring
from jaxsurv.populations.law import Law
from jaxsurv.populations.own_code import own_code
from jaxsurv.populations.panels import lobatto_rule
from jaxsurv.runtime.compiling import run_unpadded

_TOLERANCE = 1e-11  # in each panel
_MOST_ROUNDS, _MOST_PANELS = 40, 4000
_AT_ONCE = 512  # nodes in a call, so that one compiled function serves every round
# The integrand may be steep at either end, so the panels there start narrow.
_NEAR_AN_END = 10.0 ** np.arange(-13, 0)
_FIRST_EDGES = np.concatenate([_NEAR_AN_END, [0.5], 1 - _NEAR_AN_END[::-1]])


class NotIntegrable(InputError):
    """A distribution gave NaN where an integral needs its value."""

    @classmethod
    def of(cls, what: object) -> "NotIntegrable":
        """The error that names it."""
        return cls(
            f"{what} cannot be integrated. A hazard must be a number and not negative, and its "
            "integral must settle: list its jumps in breaks=."
        )


def _alive(
    truth: Law, loss: Law | None, scale: Array, limit: Array, shift: Array, shares: Array
) -> Array:
    """The share still alive at each of those quantiles of the censoring time."""
    times = jnp.full_like(shares, limit)
    if loss is not None:
        times = jnp.minimum(scale * loss.quantile(shares), limit)
    return jnp.mean(jnp.exp(truth.log_survival(times[:, None], shift[None, :])), axis=1)


def _integral(function: Callable[[np.ndarray], np.ndarray]) -> tuple[float, float]:
    """The integral over (0, 1) and its error. Each round halves the panels that are not smooth."""
    nodes, rules = lobatto_rule()
    starts, widths = _FIRST_EDGES[:-1], np.diff(_FIRST_EDGES)
    total = error = 0.0
    for round_ in range(_MOST_ROUNDS):
        values, even, odd = widths * (rules @ function(starts + widths * nodes[:, None]))
        errors = np.abs(even) + np.abs(odd)
        rough = errors > _TOLERANCE
        if round_ == _MOST_ROUNDS - 1 or 2 * rough.sum() > _MOST_PANELS:
            rough[:] = False
        total, error = total + values[~rough].sum(), error + errors[~rough].sum()
        if not rough.any():
            break
        starts, halves = starts[rough], widths[rough] / 2
        starts, widths = np.concatenate([starts, starts + halves]), np.tile(halves, 2)
    return float(total), float(error)


def censored_share(truth: Law, design: Censoring, shift: np.ndarray) -> tuple[float, float]:
    """The share censored, averaged over the covariates' effects ``shift``, and its error."""
    limits, cohort_shares, loss, scale = design.cohorts()
    code = own_code((truth, loss))

    def in_cohort(limit: float) -> tuple[float, float]:
        def alive(shares: np.ndarray) -> np.ndarray:
            padded = np.pad(shares.ravel(), (0, -shares.size % _AT_ONCE), mode="edge")
            with edition(code):
                parts = [
                    run_unpadded(_alive, (truth, loss, scale, limit, shift, part), {}, code)
                    for part in padded.reshape(-1, _AT_ONCE)
                ]
            if np.isnan(parts).any():
                raise NotIntegrable.of(f"{truth} with {design}")
            return np.concatenate(parts)[: shares.size].reshape(shares.shape)

        return (float(alive(np.zeros(1))[0]), 0.0) if loss is None else _integral(alive)

    share, error = np.dot(cohort_shares, [in_cohort(limit) for limit in limits])
    return float(share), float(error)
