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

_SPANS = (0, 1e-6, 1e-4, 3e-3, 0.06, 1)  # of the time, since a hazard may have several scales
# Tanh-sinh nodes on (0, 1), and their weights.
_STEPS = np.arange(-32, 25)
_NODES, _REST = (1 / (1 + np.exp(sign * np.pi * np.sinh(_STEPS / 8))) for sign in (-1, 1))
_WEIGHTS = np.pi / 8 * np.cosh(_STEPS / 8) * _NODES * _REST


@settings
class _ByFirstRule(Hazard):
    """The same hazard, with its survival from that rule."""

    def _sorted_kinks(self) -> list[Array]:
        kinks = self._kinks()
        for last in reversed(range(len(kinks))):
            for i in range(last):
                pair = kinks[i], kinks[i + 1]
                kinks[i], kinks[i + 1] = jnp.minimum(*pair), jnp.maximum(*pair)
        return kinks

    def log_survival(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        t = as_float(t)
        time = jnp.where(t <= 0, 1.0, self._finite(t))
        nodes, weights = (part.reshape(-1, *[1] * t.ndim) for part in (_NODES, _WEIGHTS))
        total = jnp.zeros_like(time)
        for start, end in pairwise(span * time for span in _SPANS):
            kinks = (jnp.clip(kink, start, end) for kink in self._sorted_kinks())
            for a, b in pairwise([start, *kinks, end]):
                rate = self._given(jnp.where(b > a, a + (b - a) * nodes, end))
                rate = jnp.where(rate < 0, jnp.nan, rate)
                total += jnp.where(b > a, (b - a) * jnp.sum(weights * rate, axis=0), 0.0)
        return -jnp.where(t <= 0, 0.0, total * jnp.exp(shift))

    def inverse_hazard(self, cumulative: Array, shift: ArrayLike = 0.0) -> Array:
        target = as_float(cumulative) / jnp.exp(shift)
        return solve(lambda t: -self.log_survival(t), self._rate, target)


def with_first_rule(truth: Law) -> Law:
    """The truth, with every hazard in it integrated by that rule."""

    def changed(part: object) -> object:
        if not isinstance(part, Hazard) or part.cumulative:
            return part
        return _ByFirstRule(part.function, part.parameters, breaks=part.breaks)

    return jax.tree.map(changed, truth, is_leaf=lambda part: isinstance(part, Hazard))  # type: ignore[no-any-return]
