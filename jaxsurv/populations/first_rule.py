"""The fixed rule that gives ``calibrate`` its first answer for a ``Hazard``.

A calibrated design in a study's grid seeds its cell by its digits, so this arithmetic must never
change. The rule can miss a peak, and nothing that it gives is used until it has been checked.
"""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.numerics.special import as_float
from jaxsurv.populations.hazard import Hazard
from jaxsurv.populations.inversion import solve
from jaxsurv.populations.law import Law
from jaxsurv.populations.settings import settings

# The time is cut at these shares of itself, since a hazard may have several scales.
_CUTS = (0, 1e-6, 1e-4, 3e-3, 0.06, 1)
# Tanh-sinh nodes on (0, 1) in steps of 1/8, and their weights. They reach further towards 0, where
# a hazard may be infinite.
_STEPS = np.arange(-32, 25) / 8
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
_ONE_MINUS_NODES = 1 / (1 + np.exp(np.pi * np.sinh(_STEPS)))
_WEIGHTS = np.pi / 8 * np.cosh(_STEPS) * _NODES * _ONE_MINUS_NODES


@settings
class _ByFirstRule(Hazard):
    """The same hazard, with its survival from that rule."""

    def _sorted_kinks(self) -> list[ArrayLike]:
        """The kinks in order, by a bubble sort, which needs no branch on their traced values."""
        kinks = self._kinks()
        for last in reversed(range(len(kinks))):
            for i in range(last):
                pair = kinks[i], kinks[i + 1]
                kinks[i], kinks[i + 1] = jnp.minimum(*pair), jnp.maximum(*pair)
        return kinks

    def log_survival(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        t = as_float(t)
        time = jnp.where(t <= 0, 1.0, self._finite(t))
        along_new_axis = (-1,) + (1,) * t.ndim
        nodes, weights = _NODES.reshape(along_new_axis), _WEIGHTS.reshape(along_new_axis)
        total = jnp.zeros_like(time)
        for start, end in pairwise(cut * time for cut in _CUTS):
            # A kink outside this span makes a piece of no width, which adds nothing.
            kinks = [jnp.clip(kink, start, end) for kink in self._sorted_kinks()]
            for low, high in pairwise([start, *kinks, end]):
                rate = self._function_at(jnp.where(high > low, low + (high - low) * nodes, end))
                rate = jnp.where(rate < 0, jnp.nan, rate)
                total += jnp.where(high > low, (high - low) * jnp.sum(weights * rate, axis=0), 0.0)
        return -jnp.where(t <= 0, 0.0, total * jnp.exp(shift))

    def inverse_hazard(self, cumulative: Array, shift: ArrayLike = 0.0) -> Array:
        target = as_float(cumulative) / jnp.exp(shift)
        return solve(lambda t: -self.log_survival(t), self._rate, target)


def with_first_rule(truth: Law) -> Law:
    """The truth, with every hazard in it integrated by that rule."""

    def with_rule(node: object) -> object:
        if not isinstance(node, Hazard) or node.cumulative:
            return node
        return _ByFirstRule(node.function, node.parameters, breaks=node.breaks)

    return jax.tree.map(with_rule, truth, is_leaf=lambda node: isinstance(node, Hazard))
